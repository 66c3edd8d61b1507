//! Takes a plan through the majority vote, the unanimous vote, the commit and the switch.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::task::JoinSet;
use tonic::Status;
use waterbear_cluster::{
    Alias, Catalog, Keys, Link, Peers, Repository, Role, Stored, Tally, Transaction, Voter, cause, hash, note, step,
    within,
};
use waterbear_model::Approval;
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::{
    Configuration, DeviceRequest, DeviceStatus, MemberRole, Plan, PlanRecord, PlanState, PollRequest, PrepareRequest,
    Refusal, Verdict, Vote,
};
use waterbear_reconfigure::Plant;

use crate::proposal::{Certificate, numbered};
use crate::traces;

/// Longer than the selection service waits for the validators.
const POLL_LIMIT: Duration = Duration::from_secs(300);
/// How long a device may take to vote or to switch.
const DEVICE_LIMIT: Duration = Duration::from_secs(10);

/// Held by whoever works on plans in this process, so that no step is taken twice.
pub(crate) type Turn = tokio::sync::Mutex<()>;

pub(crate) fn enter(record: &mut PlanRecord, state: PlanState, name: &str, detail: impl Into<String>) {
    record.set_state(state);
    record.steps.push(step(name, detail));
}

pub(crate) fn refuse(record: &mut PlanRecord, (refusal, reason): (Refusal, String)) {
    enter(record, PlanState::Refused, "refused", &*reason);
    record.set_refusal(refusal);
    record.reason = reason;
}

/// Takes a finished plan off the list of those to work on.
pub(crate) fn tidy(record: &PlanRecord, keys: &Keys) -> Transaction {
    match (record.state(), &record.plan) {
        (PlanState::Enacted | PlanState::Refused | PlanState::RolledBack, Some(plan)) => {
            Transaction::default().delete(&keys.unfinished_record(Keys::PLANS, plan.id))
        }
        _ => Transaction::default(),
    }
}

/// Refuses a plan if it awaits approval.
pub(crate) async fn dismiss(repository: &Repository, plan: u64, refusal: (Refusal, String)) -> Result<(), Status> {
    let dismissed = AtomicBool::new(false);
    let edit = |record: &mut PlanRecord| {
        dismissed.store(record.state() == PlanState::AwaitingApproval, Ordering::Relaxed);
        if dismissed.load(Ordering::Relaxed) {
            refuse(record, refusal.clone());
        }
        Ok(tidy(record, &repository.keys))
    };
    let record = repository.update(Keys::PLANS, plan, edit).await?;
    if dismissed.into_inner() {
        traces::plan_changed(repository, &record);
    }
    Ok(())
}

fn outdated(plan: &Plan, current: &Configuration) -> Option<(Refusal, String)> {
    let from = plan.from.as_ref().filter(|from| *from != current)?;
    let reason = format!(
        "it starts from configuration {:.12}, which is outdated; the plant is now in {:.12}",
        hash(from),
        hash(current)
    );
    Some((Refusal::Outdated, reason))
}

pub(crate) async fn advance(catalog: &Catalog, id: u64) -> Result<(), Status> {
    let repository = catalog.repository();
    let (stored, current) = tokio::try_join!(repository.record(Keys::PLANS, id), repository.configuration())?;
    traces::of_plan(repository, &stored.value).await.follow(go_on(catalog, stored, current)).await
}

