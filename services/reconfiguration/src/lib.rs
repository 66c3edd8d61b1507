//! Strategy enactment: takes incidents to plans, and plans through both votes to the devices.
//!
//! The manager keeps only timers in memory. Each step reads a record, acts, and writes the record back only if nobody else
//! has, so another manager can take over between any two steps, and a deposed one can do no harm.

mod enactment;
mod escalation;
mod foresight;
mod heartbeat;
mod latecomers;
mod manager;
mod operator;
mod pool;
mod proposal;
mod relief;
mod routing;
mod status;

pub use manager::manage;
pub use operator::OperatorService;
pub use pool::BUILT_IN;
pub use proposal::Enroller;
