//! Input events that monitors watch, and the requests of output pins that enforcers govern.
//!
//! Each request gets exactly one confirmation. If the enforcers pass it on, the pin confirms it. If they do not, the
//! machine does. Whatever else they send to a pin is not confirmed.

use waterbear_model::{BlockId, Port, PortKind};

use super::activation::Activation;
use super::interception::Offer;
use crate::attachment::Tap;
use crate::boundary::OutputPin;
use crate::compile::Behaviour;
use crate::observer::{FaultKind, Observer, Sent};
use crate::program::{AT_INPUT, Listeners, Move, span};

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
        let words = |port: &Port| program.words_in(&self.state.memory, *port);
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
        let tap = listeners.first_tap(self.program);
        for sample in span(&self.program.moves, &self.program.inputs[index as usize].samples) {
            // A frozen input samples itself.
            let [from, to] = [sample.from, sample.to].map(|address| {
                tap.and_then(|tap| tap.entrance(address as usize)).map_or(address, |offered| offered as u32)
            });
            Move { from, to, ..*sample }.apply(&mut self.state.memory);
        }
        self.swap_distant(&listeners.distant);
    }

    /// For an input event whose data has been sampled.
    #[cold]
    pub(super) fn arrive_attached(&mut self, index: u32, listeners: &Listeners) {
        let Some(tap) = listeners.first_tap(self.program) else { return self.reach(index, true) };
        let offer = Offer { event: index | AT_INPUT, start: self.state.staged.len(), passed: false };
        self.state.counters.delivered += 1;
        let passed = match listeners.enforcers[..] {
            [(position, event)] if self.has_native_rules(position as usize) => {
                let exit = self.start_attached(position as usize, event);
                if self.has_sent_only(&exit, event, tap) {
                    return self.actuate_at_once(index, tap);
                }
                self.submit(offer, |activation| activation.go_on(position as usize, exit, 0))
            }
            _ => {
                for (offered, _, words) in &tap.data {
                    self.state.staged.extend_from_slice(&self.state.memory[*offered..][..*words]);
                }
                self.submit(offer, |activation| activation.offer(offer.event, offer.start, 0, false))
            }
        };
        if !passed && let Some(handshake) = self.program.boundary.handshake(self.input_port(index)) {
            self.answer(handshake.confirmation, Vec::new());
        }
    }

    /// A pin's only enforcer has passed a request on, and has done nothing else.
    fn actuate_at_once(&mut self, index: u32, tap: &Tap) {
        for (place, (_, output, words)) in tap.places.iter().zip(&tap.data) {
            Move::plain(*output as u32, *place as u32, *words as u32).apply(&mut self.state.memory);
        }
        self.state.counters.queued += 1;
        self.reach(index, true);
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
