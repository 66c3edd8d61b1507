//! A stock 4diac FORTE device as a controller's target, driven over the management protocol.
//!
//! FORTE has no enforcers, monitors or links, and cannot hold events. It takes a migration one operation at a time. Its
//! goals are only observed.

mod client;
mod deployment;
mod sequence;
mod spelling;
mod standard;
mod target;

pub use target::Forte;
