//! Which goal of a new version stands for which of the old.

use std::collections::BTreeSet;

use waterbear_enforce::Goal;
use waterbear_model::Port;
use waterbear_reconfigure::Migration;

/// A goal or an assumption, in terms that are the same in both versions.
pub(super) struct Statement<'a> {
    pub(super) goal: &'a Goal,
    pub(super) meaning: String,
    ports: BTreeSet<String>,
}

impl<'a> Statement<'a> {
    /// Of the old version, with the names that its blocks get in the new.
    pub(super) fn earlier(migration: &Migration, goal: &'a Goal) -> Self {
        let (old, flat) = (&migration.old, migration.old.flat());
        let name = |port: Port| match migration.difference.successors[port.block.index()] {
            Some(next) => {
                flat.port_name(port).replacen(&flat.block(port.block).name, &migration.new.flat().block(next).name, 1)
            }
            None => flat.port_name(port),
        };
        let ports = goal.ports().into_iter().chain(goal.events(flat)).map(|port| name(port).to_uppercase()).collect();
        Statement { goal, meaning: goal.meaning(&old.program, old.library(), &name), ports }
    }

    pub(super) fn later(migration: &Migration, goal: &'a Goal) -> Self {
        let (new, name) = (&migration.new, |port: Port| migration.new.flat().port_name(port));
        let ports = goal.ports().into_iter().chain(goal.events(new.flat())).map(|port| name(port).to_uppercase());
        Statement { goal, meaning: goal.meaning(&new.program, new.library(), &name), ports: ports.collect() }
    }

    fn is_namesake_of(&self, other: &Statement) -> bool {
        self.goal.name.eq_ignore_ascii_case(&other.goal.name)
    }
}

/// Each goal of the new version that the old one has, as the old has it and as the new. They are matched by what they
/// say, or else by their names, or else because one reads all the ports that the other does.
pub(super) fn pairs(migration: &Migration) -> Vec<[Statement<'_>; 2]> {
    let mut earlier: Vec<_> =
        migration.old.policy.goals.iter().map(|goal| Statement::earlier(migration, goal)).collect();
    let mut later: Vec<_> = migration.new.policy.goals.iter().map(|goal| Statement::later(migration, goal)).collect();
    let tests: [fn(&Statement, &Statement) -> bool; 5] = [
        |old, new| old.meaning == new.meaning && old.is_namesake_of(new),
        |old, new| old.meaning == new.meaning,
        |old, new| old.is_namesake_of(new),
        |old, new| old.ports == new.ports,
        |old, new| old.ports.is_subset(&new.ports) || new.ports.is_subset(&old.ports),
    ];
    let mut pairs = Vec::new();
    for fits in tests {
        for new in std::mem::take(&mut later) {
            match earlier.iter().position(|old| fits(old, &new)) {
                Some(at) => pairs.push([earlier.remove(at), new]),
                None => later.push(new),
            }
        }
    }
    let goals = &migration.new.policy.goals;
    pairs.sort_by_key(|[_, new]| goals.iter().position(|goal| goal.name == new.goal.name));
    pairs
}

/// The names of the old version's goals that no goal of the new one says the same as.
pub fn removed_goals(migration: &Migration) -> Vec<&str> {
    let kept: Vec<String> =
        migration.new.policy.goals.iter().map(|goal| Statement::later(migration, goal).meaning).collect();
    let goals = migration.old.policy.goals.iter();
    goals.filter(|goal| !kept.contains(&Statement::earlier(migration, goal).meaning)).map(|goal| &*goal.name).collect()
}

/// The new version's assumptions that the old one does not make.
pub(super) fn added_assumptions(migration: &Migration) -> impl Iterator<Item = &Goal> {
    let made = migration.old.policy.assumptions.iter().map(|stated| Statement::earlier(migration, stated).meaning);
    let made: Vec<String> = made.collect();
    migration
        .new
        .policy
        .assumptions
        .iter()
        .filter(move |stated| !made.contains(&Statement::later(migration, stated).meaning))
}
