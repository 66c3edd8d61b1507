//! Moves a machine on to another version of its system, in a time that depends only on what has changed.

use std::sync::Arc;

use waterbear_model::BlockId;

use super::Machine;
use crate::attachment::Role;
use crate::observer::Observer;
use crate::program::Program;

/// A program, with all that a machine would otherwise have to allocate when it takes it up.
#[derive(Clone)]
pub struct Successor {
    program: Arc<Program>,
    counts: Vec<u32>,
}

impl Successor {
    /// Allocates what a machine needs to take up this program.
    pub fn new(program: Arc<Program>) -> Successor {
        Successor { counts: vec![0; program.inputs.len() + program.outputs.len()], program }
    }

    /// The program to take up, or after [`Machine::adopt`] the old one.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }
}

impl Machine {
    /// A block's words, or the one word of a clock's deadline.
    pub fn image(&self, block: BlockId) -> &[u64] {
        match self.program.slot_address(block) {
            Some(address) => &self.state.memory[address as usize..][..1],
            None => &self.state.memory[self.program.blocks[block.index()].memory()],
        }
    }

    /// Makes sure that the memory can grow to this size without being moved.
    pub fn reserve(&mut self, words: usize) {
        self.state.memory.reserve(words.saturating_sub(self.state.memory.len()));
    }

    /// Keeps the timers of the blocks that are marked from firing. They catch up once this is called with `None`.
    pub fn hold_timers(&mut self, blocks: Option<Arc<[bool]>>) {
        self.state.gate = blocks;
    }

    /// Between two chains, exchanges the machine's program for the successor's, which then holds the old one.
    ///
    /// `images` must cover every block that does not lie where it did, and `retired` every timer that has an image or
    /// is gone. Monitors look at the plant afresh, and events are counted from 0.
    pub fn adopt<'a>(
        &mut self,
        successor: &mut Successor,
        retired: &[BlockId],
        images: impl Iterator<Item = (BlockId, &'a [u64])>,
        observer: &mut impl Observer,
    ) {
        self.adopt_with_enforcers(successor, retired, images, &[], observer);
    }

    /// As [`Self::adopt`], where the successor's enforcers at the positions `fresh` are switched in.
    pub fn adopt_with_enforcers<'a>(
        &mut self,
        successor: &mut Successor,
        retired: &[BlockId],
        images: impl Iterator<Item = (BlockId, &'a [u64])>,
        fresh: &[usize],
        observer: &mut impl Observer,
    ) {
        let inheritance =
            Vec::from_iter(fresh.iter().flat_map(|position| self.inheritance(&successor.program, *position)));
        retired.iter().for_each(|timer| _ = self.activation(&mut ()).set_deadline(timer.0, None));
        self.list_clocks(false);
        std::mem::swap(&mut self.program, &mut successor.program);
        std::mem::swap(&mut self.state.counts, &mut successor.counts);
        let (program, state) = (self.program.clone(), &mut self.state);
        state.gate = None;
        state.memory.resize(program.initial.len(), 0);
        state.temporary.resize(program.temporary_words, 0);
        for (id, image) in images {
            let block = &program.blocks[id.index()];
            state.memory[block.memory()].copy_from_slice(image);
            if program.is_timer(id) {
                state.timers.extend(image[0].checked_sub(1).map(|deadline| (deadline, block.base)));
            }
        }
        for (address, words) in inheritance {
            state.memory[address..][..words.len()].copy_from_slice(&words);
        }
        state.transit = state.transit.handed_on([&successor.program, &program], &state.memory);
        self.list_clocks(true);
        let monitors = program.attachments().enumerate().filter(|(_, attachment)| attachment.role == Role::Monitor);
        monitors.for_each(|(position, _)| self.activation(observer).enter(position));
        fresh.iter().rev().for_each(|position| self.activation(observer).enter(*position));
        for (position, attached) in
            program.attached.iter().enumerate().filter(|(_, attached)| !attached.clocks.is_empty())
        {
            attached.settle.into_iter().for_each(|settle| self.activation(observer).prompt(position, settle));
        }
    }
}
