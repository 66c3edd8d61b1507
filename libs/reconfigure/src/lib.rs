//! A [`Plant`], the [`Configuration`]s that it can run in, and the [`Change`] from one to another.

mod change;
mod configuration;
mod plant;
mod starter;

pub use change::Change;
pub use configuration::Configuration;
pub use plant::{Plant, Policy, check};
