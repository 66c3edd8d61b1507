//! The ways by which events reach their blocks later, for a machine that runs a whole plant by itself.
//!
//! A running plant has links between its devices, and drivers behind its pins. Offline, the machine keeps a queue in the
//! place of each, which is called a lane.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use waterbear_model::{BlockId, Port, PortKind};

use crate::boundary::Handshake;
use crate::program::{CARRIED, Program, span};

/// Which links and drivers a machine stands in for, and when their events arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// What a publisher sends arrives as soon as the chain has ended, and so do the confirmations of both ends.
    Messages,
    /// What a publisher sends arrives as soon as the chain has ended, and so does the confirmation of every
    /// communication block and pin.
    Everything,
    /// All messages and confirmations, and the events between devices, wait in their lanes until they are delivered one
    /// by one.
    Stepwise,
}

/// What a lane carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// The events from one device to another.
    Link {
        /// The name of the device that sends.
        from: String,
        /// The name of the device that receives.
        to: String,
    },
    /// The messages of a device's local channels.
    Local(String),
    /// The messages of the channel at this position in the boundary.
    Channel(usize),
    /// The confirmations that a block still owes.
    Answer(Handshake),
}

/// A queue that stands in for a link or a driver.
#[derive(Clone, Debug)]
pub struct Lane {
    /// What the lane carries.
    pub route: Route,
    /// The blocks that put something into the lane.
    pub senders: BTreeSet<BlockId>,
    /// The blocks that get something out of the lane.
    pub receivers: BTreeSet<BlockId>,
}

/// The part of a plant that a network is to serve.
pub struct Focus<'a> {
    /// For each block, whether it belongs to the part.
    pub blocks: &'a [bool],
    /// Whether the value of a data port matters. Messages have zeros in the place of the others.
    pub matters: &'a dyn Fn(Port) -> bool,
    /// Whether it matters which confirmations a block owes.
    pub tracks: &'a dyn Fn(&Handshake) -> bool,
}

/// What follows when a block without behaviour gets an event. Channels and handshakes are positions in the boundary.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reaction {
    Owe { handshake: usize, lane: usize },
    Open { channel: usize, subscriber: bool },
    Publish { channel: usize, lane: usize },
}

/// An output event on its way to one other device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Crossing {
    /// Positions in [`Program::inputs`].
    pub(crate) targets: Vec<u32>,
    /// For each value that the event is WITH, where that device keeps its own copy.
    pub(crate) copies: Vec<Option<usize>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Network {
    pub(crate) delivery: Delivery,
    pub(crate) lanes: Vec<Lane>,
    /// By the position of the input event.
    pub(crate) reactions: BTreeMap<u32, Vec<Reaction>>,
    /// By the position of the output event, and the lane.
    pub(crate) crossings: BTreeMap<(u32, usize), Crossing>,
    /// Each output that another device reads, with that device and the position of its copy.
    pub(crate) copies: Vec<(Port, String, usize)>,
    /// The lane of each confirmation that has one.
    pub(crate) answers: BTreeMap<Port, usize>,
    /// The data ports whose values do not matter.
    pub(crate) blank: BTreeSet<Port>,
}

impl Network {
    fn lane(&mut self, route: Route, sender: BlockId, receiver: BlockId) -> usize {
        let position = self.lanes.iter().position(|lane| lane.route == route).unwrap_or_else(|| {
            self.lanes.push(Lane { route, senders: BTreeSet::new(), receivers: BTreeSet::new() });
            self.lanes.len() - 1
        });
        self.lanes[position].senders.insert(sender);
        self.lanes[position].receivers.insert(receiver);
        position
    }

    fn react(&mut self, program: &Program, event: Port, reaction: Reaction) {
        self.reactions.entry(program.event_index(event)).or_default().push(reaction);
    }

    fn add_handshakes(&mut self, program: &Program, focus: &Focus) {
        for (handshake, exchange) in program.boundary.handshakes.iter().enumerate() {
            let block = exchange.request.block;
            let answered = self.delivery != Delivery::Messages || program.boundary.joins(block);
            if answered && focus.blocks[block.index()] && program.chart(block).is_none() && (focus.tracks)(exchange) {
                let lane = self.lane(Route::Answer(exchange.clone()), block, block);
                self.answers.insert(exchange.confirmation, lane);
                self.react(program, exchange.request, Reaction::Owe { handshake, lane });
            }
        }
    }

    fn add_channels(&mut self, program: &Program, focus: &Focus) {
        for (channel, ends) in program.boundary.channels.iter().enumerate() {
            let (from, to) = (ends.publisher.event.block, ends.subscriber.event.block);
            if !focus.blocks[to.index()] {
                continue;
            }
            let device = || Route::Local(program.flat().device_of(from).to_owned());
            let lane = self.lane(if ends.local { device() } else { Route::Channel(channel) }, from, to);
            self.react(program, ends.publisher.event, Reaction::Publish { channel, lane });
            for (init, subscriber) in [(ends.publisher.init, false), (ends.subscriber.init, true)] {
                init.into_iter().for_each(|init| self.react(program, init, Reaction::Open { channel, subscriber }));
            }
            self.blank.extend(ends.subscriber.data.iter().filter(|port| !(focus.matters)(**port)));
        }
    }

