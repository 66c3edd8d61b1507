//! What devices tell each other.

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
