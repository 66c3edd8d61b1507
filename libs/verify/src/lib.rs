//! State spaces of applications, and the [`review`] that a validator gives a change.
//!
//! A state is the memory of the real engine between two event chains. A step is one chain, started by the environment
//! or by a timer. Any running timer may fire next, so what holds here holds whatever the durations are.

mod cone;
mod deadlock;
mod review;
mod space;
mod version;

pub use review::{Cause, Limits, Review, Verdict, review};
pub use version::{goals_at_stake, review_migration};
