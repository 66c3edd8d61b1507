//! Work for quiet times: guards the goals that the model can violate, and has strategies certified for the faults that
//! can be foreseen.

use std::time::Duration;

use tokio::time::Instant;
use tonic::{Code, Status};
use waterbear_cluster::{Catalog, Keys, Stored, Transaction, step, within};
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::*;

use crate::enactment::{certified, poll};
use crate::intake::opened;
use crate::pool::{self, offer};
use crate::proposal::Proposal;

const CALL_LIMIT: Duration = Duration::from_secs(60);
/// After too few validators or devices have answered.
const RETRY: Duration = Duration::from_secs(10);

/// The name under which a situation's strategy is kept.
pub(crate) fn fault_name(situation: &Situation) -> String {
    if situation.goal.is_empty() {
        format!("absent/{}", situation.absent.join(","))
    } else {
        format!("goal/{}", situation.goal)
    }
}

/// What is left to do for one configuration. A new leader finds in the repository what has been done.
#[derive(Default)]
pub(crate) struct Foresight {
    generation: u64,
    council: String,
    goals: Vec<Situation>,
    faults: Vec<Situation>,
    not_before: Option<Instant>,
}

impl Foresight {
    async fn survey(catalog: &Catalog, current: &Configuration) -> Result<Foresight, Status> {
        let (repository, plant) = (catalog.repository(), catalog.plant(&current.project).await?);
        let name = repository.peers.directory.plant.clone();
        let blank = Situation { configuration: Some(current.clone()), plant: name, ..Situation::default() };
        let guardable = plant.policy.goals.iter().filter(|_| !plant.policy.controllable.is_empty());
        let goals: Vec<Situation> =
            guardable.map(|goal| Situation { goal: goal.name.clone(), ..blank.clone() }).collect();
        let losses = plant.present_devices().into_iter().filter(|_| plant.is_flexible()).map(|device| {
            let mut absent = plant.arrangement.absent.clone();
            absent.insert(device.to_owned());
            Situation { absent: absent.into_iter().collect(), ..blank.clone() }
        });
        let council = repository.peers.council();
        let prepares = plant.manifest.adaptation.prepare != Some(false);
        let mut faults: Vec<Situation> = goals.iter().cloned().chain(losses).filter(|_| prepares).collect();
        for known in repository.list::<Prepared>(&repository.keys.prepared("")).await? {
            let name = fault_name(&known.situation.unwrap_or_default());
            if known.generation >= current.generation && known.council == council {
                faults.retain(|own| fault_name(own) != name);
            } else if !faults.iter().any(|own| fault_name(own) == name) {
                repository.transact(Transaction::default().delete(&repository.keys.prepared(&name))).await?;
            }
        }
        let latest = if current.plan == 0 {
            None
        } else {
            repository.record::<PlanRecord>(Keys::PLANS, current.plan).await?.value.plan
        };
        let prevents = plant.manifest.adaptation.prevent != Some(false) && !latest.is_some_and(|plan| plan.unguarded);
        Ok(Foresight {
            generation: current.generation,
            council,
            goals: if prevents { goals } else { Vec::new() },
            faults,
            not_before: None,
        })
    }

    fn is_for(&self, catalog: &Catalog, current: &Configuration) -> bool {
        self.generation == current.generation && self.council == catalog.repository().peers.council()
    }

    pub(crate) fn is_done(&self, catalog: &Catalog, current: &Configuration) -> bool {
        let waits = self.not_before.is_some_and(|time| Instant::now() < time);
        self.is_for(catalog, current) && (waits || self.goals.is_empty() && self.faults.is_empty())
    }

    /// Does one piece of the work.
    pub(crate) async fn advance(&mut self, catalog: &Catalog, current: &Configuration) -> Result<(), Status> {
        if !self.is_for(catalog, current) {
            *self = Self::survey(catalog, current).await?;
            return Ok(());
        }
        let (result, queue) = match (self.goals.first(), self.faults.first()) {
            (Some(goal), _) => (assess(catalog, goal).await, &mut self.goals),
            (_, Some(fault)) => (prepare(catalog, fault).await, &mut self.faults),
            _ => return Ok(()),
        };
        queue.rotate_left(1);
        match result {
            Ok(()) => drop(queue.pop()),
            Err(status) => {
                tracing::debug!("preparation waits: {}", status.message());
                self.not_before = Some(Instant::now() + RETRY);
            }
        }
        Ok(())
    }
}

