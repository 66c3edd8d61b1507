//! Strategy enactment: takes incidents to plans, and plans through both votes to the devices.
//!
//! The manager keeps only timers and quality curves in memory. Each step reads a record, acts, and writes the record back only if nobody else
//! has and the manager is still in office. So another can take over between any two steps, and a deposed one does no harm.

mod accounts;
mod enactment;
mod escalation;
mod foresight;
mod heartbeat;
mod intake;
mod latecomers;
mod manager;
mod office;
mod operator;
mod pool;
mod proposal;
mod recorder;
mod recount;
mod relief;
mod retention;
mod rollout;
mod rounds;
mod routing;
mod status;
mod stranding;
mod traces;

pub use intake::IntakeService;
pub use manager::manage;
pub use operator::OperatorService;
pub use pool::BUILT_IN;
pub use proposal::Enroller;
pub use recorder::Recorder;
pub use rollout::FleetService;
