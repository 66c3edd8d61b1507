//! Temporal logic: formulas, and their evaluation on a state space.

mod atoms;
pub(crate) mod branching;
mod fairness;
mod formula;
mod kripke;
pub(crate) mod linear;
mod syntax;
mod tableau;

pub(crate) use self::atoms::{Atom, Atoms, Reading, View};
pub(crate) use self::formula::Formula;
pub(crate) use self::kripke::{Kripke, Trail};
pub use self::syntax::{Logic, Property};
