//! The ways back: to an earlier configuration, and out of one plan's change. Both run here, so that a client which is
//! interrupted leaves nothing half done.

use std::ops::ControlFlow;
use std::time::Duration;

use waterbear_adaptation::plan;
use waterbear_adaptation::rollback::{Event, Stage, decide};
use waterbear_catalog::{Catalog, base};
use waterbear_membership::{Alias, Error, PlanName, Transaction, cause, hash, note};
use waterbear_office::REST;
use waterbear_proto::{Configuration, Contract, Migration, NewVersion, Plan, PlanRecord, Rollback, RollbackState};
use waterbear_reconfigure::reversed_renames;

use crate::enactor::Enactor;
use crate::proposal::Proposal;
use crate::record::stage;
use crate::voting::DEVICE_LIMIT;

fn stage_of(rollback: &Rollback) -> Stage {
    match rollback.state() {
        RollbackState::Lifting => Stage::Lifting,
        RollbackState::Migrating => Stage::Migrating,
        RollbackState::Enforcing => Stage::Enforcing,
        RollbackState::Restoring => Stage::Restoring,
        RollbackState::Completed => Stage::Completed,
        RollbackState::Failed => Stage::Failed,
    }
}

fn state_of(stage: Stage) -> RollbackState {
    match stage {
        Stage::Lifting => RollbackState::Lifting,
        Stage::Migrating => RollbackState::Migrating,
        Stage::Enforcing => RollbackState::Enforcing,
        Stage::Restoring => RollbackState::Restoring,
        Stage::Completed => RollbackState::Completed,
        Stage::Failed => RollbackState::Failed,
    }
}

/// Records a rollback under the name `request`, for the manager to carry out. Gives its number.
pub async fn start_rollback(catalog: &Catalog, mut rollback: Rollback, request: &Alias) -> Result<u64, Error> {
    let [from, to] = [&rollback.from, &rollback.to].map(|end| end.clone().unwrap_or_default());
    rollback.set_state(state_of(Stage::first(from.project != to.project)));
    let noted = note(&rollback.author, "rollback", &format!("to {:.12}", hash(&to)));
    let make = |id| Rollback { id, ..rollback.clone() };
    Ok(catalog.repository().append_noting(request, false, make, |_| Some(noted.clone())).await?)
}

/// `current` without what led from `from` to `to`. A contract that has been changed again since stays, and a generated one
/// that has been lifted since comes back, as the change may have stood in for it.
fn reverted(current: &[Contract], from: &[Contract], to: &[Contract]) -> Vec<Contract> {
    let earlier = |contract: &Contract| match to.contains(contract) {
        true => from.iter().find(|old| old.name.eq_ignore_ascii_case(&contract.name)).cloned(),
        false => Some(contract.clone()),
    };
    let is_relieved = |old: &&Contract| {
        !old.goal.is_empty() && !current.iter().any(|now| now.goal == old.goal || now.name == old.name)
    };
    let mut contracts: Vec<Contract> = current.iter().filter_map(earlier).collect();
    if contracts != current {
        contracts.extend(from.iter().filter(is_relieved).cloned());
    }
    contracts
}

/// Fails if a device that a version needs does not answer. Lifting a contract lets out what it holds, which must not happen
/// for a migration that is sure to be refused.
async fn check_devices(catalog: &Catalog, project: &str) -> Result<(), Error> {
    let (plant, peers) = (catalog.plant(project).await?, &catalog.repository().peers);
    for device in plant.present_devices().into_iter().filter(|device| peers.device(device).is_ok()) {
        let silent = |status| Error::Refused(format!("{device} does not answer: {}", cause(&status)));
        peers.describe(device, DEVICE_LIMIT).await.map_err(silent)?;
    }
    Ok(())
}

impl Proposal {
    async fn return_to(
        catalog: &Catalog,
        current: Configuration,
        project: &str,
        migration: Option<Migration>,
    ) -> Result<Proposal, Error> {
        let project = Some(catalog.project(project).await?);
        Proposal::apply(catalog, current, NewVersion { project, migration }, None).await
    }

    /// The proposal that takes an enacted plan's change out of the `current` configuration, and leaves later changes in.
    pub async fn undoing(catalog: &Catalog, plan: Plan, current: Configuration) -> Result<Proposal, Error> {
        let from = plan.from.unwrap_or_default();
        let to = plan.to.unwrap_or_default();
        let Some(recipe) = plan.migration else {
            let contracts = reverted(&current.contracts, &from.contracts, &to.contracts);
            return Ok(Proposal::exactly(current, contracts));
        };
        if current.project != from.project && hash(&base(catalog.project(&current.project).await?)) != to.project {
            return Err(Error::Refused("another version has been applied since".to_owned()));
        }
        let (transformation, _) = reversed_renames(&recipe.transformation);
        let migration = Migration { transformation, drop_state: true, ..recipe };
        Proposal::return_to(catalog, current, &from.project, Some(migration)).await
    }
}

