//! `plan`: the operations that lead from one version of a project to another.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use waterbear_model::{Diagnostic, read_text};
use waterbear_reconfigure::Migration;
use waterbear_st::Source;

use super::load;
use crate::arguments::Plan;
use crate::output::{Outcome, report};
use crate::plan_views::show;

/// Without a file, it is empty.
pub fn read_transformation(path: Option<&Path>) -> Result<Source, Diagnostic> {
    path.map_or(Ok(Source::default()), |path| {
        Ok(Source { file: path.to_string_lossy().into(), ..Source::new(read_text(path)?) })
    })
}

pub fn plan(arguments: &Plan) -> anyhow::Result<Outcome> {
    let plants = [load(&arguments.old)?, load(&arguments.new)?].map(Arc::new);
    let migration =
        Migration::new(plants, &[], &read_transformation(arguments.transform.as_deref())?, &BTreeMap::new())?;
    report(&migration.warnings);
    show(&migration, &arguments.format);
    migration.schedule.missed().map_or(Ok(Outcome::Done), |reason| Err(anyhow::Error::msg(reason)))
}