/// Asks the devices about a prepared contract before its plan is stored, so that one Raft entry both files and commits
/// it. Returns false if that has not worked, and it is to be filed like any other. A device that has voted meanwhile is
/// released by whichever plan gets that number.
pub(crate) async fn hasten(
    catalog: &Catalog,
    (plan, certificate): (&Plan, Option<&Certificate>),
    request: &Alias,
    current: &Stored<Configuration>,
) -> Result<bool, Status> {
    let (repository, id) = (catalog.repository(), request.next_id());
    let mut record = numbered(plan, id, certificate, approval(catalog, plan).await?);
    let plan = record.plan.clone().unwrap_or_default();
    let fits = record.state() == PlanState::Certified && outdated(&plan, &current.value).is_none();
    let Some(to) = plan.to.clone().filter(|_| fits && plan.migration.is_none()) else { return Ok(false) };
    second_vote(catalog, &plan, &mut record).await?;
    if record.state() != PlanState::Committed {
        return Ok(false);
    }
    let transaction =
        deciding(request.claim(&repository.keys, &record, false), repository, &record, current, Some(&to));
    let Some(revision) = repository.commit(transaction).await? else { return Ok(false) };
    let stored = Stored { key: repository.keys.record(Keys::PLANS, id), value: record, revision };
    // After a failure from here on, the loop over unfinished plans takes over.
    let _ = go_on(catalog, stored, Stored { key: current.key.clone(), value: to, revision }).await;
    Ok(true)
}

/// For as long as each step leads to another.
async fn go_on(
    catalog: &Catalog,
    mut stored: Stored<PlanRecord>,
    mut current: Stored<Configuration>,
) -> Result<(), Status> {
    let (repository, plan) = (catalog.repository(), stored.value.plan.clone().unwrap_or_default());
    loop {
        let (before, record) = (stored.value.steps.len(), &mut stored.value);
        match (record.state(), outdated(&plan, &current.value)) {
            (PlanState::Committed, _) => switch(catalog, &plan, &current.value, record).await?,
            (PlanState::Enacted | PlanState::Refused | PlanState::RolledBack, _)
            | (PlanState::AwaitingApproval, None) => {}
            (_, Some(refusal)) => refuse(record, refusal),
            (PlanState::Proposed, None) => first_vote(catalog, &plan, record).await?,
            (PlanState::Certified, None) => second_vote(catalog, &plan, record).await?,
        }
        if record.steps.len() == before || !write(repository, &plan, &mut stored, &mut current).await? {
            return Ok(());
        }
    }
}

/// The decision, its note in the audit trail and the configuration that follows from it are one Raft entry.
fn deciding(
    transaction: Transaction,
    repository: &Repository,
    record: &PlanRecord,
    current: &Stored<Configuration>,
    next: Option<&Configuration>,
) -> Transaction {
    let ((plan, step), actor) =
        (record.plan.as_ref().zip(record.steps.last()).unzip(), &repository.peers.directory.name);
    let action = match record.state() {
        PlanState::Committed if !record.switched => "commit",
        PlanState::Enacted => "enact",
        PlanState::Refused => "refuse",
        PlanState::RolledBack => "undo",
        _ => return transaction,
    };
    let about = plan.map(|plan| format!("plan {} ({}, {:.12})", plan.id, plan.summary, hash(plan))).unwrap_or_default();
    let transaction =
        transaction.noting(note(actor, action, &format!("{about}: {}", step.map_or("", |own| &own.detail))));
    next.into_iter().fold(transaction, |transaction, next| transaction.unchanged(current).put(&current.key, next))
}

/// Returns whether nobody else had written the record, or the configuration that the step replaces.
async fn write(
    repository: &Repository,
    plan: &Plan,
    stored: &mut Stored<PlanRecord>,
    current: &mut Stored<Configuration>,
) -> Result<bool, Status> {
    let (record, transaction) = (&stored.value, tidy(&stored.value, &repository.keys).replace(stored));
    let next = match record.state() {
        PlanState::Committed if !record.switched => plan.to.clone(),
        PlanState::RolledBack => {
            plan.from.clone().map(|from| Configuration { generation: current.value.generation + 1, ..from })
        }
        _ => None,
    };
    let revision = repository.commit(deciding(transaction, repository, record, current, next.as_ref())).await?;
    if matches!(record.state(), PlanState::Refused | PlanState::RolledBack) && !record.device_votes.is_empty() {
        settle(&repository.peers, plan).await;
    }
    let Some(revision) = revision else { return Ok(false) };
    record.steps.last().inspect(|step| tracing::info!("plan {} {}: {}", plan.id, step.name, step.detail));
    traces::plan_changed(repository, record);
    stored.revision = revision;
    if let Some(next) = next {
        (current.value, current.revision) = (next, revision);
    }
    Ok(true)
}

