//! One device's share of a plant, as a state machine: a [`Device`] takes time and [`Message`]s, and tells its
//! [`Surroundings`] what to send. An [`Outbox`] and an [`Inbox`] make a link of a connection that may break. A [`Switch`]
//! is its part in a migration.

mod abort;
mod agreement;
mod chains;
mod coordinator;
mod device;
mod hands;
mod link;
mod message;
mod sequencer;
mod share;
mod switch;
mod testimony;
mod watch;
mod wiring;

pub use abort::Abort;
pub use coordinator::Tokens;
pub use device::Device;
pub use link::{Inbox, LINK_EVENTS, Outbox};
pub use message::{Message, Note, Word};
pub use sequencer::Turn;
pub use share::Share;
pub use switch::{Conclusion, Switch};
pub use wiring::Surroundings;
