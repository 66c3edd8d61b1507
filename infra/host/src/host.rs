//! Starts and stops the roles of one member.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic::service::{Routes, RoutesBuilder};
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use waterbear_administration::AdministrationService;
use waterbear_catalog::{Catalog, Installation, Plants};
use waterbear_controller::{AgentService, Controller, Execution};
use waterbear_drivers::Drivers;
use waterbear_fleet::FleetService;
use waterbear_generation::GenerationService;
use waterbear_knowledge::{KnowledgeService, Medium, OnDisk, Settings, Tuning};
use waterbear_membership::{
    AuditWriter, Credentials, Error, Gate, Keys, MAX_MESSAGE_BYTES, MAX_STATE_BYTES, Peers, Repository, Transaction,
    note, read_record,
};
use waterbear_operations::{IntakeService, OperatorService, Recorder};
use waterbear_proto::administration_server::AdministrationServer;
use waterbear_proto::agent_server::AgentServer;
use waterbear_proto::fleet_server::FleetServer;
use waterbear_proto::generation_server::GenerationServer;
use waterbear_proto::intake_server::IntakeServer;
use waterbear_proto::knowledge_server::KnowledgeServer;
use waterbear_proto::operator_server::OperatorServer;
use waterbear_proto::raft_server::RaftServer;
use waterbear_proto::selection_server::SelectionServer;
use waterbear_proto::validator_server::ValidatorServer;
use waterbear_proto::{Configuration, MemberRole, Project, Roster};
use waterbear_telemetry::metrics::set_ready;
use waterbear_validation::{SelectionService, ValidatorService};

use crate::agents::Agents;
use crate::gauges::keep_gauges;
use crate::manager::manage;
use crate::upkeep::{ROSTER_FILE, follow_roster, keep_roster, keep_trail, save_roster};

/// How long each step of a shutdown may take.
const STOP_LIMIT: Duration = Duration::from_secs(2);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

/// A change that a process makes to the roster when it starts.
pub type Amendment = Box<dyn Fn(&mut Roster) + Send + Sync>;

/// Everything that a host is started with.
pub struct Setup {
    /// The member's keys, and what it knows of its cluster.
    pub credentials: Credentials,
    /// The roles to run, out of those that the roster gives the member.
    pub roles: Vec<MemberRole>,
    /// The member's data folder.
    pub data: PathBuf,
    /// The project to install in the repository, if any, and the rule for installing it.
    pub project: Option<(Project, Installation)>,
    /// The management address of each device that runs FORTE.
    pub forte: BTreeMap<String, String>,
    /// For a process that is the whole cluster: where it keeps its credentials, to which it can add devices, and what
    /// it changes in the roster when it starts.
    pub alone: Option<(PathBuf, Amendment)>,
    /// Where a node of the repository keeps its log and its table.
    pub medium: Arc<dyn Medium>,
    /// When a node of the repository takes snapshots, and how much of its log it keeps.
    pub tuning: Tuning,
    /// How the devices execute their blocks.
    pub execution: Execution,
    /// The drivers through which the devices reach the field.
    pub drivers: Drivers,
}

impl Setup {
    /// Makes a setup that installs no project, keeps the repository on disk, and runs compiled code.
    pub fn new(credentials: Credentials, roles: Vec<MemberRole>, data: PathBuf) -> Setup {
        let (project, forte, alone, tuning) = Default::default();
        Setup {
            credentials,
            roles,
            data,
            project,
            forte,
            alone,
            medium: Arc::new(OnDisk),
            tuning,
            execution: Execution::Compiled,
            drivers: Drivers::default(),
        }
    }

    fn has(&self, role: MemberRole) -> bool {
        self.roles.contains(&role)
    }
}

