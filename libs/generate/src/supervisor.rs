//! The automaton that keeps the conditions safe: a safety game between it and the plant, solved backwards.

use std::collections::{HashSet, VecDeque};

use indexmap::IndexSet;
use waterbear_model::{Code, Diagnostic};

use crate::conditions::{Conditions, Valuation};

pub(crate) const MAX_TRANSITIONS: usize = 50_000;

/// What to do about a goal that is already violated when the enforcer is put in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    /// Withdraw commands at once, until the goal holds.
    Withdraw,
    /// Leave them until their sources withdraw them.
    Wait,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct State {
    /// What the receivers have.
    pub(crate) delivered: Valuation,
    /// The events that are owed, in the order they are served, each with the truth it gives its conditions.
    pub(crate) held: Vec<(usize, Valuation)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Send {
    /// The event, with the data that its source last sent.
    Latest(usize),
    /// The event, with the commands that the goals read at their initial values.
    Withdrawal(usize),
}

pub(crate) struct Transition {
    pub(crate) from: usize,
    pub(crate) event: usize,
    pub(crate) value: Valuation,
    pub(crate) sends: Vec<Send>,
    pub(crate) to: usize,
}

pub(crate) struct Supervisor {
    pub(crate) states: IndexSet<State>,
    /// For each valuation that the plant may have at the switch: what to send, and the state to start in.
    pub(crate) entries: Vec<(Vec<Send>, usize)>,
    pub(crate) transitions: Vec<Transition>,
    /// It refuses only events that would violate a goal at once.
    pub(crate) lenient: bool,
}

struct Game<'a> {
    conditions: &'a Conditions<'a>,
    /// The valuations from which the goals can be kept whatever the plant does.
    safe: Vec<bool>,
    /// Held events are served oldest first, or else in the order of the goal's text, which takes far fewer states.
    oldest_first: bool,
}

/// The values that the bits of `mask` can have, all set first.
pub(crate) fn values(mask: Valuation) -> impl Iterator<Item = Valuation> {
    std::iter::successors(Some(mask), move |value| value.checked_sub(1).map(|less| less & mask))
}

impl Supervisor {
    pub(crate) fn new(conditions: &Conditions, recovery: Recovery) -> Result<Supervisor, Diagnostic> {
        let mut game = Game {
            conditions,
            safe: conditions.valuations().map(|valuation| conditions.violated(valuation).is_none()).collect(),
            oldest_first: true,
        };
        game.solve()?;
        game.unfold(recovery).or_else(|| Game { oldest_first: false, ..game }.unfold(recovery)).ok_or_else(|| {
            Diagnostic::new(
                Code::Limit,
                &conditions.goals[0].at,
                format!("the contract would have more than {MAX_TRANSITIONS} transitions"),
            )
        })
    }
}

