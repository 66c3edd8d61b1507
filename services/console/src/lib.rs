//! The console: pages about plants for a browser, and the endpoint that Prometheus scrapes.
//!
//! It is a client of each plant's cluster, and keeps only its sessions. The roster says what a person may see and do,
//! and the cluster holds the console itself to the role of its own credentials.

mod actions;
mod connection;
mod frame;
mod health;
mod layout;
mod pages;
mod parts;
mod routes;
mod server;
mod sessions;
mod site;
mod visit;

pub use routes::{Console, sign_in_link};
pub use server::serve_metrics;
