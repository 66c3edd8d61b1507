//! Who may be in the cluster: invitations, admission, revocation and rotation. Also its list of plants, and the audit
//! trail's readers and its retention.

mod invitations;
mod members;
mod plants;
mod service;
mod trail;

pub use invitations::{decode_token, encode_token, secret_digest};
pub use service::AdministrationService;
pub use trail::{Anchor, Break, check_trail, prune_trail};
