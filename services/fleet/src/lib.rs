//! Roll-outs: one change carried to many plants, and the gRPC service for commands about many plants.

mod rollout;
mod service;
mod target;
mod watch;

pub use rollout::carry_out;
pub use service::FleetService;
