//! Input events that monitors watch, and the requests of output pins that enforcers govern.
//!
//! Each request gets exactly one confirmation. If the enforcers pass it on, the pin confirms it. If they do not, the
//! machine does. Whatever else they send to a pin is not confirmed.

use waterbear_model::{BlockId, Port, PortKind};

use super::activation::Activation;
use super::interception::Offer;
use crate::boundary::OutputPin;
use crate::compile::Behaviour;
use crate::observer::{FaultKind, Observer, Sent};
use crate::program::{AT_INPUT, Listeners, span};

/// How deep enforcers may run blocks inside each other, by answering what those send with further requests.
const MAX_NESTING: u8 = 4;

impl<O: Observer> Activation<'_, O> {
    fn input_port(&self, index: u32) -> Port {
        let input = &self.program.inputs[index as usize];
        Port { block: BlockId(input.block), kind: PortKind::EventInput, index: input.event as usize }
    }

    /// The output pin that an input event belongs to, if that can be inhibited, and the words of its data.
    fn gated_pin(&self, index: u32) -> Option<(&OutputPin, Vec<u64>)> {
        let (program, block) = (self.program, self.input_port(index).block);
        let pin = program.boundary.output_pins.get(&block).filter(|pin| pin.enable.is_some() || pin.is_closed)?;
        let words = |port: &Port| {
            &self.state.memory[program.address(*port) as usize..][..program.type_of(*port).words() as usize]
        };
        Some((pin, pin.data.iter().flat_map(words).copied().collect()))
    }

    fn remember_output(&mut self, index: u32) {
        if let Some((_, words)) = self.gated_pin(index) {
            self.state.earlier_output = words;
        }
    }

    /// Whether an event has left the equipment with something else than its pin's data. Without QI, a request writes
    /// nothing and an INIT writes the safe value.
    fn is_unwritten(&self, index: u32) -> bool {
        let (Some((pin, words)), event) = (self.gated_pin(index), self.input_port(index)) else { return false };
        let is_inhibited =
            pin.is_closed || pin.enable.is_some_and(|qi| self.state.memory[self.program.address(qi) as usize] == 0);
        let written = if event == pin.request { Some(&self.state.earlier_output) } else { pin.safe.as_ref() };
        is_inhibited && (event == pin.request || Some(event) == pin.init) && written.is_some_and(|had| *had != words)
    }

    /// Samples an input event's data. Where it has enforcers, the first of them gets the values and the pin keeps its own.
    #[cold]
    pub(super) fn sample_attached(&mut self, index: u32, listeners: &Listeners) {
        self.remember_output(index);
        self.swap_distant(&listeners.distant);
        self.swap_offered(index, listeners);
        let samples = span(&self.program.moves, &self.program.inputs[index as usize].samples);
        samples.iter().for_each(|sample| sample.apply(&mut self.state.memory));
        self.swap_offered(index, listeners);
        self.swap_distant(&listeners.distant);
    }

    fn swap_offered(&mut self, index: u32, listeners: &Listeners) {
        let (program, Some(tap)) = (self.program, listeners.first_tap(self.program)) else { return };
        for (port, (offered, _, words)) in program.flat().with(self.input_port(index)).zip(&tap.data) {
            (0..*words).for_each(|at| self.state.memory.swap(program.address(port) as usize + at, offered + at));
        }
    }

    /// For an input event whose data has been sampled.
    #[cold]
    pub(super) fn arrive_attached(&mut self, index: u32, listeners: &Listeners) {
        let Some(tap) = listeners.first_tap(self.program) else { return self.reach(index, true) };
        let (start, request) = (self.state.staged.len(), self.input_port(index));
        for (offered, _, words) in &tap.data {
            self.state.staged.extend_from_slice(&self.state.memory[*offered..][..*words]);
        }
        self.state.counters.delivered += 1;
        let passed = self.submit(Offer { event: index | AT_INPUT, start, passed: false });
        if let Some(handshake) = self.program.boundary.handshake(request).filter(|_| !passed) {
            self.answer(handshake.confirmation, Vec::new());
        }
    }

    /// A request has passed all enforcers, with its data at `start` in `staged`.
    pub(super) fn actuate(&mut self, index: u32, mut start: usize) {
        let program = self.program;
        self.remember_output(index);
        for port in program.flat().with(self.input_port(index)) {
            let (address, words) = (program.address(port) as usize, program.type_of(port).words() as usize);
            self.state.memory[address..][..words].copy_from_slice(&self.state.staged[start..][..words]);
            start += words;
        }
        let offer = self.state.offer.as_mut().filter(|offer| offer.event == index | AT_INPUT);
        let asked = offer.is_some_and(|offer| !std::mem::replace(&mut offer.passed, true));
        self.state.counters.queued += 1;
        self.reach(index, asked);
    }

    /// Tells the monitors, and then runs the block. It confirms only what it was `asked`.
    fn reach(&mut self, index: u32, asked: bool) {
        let (program, port) = (self.program, self.input_port(index));
        let listeners = program.inputs[index as usize].attached.as_deref();
        self.observer.sampled(&Sent::new(self.state, program, port));
        if self.is_unwritten(index) {
            self.observer.unwritten(&Sent::new(self.state, program, port));
        }
        listeners
            .iter()
            .flat_map(|listeners| &listeners.monitors)
            .for_each(|monitor| self.watch(*monitor as usize, Some(port)));
        let deaf = listeners.is_some_and(|listeners| listeners.deaf);
        if asked && !deaf {
            return self.arrive(index);
        }
        self.count_arrival(index);
        let block = &program.blocks[port.block.index()];
        match &block.code.behaviour {
            _ if deaf => {}
            Behaviour::Chart(_) if self.state.nesting == MAX_NESTING => {
                self.fault(port.block.0, FaultKind::EndlessChain)
            }
            Behaviour::Chart(chart) => {
                self.state.nesting += 1;
                let confirmation =
                    program.boundary.handshake(port).map(|handshake| handshake.confirmation.index as u32);
                self.execute(port.block.0, chart, port.index as u32, |activation, output| {
                    if Some(output) != confirmation {
                        activation.send(block.first_output + output);
                    }
                });
                self.state.nesting -= 1;
            }
            _ => self.observer.requested(&Sent { unasked: true, ..Sent::new(self.state, program, port) }),
        }
    }
}
