//! Takes a violated goal one step further: generate strategies, propose the best one left, or look at how it fared.

use std::time::Duration;

use tonic::{Code, Status};
use waterbear_cluster::{Catalog, Keys, Stored, Transaction, now_us, step};
use waterbear_proto::generation_client::GenerationClient;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::*;

use crate::proposal::Proposal;

const CALL_LIMIT: Duration = Duration::from_secs(60);
/// After a vote that too few took part in, the wait doubles from the first of these to the second.
const RETRY_US: (u64, u64) = (1_000_000, 300_000_000);

/// What a step does to the incident. The agent counts occurrences in the same record meanwhile, so it is kept apart.
#[derive(Default)]
struct Outcome {
    steps: Vec<Step>,
    state: IncidentState,
    strategies: Vec<Strategy>,
    plan: Option<u64>,
}

impl Outcome {
    fn end(state: IncidentState, mut steps: Vec<Step>, detail: impl Into<String>) -> Outcome {
        steps.push(step(if state == IncidentState::Resolved { "resolved" } else { "unresolved" }, detail));
        Outcome { steps, state, ..Outcome::default() }
    }
}

pub(crate) async fn advance(catalog: &Catalog, stored: Stored<Incident>) -> Result<(), Status> {
    let (repository, incident) = (catalog.repository(), &stored.value);
    let current = repository.configuration().await?.value;
    let outcome = match incident.plans.last() {
        _ if incident.state() == IncidentState::Unresolved && incident.generation == current.generation => None,
        Some(plan) if incident.pending => {
            conclude(catalog, incident, repository.record(Keys::PLANS, *plan).await?.value).await
        }
        _ if incident.strategies.is_empty() => Some(generate(catalog, incident, &current).await?),
        _ => Some(propose(catalog, incident, current.clone()).await?),
    };
    let Some(outcome) = outcome else { return Ok(()) };
    let generation = repository.configuration().await?.value.generation;
    let apply = |own: &mut Incident| {
        if (own.steps.len(), own.plans.len(), own.pending)
            != (incident.steps.len(), incident.plans.len(), incident.pending)
        {
            return Err(Status::aborted("another manager has taken this step"));
        }
        own.steps.extend(outcome.steps.iter().cloned());
        own.plans.extend(outcome.plan);
        own.set_state(outcome.state);
        (own.strategies, own.pending, own.generation) =
            (outcome.strategies.clone(), outcome.plan.is_some(), generation);
        let finished = (outcome.state == IncidentState::Resolved)
            .then(|| repository.keys.unfinished_record(Keys::INCIDENTS, own.id));
        Ok(finished.iter().fold(Transaction::default(), |transaction, key| transaction.delete(key)))
    };
    repository.update(Keys::INCIDENTS, incident.id, apply).await?;
    if let Some(step) = outcome.steps.last().filter(|_| outcome.state == IncidentState::Unresolved) {
        tracing::warn!("goal {} is unresolved: {}", incident.subject, step.detail);
    }
    Ok(())
}

async fn generate(catalog: &Catalog, incident: &Incident, current: &Configuration) -> Result<Outcome, Status> {
    if incident.project != current.project {
        return Ok(Outcome::end(
            IncidentState::Resolved,
            Vec::new(),
            "the plant runs another version of its project now",
        ));
    }
    let (peers, request) = (
        catalog.repository().peers.apart(),
        &GenerateRequest { project: current.project.clone(), goal: incident.subject.clone() },
    );
    let strategies = match peers
        .any(CALL_LIMIT, |link| async move { GenerationClient::new(link).generate(request.clone()).await })
        .await
    {
        Err(status) if status.code() == Code::FailedPrecondition => {
            return Ok(Outcome::end(IncidentState::Unresolved, Vec::new(), status.message()));
        }
        answer => answer?.strategies,
    };
    let generated = step(
        "generated",
        format!(
            "{} for {}",
            if strategies.len() == 1 { "1 strategy".to_owned() } else { format!("{} strategies", strategies.len()) },
            incident.subject
        ),
    );
    let request = &RankRequest { strategies };
    let strategies = peers
        .any(CALL_LIMIT, |link| async move { SelectionClient::new(link).rank(request.clone()).await })
        .await?
        .strategies;
    Ok(Outcome { steps: vec![generated], strategies, ..Outcome::default() })
}

async fn propose(catalog: &Catalog, incident: &Incident, current: Configuration) -> Result<Outcome, Status> {
    let repository = catalog.repository();
    let request = repository
        .get(&repository.keys.alias(Keys::PLANS, &format!("incident-{}-{}", incident.id, incident.plans.len())))
        .await?;
    let in_force = |strategy: &Strategy| {
        strategy.contract.as_ref().is_some_and(|own| current.contracts.iter().any(|other| other.text == own.text))
    };
    if request.revision == 0 && incident.strategies.iter().any(in_force) {
        return Ok(Outcome::end(
            IncidentState::Resolved,
            Vec::new(),
            "a contract that keeps the goal is already in force",
        ));
    } else if incident.project != current.project {
        return Ok(Outcome::default());
    }
    let proposal = Proposal::enforce(current, incident.strategies[0].contract.iter().cloned().collect());
    match (Proposal { cause: Some((incident.subject.clone(), incident.id)), ..proposal })
        .record(catalog, &request)
        .await
    {
        Err(status) if status.code() == Code::InvalidArgument => {
            Ok(next_strategy(incident, Vec::new(), status.message()))
        }
        plan => Ok(Outcome { strategies: incident.strategies.clone(), plan: Some(plan?), ..Outcome::default() }),
    }
}

fn next_strategy(incident: &Incident, steps: Vec<Step>, reason: &str) -> Outcome {
    match incident.strategies.get(1..) {
        Some(rest @ [_, ..]) => Outcome { steps, strategies: rest.to_vec(), ..Outcome::default() },
        _ => Outcome::end(IncidentState::Unresolved, steps, format!("no strategy was accepted; the last: {reason}")),
    }
}

/// `None` while there is nothing to do but wait.
async fn conclude(catalog: &Catalog, incident: &Incident, record: PlanRecord) -> Option<Outcome> {
    let again = |steps| Some(Outcome { steps, strategies: incident.strategies.clone(), ..Outcome::default() });
    match (record.state(), record.refusal()) {
        (PlanState::Enacted, _) => {
            let status = catalog.repository().peers.describe(&incident.device, CALL_LIMIT).await.ok()?;
            let violated = status.goals.get(&incident.subject) == Some(&true);
            let detail =
                if violated { "is guarded, and will hold once a source withdraws its command" } else { "holds again" };
            Some(Outcome::end(IncidentState::Resolved, record.steps, format!("{} {detail}", incident.subject)))
        }
        (PlanState::Refused, Refusal::Outdated) => again(record.steps),
        (PlanState::Refused, Refusal::Unanswered) => {
            let wait = (RETRY_US.0 << incident.plans.len().min(20) >> 1).min(RETRY_US.1);
            (now_us() >= record.steps.last()?.time_us + wait).then(|| again(record.steps))?
        }
        (PlanState::Refused, Refusal::Rejected) => {
            Some(Outcome::end(IncidentState::Unresolved, record.steps, record.reason))
        }
        (PlanState::Refused, _) => Some(next_strategy(incident, record.steps, &record.reason)),
        _ => None,
    }
}
