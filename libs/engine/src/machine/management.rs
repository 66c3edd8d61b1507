//! What an engineering tool does to a running machine: stop and start blocks, write values, and change the network.

use std::collections::VecDeque;
use std::sync::Arc;

use waterbear_model::{BlockId, Port, PortKind};
use waterbear_st::{Conversion, Value, Variable};

use super::activation::Activation;
use super::{Machine, State};
use crate::compile::Behaviour;
use crate::observer::{FaultKind, Observer};
use crate::program::{ANSWER, Block, CARRIED, Program, span};

/// The most events that may wait for one stopped block.
const HELD_CAPACITY: usize = 1 << 16;

/// An input event of a stopped block, and the values that it would have sampled, by input.
pub(super) type Held = (u32, Vec<(usize, Value)>);

impl State {
    fn mark_running(&mut self, block: usize) {
        self.paused.get_mut(block).into_iter().for_each(|paused| *paused = false);
        self.trim_paused();
    }

    fn trim_paused(&mut self) {
        self.paused.truncate(self.paused.iter().rposition(|paused| *paused).map_or(0, |last| last + 1));
    }
}

impl<O: Observer> Activation<'_, O> {
    /// Keeps an event for a stopped block. Its inputs stay as they are.
    pub(super) fn hold(&mut self, input: u32) {
        let (program, input) = (self.program, &self.program.inputs[input as usize]);
        let block = &program.blocks[input.block as usize];
        let sample = |copy: &crate::program::Move| {
            let at = block.code.inputs.iter().position(|variable| block.base + variable.offset == copy.to)?;
            let kept = Value::read(&block.code.inputs[at].ty, &self.state.memory, copy.to);
            copy.apply(&mut self.state.memory);
            let sampled = Value::read(&kept.ty, &self.state.memory, copy.to);
            self.state.memory[copy.to as usize..][..kept.words.len()].copy_from_slice(&kept.words);
            Some((at, sampled))
        };
        let values = span(&program.moves, &input.samples).iter().filter_map(sample).collect();
        let held = self.state.held.entry(input.block).or_default();
        if held.len() < HELD_CAPACITY {
            return held.push_back((input.event, values));
        }
        self.state.counters.delivered += 1;
        self.state.counters.overflowed += 1;
        self.fault(input.block, FaultKind::TooManyHeld);
    }

    /// Delivers the oldest event that a block which runs again was held. Each starts a chain of its own.
    pub(super) fn release(&mut self) -> bool {
        let Some(&id) = self.state.resuming.front() else { return false };
        let Some((event, values)) = self.state.held.get_mut(&id).and_then(VecDeque::pop_front) else {
            self.state.resuming.pop_front();
            self.state.held.remove(&id);
            self.state.mark_running(id as usize);
            return true;
        };
        let block = &self.program.blocks[id as usize];
        for (input, value) in values {
            write(&mut self.state.memory, block.base, &block.code.inputs[input], &value);
        }
        self.arrive(block.first_input + event);
        true
    }
}

/// Leaves the variable as it is if the value's type cannot become the variable's.
pub(super) fn write(memory: &mut [u64], base: u32, variable: &Variable, value: &Value) {
    if let Some(conversion) = Conversion::between(&value.ty, &variable.ty) {
        conversion
            .apply(&value.words, &mut memory[(base + variable.offset) as usize..][..variable.ty.words() as usize]);
    }
}

/// Every variable of a block, with the place of each output's sent value as one more.
pub(super) fn places(block: &Block) -> impl Iterator<Item = Variable> {
    let sent = block
        .code
        .outputs
        .iter()
        .zip(&block.code.sent)
        .map(|(output, offset)| Variable { offset: *offset, ..output.clone() });
    block.code.variables().cloned().chain(sent)
}

impl Machine {
    /// Holds the block's events from now on, each with the data that it would have sampled. A timer is cancelled.
    pub fn pause(&mut self, block: BlockId) {
        self.state.paused.resize(self.program.blocks.len(), false);
        self.state.paused[block.index()] = true;
        self.state.resuming.retain(|resuming| *resuming != block.0);
        if matches!(self.program.blocks[block.index()].code.behaviour, Behaviour::Service(_)) {
            self.activation(&mut ()).set_deadline(block.0, None);
        }
    }

    /// Whether a block's events are being held.
    pub fn is_paused(&self, block: BlockId) -> bool {
        self.state.paused.get(block.index()) == Some(&true)
    }

