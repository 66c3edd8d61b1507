//! Model checking on the real engine: a [`Verifier`] answers questions, and [`review`] is what a validator runs.
//!
//! A state is the memory between two event chains, and an edge is one chain, started by the environment, a timer or a
//! message. Every search takes its steps in `space`.

mod chance;
mod check;
mod cone;
mod export;
mod graph;
mod grounds;
mod limits;
mod logic;
mod reactor;
mod review;
mod space;

pub use chance::{Estimate, Language, Learner, Study, Unexpected};
pub use check::{Audit, Counterexample, Ending, Extent, Finding, Line, Options, Twin, Verdict, Verifier};
pub use grounds::{Assumption, Obstacle};
pub use limits::{Limits, Watch};
pub use logic::{Logic, Property};
pub use reactor::{Command, Reaction, Reactor};
pub use review::{
    Arena, Cause, Move, Passage, Review, Start, World, devices_under_review, goals_at_stake, goals_relying_on,
    in_words, is_harmless, removed_goals, review, review_migration, review_monitors, review_start, stranded_commands,
    threat, waiting_blocks,
};
pub use space::{Data, Step};
