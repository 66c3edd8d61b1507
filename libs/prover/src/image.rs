//! Sets of a circuit's states, and where its moves take them.

use foldhash::HashMap;
use waterbear_circuit::{Circuit, Diagrams, Exhausted, Lit, Move, Set};

/// The bits that a number is first taken to need.
const SMALL: u32 = 3;

/// A move as a relation between the present values of all latches and the next values of those that it changes.
#[derive(Clone)]
pub(crate) struct Relation {
    pairs: Set,
    /// The next values equal the present ones.
    identity: Set,
    present: Set,
    next: Set,
    /// The first variable that it reads or changes.
    top: u32,
}

/// The states of one circuit.
pub(crate) struct States<'a> {
    pub(crate) circuit: &'a Circuit,
    pub(crate) diagrams: Diagrams<'a>,
    /// The variables of all inputs.
    inputs: Set,
}

impl<'a> States<'a> {
    pub(crate) fn new(circuit: &'a Circuit, diagrams: Diagrams<'a>) -> Result<States<'a>, Exhausted> {
        let inputs = diagrams.leaves().iter().filter(|leaf| circuit.latch(**leaf).is_none());
        let inputs = diagrams.cube(inputs.map(|leaf| (diagrams.variable(*leaf), true)))?;
        Ok(States { circuit, diagrams, inputs })
    }

    pub(crate) fn variable(&self, latch: usize) -> u32 {
        self.diagrams.variable(Circuit::lit(latch).node())
    }

    pub(crate) fn initial(&self) -> Result<Set, Exhausted> {
        self.diagrams
            .cube(self.circuit.latches.iter().enumerate().map(|(at, latch)| (self.variable(at), latch.initial)))
    }

    /// The assignments to latches and inputs in which a literal is true.
    pub(crate) fn exactly(&self, lit: Lit) -> Result<Set, Exhausted> {
        Ok(self.diagrams.of(&self.circuit.aig, &[lit])?.remove(0))
    }

    /// The states in which some inputs make a literal true.
    pub(crate) fn possibly(&self, lit: Lit) -> Result<Set, Exhausted> {
        self.diagrams.exists(&self.exactly(lit)?, &self.inputs)
    }

    fn relation(&self, step: &Move, functions: &[Set]) -> Result<Relation, Exhausted> {
        let diagrams = &self.diagrams;
        let mut changes = Vec::from_iter(step.next.iter().map(|(latch, _)| self.variable(*latch)).zip(&functions[1..]));
        changes.sort_by_key(|(variable, _)| *variable);
        let mut pairs = functions[0].clone();
        let mut identity = diagrams.constant(true);
        for (variable, function) in changes.iter().rev() {
            let next = diagrams.cube([(variable + 1, true)])?;
            pairs = diagrams.and(&pairs, &diagrams.agree(&next, function)?)?;
            identity = diagrams.and(&identity, &diagrams.agree(&next, &diagrams.cube([(*variable, true)])?)?)?;
        }
        let pairs = diagrams.exists(&pairs, &self.inputs)?;
        let first = changes.first().map(|(variable, _)| *variable);
        Ok(Relation {
            top: pairs.split().map(|(variable, ..)| variable & !1).into_iter().chain(first).min().unwrap_or(0),
            present: diagrams.cube(changes.iter().map(|(variable, _)| (*variable, true)))?,
            next: diagrams.cube(changes.iter().map(|(variable, _)| (variable + 1, true)))?,
            pairs,
            identity,
        })
    }

    /// The relation of each move.
    pub(crate) fn relations(&self) -> Result<Vec<Relation>, Exhausted> {
        let moves = self.circuit.moves.iter().zip(self.diagrams.of_moves(self.circuit)?);
        moves.map(|(step, functions)| self.relation(step, &functions)).collect()
    }

    /// A move that is not made in some states.
    pub(crate) fn except(&self, relation: &Relation, states: &Set) -> Result<Relation, Exhausted> {
        let top = states.split().map_or(relation.top, |(variable, ..)| variable.min(relation.top));
        Ok(Relation { pairs: self.diagrams.without(&relation.pairs, states)?, top, ..relation.clone() })
    }

    /// The states that a move leads to from these.
    pub(crate) fn after(&self, states: &Set, relation: &Relation) -> Result<Set, Exhausted> {
        let next = self.diagrams.and_exists(states, &relation.pairs, &relation.present)?;
        self.diagrams.and_exists(&next, &relation.identity, &relation.next)
    }

    /// The states from which a move can lead to these.
    pub(crate) fn before(&self, states: &Set, relation: &Relation) -> Result<Set, Exhausted> {
        let next = self.diagrams.and_exists(states, &relation.identity, &relation.present)?;
        self.diagrams.and_exists(&next, &relation.pairs, &relation.next)
    }

    /// The relation of each move, and all states that can be reached. The relations are right only in those.
    ///
    /// Most numbers stay small, and arithmetic on all of their bits would make large diagrams. So their higher bits are
    /// taken to stay as they are, until a state shows that they do not.
    pub(crate) fn explore(&mut self) -> Result<(Vec<Relation>, Set), Exhausted> {
        let circuit = self.circuit;
        let digit = |leaf: u32| circuit.place(leaf).digit.unwrap_or_default();
        let latches = circuit.latches.iter().enumerate().map(|(at, latch)| (Circuit::lit(at).node(), latch.initial));
        self.diagrams.fixed = latches.filter(|(leaf, _)| digit(*leaf).1 >= SMALL).collect();
        loop {
            let relations = self.relations()?;
            let reached = self.reached(&relations)?;
            let usual = self
                .diagrams
                .cube(self.diagrams.fixed.iter().map(|(leaf, value)| (self.diagrams.variable(*leaf), *value)))?;
            let unusual = self.diagrams.without(&reached, &usual)?;
            if unusual.is_empty() {
                return Ok((relations, reached));
            }
            for (leaf, value) in self.diagrams.fixed.clone() {
                if !self.diagrams.always_has(&unusual, leaf, value)? {
                    let (number, bit) = digit(leaf);
                    self.diagrams.fixed.retain(|other, _| digit(*other).0 != number || digit(*other).1 > 2 * bit + 1);
                }
            }
        }
    }

    /// All states that any number of moves lead to from the initial one.
    pub(crate) fn reached(&self, relations: &[Relation]) -> Result<Set, Exhausted> {
        let mut relations = Vec::from_iter(relations);
        relations.sort_by_key(|relation| relation.top);
        self.saturated(self.initial()?, &relations, &mut HashMap::default())
    }

    /// Saturation: the moves that touch only later variables are made to their end before any other, node by node. So
    /// parts that have little to do with each other never multiply each other's work.
    fn saturated(
        &self,
        mut states: Set,
        relations: &[&Relation],
        known: &mut HashMap<(Set, usize), Set>,
    ) -> Result<Set, Exhausted> {
        let (Some(first), Some((variable, then, otherwise))) = (relations.first(), states.split()) else {
            return Ok(states);
        };
        let key = (states.clone(), relations.len());
        if let Some(saturated) = known.get(&key) {
            return Ok(saturated.clone());
        } else if variable < first.top {
            let then = self.saturated(then, relations, known)?;
            states = self.diagrams.branch(variable, &then, &self.saturated(otherwise, relations, known)?)?;
        } else {
            let (here, later) = relations.split_at(relations.partition_point(|relation| relation.top == first.top));
            loop {
                states = self.saturated(states, later, known)?;
                let earlier = states.clone();
                for relation in here {
                    states = self.diagrams.or(&states, &self.after(&states, relation)?)?;
                }
                if states == earlier {
                    break;
                }
            }
        }
        known.insert(key, states.clone());
        Ok(states)
    }

    /// The states among `within` from which any number of moves can lead to `targets`.
    pub(crate) fn leading_to(&self, targets: &Set, relations: &[Relation], within: &Set) -> Result<Set, Exhausted> {
        let mut states = self.diagrams.and(targets, within)?;
        loop {
            let earlier = states.clone();
            for relation in relations.iter().rev() {
                let new = self.diagrams.without(&self.before(&states, relation)?, &states)?;
                states = self.diagrams.or(&states, &self.diagrams.and(&new, within)?)?;
            }
            if states == earlier {
                return Ok(states);
            }
        }
    }
}
