//! The engine's memory as words of gates, with branches that are followed side by side and joined again.

use std::collections::BTreeMap;

use foldhash::HashMap;
use waterbear_circuit::Lit;
use waterbear_model::Port;

use crate::word::{Builder, Word};

/// Something that holds a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Cell {
    /// An address in the engine's memory.
    Word(u32),
    Temporary(u32),
    /// Whether this event is under way, and whether it is so more than once.
    Waiting(Passage, Port),
    Crowded(Passage, Port),
    /// The word for this address of a subscriber that all its messages under way have, unless they are `Mixed`.
    Message(u32),
    /// Whether the messages that are under way to the subscriber with this event may differ.
    Mixed(Port),
    /// Whether this command waits in the paced enforcer at this position.
    Held(usize, Port),
}

/// Where an event waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Passage {
    /// In its device's queue.
    Queue,
    /// In a link from another device.
    Link,
    /// On its way from a publisher to a subscriber.
    Channel,
    /// With equipment that owes it as a confirmation.
    Equipment,
}

/// What the cells hold before a move.
#[derive(Default)]
pub(crate) struct Ground {
    pub(crate) words: HashMap<Cell, Word>,
    /// The engine's memory before it starts, for the words that never change.
    pub(crate) initial: Vec<u64>,
}

impl Ground {
    pub(crate) fn initial(&self, cell: Cell) -> Word {
        Word::Fixed(if let Cell::Word(address) = cell {
            self.initial.get(address as usize).copied().unwrap_or(0)
        } else {
            0
        })
    }

    pub(crate) fn read(&self, cell: Cell) -> Word {
        self.words.get(&cell).cloned().unwrap_or_else(|| self.initial(cell))
    }
}

/// The words that a branch has written.
pub(crate) type Changes = BTreeMap<Cell, Word>;

pub(crate) struct Memory<'a> {
    pub(crate) builder: &'a mut Builder,
    pub(crate) ground: &'a Ground,
    /// What the move has written so far, and then each branch that is open within it.
    layers: Vec<Changes>,
    /// For each of those, the condition under which it is taken.
    contexts: Vec<Lit>,
    /// The conditions under which something goes on for longer than it is followed.
    pub(crate) overruns: Vec<Lit>,
    /// How many times further than usual loops are followed.
    pub(crate) stamina: usize,
    /// The size that the circuit must not grow beyond.
    pub(crate) capacity: usize,
}

impl<'a> Memory<'a> {
    pub(crate) fn new(builder: &'a mut Builder, ground: &'a Ground, stamina: usize, capacity: usize) -> Memory<'a> {
        Memory {
            builder,
            ground,
            layers: vec![Changes::new()],
            contexts: vec![Lit::TRUE],
            overruns: Vec::new(),
            stamina,
            capacity,
        }
    }

    /// Whether the circuit has become too large. All work then ends early, and its result means nothing.
    pub(crate) fn is_spent(&self) -> bool {
        self.builder.circuit.aig.size() > self.capacity
    }

    pub(crate) fn read(&self, cell: Cell) -> Word {
        let written = self.layers.iter().rev().find_map(|layer| layer.get(&cell));
        written.cloned().unwrap_or_else(|| self.ground.read(cell))
    }

    pub(crate) fn flag(&mut self, cell: Cell) -> Lit {
        let word = self.read(cell);
        self.builder.truth(&word)
    }

    pub(crate) fn write(&mut self, cell: Cell, word: Word) {
        self.layers.last_mut().map(|layer| layer.insert(cell, word));
    }

    pub(crate) fn write_if(&mut self, condition: Lit, cell: Cell, word: &Word) {
        let old = self.read(cell);
        let new = self.builder.select(condition, word, &old);
        if new != old {
            self.write(cell, new);
        }
    }

    /// The cells that have been written, some more than once.
    pub(crate) fn written(&self) -> impl Iterator<Item = Cell> {
        self.layers.iter().flat_map(|layer| layer.keys().copied())
    }

    pub(crate) fn forget_temporaries(&mut self) {
        self.layers
            .last_mut()
            .into_iter()
            .for_each(|layer| layer.retain(|cell, _| !matches!(cell, Cell::Temporary(_))));
    }

    /// The condition under which the move gets to where it is now.
    pub(crate) fn context(&self) -> Lit {
        self.contexts[self.contexts.len() - 1]
    }

    pub(crate) fn within_context(&mut self, condition: Lit) -> Lit {
        let context = self.context();
        self.builder.and(context, condition)
    }

    pub(crate) fn overrun(&mut self, condition: Lit) {
        let condition = self.within_context(condition);
        self.overruns.extend((condition != Lit::FALSE).then_some(condition));
    }

    /// Begins a branch. What is read in it means something only while its condition is true.
    pub(crate) fn open(&mut self, condition: Lit) {
        let context = self.within_context(condition);
        self.contexts.push(context);
        self.layers.push(Changes::new());
    }

    /// Ends a branch, and takes back what it has written.
    pub(crate) fn close(&mut self) -> Changes {
        self.contexts.pop();
        self.layers.pop().unwrap_or_default()
    }

    pub(crate) fn join(&mut self, condition: Lit, changes: Changes) {
        changes.iter().for_each(|(cell, word)| self.write_if(condition, *cell, word));
    }
}
