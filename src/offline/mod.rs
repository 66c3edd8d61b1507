//! Commands that work on files alone, in virtual time, and open no socket.

mod arrange;
mod check;
mod enforcer;
mod evolve;
mod init;
mod plan;
mod recordings;
mod replay;
mod resilience;
mod run;
mod sim;
mod suggest;
mod synthesize;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use waterbear_enforce::Contract;
use waterbear_model::{Diagnostics, Files, read_text};
use waterbear_plant::{Plant, modelled};
use waterbear_simulation::{built_in_plant, built_in_plants};

pub use self::arrange::arrange;
pub use self::check::check;
pub use self::enforcer::enforcer;
pub use self::evolve::evolve;
pub use self::init::init;
pub use self::plan::{plan, read_transformation};
pub use self::recordings::load_to_look_at;
pub use self::replay::{Replay, replay};
pub use self::resilience::{Resilience, resilience};
pub use self::run::run;
pub use self::sim::{Sim, sim};
pub use self::suggest::{Suggest, suggest};
pub use self::synthesize::synthesize;

pub fn load(project: &Path) -> Result<Plant, Diagnostics> {
    Plant::load(Files::read(project)?)
}

/// With its plant `model`, or without.
pub fn load_either(project: &Path, model: bool) -> anyhow::Result<Plant> {
    let files = Files::read(project)?;
    let plant = Plant::load(if model { modelled(files) } else { files })?;
    ensure!(
        !model || !plant.manifest.models.is_empty() || plant.manifest.io.iter().any(|binding| binding.model.is_some()),
        "the manifest of {} has no [[model]]",
        plant.name
    );
    Ok(plant)
}

/// A project, or else the built-in plant of that name, with its plant model.
pub fn load_for_trial(name: &Path) -> anyhow::Result<Plant> {
    let files = match name.to_str().and_then(built_in_plant) {
        _ if name.exists() => Files::read(name)?,
        Some(files) => files,
        None => anyhow::bail!(
            "there is no project {}; the built-in plants are {}",
            name.display(),
            built_in_plants().join(", ")
        ),
    };
    Ok(Plant::load(modelled(files))?)
}

/// Nothing that is already there may be overwritten.
pub fn require_empty(folder: &Path) -> anyhow::Result<()> {
    let empty = !folder.exists() || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    ensure!(empty, "{} already exists; name a folder that is new or empty", folder.display());
    Ok(())
}

/// Writes the model files in `changed`, and copies whatever else the plant's folder has.
fn write_copy(plant: &Plant, changed: &Files, out: &Path) -> anyhow::Result<()> {
    let write = |name: &str, bytes: &[u8]| {
        let path = out.join(name);
        std::fs::create_dir_all(path.parent().unwrap_or(out))
            .and_then(|()| std::fs::write(&path, bytes))
            .with_context(|| format!("cannot write {}", path.display()))
    };
    for (name, path) in plant.project.files.listing()?.iter().filter(|file| !changed.contents.contains_key(&file.0)) {
        write(name, &std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?)?;
    }
    changed.contents.iter().try_for_each(|(name, bytes)| write(name, bytes))
}

pub fn read_contracts(paths: &[PathBuf]) -> Result<Vec<Contract>, Diagnostics> {
    let read = |path: &PathBuf| Contract::parse(&read_text(path)?, &path.to_string_lossy());
    Ok(paths.iter().map(read).collect::<Result<Vec<_>, _>>()?.concat())
}
