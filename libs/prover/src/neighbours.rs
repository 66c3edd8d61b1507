//! Which parts of a circuit a neighbourhood has, and which it can grow by.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use waterbear_circuit::{Circuit, Lit, Neighbourhood};

pub(crate) type Parts = BTreeSet<u32>;

pub(crate) struct Neighbours<'a> {
    pub(crate) circuit: &'a Circuit,
    pub(crate) writers: Vec<Vec<usize>>,
    /// For each latch, those that its next values depend on.
    sources: Vec<Vec<usize>>,
    /// For each move, the latches that its guard reads.
    tested: Vec<Vec<usize>>,
    /// The latches of each part that the value of another latch, or a guard, depends on.
    live: HashMap<u32, Vec<usize>>,
}

impl<'a> Neighbours<'a> {
    pub(crate) fn new(circuit: &'a Circuit) -> Neighbours<'a> {
        let mut values = vec![Vec::new(); circuit.latches.len()];
        circuit.moves.iter().flat_map(|step| &step.next).for_each(|(latch, value)| values[*latch].push(*value));
        values.extend(circuit.moves.iter().map(|step| vec![step.guard]));
        let mut sources = circuit.latches_of_each(&values);
        let tested = sources.split_off(circuit.latches.len());
        let read =
            sources.iter().enumerate().flat_map(|(latch, read)| read.iter().filter(move |other| **other != latch));
        let mut live = HashMap::<u32, Vec<usize>>::default();
        for &latch in BTreeSet::from_iter(read.chain(tested.iter().flatten())) {
            live.entry(circuit.place(Circuit::lit(latch).node()).part).or_default().push(latch);
        }
        Neighbours { circuit, writers: circuit.writers(), sources, tested, live }
    }

    pub(crate) fn part(&self, latch: usize) -> u32 {
        self.circuit.place(Circuit::lit(latch).node()).part
    }

    /// The parts whose latches some literals read.
    pub(crate) fn parts_of(&self, roots: &[Lit]) -> Parts {
        self.circuit.latches_of(roots.iter().copied()).into_iter().map(|latch| self.part(latch)).collect()
    }

    /// The latches of some parts, without the dead ones. A latch is dead if the roots do not depend on it through
    /// latches of those parts, as an input is that is sampled before each use. The result is sorted.
    pub(crate) fn latches(&self, parts: &Parts, roots: &[Lit]) -> Vec<usize> {
        let mut pending = self.circuit.latches_of(roots.iter().copied());
        let mut seen = HashSet::default();
        let mut seen_moves = HashSet::default();
        // A part that was added because of a guard may be read by nothing else.
        let mut unvisited = parts.clone();
        loop {
            while let Some(latch) = pending.pop() {
                if parts.contains(&self.part(latch)) && seen.insert(latch) {
                    unvisited.remove(&self.part(latch));
                    pending.extend(&self.sources[latch]);
                    let moves = self.writers[latch].iter().filter(|position| seen_moves.insert(**position));
                    pending.extend(moves.flat_map(|position| &self.tested[*position]));
                }
            }
            let Some(part) = unvisited.pop_first() else { break };
            pending.extend(self.live.get(&part).into_iter().flatten());
        }
        let mut latches = Vec::from_iter(seen);
        latches.sort_unstable();
        latches
    }

    pub(crate) fn around(&self, latches: &[usize], roots: &[Lit]) -> Neighbourhood {
        self.circuit.around(latches, &self.writers, roots)
    }

    /// Adds the parts that some latches depend on directly. Returns whether there was a new one. Those that only guards
    /// read come last, since a guard may read every part.
    pub(crate) fn widen(&self, parts: &mut Parts, latches: &[usize]) -> bool {
        let before = parts.len();
        parts.extend(latches.iter().flat_map(|latch| &self.sources[*latch]).map(|latch| self.part(*latch)));
        if parts.len() == before {
            let moves = BTreeSet::from_iter(latches.iter().flat_map(|latch| &self.writers[*latch]));
            parts.extend(moves.into_iter().flat_map(|position| &self.tested[*position]).map(|latch| self.part(*latch)));
        }
        parts.len() > before
    }
}
