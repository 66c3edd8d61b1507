//! Generates contracts that keep a plant's `never` goals, and in [`evolution`] new versions of a project.
//!
//! A goal is read as a Boolean function of a few conditions on the values that receivers have. The contract holds back a
//! controllable event that would make the function true, and sends it as soon as that is safe, unless its source has
//! sent a newer one. Where an uncontrollable event would make it true, the contract first withdraws commands that
//! are in effect, and gives them back later in the same way. It assumes nothing about the order in which events come.

mod arrangements;
mod candidates;
mod conditions;
pub mod evolution;
mod placement;
mod supervisor;
mod text;

use waterbear_enforce::Goal;
use waterbear_model::{Diagnostic, Port};
use waterbear_reconfigure::Plant;

pub use crate::arrangements::{Alternative, arrangements};
pub use crate::candidates::{Candidate, Depth, Situation, enforcers};
use crate::conditions::Conditions;
pub use crate::supervisor::Recovery;
use crate::supervisor::Supervisor;

/// The `never` goals, in groups that share no event. Each group gets a contract of its own.
pub fn groups(plant: &Plant) -> Vec<Vec<&Goal>> {
    let mut groups: Vec<(Vec<&Goal>, Vec<Port>)> = Vec::new();
    for goal in plant.policy.goals.iter().filter(|goal| goal.never.is_some()) {
        let own = goal.events(plant.flat());
        let linked: Vec<_> =
            groups.extract_if(.., |(_, events)| events.iter().any(|event| own.contains(event))).collect();
        let (goals, events): (Vec<_>, Vec<_>) = linked.into_iter().chain([(vec![goal], own)]).unzip();
        groups.push((goals.concat(), events.concat()));
    }
    groups.into_iter().map(|(goals, _)| goals).collect()
}

/// The text of a contract that keeps a group of goals, which is not empty.
pub fn contract(plant: &Plant, goals: &[&Goal], recovery: Recovery) -> Result<String, Diagnostic> {
    let conditions = Conditions::new(plant, goals)?;
    Ok(text::write(&Supervisor::new(&conditions, recovery)?, &conditions))
}
