//! `apply` and `rollback`: works a migration out here first, so that the operator sees what it will disturb.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use waterbear_cluster::{base, bundle, contracts, hash, unbundle};
use waterbear_proto::propose_request::Change;
use waterbear_proto::*;
use waterbear_reconfigure::{Consent, Plant, is_modelled, modelled, reversed_renames};
use waterbear_st::Source;

use super::Client;
use super::change::Attempt;
use crate::arguments::Applying;
use crate::offline::{load, read_transformation};
use crate::output::{Outcome, report};
use crate::plan_views::{show, summary};

impl Client {
    /// An empty hash stands for the current configuration.
    async fn recall(&self, configuration: &str) -> anyhow::Result<RecallResponse> {
        Ok(self.0.recall(configuration, false).await?)
    }

    /// With its model if the running version has that. Also gives whether the plant runs it, in whatever arrangement.
    pub(super) async fn fitted(&self, plant: Plant) -> anyhow::Result<(Arc<Plant>, bool)> {
        let running = base(self.recall("").await?.project.unwrap_or_default());
        let plant = if is_modelled(&running.files) { Plant::load(modelled(plant.project.files))? } else { plant };
        let runs = bundle(&plant) == running;
        Ok((Arc::new(plant), runs))
    }

    pub(super) async fn apply(&self, project: &Path, options: &Applying) -> anyhow::Result<Outcome> {
        let (plant, transformation) = (load(project)?, read_transformation(options.transform.as_deref())?);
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
        let attempt = async || {
            self.migrate(self.recall(start.unwrap_or_default()).await?, &plant, transformation, options, "").await
        };
        self.until_current(start.is_some(), attempt).await
    }

    async fn migrate(
        &self,
        from: RecallResponse,
        plant: &Arc<Plant>,
        transformation: &Source,
        options: &Applying,
        name: &str,
    ) -> anyhow::Result<Attempt> {
        let (configuration, project) = (from.configuration.unwrap_or_default(), bundle(plant));
        let same = hash(&project) == configuration.project;
        if same && !options.dry_run {
            say!("this version already runs; nothing changes");
            return Ok(Attempt::NotProposed);
        }
        let (plants, nothing) =
            ([Arc::new(unbundle(from.project.unwrap_or_default())?), plant.clone()], Source::default());
        if name.is_empty() && plant.name != plants[0].name && plant.name != self.0.plant() {
            tell!(
                "warning: this project is named {}, and the plant that runs keeps its name {}",
                plant.name,
                self.0.plant()
            );
        }
        let source = if same { &nothing } else { transformation };
        let migration =
            waterbear_reconfigure::Migration::new(plants, &contracts(&configuration)?, source, &from.measured)?;
        report(&migration.warnings);
        let Applying { drop_state, allow_event_loss, dry_run, .. } = *options;
        match dry_run || options.format.json || options.format.dot {
            true => show(&migration, &options.format),
            false => tell!("{}", summary(&migration)),
        }
        let objection = migration.objection(Consent { state: drop_state, events: allow_event_loss });
        if let Some(reason) = objection.or_else(|| migration.schedule.missed().filter(|_| dry_run)) {
            bail!("nothing has changed, because {reason}");
        } else if dry_run {
            return Ok(Attempt::NotProposed);
        }
        let recipe = Migration {
            transformation: transformation.text.clone(),
            drop_state,
            allow_event_loss,
            ..Default::default()
        };
        let change = Change::Apply(NewVersion { project: Some(project), migration: Some(recipe) });
        self.propose(ProposeRequest {
            change: Some(change),
            from: hash(&configuration),
            summary: name.to_owned(),
            ..Default::default()
        })
        .await
    }

    /// Takes up to three plans: for the contracts that must go, for the project, and for the contracts that come back.
    pub(super) async fn rollback(&self, to: Option<&str>, options: &Applying) -> anyhow::Result<Outcome> {
        let plans = self.0.history().await?.into_iter().filter(|record| record.state() == PlanState::Enacted);
        let plans: Vec<Plan> = plans.filter_map(|record| record.plan).collect();
        let before_latest = || plans.last().and_then(|plan| plan.from.as_ref()).map(hash);
        let wanted = to
            .map(str::to_owned)
            .or_else(before_latest)
            .context("no plan has been enacted, so there is nothing to roll back")?;
        let (target, mut current) =
            (self.recall(&wanted).await?, self.recall(options.start.from.as_deref().unwrap_or_default()).await?);
        let (goal, plant) =
            (target.configuration.unwrap_or_default(), Arc::new(unbundle(target.project.unwrap_or_default())?));
        let (name, start) =
            (format!("roll back to {:.12}", hash(&goal)), current.configuration.clone().unwrap_or_default());
        if (&start.project, &start.contracts) == (&goal.project, &goal.contracts) {
            say!("the plant already runs that; nothing changes");
            return Ok(Outcome::Done);
        }
        let transformation = match &options.transform {
            Some(path) => read_transformation(Some(path))?,
            None => undoing(&plans, &start, &goal),
        };
        if start.project != goal.project {
            let staying: Vec<Contract> =
                start.contracts.iter().filter(|own| goal.contracts.contains(own)).cloned().collect();
            if staying != start.contracts {
                // No contract is lifted for a migration that would not go ahead.
                let without = RecallResponse {
                    configuration: Some(Configuration { contracts: staying.clone(), ..start.clone() }),
                    ..current.clone()
                };
                self.migrate(without, &plant, &transformation, &Applying { dry_run: true, ..options.clone() }, &name)
                    .await?;
                match self.restore_contracts(&start, staying, options, &name).await? {
                    Outcome::Done if !options.dry_run => current = self.recall("").await?,
                    outcome => return Ok(outcome),
                }
            }
            let attempt = async || self.migrate(current.clone(), &plant, &transformation, options, &name).await;
            match self.until_current(true, attempt).await? {
                Outcome::Done => current = self.recall("").await?,
                outcome => return Ok(outcome),
            }
        }
        self.restore_contracts(&current.configuration.unwrap_or_default(), goal.contracts, options, &name).await
    }

    async fn restore_contracts(
        &self,
        from: &Configuration,
        contracts: Vec<Contract>,
        options: &Applying,
        name: &str,
    ) -> anyhow::Result<Outcome> {
        for (verb, these, those) in [("lift", &from.contracts, &contracts), ("enforce", &contracts, &from.contracts)] {
            these.iter().filter(|own| !those.contains(own)).for_each(|own| tell!("{verb} {}", own.name));
        }
        if options.dry_run || from.contracts == contracts {
            return Ok(Outcome::Done);
        }
        let change = Some(Change::Contracts(Contracts { contracts }));
        let request = ProposeRequest { change, from: hash(from), summary: name.to_owned(), ..Default::default() };
        self.until_current(true, async || self.propose(request.clone()).await).await
    }
}

/// The renames of the latest migration the other way round, if that led from the one project straight to the other.
fn undoing(plans: &[Plan], from: &Configuration, to: &Configuration) -> Source {
    let project = |own: &Option<Configuration>| own.as_ref().map(|own| own.project.clone()).unwrap_or_default();
    let latest = plans.iter().rev().find(|plan| plan.migration.is_some());
    let direct = latest.filter(|plan| project(&plan.from) == to.project && project(&plan.to) == from.project);
    let (text, complete) =
        reversed_renames(direct.and_then(|plan| plan.migration.as_ref()).map_or("", |own| &own.transformation));
    if !complete && from.project != to.project {
        tell!("warning: the algorithms of that plan's transformation are not undone; give others with --transform");
    }
    Source::new(text)
}
