//! A client's way to the service that operators call.

use std::time::Duration;

use tonic::{Response, Status, Streaming};
use waterbear_platform::random_id;
use waterbear_proto::administration_client::AdministrationClient;
use waterbear_proto::fleet_client::FleetClient;
use waterbear_proto::operator_client::OperatorClient;
use waterbear_proto::*;

use crate::access::MAX_MESSAGE_BYTES;
use crate::link::Link;
use crate::peers::Peers;

/// Longer than a node tries to reach the repository, and than a long event chain takes.
const CALL_LIMIT: Duration = Duration::from_secs(60);

/// A client of the operators' services for one plant, which calls whichever node answers.
#[derive(Clone)]
pub struct ClusterClient {
    peers: Peers,
    nodes: Peers,
}

impl ClusterClient {
    /// Makes a client for the plant of these peers.
    pub fn new(peers: &Peers) -> ClusterClient {
        ClusterClient { peers: peers.of(MemberRole::Manager), nodes: peers.of(MemberRole::Knowledge) }
    }

    /// Returns a client for another plant of the same cluster.
    pub fn in_plant(&self, plant: &str) -> ClusterClient {
        ClusterClient { peers: self.peers.in_plant(plant), nodes: self.nodes.clone() }
    }

    /// Returns the name of the plant that the calls are about.
    pub fn plant(&self) -> String {
        self.peers.directory.plant.clone()
    }

    fn target(&self) -> Option<DeviceRequest> {
        Some(DeviceRequest { plant: self.plant(), device: String::new() })
    }

    async fn call<R: Clone, T, F>(&self, request: R, method: impl Fn(OperatorClient<Link>, R) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let client = |link| OperatorClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES);
        self.peers.any(CALL_LIMIT, |link| method(client(link), request.clone())).await
    }

    /// Makes a call to the service for many plants.
    pub async fn fleet<R: Clone, T, F>(
        &self,
        request: R,
        method: impl Fn(FleetClient<Link>, R) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let client = |link| FleetClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES);
        self.peers.any(CALL_LIMIT, |link| method(client(link), request.clone())).await
    }

    /// Asks for the plant's present status.
    pub async fn status(&self) -> Result<StatusResponse, Status> {
        self.call(
            PlantRequest { plant: self.plant() },
            |mut client, request| async move { client.status(request).await },
        )
        .await
    }

    /// Asks for the records of the plant's plans.
    pub async fn history(&self) -> Result<Vec<PlanRecord>, Status> {
        let request = PlantRequest { plant: self.plant() };
        Ok(self.call(request, |mut client, request| async move { client.history(request).await }).await?.plans)
    }

    /// Asks a node of the repository for the cluster's members.
    pub async fn members(&self) -> Result<ListMembersResponse, Status> {
        let client = |link| AdministrationClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES);
        self.nodes
            .any(CALL_LIMIT, |link| async move { client(link).list_members(ListMembersRequest::default()).await })
            .await
    }

    /// Asks for the configuration with this hash, where an empty hash stands for the current one. Unless it may be only
    /// `planned`, the plant has been in it.
    pub async fn recall(&self, configuration: &str, planned: bool) -> Result<RecallResponse, Status> {
        let request = RecallRequest { plant: self.plant(), configuration: configuration.to_owned(), planned };
        self.call(request, |mut client, request| async move { client.recall(request).await }).await
    }

    /// Asks for the plant's quality. The request's plant is filled in here, as in [`Self::propose`].
    pub async fn quality(&self, request: QualityRequest) -> Result<QualityResponse, Status> {
        let request = QualityRequest { plant: self.plant(), ..request };
        self.call(request, |mut client, request| async move { client.quality(request).await }).await
    }

    /// Proposes a change. The request's plant and its id are filled in here.
    pub async fn propose(&self, request: ProposeRequest) -> Result<ProposeResponse, Status> {
        let request = ProposeRequest { plant: self.plant(), request_id: random_id(), ..request };
        self.call(request, |mut client, request| async move { client.propose(request).await }).await
    }

    /// Starts a rollback, or gives the state of the one that the same request has started.
    pub async fn roll_back(&self, request: RollBackRequest) -> Result<Rollback, Status> {
        let request = RollBackRequest { plant: self.plant(), ..request };
        self.call(request, |mut client, request| async move { client.roll_back(request).await }).await
    }

    /// Waits a few seconds for a plan to have more than `known_steps`, and returns its record.
    pub async fn follow(&self, plan: u64, known_steps: usize) -> Result<PlanRecord, Status> {
        let request = FollowRequest { plant: self.plant(), plan, known_steps: known_steps as u32 };
        self.call(request, |mut client, request| async move { client.follow(request).await }).await
    }

    /// Approves or rejects a plan. `person` is empty unless the caller acts for someone else.
    pub async fn decide(&self, plan: u64, approve: bool, person: &str) -> Result<PlanRecord, Status> {
        let request = DecideRequest { plant: self.plant(), plan, approve, person: person.to_owned() };
        self.call(request, |mut client, request| async move { client.decide(request).await }).await
    }

    /// Sends an event with these values, and returns the faults that its chain caused.
    pub async fn trigger(&self, event: String, values: Vec<String>) -> Result<Vec<String>, Status> {
        let request = TriggerRequest { target: self.target(), event, values, request_id: random_id() };
        Ok(self.call(request, |mut client, request| async move { client.trigger(request).await }).await?.faults)
    }

    /// Says that a device's equipment is off, and returns the contracts that go on without it.
    pub async fn confirm_off(&self, device: String) -> Result<Vec<String>, Status> {
        let request = ConfirmOffRequest { target: self.target(), device };
        Ok(self.call(request, |mut client, request| async move { client.confirm_off(request).await }).await?.contracts)
    }

    /// Reads a port's value, as JSON.
    pub async fn read(&self, port: String) -> Result<String, Status> {
        let request = ReadRequest { target: self.target(), port };
        Ok(self.call(request, |mut client, request| async move { client.read(request).await }).await?.json)
    }

    /// The events round an incident's beginning, as its device has recorded them.
    pub async fn recording(&self, incident: &Incident) -> Result<RecordingResponse, Status> {
        let target = Some(DeviceRequest { plant: self.plant(), device: incident.device.clone() });
        let request = RecordingRequest { target, time_us: incident.steps.first().map_or(0, |step| step.time_us) };
        self.call(request, |mut client, request| async move { client.recording(request).await }).await
    }

    /// What the plant's devices have learnt about their ports.
    pub async fn experience(&self) -> Result<ExperienceResponse, Status> {
        let request = PlantRequest { plant: self.plant() };
        self.call(request, |mut client, request| async move { client.experience(request).await }).await
    }

    /// Opens a stream of the events that the plant's blocks send.
    pub async fn trace(&self) -> Result<Streaming<TraceResponse>, Status> {
        self.call(
            PlantRequest { plant: self.plant() },
            |mut client, request| async move { client.trace(request).await },
        )
        .await
    }
}