/// Asks the validators, and records nothing.
pub(crate) async fn poll(peers: &Peers, plan: &Plan) -> Result<Vec<Vote>, Status> {
    let poll = |link| async move { SelectionClient::new(link).poll(PollRequest { plan: Some(plan.clone()) }).await };
    Ok(peers.of(MemberRole::Validator).any(POLL_LIMIT, poll).await?.votes)
}

/// The count and the evidence, if the votes make a certificate.
pub(crate) fn certified(peers: &Peers, plan: &Plan, votes: &[Vote]) -> Result<String, (Refusal, String)> {
    let count = Tally::count(Role::Validator, &peers.view().validators, plan, votes).outcome()?;
    let evidence = votes.iter().find(|vote| vote.verdict() == Verdict::Valid);
    Ok(format!("{count}: {}", evidence.map_or("", |vote| &vote.reason)))
}

/// The version that a plan starts from.
async fn running(catalog: &Catalog, plan: &Plan) -> Result<Arc<Plant>, Status> {
    catalog.plant(plan.from.as_ref().map_or("", |from| &from.project)).await
}

/// The running version's manifest decides.
pub(crate) async fn approval(catalog: &Catalog, plan: &Plan) -> Result<Approval, Status> {
    Ok(running(catalog, plan).await?.manifest.adaptation.approval)
}

/// What a generated fix costs, if that is too much for it to be enacted unasked. One validator's word is enough for that.
fn cost(record: &PlanRecord) -> Option<String> {
    let valid = record.validator_votes.iter().filter(|vote| vote.verdict() == Verdict::Valid);
    let mut grounds =
        valid.flat_map(|vote| &vote.grounds).filter(|_| record.plan.as_ref().is_some_and(|own| !own.goal.is_empty()));
    grounds.find_map(|own| match &own.impossible[..] {
        [] => (own.excess_loss_s > 0.0).then(|| "it is predicted to lose more than doing nothing".to_owned()),
        names => Some(format!("it can make {} impossible", names.join(" and "))),
    })
}

/// The record has the validators' votes.
pub(crate) fn certify(record: &mut PlanRecord, evidence: String, approval: Approval) {
    enter(record, PlanState::Certified, "certified", evidence);
    let cost = cost(record).map(|own| format!(", because {own}"));
    if let Some(id) =
        record.plan.as_ref().map(|plan| plan.id).filter(|_| approval == Approval::Manual || cost.is_some())
    {
        let detail = format!("for `waterbear approve {id}` or `waterbear reject {id}`{}", cost.unwrap_or_default());
        enter(record, PlanState::AwaitingApproval, "waiting", detail);
    }
}

async fn first_vote(catalog: &Catalog, plan: &Plan, record: &mut PlanRecord) -> Result<(), Status> {
    let peers = &catalog.repository().peers;
    // Validators need the devices' present state, so a device that is away is the first thing to report.
    for change in &plan.devices {
        if let Err(status) = peers.describe(&change.device, DEVICE_LIMIT).await {
            refuse(record, (Refusal::Unanswered, format!("{} does not answer: {}", change.device, cause(&status))));
            return Ok(());
        }
    }
    record.validator_votes = poll(peers, plan).await?;
    match certified(peers, plan, &record.validator_votes) {
        Ok(evidence) => certify(record, evidence, approval(catalog, plan).await?),
        Err(refusal) => refuse(record, refusal),
    }
    Ok(())
}