/// The running roles of one member.
pub struct Host {
    /// The gate through which every call to this member passes.
    pub gate: Arc<Gate>,
    /// The member's node of the repository, if it has that role.
    pub knowledge: Option<KnowledgeService>,
    /// None of these ends unless something is wrong.
    pub(crate) tasks: JoinSet<anyhow::Result<()>>,
    setup: Setup,
    agents: Agents,
    plants: Plants,
    audit_writer: Option<AuditWriter>,
    recorder: Recorder,
    health: HealthReporter,
    manager: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// The gate has the limit for each method. This one is for the messages of streams.
macro_rules! server {
    ($server:ident, $service:expr) => {
        $server::new($service).max_decoding_message_size(MAX_MESSAGE_BYTES)
    };
}

fn add_services(
    routes: &mut RoutesBuilder,
    setup: &Setup,
    agents: &Agents,
    plants: &Plants,
    audit_writer: &AuditWriter,
    recorder: &Recorder,
) {
    if setup.has(MemberRole::Generator) {
        routes.add_service(server!(GenerationServer, GenerationService(plants.clone())));
    }
    if setup.has(MemberRole::Validator) {
        let keys = setup.credentials.validator_keys.clone();
        routes.add_service(server!(SelectionServer, SelectionService(plants.clone())));
        routes.add_service(server!(ValidatorServer, ValidatorService { plants: plants.clone(), keys }));
    }
    if setup.has(MemberRole::Manager) {
        let enroller = setup.alone.as_ref().map(|(file, _)| agents.enroller(file.clone()));
        let operator = OperatorService::new(plants.clone(), audit_writer.clone(), recorder.clone(), enroller);
        routes.add_service(server!(OperatorServer, operator));
        routes.add_service(server!(FleetServer, FleetService(plants.clone())));
        routes.add_service(IntakeServer::new(IntakeService(plants.clone())));
    }
    if setup.has(MemberRole::Device) {
        routes.add_service(server!(AgentServer, agents.service.clone()));
    }
}

impl Host {
    /// Sets up the member's services, whose gate answers from now on. `routes` are services besides Waterbear's own.
    pub fn open(setup: Setup, peers: &Peers, routes: Routes) -> anyhow::Result<Host> {
        read_record(&setup.data.join(ROSTER_FILE))?.into_iter().for_each(|roster| peers.adopt(roster));
        let (repository, (health, checks)) = (Repository::new(peers), health_reporter());
        let (catalog, audit_writer) = (Catalog::new(repository.clone()), AuditWriter::new(repository.clone()));
        let (data, forte, drivers) = (setup.data.clone(), setup.forte.clone(), setup.drivers.clone());
        let agents =
            Agents { service: AgentService::default(), catalog, data, execution: setup.execution, drivers, forte };
        let (mut routes, mut tasks, mut knowledge) =
            (RoutesBuilder::from(routes.add_service(checks)), JoinSet::new(), None);
        let (recorder, plants) = (Recorder::default(), Plants::new(agents.catalog.clone()));
        add_services(&mut routes, &setup, &agents, &plants, &audit_writer, &recorder);
        if setup.has(MemberRole::Knowledge) {
            let (folder, founders) = (setup.data.join("knowledge"), setup.credentials.founders.clone());
            let id = peers.view().member(&peers.directory.name).map_or(0, |member| member.node);
            let settings =
                Settings { folder: folder.clone(), id, founders, medium: setup.medium.clone(), tuning: setup.tuning };
            let (service, stopped) = KnowledgeService::start(settings, peers, audit_writer.clone())
                .with_context(|| format!("cannot use {}", folder.display()))?;
            let authority_key = setup.credentials.authority_key.clone();
            routes.add_service(server!(KnowledgeServer, service.clone()));
            routes.add_service(RaftServer::new(service.clone()).max_decoding_message_size(2 * MAX_STATE_BYTES));
            let administration = AdministrationService {
                repository: repository.clone(),
                catalog: agents.catalog.clone(),
                authority_key,
            };
            routes.add_service(server!(AdministrationServer, administration));
            tasks.spawn(async { Err(stopped.await.context("the repository has stopped")?) });
            tasks.spawn(keep_trail(service.clone(), repository));
            knowledge = Some(service);
        }
        let audit_writer =
            Some(audit_writer).filter(|_| setup.has(MemberRole::Knowledge) || setup.has(MemberRole::Manager));
        if let Some(audit_writer) = audit_writer.clone() {
            tasks.spawn(async { match audit_writer.work().await {} });
        }
        if waterbear_telemetry::metrics::are_wanted() {
            tasks.spawn(keep_gauges(peers.directory.clone(), agents.service.clone(), knowledge.clone()));
        }
        tasks.spawn(follow_roster(peers.clone()));
        tasks.spawn(keep_roster(peers.clone(), setup.data.clone()));
        let gate = Gate::open(peers, routes.routes(), audit_writer.clone());
        Ok(Host { gate, knowledge, tasks, setup, agents, plants, audit_writer, recorder, health, manager: None })
    }

    /// Returns the repository as this member reaches it.
    pub fn repository(&self) -> &Repository {
        self.agents.catalog.repository()
    }

    /// Returns the controllers of the devices that this process hosts.
    pub fn controllers(&self) -> Vec<Arc<Controller>> {
        self.agents.service.controllers()
    }

