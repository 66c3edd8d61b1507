//! What a program's blocks do not say about the plant around them.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_model::{BlockId, Port};

use crate::program::Program;
use crate::stimulus::Stimulus;

/// A request to equipment, and the one event that answers it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Handshake {
    /// The input event that makes the request.
    pub request: Port,
    /// The output event that answers the request.
    pub confirmation: Port,
    /// The output that says whether the request went well.
    pub success: Option<Port>,
    /// Whether nothing can go wrong with the request.
    pub certain: bool,
    /// Whether the confirmation can also come unasked, or stay away, as that of a poll or of a link that comes back
    /// does.
    pub announces: bool,
    /// Whether a peer across the network answers, and not the device.
    pub remote: bool,
}

/// A publisher or a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// The input event that opens the endpoint. Without one, it is open from the start.
    pub init: Option<Port>,
    /// The input that must be true for the endpoint to open, and for a publisher to send.
    pub enable: Option<Port>,
    /// The event that sends a message, or the one that brings it.
    pub event: Port,
    /// The data ports that hold a message's values.
    pub data: Vec<Port>,
    /// The output that says whether all went well.
    pub success: Option<Port>,
}

/// A publisher and a subscriber that have one ID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    /// The end that sends the messages.
    pub publisher: Endpoint,
    /// The end that receives the messages.
    pub subscriber: Endpoint,
    /// Whether the channel's messages stay on one device, and keep their order with those of the other local channels.
    pub local: bool,
}

/// An output pin that is bound to equipment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OutputPin {
    /// The input event that makes the pin write.
    pub request: Port,
    /// The input event that opens or closes the pin, if it has one.
    pub init: Option<Port>,
    /// The input that must be true for the pin to write, unless that always is.
    pub enable: Option<Port>,
    /// Whether the `enable` input is false only when other equipment has failed.
    pub follows_equipment: bool,
    /// Whether nothing ever sends the pin INIT, so that it writes nothing.
    pub is_closed: bool,
    /// The inputs whose values the pin writes.
    pub data: Vec<Port>,
    /// The words that the pin writes when it is closed.
    pub safe: Option<Vec<u64>>,
}

/// What a program's blocks do not say about the plant around them.
#[derive(Clone, Debug, Default)]
pub struct Boundary {
    /// The output pins that are bound to equipment, by their blocks.
    pub output_pins: BTreeMap<BlockId, OutputPin>,
    /// The indications of bound input pins that are never opened.
    pub silent: BTreeSet<Port>,
    /// The requests to equipment, each with its confirmation.
    pub handshakes: Vec<Handshake>,
    /// The pairs of a publisher and a subscriber that hears it.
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
    /// Whether only equipment sends events. Otherwise any input event that has no connection may come.
    pub sealed: bool,
    /// What a person may also send, to get a plant going that runs with its model.
    pub set_up: Vec<Stimulus>,
}

impl Boundary {
    /// What votes and incidents call the assumption that the boundary is `sealed`.
    pub const ONLY_EQUIPMENT: &str = "only-equipment";

    /// What votes and incidents call the assumption that output pins write what they sample.
    pub const WRITTEN: &str = "written";

    /// The handshake that this input event starts, if there is one.
    pub fn handshake(&self, request: Port) -> Option<&Handshake> {
        self.handshakes.iter().find(|handshake| handshake.request == request)
    }

    /// What the boundary says of each block, in words that can be compared with those of another version.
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
        self.channels
            .iter()
            .any(|channel| channel.publisher.event.block == block || channel.subscriber.event.block == block)
    }
}

impl Program {
    /// What is known of the plant around the program's blocks.
    pub fn boundary(&self) -> &Boundary {
        &self.boundary
    }

    /// Sets the program's boundary. This must come before anything is attached.
    pub fn set_boundary(&mut self, boundary: Boundary) {
        self.boundary = boundary.into();
    }
}