/// Calls the agents of the plan's devices at once, and gives the answers that arrive.
async fn ask_devices<T, F>(
    peers: &Peers,
    plan: &Plan,
    limit: Duration,
    call: impl Fn(AgentClient<Link>, DeviceRequest) -> F,
) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = Result<tonic::Response<T>, Status>> + Send + 'static,
{
    let agents = plan.devices.iter().filter_map(|change| peers.agent(&change.device).ok());
    let calls: JoinSet<_> = agents.map(|(agent, request)| within(limit, call(agent, request))).collect();
    calls.join_all().await.into_iter().filter_map(Result::ok).collect()
}

async fn second_vote(catalog: &Catalog, plan: &Plan, record: &mut PlanRecord) -> Result<(), Status> {
    let (peers, plant) = (&catalog.repository().peers, running(catalog, plan).await?);
    // A device that takes blocks over first waits for their lease to run out.
    let leases = plant.devices().into_iter().filter_map(|device| plant.lease(device));
    let limit = DEVICE_LIMIT + 2 * Duration::from_nanos(leases.max().unwrap_or_default().0);
    let voters: Vec<Voter> = match plan.devices.iter().map(|change| peers.device(&change.device)).collect() {
        Ok(voters) => voters,
        Err(status) => {
            refuse(record, (Refusal::Unanswered, status.message().to_owned()));
            return Ok(());
        }
    };
    let prepare = |mut agent: AgentClient<Link>, target: DeviceRequest| {
        let request = PrepareRequest {
            plan: Some(plan.clone()),
            device: target.device,
            certificate: record.validator_votes.clone(),
        };
        async move { agent.prepare(request).await }
    };
    record.device_votes = ask_devices(peers, plan, limit, prepare).await;
    record.device_votes.sort_by(|a, b| a.voter.cmp(&b.voter));
    match Tally::count(Role::Device, &voters, plan, &record.device_votes).outcome() {
        Ok(count) => enter(record, PlanState::Committed, "committed", count),
        Err(_) if certified(peers, plan, &record.validator_votes).is_err() => {
            refuse(record, (Refusal::Unanswered, "the validators have changed since it was certified".to_owned()))
        }
        Err(refusal) => refuse(record, refusal),
    }
    Ok(())
}

async fn settle(peers: &Peers, plan: &Plan) -> Vec<DeviceStatus> {
    ask_devices(peers, plan, DEVICE_LIMIT, |mut agent, request| async move { agent.settle(request).await }).await
}

/// The plan stays committed until every device has switched, or the plant has gone on without it. One that is away
/// switches when it is back.
async fn switch(
    catalog: &Catalog,
    plan: &Plan,
    current: &Configuration,
    record: &mut PlanRecord,
) -> Result<(), Status> {
    let (plant, mut plan) = (catalog.plant(&current.project).await?, plan.clone());
    plan.devices.retain(|change| current.plan == plan.id || !plant.is_absent(&change.device));
    let mut switched = settle(&catalog.repository().peers, &plan).await;
    let failure = switched.iter().filter_map(|status| status.failure.clone()).find(|failure| failure.plan == plan.id);
    switched.retain(|status| plan.to.as_ref().is_some_and(|to| status.generation >= to.generation));
    switched.sort_by(|a, b| a.device.cmp(&b.device));
    let names: Vec<&str> = switched.iter().map(|status| &*status.device).collect();
    if switched.len() == plan.devices.len() {
        let pause =
            |status: &DeviceStatus| format!("{} paused for {:.1} µs", status.device, status.pause_ns as f64 / 1e3);
        enter(record, PlanState::Enacted, "enacted", switched.iter().map(pause).collect::<Vec<_>>().join(", "));
    } else if plan.migration.is_some() && !switched.is_empty() && !record.switched {
        enter(record, PlanState::Committed, "switched", names.join(", "));
        record.switched = true;
    } else if let Some(failure) = failure.filter(|_| !record.switched) {
        enter(record, PlanState::RolledBack, "rolled back", &*failure.reason);
        record.reason = failure.reason;
    }
    Ok(())
}
