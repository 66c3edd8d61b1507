//! What is under way in the lanes of a machine that runs a whole plant.

use std::collections::VecDeque;

use waterbear_model::{BlockId, Port};
use waterbear_st::Value;

use super::Machine;
use super::activation::Activation;
use crate::boundary::Endpoint;
use crate::network::{Delivery, Network, Reaction, Route};
use crate::observer::Observer;
use crate::program::{ANSWER, Program};

/// What is under way in the lanes of a machine that runs a whole plant.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Transit {
    /// The messages in each of [`Program::lanes`], with the oldest first.
    pub lanes: Vec<VecDeque<Vec<u64>>>,
    /// What each device knows of the others' outputs, and after that whether each end of each channel is open.
    pub words: Vec<u64>,
    /// The backlog of each chain that has been interrupted, with the latest last.
    pub suspended: Vec<Vec<u64>>,
}

impl Clone for Transit {
    fn clone(&self) -> Self {
        Transit { lanes: self.lanes.clone(), words: self.words.clone(), suspended: self.suspended.clone() }
    }

    fn clone_from(&mut self, other: &Self) {
        self.lanes.clone_from(&other.lanes);
        self.words.clone_from(&other.words);
        self.suspended.clone_from(&other.suspended);
    }
}

fn words<'a>(program: &Program, memory: &'a [u64], port: Port) -> &'a [u64] {
    &memory[program.address(port) as usize..][..program.type_of(port).words() as usize]
}

fn ends(program: &Program) -> impl Iterator<Item = &Endpoint> {
    program.boundary.channels.iter().flat_map(|channel| [&channel.publisher, &channel.subscriber])
}

/// Each address and word that puts `values` into the outputs `data`, and makes `success` true.
fn assignments(program: &Program, success: Option<Port>, data: &[Port], values: &[u64]) -> Vec<u64> {
    let addresses = data.iter().flat_map(|port| (program.variable_address(*port)..).take(size(program, *port)));
    let filled = addresses.zip(values.iter().copied()).chain(success.map(|port| (program.variable_address(port), 1)));
    filled.flat_map(|(address, word)| [address.into(), word]).collect()
}

fn size(program: &Program, port: Port) -> usize {
    program.type_of(port).words() as usize
}

impl Transit {
    /// Nothing is under way, and every device knows what is in `memory`.
    pub(super) fn quiet(program: &Program, memory: &[u64], is_open: impl Fn(&Endpoint) -> bool) -> Transit {
        let Some(network) = &program.network else { return Transit::default() };
        let copies = network.copies.iter().flat_map(|(output, ..)| words(program, memory, *output)).copied();
        let open = ends(program).map(|end| u64::from(end.init.is_none() || is_open(end)));
        let lanes = vec![VecDeque::new(); network.lanes.len()];
        Transit { lanes, words: copies.chain(open).collect(), suspended: Vec::new() }
    }

    /// For another version of the system. Blocks keep what they owe and stay open, by their names.
    pub(super) fn handed_on(&self, [old, new]: [&Program; 2], memory: &[u64]) -> Transit {
        let same = |before: Port, after: Port| old.flat().port_name(before) == new.flat().port_name(after);
        let was_open = |end: &Endpoint| {
            let mut earlier = ends(old).zip(&self.words[self.first_end(old)..]);
            earlier.find(|(old_end, _)| same(old_end.event, end.event)).is_some_and(|(_, open)| *open != 0)
        };
        let mut next = Transit::quiet(new, memory, |end| old.network.is_some() && was_open(end));
        for (lane, owed) in old.lanes().iter().zip(&self.lanes).filter(|(_, owed)| !owed.is_empty()) {
            let Route::Answer(before) = &lane.route else { continue };
            let follows = |route: &Route| matches!(route, Route::Answer(after) if same(before.request, after.request));
            if let Some(position) = new.lanes().iter().position(|lane| follows(&lane.route)) {
                next.lanes[position].clone_from(owed);
            }
        }
        next
    }

    fn first_end(&self, program: &Program) -> usize {
        self.words.len() - 2 * program.boundary.channels.len()
    }

    /// A device that restarts loses what it had yet to send, and what it knew. The others send again what it has missed.
    pub(super) fn forget(&mut self, program: &Program, restarts: impl Fn(&str) -> bool) {
        let Some(network) = &program.network else { return };
        let here = |block: &BlockId| restarts(program.flat().device_of(*block));
        for (lane, waiting) in network.lanes.iter().zip(&mut self.lanes) {
            let end = if matches!(lane.route, Route::Channel(_)) { &lane.receivers } else { &lane.senders };
            waiting.retain(|_| !end.iter().any(here));
        }
        for (output, _, at) in network.copies.iter().filter(|(_, device, _)| restarts(device)) {
            self.words[*at..][..size(program, *output)].copy_from_slice(words(program, &program.initial, *output));
        }
        let first = self.first_end(program);
        for (end, open) in ends(program).zip(&mut self.words[first..]).filter(|(end, _)| here(&end.event.block)) {
            *open = end.init.is_none().into();
        }
    }
}

