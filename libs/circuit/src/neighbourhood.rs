//! A few of a circuit's latches, with all others free. It can do whatever the whole circuit can.

use std::collections::BTreeSet;

use crate::aig::{Copies, Lit};
use crate::circuit::{Circuit, Move};

/// A circuit that has some latches of another. Any other latch that it reads is one of its inputs.
pub struct Neighbourhood {
    /// The small circuit.
    pub circuit: Circuit,
    /// The position that each of its moves has in the whole circuit.
    pub moves: Vec<usize>,
    /// The node that each of its leaves is in the whole circuit. Its own nodes for them count from 1.
    pub leaves: Vec<u32>,
    /// Its copies of the literals that were asked for.
    pub roots: Vec<Lit>,
}

impl Circuit {
    /// The neighbourhood of these latches, whose positions are sorted. `writers` is what [`Self::writers`] gives.
    pub fn around(&self, latches: &[usize], writers: &[Vec<usize>], roots: &[Lit]) -> Neighbourhood {
        let local = |latch: usize| latches.binary_search(&latch).ok();
        let moves = Vec::from_iter(BTreeSet::from_iter(latches.iter().flat_map(|latch| &writers[*latch]).copied()));
        let relevant = |position: &usize| {
            let step = &self.moves[*position];
            let next = Vec::from_iter(step.next.iter().filter_map(|(latch, value)| Some((local(*latch)?, *value))));
            let read = self.aig.support(next.iter().map(|(_, value)| *value));
            let matters = |leaf: u32| {
                self.latch(leaf).is_none_or(|latch| local(latch).is_some()) || read.binary_search(&leaf).is_ok()
            };
            // A condition on other latches alone can always be met.
            let mut conditions = self.aig.conjuncts(step.guard);
            conditions.retain(|condition| match self.aig.operands(condition.node()) {
                Some(_) => self.aig.support([*condition]).into_iter().any(matters),
                None => matters(condition.node()),
            });
            (conditions, next)
        };
        let steps = Vec::from_iter(moves.iter().map(relevant));
        let used = steps
            .iter()
            .flat_map(|(conditions, next)| conditions.iter().copied().chain(next.iter().map(|(_, value)| *value)));
        let cone = self.aig.cone(used.chain(roots.iter().copied()));

        let mut leaves = Vec::from_iter(latches.iter().map(|latch| Circuit::lit(*latch).node()));
        let copied = latches.iter().zip(&leaves).map(|(latch, leaf)| (self.latches[*latch].clone(), self.place(*leaf)));
        let mut circuit = Circuit::new(copied);
        let mut copies = Copies(leaves.iter().enumerate().map(|(latch, leaf)| (*leaf, Circuit::lit(latch))).collect());
        for &leaf in cone.iter().filter(|node| self.aig.operands(**node).is_none()) {
            copies.0.entry(leaf).or_insert_with(|| {
                leaves.push(leaf);
                circuit.input(self.place(leaf))
            });
        }
        for (node, [one, other]) in cone.iter().filter_map(|node| Some((*node, self.aig.operands(*node)?))) {
            let copy = circuit.aig.and(copies.of(one), copies.of(other));
            copies.0.insert(node, copy);
        }
        for (conditions, next) in steps {
            let guard = circuit.aig.all(conditions.into_iter().map(|condition| copies.of(condition)));
            let next = next.into_iter().map(|(latch, value)| (latch, copies.of(value))).collect();
            circuit.moves.push(Move { guard, next });
        }
        Neighbourhood { circuit, moves, leaves, roots: roots.iter().map(|root| copies.of(*root)).collect() }
    }
}
