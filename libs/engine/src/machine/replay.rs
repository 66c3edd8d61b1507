//! Plays a recording to the monitors and the enforcers, while no block runs.

use waterbear_model::{Body, Port, PortKind};

use super::Machine;
use crate::observer::Observer;
use crate::program::{CARRIED, Program};

impl Program {
    /// Lets no block run. Input events are still queued, sample and are watched, and a composite passes them on inwards.
    /// Those that are `recorded` come only from [`Machine::arrive`], and sample nothing.
    pub fn stop_blocks(&mut self, recorded: impl Fn(Port) -> bool) {
        let flat = self.flat();
        let inputs = Vec::from_iter(flat.ids().flat_map(|block| flat.ports_of(block, PortKind::EventInput)));
        let mut is_recorded = vec![false; self.inputs.len()];
        for event in inputs {
            let (flat, index) = (self.flat(), self.event_index(event) as usize);
            let ty = &flat.block(event.block).ty;
            let is_composite = matches!(ty.definition.body, Body::Composite(_)) && !ty.built_in;
            self.listeners_mut(event).deaf = !is_composite || self.flat().event(event).inner;
            if recorded(event) {
                is_recorded[index] = true;
                self.inputs[index].samples = 0..0;
            }
        }
        self.retain_targets(|index, _| !is_recorded[(index & !CARRIED) as usize]);
    }

    /// Lets the monitors hear only what [`Machine::show`] tells them.
    pub fn detach_monitors(&mut self) {
        let inputs = self.inputs.iter_mut().map(|input| &mut input.attached);
        let listeners = self.outputs.iter_mut().map(|output| &mut output.attached).chain(inputs).flatten();
        listeners.for_each(|listeners| listeners.monitors.clear());
        self.native = None;
    }
}

impl Machine {
    /// Gives a port the words that its next event is to bring.
    pub fn supply(&mut self, port: Port, words: &[u64]) {
        self.state.memory[self.program.entrance(port)..][..words.len()].copy_from_slice(words);
    }

    /// Sends an output event, or delivers an input event ahead of all that are queued.
    pub fn arrive(&mut self, event: Port, observer: &mut impl Observer) {
        let index = self.program.event_index(event);
        let mut activation = self.activation(observer);
        if event.kind.is_input() {
            activation.state.counters.queued += 1;
            activation.deliver(index);
        } else {
            activation.send(index);
        }
    }

    /// Tells the monitor at a position of an event.
    pub fn show(&mut self, position: usize, event: Port, observer: &mut impl Observer) {
        self.activation(observer).watch(position, Some(event));
    }

    /// Lets the monitor at a position forget all that it has seen, and shows it the present values.
    pub fn restart_monitor(&mut self, position: usize, observer: &mut impl Observer) {
        let (program, mut activation) = (self.program.clone(), self.activation(observer));
        (0..program.attached[position].clocks.len()).for_each(|clock| activation.stop_clock(position, clock));
        let block = program.attached_block(position);
        activation.state.memory[program.blocks[block.index()].memory()].copy_from_slice(program.initial_image(block));
        activation.enter(position);
    }
}