impl<O: Observer> Activation<'_, O> {
    /// A block without behaviour has got this input event.
    pub(super) fn react(&mut self, network: &Network, input: u32) {
        let (program, stepwise) = (self.program, network.delivery == Delivery::Stepwise);
        let first = self.state.transit.first_end(program);
        for reaction in network.reactions.get(&input).into_iter().flatten() {
            let enabled = |end: &Endpoint| end.enable.is_none_or(|qi| words(program, &self.state.memory, qi)[0] != 0);
            match *reaction {
                Reaction::Owe { lane, .. } if stepwise => self.state.transit.lanes[lane].push_back(Vec::new()),
                Reaction::Owe { handshake, .. } => {
                    let handshake = &program.boundary.handshakes[handshake];
                    self.answer(handshake.confirmation, assignments(program, handshake.success, &[], &[]));
                }
                Reaction::Open { channel, subscriber } => {
                    let ends = &program.boundary.channels[channel];
                    let open = enabled(if subscriber { &ends.subscriber } else { &ends.publisher });
                    self.state.transit.words[first + 2 * channel + usize::from(subscriber)] = open.into();
                }
                Reaction::Publish { channel, lane } => {
                    let open = self.state.transit.words[first + 2 * channel..][..2] == [1, 1];
                    if open && enabled(&program.boundary.channels[channel].publisher) {
                        let message = self.message(network, channel);
                        match stepwise {
                            true => self.state.transit.lanes[lane].push_back(message),
                            false => self.indicate(&message),
                        }
                    }
                }
            }
        }
    }

    /// The channel's position, and then its values in the subscriber's types.
    fn message(&self, network: &Network, channel: usize) -> Vec<u64> {
        let (program, ends) = (self.program, &self.program.boundary.channels[channel]);
        let convert = |(from, to): (&Port, &Port)| {
            let sent = Value::read(program.type_of(*from), &self.state.memory, program.address(*from));
            let value = sent.converted(program.type_of(*to)).filter(|_| !network.blank.contains(to));
            value.map_or_else(|| program.type_of(*to).initial(), |value| value.words)
        };
        let values = ends.publisher.data.iter().zip(&ends.subscriber.data).flat_map(convert);
        std::iter::once(channel as u64).chain(values).collect()
    }

    fn indicate(&mut self, message: &[u64]) {
        let Endpoint { event, data, success, .. } = &self.program.boundary.channels[message[0] as usize].subscriber;
        self.answer(*event, assignments(self.program, *success, data, &message[1..]));
    }

    /// Has a block send an event once the present chain has ended. `assignments` are pairs of an address and a word.
    pub(super) fn answer(&mut self, event: Port, assignments: Vec<u64>) {
        self.state.counters.queued += 1;
        self.state.inbox.push_back((self.program.event_index(event) | ANSWER, assignments));
    }

    pub(super) fn send_answer(&mut self, entry: u32, assignments: &[u64]) {
        self.state.counters.delivered += 1;
        assignments.chunks_exact(2).for_each(|pair| self.state.memory[pair[0] as usize] = pair[1]);
        self.send(entry & !ANSWER);
    }

    /// Puts an output event into the lane to each device that needs it.
    pub(super) fn post(&mut self, network: &Network, output: u32) {
        let (program, state) = (self.program, &mut *self.state);
        for ((_, lane), crossing) in network.crossings.range((output, 0)..(output + 1, 0)) {
            let mut message = vec![output.into()];
            for (port, copy) in program.flat().with(program.outputs[output as usize].port).zip(&crossing.copies) {
                message.extend(words(program, &state.memory, port).iter().map(|word| copy.map_or(0, |_| *word)));
            }
            state.transit.lanes[*lane].push_back(message);
        }
    }

    fn cross(&mut self, network: &Network, lane: usize, message: &[u64]) {
        let (program, output, mut values) = (self.program, message[0] as u32, &message[1..]);
        let Some(crossing) = network.crossings.get(&(output, lane)) else { return };
        for (port, copy) in program.flat().with(program.outputs[output as usize].port).zip(&crossing.copies) {
            let (value, rest) = values.split_at(size(program, port));
            copy.iter().for_each(|at| self.state.transit.words[*at..][..value.len()].copy_from_slice(value));
            values = rest;
        }
        self.state.counters.queued += crossing.targets.len() as u64;
        self.state.inbox.extend(crossing.targets.iter().map(|target| (*target, Vec::new())));
    }

    /// Exchanges the values of other devices' outputs for this device's copies of them.
    pub(super) fn swap_distant(&mut self, distant: &[(Port, usize)]) {
        for (output, at) in distant {
            let (address, size) = (self.program.address(*output) as usize, size(self.program, *output));
            self.state.memory[address..][..size].swap_with_slice(&mut self.state.transit.words[*at..][..size]);
        }
    }
}

impl Machine {
    /// What is under way in the machine's lanes.
    pub fn transit(&self) -> &Transit {
        &self.state.transit
    }

    /// What is under way in the machine's lanes, for the caller to change.
    pub fn transit_mut(&mut self) -> &mut Transit {
        &mut self.state.transit
    }

    /// Starts the chain of a message that has been taken out of a lane. A confirmation is sent as a stimulus instead.
    pub fn deliver(&mut self, lane: usize, message: &[u64], observer: &mut impl Observer) {
        let Some(network) = self.program.network.clone() else { return };
        match network.lanes[lane].route {
            Route::Link { .. } => self.activation(observer).cross(&network, lane, message),
            Route::Local(_) | Route::Channel(_) => self.activation(observer).indicate(message),
            Route::Answer(_) => {}
        }
    }

    /// Sets the present chain aside, and starts that of a running timer.
    pub fn interrupt(&mut self, timer: BlockId, observer: &mut impl Observer) {
        let backlog = self.backlog();
        self.state.transit.suspended.push(backlog);
        self.state.drop_chain();
        self.expire(timer, observer);
    }

    /// Takes up the chain that was last interrupted. Returns whether there was one.
    pub fn take_up_interrupted(&mut self) -> bool {
        self.state.transit.suspended.pop().map(|backlog| self.take_up(&backlog)).is_some()
    }
}
