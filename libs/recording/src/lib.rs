//! Recordings of a plant, and what follows from them while no block runs.
//!
//! A recording is a row of [entries](Entry). It is *traced* if they are the events that blocks have sent, and *sampled* if
//! they are rows of values. A [`Recording`] reads either kind from a file, a [`Tape`] holds them in memory, and a [`Judge`]
//! plays them to the same monitors that a device has.

mod entry;
mod frame;
mod judge;
mod player;
mod reading;
mod rerun;
mod tape;
mod values;
mod writing;

pub use entry::{Entry, Kind, Preamble};
pub use frame::Frame;
pub use judge::{Doubt, Finding, Judge, Standing};
pub use player::{Player, goal_inputs, goal_ports, origin};
pub use reading::{Head, Recording};
pub use rerun::Rerun;
pub use tape::Tape;
