//! What a running machine reports.

use std::fmt;

use waterbear_model::Port;
use waterbear_st::{Elementary, Type, Value};

use crate::defects::Defects;
use crate::machine::State;
use crate::program::Program;

/// Nanoseconds since the machine started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub u64);

impl Time {
    /// Reads a duration such as `250ms` or `T#1m30s`. `None` if it is malformed or negative.
    pub fn parse(text: &str) -> Option<Time> {
        waterbear_st::parse_duration(text.trim()).and_then(|nanoseconds| u64::try_from(nanoseconds).ok()).map(Time)
    }

    /// The time in whole microseconds.
    pub fn microseconds(self) -> u64 {
        self.0 / 1000
    }

    /// The time in seconds.
    pub fn seconds(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(Value::scalar(Elementary::Time, self.0).to_string().trim_start_matches("T#"))
    }
}

/// What can go wrong while a machine runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FaultKind {
    /// A block's Structured Text or its ECC stopped before its end.
    #[error(transparent)]
    Code(#[from] waterbear_st::Fault),
    /// An enforcer's buffer was full, so an event was dropped.
    #[error("its buffer is full, so an event was dropped")]
    BufferFull,
    /// The event queue was full, so events were dropped.
    #[error("the event queue is full, so events are being dropped")]
    QueueFull,
    /// An event chain did not end, so its remaining events were dropped.
    #[error("an event chain does not end, so its remaining events were dropped")]
    EndlessChain,
    /// A cycle's period was not positive, so it did not start.
    #[error("its period DT is not positive, so it did not start")]
    Period,
    /// A stopped block had no room for more events, so one was dropped.
    #[error("it is stopped and has no room for more events, so one was dropped")]
    TooManyHeld,
    /// A block got an event, but its code does not fit the types of its ports.
    #[error("its code does not fit the types of its ports")]
    Broken,
    /// A task missed its deadline, and ended this long after it was due.
    #[error("its task missed its deadline, and ended {0} after it was due")]
    Late(Time),
    /// The link to another device was full, so an event was dropped.
    #[error("the link to another device is full, so its event was dropped")]
    LinkFull,
    /// Another device sent an event that this version of the plant does not have.
    #[error("it sent an event that this version of the plant does not have, which was dropped")]
    UnknownEvent,
}

/// Something that has gone wrong in a running machine.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{block}: {kind}")]
pub struct Fault {
    /// When the fault happened.
    pub time: Time,
    /// The name of the block at fault, or of the attachment, task, link or device.
    pub block: String,
    /// What has gone wrong.
    pub kind: FaultKind,
}

/// An output event as its receivers get it, after any enforcer, or an input event as its block gets it.
pub struct Sent<'a> {
    /// The machine's time at the event.
    pub time: Time,
    /// The event's port.
    pub port: Port,
    pub(crate) program: &'a Program,
    pub(crate) memory: &'a [u64],
    pub(crate) unasked: bool,
}

impl<'a> Sent<'a> {
    pub(crate) fn new(state: &'a State, program: &'a Program, port: Port) -> Self {
        Sent { time: state.now, port, program, memory: &state.memory, unasked: false }
    }

    /// Whether this is a request that an enforcer has made up or held back. No block waits for its confirmation.
    pub fn is_unasked(&self) -> bool {
        self.unasked
    }

    /// The event's full name.
    pub fn name(&self) -> String {
        self.program.flat().port_name(self.port)
    }

    /// The data that the event is WITH.
    pub fn data(&self) -> impl Iterator<Item = (&str, Value)> {
        let flat = self.program.flat();
        flat.with(self.port).map(|port| (flat.data(port).name.as_str(), self.value(port)))
    }

    /// What an output's receivers have last got, or an input's value.
    pub fn value(&self, output: Port) -> Value {
        Value::read(self.program.type_of(output), self.memory, self.program.address(output))
    }

    /// Each port that the event is WITH, and its words.
    pub fn values(&self) -> impl Iterator<Item = (Port, &[u64])> {
        self.program.flat().with(self.port).map(|port| (port, self.program.words_in(self.memory, port)))
    }

    /// The whole machine's memory at this moment.
    pub fn memory(&self) -> &[u64] {
        self.memory
    }

    /// The data that the event is WITH, as it lies in memory.
    pub fn words(&self) -> Vec<u64> {
        self.values().flat_map(|(_, words)| words).copied().collect()
    }

