//! Running plants, through the built command and over loopback.

mod adaptation;
mod cluster;
mod harness;
mod operation;
mod refusals;
