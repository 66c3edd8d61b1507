//! A transition system whose moves each change a few latches.

use std::hash::{Hash, Hasher};

use foldhash::HashMap;

use crate::aig::{Aig, Lit};

/// Where a latch or an input belongs. Solvers use it to keep together what belongs together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    /// The part of the system, such as a block.
    pub part: u32,
    /// For a bit of a number: what tells that number from the others, and the bit's position.
    pub digit: Option<(u32, u32)>,
}

/// One bit of a circuit's state.
#[derive(Clone, Debug)]
pub struct Latch {
    /// A name that no other latch has.
    pub name: String,
    /// The value in the initial state.
    pub initial: bool,
}

/// One way in which a circuit's state can change. Its literals read the latches, and inputs that can have any value.
#[derive(Clone, Debug, Hash)]
pub struct Move {
    /// The condition under which the move can be made.
    pub guard: Lit,
    /// The latches that it can change, each with its new value.
    pub next: Vec<(usize, Lit)>,
}

impl Move {
    /// The guard, and then the new values.
    pub fn roots(&self) -> impl Iterator<Item = Lit> {
        [self.guard].into_iter().chain(self.next.iter().map(|(_, value)| *value))
    }
}

/// Something that must be false in every state that can be reached, whatever the inputs are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hazard {
    /// The condition.
    pub lit: Lit,
    /// The move in the course of which it happens, if it is no property of the state.
    pub during: Option<usize>,
}

/// A transition system. Its latches are the first nodes of its graph.
#[derive(Clone, Default)]
pub struct Circuit {
    /// The gates.
    pub aig: Aig,
    /// The bits of the state.
    pub latches: Vec<Latch>,
    /// The ways in which the state can change.
    pub moves: Vec<Move>,
    places: HashMap<u32, Place>,
}

impl Circuit {
    /// Makes a circuit that has these latches, and no moves yet.
    pub fn new(latches: impl IntoIterator<Item = (Latch, Place)>) -> Circuit {
        let mut circuit = Circuit::default();
        for (latch, place) in latches {
            circuit.input(place);
            circuit.latches.push(latch);
        }
        circuit
    }

    /// Adds an input.
    pub fn input(&mut self, place: Place) -> Lit {
        let lit = self.aig.leaf();
        self.places.insert(lit.node(), place);
        lit
    }

    /// The literal that is true while the latch at this position is.
    pub fn lit(latch: usize) -> Lit {
        Lit::of(latch as u32 + 1)
    }

    /// The position of the latch that a node is, if it is one.
    pub fn latch(&self, node: u32) -> Option<usize> {
        (node as usize).checked_sub(1).filter(|latch| *latch < self.latches.len())
    }

    /// The positions of the latches that some literals depend on.
    pub fn latches_of(&self, roots: impl IntoIterator<Item = Lit>) -> Vec<usize> {
        self.aig.support(roots).into_iter().filter_map(|node| self.latch(node)).collect()
    }

    /// [`Self::latches_of`] for many groups of literals, in one pass over the gates for each 64 latches.
    pub fn latches_of_each(&self, groups: &[Vec<Lit>]) -> Vec<Vec<usize>> {
        let mut read = vec![Vec::new(); groups.len()];
        let mut masks = vec![0u64; self.aig.size()];
        for first in (0..self.latches.len()).step_by(64) {
            for node in 0..masks.len() {
                masks[node] = match self.aig.operands(node as u32) {
                    Some([one, other]) => masks[one.node() as usize] | masks[other.node() as usize],
                    None => self
                        .latch(node as u32)
                        .filter(|at| (first..first + 64).contains(at))
                        .map_or(0, |at| 1 << (at - first)),
                };
            }
            for (group, latches) in groups.iter().zip(&mut read) {
                let mut mask = group.iter().fold(0, |mask, lit| mask | masks[lit.node() as usize]);
                while mask != 0 {
                    latches.push(first + mask.trailing_zeros() as usize);
                    mask &= mask - 1;
                }
            }
        }
        read
    }

    /// Where a latch or an input belongs.
    pub fn place(&self, leaf: u32) -> Place {
        self.places[&leaf]
    }

    /// For each latch, the positions of the moves that can change it.
    pub fn writers(&self) -> Vec<Vec<usize>> {
        let mut writers = vec![Vec::new(); self.latches.len()];
        for (position, step) in self.moves.iter().enumerate() {
            step.next.iter().for_each(|(latch, _)| writers[*latch].push(position));
        }
        writers
    }

    /// The same circuit with a constant in the place of an input. The `others` are changed to match.
    pub fn with_constant(&self, input: Lit, value: bool, others: &mut [&mut Lit]) -> Circuit {
        let mut circuit = self.clone();
        let Circuit { aig, moves, .. } = &mut circuit;
        let own = moves
            .iter_mut()
            .flat_map(|step| [&mut step.guard].into_iter().chain(step.next.iter_mut().map(|(_, value)| value)));
        let roots = Vec::from_iter(own.chain(others.iter_mut().map(|lit| &mut **lit)));
        let before = Vec::from_iter(roots.iter().map(|root| **root));
        let after = aig.substituted(&before, |leaf| (leaf == input.node()).then_some(value.into()));
        roots.into_iter().zip(after).for_each(|(root, lit)| *root = lit);
        moves.iter_mut().for_each(|step| step.next.retain(|(latch, value)| *value != Circuit::lit(*latch)));
        circuit
    }
}

/// Names and places are left out, since no behaviour depends on them.
impl Hash for Circuit {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.aig.gates.hash(hasher);
        Vec::from_iter(self.latches.iter().map(|latch| latch.initial)).hash(hasher);
        self.moves.hash(hasher);
    }
}
