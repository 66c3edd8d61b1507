//! The model checker against the engine, and against other ways to reach its results.

mod chance;
mod networks;
mod review;
mod temporal;
mod traces;
