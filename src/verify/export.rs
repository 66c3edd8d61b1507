//! `verify --export`

use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use waterbear_verify::Property;

use super::learning::{Subject, learnt};
use super::{Agenda, Verify, write};
use crate::output::{Outcome, counted};

fn promela((plant, verifier): Subject, agenda: Agenda) -> anyhow::Result<String> {
    let goals = agenda.goals.iter().filter_map(|goal| Some(Property::never(goal.never.as_ref()?, plant)));
    match &agenda.properties.into_iter().map(Ok).chain(goals).collect::<Result<Vec<_>, _>>()?[..] {
        [property] => verifier.promela(property).map_err(|cause| anyhow!("there is no Promela model: {cause}")),
        _ => bail!("a Promela model is for one property; give one --ltl, or one --goal that has `never`"),
    }
}

pub fn export(path: &Path, arguments: &Verify, subject: Subject, agenda: Agenda) -> anyhow::Result<Outcome> {
    let (extension, flat) = (path.extension().unwrap_or_default().to_string_lossy().to_lowercase(), subject.0.flat());
    match &*extension {
        "pml" => return write(path, &promela(subject, agenda)?).map(|()| Outcome::Done),
        "aig" => {
            ensure!(
                !(agenda.goals.is_empty() && agenda.properties.is_empty()),
                "an AIGER file needs a goal or an --ltl invariant"
            );
            let bytes = subject.1.aiger(&agenda.goals, &agenda.properties);
            return write(path, bytes.map_err(|cause| anyhow!("there is no circuit: {cause}"))?)
                .map(|()| Outcome::Done);
        }
        "aut" | "dot" | "gv" | "prism" | "pm" if agenda.properties.is_empty() => {}
        "aut" | "dot" | "gv" | "prism" | "pm" => bail!("only a .pml or .aig file can hold a formula"),
        _ => bail!("{} does not end in .aig, .aut, .dot, .pml or .prism, which choose the format", path.display()),
    }
    let learner = match learnt(arguments, subject, |_| {})? {
        Ok(study) => study.finest,
        Err(reason) => {
            tell!("unknown: {reason}");
            return Ok(Outcome::Unknown);
        }
    };
    let written = std::fs::File::create(path).map(std::io::BufWriter::new).and_then(|mut out| {
        match &*extension {
            "aut" => learner.write_aut(flat, &mut out)?,
            "dot" | "gv" => learner.write_dot(flat, &mut out)?,
            _ => learner.write_prism(flat, &mut out)?,
        }
        out.flush()
    });
    written.with_context(|| format!("cannot write {}", path.display()))?;
    let language = &learner.language;
    tell!("wrote {} and {}", counted(language.states(), "state"), counted(language.transitions(), "transition"));
    Ok(Outcome::Done)
}
