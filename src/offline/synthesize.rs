//! `synthesize`

use std::path::Path;

use anyhow::ensure;
use serde_json::json;
use waterbear_engine::Time;
use waterbear_generate::{Synthesis, watched_synthesis};
use waterbear_model::{Code, Diagnostics};

use crate::output::{Outcome, report};
use crate::progress;

pub fn synthesize(project: &Path, max_time: Option<Time>, as_json: bool) -> anyhow::Result<Outcome> {
    let plant = super::load(project)?;
    ensure!(
        !plant.policy.goals.is_empty(),
        "{} has no goals that a contract can keep; add a [[goal]], such as one with `never` or `signal`, to \
         waterbear.toml beside its system file",
        plant.name
    );
    let Synthesis { contracts, doubts, mut conflicts, failures } =
        watched_synthesis(&plant, Some(&progress::watch(max_time)));
    progress::clear();
    conflicts.extend(failures.iter().cloned());
    let (outcome, verdict) = match conflicts.iter().map(|conflict| conflict.code == Code::Limit).min() {
        None => (Outcome::Done, "kept"),
        Some(true) => (Outcome::Unknown, "unknown"),
        Some(false) => (Outcome::Failed, "not-kept"),
    };
    if as_json {
        let contracts =
            Vec::from_iter(contracts.iter().map(|contract| json!({ "name": contract.name, "text": contract.text })));
        let list = |problems: &Diagnostics| {
            let entry = |problem: &waterbear_model::Diagnostic| json!({ "code": problem.code.to_string(), "message": problem.message, "help": problem.help });
            Vec::from_iter(problems.iter().map(entry))
        };
        say!(
            "{:#}",
            json!({ "verdict": verdict, "contracts": contracts, "warnings": list(&doubts), "errors": list(&conflicts) })
        );
        return Ok(outcome);
    }
    report(&doubts);
    if !contracts.is_empty() {
        say!("{}", Vec::from_iter(contracts.iter().map(|contract| &*contract.text)).join("\n").trim_end());
    } else if conflicts.iter().next().is_none() {
        tell!("the plant keeps its goals by itself, and needs no contract");
    }
    report(&conflicts);
    Ok(outcome)
}
