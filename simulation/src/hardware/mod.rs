//! What stands in for the network and the disks in virtual time.

mod disk;
mod network;

pub use disk::{Drive, Health};
pub use network::{Adapter, Endpoint, Net, NetworkFaults, NetworkFaults as Weather};