/// Opens an incident if the model can violate the goal, unless one is open for that.
async fn assess(catalog: &Catalog, situation: &Situation) -> Result<(), Status> {
    let (repository, goal, current) =
        (catalog.repository(), &situation.goal, situation.configuration.clone().unwrap_or_default());
    if current.contracts.iter().any(|own| own.goal == *goal) {
        return Ok(());
    }
    let call = |link| async move { SelectionClient::new(link).assess(situation.clone()).await };
    let threat = repository.peers.of(MemberRole::Validator).any(CALL_LIMIT, call).await?.threat;
    let latest = repository.alias(Keys::INCIDENTS, &format!("risk/{goal}")).await?;
    let unfinished: Vec<Stored<Incident>> = repository.unfinished(Keys::INCIDENTS).await?;
    let known = unfinished.iter().any(|own| own.value.subject == *goal && own.value.kind() != IncidentKind::Device);
    if threat.is_empty() || known || repository.configuration().await?.value != current {
        return Ok(());
    }
    let message = format!("goal {goal} can be violated");
    tracing::warn!("{message}: {threat}");
    let make = |id| Incident {
        steps: vec![step("foreseen", format!("{message}: {threat}"))],
        ..opened(id, IncidentKind::Risk, goal, &message, &current.project)
    };
    repository.append(&latest, false, make).await.map(drop)
}

/// The reason for which a device would veto a plan. Devices build a migration only when it is due.
async fn rehearse(catalog: &Catalog, plan: &Plan, certificate: &[Vote]) -> Result<Option<String>, Status> {
    for DeviceChange { device, .. } in plan.devices.iter().filter(|_| plan.migration.is_none()) {
        let request =
            PrepareRequest { plan: Some(plan.clone()), device: device.clone(), certificate: certificate.to_vec() };
        match within(CALL_LIMIT, catalog.repository().peers.agent(device)?.0.rehearse(request)).await {
            Err(status) if status.code() == Code::FailedPrecondition => {
                return Ok(Some(format!("{device} would veto it: {}", status.message())));
            }
            answer => answer?,
        };
    }
    Ok(None)
}

/// Stores the best strategy that the validators certify, or else that there is none.
async fn prepare(catalog: &Catalog, situation: &Situation) -> Result<(), Status> {
    let (repository, generation) =
        (catalog.repository(), situation.configuration.as_ref().map_or(0, |own| own.generation));
    let council = repository.peers.council();
    let (harvest, _) = pool::ask(catalog, situation, Search::Ahead).await?;
    let offers = harvest.strategies.iter().map(|own| offer(own, generation)).chain(harvest.unfit).collect();
    let brief = Situation { configuration: None, ..situation.clone() };
    let mut prepared = Prepared { generation, council, offers, situation: Some(brief), ..Prepared::default() };
    for (position, strategy) in harvest.strategies.into_iter().enumerate() {
        let plan = match Proposal::following(catalog, situation, strategy).await?.plan(catalog).await {
            Ok(Some(plan)) => Plan { prepared: true, ..plan },
            // It is in force already.
            Ok(None) => break,
            Err(status) if status.code() == Code::InvalidArgument => {
                prepared.offers[position].flaw = status.message().to_owned();
                continue;
            }
            Err(status) => return Err(status),
        };
        let certificate = poll(&repository.peers, &plan).await?;
        let outcome = match certified(&repository.peers, &plan, &certificate) {
            Ok(evidence) => rehearse(catalog, &plan, &certificate).await?.map_or(Ok(evidence), Err),
            Err((Refusal::Unanswered, reason)) => return Err(Status::unavailable(reason)),
            Err((_, reason)) => Err(reason),
        };
        match outcome {
            Ok(evidence) => {
                let (plan, certified) = (Some(plan), Some(step("certified", evidence)));
                prepared = Prepared { plan, certificate, certified, chosen: position as u32, ..prepared };
                break;
            }
            Err(reason) => prepared.offers[position].flaw = reason,
        }
    }
    let key = repository.keys.prepared(&fault_name(situation));
    repository.transact(Transaction::default().put(&key, &prepared)).await.map(drop)
}
