//! The service that client commands call.

use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;
use tokio_stream::{Stream, StreamExt, StreamMap};
use tonic::{Request, Response, Status};
use waterbear_cluster::{
    Caller, Catalog, Clerk, Keys, Link, MAX_MESSAGE_BYTES, Plants, Repository, Transaction, cause, hash, is_node, note,
    within,
};
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::operator_client::OperatorClient;
use waterbear_proto::operator_server::Operator;
use waterbear_proto::*;

use crate::enactment::{enter, refuse, tidy};
use crate::proposal::{Enroller, Proposal, check_not_restored, request_name};
use crate::recorder::Recorder;
use crate::routing::{Router, from_device};

const FOLLOW_LIMIT: Duration = Duration::from_secs(3);

pub struct OperatorService {
    plants: Plants,
    router: Router,
    clerk: Clerk,
    recorder: Recorder,
    enroller: Option<Enroller>,
}

impl OperatorService {
    /// `enroller` is for the first plant's devices.
    pub fn new(plants: Plants, clerk: Clerk, recorder: Recorder, enroller: Option<Enroller>) -> OperatorService {
        OperatorService { plants, router: Router::default(), clerk, recorder, enroller }
    }

    /// That of a plant which the caller may see.
    async fn catalog(&self, caller: &Caller, plant: &str) -> Result<Catalog, Status> {
        if plant.is_empty() {
            return Err(Status::invalid_argument("the request names no plant"));
        }
        caller.check_plant(plant)?;
        self.plants.catalog(plant).await
    }

    async fn repository(&self, caller: &Caller, plant: &str) -> Result<Repository, Status> {
        Ok(self.catalog(caller, plant).await?.repository().clone())
    }

    /// The current configuration, or the one whose hash starts with `wanted`. The plant has been in it, unless it may be
    /// one that was only `planned`.
    async fn find(&self, repository: &Repository, wanted: &str, planned: bool) -> Result<Configuration, Status> {
        let current = repository.configuration().await?.value;
        if hash(&current).starts_with(wanted) {
            return Ok(current);
        }
        let records: Vec<PlanRecord> = repository.list(&repository.keys.series(Keys::PLANS)).await?;
        let ends =
            records.into_iter().filter_map(|record| record.plan).flat_map(|own| [own.from, own.to.filter(|_| planned)]);
        let earlier = ends.flatten().find(|own| hash(own).starts_with(wanted));
        earlier.ok_or_else(|| Status::not_found(format!("the history that is kept has no configuration {wanted}")))
    }
}

#[tonic::async_trait]
impl Operator for OperatorService {
    type TraceStream = Pin<Box<dyn Stream<Item = Result<TraceResponse, Status>> + Send>>;

