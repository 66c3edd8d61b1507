//! Suggests goals for a plant, from what recordings show, what its model proves, and what its structure hints at.
//!
//! A [`Learner`] sums recordings up as [`Experience`], in memory that does not grow with them. [`suggest`] turns that into
//! goals. It proves nothing itself, but asks its caller.

mod demand;
mod drivers;
mod experience;
mod extent;
mod hints;
mod learner;
mod pairs;
mod questions;
mod ranking;
mod timing;
mod watchlist;

pub use demand::Suggestion;
pub use experience::Experience;
pub use learner::Learner;
pub use questions::Prover;
pub use ranking::suggest;
pub use watchlist::Watchlist;
