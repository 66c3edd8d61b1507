//! The model checker against the engine, and against other ways to reach its results.

mod chance;
mod circuits;
mod networks;
mod proofs;
mod review;
mod temporal;
mod traces;
