//! Running plants, through the built command and over loopback.

mod adaptation;
mod cluster;
mod devices;
mod forte;
mod goals;
mod harness;
mod operation;
mod refusals;
mod relay;
mod versions;
