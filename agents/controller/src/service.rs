//! The agent's gRPC service.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::{Arc, PoisonError, RwLock};

use tokio_stream::wrappers::BroadcastStream;
use tokio_stream::wrappers::errors::BroadcastStreamRecvError::Lagged;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status};
use waterbear_engine::{Stimulus, json};
use waterbear_model::{NameError, PortKind};
use waterbear_proto::agent_server::Agent;
use waterbear_proto::*;

use crate::controller::Controller;

/// How many triggers a device remembers, to recognise one that is sent again.
const REMEMBERED_TRIGGERS: usize = 1024;

/// Hosts the controllers that have been added to it.
#[derive(Clone, Default)]
pub struct AgentService(Arc<RwLock<HashMap<String, Arc<Controller>>>>);

impl AgentService {
    pub fn add(&self, controller: Arc<Controller>) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(controller.name.clone(), controller);
    }

    fn controller(&self, plant: &str, device: &str) -> Result<Arc<Controller>, Status> {
        let controller = self.0.read().unwrap_or_else(PoisonError::into_inner).get(device).cloned();
        let controller = controller.filter(|own| own.catalog.repository().peers.directory.plant == plant);
        controller.ok_or_else(|| Status::unavailable(format!("device {device} of {plant} is not running here")))
    }

    fn target(&self, target: Option<&DeviceRequest>) -> Result<Arc<Controller>, Status> {
        let target = target.ok_or_else(|| Status::invalid_argument("the request names no device"))?;
        self.controller(&target.plant, &target.device)
    }
}

/// Lets work run to its end even if its caller hangs up, so that the device is never left halfway.
async fn uninterrupted<T: Send + 'static>(
    work: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Result<Response<T>, Status> {
    tokio::spawn(work).await.map_err(|error| Status::internal(error.to_string()))?.map(Response::new)
}

fn own_port(controller: &Controller, port: waterbear_model::Port) -> Result<waterbear_model::Port, Status> {
    let flat = controller.plant.flat();
    let device = flat.device_of(port.block);
    if device == controller.name {
        Ok(port)
    } else {
        Err(Status::invalid_argument(format!("{} is on {device}", flat.port_name(port))))
    }
}

async fn trigger(controller: Arc<Controller>, request: TriggerRequest) -> Result<TriggerResponse, Status> {
    let stimulus =
        Stimulus::new(&controller.plant.program, controller.plant.library(), &request.event, &request.values).map_err(
            |problem| Status::invalid_argument(NameError { message: problem.message, help: problem.help }.to_string()),
        )?;
    stimulus.events.iter().try_for_each(|event| own_port(&controller, *event).map(|_| ()))?;
    let mut done = controller.triggers.lock().await;
    if let Some((_, faults)) = done.iter().find(|(id, _)| !id.is_empty() && *id == request.request_id) {
        return Ok(TriggerResponse { faults: faults.clone() });
    }
    let job = move |engine: &mut crate::runtime::Engine| {
        engine.machine.stimulate(&stimulus, &mut engine.listener);
        engine.finish_chain();
        std::mem::take(&mut engine.listener.faults)
    };
    let faults = controller.runtime.between_chains(job).await?;
    done.push_front((request.request_id, faults.clone()));
    done.truncate(REMEMBERED_TRIGGERS);
    Ok(TriggerResponse { faults })
}

#[tonic::async_trait]
impl Agent for AgentService {
    type TraceStream = Pin<Box<dyn Stream<Item = Result<TraceResponse, Status>> + Send>>;

    async fn prepare(&self, request: Request<PrepareRequest>) -> Result<Response<Vote>, Status> {
        let PrepareRequest { plan, device, certificate } = request.into_inner();
        let plan = plan.unwrap_or_default();
        let controller = self.controller(&plan.plant, &device)?;
        uninterrupted(async move { Ok(controller.prepare(plan, &certificate).await) }).await
    }

    async fn settle(&self, request: Request<DeviceRequest>) -> Result<Response<DeviceStatus>, Status> {
        let controller = self.target(Some(request.get_ref()))?;
        uninterrupted(async move {
            controller.settle().await?;
            controller.status().await
        })
        .await
    }

    async fn describe_device(&self, request: Request<DeviceRequest>) -> Result<Response<DeviceStatus>, Status> {
        self.target(Some(request.get_ref()))?.status().await.map(Response::new)
    }

    async fn snapshot(&self, request: Request<DeviceRequest>) -> Result<Response<SnapshotResponse>, Status> {
        self.target(Some(request.get_ref()))?.snapshot().await.map(Response::new)
    }

    async fn trigger(&self, request: Request<TriggerRequest>) -> Result<Response<TriggerResponse>, Status> {
        uninterrupted(trigger(self.target(request.get_ref().target.as_ref())?, request.into_inner())).await
    }

    async fn read(&self, request: Request<ReadRequest>) -> Result<Response<ReadResponse>, Status> {
        let controller = self.target(request.get_ref().target.as_ref())?;
        let ports = controller.plant.flat().ports(&request.get_ref().port, &[PortKind::Output, PortKind::Input]);
        let port = own_port(&controller, ports.map_err(|error| Status::invalid_argument(error.to_string()))?[0])?;
        let value = controller.runtime.between_chains(move |engine| engine.machine.inspect(port)).await?;
        Ok(Response::new(ReadResponse { json: json(&value).to_string() }))
    }

    async fn trace(&self, request: Request<DeviceRequest>) -> Result<Response<Self::TraceStream>, Status> {
        let lines =
            BroadcastStream::new(self.target(Some(request.get_ref()))?.runtime.trace.subscribe()).map(
                |line| match line {
                    Ok(json) => TraceResponse { json, missed: 0 },
                    Err(Lagged(missed)) => TraceResponse { json: String::new(), missed },
                },
            );
        Ok(Response::new(Box::pin(tokio_stream::once(TraceResponse::default()).chain(lines).map(Ok))))
    }
}
