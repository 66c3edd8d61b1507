//! The built-in plants, fault scenarios, and the resilience that a fault costs.

mod plants;
mod resilience;
mod scenario;

pub use plants::{built_in_demos, built_in_plant, built_in_plants};
pub use resilience::resilience_loss;
pub use scenario::Scenario;