    fn crossing(&mut self, program: &Program, event: Port, receiver: BlockId) -> &mut Crossing {
        let flat = program.flat();
        let [from, to] = [event.block, receiver].map(|block| flat.device_of(block).to_owned());
        let lane = self.lane(Route::Link { from, to }, event.block, receiver);
        let fresh = || Crossing { targets: Vec::new(), copies: vec![None; flat.with(event).count()] };
        self.crossings.entry((program.event_index(event), lane)).or_insert_with(fresh)
    }

    /// Takes the targets on other devices out of the program.
    fn add_events(&mut self, program: &mut Program) {
        let (flat, mut targets) = (program.flat(), Vec::new());
        let mut ranges = Vec::new();
        for output in &program.outputs {
            let start = targets.len() as u32;
            for &target in span(&program.targets, &output.targets) {
                let receiver = BlockId(program.inputs[(target & !CARRIED) as usize].block);
                match target & CARRIED == 0 || flat.device_of(receiver) == flat.device_of(output.port.block) {
                    true => targets.push(target),
                    false => self.crossing(program, output.port, receiver).targets.push(target & !CARRIED),
                }
            }
            ranges.push(start..targets.len() as u32);
        }
        program.outputs.iter_mut().zip(ranges).for_each(|(output, range)| output.targets = range);
        program.targets = targets;
    }

    /// A device knows another's outputs only by what has arrived, so each has copies of those that it reads.
    fn add_data(&mut self, program: &mut Program, focus: &Focus) {
        let (flat, mut words, mut distant) = (program.flat(), 0, Vec::new());
        let readers = flat.ids().filter(|id| focus.blocks[id.index()]);
        for input in readers.flat_map(|id| flat.ports_of(id, PortKind::Input)) {
            let (device, source) = (flat.device_of(input.block), &flat.block(input.block).inputs[input.index].source);
            let Some(output) =
                source.as_ref().map(|source| source.output).filter(|output| flat.device_of(output.block) != device)
            else {
                continue;
            };
            let known = self.copies.iter().find(|copy| copy.0 == output && copy.1 == device).map(|copy| copy.2);
            let copy = known.unwrap_or_else(|| {
                self.copies.push((output, device.to_owned(), words));
                words += program.type_of(output).words() as usize;
                words - program.type_of(output).words() as usize
            });
            for event in flat.carriers(output) {
                let position = flat.with(event).take_while(|port| *port != output).count();
                self.crossing(program, event, input.block).copies[position] = (focus.matters)(output).then_some(copy);
            }
            distant.extend(flat.carriers(input).map(|event| (program.event_index(event), (output, copy))));
        }
        for (event, copy) in distant {
            let copies = &mut program.inputs[event as usize].attached.get_or_insert_default().distant;
            copies.extend((!copies.contains(&copy)).then_some(copy));
        }
        self.crossings
            .retain(|_, crossing| !crossing.targets.is_empty() || crossing.copies.iter().any(Option::is_some));
        self.crossings.keys().for_each(|(output, _)| program.outputs[*output as usize].exported = true);
    }
}

impl Program {
    /// Stands in for the links and drivers of the whole plant.
    pub fn connect(&mut self, delivery: Delivery) {
        let blocks = vec![true; self.flat().blocks.len()];
        self.connect_part(delivery, &Focus { blocks: &blocks, matters: &|_| true, tracks: &|_| true });
    }

    /// Stands in for the links and drivers of a part of the plant. Two programs of one system get the same lanes if
    /// their focus has the same blocks and tracks the same handshakes.
    pub fn connect_part(&mut self, delivery: Delivery, focus: &Focus) {
        let (lanes, reactions, crossings, copies, answers, blank) = Default::default();
        let mut network = Network { delivery, lanes, reactions, crossings, copies, answers, blank };
        network.add_handshakes(self, focus);
        network.add_channels(self, focus);
        if delivery == Delivery::Stepwise && self.flat().devices().len() > 1 {
            network.add_events(self);
            network.add_data(self, focus);
        }
        self.network = (!network.lanes.is_empty()).then(|| Arc::new(network));
        self.native = None;
    }

    /// The program's lanes. There are none until it has been [connected](Self::connect).
    pub fn lanes(&self) -> &[Lane] {
        self.network.as_ref().map_or(&[], |network| &network.lanes)
    }

    /// The lane in which a confirmation waits, if it has one.
    pub fn lane_of(&self, confirmation: Port) -> Option<usize> {
        self.network.as_ref()?.answers.get(&confirmation).copied()
    }

    /// The event that has sent a message in a lane, and the name of the device or the subscriber that it is for.
    pub fn addressing(&self, lane: usize, message: &[u64]) -> Option<(Port, &str)> {
        let kind = *message.first()? as usize;
        match &self.lanes().get(lane)?.route {
            Route::Link { to, .. } => Some((self.outputs[kind].port, to)),
            Route::Local(_) | Route::Channel(_) => {
                let channel = &self.boundary.channels[kind];
                Some((channel.publisher.event, &self.flat().block(channel.subscriber.event.block).name))
            }
            Route::Answer(_) => None,
        }
    }
}