    /// The event as one line of a trace.
    pub fn json(&self) -> serde_json::Value {
        let data: serde_json::Map<_, _> = self.data().map(|(name, value)| (name.to_owned(), json(&value))).collect();
        serde_json::json!({ "t_us": self.time.microseconds(), "event": self.name(), "data": data })
    }
}

/// A value as a trace shows it. What JSON has no form for is an IEC literal in a string.
pub fn json(value: &Value) -> serde_json::Value {
    let parts = value.parts().into_iter().map(|part| json(&part));
    match &value.ty {
        Type::Elementary(Elementary::Bool) => (value.words[0] != 0).into(),
        Type::Elementary(ty) if ty.is_signed_integer() => (value.words[0] as i64).into(),
        Type::Elementary(ty) if ty.is_whole() => value.words[0].into(),
        Type::Elementary(ty) if ty.is_real() => {
            let text = value.to_string();
            text.parse().ok().and_then(serde_json::Number::from_f64).map_or(text.into(), serde_json::Value::Number)
        }
        Type::Array(_) => parts.collect(),
        Type::Struct(structure) => structure.fields.iter().map(|field| field.name.clone()).zip(parts).collect(),
        _ => value.text().unwrap_or_else(|| value.to_string()).into(),
    }
}

/// An event that is sent in an enforcer's name, with the data that its source last sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Substitute {
    /// The event that is sent.
    pub event: Port,
    /// A bit for each value that the event is WITH, and that has its initial value instead.
    pub withdrawn: u64,
}

impl From<Port> for Substitute {
    fn from(event: Port) -> Self {
        Substitute { event, withdrawn: 0 }
    }
}

impl Substitute {
    /// Whether the value at this position is withdrawn.
    pub fn withdraws(&self, position: usize) -> bool {
        position < u64::BITS as usize && self.withdrawn >> position & 1 == 1
    }
}

/// An enforcer has kept an event back, or has changed or added one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Intervention<'a> {
    /// The name of the enforcer's contract.
    pub contract: &'a str,
    /// The position of the rule that has acted, in a contract of rules.
    pub rule: Option<usize>,
    /// The event that the enforcer has not simply passed on, in an automaton.
    pub event: Option<Port>,
    /// Whether a command that was in effect has been withdrawn.
    pub withdraws: bool,
}

/// Is told what happens in a running machine. By default, each method does nothing.
pub trait Observer {
    /// Whether the observer wants to hear of each event. If not, native code may pass events on by itself.
    fn watching(&self) -> bool {
        true
    }

    /// What is wrong with the blocks, if anything is.
    fn defects(&mut self) -> Option<&mut Defects> {
        None
    }

    /// A block sends an event, whatever an enforcer then makes of it.
    fn raised(&mut self, _port: Port) {}

    /// May act for the enforcer at this position among the attachments, which has got an event with this data. The
    /// events that it gives are sent instead.
    fn decide(&mut self, _enforcer: usize, _event: Port, _data: &[u64]) -> Option<Vec<Substitute>> {
        None
    }

    /// An output event has passed any enforcers, and goes to its receivers. Events that traces leave out are not told.
    fn sent(&mut self, _event: &Sent) {}

    /// An event that has receivers on other devices is sent. The observer is told even while it is not watching.
    fn exported(&mut self, _event: &Sent) {}

    /// An event has come from another device, and goes to its receivers here.
    fn imported(&mut self, _event: &Sent) {}

    /// An input event has reached a block that has no behaviour of its own. The observer is told even while it is not
    /// watching.
    fn requested(&mut self, _event: &Sent) {}

    /// An input event that is watched has sampled its data, and its block is about to run.
    fn sampled(&mut self, _event: &Sent) {}

    /// A watched output pin without QI has left its equipment with another value than the one that it has sampled.
    fn unwritten(&mut self, _event: &Sent) {}

    /// A contract of rules, or one that is [watched](Program::watch_enforcer), has intervened. The observer is told even
    /// while it is not watching.
    fn intervened(&mut self, _time: Time, _intervention: Intervention) {}

    /// Something has gone wrong in the machine.
    fn fault(&mut self, _fault: Fault) {}

    /// The named goal's monitor has changed its verdict.
    fn goal(&mut self, _time: Time, _name: &str, _violated: bool) {}

    /// The named assumption's monitor has changed its verdict.
    fn assumption(&mut self, _time: Time, _name: &str, _broken: bool) {}
}

impl Observer for () {
    fn watching(&self) -> bool {
        false
    }
}
