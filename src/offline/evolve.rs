//! `evolve`

use std::path::Path;

use waterbear_generate::evolution::{self, Specification};
use waterbear_model::{Code, read_text};

use crate::output::{Outcome, counted, report};

pub fn evolve(project: &Path, specification: &Path, out: Option<&Path>) -> anyhow::Result<Outcome> {
    out.map(super::require_empty).transpose()?;
    let plant = super::load(project)?;
    let specification = Specification::parse(&read_text(specification)?, &specification.to_string_lossy(), &plant)?;
    let evolution = match evolution::evolve(&plant, &specification) {
        Err(errors) if errors.iter().any(|problem| problem.code == Code::Limit) => {
            report(&errors);
            return Ok(Outcome::Unknown);
        }
        evolution => evolution?,
    };
    out.map(|out| super::write_copy(&plant, &evolution.files, out)).transpose()?;
    evolution.guidelines.iter().for_each(|guideline| say!("{}", guideline.describe(&plant)));
    let start = if evolution.guidelines.is_empty() { "nothing needs to change" } else { "verified" };
    say!("{start}: the interactions hold and all others are as before, in {}", counted(evolution.states, "state"));
    Ok(Outcome::Done)
}
