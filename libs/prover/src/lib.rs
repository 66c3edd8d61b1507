//! Finds inductive invariants, counterexamples and guards for a circuit.
//!
//! Each hazard is looked at in its neighbourhood, with all other latches free. A counterexample that the whole circuit
//! cannot repeat shows how the neighbourhood must grow. Small ones are solved with decision diagrams or with IC3.

#![expect(clippy::mutable_key_type, reason = "a set is hashed by its node, which never changes")]

mod cover;
mod game;
mod ic3;
mod image;
mod memory;
mod neighbours;
mod prover;
mod reach;
mod trace;

pub use cover::{Case, Range, Term};
pub use game::{Game, Guards, Lever, Loss};
pub use memory::Archive;
pub use prover::{Outcome, Prover};
pub use trace::Trace;
