//! The service that client commands call.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::Instant;
use tokio_stream::{Stream, StreamExt, StreamMap};
use tonic::{Request, Response, Status};
use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::{Catalog, Plants};
use waterbear_enactment::{Enroller, Proposal, approve, check_not_restored, dismiss, request_name, start_rollback};
use waterbear_membership::{
    AuditWriter, Caller, Error, Link, MAX_MESSAGE_BYTES, PlanName, Repository, cause, hash, is_node, note, within,
};
use waterbear_platform::joined;
use waterbear_proto::agent_client::AgentClient;
use waterbear_proto::operator_client::OperatorClient;
use waterbear_proto::operator_server::Operator;
use waterbear_proto::*;

use crate::recorder::Recorder;
use crate::routing::{Router, from_device};

const FOLLOW_LIMIT: Duration = Duration::from_secs(3);
/// How long a device has to hand over a recording, or what it has learnt.
const FETCH_LIMIT: Duration = Duration::from_secs(8);

/// The gRPC service that client commands and the console call.
pub struct OperatorService {
    plants: Plants,
    router: Router,
    audit_writer: AuditWriter,
    recorder: Recorder,
    enroller: Option<Enroller>,
}

impl OperatorService {
    /// The service for these plants. `enroller` gives an agent to a new device of the first plant.
    pub fn new(
        plants: Plants,
        audit_writer: AuditWriter,
        recorder: Recorder,
        enroller: Option<Enroller>,
    ) -> OperatorService {
        OperatorService { plants, router: Router::default(), audit_writer, recorder, enroller }
    }

    /// That of a plant which the caller may see.
    async fn catalog(&self, caller: &Caller, plant: &str) -> Result<Catalog, Error> {
        if plant.is_empty() {
            return Err(Error::Invalid("the request names no plant".to_owned()));
        }
        caller.check_plant(plant)?;
        Ok(self.plants.catalog(plant).await?)
    }

    async fn repository(&self, caller: &Caller, plant: &str) -> Result<Repository, Error> {
        Ok(self.catalog(caller, plant).await?.repository().clone())
    }

    /// The current configuration, or the one whose hash starts with `wanted`. The plant has been in it, unless it may be
    /// one that was only `planned`.
    async fn find(&self, repository: &Repository, wanted: &str, planned: bool) -> Result<Configuration, Error> {
        let current = repository.configuration().await?.value;
        if hash(&current).starts_with(wanted) {
            return Ok(current);
        }
        let records: Vec<PlanRecord> = repository.load_all::<PlanRecord>().await?;
        let ends = records
            .into_iter()
            .filter_map(|record| record.plan)
            .flat_map(|plan| [plan.from, plan.to.filter(|_| planned)]);
        let earlier = ends.flatten().find(|end| hash(end).starts_with(wanted));
        earlier.ok_or_else(|| Error::NotFound(format!("the history that is kept has no configuration {wanted}")))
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
        let (alias, ()) =
            tokio::try_join!(repository.named::<PlanRecord>(PlanName::Request(&name)), check_not_restored(repository))?;
        if let Some(plan) = alias.id() {
            return Ok(Response::new(ProposeResponse { plan, warnings: Vec::new() }));
        }
        let (is_pinned, from) = (!from.is_empty(), self.find(repository, &from, false).await?);
        let change = change.ok_or_else(|| Status::invalid_argument("the request names no change"))?;
        let enroller = self.enroller.as_ref().filter(|_| plant == repository.peers.directory.home);
        let requested = Proposal::requested(catalog, from.clone(), change, enroller).await;
        // With no plan to be refused as outdated, the answer would be about a configuration that is gone.
        let leads_nowhere = match &requested {
            Ok((proposal, _)) => proposal.changes_nothing(),
            Err(error) => matches!(error, Error::NotFound(_)),
        };
        if leads_nowhere && is_pinned && repository.configuration().await?.value != from {
            return Err(Status::failed_precondition(
                "nothing has changed, because it starts from an outdated configuration",
            ));
        }
        let (mut proposal, warnings) = requested?;
        (proposal.unguarded, proposal.author) = (unguarded, caller.acting_for(&person));
        if !summary.is_empty() {
            proposal.summary = summary;
        }
        Ok(Response::new(ProposeResponse { plan: proposal.record(catalog, &alias).await?, warnings }))
    }

    async fn follow(&self, request: Request<FollowRequest>) -> Result<Response<PlanRecord>, Status> {
        let (caller, FollowRequest { plant, plan, known_steps }) = (Caller::of(&request)?, request.into_inner());
        let (repository, deadline) = (self.repository(&caller, &plant).await?, Instant::now() + FOLLOW_LIMIT);
        let mut watcher = repository.watch(repository.keys.numbered::<PlanRecord>(plan).as_str(), 0);
        loop {
            let record: PlanRecord = repository.load::<PlanRecord>(plan).await?.value;
            if record.steps.len() > known_steps as usize || Instant::now() >= deadline {
                return Ok(Response::new(record));
            }
            watcher.changed(FOLLOW_LIMIT / 3).await;
        }
    }