impl Enactor {
    pub(crate) async fn follow_rollback(self, id: u64) {
        let mut pace = self.term.pace(&[&self.catalog.repository().keys.agenda()]);
        loop {
            match self.advance_rollback(id).await {
                Ok(ControlFlow::Break(())) => return,
                Ok(ControlFlow::Continue(wait)) => pace.after(Ok(wait)).await,
                Err(error) => pace.after(Err(error)).await,
            }
        }
    }

    /// Files the plan of the rollback's present stage. Gives its number, or 0 if there is nothing for it to change.
    async fn propose_stage(&self, rollback: &Rollback) -> Result<u64, Error> {
        let repository = self.catalog.repository();
        let request = repository.named::<PlanRecord>(PlanName::Rollback(rollback.id, rollback.plans.len())).await?;
        if let Some(plan) = request.id() {
            return Ok(plan);
        }
        let [from, to] = [&rollback.from, &rollback.to].map(|end| end.clone().unwrap_or_default());
        // The first plan starts where the operator has seen the plant, and is outdated if that is no longer so.
        let start = if rollback.plans.is_empty() { from.clone() } else { repository.configuration().await?.value };
        let mut contracts = start.contracts.clone();
        let mut summary = format!("roll back to {:.12}", hash(&to));
        let proposal = match stage_of(rollback) {
            Stage::Migrating => {
                Proposal::return_to(&self.catalog, start, &to.project, rollback.migration.clone()).await?
            }
            Stage::Lifting => {
                contracts.retain(|contract| to.contracts.contains(contract));
                if contracts != start.contracts && start.project != to.project {
                    check_devices(&self.catalog, &to.project).await?;
                }
                Proposal::exactly(start, contracts)
            }
            Stage::Restoring if from.contracts.iter().all(|old| to.contracts.contains(old)) => return Ok(0),
            Stage::Restoring => {
                summary = format!("restore the contracts of {:.12}", hash(&from));
                contracts.retain(|now| !from.contracts.iter().any(|old| old.name == now.name));
                Proposal::exactly(start, [from.contracts, contracts].concat())
            }
            Stage::Enforcing | Stage::Completed | Stage::Failed => Proposal::exactly(start, to.contracts),
        };
        let (author, unguarded) = (rollback.author.clone(), rollback.unguarded);
        Proposal { summary, author, unguarded, ..proposal }.record(&self.catalog, &request).await
    }

    /// Gives how long to wait before the rollback is taken up again, unless it is finished.
    async fn advance_rollback(&self, id: u64) -> Result<ControlFlow<(), Duration>, Error> {
        let repository = self.catalog.repository();
        let mut stored = repository.load::<Rollback>(id).await?;
        let rollback = &mut stored.value;
        let ending = match rollback.plans.last() {
            _ if stage_of(rollback).is_final() => return Ok(ControlFlow::Break(())),
            Some(plan) if rollback.pending => match stage(&repository.load(*plan).await?.value) {
                plan::Stage::Enacted => Some(Ok(())),
                plan::Stage::Refused(refusal) => Some(Err(refusal.reason)),
                plan::Stage::RolledBack(reason) => Some(Err(reason)),
                _ => return Ok(ControlFlow::Continue(REST)),
            },
            _ => match self.propose_stage(rollback).await {
                Ok(0) => Some(Ok(())),
                Ok(plan) => {
                    rollback.plans.push(plan);
                    None
                }
                Err(Error::Invalid(reason) | Error::Refused(reason) | Error::NotFound(reason)) => Some(Err(reason)),
                Err(error) => return Err(error),
            },
        };
        rollback.pending = ending.is_none();
        if let Some(ending) = ending {
            let event = if ending.is_ok() { Event::Enacted } else { Event::Refused };
            rollback.set_state(state_of(decide(stage_of(rollback), event)));
            if rollback.reason.is_empty() {
                rollback.reason = ending.err().unwrap_or_default();
            }
        }
        let mut transaction = Transaction::default();
        if stage_of(rollback).is_final() {
            transaction = transaction.remove(&repository.keys.on_agenda::<Rollback>(id));
        }
        repository.transact(transaction.replace(&stored)).await?;
        Ok(ControlFlow::Continue(Duration::ZERO))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn undoing_a_plan_undoes_nothing_that_came_after() {
        let contracts = |text: &str| -> Vec<Contract> {
            let contract =
                |text: &str| Contract { name: text[..1].to_owned(), text: text.to_owned(), ..Contract::default() };
            text.split(' ').map(contract).collect()
        };
        let (from, to) = (contracts("a1 b1"), contracts("a1 b2 c1"));
        for (current, expected) in [("a1 b2 c1", "a1 b1"), ("b2 c1 d1", "b1 d1"), ("a1 b3 c2", "a1 b3 c2")] {
            assert_eq!(reverted(&contracts(current), &from, &to), contracts(expected));
        }
    }
}
