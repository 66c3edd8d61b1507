//! `rollback`: shows what the way back will do, has the manager go it, and follows its plans.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use waterbear_catalog::unbundle;
use waterbear_membership::hash;
use waterbear_platform::random_id;
use waterbear_proto::*;
use waterbear_reconfigure::reversed_renames;
use waterbear_st::Source;

use super::Client;
use super::change::conclude;
use super::version::preview;
use crate::arguments::Applying;
use crate::offline::read_transformation;
use crate::output::Outcome;

/// How often the manager is asked for the rollback's next plan.
const POLL: Duration = Duration::from_millis(50);

impl Client {
    pub(super) async fn rollback(&self, to: Option<&str>, options: &Applying) -> anyhow::Result<Outcome> {
        let plans = self.0.history().await?.into_iter().filter(|record| record.state() == PlanState::Enacted);
        let plans: Vec<Plan> = plans.filter_map(|record| record.plan).collect();
        let is_arming = |plan: &&Plan| plan.prepared && plan.incident == 0;
        let before_latest =
            || plans.iter().rfind(|plan| !is_arming(plan)).and_then(|plan| plan.from.as_ref()).map(hash);
        let wanted = to.map(str::to_owned).or_else(before_latest);
        let target =
            self.recall(&wanted.context("no plan has been enacted, so there is nothing to roll back")?).await?;
        let current = self.recall(options.start.from.as_deref().unwrap_or_default()).await?;
        let [from, to] = [current.configuration, target.configuration].map(Option::unwrap_or_default);
        if (&from.project, &from.contracts) == (&to.project, &to.contracts) {
            self.check_is_current(&from).await?;
            say!("the plant already runs that; nothing changes");
            return Ok(Outcome::Done);
        }
        let transformation = match &options.transform {
            Some(path) => read_transformation(Some(path))?,
            None => undoing(&plans, &from, &to),
        };
        let mut migration = None;
        if from.project != to.project {
            let [old, new] = [current.project, target.project].map(|project| unbundle(project.unwrap_or_default()));
            let mut start = from.clone();
            start.contracts.retain(|contract| to.contracts.contains(contract));
            // No contract is lifted for a migration that would not go ahead.
            let checks = Applying { dry_run: options.dry_run || start != from, ..options.clone() };
            migration =
                Some(preview([old?, new?].map(Arc::new), (&start, &current.measured), &transformation, &checks)?);
        }
        for (verb, these, those) in [("lift", &from, &to), ("enforce", &to, &from)] {
            let changed = these.contracts.iter().filter(|contract| !those.contracts.contains(contract));
            changed.for_each(|contract| tell!("{verb} {}", contract.name));
        }
        if options.dry_run {
            return Ok(Outcome::Done);
        }
        let request = RollBackRequest {
            request_id: random_id(),
            from: hash(&from),
            to: hash(&to),
            migration,
            ..Default::default()
        };
        self.follow_rollback(request).await
    }

    /// The outcome is that of the first plan which is not enacted.
    async fn follow_rollback(&self, request: RollBackRequest) -> anyhow::Result<Outcome> {
        let mut outcome = Outcome::Done;
        let mut followed = 0;
        loop {
            let rollback = self.0.roll_back(request.clone()).await?;
            for plan in rollback.plans.iter().skip(followed) {
                let record = self.follow(*plan, PlanRecord::default()).await?;
                let ending = conclude(&record);
                if record.state() == PlanState::Committed {
                    return Ok(ending);
                } else if outcome == Outcome::Done {
                    outcome = ending;
                }
                followed += 1;
            }
            match rollback.state() {
                RollbackState::Failed if outcome == Outcome::Done => {
                    bail!("the rollback has failed: {}", rollback.reason)
                }
                RollbackState::Completed | RollbackState::Failed => return Ok(outcome),
                _ => tokio::time::sleep(POLL).await,
            }
        }
    }
}

/// The renames of the latest migration the other way round, if that led from the one project straight to the other.
fn undoing(plans: &[Plan], from: &Configuration, to: &Configuration) -> Source {
    let project = |end: &Option<Configuration>| end.as_ref().map(|end| end.project.clone()).unwrap_or_default();
    let latest = plans.iter().rev().find(|plan| plan.migration.is_some());
    let direct = latest.filter(|plan| project(&plan.from) == to.project && project(&plan.to) == from.project);
    let recipe = direct.and_then(|plan| plan.migration.as_ref());
    let (text, complete) = reversed_renames(recipe.map_or("", |recipe| &recipe.transformation));
    if !complete && from.project != to.project {
        tell!("warning: the algorithms of that plan's transformation are not undone; give others with --transform");
    }
    Source::new(text)
}
