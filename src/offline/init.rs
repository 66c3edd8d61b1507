//! `init`

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, bail};
use waterbear_model::MANIFEST;

use crate::output::Outcome;

pub fn init(project: &Path) -> anyhow::Result<Outcome> {
    let plant = super::load(project)?;
    let path = plant.project.files.root.join(&plant.system).with_file_name(MANIFEST);
    let written =
        std::fs::File::create_new(&path).and_then(|mut file| file.write_all(plant.starter_manifest().as_bytes()));
    if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        bail!("{} already exists, and is left as it is", path.display());
    }
    written.with_context(|| format!("cannot write {}", path.display()))?;
    say!("wrote {}", path.display());
    Ok(Outcome::Done)
}
