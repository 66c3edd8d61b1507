//! Quality over time, and what its dips cost: the integral of lost quality, in seconds of full production.
//!
//! Times are microseconds on any one clock. Quality runs from 0 to 1.

mod curve;
mod episode;
mod meter;
mod recording;
mod restart;
pub mod table;

pub use curve::Curve;
pub use episode::{Class, Episode, Milestones, PHASES, Pace, assess};
pub use meter::Meter;
pub use recording::{Recording, Track, weighted_mean};
pub use restart::Restart;

/// Converts microseconds to seconds.
pub fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}
