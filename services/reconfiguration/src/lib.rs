//! Strategy enactment: takes plans through both votes and the commit to the devices, and back again.
//!
//! `waterbear_adaptation::plan` decides, and the [`Enactor`] carries out what it says.

mod agenda;
mod approval;
mod enactor;
mod proposal;
mod record;
mod recount;
mod rollback;
mod voting;

pub use approval::{approve, dismiss};
pub use enactor::Enactor;
pub use proposal::{AdvanceVotes, Enroller, Proposal, check_not_restored, file, read_contracts, request_name};
pub use record::{age, stage};
pub use recount::after_restore;
pub use rollback::start_rollback;
pub use voting::poll;
