//! One plant's part in a roll-out: its plan, and the way back.

use std::sync::Arc;

use tonic::{Code, Status};
use waterbear_cluster::{Catalog, Keys, Transaction, base, hash};
use waterbear_platform::now_us;
use waterbear_proto::TargetState::*;
use waterbear_proto::propose_request::Change as Request;
use waterbear_proto::rollout_change::Change;
use waterbear_proto::*;
use waterbear_reconfigure::{is_modelled, mark_modelled, reversed_renames};

use super::watch::{Finding, judge, loss_within};
use crate::enactment::dismiss;
use crate::manager::Tenure;
use crate::proposal::{Proposal, check_not_restored};

/// How often a plan is proposed anew when another change gets in first, or when the way back has found a device away.
const ATTEMPTS: u32 = 10;
const RETRY_US: u64 = 15_000_000;
/// How long devices may take to switch once a plan is committed.
const SWITCH_US: u64 = 120_000_000;

pub(super) struct Errand {
    pub(super) tenure: Tenure,
    pub(super) rollout: Rollout,
    pub(super) change: Arc<RolloutChange>,
}

fn enter(target: &mut RolloutTarget, state: TargetState, detail: &str) {
    target.set_state(state);
    detail.clone_into(&mut target.detail);
}

/// `current` without what led from `from` to `to`. A contract that has been changed again since stays, and a generated one
/// that has been lifted since comes back, as the change may have stood in for it.
fn reverted(current: &[Contract], from: &[Contract], to: &[Contract]) -> Vec<Contract> {
    let earlier = |own: &Contract| match to.contains(own) {
        true => from.iter().find(|old| old.name.eq_ignore_ascii_case(&own.name)).cloned(),
        false => Some(own.clone()),
    };
    let is_relieved = |own: &&Contract| {
        !own.goal.is_empty() && !current.iter().any(|now| now.goal == own.goal || now.name == own.name)
    };
    let contracts: Vec<Contract> = current.iter().filter_map(earlier).collect();
    if contracts == current {
        contracts
    } else {
        contracts.into_iter().chain(from.iter().filter(is_relieved).cloned()).collect()
    }
}

async fn way_back(catalog: &Catalog, plan: Plan, current: Configuration) -> Result<Proposal, Status> {
    let (from, to) = (plan.from.unwrap_or_default(), plan.to.unwrap_or_default());
    let Some(recipe) = plan.migration else {
        let contracts = reverted(&current.contracts, &from.contracts, &to.contracts);
        return Ok(Proposal::exactly(current, contracts));
    };
    if current.project != from.project && hash(&base(catalog.project(&current.project).await?)) != to.project {
        return Err(Status::failed_precondition("another version has been applied since"));
    }
    let (transformation, _) = reversed_renames(&recipe.transformation);
    let migration = Some(Migration { transformation, drop_state: true, ..recipe });
    let project = Some(catalog.project(&from.project).await?);
    Proposal::apply(catalog, current, NewVersion { project, migration }, None).await
}

impl Errand {
    fn policy(&self) -> RolloutPolicy {
        self.rollout.policy.unwrap_or_default()
    }

    fn is_halted(&self) -> bool {
        self.rollout.state() != RolloutState::Running
    }

    /// A plant that runs with its model keeps it, and one that has the version keeps its arrangement.
    async fn way_forward(&self, catalog: &Catalog, current: Configuration) -> Result<Proposal, Status> {
        let request = match self.change.change.clone() {
            Some(Change::Enforce(file)) => Request::Enforce(file),
            Some(Change::Apply(mut version)) => {
                let (running, project) =
                    (base(catalog.project(&current.project).await?), version.project.get_or_insert_default());
                if is_modelled(&running.files) {
                    mark_modelled(&mut project.files);
                }
                match running == *project {
                    true => Request::Contracts(Contracts { contracts: current.contracts.clone() }),
                    false => Request::Apply(version),
                }
            }
            None => return Err(Status::invalid_argument("the roll-out names no change")),
        };
        Ok(Proposal::requested(catalog, current, request, None).await?.0)
    }

