//! Carries out the decisions about a plant's plans, in a task for each plan.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::ControlFlow;
use std::time::Duration;

use tokio::sync::watch;
use waterbear_adaptation::PlanId;
use waterbear_adaptation::plan::{Effect, Event, Job, Stage};
use waterbear_catalog::Catalog;
use waterbear_membership::{Alias, Error, Repository, Stored, Transaction, hash, note};
use waterbear_office::{IDLE, REST, Term, traces};
use waterbear_proto::{AuditNote, Configuration, Plan, PlanRecord, Rollback};

use crate::agenda::origin;
use crate::proposal::{AdvanceVotes, file, first_record};
use crate::record::{apply, stage, tidy};
use crate::voting::{approval, ask_devices, ask_validators, settle, switch};

/// The enactment of one plant's plans, for one term of office.
#[derive(Clone)]
pub struct Enactor {
    /// The term in which the enactor works.
    pub term: Term,
    /// The plant's catalog and repository.
    pub catalog: Catalog,
    /// The devices that are voting on a plan. Each can promise only one at a time.
    voting: watch::Sender<BTreeSet<String>>,
}

/// Keeps other plans away from some devices, until it is dropped.
struct Reservation<'a> {
    voting: &'a watch::Sender<BTreeSet<String>>,
    devices: BTreeSet<String>,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.voting.send_modify(|voting| voting.retain(|device| !self.devices.contains(device)));
    }
}

/// A plan that is being worked on, with its record and the plant's configuration as they were last read or written.
struct Draft {
    plan: Plan,
    record: Stored<PlanRecord>,
    current: Stored<Configuration>,
}

impl Draft {
    fn audit_note(&self, repository: &Repository) -> Option<AuditNote> {
        let action = match stage(&self.record.value) {
            Stage::Committed => "commit",
            Stage::Enacted => "enact",
            Stage::Refused(_) => "refuse",
            Stage::RolledBack(_) => "undo",
            _ => return None,
        };
        let Plan { id, summary, .. } = &self.plan;
        let detail = &self.record.value.steps.last()?.detail;
        let about = format!("plan {id} ({summary}, {:.12}): {detail}", hash(&self.plan));
        Some(note(&repository.peers.directory.name, action, &about))
    }

    /// The only write of a decision. `transaction` stores the record, and becomes one Raft entry with the note in the
    /// audit trail and the configuration that follows. Returns whether nobody else had written any of them.
    async fn store(
        &mut self,
        repository: &Repository,
        mut transaction: Transaction,
        effects: &[Effect],
    ) -> Result<bool, Error> {
        let generation = self.current.value.generation + 1;
        let next = effects.iter().find_map(|effect| match effect {
            Effect::Commit => self.plan.to.clone(),
            Effect::Revert => self.plan.from.clone().map(|from| Configuration { generation, ..from }),
            _ => None,
        });
        if let Some(note) = self.audit_note(repository) {
            transaction = transaction.noting(note);
        }
        if let Some(next) = &next {
            transaction = transaction.unchanged(&self.current).put(&self.current.key, next);
        }
        let Some(revision) = repository.commit(transaction).await? else { return Ok(false) };
        if let Some(step) = self.record.value.steps.last() {
            tracing::info!("plan {} {}: {}", self.plan.id, step.name, step.detail);
        }
        traces::plan_changed(repository, &self.record.value);
        self.record.revision = revision;
        if let Some(next) = next {
            self.current = Stored { key: self.current.key.clone(), value: next, revision };
        }
        Ok(true)
    }
}

impl Enactor {
    /// The enactor of the catalog's plant. A term has one for each plant, which is cloned.
    pub fn new(term: Term, catalog: Catalog) -> Enactor {
        Enactor { term, catalog, voting: watch::Sender::default() }
    }

    /// Keeps the plant's plans and rollbacks moving.
    pub async fn run(&self) -> Infallible {
        let repository = self.catalog.repository();
        tokio::select! {
            never = self.term.for_each_unfinished::<PlanRecord, _>(repository, |id| self.clone().follow_plan(id)) => never,
            never = self.term.for_each_unfinished::<Rollback, _>(repository, |id| self.clone().follow_rollback(id)) => never,
        }
    }

    /// Runs `work` for as long as the plant stays in `configuration`, and gives nothing if it has not.
    pub async fn while_current<T>(&self, configuration: &Configuration, work: impl Future<Output = T>) -> Option<T> {
        let repository = self.catalog.repository();
        let pace = self.term.pace(&[&repository.keys.configuration()]);
        let outdated = async {
            while !repository.configuration().await.is_ok_and(|current| current.value != *configuration) {
                pace.wait(REST).await;
            }
        };
        tokio::select! { biased; outcome = work => Some(outcome), () = outdated => None }
    }

