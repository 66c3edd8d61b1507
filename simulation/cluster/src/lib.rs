//! The real services and agents on simulated machines, in virtual time, under faults that follow from a seed.
//!
//! Everything from the gate inwards is the product's own code. The network stands in for TCP, TLS and HTTP/2, and the
//! disks for raft-engine, sled and the file system.

mod endurance;
mod faults;
mod invariants;
mod machine;
mod plant;
mod sabotage;
mod supply;
mod trial;
mod workload;
mod world;

pub use endurance::{Sample, endure};
pub use machine::whereabouts;
pub use sabotage::Sabotage;
pub use supply::supply_trial;
pub use trial::{Report, trial};
