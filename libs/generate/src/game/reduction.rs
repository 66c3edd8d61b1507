//! Makes a strategy small, without changing what it does in any run of the model.
//!
//! Two states can be one if they agree on the letters that both expect, and the states that those lead to can be one too.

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
            pair.sort_by_key(|own| self.sizes[*own]);
            let Ok([from, into]) = self.states.get_disjoint_mut(pair) else { continue };
            self.effort += 1 + from.moves.len();
            fits = from.owed == into.owed;
            for (letter, own) in &from.moves {
                let known = into.moves.entry(*letter).or_insert_with(|| {
                    added.push((pair[1], *letter));
                    own.clone()
                });
                fits &= known.0 == own.0;
                pairs.push((known.1, own.1));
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
        state.moves.iter().for_each(|(letter, own)| edges.entry(event_of(*letter)).or_default().push((from, own.1)));
    }
    let count = states.len();
    let mut classes = Classes { states, parents: (0..count).collect(), sizes: vec![1; count], effort: 0 };
    for event in dispensable {
        classes.merge(edges.remove(event).unwrap_or_default());
    }
    // States that are alike to the goals come first, so that the contract's states mean something.
    let mut alike: Vec<usize> = (0..count).filter(|own| classes.states[*own].words.is_some()).collect();
    let likeness = |own: &usize| (&classes.states[*own].words, &classes.states[*own].owed);
    alike.sort_by_key(likeness);
    let groups: Vec<Vec<usize>> =
        alike.chunk_by(|one, other| likeness(one) == likeness(other)).map(<[_]>::to_vec).collect();
    classes.effort = 0;
    groups.into_iter().for_each(|group| classes.gather(group));
    classes.gather(0..count);

    let leaders: IndexSet<usize> = (0..count).map(|own| classes.find(own)).collect();
    let number = |state: usize| leaders.get_index_of(&classes.find(state)).unwrap_or_default();
    let mut states: Vec<State> = leaders.iter().map(|own| classes.states[*own].clone()).collect();
    states.iter_mut().flat_map(|own| own.moves.values_mut()).for_each(|own| own.1 = number(own.1));
    for (member, own) in classes.states.iter().enumerate() {
        own.words.iter().for_each(|words| states[number(member)].agree(words));
    }
    Strategy { states, entries: entries.into_iter().map(|own| own.map(number)).collect(), lenient }
}
