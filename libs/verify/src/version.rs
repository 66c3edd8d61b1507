//! Judges a migration: no goal that holds in the old version may be violated in the new one, wherever the switch falls.

use std::sync::Arc;

use waterbear_enforce::Goal;
use waterbear_engine::Machine;
use waterbear_model::BlockId;
use waterbear_reconfigure::{Configuration, Migration, Stage};

use crate::cone::{Blocks, Influence};
use crate::review::{Cause, Limits, Review, Verdict, trespass};
use crate::space::{Origin, Recorder, Space, Step, tell_run};

fn watched(goal: &Goal) -> impl Iterator<Item = BlockId> {
    goal.never.ports().into_iter().map(|port| port.block)
}

/// The goals that both versions have and that the migration can affect, each as the old version has it and as the new.
pub fn goals_at_stake<'a>(migration: &'a Migration, new: &Configuration) -> Vec<[&'a Goal; 2]> {
    let goals = migration.new.policy.goals.iter().filter_map(|goal| {
        let earlier = migration.old.policy.goals.iter().find(|own| own.name.eq_ignore_ascii_case(&goal.name))?;
        Some([earlier, goal])
    });
    let goals: Vec<[&Goal; 2]> = goals.collect();
    if goals.is_empty() {
        return goals;
    }
    let (influence, difference) = (Influence::new([&new.program; 2]), &migration.difference);
    let mut touched: Blocks = migration.new.flat().ids().map(|id| !difference.is_kept(id)).collect();
    migration.stopped().filter_map(|id| difference.stays_as(id)).for_each(|id| touched[id.index()] = true);
    let affected = |[earlier, goal]: &[&Goal; 2]| {
        earlier.never.text() != goal.never.text()
            || influence.upstream(watched(goal)).iter().zip(&touched).any(|(a, b)| *a && *b)
    };
    goals.into_iter().filter(affected).collect()
}

/// The configurations are those of all devices together, and `present` is the memory of the old, if it runs.
pub fn review_migration(
    migration: &Arc<Migration>,
    [old, new]: [&Configuration; 2],
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Review {
    let goals = goals_at_stake(migration, new);
    match trespass(&migration.new, &new.enforcers, Cause::Operator) {
        Some(refusal) => refusal,
        None if goals.is_empty() => {
            Review { verdict: Verdict::Valid, reason: "no goal depends on the change".to_owned(), states: 0 }
        }
        None => explore(migration, [old, new], &goals, present, limits).unwrap_or_else(|reason| Review {
            verdict: Verdict::Unknown,
            reason,
            states: 0,
        }),
    }
}

fn explore(
    migration: &Arc<Migration>,
    [old, new]: [&Configuration; 2],
    goals: &[[&Goal; 2]],
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Result<Review, String> {
    let flats = [migration.old.flat(), migration.new.flat()];
    let names = [0, 1].map(|side| goals.iter().map(|goal| &*goal[side].name).collect::<Vec<&str>>());
    let restricted = |own: &Configuration, kept: &[bool]| Configuration {
        program: Arc::new(own.program.restricted(kept)),
        ..own.clone()
    };

    let new_kept = Influence::new([&new.program; 2]).upstream(goals.iter().flat_map(|goal| watched(goal[1])));
    let new = restricted(new, &new_kept);
    let new_slice = new.program.slice(&new_kept, &names[1], []);
    let transformed = || migration.algorithms.iter().flat_map(|algorithm| algorithm.reads());
    let origins =
        flats[1].ids().filter(|id| new_kept[id.index()]).filter_map(|id| migration.difference.origins[id.index()]);
    let seeds = goals.iter().flat_map(|goal| watched(goal[0])).chain(origins).chain(transformed().map(|own| own.0));
    let old_kept = Influence::new([&old.program; 2]).upstream(seeds);
    let old = restricted(old, &old_kept);
    let carried = new_slice.variables(flats[1]).filter_map(|variable| migration.source_of(variable));
    let old_slice = old.program.slice(&old_kept, &names[0], carried.chain(transformed()));
    let steps = [Step::all(&old.program, &old_slice, &old_kept)?, Step::all(&new.program, &new_slice, &new_kept)?];

    let mut before = Space::new(old.program.clone(), &old_slice, limits);
    present.map(|memory| before.resume(memory)).transpose()?;
    before.start(None)?;
    before.explore(&steps[0])?;
    let mut after = Space::new(new.program.clone(), &new_slice, limits);
    let (fresh, blank) = (Stage::new(migration.clone(), None, [&old, &new]), Machine::new(old.program.clone()));
    for state in 0..before.len() as u32 {
        let (mut machine, mut stage, mut recorder) = (blank.clone(), fresh.clone(), Recorder::default());
        before.load(state, &mut machine);
        // Where an algorithm fails, the old version goes on.
        if (0..fresh.steps().len()).all(|step| stage.perform(step, &machine).is_ok()) {
            stage.commit(&mut machine, &mut recorder);
            after.settle(&mut machine, &mut recorder, Origin::Switch(state))?;
        }
    }
    // A device that restarts runs the new version from its cold start.
    after.start(None)?;
    after.explore(&steps[1])?;

    let (states, mut findings) = (before.len() + after.len(), Vec::new());
    for [earlier, goal] in goals {
        findings.push(match after.violation(&goal.name) {
            None => format!("{} holds", goal.name),
            Some(_) if before.violation(&goal.name).is_some() => format!("{} can be violated, as before", goal.name),
            Some(_) if earlier.never.text() != goal.never.text() && migration.operations.is_empty() => {
                format!("{} is stricter now, and can be violated", goal.name)
            }
            Some(origin) => {
                let run = tell_run([&before, &after], origin, [(flats[0], &steps[0]), (flats[1], &steps[1])]);
                let reason = format!("goal {} holds now, but could be violated: {run}", goal.name);
                return Ok(Review { verdict: Verdict::Invalid, reason, states });
            }
        });
    }
    Ok(Review { verdict: Verdict::Valid, reason: format!("{} ({states} states)", findings.join(", ")), states })
}
