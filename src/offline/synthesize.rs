//! `synthesize`

use std::path::Path;

use anyhow::ensure;
use waterbear_model::Code;

use crate::output::{Outcome, report};

pub fn synthesize(project: &Path) -> anyhow::Result<Outcome> {
    let plant = super::load(project)?;
    ensure!(
        !plant.policy.goals.is_empty(),
        "{} has no goals that a contract can keep; add a [[goal]], such as one with `never` or `signal`, to \
         waterbear.toml beside its system file",
        plant.name
    );
    let synthesis = match waterbear_generate::synthesize(&plant) {
        Err(errors) if errors.iter().all(|problem| problem.code == Code::Limit) => {
            report(&errors);
            return Ok(Outcome::Unknown);
        }
        synthesis => synthesis?,
    };
    report(&synthesis.doubts);
    say!("{}", synthesis.contracts.iter().map(|contract| &*contract.text).collect::<Vec<_>>().join("\n").trim_end());
    report(&synthesis.conflicts);
    Ok(match synthesis.conflicts.iter().map(|conflict| conflict.code == Code::Limit).min() {
        None => Outcome::Done,
        Some(true) => Outcome::Unknown,
        Some(false) => Outcome::Failed,
    })
}
