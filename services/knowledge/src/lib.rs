//! The knowledge repository: an ordered map with transactions and watches, replicated with Raft.
//!
//! The Raft log is the truth, and is synced before any reply. sled holds the state that the log leads to, and is
//! rebuilt from the log when it is lost. This crate knows nothing of what the records mean.

mod log;
mod node;
mod service;
mod store;
mod transport;

pub use service::KnowledgeService;