    /// The id of the plan for this attempt, or 0 if there is none to make.
    async fn propose(&self, catalog: &Catalog, target: &RolloutTarget) -> Result<u64, Status> {
        let (repository, Rollout { id, author, .. }, back) =
            (catalog.repository(), &self.rollout, target.state() == Undoing);
        let name = format!("rollout-{id}-{}-{}", if back { "back" } else { "on" }, target.attempt);
        let alias = repository.alias(Keys::PLANS, &name).await?;
        if let Some(plan) = alias.id() {
            return Ok(plan);
        } else if self.is_halted() && !back {
            // Taking the alias keeps out a proposal that is still on its way.
            let key = repository.keys.alias(Keys::PLANS, &name);
            let taken = repository.transact(Transaction::default().expect(&key, 0).put(&key, &0_u64)).await?;
            return if taken { Ok(0) } else { Err(Status::aborted("its plan has just been filed")) };
        }
        check_not_restored(repository).await?;
        let current = repository.configuration().await?.value;
        let mut proposal = match back {
            true => {
                let record = repository.record::<PlanRecord>(Keys::PLANS, target.plan).await?.value;
                let summary = format!("roll-out {id}: undo plan {}", target.plan);
                Proposal { summary, ..way_back(catalog, record.plan.unwrap_or_default(), current).await? }
            }
            false => self.way_forward(catalog, current).await?,
        };
        if !back {
            proposal.summary = format!("roll-out {id}: {}", proposal.summary);
        }
        Proposal { author: author.clone(), ..proposal }.record(catalog, &alias).await
    }

    /// Only what was lost in the present configuration counts, so that a bad change does not pass for having been tried.
    async fn loss_before(&self, catalog: &Catalog) -> Result<Option<f64>, Status> {
        let (repository, time) = (catalog.repository(), |steps: &[Step]| steps.last().map_or(0, |own| own.time_us));
        let latest = repository.keys.record(Keys::PLANS, repository.configuration().await?.value.plan);
        // The roll-out's last step has taken this plant up.
        let (since, end) = (time(&repository.get::<PlanRecord>(&latest).await?.value.steps), time(&self.rollout.steps));
        let window = since.max(end.saturating_sub(self.policy().soak_us))..end;
        let term = self.tenure.recorder.term(&repository.peers.directory.plant);
        Ok(term.and_then(|own| own.with(|records| loss_within(records, window))))
    }

    /// Gets its plan made, for the change or for the way back, and sees how far that is.
    async fn follow(&self, target: &mut RolloutTarget) -> Result<(), Status> {
        let (catalog, back) = (self.tenure.catalog(&target.plant).await?, target.state() == Undoing);
        if target.plan == 0 && !self.is_halted() {
            let Some(before) = self.loss_before(&catalog).await? else { return Ok(()) };
            target.loss_before_s = before;
        }
        let (repository, id) = (catalog.repository(), self.propose(&catalog, target).await?);
        *if back { &mut target.undoing_plan } else { &mut target.plan } = id;
        if id == 0 {
            let untouched = if self.is_halted() { Waiting } else { Unchanged };
            enter(target, if back { Undone } else { untouched }, "");
            return Ok(());
        }
        let record = repository.record::<PlanRecord>(Keys::PLANS, id).await?.value;
        let age_us = now_us().saturating_sub(record.steps.last().map_or(0, |own| own.time_us));
        match record.state() {
            PlanState::Committed if age_us > SWITCH_US => enter(
                target,
                Stuck,
                &format!("plan {id} is committed, but a device has not switched; it will when it is back"),
            ),
            PlanState::Refused if back && record.refusal() == Refusal::Unanswered && target.attempt < ATTEMPTS => {
                target.detail = format!("plan {id} is to be tried again: {}", record.reason);
                target.attempt += u32::from(age_us > RETRY_US);
            }
            PlanState::Enacted if back => enter(target, Undone, ""),
            PlanState::Enacted => {
                target.changed_us =
                    record.steps.iter().find(|own| own.name == "committed").map_or(0, |own| own.time_us);
                let is_blind =
                    catalog.plant(&repository.configuration().await?.value.project).await?.policy.merits.is_empty();
                enter(target, Soaking, if is_blind { "it has no figure of merit, so no loss can show" } else { "" });
            }
            PlanState::Refused if record.refusal() == Refusal::Outdated && target.attempt < ATTEMPTS => {
                target.attempt += 1
            }
            PlanState::Refused | PlanState::RolledBack => {
                return Err(Status::failed_precondition(format!("plan {id} is refused: {}", record.reason)));
            }
            PlanState::AwaitingApproval if self.is_halted() && !back => {
                dismiss(repository, id, (Refusal::Rejected, "its roll-out has halted".to_owned())).await?
            }
            PlanState::AwaitingApproval => {
                target.detail = format!("it waits for `waterbear approve {id} --plant {}`", target.plant)
            }
            _ => target.detail.clear(),
        }
        Ok(())
    }

