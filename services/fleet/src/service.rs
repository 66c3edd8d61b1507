//! The service for commands about many plants.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::{Request, Response, Status};
use waterbear_catalog::Plants;
use waterbear_enactment::{read_contracts, request_name};
use waterbear_membership::{Caller, Error, Keys, Repository, Selector, Transaction, hash, note, sees};
use waterbear_platform::{blocking, joined};
use waterbear_proto::fleet_server::Fleet;
use waterbear_proto::rollout_change::Change;
use waterbear_proto::*;

use crate::rollout::{Milestone, halt};

const FOLLOW_LIMIT: Duration = Duration::from_secs(3);
/// How many plants are read at once.
const READERS: usize = 64;
const DEFAULT_BATCH: (usize, usize) = (4, 50);
const SOAK_US: std::ops::RangeInclusive<u64> = 1_000_000..=7 * 86_400_000_000;
/// How often a start is tried again when others are started at the same time.
const ATTEMPTS: usize = 20;

/// The gRPC service for commands about many of these plants.
pub struct FleetService(pub Plants);

async fn summary(repository: Repository, PlantEntry { name, labels, .. }: PlantEntry) -> Result<PlantSummary, Error> {
    let (current, incidents) =
        (repository.configuration().await?.value, repository.load_unfinished::<Incident>().await?);
    Ok(PlantSummary {
        name,
        labels,
        configuration: hash(&current),
        project: current.project,
        contracts: current.contracts.into_iter().map(|contract| contract.name).collect(),
        devices: repository.peers.devices().len() as u32,
        incidents: incidents.into_iter().map(|incident| incident.value.message).collect(),
        plans: repository.unfinished_ids::<PlanRecord>().await?.len() as u32,
    })
}

fn is_visible(rollout: &Rollout, caller: &Caller) -> bool {
    rollout.targets.iter().all(|target| sees(&caller.member, &target.plant))
}

fn check_visible(rollout: &Rollout, caller: &Caller) -> Result<(), Error> {
    Ok(rollout.targets.iter().try_for_each(|target| caller.check_plant(&target.plant))?)
}

impl FleetService {
    fn repository(&self) -> Repository {
        self.0.home().repository().of_fleet()
    }

    /// By the roster of this moment, so that a label which has just been set counts.
    async fn select(&self, caller: &Caller, selector: &str) -> Result<Vec<PlantEntry>, Error> {
        let (selector, repository) = (Selector::parse(selector).map_err(Error::Invalid)?, self.repository());
        repository.peers.adopt(repository.roster().await?.value);
        let view = repository.peers.view();
        Ok(view
            .plants
            .values()
            .filter(|plant| sees(&caller.member, &plant.name) && selector.matches(plant))
            .cloned()
            .collect())
    }

    /// What to call it, if it can be read.
    async fn check(&self, change: &RolloutChange) -> Result<String, Error> {
        match change.change.clone().ok_or_else(|| Error::Invalid("the request names no change".to_owned()))? {
            Change::Enforce(file) => {
                let (contracts, _) = blocking(move || read_contracts(&file, None)).await??;
                Ok(format!(
                    "enforce {}",
                    contracts.into_iter().map(|contract| contract.name).collect::<Vec<_>>().join(", ")
                ))
            }
            Change::Apply(version) => {
                let project = version.project.unwrap_or_default();
                self.0.home().compile(&project).await?;
                Ok(format!("apply version {:.12}", hash(&project)))
            }
        }
    }

    async fn draft(&self, caller: &Caller, request: &StartRolloutRequest) -> Result<Rollout, Error> {
        let (mut policy, selector) = (request.policy.unwrap_or_default(), request.selector.clone());
        if !SOAK_US.contains(&policy.soak_us) || !(0.0..=1.0).contains(&policy.tolerance) {
            return Err(Error::Invalid("the soak time is 1 s to 7 days, and the tolerance 0 to 100 %".to_owned()));
        }
        let mut plants = self.select(caller, &selector).await?;
        if plants.is_empty() {
            return Err(Error::NotFound(format!("no plant matches {selector}; `waterbear plants` lists their labels")));
        } else if !request.canary_selector.is_empty() {
            let canaries = Selector::parse(&request.canary_selector).map_err(Error::Invalid)?;
            plants.sort_by_key(|plant| !canaries.matches(plant));
            policy.canaries = plants.iter().filter(|plant| canaries.matches(plant)).count() as u32;
        }
        if policy.canaries == 0 {
            return Err(Error::Invalid("none of these plants would be a canary, and a roll-out needs one".to_owned()));
        } else if policy.batch == 0 {
            policy.batch = plants.len().div_ceil(DEFAULT_BATCH.0).min(DEFAULT_BATCH.1) as u32;
        }
        let summary = self.check(request.change.as_ref().unwrap_or(&RolloutChange::default())).await?;
        let steps = vec![Milestone::Started.step(format!(
            "{summary}, in {} plant{}",
            plants.len(),
            if plants.len() == 1 { "" } else { "s" }
        ))];
        let targets =
            plants.into_iter().map(|plant| RolloutTarget { plant: plant.name, ..RolloutTarget::default() }).collect();
        let (author, policy) = (caller.name().to_owned(), Some(policy));
        Ok(Rollout { summary, author, selector, policy, targets, steps, ..Rollout::default() })
    }
}

