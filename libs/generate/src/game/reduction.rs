//! Makes a strategy small, without changing what it does in any run of the model.
//!
//! Two states can be one if they agree on the letters that both expect, and the states that those lead to can be one
//! too.

use std::collections::{BTreeSet, HashMap};

use indexmap::IndexSet;
use waterbear_model::Port;

use super::strategy::{State, Strategy};

/// Transitions that are compared. Past this, the states that are left stay apart.
const MAX_EFFORT: usize = 5_000_000;

struct Classes {
    /// One that stands for its class has the moves of all its members.
    states: Vec<State>,
    parents: Vec<usize>,
    sizes: Vec<usize>,
    effort: usize,
}

impl Classes {
    fn find(&self, mut state: usize) -> usize {
        while self.parents[state] != state {
            state = self.parents[state];
        }
        state
    }

    /// Makes one state of each pair, or changes nothing.
    fn merge(&mut self, mut pairs: Vec<(usize, usize)>) -> bool {
        let (mut joined, mut added, mut fits) = (Vec::new(), Vec::new(), true);
        while let Some((one, other)) = pairs.pop().filter(|_| fits) {
            let mut pair = [self.find(one), self.find(other)];
            pair.sort_by_key(|class| self.sizes[*class]);
            let Ok([from, into]) = self.states.get_disjoint_mut(pair) else { continue };
            self.effort += 1 + from.moves.len();
            fits = from.owed == into.owed;
            for (letter, transition) in &from.moves {
                let known = into.moves.entry(*letter).or_insert_with(|| {
                    added.push((pair[1], *letter));
                    transition.clone()
                });
                fits &= known.0 == transition.0;
                pairs.push((known.1, transition.1));
            }
            self.parents[pair[0]] = pair[1];
            self.sizes[pair[1]] += self.sizes[pair[0]];
            joined.push(pair);
        }
        if !fits {
            added.into_iter().for_each(|(state, letter)| drop(self.states[state].moves.remove(&letter)));
            for [from, into] in joined.into_iter().rev() {
                self.parents[from] = from;
                self.sizes[into] -= self.sizes[from];
            }
        }
        fits
    }

    /// Merges each state with the first earlier one that it can.
    fn gather(&mut self, states: impl IntoIterator<Item = usize>) {
        let (mut kept, mut seen) = (Vec::new(), BTreeSet::new());
        for state in states {
            if self.effort > MAX_EFFORT {
                return;
            } else if !seen.contains(&self.find(state)) {
                if !kept.iter().any(|earlier| self.merge(vec![(*earlier, state)])) {
                    kept.push(state);
                }
                seen.insert(self.find(state));
            }
        }
    }
}

/// Tries to do without each of the `dispensable` events in turn, and then merges what it can.
pub(super) fn reduce(strategy: Strategy, dispensable: &[Port], event_of: impl Fn(usize) -> Port) -> Strategy {
    let (Strategy { states, entries, lenient }, mut edges) = (strategy, HashMap::<Port, Vec<(usize, usize)>>::new());
    for (from, state) in states.iter().enumerate() {
        state
            .moves
            .iter()
            .for_each(|(letter, transition)| edges.entry(event_of(*letter)).or_default().push((from, transition.1)));
    }
    let count = states.len();
    let mut classes = Classes { states, parents: (0..count).collect(), sizes: vec![1; count], effort: 0 };
    for event in dispensable {
        classes.merge(edges.remove(event).unwrap_or_default());
    }
    // States that are alike to the goals come first, so that the contract's states mean something.
    let mut alike: Vec<usize> = (0..count).filter(|state| classes.states[*state].words.is_some()).collect();
    let likeness = |state: &usize| (&classes.states[*state].words, &classes.states[*state].owed);
    alike.sort_by_key(likeness);
    let groups: Vec<Vec<usize>> =
        alike.chunk_by(|one, other| likeness(one) == likeness(other)).map(<[_]>::to_vec).collect();
    classes.effort = 0;
    groups.into_iter().for_each(|group| classes.gather(group));
    classes.gather(0..count);

    let leaders: IndexSet<usize> = (0..count).map(|state| classes.find(state)).collect();
    let number = |state: usize| leaders.get_index_of(&classes.find(state)).unwrap_or_default();
    let mut states: Vec<State> = leaders.iter().map(|state| classes.states[*state].clone()).collect();
    states.iter_mut().flat_map(|state| state.moves.values_mut()).for_each(|(_, to)| *to = number(*to));
    for (member, state) in classes.states.iter().enumerate() {
        state.words.iter().for_each(|words| states[number(member)].agree(words));
    }
    Strategy { states, entries: entries.into_iter().map(|entry| entry.map(number)).collect(), lenient }
}
