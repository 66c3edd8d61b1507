//! Contracts for all of a plant's goals together, checked as a validator would.

use waterbear_enforce::{Contract, Goal, Keeping};
use waterbear_model::{Code, Diagnostic, Diagnostics};
use waterbear_plant::{Configuration, Plant};
use waterbear_verify::{Arena, Cause, Limits, Review, Verdict, review, review_start, threat};

use crate::candidates::{Situation, robust};
use crate::game::on_model;
use crate::groups::{groups, linked, named};
use crate::rules::needs_rules;

/// Contracts that keep the goals from a cold start.
#[derive(Default)]
pub struct Synthesis {
    /// The contracts, in the order in which they must be given.
    pub contracts: Vec<Contract>,
    /// Warnings of what the review could not confirm, and of what the contracts make impossible.
    pub doubts: Diagnostics,
    /// Errors for the goals that give way to others, each with the run that shows it, or that this is unknown. The contracts keep the rest.
    pub conflicts: Diagnostics,
}

/// A contract that the review does not find invalid.
struct Offer {
    /// All contracts, with this one.
    contracts: Vec<Contract>,
    doubts: Vec<Diagnostic>,
    conflicts: Vec<Diagnostic>,
    /// The figures of merit and the commands that it can make impossible.
    lost: Vec<String>,
}

/// The first offer, unless the second makes less impossible. That is only worked out if it could.
fn better(first: Result<Offer, Diagnostic>, second: impl FnOnce() -> Option<Offer>) -> Result<Offer, Diagnostic> {
    match first {
        Ok(first) if first.lost.is_empty() => Ok(first),
        Ok(first) => Ok(second().filter(|offer| offer.lost.len() < first.lost.len()).unwrap_or(first)),
        Err(problem) => second().ok_or(problem),
    }
}

/// A group that has no contract yet, and the robust one that it could have.
struct Open<'a> {
    goals: Vec<&'a Goal>,
    robust: Result<String, Diagnostic>,
}

/// Generates contracts for all of a plant's goals together. Groups of goals whose robust contract is also the most
/// permissive get that. The others are solved on the application's model, together if the same controllable events lead
/// to them, and get a robust contract if that fails. A contract that makes something impossible is taken only if the
/// other way finds none that does better.
pub fn synthesize(plant: &Plant) -> Result<Synthesis, Diagnostics> {
    let (mut this, mut errors, mut open) = (Synthesis::default(), Diagnostics::default(), Vec::new());
    for goals in groups(plant) {
        if goals.iter().copied().any(needs_rules) {
            errors.take(this.keep_by_rules(plant, &goals));
            continue;
        }
        let robust = robust(&this.situation(plant), &goals, None)
            .map(|(mut candidates, lenient)| (candidates.remove(0).text, lenient));
        let lenient = robust
            .as_ref()
            .ok()
            .filter(|contract| contract.1)
            .and_then(|contract| this.offer(plant, &goals, &contract.0).ok());
        let group = Open { goals, robust: robust.map(|contract| contract.0) };
        match lenient {
            Some(offer) => this.adopt(better(Ok(offer), || this.solve(plant, &[&group]).ok())?),
            None => open.push(group),
        }
    }
    let bare = plant.configure(&[], None)?;
    let levers = |group: &Open| {
        let cone = Arena::cone(&bare, &named(plant, &group.goals));
        plant.policy.controllable.iter().copied().filter(|event| cone.contains(&event.block)).collect()
    };
    for cluster in linked(&open, levers) {
        if let Some(offer) = (cluster.len() > 1).then(|| this.solve(plant, &cluster).ok()).flatten() {
            this.adopt(offer);
            continue;
        }
        for group in cluster {
            let robust = || this.offer(plant, &group.goals, group.robust.as_ref().ok()?).ok();
            if let Some(offer) = errors.take(better(this.solve(plant, &[group]), robust)) {
                this.adopt(offer);
            }
        }
    }
    errors.or(this)
}

impl Synthesis {
    fn situation<'a>(&'a self, plant: &'a Plant) -> Situation<'a> {
        Situation { plant, contracts: &self.contracts, present: None, excluded: &[] }
    }

    /// Goals that no rule can keep need none if the plant keeps them by itself.
    fn keep_by_rules(&mut self, plant: &Plant, goals: &[&Goal]) -> Result<(), Diagnostic> {
        let problem = match robust(&self.situation(plant), goals, None) {
            Ok((candidates, _)) => {
                let offer = self.offer(plant, goals, &candidates[0].text).map_err(|problem| {
                    // A goal that has got no rule says more than the run in which it is violated.
                    let unruled = goals
                        .iter()
                        .filter(|goal| needs_rules(goal))
                        .find_map(|goal| robust(&self.situation(plant), &[goal], None).err());
                    unruled.unwrap_or(problem)
                });
                return offer.map(|offer| self.adopt(offer));
            }
            Err(problem) => problem,
        };
        let configuration = self.situation(plant).configure(None)?;
        goals.iter().try_for_each(|goal| match threat(plant, &configuration, &goal.name, None, Limits::default()) {
            Ok(None) => Ok(()),
            Ok(Some(run)) => Err(Diagnostic {
                message: format!("{}; nothing may stop this run: {run}", problem.message),
                ..problem.clone()
            }),
            Err(reason) => Err(Diagnostic::new(
                Code::Limit,
                &goal.at,
                format!("{}; and it is unknown whether it holds: {reason}", problem.message),
            )),
        })
    }

