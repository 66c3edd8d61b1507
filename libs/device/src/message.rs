//! What devices tell each other.

use sha2::{Digest, Sha256};
use waterbear_engine::Time;

/// A message from one device to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// An output event that has receivers on the other device.
    Event {
        /// A hash of the output's name and of its data's names and types, so it means the same in any version.
        key: u64,
        /// The data that the event is WITH, as it lies in memory.
        words: Vec<u64>,
        /// The ticket of the event's chain. Unless it is 0, the receiver answers with [`Message::Ended`].
        ticket: u64,
    },
    /// All that an event has set off is over, on every device.
    Ended {
        /// The ticket that came with the event.
        ticket: u64,
        /// The faults that the chain has caused, as text.
        faults: Vec<String>,
    },
    /// A step in a switch that the two devices make together.
    Switch {
        /// The number of the plan that the switch carries out.
        plan: u64,
        /// The step that the sender has taken.
        note: Note,
    },
    /// What the devices of a goal or a contract tell each other.
    Goal {
        /// A hash that stands for the contract, the watchdog or the goals, and means the same on each device.
        topic: u64,
        /// The time on the sender's [clock of cause](waterbear_coordinate::Clock).
        stamp: u64,
        /// What is told.
        word: Word,
    },
}

/// What the devices of a goal or a contract tell each other. A newer word on a topic can stand in for an older one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Word {
    /// Nothing but the stamp.
    Clock,
    /// All that the sender has to say about a contract's tokens.
    Tokens(waterbear_coordinate::Note),
    /// All that the sender has to say about a sequence.
    Turn(waterbear_coordinate::TurnNote),
    /// A watchdog asks whether its condition is true.
    Question {
        /// A random number that the watchdog draws each time it starts.
        asker: u64,
        /// The time on its device's own clock.
        at: Time,
    },
    /// The condition has been true since the question with these values came.
    Answer {
        /// The question's number.
        asker: u64,
        /// The question's time.
        at: Time,
    },
    /// The events that some goals read, for the device that watches them.
    Sightings(waterbear_coordinate::Sightings),
}

impl Word {
    /// Takes in a newer word on the same topic.
    pub(crate) fn absorb(&mut self, newer: Word) {
        match (self, newer) {
            (Word::Sightings(older), Word::Sightings(newer)) => older.absorb(newer),
            (older, newer) => *older = newer,
        }
    }
}

/// The first eight bytes of a text's hash.
pub(crate) fn digest(text: &str) -> u64 {
    Sha256::digest(text).iter().take(8).fold(0, |key, byte| key << 8 | u64::from(*byte))
}

/// A step in a switch that several devices make together. Each goes to all of them, except a parcel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// The sender knows that the plan is committed.
    Armed,
    /// The sender holds its chains, and has dealt with everyone's previous marker.
    Marker {
        /// Whether the sender has sent no event of a held chain since its own previous marker.
        quiet: bool,
    },
    /// State that the receiver takes over from the sender.
    Parcel {
        /// The state, as words.
        words: Vec<u64>,
        /// The time on the sender's clock.
        now: Time,
    },
    /// The sender has done all that can fail, and will not give up by itself.
    Ready,
    /// The sender will switch only if another device has.
    Stuck {
        /// The sum of the incarnations that the sender knows of.
        view: u64,
    },
    /// The sender has switched to the new version.
    Switched,
    /// The sender has given the switch up, for this reason.
    Aborted(String),
}
