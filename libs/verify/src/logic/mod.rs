//! Temporal logic: formulas, and their evaluation on a state space.

pub(crate) mod branching;
mod fairness;
mod formula;
mod kripke;
pub(crate) mod linear;
mod syntax;
mod tableau;

pub(crate) use self::formula::Formula;
pub(crate) use self::kripke::{Kripke, Trail};
pub use self::syntax::{Logic, Property};
