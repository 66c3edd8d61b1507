//! Contracts for all of a plant's goals together, checked as a validator would.

use waterbear_enforce::{Contract, Goal};
use waterbear_model::{Code, Diagnostic, Diagnostics};
use waterbear_reconfigure::Plant;
use waterbear_verify::{Arena, Cause, Limits, Verdict, review, review_start};

use crate::candidates::{Situation, robust};
use crate::game::on_model;
use crate::groups::{groups, linked, named};

/// Contracts that keep the goals from a cold start.
#[derive(Default)]
pub struct Synthesis {
    /// In the order in which they must be given.
    pub contracts: Vec<Contract>,
    /// Warnings of what the review could not confirm.
    pub doubts: Diagnostics,
}

/// A group that has no contract yet, and the robust one that it could have.
struct Open<'a> {
    goals: Vec<&'a Goal>,
    robust: Result<String, Diagnostic>,
}

/// Groups whose robust contract is also the most permissive get that. The others are solved on the application's model,
/// together if the same controllable events lead to them, and get a robust contract if that fails.
pub fn synthesize(plant: &Plant) -> Result<Synthesis, Diagnostics> {
    let (mut this, mut errors, mut open) = (Synthesis::default(), Diagnostics::default(), Vec::new());
    for goals in groups(plant) {
        let robust = robust(&this.situation(plant), &goals).map(|(mut own, lenient)| (own.remove(0).text, lenient));
        if !matches!(&robust, Ok((text, true)) if this.adopt(plant, &goals, text).is_ok()) {
            open.push(Open { goals, robust: robust.map(|own| own.0) });
        }
    }
    let bare = plant.configure(&[], None)?;
    let levers = |group: &Open| {
        let cone = Arena::cone(&bare, &named(plant, &group.goals));
        plant.policy.controllable.iter().copied().filter(|event| cone.contains(&event.block)).collect()
    };
    for cluster in linked(&open, levers) {
        if cluster.len() > 1 && this.solve(plant, &cluster).is_ok() {
            continue;
        }
        for group in cluster {
            let solved = this.solve(plant, &[group]);
            errors.take(solved.or_else(|problem| match &group.robust {
                Ok(text) => this.adopt(plant, &group.goals, text).or(Err(problem)),
                Err(_) => Err(problem),
            }));
        }
    }
    errors.or(this)
}

impl Synthesis {
    fn situation<'a>(&'a self, plant: &'a Plant) -> Situation<'a> {
        Situation { plant, contracts: &self.contracts, present: None, excluded: &[] }
    }

    fn solve(&mut self, plant: &Plant, groups: &[&Open]) -> Result<(), Diagnostic> {
        let goals: Vec<&Goal> = groups.iter().flat_map(|own| own.goals.clone()).collect();
        let solution = on_model(&self.situation(plant), &goals)?;
        // Where chaos could not try the values that matter, the model may seem safe merely because it lacks them too.
        let limit = groups.iter().filter_map(|own| own.robust.as_ref().err()).find(|own| own.code == Code::Limit);
        match limit {
            Some(limit) if solution.idle => Err(limit.clone()),
            _ => self.adopt(plant, &goals, &solution.text),
        }
    }

    /// Adds a contract, unless the review finds it invalid.
    fn adopt(&mut self, plant: &Plant, goals: &[&Goal], text: &str) -> Result<(), Diagnostic> {
        let (situation, Goal { name, at, .. }) = (self.situation(plant), goals[0]);
        let (old, new) = (situation.configure(None)?, situation.configure(Some(text))?);
        let cold = review_start(plant, [&old, &new], goals, Limits::default());
        let doubt = match cold.verdict {
            Verdict::Invalid => {
                let message = format!("the contract that was found for {name} is invalid: {}", cold.reason);
                return Err(Diagnostic::new(Code::NoEnforcer, at, message));
            }
            Verdict::Unknown => Some(format!("validators cannot check the contract for {name}: {}", cold.reason)),
            Verdict::Valid => {
                let live = review(plant, None, [&old, &new], Cause::Goal(name), None, Limits::default());
                let flaw =
                    if live.verdict == Verdict::Valid { "and in a running plant" } else { "but not for a switch" };
                let message = format!("the contract for {name} is valid from a cold start, {flaw}: {}", live.reason);
                (!live.is_flawless()).then_some(message)
            }
        };
        self.contracts = situation.with(text)?;
        self.doubts.extend(doubt.map(|message| Diagnostic::new(Code::ContractOversight, at, message)));
        Ok(())
    }
}
