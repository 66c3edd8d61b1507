//! Which goals get a contract together.

use indexmap::IndexSet;
use waterbear_enforce::{Goal, identifier};
use waterbear_model::Port;
use waterbear_plant::Plant;

use crate::rules::{needs_rules, spans_devices};

/// The goals, as enforcers can keep them, in groups that name no controllable event in common, each in the manifest's
/// order. Where some of a group need rules, those that rules cannot say are a group of their own before it.
pub(crate) fn groups(plant: &Plant) -> Vec<Vec<&Goal>> {
    let controllable = |goal: &Goal| {
        goal.events(plant.flat()).into_iter().filter(|event| plant.policy.controllable.contains(event)).collect()
    };
    let parts = linked(&plant.policy.guarded, controllable).into_iter().flat_map(|group| {
        let is_shared = |goal: &Goal| (goal.never.is_some() || !goal.order().is_empty()) && spans_devices(plant, goal);
        let has_rules = group.iter().any(|goal| needs_rules(goal) || is_shared(goal));
        let is_apart = |goal: &&Goal| has_rules && goal.form.is_none() && goal.never.is_none() && !is_shared(goal);
        <[Vec<&Goal>; 2]>::from(group.into_iter().partition(is_apart))
    });
    parts.filter(|group| !group.is_empty()).collect()
}

/// Parts the items so that no two parts have an event in common. The order stays as it is.
pub(crate) fn linked<T>(items: &[T], events: impl Fn(&T) -> Vec<Port>) -> Vec<Vec<&T>> {
    let mut parts: Vec<(Vec<usize>, Vec<Port>)> = Vec::new();
    for (at, item_events) in items.iter().map(events).enumerate() {
        let linked: Vec<_> =
            parts.extract_if(.., |part| part.1.iter().any(|event| item_events.contains(event))).collect();
        let (members, events): (Vec<_>, Vec<_>) = linked.into_iter().chain([(vec![at], item_events)]).unzip();
        parts.push((members.concat(), events.concat()));
    }
    parts.iter_mut().for_each(|part| part.0.sort_unstable());
    parts.sort();
    parts.into_iter().map(|part| part.0.into_iter().map(|at| &items[at]).collect()).collect()
}

/// The events that some goals name, each once.
pub(crate) fn named(plant: &Plant, goals: &[&Goal]) -> Vec<Port> {
    goals.iter().flat_map(|goal| goal.events(plant.flat())).collect::<IndexSet<Port>>().into_iter().collect()
}

/// The most lines that a contract for so many commands should have, if a person is to read it.
pub(crate) fn line_limit(commands: usize) -> usize {
    20 + 6 * commands
}

/// For a group, which is not empty.
pub(crate) fn contract_name(goals: &[&Goal]) -> String {
    format!("Keep_{}", identifier(&goals[0].name))
}