    /// Lets a stopped block run again. It gets its held events, in order, before any new one.
    pub fn unpause(&mut self, block: BlockId) {
        if self.state.held.contains_key(&block.0) {
            self.state.resuming.push_back(block.0);
        } else {
            self.state.mark_running(block.index());
        }
    }

    /// Puts a block back to its initial values and parameters, and forgets the events held for it.
    pub fn reset(&mut self, id: BlockId) {
        self.pause(id);
        let block = &self.program.blocks[id.index()];
        self.state.memory[block.memory()].copy_from_slice(self.program.initial_image(id));
        self.state.held.remove(&id.0);
    }

    /// Sets an input, or both an output and the value that its connections have.
    pub fn write(&mut self, port: Port, value: &Value) {
        for address in [self.program.variable_address(port), self.program.address(port)] {
            let variable = Variable {
                name: String::new(),
                ty: self.program.type_of(port).clone(),
                offset: address,
                generic: false,
            };
            write(&mut self.state.memory, 0, &variable, value);
        }
    }

    /// The block's own variable for a port, which may be newer than what an output has sent.
    pub fn variable(&self, port: Port) -> Value {
        Value::read(self.program.type_of(port), &self.state.memory, self.program.variable_address(port))
    }

    /// How often an event has arrived or been passed on. The count wraps at 32 bits.
    pub fn occurrences(&self, event: Port) -> u32 {
        self.state.counts[self.program.count_index(event)]
    }

    /// Counts an event's [occurrences](Self::occurrences) from 0 again.
    pub fn forget_occurrences(&mut self, event: Port) {
        self.state.counts[self.program.count_index(event)] = 0;
    }

    /// Goes on with another network, between any two activations. `origins` gives, for each of its blocks, the one of
    /// the same type that it continues. Variables, timers, and queued and held events all stay with their blocks.
    /// Returns the old program.
    pub fn migrate(&mut self, program: Arc<Program>, origins: &[Option<BlockId>]) -> Arc<Program> {
        let Machine { program: old, state: mut before } = std::mem::replace(self, Machine::new(program.clone()));
        let mut successors = vec![None; old.blocks.len()];
        (self.state.now, self.state.epoch, self.state.counters) = (before.now, before.epoch, before.counters);
        self.state.paused.resize(program.blocks.len(), false);
        for (id, origin) in (0..).zip(origins).filter_map(|(id, origin)| Some((id, (*origin)?))) {
            successors[origin.index()] = Some(id);
            self.inherit(BlockId(id), origin, &old, &mut before);
        }
        self.state.trim_paused();
        let successor = |block: u32| successors[block as usize];
        let moved = |address: u32| Some(program.blocks[successor(old.timer_at(address))? as usize].base);
        self.state.timers =
            before.timers.iter().filter_map(|(deadline, address)| Some((*deadline, moved(*address)?))).collect();
        self.state.resuming = before.resuming.iter().copied().filter_map(successor).collect();
        // The data that an event carries is laid out for the old program, so it samples its connections instead.
        let arriving = before.inbox.iter().map(|(input, _)| *input).filter(|input| input & ANSWER == 0);
        for entry in std::iter::from_fn(|| before.queue.pop()).chain(arriving) {
            let input = &old.inputs[(entry & !CARRIED) as usize];
            successor(input.block)
                .map(|block| self.state.queue.push(program.blocks[block as usize].first_input + input.event));
        }
        old
    }

    fn inherit(&mut self, id: BlockId, origin: BlockId, old: &Program, before: &mut State) {
        let (from, to, state) = (&old.blocks[origin.index()], &self.program.blocks[id.index()], &mut self.state);
        if Arc::ptr_eq(&from.code, &to.code) {
            state.memory[to.memory()].copy_from_slice(&before.memory[from.memory()]);
        } else {
            state.memory[to.base as usize..][..2].copy_from_slice(&before.memory[from.base as usize..][..2]);
            for (source, target) in places(from).zip(places(to)) {
                write(
                    &mut state.memory,
                    to.base,
                    &target,
                    &Value::read(&source.ty, &before.memory, from.base + source.offset),
                );
            }
        }
        for kind in [PortKind::EventInput, PortKind::EventOutput] {
            for (source, target) in old.flat().ports_of(origin, kind).zip(self.program.flat().ports_of(id, kind)) {
                state.counts[self.program.count_index(target)] = before.counts[old.count_index(source)];
            }
        }
        state.paused[id.index()] = before.paused.get(origin.index()) == Some(&true);
        state.held.extend(before.held.remove(&origin.0).map(|held| (id.0, held)));
    }
}
