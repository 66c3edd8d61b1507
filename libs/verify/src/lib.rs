//! Model checking on the real engine: a [`Verifier`] answers questions, and [`review`] is what a validator runs.
//!
//! A state is the memory between two event chains, and an edge is one chain, started by the environment, a timer or a
//! message. Every search of states takes its steps in [`waterbear_explore`]. Where there are too many, invariants are
//! proved on a circuit, and its runs are replayed on the engine.

mod check;
mod export;
mod logic;
mod reactor;
mod review;
mod symbolic;

pub use check::{Audit, Counterexample, Ending, Finding, Line, Method, Twin, Verifier};
pub use logic::{Logic, Property};
pub use reactor::{Command, Reaction, Reactor};
pub use review::{
    Arena, Cause, Move, Passage, Review, Start, World, certify, devices_under_review, goals_at_stake, goals_relying_on,
    in_words, is_harmless, removed_goals, review, review_migration, review_monitors, review_proven, review_start,
    stranded_commands, threat, waiting_blocks,
};
pub use symbolic::{Blueprint, Evidence};
pub use waterbear_explore::{Assumption, Data, Extent, Limits, Obstacle, Options, Step, Verdict, Watch};
pub use waterbear_learn::{Estimate, Language, Learner, Study, Unexpected};
pub use waterbear_prover::Archive;
