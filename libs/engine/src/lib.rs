//! Executes a network of function blocks.
//!
//! A [`Program`] is a flat system with every name resolved to an index. A [`Machine`] holds its whole state in one
//! vector of words, takes time and inputs as arguments, and tells an [`Observer`] what happens. The controller, the
//! offline commands and the model checker all step this one engine. It has no clock, thread or I/O of its own.

mod abstraction;
pub mod anatomy;
mod attachment;
mod boundary;
mod carry;
mod check;
mod clock;
mod compile;
mod defects;
mod generics;
mod inner;
mod layout;
mod machine;
mod memo;
mod native;
mod network;
mod observer;
mod playback;
mod probe;
mod program;
mod relevance;
mod resumption;
mod script;
mod stand_ins;
mod standard;
mod stimulus;

pub use attachment::{
    Alarm, Attachment, BUFFER_COUNT, BUFFER_FULL, DUE, ENTER, GATHER, HELD, HOLDS, LEAVE, RELEASE_LATCH, RULE, Role,
    SETTLE, TOGGLE, WITHDRAWS, Wiring,
};
pub use boundary::{Boundary, Channel, Endpoint, Handshake, OutputPin};
pub use carry::{Carry, StatePart};
pub use check::check;
pub use clock::{Clock, ClockKind, Precedence, is_clock};
pub use defects::{Defect, Defects};
pub use generics::Compilations;
pub use layout::Slot;
pub use machine::{
    Counters, Departure, Machine, Progress, STATE_VARIABLE, Scheduler, Successor, Task, Timing, Transit,
};
pub use native::{Effort, release_free_memory};
pub use network::{Delivery, Focus, Lane, Route};
pub use observer::{Fault, FaultKind, Intervention, Observer, Sent, Substitute, Time, json};
pub use playback::{Cue, Unfinished};
pub use probe::{HAS_PASSED, PROBE_SOURCE, Probe};
pub use program::Program;
pub use relevance::{Field, Slice};
pub use resumption::{Resumption, Subject, Test, compare, goal_word};
pub use script::Script;
pub use stand_ins::StandIns;
pub use standard::{built_in, communication_family, listed_types};
pub use stimulus::Stimulus;
