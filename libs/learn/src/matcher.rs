//! The deterministic automaton of a pattern, built as far as it is used.

use std::collections::BTreeSet;

use foldhash::HashMap;
use indexmap::IndexSet;
use waterbear_enforce::{Events, Pattern};
use waterbear_model::Port;

/// In a set of positions: the events so far are a match.
const END: usize = usize::MAX;

pub(crate) struct Matcher<'a> {
    /// Each set of events in the pattern, with the positions that can follow it.
    positions: Vec<(&'a Events, BTreeSet<usize>)>,
    /// The first is the start.
    states: IndexSet<BTreeSet<usize>>,
    known: HashMap<(u32, Port), u32>,
}

impl<'a> Matcher<'a> {
    pub(crate) fn new(pattern: &'a Pattern) -> Self {
        let mut matcher = Matcher { positions: Vec::new(), states: IndexSet::new(), known: HashMap::default() };
        let start = matcher.place(pattern, [END].into());
        matcher.states.insert(start);
        matcher
    }

    /// Gives the positions that can come first, where `after` follows the pattern.
    fn place(&mut self, pattern: &'a Pattern, after: BTreeSet<usize>) -> BTreeSet<usize> {
        match pattern {
            Pattern::One(events) => {
                self.positions.push((events, after));
                [self.positions.len() - 1].into()
            }
            Pattern::Sequence(parts) => parts.iter().rev().fold(after, |after, part| self.place(part, after)),
            Pattern::Either(parts) => parts.iter().flat_map(|part| self.place(part, after.clone())).collect(),
            Pattern::Repeat(inner) => {
                // This number stands for the inner pattern's own start until that is known.
                let (from, again) = (self.positions.len(), END - 1);
                let mut first = self.place(inner, [again].into());
                first.remove(&again);
                first.extend(after);
                for (_, follow) in &mut self.positions[from..] {
                    if follow.remove(&again) {
                        follow.extend(&first);
                    }
                }
                first
            }
        }
    }

    pub(crate) fn has_matched(&self, state: u32) -> bool {
        self.states[state as usize].contains(&END)
    }

    pub(crate) fn has_failed(&self, state: u32) -> bool {
        self.states[state as usize].is_empty()
    }

    pub(crate) fn next(&mut self, state: u32, event: Port) -> u32 {
        *self.known.entry((state, event)).or_insert_with(|| {
            let taken = self.states[state as usize]
                .iter()
                .filter_map(|at| self.positions.get(*at))
                .filter(|position| position.0.contains(event));
            let next = taken.flat_map(|position| position.1.iter().copied()).collect();
            self.states.insert_full(next).0 as u32
        })
    }
}
