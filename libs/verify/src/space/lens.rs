//! What a search writes down about each chain.

use waterbear_engine::{Fault, FaultKind, Observer, Sent, Stimulus, Time};
use waterbear_model::{BlockId, Port};

use crate::logic::{Atoms, View};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Mark {
    /// One step of a run, with a bit for each atom that holds at it.
    Letter(u64),
    Event(Port),
    Sender(BlockId),
    /// The monitor at this position in [`Lens::goals`] now says that its goal is violated, or that it is not.
    Verdict(usize, bool),
    /// The timer at this position in the slice has fired, or was stopped or started anew.
    Served(usize),
    /// As a warning.
    Fault(String),
    Overflow,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) enum Sight {
    #[default]
    Nothing,
    /// A letter for each step at which an event atom holds or a condition changes, and for the end of the chain.
    Changes,
    /// A letter for every step.
    Steps,
    /// The traced events of these blocks.
    Events(Vec<bool>),
    /// The blocks that send a traced event.
    Senders,
    /// The blocks that send any event, whatever an enforcer makes of it.
    Raisers,
}

#[derive(Clone, Default)]
pub(crate) struct Lens {
    pub(crate) sight: Sight,
    pub(crate) atoms: Atoms,
    /// The names of the monitors that matter.
    pub(crate) goals: Vec<String>,
    pub(crate) served: bool,
}

pub(crate) fn letters(chain: &[Mark]) -> impl DoubleEndedIterator<Item = u64> {
    chain.iter().filter_map(|mark| if let Mark::Letter(letter) = mark { Some(*letter) } else { None })
}

pub(crate) struct Recorder<'a> {
    lens: &'a Lens,
    pub(super) view: View,
    pub(crate) marks: Vec<Mark>,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(lens: &'a Lens) -> Self {
        Recorder { lens, view: View::new(&lens.atoms), marks: Vec::new() }
    }

    fn spells(&self) -> bool {
        matches!(self.lens.sight, Sight::Changes | Sight::Steps)
    }

    /// A step at which no event happens, and all values are read.
    pub(crate) fn pause(&mut self, memory: &[u64]) {
        if self.spells() {
            self.view.read(&self.lens.atoms, None, memory);
            self.marks.push(Mark::Letter(self.view.conditions));
            self.note_fault();
        }
    }

    fn note_fault(&mut self) {
        if let Some((atom, fault)) = self.view.fault {
            self.marks.push(Mark::Fault(format!(
                "`{}` can fault, and then counts as false: {fault}",
                self.lens.atoms.texts[atom]
            )));
        }
    }

    /// A step for an edge that ends in the middle of a chain and would otherwise have none.
    pub(super) fn fill(&mut self) {
        if self.spells() && letters(&self.marks).next().is_none() {
            self.marks.push(Mark::Letter(self.view.conditions));
        }
    }

    fn step(&mut self, events: &[Port], memory: &[u64]) {
        let (atoms, before) = (&self.lens.atoms, self.view.conditions);
        events.iter().for_each(|event| self.view.read(atoms, Some(event.block), memory));
        let letter = events.iter().fold(self.view.conditions, |letter, event| letter | atoms.of_event(*event));
        if letter != before || self.lens.sight == Sight::Steps {
            self.marks.push(Mark::Letter(letter));
        }
        self.note_fault();
    }

    /// An output event is a step once it is sent.
    pub(crate) fn stimulated(&mut self, stimulus: &Stimulus, memory: &[u64]) {
        if self.spells() && stimulus.events.iter().all(|own| own.kind.is_input()) {
            self.step(&stimulus.events, memory);
        }
    }

    fn sender(&mut self, block: BlockId) {
        if self.marks.last() != Some(&Mark::Sender(block)) {
            self.marks.push(Mark::Sender(block));
        }
    }
}

impl Observer for Recorder<'_> {
    fn raised(&mut self, port: Port) {
        if matches!(self.lens.sight, Sight::Raisers) {
            self.sender(port.block);
        }
    }

    fn sent(&mut self, event: &Sent) {
        match &self.lens.sight {
            Sight::Changes | Sight::Steps => self.step(&[event.port], event.memory()),
            Sight::Events(seen) if seen[event.port.block.index()] => self.marks.push(Mark::Event(event.port)),
            Sight::Senders => self.sender(event.port.block),
            _ => {}
        }
    }

    fn fault(&mut self, fault: Fault) {
        self.marks.push(if fault.kind == FaultKind::QueueFull {
            Mark::Overflow
        } else {
            Mark::Fault(format!("{} can fault: {}", fault.block.trim(), fault.kind))
        });
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.marks.extend(self.lens.goals.iter().position(|own| own == name).map(|goal| Mark::Verdict(goal, violated)));
    }
}
