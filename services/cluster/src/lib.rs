//! What every role shares: who is in the cluster, how to call them, signed votes, and typed access to the repository.

mod catalog;
mod directory;
mod disk;
mod peers;
mod records;
mod repository;
mod snapshots;
mod votes;

pub use catalog::{
    Catalog, Installation, base, blocking, bundle, contracts, device_changes, enforcer_lists, migration, unbundle,
};
pub use directory::{Directory, Node, Voter};
pub use disk::{claim_folder, write_private};
pub use peers::{Link, MAX_MESSAGE_BYTES, Peers, Token, cause, within};
pub use records::{Keys, hash, now_us, random_id, random_number, step};
pub use repository::{Alias, Repository, Stored, Transaction, Watcher};
pub use snapshots::{Snapshots, Standing, present};
pub use votes::{PublicKey, Role, SecretKey, Tally};
