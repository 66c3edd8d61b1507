//! How devices keep and watch a goal together. Each part is a state machine that takes time and messages.
//!
//! - A [`Party`] is one device's part in handing the tokens of a contract round.
//! - A [`Rota`] is its part in passing the turn round a sequence.
//! - A [`Watchdog`] knows whether another device has lately said that a condition is true.
//! - A [`Clock`] stamps events so that a cause comes before its effect, and a [`Merge`] puts several devices' [`Stream`]s of
//!   events into that order.
//!
//! Messages between two devices arrive in their order, but at any time, and a restart of either end may lose some. A newer
//! message may take the place of one that has not left yet.

mod clock;
mod keeper;
mod note;
mod party;
mod rota;
mod sightings;
mod watchdog;

pub use clock::Clock;
pub use note::{Body, Claim, Layout, Note, Order, Stand, View};
pub use party::{Commands, Demand, Party, Permit, Phase};
pub use rota::{Rota, Step, TurnNote};
pub use sightings::{Item, Merge, Sighting, Sightings, Stream};
pub use watchdog::Watchdog;

use std::time::Duration;

/// How long a device waits by its own clock, so that `time` has passed on one that is up to a fifth slower.
fn at_least(time: Duration) -> Duration {
    time.saturating_add(time / 4)
}

/// How long a device may wait by its own clock, so that `time` has not passed on one that is up to a quarter faster.
fn at_most(time: Duration) -> Duration {
    time - time / 5
}
