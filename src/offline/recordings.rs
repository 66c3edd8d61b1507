//! Opens the files that `replay`, `suggest` and `run` take as recordings.

use std::io::Read;
use std::path::Path;

use anyhow::Context;
use clap::Args;
use waterbear_model::{Diagnostic, Files};
use waterbear_plant::{Plant, modelled, observed};
use waterbear_recording::{Head, Recording};

use crate::output::report;
use crate::progress::{self, Reading};

/// What a recording does not say about itself.
#[derive(Args)]
pub struct Form {
    /// The trace does not begin at a cold start, so each value is unknown until it is sent
    #[arg(long)]
    mid_run: bool,
    /// A table's column of times, by its heading or its number
    #[arg(long, value_name = "COLUMN")]
    time: Option<String>,
}

impl Form {
    pub fn read<'a>(&self, head: Head, plant: &'a Plant) -> anyhow::Result<Recording<'a>> {
        let mut recording = Recording::open(head, plant, self.time.as_deref())?;
        recording.preamble.is_mid_run |= self.mid_run;
        Ok(recording)
    }
}

/// `-` is standard input.
pub fn open(path: &Path) -> anyhow::Result<Head> {
    let (bytes, length): (Box<dyn Read>, _) = if path == Path::new("-") {
        (Box::new(std::io::stdin()), None)
    } else {
        let file = std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let length = file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        (Box::new(file), length)
    };
    Ok(Head::read(&path.to_string_lossy(), Reading::new(bytes, length))?)
}

/// A project whose blocks are not to run, so that their types need only interfaces.
pub fn load_to_look_at(project: &Path) -> anyhow::Result<Plant> {
    Ok(Plant::load(observed(Files::read(project)?))?)
}

/// The same plant with its model, if a trace has events that only that has.
pub fn with_model_of(head: &Head, plant: &Plant) -> Option<Plant> {
    let has_model = !plant.manifest.models.is_empty() || plant.manifest.io.iter().any(|io| io.model.is_some());
    let strangers = has_model.then(|| head.strangers(plant)).filter(|count| *count > 0)?;
    Plant::load(modelled(plant.project.files.clone())).ok().filter(|modelled| head.strangers(modelled) < strangers)
}

pub fn warn(warning: Diagnostic) {
    progress::clear();
    report(&warning.into());
}
