//! `synthesize`

use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;
use waterbear_engine::Time;
use waterbear_generate::{Synthesis, watched_synthesis};
use waterbear_model::{Code, Diagnostic, Diagnostics};
use waterbear_plant::Plant;

use crate::output::{Outcome, report};
use crate::progress;

/// How long a search may take to notice that its time is up.
const GRACE: Duration = Duration::from_secs(3);
const STACK_BYTES: usize = 64 << 20;

/// One step of a solver cannot be interrupted, so a search that overstays its time is left behind.
fn within(plant: Plant, max_time: Option<Time>) -> anyhow::Result<Synthesis> {
    let watch = progress::watch(max_time);
    let Some(limit) = max_time else { return Ok(watched_synthesis(&plant, Some(&watch))) };
    let message =
        format!("it is unknown whether enforcers can keep the goals: the search stopped at its limit of {limit}");
    let mut unfinished = Synthesis::default();
    unfinished.failures.extend(plant.policy.goals.first().map(|goal| Diagnostic::new(Code::Limit, &goal.at, message)));
    let (sender, receiver) = mpsc::channel();
    let search = move || drop(sender.send(watched_synthesis(&plant, Some(&watch))));
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(search)?;
    match receiver.recv_timeout(Duration::from_nanos(limit.0) + GRACE) {
        Err(RecvTimeoutError::Timeout) => Ok(unfinished),
        outcome => outcome.context("the search has failed"),
    }
}

pub fn synthesize(project: &Path, max_time: Option<Time>, as_json: bool) -> anyhow::Result<Outcome> {
    let plant = super::load(project)?;
    ensure!(
        !plant.policy.goals.is_empty(),
        "{} has no goals that a contract can keep; add a [[goal]], such as one with `never` or `signal`, to \
         waterbear.toml beside its system file",
        plant.name
    );
    let Synthesis { contracts, doubts, conflicts: mut errors, failures } = within(plant, max_time)?;
    progress::clear();
    errors.extend(failures.iter().cloned());
    let (outcome, verdict) = match errors.iter().map(|error| error.code == Code::Limit).min() {
        None => (Outcome::Done, "kept"),
        Some(true) => (Outcome::Unknown, "unknown"),
        Some(false) => (Outcome::Failed, "not-kept"),
    };
    if as_json {
        let contracts =
            Vec::from_iter(contracts.iter().map(|contract| json!({ "name": contract.name, "text": contract.text })));
        let list = |problems: &Diagnostics| {
            let entry = |problem: &Diagnostic| json!({ "code": problem.code.to_string(), "message": problem.message, "help": problem.help });
            Vec::from_iter(problems.iter().map(entry))
        };
        say!(
            "{:#}",
            json!({ "verdict": verdict, "contracts": contracts, "warnings": list(&doubts), "errors": list(&errors) })
        );
        return Ok(outcome);
    }
    report(&doubts);
    if !contracts.is_empty() {
        say!("{}", Vec::from_iter(contracts.iter().map(|contract| &*contract.text)).join("\n").trim_end());
    } else if errors.iter().next().is_none() {
        tell!("the plant keeps its goals by itself, and needs no contract");
    }
    report(&errors);
    Ok(outcome)
}
