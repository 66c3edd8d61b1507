//! The way from one version of a [`Plant`] to another.
//!
//! A [`Migration`] holds the [`Operation`]s in their order, and what they cost each task. A [`Stage`] carries one out on
//! a machine.

mod chains;
mod difference;
mod graft;
mod images;
mod legacy;
mod migration;
mod operation;
mod rules;
pub mod schedule;
mod stage;
mod transformation;

pub use difference::Difference;
pub use legacy::Legacy;
pub use migration::{Consent, Migration};
pub use operation::{Operation, Phase, Target};
pub use stage::Stage;
pub use transformation::{Algorithm, reversed_renames};

// Released programs find these here.
pub use waterbear_plant::{
    Action, Change, Configuration, Connection, Gauge, HORIZON, Merit, Movable, Patience, Plant, Policy, Retained,
    built_in, check, enforced_loss, excess_loss, is_modelled, mark_modelled, modelled, time_setting,
};
