//! A [`Plant`], the [`Configuration`]s that it can run in, and the ways from one to another.
//!
//! A [`Change`] exchanges contracts. A [`Migration`] leads to another version of the project: it holds the
//! [`Operation`]s in their order, and what they cost each task. A [`Stage`] carries one out on a machine.

mod chains;
mod change;
mod configuration;
mod deployment;
mod difference;
mod forecast;
mod images;
mod legacy;
mod measurement;
mod merit;
mod migration;
mod models;
mod operation;
mod placement;
mod plant;
mod policy;
mod rules;
pub mod schedule;
mod settings;
mod stage;
mod starter;
mod transformation;

pub use change::Change;
pub use configuration::Configuration;
pub use difference::{Connection, Difference};
pub use forecast::{HORIZON, enforced_loss, excess_loss};
pub use legacy::Legacy;
pub use merit::{Gauge, Merit};
pub use migration::{Consent, Migration};
pub use models::{is_modelled, mark_modelled, modelled};
pub use operation::{Action, Operation, Phase, Target};
pub use placement::Movable;
pub use plant::{Plant, check};
pub use policy::Policy;
pub use settings::{Patience, Retained, time_setting};
pub use stage::Stage;
pub use transformation::{Algorithm, reversed_renames};
pub use waterbear_production::built_in;
