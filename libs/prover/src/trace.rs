//! Runs of a circuit that end in a hazard.

use std::collections::BTreeSet;

use waterbear_circuit::{Circuit, Lit, Move};
use waterbear_proof::Invariant;

/// A run from the initial state. Inputs are given by their nodes, and those that are listed are true.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// The position of each move that is made, with its inputs.
    pub moves: Vec<(usize, BTreeSet<u32>)>,
    /// The inputs with which the hazard is true in the last state.
    pub last: BTreeSet<u32>,
}

/// What a search of a whole circuit has found.
#[derive(Clone)]
pub(crate) enum Answer {
    Safe(Invariant),
    Unsafe(Trace),
}

/// The value of each latch.
#[derive(Clone)]
pub(crate) struct State(pub(crate) Vec<bool>);

impl State {
    pub(crate) fn initial(circuit: &Circuit) -> State {
        State(circuit.latches.iter().map(|latch| latch.initial).collect())
    }

    /// The values that some literals and their gates have in this state.
    pub(crate) fn evaluate<'a>(
        &'a self,
        circuit: &'a Circuit,
        roots: Vec<Lit>,
        inputs: &'a BTreeSet<u32>,
    ) -> impl Fn(Lit) -> bool + 'a {
        circuit
            .aig
            .evaluate(roots, |leaf| circuit.latch(leaf).map_or_else(|| inputs.contains(&leaf), |latch| self.0[latch]))
    }

    /// Makes a move, whether or not its guard allows that.
    pub(crate) fn advance(&mut self, circuit: &Circuit, step: &Move, inputs: &BTreeSet<u32>) {
        let next = {
            let value = self.evaluate(circuit, step.roots().collect(), inputs);
            Vec::from_iter(step.next.iter().map(|(latch, next)| (*latch, value(*next))))
        };
        next.into_iter().for_each(|(latch, value)| self.0[latch] = value);
    }
}
