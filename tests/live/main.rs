//! Running plants, through the built command and over loopback.

mod access;
mod adaptation;
mod alarms;
mod armed;
mod backups;
mod cluster;
mod console;
mod devices;
mod equipment;
mod fleet;
mod floor;
mod forte;
mod goals;
mod harness;
mod independence;
mod limits;
mod line;
mod linearizability;
mod members;
mod membership;
mod operation;
mod outsider;
mod placement;
#[cfg(target_os = "linux")]
mod process;
mod quality;
mod refusals;
mod relay;
mod remote_io;
mod spanning;
mod storage;
mod strategies;
mod takeover;
mod tutorial;
mod verdicts;
mod versions;
