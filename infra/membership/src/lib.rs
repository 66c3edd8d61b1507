//! What every role shares: who is in the cluster, how to call them and be called, signed votes, and typed access to the
//! repository.

mod access;
mod audit_writer;
mod authority;
mod client;
mod credentials;
mod directory;
mod error;
mod gate;
mod labels;
mod link;
mod listener;
mod member_state;
mod peers;
mod records;
mod repository;
mod roster;
mod ticket;
mod tls;
mod typed;
mod usage;
mod votes;
mod watcher;

pub use access::{Caller, MAX_MESSAGE_BYTES, MAX_STATE_BYTES, has_role, role_name, sees, sees_all};
pub use audit_writer::{AuditWriter, AuditWriter as Clerk, note};
pub use authority::{Authority, TlsKey, key_id};
pub use client::{ClusterClient, ClusterClient as Desk};
pub use credentials::{Credentials, read_toml};
pub use directory::{Directory, View, Voter, endorses, roster_digest, roster_wait, voters};
pub use error::Error;
pub use gate::Gate;
pub use labels::{Selector, check_label};
pub use link::{Link, Network, Reply, cause, within};
pub use listener::listen;
pub use member_state::{MemberState, latest_node, standing};
pub use peers::{NO_LEADER, Peers};
pub use records::{Keys, audit_hash, hash, read_record, record_file, step, word};
pub use repository::{Alias, Repository, Stored, Transaction};
pub use roster::{
    DEFAULT_RETENTION, changed_validators, elector, find_member, is_node, node_addresses, prefixed, put_member,
    set_keys, validator_name,
};
pub use ticket::Ticket;
pub use tls::Tls;
pub use typed::{IncidentName, Key, Numbered, PlanName, RequestName};
pub use votes::{PublicKey, Role, SecretKey, Tally};
pub use watcher::Watcher;