impl Game<'_> {
    fn set(&self, valuation: Valuation, event: usize, value: Valuation) -> Valuation {
        let mask = self.conditions.events[event].mask;
        valuation & !mask | value & mask
    }

    /// The valuation after an enforcer has sent an event by itself, which changes no measurement.
    fn command(&self, valuation: Valuation, event: usize, value: Valuation) -> Valuation {
        let commands = self.conditions.events[event].commands;
        valuation & !commands | value & commands
    }

    /// The valuation after an event has brought its measurements, with its commands withdrawn.
    fn measure(&self, valuation: Valuation, event: usize, value: Valuation) -> Valuation {
        self.command(self.set(valuation, event, value), event, self.conditions.rest)
    }

    fn is_safe(&self, valuation: Valuation) -> bool {
        self.safe[valuation as usize]
    }

    /// The fewest withdrawals that lead to a valuation where `done` holds, without violating a goal anew on the way.
    /// Of two that serve equally, the event that the goals name later is withdrawn.
    fn withdrawals(&self, from: Valuation, done: impl Fn(Valuation) -> bool) -> Option<Vec<usize>> {
        let violated = |valuation| self.conditions.violated(valuation).is_some();
        let (mut pending, mut seen) = (VecDeque::from([(from, Vec::new())]), HashSet::from([from]));
        while let Some((valuation, path)) = pending.pop_front() {
            if done(valuation) {
                return Some(path);
            }
            for event in
                (0..self.conditions.events.len()).rev().filter(|event| self.conditions.events[*event].commands != 0)
            {
                let next = self.command(valuation, event, self.conditions.rest);
                if (violated(valuation) || !violated(next)) && seen.insert(next) {
                    pending.push_back((next, [&path[..], &[event]].concat()));
                }
            }
        }
        None
    }

    /// A measurement or an uncontrollable event that no withdrawal can prepare for.
    fn threat(&self, valuation: Valuation) -> Option<(usize, Valuation)> {
        let events = self.conditions.events.iter().enumerate().filter(|(_, event)| event.commands != event.mask);
        let mut moves = events.flat_map(|(at, event)| values(event.mask).map(move |value| (at, value)));
        moves.find(|&(event, value)| {
            self.withdrawals(valuation, |prepared| self.is_safe(self.measure(prepared, event, value))).is_none()
        })
    }

    fn solve(&mut self) -> Result<(), Diagnostic> {
        let mut threats = vec![None; self.safe.len()];
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for valuation in self.conditions.valuations() {
                if let Some(threat) = self.is_safe(valuation).then(|| self.threat(valuation)).flatten() {
                    (self.safe[valuation as usize], threats[valuation as usize], changed) = (false, Some(threat), true);
                }
            }
        }
        let (mut valuation, mut run) = (self.conditions.rest, Vec::new());
        while let Some((event, value)) = threats[valuation as usize] {
            valuation = self.measure(valuation, event, value);
            run.push(crate::text::occurrence(self.conditions, event, value));
        }
        let Some(goal) = self.conditions.violated(valuation) else { return Ok(()) };
        Err(if run.is_empty() {
            Diagnostic::new(
                Code::NoEnforcer,
                &goal.at,
                format!("goal {} is violated by its ports' initial values", goal.name),
            )
        } else {
            Diagnostic::new(
                Code::NoEnforcer,
                &goal.at,
                format!("no enforcer can keep {}: nothing may stop {}", goal.name, run.join(" and then ")),
            )
            .help("list such an event as `controllable` under [adaptation]")
        })
    }

    fn withdraw(&self, state: &mut State, events: Vec<usize>, sends: &mut Vec<Send>) {
        for event in events {
            if !state
                .held
                .iter()
                .any(|(held, _)| self.conditions.events[*held].mask & self.conditions.events[event].mask != 0)
            {
                state.held.push((event, state.delivered & self.conditions.events[event].mask));
            }
            state.delivered = self.command(state.delivered, event, self.conditions.rest);
            sends.push(Send::Withdrawal(event));
        }
    }

    fn release(&self, state: &mut State, sends: &mut Vec<Send>) {
        if !self.oldest_first {
            state.held.sort_unstable();
        }
        while let Some(at) =
            state.held.iter().position(|&(event, value)| self.is_safe(self.command(state.delivered, event, value)))
        {
            let (event, value) = state.held.remove(at);
            state.delivered = self.command(state.delivered, event, value);
            sends.push(Send::Latest(event));
        }
    }

    fn step(&self, mut state: State, event: usize, value: Valuation) -> (Vec<Send>, State) {
        let (arrived, mut sends) = (&self.conditions.events[event], Vec::new());
        let after = |valuation| self.set(valuation, event, value);
        let repeated = state.held.contains(&(event, value));
        // In a state that is already lost, a command passes if it changes nothing or is itself a withdrawal.
        let harmless = !self.is_safe(state.delivered)
            && [state.delivered, self.conditions.rest].iter().any(|other| other & arrived.mask == value);
        let is_at_rest = (value ^ self.conditions.rest) & arrived.commands == 0;
        let measures = arrived.commands != arrived.mask;
        let passes = measures && is_at_rest || harmless || self.is_safe(after(state.delivered));
        if measures && self.is_safe(state.delivered) && !self.is_safe(after(state.delivered)) {
            let done = |valuation| self.is_safe(self.measure(valuation, event, value));
            let mut events = self.withdrawals(state.delivered, done).unwrap_or_default();
            events.retain(|other| *other != event);
            self.withdraw(&mut state, events, &mut sends);
        }
        if passes || !repeated {
            // The newer values replace those of a held event. One that had other conditions too is still owed.
            state.held.retain(|(other, _)| *other != event && self.conditions.events[*other].mask & !arrived.mask != 0);
            state.held.iter_mut().for_each(|(other, owed)| *owed = after(*owed) & self.conditions.events[*other].mask);
            state.held.extend((!passes).then_some((event, value)));
        }
        if passes {
            state.delivered = after(state.delivered);
            sends.push(Send::Latest(event));
        } else if measures {
            state.delivered = self.measure(state.delivered, event, value);
            sends.push(Send::Withdrawal(event));
        }
        self.release(&mut state, &mut sends);
        (sends, state)
    }

    fn unfold(&self, recovery: Recovery) -> Option<Supervisor> {
        let mut states = IndexSet::from([State { delivered: self.conditions.rest, held: Vec::new() }]);
        let mut entry = |delivered| {
            let (mut state, mut sends) = (State { delivered, held: Vec::new() }, Vec::new());
            if recovery == Recovery::Withdraw {
                self.withdraw(
                    &mut state,
                    self.withdrawals(delivered, |valuation| self.is_safe(valuation)).unwrap_or_default(),
                    &mut sends,
                );
                self.release(&mut state, &mut sends);
            }
            (sends, states.insert_full(state).0)
        };
        let entries = self.conditions.valuations().map(&mut entry).collect();
        let (mut transitions, mut from) = (Vec::new(), 0);
        while let Some(state) = states.get_index(from).cloned() {
            for (event, arriving) in self.conditions.events.iter().enumerate() {
                for value in values(arriving.mask) {
                    let (sends, next) = self.step(state.clone(), event, value);
                    transitions.push(Transition { from, event, value, sends, to: states.insert_full(next).0 });
                }
            }
            (transitions.len() <= MAX_TRANSITIONS).then_some(())?;
            from += 1;
        }
        let lenient = self
            .conditions
            .valuations()
            .all(|valuation| self.is_safe(valuation) || self.conditions.violated(valuation).is_some());
        Some(Supervisor { states, entries, transitions, lenient })
    }
}