    /// Returns once the roles are ready, for which a founding node waits until a majority is running. Gives the plant's
    /// configuration if it had a project to install.
    pub async fn start(&mut self) -> anyhow::Result<Option<Configuration>> {
        self.health.set_service_status("", ServingStatus::NotServing).await;
        let (setup, agents) = (&self.setup, &self.agents);
        let ready = async {
            let current = install(&agents.catalog, setup).await?;
            // No plan leads to a project that was installed, so no device can have got there from what it has stored.
            let earliest = current
                .as_ref()
                .filter(|configuration| configuration.plan == 0)
                .map_or(0, |configuration| configuration.generation);
            for (name, key) in setup.credentials.device_keys.iter().filter(|_| setup.has(MemberRole::Device)) {
                agents.start(name, key.clone(), earliest).await?;
            }
            anyhow::Ok(current)
        };
        let current = tokio::select! { ready = ready => ready?, error = failure(&mut self.tasks) => return Err(error) };
        if setup.has(MemberRole::Manager) {
            let (stop, stopped) = oneshot::channel();
            let work = manage(self.plants.clone(), self.recorder.clone(), async { drop(stopped.await) });
            self.manager = Some((stop, tokio::spawn(work)));
        }
        self.health.set_service_status("", ServingStatus::Serving).await;
        set_ready(true);
        Ok(current)
    }

    /// Completes only if a role has stopped for good. Meanwhile it keeps the health check true to the node's disk.
    pub async fn failure(&mut self) -> anyhow::Error {
        let check = async {
            while let Some(knowledge) = &self.knowledge {
                let node = knowledge.describe().await.ok().filter(|node| node.trouble.is_empty());
                let sound = node.is_some();
                set_ready(node.is_some_and(|node| node.leader != 0));
                self.health
                    .set_service_status("", if sound { ServingStatus::Serving } else { ServingStatus::NotServing })
                    .await;
                sleep(HEALTH_INTERVAL).await;
            }
            std::future::pending().await
        };
        let manager = async {
            match &mut self.manager {
                Some((_, task)) => anyhow!("the reconfiguration manager has stopped: {:?}", task.await),
                None => std::future::pending().await,
            }
        };
        tokio::select! { error = failure(&mut self.tasks) => error, error = manager => error, never = check => never }
    }

    /// Stops the roles in order. A kill loses nothing that was acknowledged either, but this spares the other members
    /// the wait for a successor.
    pub async fn stop(mut self) {
        set_ready(false);
        self.health.set_service_status("", ServingStatus::NotServing).await;
        if let Some((stop, task)) = self.manager.take() {
            drop((stop.send(()), timeout(STOP_LIMIT, task).await));
        }
        if let Some(audit_writer) = &self.audit_writer {
            let _ = timeout(STOP_LIMIT, audit_writer.flush()).await;
        }
        if let Some(knowledge) = &self.knowledge {
            knowledge.hand_over().await;
        }
        self.gate.close(STOP_LIMIT).await;
        for controller in self.controllers() {
            if let Ok(Err(status)) = timeout(STOP_LIMIT, controller.target.stop()).await {
                tracing::warn!("a device has not kept its last checkpoint: {}", status.message());
            }
        }
        let _ = timeout(STOP_LIMIT, save_roster(&self.repository().peers, &self.setup.data)).await;
        if let Some(knowledge) = &self.knowledge {
            let _ = timeout(STOP_LIMIT, knowledge.stop()).await;
        }
    }
}

async fn failure(tasks: &mut JoinSet<anyhow::Result<()>>) -> anyhow::Error {
    match tasks.join_next().await {
        Some(Ok(Err(error))) => error,
        Some(Err(error)) => error.into(),
        _ => anyhow!("a service has stopped"),
    }
}

async fn install_once(
    catalog: &Catalog,
    setup: &Setup,
    project: &(Project, Installation),
) -> Result<Configuration, Status> {
    let repository = catalog.repository();
    if repository.get::<()>(Keys::ROSTER).await?.revision == 0 {
        let (roster, noted) =
            (&repository.peers.view().roster, note(&setup.credentials.name, "found", &setup.credentials.plant));
        repository
            .transact(Transaction::default().expect(Keys::ROSTER, 0).put(Keys::ROSTER, roster).noting(noted))
            .await?;
    }
    if let Some((_, amendment)) = &setup.alone {
        let edit = async |before: Roster| {
            let mut roster = before.clone();
            amendment(&mut roster);
            Ok((roster != before).then(|| {
                (
                    roster,
                    Transaction::default().noting(note(
                        &setup.credentials.name,
                        "start",
                        "with a new address, device or generator",
                    )),
                )
            }))
        };
        repository.amend(edit).await?;
    }
    catalog.install(&project.0, project.1).await
}

/// Gives an empty repository its roster and its project.
async fn install(catalog: &Catalog, setup: &Setup) -> Result<Option<Configuration>, Status> {
    let Some(project) = setup.project.as_ref().filter(|_| setup.has(MemberRole::Knowledge)) else { return Ok(None) };
    loop {
        match install_once(catalog, setup, project).await.map_err(Error::from) {
            Err(Error::Unavailable(reason)) => tracing::warn!("waiting for the other nodes: {reason}"),
            done => return Ok(Some(done?)),
        }
    }
}