    async fn propose(&self, request: Request<ProposeRequest>) -> Result<Response<ProposeResponse>, Status> {
        let caller = Caller::of(&request)?;
        let ProposeRequest { plant, request_id, change, from, summary, unguarded, person } = request.into_inner();
        let (catalog, name) = (&self.catalog(&caller, &plant).await?, request_name(&caller, &request_id)?);
        let repository = catalog.repository();
        let (alias, ()) = tokio::try_join!(repository.alias(Keys::PLANS, &name), check_not_restored(repository))?;
        if let Some(plan) = alias.id() {
            return Ok(Response::new(ProposeResponse { plan, warnings: Vec::new() }));
        }
        let from = self.find(repository, &from, false).await?;
        let change = change.ok_or_else(|| Status::invalid_argument("the request names no change"))?;
        let enroller = self.enroller.as_ref().filter(|_| plant == repository.peers.directory.home);
        let (mut proposal, warnings) = Proposal::requested(catalog, from, change, enroller).await?;
        (proposal.unguarded, proposal.author) = (unguarded, caller.acting_for(&person));
        if !summary.is_empty() {
            proposal.summary = summary;
        }
        Ok(Response::new(ProposeResponse { plan: proposal.record(catalog, &alias).await?, warnings }))
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Result<Response<PlanRecord>, Status> {
        let (caller, FollowRequest { plant, plan, known_steps }) = (Caller::of(&request)?, request.into_inner());
        let (repository, deadline) = (self.repository(&caller, &plant).await?, Instant::now() + FOLLOW_LIMIT);
        let mut watcher = repository.watch(&repository.keys.record(Keys::PLANS, plan), 0);
        loop {
            let record: PlanRecord = repository.record(Keys::PLANS, plan).await?.value;
            if record.steps.len() > known_steps as usize || Instant::now() >= deadline {
                return Ok(Response::new(record));
            }
            watcher.changed(FOLLOW_LIMIT / 3).await;
        }
    }

    async fn decide(&self, request: Request<DecideRequest>) -> Result<Response<PlanRecord>, Status> {
        let (caller, DecideRequest { plant, plan, approve, person }) = (Caller::of(&request)?, request.into_inner());
        let (repository, actor, decided) =
            (&self.repository(&caller, &plant).await?, caller.acting_for(&person), AtomicBool::new(false));
        let decide = |record: &mut PlanRecord| {
            decided.store(record.state() == PlanState::AwaitingApproval, Relaxed);
            let approved = record.steps.iter().any(|step| step.name == "approved");
            match record.state() {
                PlanState::AwaitingApproval if approve => {
                    enter(record, PlanState::Certified, "approved", format!("by {actor}"))
                }
                PlanState::AwaitingApproval => refuse(record, (Refusal::Rejected, format!("{actor} rejected it"))),
                // The same decision again, as after a lost reply.
                _ if if approve { approved } else { record.refusal() == Refusal::Rejected } => {
                    return Ok(Transaction::default());
                }
                _ => {
                    let last = record
                        .steps
                        .last()
                        .map_or(String::new(), |step| format!("; it is {}: {}", step.name, step.detail));
                    return Err(Status::failed_precondition(format!("plan {plan} does not await approval{last}")));
                }
            }
            let noted = note(&actor, if approve { "approve" } else { "reject" }, &format!("plan {plan}"));
            // Writing its place on the agenda again wakes the manager.
            let agenda = Transaction::default().put(&repository.keys.unfinished_record(Keys::PLANS, plan), &plan);
            Ok(if approve { agenda } else { tidy(record, &repository.keys) }.noting(noted))
        };
        let record = repository.update(Keys::PLANS, plan, decide).await?;
        if decided.into_inner() {
            crate::traces::plan_changed(repository, &record);
        }
        Ok(Response::new(record))
    }

    async fn status(&self, request: Request<PlantRequest>) -> Result<Response<StatusResponse>, Status> {
        crate::status::status(&self.catalog(&Caller::of(&request)?, &request.get_ref().plant).await?)
            .await
            .map(Response::new)
    }

    async fn recall(&self, request: Request<RecallRequest>) -> Result<Response<RecallResponse>, Status> {
        let (caller, RecallRequest { plant, configuration, planned }) = (Caller::of(&request)?, request.into_inner());
        let catalog = self.catalog(&caller, &plant).await?;
        let configuration = self.find(catalog.repository(), &configuration, planned).await?;
        let (project, measured) = (catalog.project(&configuration.project).await?, catalog.measured().await?);
        Ok(Response::new(RecallResponse { configuration: Some(configuration), project: Some(project), measured }))
    }

    async fn history(&self, request: Request<PlantRequest>) -> Result<Response<HistoryResponse>, Status> {
        let repository = self.repository(&Caller::of(&request)?, &request.get_ref().plant).await?;
        Ok(Response::new(HistoryResponse { plans: repository.list(&repository.keys.series(Keys::PLANS)).await? }))
    }

    async fn quality(&self, request: Request<QualityRequest>) -> Result<Response<QualityResponse>, Status> {
        let caller = Caller::of(&request)?;
        let repository = self.repository(&caller, &request.get_ref().plant).await?;
        if let Some(answer) = self.recorder.answer(request.get_ref()) {
            return Ok(Response::new(answer));
        }
        let holder = repository.get::<String>(&repository.office()).await?.value;
        if holder.is_empty() || holder == repository.peers.directory.name || is_node(&caller.member) {
            return Err(Status::unavailable("no manager is in office"));
        }
        let mut client =
            OperatorClient::new(repository.peers.link(&holder)).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let answer = within(FOLLOW_LIMIT, client.quality(request.into_inner())).await;
        answer.map(Response::new).map_err(|status| Status::unavailable(format!("{holder}: {}", cause(&status))))
    }

    async fn trigger(&self, request: Request<TriggerRequest>) -> Result<Response<TriggerResponse>, Status> {
        let (caller, request) = (Caller::of(&request)?, &request.into_inner());
        let peers = &self.repository(&caller, request.target.as_ref().map_or("", |target| &target.plant)).await?.peers;
        let call = |mut agent: AgentClient<Link>, target| async move {
            agent.trigger(TriggerRequest { target: Some(target), ..request.clone() }).await
        };
        // It is noted first, since it may be sent even if no answer comes.
        self.clerk.record(
            caller.name(),
            "trigger",
            &peers.directory.about(format!("{} {}", request.event, request.values.join(" ")).trim_end()),
        );
        self.router.call(peers, &request.event, call).await
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let (caller, request) = (Caller::of(&request)?, &request.into_inner());
        let peers = &self.repository(&caller, request.target.as_ref().map_or("", |target| &target.plant)).await?.peers;
        let call = |mut agent: AgentClient<Link>, target| async move {
            agent.read(ReadRequest { target: Some(target), ..request.clone() }).await
        };
        self.router.call(peers, &request.port, call).await
    }

    async fn trace(&self, request: Request<PlantRequest>) -> Result<Response<Self::TraceStream>, Status> {
        let peers = &self.repository(&Caller::of(&request)?, &request.get_ref().plant).await?.peers;
        let (mut streams, mut failure) = (StreamMap::new(), None);
        for device in peers.devices() {
            let (mut agent, target) = peers.agent(&device.name)?;
            match from_device(&device.name, agent.trace(target).await) {
                Ok(stream) => drop(streams.insert(device.name, stream.into_inner())),
                Err(status) => failure = Some(status),
            }
        }
        // The trace goes on for as long as any device is there.
        let mut left = streams.len();
        let lines = streams.filter_map(move |(device, line)| match from_device(&device, line) {
            Err(status) if left > 1 => {
                left -= 1;
                Some(Ok(TraceResponse { gone: status.message().to_owned(), ..TraceResponse::default() }))
            }
            line => Some(line),
        });
        let gone = failure
            .clone()
            .map(|status| TraceResponse { gone: status.message().to_owned(), ..TraceResponse::default() });
        match failure.filter(|_| left == 0) {
            Some(status) => Err(status),
            None => Ok(Response::new(Box::pin(tokio_stream::iter(gone.map(Ok)).chain(lines)))),
        }
    }
}
