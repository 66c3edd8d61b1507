//! Takes a plan one step further: the majority vote, the unanimous vote and the commit, or the switch.

use std::time::Duration;

use tokio::task::JoinSet;
use tonic::Status;
use waterbear_cluster::{
    Catalog, Keys, Link, Peers, Repository, Role, Stored, Tally, Transaction, Voter, cause, hash, step, within,
};
use waterbear_model::Approval;
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::{
    Configuration, DeviceRequest, DeviceStatus, Plan, PlanRecord, PlanState, PollRequest, PrepareRequest, Refusal,
};

/// Longer than the selection service waits for the validators.
const POLL_LIMIT: Duration = Duration::from_secs(300);
/// How long a device may take to vote or to switch.
const DEVICE_LIMIT: Duration = Duration::from_secs(10);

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

fn outdated(plan: &Plan, current: &Configuration) -> Option<(Refusal, String)> {
    let from = plan.from.as_ref().filter(|from| *from != current)?;
    let reason = format!(
        "it starts from configuration {:.12}, which is outdated; the plant is now in {:.12}",
        hash(from),
        hash(current)
    );
    Some((Refusal::Outdated, reason))
}

pub(crate) async fn advance(catalog: &Catalog, mut stored: Stored<PlanRecord>) -> Result<(), Status> {
    let repository = catalog.repository();
    let (mut current, record) = (repository.configuration().await?, &mut stored.value);
    let (plan, before) = (record.plan.clone().unwrap_or_default(), record.steps.len());
    match (record.state(), outdated(&plan, &current.value)) {
        (PlanState::Committed, _) => switch(&repository.peers, &plan, record).await,
        (PlanState::Enacted | PlanState::Refused | PlanState::RolledBack, _) | (PlanState::AwaitingApproval, None) => {}
        (_, Some(refusal)) => refuse(record, refusal),
        (PlanState::Proposed, None) => first_vote(catalog, &plan, record).await?,
        (PlanState::Certified, None) => second_vote(&repository.peers, &plan, record).await?,
    }
    if record.steps.len() == before {
        return Ok(());
    }
    let mut transaction = tidy(record, &repository.keys);
    // The decision and the configuration that follows from it are one Raft entry.
    if record.state() == PlanState::Committed && !record.switched {
        current.value = plan.to.clone().unwrap_or_default();
        transaction = transaction.replace(&current);
    } else if record.state() == PlanState::RolledBack {
        current.value =
            Configuration { generation: current.value.generation + 1, ..plan.from.clone().unwrap_or_default() };
        transaction = transaction.replace(&current);
    }
    finish(repository, &plan, transaction, stored).await
}

async fn finish(
    repository: &Repository,
    plan: &Plan,
    transaction: Transaction,
    stored: Stored<PlanRecord>,
) -> Result<(), Status> {
    if repository.transact(transaction.replace(&stored)).await? {
        stored.value.steps.last().inspect(|step| tracing::info!("plan {} {}: {}", plan.id, step.name, step.detail));
    }
    if matches!(stored.value.state(), PlanState::Refused | PlanState::RolledBack)
        && !stored.value.device_votes.is_empty()
    {
        settle(&repository.peers, plan).await;
    }
    Ok(())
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
    let poll = |link| async move { SelectionClient::new(link).poll(PollRequest { plan: Some(plan.clone()) }).await };
    record.validator_votes = peers.apart().any(POLL_LIMIT, poll).await?.votes;
    match Tally::count(Role::Validator, &peers.directory.validators, plan, &record.validator_votes).outcome() {
        Ok(count) => {
            let evidence = record.validator_votes.iter().find(|vote| vote.verdict() == waterbear_proto::Verdict::Valid);
            let detail = format!("{count}: {}", evidence.map_or("", |vote| &vote.reason));
            enter(record, PlanState::Certified, "certified", detail);
            let project = plan.from.as_ref().map_or("", |from| &from.project);
            if catalog.plant(project).await?.manifest.adaptation.approval == Approval::Manual {
                enter(
                    record,
                    PlanState::AwaitingApproval,
                    "waiting",
                    format!("for `waterbear approve {0}` or `waterbear reject {0}`", plan.id),
                );
            }
        }
        Err(refusal) => refuse(record, refusal),
    }
    Ok(())
}

/// Calls the agents of the plan's devices at once, and gives the answers that arrive.
async fn ask_devices<T, F>(peers: &Peers, plan: &Plan, call: impl Fn(AgentClient<Link>, DeviceRequest) -> F) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = Result<tonic::Response<T>, Status>> + Send + 'static,
{
    let agents = plan.devices.iter().filter_map(|change| peers.agent(&change.device).ok());
    let calls: JoinSet<_> = agents.map(|(agent, request)| within(DEVICE_LIMIT, call(agent, request))).collect();
    calls.join_all().await.into_iter().filter_map(Result::ok).collect()
}

async fn second_vote(peers: &Peers, plan: &Plan, record: &mut PlanRecord) -> Result<(), Status> {
    let voters: Vec<Voter> =
        plan.devices.iter().map(|change| peers.device(&change.device)).collect::<Result<_, _>>()?;
    let prepare = |mut agent: AgentClient<Link>, target: DeviceRequest| {
        let request = PrepareRequest {
            plan: Some(plan.clone()),
            device: target.device,
            certificate: record.validator_votes.clone(),
        };
        async move { agent.prepare(request).await }
    };
    record.device_votes = ask_devices(peers, plan, prepare).await;
    record.device_votes.sort_by(|a, b| a.voter.cmp(&b.voter));
    match Tally::count(Role::Device, &voters, plan, &record.device_votes).outcome() {
        Ok(count) => enter(record, PlanState::Committed, "committed", count),
        Err(refusal) => refuse(record, refusal),
    }
    Ok(())
}

async fn settle(peers: &Peers, plan: &Plan) -> Vec<DeviceStatus> {
    ask_devices(peers, plan, |mut agent, request| async move { agent.settle(request).await }).await
}

/// The plan stays committed until every device has switched. One that is away does so when it is back.
async fn switch(peers: &Peers, plan: &Plan, record: &mut PlanRecord) {
    let mut switched = settle(peers, plan).await;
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
}
