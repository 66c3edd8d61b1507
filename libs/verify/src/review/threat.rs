//! Looks ahead for a violation of a goal.

use waterbear_reconfigure::{Configuration, Plant};

use super::tell_run;
use crate::cone::Influence;
use crate::limits::Limits;
use crate::space::stepper::DUE;
use crate::space::{Constants, Data, Lens, Mark, Model, Scope, Space};

const VIOLATION: Mark = Mark::Verdict(0, true);

/// A run by which the model violates a goal, from the present state or from a cold start, in words. Timers fire by
/// their durations if that model fits the limits, and else in any order. An error says why the answer is unknown.
pub fn threat(
    plant: &Plant,
    configuration: &Configuration,
    goal: &str,
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Result<Option<String>, String> {
    let known = plant.policy.goals.iter().find(|own| own.name == goal);
    let events = known.ok_or_else(|| format!("no goal with a monitor is named {goal}"))?.events(plant.flat());
    let program = &configuration.program;
    if !program.attachments().any(|own| own.name == goal) {
        return Err(format!("goal {goal} is not watched in this configuration"));
    }
    let scope = Scope {
        kept: Influence::new([program; 2]).upstream(events.iter().map(|event| event.block)),
        lens: Lens { goals: vec![goal.to_owned()], ..Lens::default() },
        ..Scope::default()
    };
    let look = |scope: &Scope| {
        let search = |timed| search(&Model::new(program, scope, Data::Exact, timed)?, present.clone(), &limits);
        match search(false) {
            Ok(None) => Ok(None),
            untimed => search(true).or(untimed),
        }
    };
    // A run with sample numbers from the sensors is a real one, though finding none proves nothing.
    look(&scope).or_else(|reason| {
        let samples = Some(Constants::attached(program, |own| own == goal));
        look(&Scope { samples, ..scope }).ok().flatten().map(Some).ok_or(reason)
    })
}

fn search(model: &Model, present: Option<Vec<u64>>, limits: &Limits) -> Result<Option<String>, String> {
    let mut space = Space::new(model, limits, false);
    present.map(|memory| space.resume(at_next_deadline(model, memory))).transpose()?;
    space.start(None)?;
    space.explore(&|chain| chain.contains(&VIOLATION))?;
    Ok(space.first_with(&VIOLATION).map(|last| tell_run([&space; 2], last)))
}

/// A memory does not say what time it is. So its timers count from the moment at which the first of them is due.
fn at_next_deadline(model: &Model, mut memory: Vec<u64>) -> Vec<u64> {
    let addresses = model.slice.timers.iter().map(|timer| model.program.base(*timer) as usize);
    let running: Vec<usize> = addresses.filter(|at| memory.get(*at).is_some_and(|word| *word != 0)).collect();
    let first = running.iter().map(|at| memory[*at]).min().unwrap_or(0);
    running.into_iter().for_each(|at| memory[at] = (memory[at] - first).saturating_add(DUE));
    memory
}
