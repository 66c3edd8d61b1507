//! Running plants, through the built command and over loopback.

mod access;
mod adaptation;
mod backups;
mod cluster;
mod console;
mod devices;
mod floor;
mod forte;
mod goals;
mod harness;
mod limits;
mod line;
mod linearizability;
mod members;
mod membership;
mod operation;
mod outsider;
mod placement;
mod quality;
mod refusals;
mod relay;
mod storage;
mod strategies;
mod takeover;
mod tutorial;
mod versions;
