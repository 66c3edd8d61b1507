//! The agent's target for a controller that runs by itself, and is only read.
//!
//! A thread samples FORTE through watches, and other controllers through the manifest's signals. The controller crate's
//! witness judges the samples. Nothing here can write to equipment or change a device: `questions.rs` has all that FORTE is
//! ever asked, and the drivers' readings cannot send.

mod agenda;
mod questions;
mod sampler;
mod signals;
mod target;
mod watches;

pub use target::{Observer, Sources};
