//! The target system: one device's engine with its monitors and enforcers, and its part in the unanimous vote.
//!
//! The engine has a thread of its own, which does no disk or network work and waits for no service.

mod admission;
mod checkpoint;
mod controller;
mod reports;
mod runtime;
mod service;

pub use controller::Controller;
pub use service::AgentService;
