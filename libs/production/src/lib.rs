//! A [`Line`] of stations, the [`Routes`] that its workpieces take, and the blocks that make them do so.
//!
//! A workpiece is a number and a stage, which stands for its product and for how much of the recipe is done. Each station
//! has a table that says, for every stage, whether to work on it or where to send it. New routes are only new tables.

mod blocks;
mod line;
mod network;
mod planner;
mod routes;
mod simplex;
mod siting;
mod tables;

pub use blocks::built_in;
pub use line::Line;
pub use routes::Routes;
pub use siting::misplaced;
