//! Sixty-four random runs of a circuit at once, one in each bit of a word.

use crate::aig::Lit;
use crate::circuit::Circuit;

/// Random runs that begin in a circuit's initial state. Equal walks make equal moves.
pub struct Walk<'a> {
    circuit: &'a Circuit,
    /// For each move, the nodes of its guard and its other nodes, without the latches.
    cones: Vec<[Vec<u32>; 2]>,
    values: Vec<u64>,
    random: fastrand::Rng,
    /// An input that is not random, with its value in each run.
    pub fixed: Option<(Lit, u64)>,
    /// The number of gates that have been evaluated.
    pub work: usize,
}

impl<'a> Walk<'a> {
    /// Begins the runs. `watched` gives the literals whose values are wanted after a move.
    pub fn new(circuit: &'a Circuit, watched: impl Fn(usize) -> Vec<Lit>) -> Walk<'a> {
        let is_latch = |node| circuit.latch(node).is_some();
        let cones = circuit.moves.iter().enumerate().map(|(position, step)| {
            let guard = circuit.aig.cone_until([step.guard], is_latch);
            let is_known = |node| is_latch(node) || guard.binary_search(&node).is_ok();
            let rest = circuit.aig.cone_until(step.roots().chain(watched(position)), is_known);
            [guard, rest]
        });
        let values = vec![0; circuit.aig.size()];
        let random = fastrand::Rng::with_seed(1);
        let mut walk = Walk { circuit, cones: cones.collect(), values, random, fixed: None, work: 0 };
        walk.set_state(&Vec::from_iter(circuit.latches.iter().map(|latch| latch.initial)));
        walk
    }

    /// Puts all runs into one state.
    pub fn set_state(&mut self, state: &[bool]) {
        self.values[1..].iter_mut().zip(state).for_each(|(word, value)| *word = if *value { u64::MAX } else { 0 });
    }

    /// The state of one run.
    pub fn state(&self, run: u32) -> Vec<bool> {
        self.values[1..=self.circuit.latches.len()].iter().map(|word| word >> run & 1 == 1).collect()
    }

    /// The runs in which a gate was true when it was last evaluated.
    pub fn value(&self, lit: Lit) -> u64 {
        self.values[lit.node() as usize] ^ if lit.is_negated() { u64::MAX } else { 0 }
    }

    fn evaluate(&mut self, position: usize, half: usize) {
        for &node in &self.cones[position][half] {
            self.values[node as usize] = match (self.circuit.aig.operands(node), self.fixed) {
                (Some([one, other]), _) => self.value(one) & self.value(other),
                (None, Some((input, runs))) if input.node() == node => runs,
                (None, _) => self.random.u64(..),
            };
        }
        self.work += 1 + self.cones[position][half].len();
    }

    /// Lets most of the runs that can make a random move do so. Before the state changes, `look` gets the move's position
    /// and those runs.
    pub fn advance(&mut self, look: impl FnOnce(&Walk, usize, u64)) {
        let Some(position) = self.random.choice(0..self.circuit.moves.len()) else { return };
        let step = &self.circuit.moves[position];
        self.evaluate(position, 0);
        let runs = self.value(step.guard) & (self.random.u64(..) | self.random.u64(..));
        if runs == 0 {
            return;
        }
        self.evaluate(position, 1);
        look(self, position, runs);
        let next = Vec::from_iter(step.next.iter().map(|(_, value)| self.value(*value)));
        for ((latch, _), value) in step.next.iter().zip(next) {
            self.values[latch + 1] = self.values[latch + 1] & !runs | value & runs;
        }
    }
}
