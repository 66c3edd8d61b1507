//! The built-in plants, and a plant under the faults of its scenario, with the real services and agents in virtual
//! time.

mod fault;
pub mod hardware;
mod person;
mod plants;
pub mod report;
mod run;
mod scenario;
mod site;
mod study;

pub use fault::{Fault, Trouble};
pub use plants::{built_in_plant, built_in_plants};
pub use run::{Outcome, Response, Trial};
pub use scenario::{Scenario, Trigger};
pub use site::{Site, in_virtual_time};
pub use study::{Case, Comparison, Study};
