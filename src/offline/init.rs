//! `init`

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, bail};
use waterbear_model::{Files, MANIFEST};
use waterbear_plant::{Starter, starter};

use crate::output::{Outcome, counted};

pub fn init(project: &Path) -> anyhow::Result<Outcome> {
    let files = Files::read(project)?;
    let root = files.root.clone();
    let Starter { system, text, flawed_types, errors } = starter(files)?;
    let path = root.join(system).with_file_name(MANIFEST);
    let written = std::fs::File::create_new(&path).and_then(|mut file| file.write_all(text.as_bytes()));
    if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        bail!("{} already exists, and is left as it is", path.display());
    }
    written.with_context(|| format!("cannot write {}", path.display()))?;
    say!("wrote {}", path.display());
    if flawed_types > 0 {
        let types = counted(flawed_types, "missing or broken type");
        tell!("warning: the project has {types}; to go on without mending, take the # off each under [bindings]");
    }
    if let count @ 1.. = errors.iter().filter(|problem| problem.is_error()).count() {
        tell!("warning: the system itself has {}, which `waterbear check` shows", counted(count, "error"));
    }
    Ok(Outcome::Done)
}
