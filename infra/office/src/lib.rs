//! What the services of the manager share: its term of office, the pace of their loops, alarms, and traces.
//!
//! The manager keeps only timers and quality curves in memory. Each step reads a record, acts, and writes the record back
//! only if nobody else has and the manager is still in office. So another can take over between any two steps, and a
//! deposed one does no harm.

mod alarms;
mod office;
mod pace;
mod term;
pub mod traces;

pub use alarms::{Alarms, new_incident};
pub use pace::{IDLE, Pace, REST};
pub use term::{Term, hold_office};
