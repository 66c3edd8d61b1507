//! Turns stored records into the values that the libraries work on: projects into compiled plants, the devices'
//! snapshots into one machine's memory, and an incident's steps into its share of the loss.

mod catalog;
mod losses;
mod observation;
mod plants;
mod snapshots;

pub use catalog::{
    Catalog, Installation, base, bundle, contracts, device_changes, enforcer_lists, migration, unbundle,
};
pub use losses::{
    charge, class_name, decode_curve, encode_curve, is_charged, milestones, phase_edges, phase_losses, total_loss,
};
pub use observation::{doubt, is_recorded};
pub use plants::{Plants, no_such_plant};
pub use snapshots::{CompiledSituation, CompiledSituation as Standing, Snapshots, present};
