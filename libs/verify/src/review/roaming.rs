//! Looks for a stop of production in a plant that is too large to be searched, by long random runs of its circuit.
//!
//! What a run no longer does is only a suspect. It is lost if the prover shows that nothing can bring it back, although the
//! plant would still do it without the new contracts.

use waterbear_circuit::{Budget, Circuit, Lit, Walk};
use waterbear_enforce::Goal;
use waterbear_explore::Assumption;
use waterbear_prover::{Outcome, Prover};
use waterbear_translate::Translation;

use super::Review;
use super::contract::Question;
use crate::symbolic::Blueprint;

/// Each run must do everything in each of so many rounds.
const ROUNDS: usize = 6;
/// The moves that a round may take for each move that the circuit has, and the gates that it may evaluate.
const MOVES: usize = 1500;
const WORK: usize = 10_000_000;
/// The most states that are examined, and the most suspects in each.
const STATES: usize = 4;
const SUSPECTS: usize = 12;
/// A suspect is given up if its neighbourhood grows by more latches than this.
const LATCHES: usize = 64;
/// The runs that begin without the new contracts.
const LATECOMERS: u64 = 0xaaaa_aaaa_aaaa_aaaa;

struct Roamer<'a> {
    translation: &'a Translation,
    /// The circuit in which the new contracts can be switched off.
    circuit: &'a Circuit,
    deeds: usize,
    budget: Budget<'a>,
}

impl<'a> Roamer<'a> {
    fn walk(&self) -> Walk<'a> {
        Walk::new(self.circuit, |position| {
            self.translation.labels[position].deeds.iter().map(|(_, lit)| *lit).collect()
        })
    }

    /// Goes on with the contracts in force in some runs, until all runs have done the `wanted` deeds or time is up. Returns
    /// for each deed the runs that have done it.
    fn round(&self, walk: &mut Walk, in_force: u64, wanted: &[bool]) -> Vec<u64> {
        let mut done = vec![0; self.deeds];
        let mut missing = wanted.iter().filter(|is_wanted| **is_wanted).count();
        (walk.fixed, walk.work) = (Some((self.translation.switch, in_force)), 0);
        for _ in 0..MOVES * self.circuit.moves.len() {
            walk.advance(|walk, position, runs| {
                for (deed, lit) in &self.translation.labels[position].deeds {
                    let before = done[*deed];
                    done[*deed] = before | runs & walk.value(*lit);
                    missing -= usize::from(wanted[*deed] && before != u64::MAX && done[*deed] == u64::MAX);
                }
            });
            if missing == 0 || walk.work > WORK {
                break;
            }
        }
        done
    }

    /// The circuit that begins in a state, with the contracts in force or not. The literals are changed to match.
    fn from(&self, state: &[bool], in_force: bool, lits: &mut [Lit]) -> Circuit {
        let mut circuit = self.circuit.with_constant(self.translation.switch, in_force, &mut Vec::from_iter(lits));
        circuit.latches.iter_mut().zip(state).for_each(|(latch, value)| latch.initial = *value);
        circuit
    }

    /// Those of some deeds that can never be done again after a state, although they could without the contracts.
    fn lost(&self, state: &[bool], suspects: &[bool]) -> Vec<usize> {
        let done = |in_force: u64, wanted: &[bool]| {
            let mut walk = self.walk();
            walk.set_state(state);
            self.round(&mut walk, in_force, wanted)
        };
        let missed = Vec::from_iter(
            done(u64::MAX, suspects).into_iter().zip(suspects).map(|(runs, is_suspect)| *is_suspect && runs == 0),
        );
        if !missed.contains(&true) {
            return Vec::new();
        }
        let usual = done(0, &missed);
        let suspects = Vec::from_iter((0..self.deeds).filter(|deed| missed[*deed] && usual[*deed] != 0).take(SUSPECTS));
        let mut circuit = self.circuit.clone();
        let mut doing = vec![Lit::FALSE; self.deeds];
        for (step, label) in self.circuit.moves.iter().zip(&self.translation.labels) {
            for (deed, lit) in label.deeds.iter().filter(|(deed, _)| suspects.contains(deed)) {
                let does = circuit.aig.and(step.guard, *lit);
                doing[*deed] = circuit.aig.or(doing[*deed], does);
            }
        }
        let circuit = Roamer { circuit: &circuit, ..*self }.from(state, true, &mut doing);
        let mut prover = Prover::new(&circuit, None);
        let mut lost = Vec::new();
        for deed in suspects {
            match prover.decide_nearby(doing[deed], LATCHES, self.budget) {
                Outcome::Holds(_) => lost.push(deed),
                Outcome::Fails(_) => {}
                Outcome::Unknown(..) => break,
            }
        }
        lost
    }

    /// Whether a violation can never end after a state, although it could without the contracts.
    fn is_frozen(&self, state: &[bool], violation: Lit) -> bool {
        let ends = |in_force| Prover::new(&self.from(state, in_force, &mut []), None).decide(!violation, self.budget);
        matches!(ends(true), Outcome::Holds(_)) && matches!(ends(false), Outcome::Fails(_))
    }
}