#[tonic::async_trait]
impl Fleet for FleetService {
    async fn list_plants(&self, request: Request<ListPlantsRequest>) -> Result<Response<ListPlantsResponse>, Status> {
        let (selected, mut plants) =
            (self.select(&Caller::of(&request)?, &request.get_ref().selector).await?, Vec::new());
        for some in selected.chunks(READERS) {
            let reads: JoinSet<_> =
                some.iter().map(|plant| summary(self.repository().in_plant(&plant.name), plant.clone())).collect();
            plants.extend(joined(reads).await.into_iter().collect::<Result<Vec<_>, _>>()?);
        }
        plants.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(ListPlantsResponse { plants }))
    }

    async fn start_rollout(&self, request: Request<StartRolloutRequest>) -> Result<Response<Rollout>, Status> {
        let (caller, request, repository) = (Caller::of(&request)?, request.into_inner(), self.repository());
        let (name, mut rollout) = (request_name(&caller, &request.request_id)?, self.draft(&caller, &request).await?);
        let change = request.change.unwrap_or_default();
        for _ in 0..ATTEMPTS {
            // Whatever is started after this read takes the id, so that no overlap is missed.
            let alias = repository.named::<Rollout>(&name).await?;
            if let Some(id) = alias.id() {
                return Ok(Response::new(repository.load::<Rollout>(id).await?.value));
            }
            for other in repository.load_unfinished::<Rollout>().await?.into_iter().map(|record| record.value) {
                if let Some(shared) =
                    other.targets.iter().find(|shared| rollout.targets.iter().any(|new| new.plant == shared.plant))
                {
                    let message =
                        format!("roll-out {} is under way in {}; wait for it, or `abort` it", other.id, shared.plant);
                    return Err(Status::failed_precondition(message));
                }
            }
            rollout.id = alias.next_id();
            let noted = note(caller.name(), "rollout", &format!("{}: {}", rollout.id, rollout.steps[0].detail));
            repository
                .transact(
                    alias
                        .claim(&repository.keys, &rollout, false)
                        .set(&Keys::rollout_change(rollout.id), &change)
                        .noting(noted),
                )
                .await?;
        }
        Err(Status::aborted("too many roll-outs are being started at once"))
    }

    async fn follow_rollout(&self, request: Request<FollowRolloutRequest>) -> Result<Response<Rollout>, Status> {
        let (caller, FollowRolloutRequest { id, known }) = (Caller::of(&request)?, request.into_inner());
        let (repository, deadline) = (self.repository(), Instant::now() + FOLLOW_LIMIT);
        let mut watcher = repository.watch(repository.keys.numbered::<Rollout>(id).as_str(), 0);
        loop {
            let rollout = repository.load::<Rollout>(id).await?.value;
            check_visible(&rollout, &caller)?;
            if hash(&rollout) != known || Instant::now() >= deadline {
                return Ok(Response::new(rollout));
            }
            watcher.changed(FOLLOW_LIMIT / 3).await;
        }
    }

    async fn list_rollouts(
        &self,
        request: Request<ListRolloutsRequest>,
    ) -> Result<Response<ListRolloutsResponse>, Status> {
        let (caller, repository) = (Caller::of(&request)?, self.repository());
        let mut rollouts: Vec<Rollout> = repository.load_all::<Rollout>().await?;
        rollouts.retain(|rollout| is_visible(rollout, &caller));
        Ok(Response::new(ListRolloutsResponse { rollouts }))
    }

    async fn abort_rollout(&self, request: Request<AbortRolloutRequest>) -> Result<Response<Rollout>, Status> {
        let (caller, id) = (Caller::of(&request)?, request.get_ref().id);
        let abort = |rollout: &mut Rollout| {
            check_visible(rollout, &caller)?;
            match rollout.state() {
                RolloutState::Running => halt(rollout, format!("{} has aborted it", caller.name())),
                RolloutState::Completed => {
                    let message =
                        format!("roll-out {id} has completed; roll the earlier version out, or `rollback` each plant");
                    return Err(Error::Refused(message));
                }
                _ => return Ok(Transaction::default()),
            }
            Ok(Transaction::default().noting(note(caller.name(), "abort", &format!("roll-out {id}"))))
        };
        Ok(Response::new(self.repository().edit(id, abort).await?))
    }
}
