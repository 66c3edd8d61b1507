//! The calls behind a plan's jobs: the validators' vote, the devices' vote, and the switch.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tonic::{Response, Status};
use waterbear_adaptation::plan::{Approval, Certificate, SwitchReport};
use waterbear_adaptation::vote::{Refusal, RefusalKind};
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Link, Peers, Role, Tally, Voter, cause, within};
use waterbear_plant::Plant;
use waterbear_platform::joined;
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::{
    Configuration, DeviceRequest, DeviceStatus, MemberRole, Plan, PollRequest, PollResponse, PrepareRequest, Verdict,
    Vote,
};

use crate::record::certificate;

/// How long the manager waits for the validators' vote, which is longer than that stays open.
const POLL_LIMIT: Duration = Duration::from_secs(300);
/// How long a device may take to vote or to switch.
pub(crate) const DEVICE_LIMIT: Duration = Duration::from_secs(10);

/// The votes that have arrived, and what they come to.
pub(crate) type Voted<T> = (Vec<Vote>, Result<T, Refusal>);

/// Asks the validators about a plan, and records nothing. Gives their votes, and the evidence if those make a majority.
pub async fn poll(peers: &Peers, plan: &Plan) -> Result<Voted<String>, Error> {
    let poll = |link| async move { SelectionClient::new(link).poll(PollRequest { plan: Some(plan.clone()) }).await };
    let PollResponse { votes, abstentions } = peers.of(MemberRole::Validator).any(POLL_LIMIT, poll).await?;
    let outcome = certified(peers, plan, &votes).map_err(|refusal| match refusal.kind {
        RefusalKind::Unanswered if votes.is_empty() && !abstentions.is_empty() => {
            refusal.kind.because(format!("{}; so no validator has judged it", abstentions.join("; ")))
        }
        RefusalKind::Unanswered => refusal.kind.because([abstentions, vec![refusal.reason]].concat().join("; ")),
        _ => refusal,
    });
    Ok((votes, outcome))
}

/// The count and the evidence, if the votes make a certificate.
pub(crate) fn certified(peers: &Peers, plan: &Plan, votes: &[Vote]) -> Result<String, Refusal> {
    let count = Tally::count(Role::Validator, &peers.view().validators, plan, votes).result()?;
    let evidence = votes.iter().find(|vote| vote.verdict() == Verdict::Valid);
    Ok(format!("{count}: {}", evidence.map_or("", |vote| &vote.reason)))
}

/// The version that a plan starts from.
async fn running(catalog: &Catalog, plan: &Plan) -> Result<Arc<Plant>, Error> {
    Ok(catalog.plant(plan.from.as_ref().map_or("", |from| &from.project)).await?)
}

/// The running version's manifest decides whether a plan needs approval.
pub(crate) async fn approval(catalog: &Catalog, plan: &Plan) -> Result<Approval, Error> {
    Ok(match running(catalog, plan).await?.manifest.adaptation.approval {
        waterbear_model::Approval::Manual => Approval::Manual,
        _ => Approval::Automatic,
    })
}

pub(crate) async fn ask_validators(catalog: &Catalog, plan: &Plan) -> Result<Voted<Certificate>, Error> {
    let peers = &catalog.repository().peers;
    // Validators need the devices' present state, so a device that is away is the first thing to report.
    for change in &plan.devices {
        if let Err(status) = peers.describe(&change.device, DEVICE_LIMIT).await {
            let reason = format!("{} does not answer: {}", change.device, cause(&status));
            return Ok((Vec::new(), Err(RefusalKind::Unanswered.because(reason))));
        }
    }
    let (votes, outcome) = poll(peers, plan).await?;
    let approval = approval(catalog, plan).await?;
    let outcome = outcome.map(|evidence| certificate(plan, &votes, evidence, approval));
    Ok((votes, outcome))
}

/// Calls the agents of the plan's devices at once, and gives the answers that arrive.
async fn call_devices<T, F>(
    peers: &Peers,
    plan: &Plan,
    limit: Duration,
    call: impl Fn(AgentClient<Link>, DeviceRequest) -> F,
) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = Result<Response<T>, Status>> + Send + 'static,
{
    let agents = plan.devices.iter().filter_map(|change| peers.agent(&change.device).ok());
    let calls: JoinSet<_> = agents.map(|(agent, request)| within(limit, call(agent, request))).collect();
    joined(calls).await.into_iter().filter_map(Result::ok).collect()
}

/// `certificate` is the validators' votes, which each device checks for itself.
pub(crate) async fn ask_devices(catalog: &Catalog, plan: &Plan, certificate: &[Vote]) -> Result<Voted<String>, Error> {
    let peers = &catalog.repository().peers;
    let plant = running(catalog, plan).await?;
    // A device that takes blocks over first waits for their lease to run out.
    let leases = plant.devices().into_iter().filter_map(|device| plant.lease(device));
    let limit = DEVICE_LIMIT + 2 * Duration::from_nanos(leases.max().unwrap_or_default().0);
    let voters: Vec<Voter> = match plan.devices.iter().map(|change| peers.device(&change.device)).collect() {
        Ok(voters) => voters,
        Err(status) => return Ok((Vec::new(), Err(RefusalKind::Unanswered.because(status.message())))),
    };
    let prepare = |mut agent: AgentClient<Link>, target: DeviceRequest| {
        let request =
            PrepareRequest { plan: Some(plan.clone()), device: target.device, certificate: certificate.to_vec() };
        async move { agent.prepare(request).await }
    };
    let mut votes = call_devices(peers, plan, limit, prepare).await;
    votes.sort_by(|one, other| one.voter.cmp(&other.voter));
    let outcome = match Tally::count(Role::Device, &voters, plan, &votes).result() {
        Err(_) if certified(peers, plan, certificate).is_err() => {
            Err(RefusalKind::Unanswered.because("the validators have changed since it was certified"))
        }
        outcome => outcome,
    };
    Ok((votes, outcome))
}

/// Makes the plan's devices read the decision and act on it.
pub(crate) async fn settle(peers: &Peers, plan: &Plan) -> Vec<DeviceStatus> {
    call_devices(peers, plan, DEVICE_LIMIT, |mut agent, request| async move { agent.settle(request).await }).await
}

/// A device that the plant has since gone on without is not waited for.
pub(crate) async fn switch(catalog: &Catalog, plan: &Plan, current: &Configuration) -> Result<SwitchReport, Error> {
    let plant = catalog.plant(&current.project).await?;
    let mut plan = plan.clone();
    plan.devices.retain(|change| current.plan == plan.id || !plant.is_absent(&change.device));
    let mut answers = settle(&catalog.repository().peers, &plan).await;
    let failure = answers.iter().filter_map(|status| status.failure.clone()).find(|failure| failure.plan == plan.id);
    answers.retain(|status| plan.to.as_ref().is_some_and(|to| status.generation >= to.generation));
    let mut switched: Vec<(String, u64)> = answers.into_iter().map(|status| (status.device, status.pause_ns)).collect();
    switched.sort();
    let remaining = plan.devices.len() - switched.len();
    Ok(SwitchReport { switched, remaining, failure: failure.map(|failure| failure.reason) })
}
