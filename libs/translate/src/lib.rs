//! Turns a model of a plant into a circuit.
//!
//! The circuit can do whatever the engine can, with timers that fire in any order. Whole numbers wrap and reals round as
//! they do there. What is not followed, such as a string, a sine or a value from another device, can be anything. So a
//! proof about the circuit is one about the plant, and a run of it must be replayed before it is believed.

mod attachments;
mod chain;
mod channels;
mod chart;
mod code;
mod constants;
mod layout;
mod memory;
mod moves;
mod operations;
mod real;
mod rules;
mod shape;
mod sums;
mod word;

use std::collections::BTreeSet;

use waterbear_circuit::{Circuit, Hazard, Lit, Sum};
use waterbear_explore::{Atom, Atoms, Model, Step};
use waterbear_model::{BlockId, Port};
use waterbear_st::ir::{Condition, Expr};
use waterbear_st::{Elementary, Value};

use self::code::Frame;
use self::layout::Layout;
use self::memory::{Cell, Ground, Memory};
pub use self::rules::Rules;
use self::shape::Shape;
use self::word::{Builder, lowest};

/// How much of a plant's work is one move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grain {
    /// A whole chain, with its events in the engine's order.
    Chains,
    /// One activation. The events that wait may be delivered in any order.
    Activations,
}

/// One way to translate a model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recipe {
    /// How much is one move.
    pub grain: Grain,
    /// How many times further than usual loops of events, transitions and statements are followed.
    pub stamina: usize,
}

impl Recipe {
    /// The recipes, in the order in which they are worth trying. A proof names its own by its position here.
    pub const ALL: [Recipe; 4] = [
        Recipe { grain: Grain::Chains, stamina: 1 },
        Recipe { grain: Grain::Chains, stamina: 4 },
        Recipe { grain: Grain::Activations, stamina: 1 },
        Recipe { grain: Grain::Activations, stamina: 4 },
    ];
}

/// What a translation is to keep an eye on.
#[derive(Clone, Debug, Default)]
pub struct Watch {
    /// The addresses of the words that goals read.
    pub addresses: Vec<u32>,
    /// The names of the paced enforcers that are in force only while [`Translation::switch`] is true.
    pub optional: Vec<String>,
}

/// Why a model has no circuit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Untranslatable {
    /// The circuit has become too large at the block of this name.
    #[error("the circuit becomes too large at {0}")]
    TooLarge(String),
    /// The model has something that no circuit of this kind has.
    #[error("{0}")]
    Feature(String),
}

/// What starts a move.
#[derive(Clone, Debug)]
pub enum Cause {
    /// The model's step at this position.
    Step(usize),
    /// The model's opening at this position, with the bits of each word of each of its values.
    Opening(usize, Vec<Vec<Vec<Lit>>>),
    /// An event that was under way.
    Arrival,
    /// A message reaches this subscriber.
    Message(BlockId),
    /// The paced enforcer at this position lets this command go.
    Release(usize, Port),
    /// The plant restarts.
    Restart,
}

/// What a move means.
#[derive(Clone, Debug)]
pub struct Label {
    /// What starts the move.
    pub cause: Cause,
    /// The condition under which the move is made, and any block does something in it.
    pub effect: Lit,
    /// The position of each of the lens's deeds that it can do, with the condition under which it then does.
    pub deeds: Vec<(usize, Lit)>,
}

/// The values that goals read, in the middle of a move or of the cold start.
struct Glimpse {
    when: Lit,
    during: Option<usize>,
    /// The latches that have changed so far, sorted.
    values: Vec<(usize, Lit)>,
    /// The latches that can change later on, each with the condition under which it does.
    later: Vec<(usize, Lit)>,
}

/// A number, a Boolean or a state, as the latches have it.
#[derive(Clone, Debug)]
pub struct Quantity {
    /// The value.
    pub sum: Sum,
    /// The type, unless the value is a position among `values`.
    pub ty: Option<Elementary>,
    /// For an enumeration or an ECC state, the engine's word for each position.
    pub values: Vec<u64>,
}

/// A model as a circuit.
pub struct Translation {
    builder: Builder,
    layout: Layout,
    /// The input that says whether the optional enforcers are in force. They are at the cold start.
    pub switch: Lit,
    /// What each move means.
    pub labels: Vec<Label>,
    glimpses: Vec<Glimpse>,
    /// The hazards that a loop goes on for longer than the circuit follows it. No proof counts unless it rules them out.
    pub overruns: Vec<Hazard>,
    /// The hazards that an output pin leaves its equipment with another value than its own.
    pub lapses: Vec<(BlockId, Hazard)>,
}

impl Translation {
    /// Translates a model whose scope leaves the environment's values open.
    pub fn new(model: &Model, watch: &Watch, recipe: Recipe) -> Result<Translation, Untranslatable> {
        moves::translate(model, watch, recipe)
    }

    /// The circuit.
    pub fn circuit(&self) -> &Circuit {
        &self.builder.circuit
    }

    /// The circuit, for adding gates to.
    pub fn circuit_mut(&mut self) -> &mut Circuit {
        &mut self.builder.circuit
    }

    /// The blocks in which something is not followed, and can have any value.
    pub fn guesses(&self) -> impl Iterator<Item = BlockId> {
        self.builder.guesses.iter().copied().map(BlockId)
    }

    /// Whether the word at an address is not 0.
    pub fn flag(&mut self, address: u32) -> Lit {
        self.builder.truth(&self.layout.ground.read(Cell::Word(address)))
    }

