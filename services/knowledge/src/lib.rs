//! The knowledge repository: an ordered map with transactions and watches, replicated with Raft.
//!
//! A snapshot and the Raft log after it are the truth, and are synced before any reply. sled holds the state that they
//! lead to, and is filled from them at each start. Of the records, this crate knows only the roster and the audit
//! trail.

mod changes;
mod image;
mod ledger;
mod log;
mod medium;
mod membership;
mod node;
mod queries;
mod restore;
mod service;
mod store;
mod table;
mod transport;
mod worker;

pub use image::decode_image;
pub use medium::{Journal, Medium, OnDisk, Recovered, Table};
pub use restore::{Restoration, restore};
pub use service::KnowledgeService;
pub use worker::{Settings, Tuning};
