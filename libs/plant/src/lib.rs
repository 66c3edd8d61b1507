//! A [`Plant`] is a project bound to its manifest. A [`Configuration`] adds the contracts in force, and a [`Change`]
//! exchanges them.

mod action;
mod change;
mod configuration;
mod connection;
mod deployment;
mod forecast;
mod measurement;
mod merit;
mod models;
mod observation;
mod placement;
mod plant;
mod policy;
mod settings;
mod signals;
mod starter;
mod times;

pub use action::Action;
pub use change::Change;
pub use configuration::Configuration;
pub use connection::Connection;
pub use forecast::{HORIZON, enforced_loss, excess_loss};
pub use merit::{Gauge, Merit};
pub use models::{is_modelled, mark_modelled, modelled};
pub use observation::{is_observed, mark_observed, observed};
pub use placement::Movable;
pub use plant::{Plant, check};
pub use policy::Policy;
pub use settings::{Patience, Retained, time_setting};
pub use signals::Signal;
pub use starter::{Starter, starter};
pub use times::Times;
pub use waterbear_production::built_in;