    /// Takes all of a plan's devices at once, so that a plan which waits for one holds none of the others.
    async fn reserve(&self, plan: &Plan) -> Reservation<'_> {
        let devices: BTreeSet<String> = plan.devices.iter().map(|change| change.device.clone()).collect();
        let take = |voting: &mut BTreeSet<String>| {
            let are_free = voting.is_disjoint(&devices);
            if are_free {
                voting.extend(devices.iter().cloned());
            }
            are_free
        };
        let mut changes = self.voting.subscribe();
        while !self.voting.send_if_modified(take) {
            let _ = changes.changed().await;
        }
        Reservation { voting: &self.voting, devices }
    }

    async fn follow_plan(self, id: u64) {
        let keys = &self.catalog.repository().keys;
        let mut pace = self.term.pace(&[keys.numbered::<PlanRecord>(id).as_str(), &keys.configuration()]);
        loop {
            match self.take_up(id).await {
                Ok(ControlFlow::Break(())) => return,
                Ok(ControlFlow::Continue(wait)) => pace.after(Ok(wait)).await,
                Err(error) => pace.after(Err(error)).await,
            }
        }
    }

    /// Gives how long to wait before the plan is taken up again, unless it is finished.
    async fn take_up(&self, id: u64) -> Result<ControlFlow<(), Duration>, Error> {
        let repository = self.catalog.repository();
        let (record, current) = tokio::join!(repository.load::<PlanRecord>(id), repository.configuration());
        let record = record?;
        let trace = traces::of_plan(repository, &record.value).await;
        let draft = Draft { plan: record.value.plan.clone().unwrap_or_default(), record, current: current? };
        trace.follow(self.advance(draft)).await
    }

    /// Goes on for as long as each step leads to another.
    async fn advance(&self, mut draft: Draft) -> Result<ControlFlow<(), Duration>, Error> {
        let repository = self.catalog.repository();
        let mut event = Event::Woken;
        let mut reservation = None;
        loop {
            let has_tried_switch = matches!(event, Event::DevicesSettled(_));
            let effects = apply(&mut draft.record.value, &draft.current.value, event);
            if effects.iter().any(|effect| matches!(effect, Effect::Note(..))) {
                let transaction = tidy(&draft.record.value, &repository.keys).replace(&draft.record);
                let is_stored = draft.store(repository, transaction, &effects).await?;
                if effects.contains(&Effect::ReleaseDevices) {
                    settle(&repository.peers, &draft.plan).await;
                }
                if !is_stored {
                    return Ok(ControlFlow::Continue(Duration::ZERO));
                }
            } else if has_tried_switch {
                return Ok(ControlFlow::Continue(IDLE));
            }
            drop(reservation.take());
            event = match effects.last() {
                Some(Effect::Run(Job::AskValidators)) => self.first_vote(&mut draft).await?,
                Some(Effect::Run(Job::AskDevices)) => {
                    reservation = Some(self.reserve(&draft.plan).await);
                    self.second_vote(&mut draft).await?
                }
                Some(Effect::Run(Job::Switch)) => {
                    Event::DevicesSettled(switch(&self.catalog, &draft.plan, &draft.current.value).await?)
                }
                _ if stage(&draft.record.value).is_final() => return Ok(ControlFlow::Break(())),
                _ => return Ok(ControlFlow::Continue(REST)),
            };
        }
    }

    /// The vote ends as soon as another plan is committed. Votes that say no more than that must not count against the plan.
    async fn first_vote(&self, draft: &mut Draft) -> Result<Event, Error> {
        let repository = self.catalog.repository();
        let vote = async {
            self.await_turn(origin(repository, &draft.record.value).await?, Some(PlanId(draft.plan.id))).await?;
            ask_validators(&self.catalog, &draft.plan).await
        };
        let voted = self.while_current(&draft.current.value, vote).await.transpose()?;
        draft.current = repository.configuration().await?;
        let Some((votes, outcome)) = voted else { return Ok(Event::Woken) };
        draft.record.value.validator_votes = votes;
        Ok(Event::ValidatorsVoted(outcome))
    }

    /// The plan's devices must be reserved. One that has switched for another plan meanwhile would veto this one.
    async fn second_vote(&self, draft: &mut Draft) -> Result<Event, Error> {
        draft.current = self.catalog.repository().configuration().await?;
        if draft.plan.from.as_ref().is_some_and(|from| *from != draft.current.value) {
            return Ok(Event::Woken);
        }
        let (votes, outcome) = ask_devices(&self.catalog, &draft.plan, &draft.record.value.validator_votes).await?;
        draft.record.value.device_votes = votes;
        Ok(Event::DevicesVoted(outcome))
    }

    /// Files a plan that was certified in advance under the name `request`, and gives its number. It files nothing if the
    /// plan is outdated by now.
    ///
    /// Devices vote on contracts before the plan is stored, so that one Raft entry both files and commits it. If that
    /// fails, it is filed like any other. A device that has voted is then released by whichever plan gets that number.
    pub async fn enact_prepared(
        &self,
        plan: &Plan,
        votes: &AdvanceVotes,
        request: &Alias,
    ) -> Result<Option<PlanId>, Error> {
        let repository = self.catalog.repository();
        let value = first_record(plan, request.next_id(), Some(votes), approval(&self.catalog, plan).await?);
        if stage(&value) == Stage::Certified && plan.migration.is_none() {
            let plan = value.plan.clone().unwrap_or_default();
            let reservation = self.reserve(&plan).await;
            let mut draft = Draft { plan, record: Stored { value, ..Stored::default() }, current: Stored::default() };
            let event = self.second_vote(&mut draft).await?;
            if event == Event::Woken {
                return Ok(None);
            }
            let effects = apply(&mut draft.record.value, &draft.current.value, event);
            let transaction = request.claim(&repository.keys, &draft.record.value, false);
            if effects.contains(&Effect::Commit) && draft.store(repository, transaction, &effects).await? {
                drop(reservation);
                // The plan's own task records the switch, but would ask for it a few reads later.
                settle(&repository.peers, &draft.plan).await;
                return Ok(Some(PlanId(draft.plan.id)));
            }
        }
        file(&self.catalog, plan, Some(votes), request, "").await.map(|id| Some(PlanId(id)))
    }
}
