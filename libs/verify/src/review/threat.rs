//! Looks ahead for a violation of a goal.

use waterbear_circuit::Budget;
use waterbear_enforce::{Goal, Keeping};
use waterbear_engine::Boundary;
use waterbear_explore::{Influence, Lens, Limits, Mark, Model, Obstacle, Queues, Recipe, Scope, Space};
use waterbear_plant::{Configuration, Plant};

use super::stroll::stroll;
use super::{in_words, tell_run};
use crate::symbolic::{Answer, Claim, Inquiry, Subject, watch_of};

const VIOLATION: Mark = Mark::Verdict(0, true);

/// A run by which the model violates a goal, from the present state or from a cold start, in words. Timers fire by
/// their durations if that model fits the limits, and else in any order. An error says why the answer is unknown.
pub fn threat(
    plant: &Plant,
    configuration: &Configuration,
    goal: &str,
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Result<Option<String>, Obstacle> {
    let known = plant.policy.goals.iter().find(|stated| stated.name == goal);
    let known = known.ok_or_else(|| Obstacle::Unsupported(format!("no goal with a monitor is named {goal}")))?;
    let events = known.events(plant.flat());
    let program = &configuration.program;
    if !program.attachments().any(|attachment| attachment.name == goal) {
        return Err(Obstacle::Unsupported(format!("goal {goal} is not watched in this configuration")));
    } else if known.is_kept_by_construction(&configuration.enforcers, program) {
        return Ok(None);
    }
    let scope = Scope {
        kept: Influence::new([program; 2]).upstream(events.iter().map(|event| event.block)),
        lens: Lens { goals: vec![goal.to_owned()], ..Lens::default() },
        ..Scope::default()
    };
    if present.is_none() && known.keeping(&configuration.enforcers, program) != Keeping::Unknown {
        let model = Model::new(program, &scope, Recipe::untimed(Queues::Bounded(1)))?;
        let unfound = || Obstacle::Unsupported("no run that was tried shows it".to_owned());
        return stroll(&model, program, goal).map(Some).ok_or_else(unfound);
    }
    let search = |timed, limits: &Limits| {
        let model = Model::new(program, &scope, Recipe { timed, ..Recipe::untimed(Queues::Bounded(1)) })?;
        // A run with sample numbers from the sensors is a real one, though finding none proves nothing.
        match (search(&model, present.clone(), limits)?, model.sampled.clone()) {
            (None, Some(gap)) => Err(gap),
            (found, _) => Ok(found),
        }
    };
    let explicitly = |limits: &Limits| match search(false, limits) {
        Ok(None) => Ok(None),
        untimed => search(true, limits).or(untimed),
    };
    let blocks = scope.kept.iter().filter(|is_kept| **is_kept).count();
    let shortcut =
        explicitly(&limits.quick(blocks, 1)).ok().or_else(|| on_circuit(plant, configuration, known, &limits));
    shortcut.map_or_else(|| explicitly(&limits), Ok)
}

/// What the circuit says of a goal from a cold start, if that settles it.
fn on_circuit(plant: &Plant, configuration: &Configuration, goal: &Goal, limits: &Limits) -> Option<Option<String>> {
    let program = &configuration.program;
    let (subject, watch) = (Subject::new(program, vec![Claim::of_goal(goal, plant, program)?]), watch_of(limits));
    match Inquiry::new(&subject, Budget { effort: 8, watch: &watch }).conduct().0.pop()? {
        Answer::Holds(..) => Some(None),
        Answer::Fails(run) => Some(Some(in_words(false, run.lines.into_iter().map(|line| line.text).collect()))),
        _ => None,
    }
}

fn search(model: &Model, present: Option<Vec<u64>>, limits: &Limits) -> Result<Option<String>, Obstacle> {
    let mut space = Space::new(model, limits, false);
    present.map(|memory| space.resume(memory)).transpose()?;
    space.start(None)?;
    space.explore(&|chain| chain.contains(&VIOLATION))?;
    Ok(space.first_with(&VIOLATION).map(|last| tell_run([&space; 2], last)))
}

/// The names of the goals whose proofs rely on an assumption, because it is about something that they depend on.
pub fn goals_relying_on<'a>(plant: &'a Plant, configuration: &Configuration, assumption: &str) -> Vec<&'a str> {
    let (flat, influence) = (plant.flat(), Influence::new([&configuration.program; 2]));
    let assumed = plant.policy.assumptions.iter().filter(|stated| stated.name == assumption);
    let entries = flat.entries.iter().filter(|_| assumption == Boundary::ONLY_EQUIPMENT);
    let pins = plant.program.boundary().output_pins.values().filter(|_| assumption == Boundary::WRITTEN);
    let others = entries.flat_map(|entry| entry.ports.clone()).chain(pins.map(|pin| pin.request));
    let events: Vec<_> = assumed.flat_map(|stated| stated.events(flat)).chain(others).collect();
    let relies = |goal: &&Goal| {
        let cone = influence.upstream(goal.events(flat).into_iter().map(|event| event.block));
        events.iter().any(|event| cone[event.block.index()])
    };
    plant.policy.goals.iter().filter(relies).map(|goal| &*goal.name).collect()
}
