//! What devices tell each other.

use waterbear_engine::Time;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Event {
        /// A hash of the output's name and of its data's names and types, so it means the same in any version.
        key: u64,
        words: Vec<u64>,
        /// Unless it is 0, the receiver answers with [`Message::Ended`].
        ticket: u64,
    },
    /// All that an event has set off is over, on every device.
    Ended {
        ticket: u64,
        faults: Vec<String>,
    },
    Switch {
        plan: u64,
        note: Note,
    },
}

/// A step in a switch that several devices make together. Each goes to all of them, except a parcel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// It knows that the plan is committed.
    Armed,
    /// It holds its chains, and has dealt with everyone's previous marker. `quiet` if it has sent no event of a held
    /// chain since its own.
    Marker {
        quiet: bool,
    },
    /// State that the receiver takes over, and the time on the sender's clock.
    Parcel {
        words: Vec<u64>,
        now: Time,
    },
    /// It has done all that can fail, and will not give up by itself.
    Ready,
    /// It will switch only if another device has. `view` sums the incarnations that it knows of.
    Stuck {
        view: u64,
    },
    Switched,
    Aborted(String),
}
