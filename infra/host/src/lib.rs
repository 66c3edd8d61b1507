//! One process's share of a cluster: any roles, behind one gate. Also the members and keys that a cluster begins with.

mod agents;
mod founding;
mod gauges;
mod host;
mod manager;
mod serving;
mod upkeep;

pub use founding::{ADMIN, Founding, NODE_ROLES, certify};
pub use host::{Amendment, Host, Setup};
pub use manager::manage;
pub use upkeep::ROSTER_FILE;
pub use waterbear_controller::Execution;