    /// The word at an address, if latches hold it.
    pub fn quantity(&self, address: u32) -> Option<Quantity> {
        let register = self.layout.registers.get(&Cell::Word(address)).filter(|register| register.shape.width() > 0)?;
        let (ty, values) = match &register.shape {
            Shape::Scalar(ty) => (Some(*ty), Vec::new()),
            Shape::Names(count) => (None, (0..*count as u64).collect()),
            Shape::States(states) => (None, states.iter().copied().map(u64::from).collect()),
            Shape::Text => return None,
        };
        Some(Quantity { sum: Sum::of_bits(&register.lits, ty.is_some_and(Elementary::is_signed)), ty, values })
    }

    /// Works something out from the present values of what some atoms read. `None` if that is not followed to its end.
    fn reading<T>(&mut self, atoms: &Atoms, work: impl FnOnce(&mut Memory, Frame) -> T) -> Option<T> {
        let mut ground = Ground::default();
        for reading in &atoms.readings {
            for word in 0..reading.copy.ty.words() {
                ground.words.insert(
                    Cell::Word(reading.copy.offset + word),
                    self.layout.ground.read(Cell::Word(reading.address + word)),
                );
            }
        }
        let capacity = self.builder.circuit.aig.size() + 500_000;
        let mut memory = Memory::new(&mut self.builder, &ground, 1, capacity);
        let result = work(&mut memory, Frame { code: &atoms.code, base: 0, keeps: &|_, _| true });
        (memory.overruns.is_empty() && !memory.is_spent()).then_some(result)
    }

    /// For each atom, the states in which it is true. One that faults is not. `None` if any is an event.
    pub fn conditions(&mut self, atoms: &Atoms) -> Option<Vec<Lit>> {
        let test = |memory: &mut Memory, frame: Frame, atom: &Atom| match atom {
            Atom::Condition(condition) => Some(memory.test(frame, condition)[0]),
            Atom::Event => None,
        };
        self.reading(atoms, |memory, frame| atoms.items.iter().map(|atom| test(memory, frame, atom)).collect())?
    }

    /// The whole number that the first atom compares with 0, if it can never fault.
    pub fn operand(&mut self, atoms: &Atoms) -> Option<Quantity> {
        let Atom::Condition(Condition { prelude, value: Expr::Binary(_, ty, left, zero) }) = atoms.items.first()?
        else {
            return None;
        };
        (prelude.is_empty() && ty.is_whole() && !left.can_fault()).then_some(())?;
        let sum = self.reading(atoms, |memory, frame| {
            memory.excess(frame, *ty, [left, zero]).unwrap_or_else(|| {
                let word = memory.evaluate(frame, left, &mut { Lit::FALSE });
                Sum::of_bits(&lowest(&memory.builder.bits(&word), ty.bits() as usize), ty.is_signed())
            })
        })?;
        Some(Quantity { sum, ty: Some(*ty), values: Vec::new() })
    }

    /// The ways in which a condition on watched words can be true: between two moves, or for a moment within one. They are
    /// grouped by the alternatives that the condition has.
    pub fn hazards(&mut self, condition: Lit) -> Vec<Vec<Hazard>> {
        let circuit = &mut self.builder.circuit;
        let mut groups = Vec::new();
        for alternative in circuit.aig.alternatives(condition) {
            let read = BTreeSet::from_iter(circuit.latches_of([alternative]));
            let mut hazards = vec![Hazard { lit: alternative, during: None }];
            for Glimpse { when, during, values, later } in &self.glimpses {
                let is_passing =
                    circuit.aig.any(later.iter().filter(|(latch, _)| read.contains(latch)).map(|(_, lit)| *lit));
                if is_passing != Lit::FALSE && values.iter().any(|(latch, _)| read.contains(latch)) {
                    let value = |leaf: u32| {
                        Some(values[values.binary_search_by_key(&(leaf as usize - 1), |entry| entry.0).ok()?].1)
                    };
                    let is_true = circuit.aig.substituted(&[alternative], value)[0];
                    hazards.push(Hazard { lit: circuit.aig.all([*when, is_passing, is_true]), during: *during });
                }
            }
            hazards.retain(|hazard| hazard.lit != Lit::FALSE);
            hazards.dedup();
            groups.push(hazards);
        }
        groups
    }

    /// The step of the model that a move is with these inputs, unless the plant makes that move by itself.
    pub fn step(&self, model: &Model, position: usize, inputs: &BTreeSet<u32>) -> Option<Step> {
        match &self.labels[position].cause {
            Cause::Step(step) => Some(model.steps[*step].clone()),
            Cause::Opening(opening, values) => {
                let opening = &model.openings[*opening];
                let is_true = self
                    .circuit()
                    .aig
                    .evaluate(values.iter().flatten().flatten().copied(), |leaf| inputs.contains(&leaf));
                let value = |((_, ports), bits): (&(String, Vec<Port>), &Vec<Vec<Lit>>)| {
                    let ty = model.program.type_of(ports[0]).clone();
                    let words = Shape::all_of(&ty).into_iter().zip(bits);
                    Value {
                        words: words
                            .map(|(shape, bits)| shape.concrete(bits.iter().map(|lit| is_true(*lit))))
                            .collect(),
                        ty,
                    }
                };
                Some(opening.step(opening.free.iter().zip(values).map(value).collect()))
            }
            Cause::Arrival | Cause::Message(_) | Cause::Release(..) | Cause::Restart => None,
        }
    }
}