/// A review of progress alone. In a running plant, half of the runs get the contracts late.
pub(super) fn check(
    question: &Question,
    blueprint: &Blueprint,
    circuit: &Circuit,
    (goals, is_live): (&[&Goal], bool),
    budget: Budget,
) -> Review {
    let roamer = Roamer { translation: &blueprint.translation, circuit, deeds: question.achievements.len(), budget };
    let mut walk = roamer.walk();
    let everything = vec![true; roamer.deeds];
    let usual = Vec::from_iter(roamer.round(&mut roamer.walk(), 0, &everything).into_iter().map(|runs| runs != 0));
    if is_live {
        roamer.round(&mut walk, !LATECOMERS, &usual);
    }
    let mut done = Vec::new();
    for _ in 0..ROUNDS {
        done = roamer.round(&mut walk, u64::MAX, &usual);
        if budget.go_on().is_err() || done.iter().zip(&usual).any(|(runs, is_usual)| *is_usual && *runs != u64::MAX) {
            break;
        }
    }
    let suspects =
        |run: u32| Vec::from_iter(done.iter().zip(&usual).map(|(runs, is_usual)| *is_usual && runs >> run & 1 == 0));
    let mut runs =
        Vec::from_iter((0..u64::BITS).map(|run| (run, suspects(run))).filter(|(_, suspects)| suspects.contains(&true)));
    runs.sort_by_key(|(_, suspects)| suspects.iter().filter(|is_suspect| !**is_suspect).count());
    let mut lost =
        Vec::from_iter(runs.iter().take(STATES).flat_map(|(run, suspects)| roamer.lost(&walk.state(*run), suspects)));
    lost.sort_unstable();
    lost.dedup();

    let states = Vec::from_iter((0..u64::BITS).map(|run| walk.state(run)));
    let violated = states.iter().flat_map(|state| {
        let value = circuit.aig.evaluate(blueprint.violations.iter().copied(), |leaf| {
            circuit.latch(leaf).is_some_and(|latch| state[latch])
        });
        let violated = goals
            .iter()
            .zip(&blueprint.violations)
            .filter(move |(goal, violation)| goal.never.is_some() && value(**violation));
        violated.map(move |(goal, violation)| (state, goal, *violation))
    });
    if let Some((_, goal, _)) = violated.take(STATES).find(|(state, _, violation)| roamer.is_frozen(state, *violation))
    {
        return Review::invalid(format!("goal {} would stay violated for good after a late switch", goal.name));
    }
    let lost = lost.into_iter().map(|deed| question.achievements[deed].name.clone()).collect();
    Review { lost, assumptions: vec![Assumption::Progress], ..Review::valid(String::new()) }
}
