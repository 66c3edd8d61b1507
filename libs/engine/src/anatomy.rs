//! A program's compiled parts, for those who translate it.

use waterbear_model::{BlockId, Port, Signature};

use crate::attachment::Attachment;
use crate::compile::Behaviour;
pub use crate::compile::{Action, Chart, State, Transition};
pub use crate::program::Move;
use crate::program::{Listeners, Program, span};

impl Program {
    /// A basic block's chart, or the one that passes a composite's events on. Other blocks have none.
    pub fn chart(&self, block: BlockId) -> Option<&Chart> {
        match &self.blocks[block.index()].code.behaviour {
            Behaviour::Chart(chart) => Some(chart),
            _ => None,
        }
    }

    /// The attachment at this position.
    pub fn attachment(&self, position: usize) -> &Attachment {
        &self.attached[position].attachment
    }

    /// The ports of a block of the system, or of an attachment's.
    pub fn signature(&self, block: BlockId) -> &Signature {
        &self.blocks[block.index()].code.ty.signature
    }

    /// Whether an output event takes its data with it through the queue.
    pub fn carries(&self, event: Port) -> bool {
        self.outputs[self.event_index(event) as usize].carries
    }

    /// The positions of the monitors that hear an event.
    pub fn monitors_of(&self, event: Port) -> &[u32] {
        self.listeners(event).map_or(&[], |listeners| &listeners.monitors)
    }

    /// The positions of the enforcers that an event passes, in order, each with that of its own ports for the event.
    pub fn enforcers_of(&self, event: Port) -> &[(u32, u32)] {
        self.listeners(event).map_or(&[], |listeners| &listeners.enforcers)
    }

    fn listeners(&self, event: Port) -> Option<&Listeners> {
        let index = self.event_index(event) as usize;
        if event.kind.is_input() {
            self.inputs[index].attached.as_deref()
        } else {
            self.outputs[index].attached.as_deref()
        }
    }

    /// The address of the word that is not 0 while the monitor at this position says that its goal is violated.
    pub fn alarm(&self, position: usize) -> u32 {
        self.base(self.attached_block(position)) + self.attached[position].alarm
    }

    /// The copies that are made when an input event is delivered, or an output event sent.
    pub fn moves(&self, event: Port) -> &[Move] {
        let index = self.event_index(event) as usize;
        span(
            &self.moves,
            if event.kind.is_input() { &self.inputs[index].samples } else { &self.outputs[index].publish },
        )
    }
}
