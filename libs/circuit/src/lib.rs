//! Transition systems of Boolean gates, and the solvers that decide questions about them.
//!
//! A [`Circuit`] has latches, which hold its state, and moves, each of which changes a few of them. This crate knows
//! nothing of plants, and searches no states.

mod aig;
mod aiger;
mod budget;
mod circuit;
mod diagrams;
mod neighbourhood;
mod order;
mod sat;
mod sum;
mod walk;

pub use aig::{Aig, Lit};
pub use budget::{Budget, Exhausted};
pub use circuit::{Circuit, Hazard, Latch, Move, Place};
pub use diagrams::{Diagrams, Set};
pub use neighbourhood::Neighbourhood;
pub use sat::Solver;
pub use sum::{Sum, Thresholds};
pub use walk::Walk;
