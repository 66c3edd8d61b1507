//! Time, chance, files and threads. Services and agents get them only from here and from Tokio, so that a simulation
//! can stand in for all of them.

mod chance;
pub mod disk;
mod folder;
mod search;
mod simulator;
mod threads;

pub use chance::{now_us, random_bytes, random_id, random_number};
pub use folder::claim_folder;
pub use search::{SearchError, Watch, search};
pub use simulator::{Simulator, is_simulated, simulate, with_simulator};
pub use threads::{Jobs, blocking, joined};
pub use waterbear_realtime::Worker;
