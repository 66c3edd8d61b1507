//! Looks for a violation on the engine itself, by runs that are chosen at random. It proves nothing, but it reaches what
//! lies too deep for a search, such as the end of a long ramp.

use std::sync::Arc;

use waterbear_engine::{Machine, Observer, Program, Progress, Time};
use waterbear_explore::{Model, Step};

use super::in_words;

const RUNS: usize = 200;
const MOVES: usize = 24;
/// The events that one move may take, and the chains that one wait may take.
const BUDGET: u64 = 10_000;
const CHAINS: usize = 2_000;

#[derive(Clone, Copy)]
enum Move {
    /// The environment takes the model's step with this number.
    Send(usize),
    Wait(Time),
}

struct Alarm<'a> {
    goal: &'a str,
    is_raised: bool,
}

impl Observer for Alarm<'_> {
    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.is_raised |= violated && name == self.goal;
    }
}

struct Stroll<'a> {
    model: &'a Model,
    program: &'a Arc<Program>,
    goal: &'a str,
}

impl Stroll<'_> {
    /// How many of the moves it takes to violate the goal, if they do so before any breaks an assumption.
    fn violation(&self, moves: &[Move]) -> Option<usize> {
        let (mut machine, mut alarm) =
            (Machine::new(self.program.clone()), Alarm { goal: self.goal, is_raised: false });
        machine.start(None, &mut alarm);
        (machine.run(BUDGET, &mut alarm) == Progress::Idle).then_some(())?;
        for (count, next) in (1..).zip(moves) {
            let until = match *next {
                Move::Wait(duration) => Time(machine.now().0.saturating_add(duration.0)),
                Move::Send(step) => {
                    let Step::Environment(_, stimulus) = &self.model.steps[step] else { return None };
                    machine.stimulate(stimulus, &mut alarm);
                    machine.now()
                }
            };
            let mut has_ended = || {
                machine.run(BUDGET, &mut alarm) == Progress::Idle
                    && machine.advance(until, &mut alarm) == Progress::Idle
            };
            ((0..CHAINS).any(|_| has_ended()) && machine.breaches() == 0).then_some(())?;
            if alarm.is_raised {
                return Some(count);
            }
        }
        None
    }

    /// The same run without the moves that it does not need.
    fn shortened(&self, mut moves: Vec<Move>) -> Vec<Move> {
        for at in (0..moves.len()).rev() {
            let mut fewer = moves.clone();
            fewer.remove(at);
            if self.violation(&fewer).is_some() {
                moves = fewer;
            }
        }
        moves
    }
}

/// A run from a cold start by which `program` violates a goal, in words. `model` is one of that program, and gives what the
/// environment can send. No confirmation comes in the run. The same arguments give the same answer.
pub(super) fn stroll(model: &Model, program: &Arc<Program>, goal: &str) -> Option<String> {
    let is_confirmation = |step: &Step| {
        program.boundary().handshakes.iter().any(|handshake| step.events().contains(&handshake.confirmation))
    };
    let steps = model.steps.iter().enumerate();
    let sends = steps.filter(|(_, step)| matches!(step, Step::Environment(..)) && !is_confirmation(step));
    let sends = Vec::from_iter(sends.map(|(at, _)| Move::Send(at)));
    let durations = model.slice.timers.iter().filter_map(|timer| model.program.clock_duration(*timer));
    let durations = durations.flat_map(|duration| [1, 30].map(|times| duration.0.saturating_mul(times)));
    let waits = Vec::from_iter(std::collections::BTreeSet::from_iter(durations).into_iter().map(Time).map(Move::Wait));
    let (stroll, mut rng) = (Stroll { model, program, goal }, fastrand::Rng::with_seed(0));
    let moves = (0..RUNS).find_map(|_| {
        let pick = |_| {
            let kind = if rng.bool() { &sends } else { &waits };
            rng.choice(kind).copied()
        };
        let moves = Vec::from_iter((0..MOVES).filter_map(pick));
        Some(moves[..stroll.violation(&moves)?].to_vec())
    })?;
    let describe = |next: Move| match next {
        Move::Send(step) => model.describe(step as u32),
        Move::Wait(duration) => format!("{duration} pass"),
    };
    Some(in_words(false, stroll.shortened(moves).into_iter().map(describe).collect()))
}
