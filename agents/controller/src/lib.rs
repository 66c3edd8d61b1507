//! The target system: one device's part in the unanimous vote, and the engine with its monitors, enforcers and links.
//!
//! A [`Controller`] votes and keeps its promises. What it controls is a [`Target`], such as the [`Native`] engine. That
//! has a thread of its own, which does no disk or network work and waits for no service.

mod admission;
mod checkpoint;
mod controller;
mod equipment;
mod fence;
mod interventions;
mod journal;
mod learning;
mod lease;
mod links;
mod mailbox;
mod meters;
mod native;
mod recovery;
mod reel;
mod reports;
mod runtime;
mod service;
mod statistics;
mod storage;
mod target;
mod tokens;
mod trace;
mod upkeep;
mod veto;
mod wire;
mod witness;
mod words;

pub use admission::{Admitted, Version};
pub use controller::Controller;
pub use native::{Execution, Native};
pub use service::AgentService;
pub use storage::Storage;
pub use target::{Decision, Target};
pub use witness::{Sampling, Witness};
