//! Every decision of an adaptation, as synchronous functions with no I/O and no clock.
//!
//! A service reads the records, turns them into the types here, and calls a `decide`. That changes the state and gives
//! effects. The service carries them out in a task of the record's own, and brings each outcome back as an event.
//!
//! What a record needs next follows from its state and the facts alone. So another manager can take over between any two
//! steps, an event that is lost is made up for by the next wake-up, and one that comes late or twice changes nothing.

pub mod agenda;
mod identifiers;
pub mod incident;
pub mod plan;
pub mod rollback;
mod step;
pub mod vote;

pub use identifiers::{Generation, IncidentId, PlanId};
pub use step::StepKind;