    fn solve(&self, plant: &Plant, groups: &[&Open]) -> Result<Offer, Diagnostic> {
        let goals: Vec<&Goal> = groups.iter().flat_map(|group| group.goals.clone()).collect();
        let solution = on_model(&self.situation(plant), &goals, None)?;
        // Where chaos could not try the values that matter, the model may seem safe merely because it lacks them too.
        let limit =
            groups.iter().filter_map(|group| group.robust.as_ref().err()).find(|problem| problem.code == Code::Limit);
        match limit {
            Some(limit) if solution.idle => Err(limit.clone()),
            _ => self.offer(plant, &goals, &solution.text),
        }
    }

    fn adopt(&mut self, offer: Offer) {
        self.contracts = offer.contracts;
        self.doubts.extend(offer.doubts);
        self.conflicts.extend(offer.conflicts);
    }

    fn offer(&self, plant: &Plant, goals: &[&Goal], text: &str) -> Result<Offer, Diagnostic> {
        let (situation, Goal { name, at, .. }) = (self.situation(plant), goals[0]);
        let (old, new) = (situation.configure(None)?, situation.configure(Some(text))?);
        let cold = review_start(plant, [&old, &new], goals, Limits::default());
        let (mut lost, conflicts) = (cold.lost.clone(), conflicts(plant, &new, goals, &cold));
        let doubt = match cold.verdict {
            Verdict::Invalid => {
                let message = format!("the contract that was found for {name} is invalid: {}", cold.reason);
                return Err(Diagnostic::new(Code::NoEnforcer, at, message));
            }
            Verdict::Unknown => Some(format!("validators cannot check the contract for {name}: {}", cold.reason)),
            Verdict::Valid => {
                let live = review(plant, None, [&old, &new], Cause::Goal(name), None, Limits::default());
                lost.extend(live.lost.iter().filter(|name| !cold.lost.contains(name)).cloned());
                let flaw =
                    if live.verdict == Verdict::Valid { "and in a running plant" } else { "but not for a switch" };
                let message = format!("the contract for {name} is valid from a cold start, {flaw}: {}", live.reason);
                (!live.is_flawless()).then_some(message)
            }
        };
        let warning = |message| Diagnostic::new(Code::ContractOversight, at, message);
        let loss = |what: &String| {
            warning(format!("the contract for {name} can make {what} impossible for good"))
                .help("a running plant never enacts such a contract without a person's approval")
        };
        let doubts = doubt.map(warning).into_iter().chain(lost.iter().map(loss)).collect();
        Ok(Offer { contracts: situation.with(text)?, doubts, conflicts, lost })
    }
}

/// The errors for those of a group's goals that give way to another. A review that has given up, or that has read
/// a ramp's rules, has no run for that, but one run is enough to show it.
fn conflicts(plant: &Plant, new: &Configuration, goals: &[&Goal], review: &Review) -> Vec<Diagnostic> {
    let conflict = |goal: &&Goal| {
        let name = &goal.name;
        let keeping = goal.keeping(&new.enforcers, &new.program);
        let is_open = review.verdict == Verdict::Unknown && goals.len() > 1 && goal.may_yield()
            || matches!(keeping, Keeping::ButForWithdrawals | Keeping::ButForFirstValue);
        let known = review.conflicts.iter().find(|conflict| conflict.0 == *name).map(|conflict| conflict.1.clone());
        Some(match if is_open { threat(plant, new, name, None, Limits::default()) } else { Ok(known) } {
            Ok(run) => {
                let cause = match keeping {
                    Keeping::ButForFirstValue => {
                        "at its first value, which jumps into a range that is more than a step away"
                    }
                    _ => "together with the others, and gives way to one that switches off",
                };
                let message = format!("goal {name} cannot be kept {cause}: {}", run?);
                Diagnostic::new(Code::NoEnforcer, &goal.at, message).help("the contract keeps it in every other case")
            }
            Err(reason) => {
                let message = format!(
                    "goal {name} gives way to any goal that switches off, and it is unknown whether it must: {reason}"
                );
                Diagnostic::new(Code::Limit, &goal.at, message)
            }
        })
    };
    goals.iter().filter_map(conflict).collect()
}
