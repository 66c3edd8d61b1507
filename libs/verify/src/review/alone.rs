//! Proves goals on their enforcers' rules alone, however large the plant and the contracts are.

use std::collections::{BTreeMap, HashMap};

use waterbear_circuit::Budget;
use waterbear_enforce::{Formula, Goal};
use waterbear_explore::{Assumption, Limits, listed};
use waterbear_model::Port;
use waterbear_plant::{Configuration, Plant};
use waterbear_proof::is_preserved;
use waterbear_translate::Rules;

use super::Review;
use super::contract::Question;
use super::trial::Moment;
use crate::symbolic::watch_of;

const EFFORT: usize = 32;

/// For each goal, whether a contract of plain rules keeps it whatever the blocks send. No step of that contract may
/// violate it anew in any state at all, so it is also kept at a switch.
pub(crate) fn kept_by_rules(
    plant: &Plant,
    configuration: &Configuration,
    goals: &[&Goal],
    limits: &Limits,
) -> Vec<bool> {
    let (flat, program, enforcers) = (plant.flat(), &configuration.program, &configuration.enforcers);
    let mut hearers = HashMap::<Port, Vec<usize>>::new();
    for (position, enforcer) in enforcers.iter().enumerate() {
        enforcer.automaton.events().for_each(|event| hearers.entry(event).or_default().push(position));
    }
    let mut shares = BTreeMap::<usize, Vec<(usize, &Formula)>>::new();
    for (position, goal) in
        goals.iter().enumerate().filter(|(_, goal)| goal.ports() == plant.policy.guarded(goal).ports())
    {
        let mut heard_by =
            Vec::from_iter(goal.events(flat).iter().filter_map(|event| hearers.get(event)).flatten().copied());
        heard_by.dedup();
        if let ([enforcer], Some(never), false) = (&heard_by[..], &goal.never, goal.has_own_monitor()) {
            shares.entry(*enforcer).or_default().push((position, never));
        }
    }
    let watch = watch_of(limits);
    let mut kept = vec![false; goals.len()];
    for (enforcer, share) in shares {
        let contract = &enforcers[enforcer].automaton;
        let is_alone = contract.events().all(|event| hearers[&event].len() == 1);
        let nevers = Vec::from_iter(share.iter().map(|(_, never)| *never));
        let Some(rules) = Rules::new(contract, &nevers, program, plant.library()).filter(|_| is_alone) else {
            continue;
        };
        for (at, (position, _)) in share.into_iter().enumerate() {
            kept[position] = rules.circuit(at).is_some_and(|(circuit, holds)| {
                let initial = |leaf| circuit.latch(leaf).is_some_and(|latch| circuit.latches[latch].initial);
                circuit.aig.support([holds]).into_iter().all(|leaf| circuit.latch(leaf).is_some())
                    && circuit.aig.evaluate([holds], initial)(holds)
                    && is_preserved(&circuit, holds, Budget { effort: EFFORT, watch: &watch }) == Ok(true)
            });
        }
    }
    kept
}

/// The assumption that the equipment gets the values of the output pins that some goals read, if they read any.
pub(crate) fn written<'a>(plant: &Plant, goals: impl Iterator<Item = &'a Goal>) -> Option<Assumption> {
    let read = Vec::from_iter(goals.flat_map(Goal::ports));
    let pins =
        plant.program.boundary().output_pins.iter().filter(|(_, pin)| pin.data.iter().any(|port| read.contains(port)));
    listed(pins.map(|(block, _)| plant.flat().block(*block).name.clone())).map(Assumption::Written)
}

impl Question<'_> {
    /// The review of a change whose goals are kept by their rules alone, or could be violated before too.
    pub(super) fn prove_by_rules(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        let goals = Vec::from_iter(self.goals.iter().map(|(goal, _)| *goal));
        let verdicts = kept_by_rules(self.plant, self.configurations[1], &goals, limits);
        let (kept, others): (Vec<_>, Vec<_>) = self.goals.iter().zip(verdicts).partition(|(_, is_kept)| *is_kept);
        // What a contract that is lifted lets go passes only those after it.
        let is_addition = self.configurations[0].enforcers.iter().all(|old| {
            self.configurations[1].enforcers.iter().any(|new| new.hash == old.hash || new.name() == old.name())
        });
        (is_addition && !kept.is_empty() && others.iter().all(|((_, is_strict), _)| !is_strict)).then_some(())?;
        let excused = self.excuse(&Vec::from_iter(others.iter().map(|((goal, _), _)| *goal)), limits)?;
        let names = listed(kept.iter().map(|((goal, _), _)| goal.name.clone()))?;
        let verb = if kept.len() == 1 { "holds" } else { "hold" };
        let written = written(self.plant, kept.iter().map(|((goal, _), _)| *goal));
        let reason = format!("whatever the blocks send, {names} {verb}{excused}");
        Some(self.with_progress(
            Review { assumptions: written.into_iter().collect(), is_robust: true, ..Review::valid(reason) },
            moment,
            limits,
        ))
    }
}
