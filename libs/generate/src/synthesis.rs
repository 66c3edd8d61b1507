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

/// Groups whose robust contract is also the most permissive get that. The others are solved on the application's model,
/// together if the same controllable events lead to them, and get a robust contract if that fails.
pub fn synthesize(plant: &Plant) -> Result<Synthesis, Diagnostics> {
    let (mut this, mut errors, mut open) = (Synthesis::default(), Diagnostics::default(), Vec::new());
    for goals in groups(plant) {
        let robust = robust(&this.situation(plant), &goals).ok();
        let texts = robust.map(|(candidates, lenient)| (candidates[0].text.clone(), lenient));
        if !texts.as_ref().is_some_and(|(text, lenient)| *lenient && this.adopt(plant, &goals, text).is_ok()) {
            open.push((goals, texts.map(|own| own.0)));
        }
    }
    let bare = plant.configure(&[], None)?;
    let levers = |(goals, _): &(Vec<&Goal>, _)| {
        let cone = Arena::cone(&bare, &named(plant, goals));
        plant.policy.controllable.iter().copied().filter(|event| cone.contains(&event.block)).collect()
    };
    for cluster in linked(&open, levers) {
        let all: Vec<&Goal> = cluster.iter().flat_map(|own| own.0.clone()).collect();
        if cluster.len() > 1 && this.solve(plant, &all).is_ok() {
            continue;
        }
        for (goals, robust) in cluster {
            let solved = this.solve(plant, goals);
            errors.take(solved.or_else(|problem| {
                robust.as_ref().and_then(|text| this.adopt(plant, goals, text).ok()).ok_or(problem)
            }));
        }
    }
    errors.or(this)
}

impl Synthesis {
    fn situation<'a>(&'a self, plant: &'a Plant) -> Situation<'a> {
        Situation { plant, contracts: &self.contracts, present: None, excluded: &[] }
    }

    fn solve(&mut self, plant: &Plant, goals: &[&Goal]) -> Result<(), Diagnostic> {
        let solution = on_model(&self.situation(plant), goals)?;
        self.adopt(plant, goals, &solution.text)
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
                let message = format!(
                    "the contract for {name} is valid from a cold start, but not for a switch: {}",
                    live.reason
                );
                (live.verdict != Verdict::Valid).then_some(message)
            }
        };
        self.contracts = situation.with(text)?;
        self.doubts.extend(doubt.map(|message| Diagnostic::new(Code::ContractOversight, at, message)));
        Ok(())
    }
}
