//! Generates contracts that keep a plant's goals, and in [`evolution`] new versions of a project.
//!
//! A contract holds back a controllable event that would lead to a violation, and sends it as soon as that is safe,
//! unless its source has sent a newer one. There are four generators.
//!
//! - *Rules* keep the goals with time and values, and those `never` goals that need no look ahead. Only they can
//!   span devices.
//! - The *supervisor* reads the other `never` goals as a Boolean function of a few conditions, and assumes nothing about the order
//!   in which events come. Where an uncontrollable event would violate a goal, it first withdraws commands.
//! - *Guards* look ahead on a circuit, one goal at a time, and so suit a plant of any size.
//! - The *game* takes any goal, and plays against the engine: either against the application, or against chaos.

mod arrangements;
mod candidates;
mod conditions;
pub mod evolution;
mod game;
mod groups;
mod guards;
mod placement;
mod rules;
mod spanning;
mod supervisor;
mod synthesis;
mod text;

pub use crate::arrangements::{Alternative, arrangements};
pub use crate::candidates::{Candidate, Depth, Situation, enforcers, plain_fixes, proof, watched_enforcers};
pub use crate::spanning::warnings_across_devices;
pub use crate::synthesis::{Synthesis, synthesize, watched_synthesis};
