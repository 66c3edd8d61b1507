//! One step of a recording, and what a recording says about itself.

use waterbear_engine::Time;
use waterbear_model::Port;

/// What an [`Entry`] stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// Time has passed, and nothing has happened.
    #[default]
    Wait,
    /// An output event has been sent, or an input event has arrived, with these values.
    Event,
    /// A person has sent these events with these values.
    Trigger,
    /// Since the last row, these values have changed and these events have come. One that is there twice has come several times.
    Row,
    /// A row that was taken so late that nobody knows when its changes came.
    LateRow,
    /// The recording begins, or begins again, in a plant that is running and has these values.
    Start,
    /// Some events are missing here.
    Gap,
    /// Until the next start, only the events of equipment and the recorded inputs are there.
    Pause,
}

impl Kind {
    pub(crate) const ALL: [Kind; 8] =
        [Kind::Wait, Kind::Event, Kind::Trigger, Kind::Row, Kind::LateRow, Kind::Start, Kind::Gap, Kind::Pause];
}

/// One step of a recording. It is made to be filled again and again.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    /// The time since the plant's start, or on a table's clock.
    pub time: Time,
    /// What the entry stands for.
    pub kind: Kind,
    /// The entry's events.
    pub events: Vec<Port>,
    /// Each port that has a value, and the number of its words.
    ports: Vec<(Port, usize)>,
    words: Vec<u64>,
    /// For a start, the blocks' state as JSON, if that is known.
    pub(crate) state: Option<String>,
}

impl Entry {
    /// Makes an entry with no events and no values.
    pub fn new(time: Time, kind: Kind) -> Entry {
        Entry { time, kind, ..Entry::default() }
    }

    /// Makes this entry a new one, and keeps its memory.
    pub fn begin(&mut self, time: Time, kind: Kind) {
        (self.time, self.kind, self.state) = (time, kind, None);
        self.events.clear();
        self.ports.clear();
        self.words.clear();
    }

    /// Adds a port's value. With no words, it says that the value is no longer known.
    pub fn set(&mut self, port: Port, words: &[u64]) {
        self.ports.push((port, words.len()));
        self.words.extend_from_slice(words);
    }

    /// Each port with its words, as they were [set](Self::set).
    pub fn values(&self) -> impl Iterator<Item = (Port, &[u64])> + Clone {
        self.ports.iter().scan(&self.words[..], |rest, (port, length)| Some((*port, rest.split_off(..*length)?)))
    }

    /// Whether the entry has neither an event nor a value.
    pub fn is_empty(&self) -> bool {
        self.events.is_empty() && self.ports.is_empty()
    }
}

/// What a recording says about itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Preamble {
    /// For a sampled recording, by how much its times may be wrong. That is 0 for a table.
    pub slack: Option<Time>,
    /// For a table or for samples, the values and the events that it has.
    pub columns: Option<Vec<Port>>,
    /// For a trace, the input events that have entries. All others are worked out from the connections.
    pub inputs: Vec<Port>,
    /// For a trace, the other input events at which enforcers have sat. What those have got cannot be worked out.
    pub enforced: Vec<Port>,
    /// The device whose events alone a trace has, if it is only one's. It then has every trigger too.
    pub device: Option<String>,
    /// Whether a trace begins in a plant that was running.
    pub is_mid_run: bool,
}
