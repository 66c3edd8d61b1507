//! A [`Plant`], the [`Configuration`]s that it can run in, and the [`Change`] from one to another.

mod change;
mod configuration;
mod operation;
mod plant;
mod starter;

pub use change::Change;
pub use configuration::Configuration;
pub use operation::Retained;
pub use plant::{Plant, Policy, check};
