//! `apply`: works a migration out here first, so that the operator sees what it will disturb.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use waterbear_catalog::{base, bundle, contracts, unbundle};
use waterbear_membership::hash;
use waterbear_plant::{Plant, is_modelled, is_observed, modelled, observed};
use waterbear_proto::propose_request::Change;
use waterbear_proto::*;
use waterbear_reconfigure::Consent;
use waterbear_st::Source;

use super::Client;
use super::change::Attempt;
use crate::arguments::Applying;
use crate::hosting::{STILL_ARMING, await_arming};
use crate::offline::{load, load_to_look_at, read_transformation};
use crate::output::{Outcome, report};
use crate::plan_views::{show, summary};

/// For so long `apply` waits for the fixes of new or edited goals to be armed.
const ARMING_WAIT: Duration = Duration::from_secs(10);

impl Client {
    /// An empty hash stands for the current configuration.
    pub(super) async fn recall(&self, configuration: &str) -> anyhow::Result<RecallResponse> {
        Ok(self.0.recall(configuration, false).await?)
    }

    /// With its model, or only observed, if the running version is so. Also gives whether the plant runs it, in whatever arrangement.
    pub(super) async fn fitted(&self, plant: Plant) -> anyhow::Result<(Arc<Plant>, bool)> {
        let running = base(self.recall("").await?.project.unwrap_or_default());
        let plant = match plant {
            _ if is_modelled(&running.files) => Plant::load(modelled(plant.project.files))?,
            _ if is_observed(&running.files) && !plant.is_observed() => Plant::load(observed(plant.project.files))?,
            plant => plant,
        };
        let runs = bundle(&plant) == running;
        Ok((Arc::new(plant), runs))
    }

    pub(super) async fn apply(&self, project: &Path, options: &Applying) -> anyhow::Result<Outcome> {
        let plant = match load(project) {
            // The types of an observed plant need only interfaces.
            Err(_)
                if self
                    .recall("")
                    .await
                    .is_ok_and(|running| running.project.is_some_and(|running| is_observed(&running.files))) =>
            {
                load_to_look_at(project)?
            }
            plant => plant?,
        };
        let transformation = read_transformation(options.transform.as_deref())?;
        self.change_into(self.fitted(plant).await?.0, &transformation, options).await
    }

    pub(super) async fn change_into(
        &self,
        plant: Arc<Plant>,
        transformation: &Source,
        options: &Applying,
    ) -> anyhow::Result<Outcome> {
        plant.deployable()?;
        let start = options.start.from.as_deref();
        let attempt =
            async || self.migrate(self.recall(start.unwrap_or_default()).await?, &plant, transformation, options).await;
        self.until_current(start.is_some(), attempt).await
    }

    async fn migrate(
        &self,
        from: RecallResponse,
        plant: &Arc<Plant>,
        transformation: &Source,
        options: &Applying,
    ) -> anyhow::Result<Attempt> {
        let mut start = from.configuration.clone().unwrap_or_default();
        let project = bundle(plant);
        let is_same = hash(&project) == start.project;
        if is_same && !options.dry_run {
            self.check_is_current(&start).await?;
            say!("this version already runs; nothing changes");
            return Ok(Attempt::NotProposed);
        }
        let running = Arc::new(unbundle(from.project.unwrap_or_default())?);
        if plant.name != running.name && plant.name != self.0.plant() {
            tell!(
                "warning: this project is named {}, and the plant that runs keeps its name {}",
                plant.name,
                self.0.plant()
            );
        }
        let transformation = if is_same { &Source::default() } else { transformation };
        let has_new_goals = !plant.meanings().is_subset(&running.meanings());
        let mut fitting = start.clone();
        fitting.contracts.retain(|contract| !contract.armed || fits(plant, contract));
        let migration = Some(preview([running, plant.clone()], (&fitting, &from.measured), transformation, options)?);
        if options.dry_run {
            return Ok(Attempt::NotProposed);
        } else if fitting != start {
            let status = self.0.status().await?;
            if let Some(silent) = status.devices.iter().find(|device| !device.unreachable.is_empty()) {
                bail!("nothing has changed, because {} does not answer: {}", silent.device, silent.unreachable);
            }
            tell!("lifting the armed fixes that do not fit this version");
            let change = Some(Change::Contracts(Contracts { contracts: fitting.contracts }));
            match self.propose(ProposeRequest { change, from: hash(&start), ..Default::default() }).await? {
                Attempt::Ended(record) if record.state() == PlanState::Enacted => {
                    start = record.plan.and_then(|plan| plan.to).unwrap_or_default()
                }
                refused => {
                    tell!("to go on without them, run `waterbear lift NAME --unguarded` for each, and apply again");
                    return Ok(refused);
                }
            }
        }
        let change = Change::Apply(NewVersion { project: Some(project), migration });
        let attempt =
            self.propose(ProposeRequest { change: Some(change), from: hash(&start), ..Default::default() }).await?;
        let is_enacted = matches!(&attempt, Attempt::Ended(record) if record.state() == PlanState::Enacted);
        if is_enacted && has_new_goals && !await_arming(&self.0, plant, &start.contracts, ARMING_WAIT).await {
            tell!("{STILL_ARMING}");
        }
        Ok(attempt)
    }
}

/// Whether a version still has all that a contract names.
fn fits(plant: &Plant, contract: &Contract) -> bool {
    let alone = Configuration { contracts: vec![contract.clone()], ..Configuration::default() };
    contracts(&alone).and_then(|parsed| plant.configure(&parsed, None)).is_ok()
}

/// Shows the migration between two versions, and gives its recipe unless it loses what the operator has not agreed to.
/// `start` has the contracts that stay in force.
pub(super) fn preview(
    plants: [Arc<Plant>; 2],
    (start, measured): (&Configuration, &BTreeMap<String, u64>),
    transformation: &Source,
    options: &Applying,
) -> anyhow::Result<Migration> {
    let migration = waterbear_reconfigure::Migration::new(plants, &contracts(start)?, transformation, measured)?;
    report(&migration.warnings);
    let Applying { drop_state, allow_event_loss, dry_run, .. } = *options;
    match dry_run || options.format.json || options.format.dot {
        true => show(&migration, &options.format),
        false => tell!("{}", summary(&migration)),
    }
    let objection = migration.objection(Consent { state: drop_state, events: allow_event_loss });
    if let Some(reason) = objection.or_else(|| migration.schedule.missed().filter(|_| dry_run)) {
        bail!("nothing has changed, because {reason}");
    }
    Ok(Migration { transformation: transformation.text.clone(), drop_state, allow_event_loss, ..Default::default() })
}
