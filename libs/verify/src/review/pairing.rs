//! Which goal of a new version stands for which of the old.

use waterbear_enforce::Goal;
use waterbear_reconfigure::{Migration, Plant};

pub(super) fn meaning(goal: &Goal, plant: &Plant) -> String {
    goal.meaning(&plant.program, plant.library())
}

fn ports(goal: &Goal, plant: &Plant) -> Vec<String> {
    let flat = plant.flat();
    let mut names: Vec<String> =
        goal.ports().into_iter().chain(goal.events(flat)).map(|own| flat.port_name(own)).collect();
    names.sort();
    names
}

/// Each goal of the new version that the old one has, as the old has it and as the new. They are matched by what they say,
/// or else by their names, or else by the ports that they read.
pub(super) fn pairs(migration: &Migration) -> Vec<[&Goal; 2]> {
    let (old, new) = (&*migration.old, &*migration.new);
    let named = |goal: &Goal, _: &Plant| goal.name.to_uppercase();
    let reading = |goal: &Goal, plant: &Plant| ports(goal, plant).join(" ");
    let both = |goal: &Goal, plant: &Plant| named(goal, plant) + &meaning(goal, plant);
    let keys: [&dyn Fn(&Goal, &Plant) -> String; 4] = [&both, &meaning, &named, &reading];
    let (mut earlier, mut later): (Vec<&Goal>, Vec<&Goal>) =
        (old.policy.goals.iter().collect(), new.policy.goals.iter().collect());
    let mut pairs = Vec::new();
    for key in keys {
        let mut known: Vec<String> = earlier.iter().map(|own| key(own, old)).collect();
        later.retain(|goal| {
            let Some(at) = Some(key(goal, new)).and_then(|own| known.iter().position(|other| *other == own)) else {
                return true;
            };
            known.remove(at);
            pairs.push([earlier.remove(at), *goal]);
            false
        });
    }
    pairs.sort_by_key(|own| new.policy.goals.iter().position(|goal| goal.name == own[1].name));
    pairs
}

/// The names of the old version's goals that no goal of the new one says the same as.
pub fn removed_goals(migration: &Migration) -> Vec<&str> {
    let (old, new) = (&*migration.old, &*migration.new);
    let kept: Vec<String> = new.policy.goals.iter().map(|own| meaning(own, new)).collect();
    old.policy.goals.iter().filter(|own| !kept.contains(&meaning(own, old))).map(|own| &*own.name).collect()
}
