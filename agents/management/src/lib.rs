//! The IEC 61499 management protocol, as 4diac IDE speaks it, and two devices that answer it.
//!
//! A [`Server`] decodes requests and keeps the watches. A [`Standalone`] device runs what is deployed to it, and a
//! [`ReadOnly`] one shows a machine that something else is in charge of. A [`Caller`] is the other end.

mod caller;
mod design;
mod device;
mod inspection;
mod read_only;
mod reply;
mod request;
mod resource;
mod runner;
mod server;
mod shelf;
mod types;
mod watches;
mod wire;

pub use caller::{Caller, read_literal};
pub use device::Standalone;
pub use inspection::literal;
pub use read_only::{Look, ReadOnly};
pub use reply::{Reason, Refusal};
pub use server::{Device, Server};
pub use wire::{read_string, write_string};
