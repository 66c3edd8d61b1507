//! What a program's blocks do not say about the plant around them.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_model::{BlockId, Port};

use crate::program::Program;
use crate::stimulus::Stimulus;

/// A request to equipment, and the one event that answers it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handshake {
    pub request: Port,
    pub confirmation: Port,
    /// The output that says whether the request went well.
    pub success: Option<Port>,
    /// Nothing can go wrong with the request.
    pub certain: bool,
    /// The confirmation can also come unasked, or stay away. So does that of a poll, or of a link that comes back.
    pub announces: bool,
    /// It is a peer across the network that answers, and not the device.
    pub remote: bool,
}

/// A publisher or a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// Without this event, it is open from the start.
    pub init: Option<Port>,
    /// The input that must be true for it to open, and for a publisher to send.
    pub enable: Option<Port>,
    /// The event that sends a message, or the one that brings it.
    pub event: Port,
    pub data: Vec<Port>,
    pub success: Option<Port>,
}

/// A publisher and a subscriber that have one ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    pub publisher: Endpoint,
    pub subscriber: Endpoint,
    /// Its messages stay on one device, and keep their order with those of the other local channels.
    pub local: bool,
}

/// An output pin that is bound to equipment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutputPin {
    pub request: Port,
    pub init: Option<Port>,
    /// The input that must be true for it to write, unless that always is.
    pub enable: Option<Port>,
    /// That input is false only when other equipment has failed.
    pub follows_equipment: bool,
    /// Nothing ever sends it INIT, so it writes nothing.
    pub is_closed: bool,
    pub data: Vec<Port>,
    /// The words that it writes when it is closed.
    pub safe: Option<Vec<u64>>,
}

#[derive(Clone, Debug, Default)]
pub struct Boundary {
    pub output_pins: BTreeMap<BlockId, OutputPin>,
    /// The indications of bound input pins that are never opened.
    pub silent: BTreeSet<Port>,
    pub handshakes: Vec<Handshake>,
    pub channels: Vec<Channel>,
    /// The input events at which an enforcer can sit, such as the request of each output pin.
    pub actuators: BTreeSet<Port>,
    /// The outputs that report on the plant. No enforcer drops or changes their values.
    pub measurements: BTreeSet<Port>,
    /// The timers that start tasks, with the most urgent first.
    pub tasks: Vec<BlockId>,
    /// The variables that outlast a restart.
    pub retained: Vec<(BlockId, String)>,
    /// The names of the monitors that watch an assumption and not a goal.
    pub assumptions: Vec<String>,
    /// Only equipment sends events. Otherwise any input event that has no connection may come.
    pub sealed: bool,
    /// What a person may also send, to get a plant going that runs with its model.
    pub set_up: Vec<Stimulus>,
}

impl Boundary {
    /// What votes and incidents call the assumption that it is `sealed`.
    pub const ONLY_EQUIPMENT: &str = "only-equipment";

    /// What they call the assumption that output pins write what they sample.
    pub const WRITTEN: &str = "written";

    pub fn handshake(&self, request: Port) -> Option<&Handshake> {
        self.handshakes.iter().find(|own| own.request == request)
    }

    /// What it says of each block, in words that can be compared with those of another version.
    pub fn traits(&self) -> BTreeMap<BlockId, Vec<String>> {
        let tasks = self.tasks.iter().enumerate().map(|(rank, timer)| (*timer, format!("task {rank}")));
        let retained = self.retained.iter().map(|(block, name)| (*block, format!("retains {name}")));
        let handshakes = self.handshakes.iter().map(|Handshake { request, certain, announces, .. }| {
            (request.block, format!("answers {} {certain} {announces}", request.index))
        });
        let channels =
            self.channels.iter().map(|channel| (channel.subscriber.event.block, format!("hears {}", channel.local)));
        let pins =
            self.output_pins.iter().map(|(block, pin)| (*block, format!("writes {:?} {}", pin.safe, pin.is_closed)));
        let silent = self.silent.iter().map(|port| (port.block, format!("never sends {}", port.index)));
        let mut traits = BTreeMap::<BlockId, Vec<String>>::new();
        for (block, text) in tasks.chain(retained).chain(handshakes).chain(channels).chain(pins).chain(silent) {
            traits.entry(block).or_default().push(text);
        }
        traits
    }

    /// Whether a block is a publisher or a subscriber that has its counterpart in the program.
    pub fn joins(&self, block: BlockId) -> bool {
        self.channels.iter().any(|own| own.publisher.event.block == block || own.subscriber.event.block == block)
    }
}

impl Program {
    pub fn boundary(&self) -> &Boundary {
        &self.boundary
    }

    /// This must come before anything is attached.
    pub fn set_boundary(&mut self, boundary: Boundary) {
        self.boundary = boundary.into();
    }
}
