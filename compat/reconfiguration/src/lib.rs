//! The manager and its gRPC services, for programs that use them under this name.

pub use waterbear_enactment::Enroller;
pub use waterbear_fleet::FleetService;
pub use waterbear_host::manage;
pub use waterbear_operations::{IntakeService, OperatorService, Recorder};
pub use waterbear_strategy::BUILT_IN;
