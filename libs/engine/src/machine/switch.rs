//! Exchanges a machine's attachments between two event chains.

use std::sync::Arc;

use super::Machine;
use super::clocks::Inheritance;
use crate::attachment::LEAVE;
use crate::observer::Observer;
use crate::program::Program;

/// An enforcer that the new program lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Departure {
    /// The enforcer's position among the old program's attachments.
    pub position: usize,
    /// The first of the new program's attachments that the events it still holds must pass.
    pub stage: usize,
}

impl Machine {
    /// Goes on with `program`, which must be this machine's system, laid out alike, with other attachments. `origins` gives the old
    /// position of each of those that stays. The system's own memory, queue and timers are not touched, so the time this
    /// takes does not depend on their size. Returns the old program, which the caller can drop where that is harmless.
    pub fn switch(
        &mut self,
        program: Arc<Program>,
        origins: &[Option<usize>],
        departures: &[Departure],
        observer: &mut impl Observer,
    ) -> Arc<Program> {
        let fresh = (0..origins.len()).filter(|position| origins[*position].is_none());
        let inheritance: Inheritance = fresh.flat_map(|position| self.inheritance(&program, position)).collect();
        let mut released = Vec::new();
        let mut activation = self.activation(observer);
        for departure in departures.iter().rev() {
            if let Some(event) = activation.event_named(departure.position, LEAVE) {
                activation.collect(departure.position, event);
                released
                    .extend(activation.state.emitted.drain(..).map(|(index, start)| (index, start, departure.stage)));
            }
        }

        self.list_clocks(false);
        let old = std::mem::replace(&mut self.program, program);
        let kept = |origin: &Option<usize>| {
            origin.map(|origin| self.state.memory[old.blocks[old.attached[origin].block as usize].memory()].to_vec())
        };
        let images: Vec<Option<Vec<u64>>> = origins.iter().map(kept).collect();
        self.state.memory.resize(self.program.initial.len(), 0);
        for (attached, image) in self.program.attached.iter().zip(&images) {
            let block = &self.program.blocks[attached.block as usize];
            self.state.memory[block.memory()].copy_from_slice(image.as_ref().unwrap_or(&block.code.initial));
        }
        for (address, words) in inheritance {
            self.state.memory[address..][..words.len()].copy_from_slice(&words);
        }
        self.list_clocks(true);
        self.state.temporary.resize(self.program.temporary_words, 0);

        let mut activation = self.activation(observer);
        (0..origins.len())
            .rev()
            .filter(|position| origins[*position].is_none())
            .for_each(|position| activation.resume(position));
        released.into_iter().for_each(|(index, start, stage)| activation.offer(index, start, stage as u32, true));
        self.state.staged.clear();
        old
    }
}