    /// Whether the plant still runs what the plan has given it.
    async fn is_in_force(&self, target: &RolloutTarget) -> Result<bool, Status> {
        let catalog = self.tenure.catalog(&target.plant).await?;
        let current = catalog.repository().configuration().await?.value;
        let plan =
            catalog.repository().record::<PlanRecord>(Keys::PLANS, target.plan).await?.value.plan.unwrap_or_default();
        let (from, to) = (plan.from.unwrap_or_default(), plan.to.unwrap_or_default());
        Ok(match plan.migration {
            Some(_) => {
                current.project == to.project || hash(&base(catalog.project(&current.project).await?)) == to.project
            }
            None => to.contracts.iter().all(|own| from.contracts.contains(own) || current.contracts.contains(own)),
        })
    }

    async fn watch(&self, target: &mut RolloutTarget) -> Result<(), Status> {
        let term = self.tenure.recorder.term(&target.plant);
        match term.map_or(Finding::TooEarly, |own| own.with(|records| judge(records, self.policy(), target))) {
            Finding::Worse(loss, reason) => {
                target.loss_s = loss;
                enter(target, Worse, &reason);
            }
            Finding::Passed(loss) if target.state() == Soaking => match self.is_in_force(target).await? {
                true => (target.state, target.loss_s) = (Passed.into(), loss),
                false => enter(target, Worse, "the change was taken back or replaced while it was watched"),
            },
            _ if !self.tenure.repository.peers.view().plants.contains_key(&target.plant) => {
                enter(target, Stuck, "the plant has been removed, and keeps the change")
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) async fn advance(&self, mut target: RolloutTarget) -> RolloutTarget {
        let result = match target.state() {
            Changing | Undoing => self.follow(&mut target).await,
            _ if self.is_halted() => {
                return RolloutTarget { state: Undoing.into(), attempt: 0, detail: String::new(), ..target };
            }
            _ => self.watch(&mut target).await,
        };
        match result {
            Ok(()) => {}
            Err(status)
                if matches!(status.code(), Code::InvalidArgument | Code::FailedPrecondition | Code::NotFound) =>
            {
                let state = if target.state() == Changing { Refused } else { Stuck };
                enter(&mut target, state, status.message());
            }
            Err(status) => target.detail = format!("it waits: {}", status.message()),
        }
        target
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_way_back_undoes_the_roll_out_and_nothing_that_came_after() {
        let contracts = |text: &str| -> Vec<Contract> {
            let one = |own: &str| Contract { name: own[..1].to_owned(), text: own.to_owned(), goal: String::new() };
            text.split(' ').map(one).collect()
        };
        let (from, to) = (contracts("a1 b1"), contracts("a1 b2 c1"));
        for (current, expected) in [("a1 b2 c1", "a1 b1"), ("b2 c1 d1", "b1 d1"), ("a1 b3 c2", "a1 b3 c2")] {
            assert_eq!(reverted(&contracts(current), &from, &to), contracts(expected));
        }
    }
}
