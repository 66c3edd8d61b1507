//! Judges a migration: no goal that holds in the old version may be violated in the new one, wherever the switch falls.

use std::sync::Arc;

use waterbear_enforce::Goal;
use waterbear_engine::Machine;
use waterbear_model::{BlockId, FlatSystem};
use waterbear_reconfigure::{Configuration, Migration, Plant, Stage};

use super::{Cause, Review, model, tell_run, trespass};
use crate::check::{Finding, Options, Verdict, Verifier};
use crate::cone::{Blocks, Influence};
use crate::limits::Limits;
use crate::space::{Lens, Mark, Origin, Scope, Space};

fn watched(goal: &Goal, flat: &FlatSystem) -> impl Iterator<Item = BlockId> + use<> {
    goal.events(flat).into_iter().map(|port| port.block)
}

/// Whether each monitor of the project's own says what its goal does.
pub fn review_monitors(plant: &Plant, limits: Limits) -> Review {
    let mut review = Review { verdict: Verdict::Valid, reason: String::new(), states: 0 };
    let goals: Vec<&Goal> = plant.policy.goals.iter().filter(|goal| goal.reference.is_some()).collect();
    let configuration = match (!goals.is_empty()).then(|| plant.configure(&[], None)) {
        Some(Ok(configuration)) => configuration,
        Some(Err(errors)) => return Review { verdict: Verdict::Invalid, reason: errors.to_string(), states: 0 },
        None => return review,
    };
    let verifier = Verifier::new(plant, &configuration, Options { limits, ..Options::default() });
    for goal in goals {
        for Finding { verdict, reason, counterexample, extent, .. } in verifier.audit(goal, false).findings {
            review.states += extent.map_or(0, |own| own.states);
            if verdict != Verdict::Valid && review.verdict != Verdict::Invalid {
                let steps = counterexample.into_iter().flat_map(|own| own.lines).map(|line| format!(", {}", line.text));
                let run = if verdict == Verdict::Invalid {
                    ": from a cold start".to_owned() + &steps.collect::<String>()
                } else {
                    String::new()
                };
                (review.verdict, review.reason) = (verdict, format!("for goal {}, {reason}{run}", goal.name));
            }
        }
    }
    review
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
        earlier.wording(migration.old.flat()) != goal.wording(migration.new.flat())
            || influence.upstream(watched(goal, migration.new.flat())).iter().zip(&touched).any(|(a, b)| *a && *b)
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
    let monitors = || Some(review_monitors(&migration.new, limits.clone())).filter(|own| own.verdict != Verdict::Valid);
    match trespass(&migration.new, &new.enforcers, Cause::Operator).or_else(monitors) {
        Some(refusal) => refusal,
        None if goals.is_empty() => {
            Review { verdict: Verdict::Valid, reason: "no goal depends on the change".to_owned(), states: 0 }
        }
        None => explore(migration, [old, new], &goals, present, &limits).unwrap_or_else(|reason| Review {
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
    limits: &Limits,
) -> Result<Review, String> {
    let flats = [migration.old.flat(), migration.new.flat()];
    let scope = |side: usize, own: &Configuration, seeds: Vec<BlockId>| {
        let seeds = goals.iter().flat_map(|goal| watched(goal[side], flats[side])).chain(seeds);
        let lens = Lens { goals: goals.iter().map(|goal| goal[side].name.clone()).collect(), ..Lens::default() };
        Scope { kept: Influence::new([&own.program; 2]).upstream(seeds), lens, ..Scope::default() }
    };
    let (later, new) = model(new, &scope(1, new, Vec::new()))?;
    let transformed = || migration.algorithms.iter().flat_map(|algorithm| algorithm.reads());
    let origins =
        flats[1].ids().filter(|id| later.kept[id.index()]).filter_map(|id| migration.difference.origins[id.index()]);
    let carried = later.slice.variables(flats[1]).filter_map(|variable| migration.source_of(variable));
    let seeds = origins.chain(transformed().map(|own| own.0)).collect();
    let (earlier, old) = model(old, &Scope { needed: carried.chain(transformed()).collect(), ..scope(0, old, seeds) })?;

    let (mut before, mut after) = (Space::new(&earlier, limits, false), Space::new(&later, limits, false));
    present.map(|memory| before.resume(memory)).transpose()?;
    before.start(None)?;
    before.explore(&|_| false)?;
    let (fresh, blank) = (Stage::new(migration.clone(), None, [&old, &new]), Machine::new(old.program.clone()));
    for state in 0..before.len() as u32 {
        let (mut paused, mut stage) = (blank.clone(), fresh.clone());
        before.load(state, &mut paused);
        // Where an algorithm fails, the old version goes on.
        if (0..fresh.steps().len()).all(|step| stage.perform(step, &paused).is_ok()) {
            after.enter(Origin::Switch(state), |machine, recorder| {
                std::mem::swap(machine, &mut paused);
                stage.commit(machine, recorder);
            })?;
        }
    }
    // A device that restarts runs the new version from its cold start.
    after.start(None)?;
    after.explore(&|_| false)?;

    let (states, mut findings) = (before.len() + after.len(), Vec::new());
    for (at, [earlier, goal]) in goals.iter().enumerate() {
        let violated = Mark::Verdict(at, true);
        findings.push(match after.first_with(&violated) {
            None => format!("{} holds", goal.name),
            Some(_) if before.first_with(&violated).is_some() => format!("{} can be violated, as before", goal.name),
            Some(_) if earlier.wording(flats[0]) != goal.wording(flats[1]) && migration.operations.is_empty() => {
                format!("{} is stricter now, and can be violated", goal.name)
            }
            Some(origin) => {
                let reason = format!(
                    "goal {} holds now, but could be violated: {}",
                    goal.name,
                    tell_run([&before, &after], origin)
                );
                return Ok(Review { verdict: Verdict::Invalid, reason, states });
            }
        });
    }
    Ok(Review { verdict: Verdict::Valid, reason: format!("{} ({states} states)", findings.join(", ")), states })
}
