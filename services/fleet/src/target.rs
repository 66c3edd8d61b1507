//! One plant's part in a roll-out: its plan, and the way back.

use std::sync::Arc;

use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::{Catalog, base};
use waterbear_enactment::{Proposal, check_not_restored, dismiss};
use waterbear_membership::{Error, PlanName, Transaction, hash};
use waterbear_office::Term;
use waterbear_operations::Recorder;
use waterbear_plant::{is_modelled, is_observed, mark_modelled, mark_observed};
use waterbear_platform::now_us;
use waterbear_proto::TargetState::*;
use waterbear_proto::propose_request::Change as Request;
use waterbear_proto::rollout_change::Change;
use waterbear_proto::*;

use crate::watch::{Finding, judge, loss_within};

/// How often a plan is proposed anew when another change gets in first, or when the way back has found a device away.
const ATTEMPTS: u32 = 10;
const RETRY_US: u64 = 15_000_000;
/// How long devices may take to switch once a plan is committed.
const SWITCH_US: u64 = 120_000_000;

/// One round of a roll-out, as the tasks for its plants share it.
pub(crate) struct RolloutStep {
    pub(crate) term: Term,
    pub(crate) recorder: Recorder,
    pub(crate) rollout: Rollout,
    pub(crate) change: Arc<RolloutChange>,
}

fn enter(target: &mut RolloutTarget, state: TargetState, detail: &str) {
    target.set_state(state);
    detail.clone_into(&mut target.detail);
}

impl RolloutStep {
    fn policy(&self) -> RolloutPolicy {
        self.rollout.policy.unwrap_or_default()
    }

    fn is_halted(&self) -> bool {
        self.rollout.state() != RolloutState::Running
    }

    /// A plant that runs with its model keeps it, and one that has the version keeps its arrangement.
    async fn way_forward(&self, catalog: &Catalog, current: Configuration) -> Result<Proposal, Error> {
        let request = match self.change.change.clone() {
            Some(Change::Enforce(file)) => Request::Enforce(file),
            Some(Change::Apply(mut version)) => {
                let (running, project) =
                    (base(catalog.project(&current.project).await?), version.project.get_or_insert_default());
                if is_modelled(&running.files) {
                    mark_modelled(&mut project.files);
                } else if is_observed(&running.files) {
                    mark_observed(&mut project.files);
                }
                match running == *project {
                    true => Request::Contracts(Contracts { contracts: current.contracts.clone() }),
                    false => Request::Apply(version),
                }
            }
            None => return Err(Error::Invalid("the roll-out names no change".to_owned())),
        };
        Ok(Proposal::requested(catalog, current, request, None).await?.0)
    }

    /// The id of the plan for this attempt, or 0 if there is none to make.
    async fn propose(&self, catalog: &Catalog, target: &RolloutTarget) -> Result<u64, Error> {
        let (repository, Rollout { id, author, .. }, back) =
            (catalog.repository(), &self.rollout, target.state() == Undoing);
        let name =
            if back { PlanName::RolloutUndo(*id, target.attempt) } else { PlanName::Rollout(*id, target.attempt) };
        let alias = repository.named::<PlanRecord>(name).await?;
        if let Some(plan) = alias.id() {
            return Ok(plan);
        } else if self.is_halted() && !back {
            // Taking the alias keeps out a proposal that is still on its way.
            let key = repository.keys.number_of::<PlanRecord>(name);
            let taken = repository.transact(Transaction::default().expect(key.as_str(), 0).set(&key, &0)).await?;
            return if taken { Ok(0) } else { Err(Error::Conflict("its plan has just been filed".to_owned())) };
        }
        check_not_restored(repository).await?;
        let current = repository.configuration().await?.value;
        let mut proposal = match back {
            true => {
                let record = repository.load::<PlanRecord>(target.plan).await?.value;
                let summary = format!("roll-out {id}: undo plan {}", target.plan);
                Proposal { summary, ..Proposal::undoing(catalog, record.plan.unwrap_or_default(), current).await? }
            }
            false => self.way_forward(catalog, current).await?,
        };
        if !back {
            proposal.summary = format!("roll-out {id}: {}", proposal.summary);
        }
        Proposal { author: author.clone(), ..proposal }.record(catalog, &alias).await
    }