    async fn decide(&self, request: Request<DecideRequest>) -> Result<Response<PlanRecord>, Status> {
        let caller = Caller::of(&request)?;
        let DecideRequest { plant, plan, approve: approves, person } = request.into_inner();
        let repository = &self.repository(&caller, &plant).await?;
        let actor = caller.acting_for(&person);
        let noted = note(&actor, if approves { "approve" } else { "reject" }, &format!("plan {plan}"));
        let record = match approves {
            true => approve(repository, plan, &actor, noted).await?,
            false => {
                dismiss(repository, plan, RefusalKind::Rejected.because(format!("{actor} rejected it")), Some(noted))
                    .await?
            }
        };
        // The same decision again, as after a lost reply, is no error.
        let is_taken = match approves {
            true => record.steps.iter().any(|step| step.is(StepKind::Approved)),
            false => record.refusal() == Refusal::Rejected,
        };
        match record.steps.last() {
            Some(Step { name, detail, .. }) if !is_taken => {
                Err(Status::failed_precondition(format!("plan {plan} does not await approval; it is {name}: {detail}")))
            }
            _ => Ok(Response::new(record)),
        }
    }

    async fn roll_back(&self, request: Request<RollBackRequest>) -> Result<Response<Rollback>, Status> {
        let caller = Caller::of(&request)?;
        let RollBackRequest { plant, request_id, from, to, migration, unguarded, person } = request.into_inner();
        let catalog = self.catalog(&caller, &plant).await?;
        let repository = catalog.repository();
        let alias = repository.named::<Rollback>(&request_name(&caller, &request_id)?).await?;
        let id = match alias.id() {
            Some(id) => id,
            None => {
                check_not_restored(repository).await?;
                let from = Some(self.find(repository, &from, false).await?);
                let to = Some(self.find(repository, &to, false).await?);
                let author = caller.acting_for(&person);
                let rollback = Rollback { from, to, migration, author, unguarded, ..Rollback::default() };
                start_rollback(&catalog, rollback, &alias).await?
            }
        };
        Ok(Response::new(repository.load(id).await?.value))
    }

    async fn status(&self, request: Request<PlantRequest>) -> Result<Response<StatusResponse>, Status> {
        let catalog = self.catalog(&Caller::of(&request)?, &request.get_ref().plant).await?;
        Ok(Response::new(crate::status::status(&catalog).await?))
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
        Ok(Response::new(HistoryResponse { plans: repository.load_all::<PlanRecord>().await? }))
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
        self.audit_writer.record(
            caller.name(),
            "trigger",
            &peers.directory.about(format!("{} {}", request.event, request.values.join(" ")).trim_end()),
        );
        self.router.call(peers, &request.event, call).await
    }

    async fn confirm_off(&self, request: Request<ConfirmOffRequest>) -> Result<Response<ConfirmOffResponse>, Status> {
        let (caller, ConfirmOffRequest { target, device }) = (Caller::of(&request)?, request.into_inner());
        let peers = &self.repository(&caller, &target.unwrap_or_default().plant).await?.peers;
        crate::tokens::check_silent(peers, &device).await?;
        self.audit_writer.record(caller.name(), "confirm-off", &peers.directory.about(&device));
        Ok(Response::new(ConfirmOffResponse { contracts: crate::tokens::confirm_off(peers, &device).await? }))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let (caller, request) = (Caller::of(&request)?, &request.into_inner());
        let peers = &self.repository(&caller, request.target.as_ref().map_or("", |target| &target.plant)).await?.peers;
        let call = |mut agent: AgentClient<Link>, target| async move {
            agent.read(ReadRequest { target: Some(target), ..request.clone() }).await
        };
        self.router.call(peers, &request.port, call).await
    }

    async fn recording(&self, request: Request<RecordingRequest>) -> Result<Response<RecordingResponse>, Status> {
        let (caller, request) = (Caller::of(&request)?, request.into_inner());
        let DeviceRequest { plant, device } = request.target.clone().unwrap_or_default();
        let peers = &self.repository(&caller, &plant).await?.peers;
        if peers.device(&device).is_err() {
            return Err(Status::not_found("there is no recording, since no device has reported this"));
        }
        let mut agent = peers.agent(&device)?.0;
        from_device(&device, within(FETCH_LIMIT, agent.recording(request)).await).map(Response::new)
    }

    async fn experience(&self, request: Request<PlantRequest>) -> Result<Response<ExperienceResponse>, Status> {
        let peers = &self.repository(&Caller::of(&request)?, &request.get_ref().plant).await?.peers;
        let (mut calls, mut all) = (tokio::task::JoinSet::new(), ExperienceResponse::default());
        for device in peers.devices() {
            let (mut agent, target) = peers.agent(&device.name)?;
            calls.spawn(async move { from_device(&device.name, within(FETCH_LIMIT, agent.experience(target)).await) });
        }
        for answer in joined(calls).await {
            match answer {
                Ok(answer) => all.experiences.extend(answer.experiences),
                Err(status) => all.gaps.push(status.message().to_owned()),
            }
        }
        all.experiences.sort();
        Ok(Response::new(all))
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
