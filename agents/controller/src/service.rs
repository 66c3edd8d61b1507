//! The agent's gRPC service.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, PoisonError, RwLock};

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};
use waterbear_catalog::encode_curve;
use waterbear_engine::json;
use waterbear_membership::{Caller, Error};
use waterbear_proto::agent_server::Agent;
use waterbear_proto::*;

use crate::controller::Controller;
use crate::journal::Journal;
use crate::native::Native;
use crate::trace;

/// Acknowledgements that may wait to be sent.
const ANSWER_BACKLOG: usize = 16;

/// The gRPC service of the controllers that have been added to it.
#[derive(Clone, Default)]
pub struct AgentService(Arc<RwLock<BTreeMap<String, Arc<Controller>>>>);

impl AgentService {
    /// Serves a device from now on, in place of any of its name.
    pub fn add(&self, controller: Arc<Controller>) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(controller.name.clone(), controller);
    }

    /// The devices that are served.
    pub fn controllers(&self) -> Vec<Arc<Controller>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }

    fn controller(&self, plant: &str, device: &str) -> Result<Arc<Controller>, Error> {
        let controller = self.0.read().unwrap_or_else(PoisonError::into_inner).get(device).cloned();
        let controller = controller.filter(|controller| controller.catalog.repository().peers.directory.plant == plant);
        controller.ok_or_else(|| Error::Unavailable(format!("device {device} of {plant} is not running here")))
    }

    fn target(&self, target: Option<&DeviceRequest>) -> Result<Arc<Controller>, Error> {
        let target = target.ok_or_else(|| Error::Invalid("the request names no device".to_owned()))?;
        self.controller(&target.plant, &target.device)
    }

    fn native(&self, target: Option<&DeviceRequest>) -> Result<Arc<Native>, Error> {
        let controller = self.target(target)?;
        controller
            .target
            .native()
            .ok_or_else(|| Error::Refused(format!("{} does not run Waterbear's engine", controller.name)))
    }
}

/// A device of the target's plant.
fn neighbour(target: &Option<DeviceRequest>, device: &str) -> DeviceRequest {
    DeviceRequest { device: device.to_owned(), ..target.clone().unwrap_or_default() }
}

/// A device's journal, with all that has been recorded up to now. A disk that fails does not keep that from being read.
async fn journal(controller: &Controller) -> Option<Journal> {
    if let Some(native) = controller.target.native() {
        let _ = native.keep_recordings(false).await;
        return Some(native.journal.clone());
    }
    let witness = controller.target.witness()?;
    let _ = witness.keep(false).await;
    Some(witness.journal.clone())
}

/// Lets work run to its end even if its caller hangs up, so that the device is never left halfway.
async fn uninterrupted<T: Send + 'static>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<Response<T>, Status> {
    Ok(Response::new(tokio::spawn(work).await.map_err(|error| Status::internal(error.to_string()))??))
}

#[tonic::async_trait]
impl Agent for AgentService {
    type TraceStream = Pin<Box<dyn Stream<Item = Result<TraceResponse, Status>> + Send>>;

    type LinkStream = ReceiverStream<Result<LinkResponse, Status>>;

    async fn prepare(&self, request: Request<PrepareRequest>) -> Result<Response<Vote>, Status> {
        let PrepareRequest { plan, device, certificate } = request.into_inner();
        let plan = plan.unwrap_or_default();
        let controller = self.controller(&plan.plant, &device)?;
        uninterrupted(async move { Ok(controller.prepare(plan, &certificate).await) }).await
    }

    async fn rehearse(&self, request: Request<PrepareRequest>) -> Result<Response<RehearseResponse>, Status> {
        let PrepareRequest { plan, device, certificate } = request.into_inner();
        let plan = plan.unwrap_or_default();
        self.controller(&plan.plant, &device)?.rehearse(plan, &certificate).await?;
        Ok(Response::new(RehearseResponse {}))
    }

    async fn lease(&self, request: Request<LeaseRequest>) -> Result<Response<LeaseResponse>, Status> {
        let LeaseRequest { target, holder, .. } = request.get_ref();
        Caller::of(&request)?.speaks_for(&neighbour(target, holder))?;
        let native = self.native(target.as_ref())?;
        native.standby.grant(request.into_inner(), || native.version())?;
        Ok(Response::new(LeaseResponse {}))
    }

    async fn settle(&self, request: Request<DeviceRequest>) -> Result<Response<DeviceStatus>, Status> {
        let controller = self.target(Some(request.get_ref()))?;
        uninterrupted(async move {
            controller.settle().await?;
            Ok(controller.status().await?)
        })
        .await
    }

