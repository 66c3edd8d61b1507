//! A program's compiled parts, for those who translate it.

use waterbear_model::{BlockId, Port};

use crate::compile::Behaviour;
pub use crate::compile::{Action, Chart, State, Transition};
pub use crate::program::Move;
use crate::program::{Program, span};

impl Program {
    /// A basic block's chart, or the one that passes a composite's events on. Other blocks have none.
    pub fn chart(&self, block: BlockId) -> Option<&Chart> {
        match &self.blocks[block.index()].code.behaviour {
            Behaviour::Chart(chart) => Some(chart),
            _ => None,
        }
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