    /// Only what was lost in the present configuration counts, so that a bad change does not pass for having been
    /// tried.
    async fn loss_before(&self, catalog: &Catalog) -> Result<Option<f64>, Error> {
        let (repository, time) = (catalog.repository(), |steps: &[Step]| steps.last().map_or(0, |step| step.time_us));
        let latest = repository.keys.numbered::<PlanRecord>(repository.configuration().await?.value.plan);
        // The roll-out's last step has taken this plant up.
        let (since, end) = (time(&repository.read(&latest).await?.value.steps), time(&self.rollout.steps));
        let window = since.max(end.saturating_sub(self.policy().soak_us))..end;
        Ok(self.recorder.look(&repository.peers.directory.plant, |records| loss_within(records, window)).flatten())
    }

    /// Gets its plan made, for the change or for the way back, and sees how far that is.
    async fn follow(&self, target: &mut RolloutTarget) -> Result<(), Error> {
        let (catalog, back) = (self.term.catalog(&target.plant).await?, target.state() == Undoing);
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
        let record = repository.load::<PlanRecord>(id).await?.value;
        let age_us = now_us().saturating_sub(record.steps.last().map_or(0, |step| step.time_us));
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
                    record.steps.iter().find(|step| step.is(StepKind::Committed)).map_or(0, |step| step.time_us);
                let is_blind =
                    catalog.plant(&repository.configuration().await?.value.project).await?.policy.merits.is_empty();
                enter(target, Soaking, if is_blind { "it has no figure of merit, so no loss can show" } else { "" });
            }
            PlanState::Refused if record.refusal() == Refusal::Outdated && target.attempt < ATTEMPTS => {
                target.attempt += 1
            }
            PlanState::Refused | PlanState::RolledBack => {
                return Err(Error::Refused(format!("plan {id} is refused: {}", record.reason)));
            }
            PlanState::AwaitingApproval if self.is_halted() && !back => {
                dismiss(repository, id, RefusalKind::Rejected.because("its roll-out has halted"), None).await?;
            }
            PlanState::AwaitingApproval => {
                target.detail = format!("it waits for `waterbear approve {id} --plant {}`", target.plant)
            }
            _ => target.detail.clear(),
        }
        Ok(())
    }

    /// Whether the plant still runs what the plan has given it.
    async fn is_in_force(&self, target: &RolloutTarget) -> Result<bool, Error> {
        let catalog = self.term.catalog(&target.plant).await?;
        let current = catalog.repository().configuration().await?.value;
        let plan = catalog.repository().load::<PlanRecord>(target.plan).await?.value.plan.unwrap_or_default();
        let (from, to) = (plan.from.unwrap_or_default(), plan.to.unwrap_or_default());
        Ok(match plan.migration {
            Some(_) => {
                current.project == to.project || hash(&base(catalog.project(&current.project).await?)) == to.project
            }
            None => to
                .contracts
                .iter()
                .all(|contract| from.contracts.contains(contract) || current.contracts.contains(contract)),
        })
    }

    async fn watch(&self, target: &mut RolloutTarget) -> Result<(), Error> {
        match self
            .recorder
            .look(&target.plant, |records| judge(records, self.policy(), target))
            .unwrap_or(Finding::TooEarly)
        {
            Finding::Worse(loss, reason) => {
                target.loss_s = loss;
                enter(target, Worse, &reason);
            }
            Finding::Passed(loss) if target.state() == Soaking => match self.is_in_force(target).await? {
                true => (target.state, target.loss_s) = (Passed.into(), loss),
                false => enter(target, Worse, "the change was taken back or replaced while it was watched"),
            },
            _ if !self.term.repository.peers.view().plants.contains_key(&target.plant) => {
                enter(target, Stuck, "the plant has been removed, and keeps the change")
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) async fn advance(&self, mut target: RolloutTarget) -> RolloutTarget {
        let result = match target.state() {
            Changing | Undoing => self.follow(&mut target).await,
            _ if self.is_halted() => {
                return RolloutTarget { state: Undoing.into(), attempt: 0, detail: String::new(), ..target };
            }
            _ => self.watch(&mut target).await,
        };
        match result {
            Ok(()) => {}
            Err(Error::Invalid(reason) | Error::Refused(reason) | Error::NotFound(reason)) => {
                let state = if target.state() == Changing { Refused } else { Stuck };
                enter(&mut target, state, &reason);
            }
            Err(error) => target.detail = format!("it waits: {error}"),
        }
        target
    }
}