    async fn describe_device(&self, request: Request<DeviceRequest>) -> Result<Response<DeviceStatus>, Status> {
        self.target(Some(request.get_ref()))?.status().await.map(Response::new)
    }

    async fn measure(&self, request: Request<MeasureRequest>) -> Result<Response<MeasureResponse>, Status> {
        let MeasureRequest { target, since_us } = request.into_inner();
        let curves = match self.target(target.as_ref())?.target.witness() {
            Some(witness) => witness.measure(since_us),
            None => self.native(target.as_ref())?.measure(since_us).await?,
        };
        Ok(Response::new(MeasureResponse {
            curves: curves.into_iter().map(|figure| (figure.0, encode_curve(&figure.1))).collect(),
        }))
    }

    async fn recount(&self, request: Request<DeviceRequest>) -> Result<Response<RecountResponse>, Status> {
        Ok(Response::new(self.target(Some(request.get_ref()))?.recount().await?))
    }

    async fn snapshot(&self, request: Request<DeviceRequest>) -> Result<Response<SnapshotResponse>, Status> {
        Caller::of(&request)?.check_plant(&request.get_ref().plant)?;
        Ok(Response::new(self.native(Some(request.get_ref()))?.snapshot().await?))
    }

    async fn trigger(&self, request: Request<TriggerRequest>) -> Result<Response<TriggerResponse>, Status> {
        let controller = self.target(request.get_ref().target.as_ref())?;
        uninterrupted(
            async move { Ok(TriggerResponse { faults: controller.target.trigger(request.get_ref()).await? }) },
        )
        .await
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let value = self.target(request.get_ref().target.as_ref())?.target.read(&request.get_ref().port).await?;
        Ok(Response::new(ReadResponse { json: json(&value).to_string() }))
    }

    async fn confirm_off(&self, request: Request<ConfirmOffRequest>) -> Result<Response<ConfirmOffResponse>, Status> {
        let ConfirmOffRequest { target, device } = request.into_inner();
        Ok(Response::new(ConfirmOffResponse { contracts: self.native(target.as_ref())?.confirm_off(device).await? }))
    }

    async fn link(&self, request: Request<Streaming<LinkRequest>>) -> Result<Response<Self::LinkStream>, Status> {
        let (caller, mut requests) = (Caller::of(&request)?, request.into_inner());
        let greeting = requests.message().await?.unwrap_or_default();
        caller.speaks_for(&neighbour(&greeting.target, &greeting.sender))?;
        let (native, (answers, stream)) = (self.native(greeting.target.as_ref())?, mpsc::channel(ANSWER_BACKLOG));
        tokio::spawn(async move {
            if let Err(status) = native.receive(greeting, requests, &answers).await {
                let _ = answers.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }

    async fn trace(&self, request: Request<DeviceRequest>) -> Result<Response<Self::TraceStream>, Status> {
        let (target, greeting) =
            (self.target(Some(request.get_ref()))?.target.clone(), tokio_stream::once(TraceResponse::default()));
        let subscription = match (target.native(), target.witness()) {
            (Some(native), _) => native.subscribe().await?,
            (_, Some(witness)) => witness.subscribe(),
            // A device that has no trace adds nothing to the plant's.
            _ => return Ok(Response::new(Box::pin(greeting.map(Ok).chain(tokio_stream::pending())))),
        };
        Ok(Response::new(Box::pin(greeting.chain(trace::lines(subscription)).map(Ok))))
    }

    async fn recording(&self, request: Request<RecordingRequest>) -> Result<Response<RecordingResponse>, Status> {
        let (controller, time_us) = (self.target(request.get_ref().target.as_ref())?, request.get_ref().time_us);
        uninterrupted(async move {
            let none = || Error::NotFound(format!("{} has no goals, so nothing of it is recorded", controller.name));
            journal(&controller).await.ok_or_else(none)?.recording(time_us).await
        })
        .await
    }

    async fn experience(&self, request: Request<DeviceRequest>) -> Result<Response<ExperienceResponse>, Status> {
        let controller = self.target(Some(request.get_ref()))?;
        uninterrupted(async move {
            let Some(journal) = journal(&controller).await else { return Ok(ExperienceResponse::default()) };
            Ok(ExperienceResponse { experiences: Vec::from_iter(journal.experience().await?), gaps: Vec::new() })
        })
        .await
    }
}
