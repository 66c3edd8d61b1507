//! Probabilities from traces, by the method of Falcone, Faqrizal and Salaün.
//!
//! A [`Language`] is the smallest deterministic automaton for the traces of a model. A [`Learner`] counts how often
//! real traces take each of its transitions, which makes a Markov chain of it.

mod equations;
mod estimate;
mod language;
mod learner;
mod matcher;
mod minimise;
mod study;

pub use self::estimate::Estimate;
pub use self::language::Language;
pub use self::learner::{Learner, Unexpected};
pub use self::study::Study;
