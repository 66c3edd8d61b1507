//! Running plants, through the built command and over loopback.

mod adaptation;
mod cluster;
mod devices;
mod floor;
mod forte;
mod goals;
mod harness;
mod line;
mod operation;
mod outsider;
mod placement;
mod refusals;
mod relay;
mod strategies;
mod versions;
