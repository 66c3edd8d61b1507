//! Probabilities from traces, by the method of Falcone, Faqrizal and Salaün.
//!
//! A [`Language`] is the smallest deterministic automaton for the traces of a model. A [`Learner`] counts how often
//! real traces take each of its transitions, which makes a Markov chain of it.

mod equations;
mod estimate;
mod export;
mod language;
mod learner;
mod matcher;
mod minimise;
mod study;

pub use estimate::Estimate;
pub use language::Language;
pub use learner::{Learner, Unexpected};
pub use study::Study;
