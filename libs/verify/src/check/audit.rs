//! Checks a monitor against what its goal says: with the twins of the supervised blocks, with the real blocks, and with
//! a fault in each. These are steps 4 to 6 of the method of Ovsiannikova et al.

use std::collections::HashSet;
use std::sync::Arc;

use waterbear_enforce::Goal;
use waterbear_engine::Machine;
use waterbear_explore::{Mark, Model, Queues, Recipe, Space, Verdict};
use waterbear_model::Port;
use waterbear_st::Value;

use super::question::{Kind, Question};
use super::twins::{Twin, combinations};
use super::{Finding, Verifier, reference_name};

/// The result of checking a monitor of the project's own against what its goal says.
#[derive(Default)]
pub struct Audit {
    /// A twin for each block that the goal hears from.
    pub twins: Vec<Twin>,
    /// For each combination of values, the formula that denies it. The twins must make every one of them fail.
    pub denials: Vec<String>,
    /// The outcome of each check that was made.
    pub findings: Vec<Finding>,
}

impl Verifier<'_> {
    /// Checks a monitor of the project's own against its goal. Unless `thorough`, twins that send every value are
    /// enough.
    pub fn audit(&self, goal: &Goal, thorough: bool) -> Audit {
        let (mut audit, title) = (Audit::default(), format!("monitor of {}", goal.name));
        // A monitor must be right whatever contracts are in force, so there are none.
        let bare = Verifier { enforcers: Vec::new(), program: Arc::new(self.plant.program.clone()), ..self.clone() };
        let monitors = [(&goal.monitor, goal.name.clone())]
            .into_iter()
            .chain(goal.reference.iter().map(|reference| (reference, reference_name(goal))));
        let audited = monitors
            .clone()
            .try_fold(bare, |verifier, (monitor, name)| verifier.with_monitor(monitor, name))
            .and_then(|verifier| {
                let monitors: Vec<String> = monitors.map(|monitor| monitor.1).collect();
                audit.twins = Twin::all(goal, &verifier.program, &monitors)?;
                verifier.examine(goal, (&title, monitors), thorough, &mut audit);
                Ok(())
            });
        audit.findings.extend(audited.err().map(|reason| Finding::unknown(&title, reason)));
        audit
    }

    fn examine(&self, goal: &Goal, (title, monitors): (&str, Vec<String>), thorough: bool, audit: &mut Audit) {
        let (program, flat) = (&self.program, self.plant.flat());
        let question = |case: &str, twins: &[Twin], alone: bool| {
            let mut agreement =
                Question::monitors(format!("{title} {case}"), Kind::Agreement, goal, monitors.clone(), program);
            (agreement.scope.extra, agreement.scope.alone) =
                (twins.iter().flat_map(|twin| twin.steps(program)).collect(), alone);
            if alone {
                agreement.scope.kept = flat.ids().map(|id| twins.iter().any(|twin| twin.block == id)).collect();
            }
            agreement
        };
        let wanted = combinations(audit.twins.iter().flat_map(|twin| &twin.domains));
        let denial = |values: &Vec<(Port, Value)>| {
            let parts: Vec<String> =
                values.iter().map(|(port, value)| format!("{} = {value}", flat.short_name(*port))).collect();
            format!("AG NOT ({})", if parts.is_empty() { "TRUE".to_owned() } else { parts.join(" AND ") })
        };
        audit.denials = wanted.iter().map(denial).collect();
        let reach = question("gets every combination of values from the twins", &audit.twins, true);
        audit.findings.push(
            self.reach(&reach, &wanted, &audit.denials).unwrap_or_else(|reason| Finding::unknown(&reach.title, reason)),
        );
        if goal.reference.is_none() {
            return;
        }
        audit.findings.push(self.answer(&question("is right with the twins", &audit.twins, true)));
        if thorough || !audit.twins.iter().all(Twin::is_exhaustive) {
            audit.findings.push(self.answer(&question("is right with the real controllers", &[], false)));
            for twin in &audit.twins {
                let case = format!("is right with a fault in {}", flat.block(twin.block).name);
                audit.findings.push(self.answer(&question(&case, std::slice::from_ref(twin), false)));
            }
        }
    }

    /// That the twins reach each of `wanted`. Unless they also violate the goal, a check against them shows little.
    fn reach(&self, question: &Question, wanted: &[Vec<(Port, Value)>], denials: &[String]) -> Result<Finding, String> {
        let mut scope = question.scope.clone();
        let variable =
            |(port, _): &(Port, Value)| (port.block, self.program.address(*port) - self.program.base(port.block));
        scope.needed = wanted[0].iter().map(variable).collect();
        let model = Model::new(&self.program, &scope, Recipe::untimed(Queues::Absent))?;
        let (mut space, mut machine) =
            (Space::new(&model, &self.options.limits, false), Machine::new(model.program.clone()));
        space.start(None).and_then(|_| space.explore(&|_| false))?;
        let values = |state| {
            space.load(state, &mut machine);
            wanted[0].iter().map(|(port, _)| machine.read(*port).words[0]).collect::<Vec<u64>>()
        };
        let reached: HashSet<Vec<u64>> = (0..space.len() as u32).map(values).collect();
        let missing = wanted.iter().position(|combination| {
            !reached.contains(&combination.iter().map(|assignment| assignment.1.words[0]).collect::<Vec<_>>())
        });
        let mut finding = Finding { extent: Some(space.extent()), ..Finding::unknown(&question.title, String::new()) };
        match (missing, space.first_with(&Mark::Verdict(scope.lens.goals.len() - 1, true))) {
            (Some(at), _) => finding.reason = format!("{} holds even for them", denials[at]),
            (None, violation) => {
                finding.verdict = Verdict::Valid;
                finding.warnings.extend(violation.is_none().then(|| "none of their runs violates the goal".to_owned()));
            }
        }
        Ok(finding)
    }
}
