//! One process's share of a cluster: any roles, behind one gRPC listener.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tonic::service::InterceptorLayer;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use waterbear_cluster::{Catalog, Installation, MAX_MESSAGE_BYTES, Peers, Repository};
use waterbear_controller::{AgentService, Controller};
use waterbear_generation::GenerationService;
use waterbear_knowledge::KnowledgeService;
use waterbear_proto::agent_server::AgentServer;
use waterbear_proto::generation_server::GenerationServer;
use waterbear_proto::knowledge_server::KnowledgeServer;
use waterbear_proto::operator_server::OperatorServer;
use waterbear_proto::raft_server::RaftServer;
use waterbear_proto::selection_server::SelectionServer;
use waterbear_proto::validator_server::ValidatorServer;
use waterbear_proto::{Configuration, Project};
use waterbear_reconfiguration::{OperatorService, manage};
use waterbear_validation::{SelectionService, ValidatorService};

use super::agents::Agents;
use super::enrolment::Enrolment;
use crate::output::Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Role {
    Knowledge,
    Generation,
    Validation,
    Reconfiguration,
    #[value(skip)]
    Agent,
}

impl Role {
    pub const ALL: [Role; 5] =
        [Self::Knowledge, Self::Generation, Self::Validation, Self::Reconfiguration, Self::Agent];
}

pub struct Setup<'a> {
    pub roles: &'a [Role],
    pub data: &'a Path,
    /// What to install in the repository.
    pub project: Option<(Project, Installation)>,
    /// The management address of each device that runs FORTE.
    pub forte: BTreeMap<String, String>,
    /// Where the enrolment is kept, if the process is the whole cluster and so can add devices to it.
    pub enrolment_file: Option<PathBuf>,
}

pub struct Host {
    pub address: SocketAddr,
    pub controllers: Vec<Arc<Controller>>,
    /// None of these ends unless something is wrong.
    tasks: JoinSet<anyhow::Result<()>>,
    _lock: std::fs::File,
}

/// Completes on Ctrl-C or SIGTERM, which are caught from this call on.
pub fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        Ok(async move {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

impl Host {
    /// Returns once the roles are ready, for which a node waits until a majority is running.
    pub async fn start(
        enrolment: &Enrolment,
        setup: Setup<'_>,
        lock: std::fs::File,
        listener: TcpListener,
    ) -> anyhow::Result<Host> {
        let Setup { roles, data, project, forte, enrolment_file } = setup;
        let peers = Peers::new(enrolment.cluster.clone()).map_err(anyhow::Error::msg)?;
        let (catalog, token) = (Catalog::new(Repository::new(&peers)), peers.token());
        let agents =
            Agents { service: AgentService::default(), catalog: catalog.clone(), data: data.to_owned(), forte };
        let operator =
            OperatorService::new(catalog.clone(), enrolment_file.map(|file| agents.enroller(enrolment, file)));
        let mut host =
            Host { address: listener.local_addr()?, controllers: Vec::new(), tasks: JoinSet::new(), _lock: lock };
        let has = |role| roles.contains(&role);
        let node = enrolment.node.filter(|_| has(Role::Knowledge));
        let knowledge = node.map(|id| KnowledgeService::start(&data.join("knowledge"), id, &peers)).transpose()?;
        let knowledge = knowledge.map(|(service, stopped)| {
            host.tasks.spawn(async { stopped.await.context("the repository has stopped")? });
            service
        });
        let validators = ValidatorService { catalog: catalog.clone(), keys: enrolment.validator_keys.clone() };
        let server = Server::builder()
            .layer(InterceptorLayer::new(move |request| token.admit(request)))
            .add_optional_service(
                knowledge.clone().map(|own| KnowledgeServer::new(own).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .add_optional_service(
                knowledge.map(|own| RaftServer::new(own).max_decoding_message_size(2 * MAX_MESSAGE_BYTES)),
            )
            .add_optional_service(
                has(Role::Generation).then(|| GenerationServer::new(GenerationService(catalog.clone()))),
            )
            .add_optional_service(has(Role::Validation).then(|| {
                SelectionServer::new(SelectionService(catalog.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES)
            }))
            .add_optional_service(
                has(Role::Validation)
                    .then(|| ValidatorServer::new(validators).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .add_optional_service(
                has(Role::Reconfiguration)
                    .then(|| OperatorServer::new(operator).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .add_optional_service(
                has(Role::Agent)
                    .then(|| AgentServer::new(agents.service.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
        host.tasks.spawn(async { Ok(server.await?) });

        let ready = async {
            let mut earliest = 0;
            if let Some((project, installation)) = &project {
                let current = install(&catalog, project, *installation).await?;
                if current.project != enrolment.cluster.project {
                    tell!(
                        "the plant goes on with version {:.12}, which was applied since its first start",
                        current.project
                    );
                }
                // No plan leads to a project that was installed, so no device can have got there from what it has stored.
                earliest = if current.plan == 0 { current.generation } else { 0 };
            }
            let mut controllers = Vec::new();
            for (name, key) in enrolment.device_keys.iter().filter(|_| has(Role::Agent)) {
                controllers.push(agents.start(name, key.clone(), earliest).await?);
            }
            anyhow::Ok(controllers)
        };
        host.controllers = tokio::select! { ready = ready => ready?, error = host.failure() => return Err(error) };
        if let Some(node) = node.filter(|_| has(Role::Reconfiguration)) {
            host.tasks.spawn(async move {
                manage(catalog, node).await;
                Ok(())
            });
        }
        Ok(host)
    }

    async fn failure(&mut self) -> anyhow::Error {
        match self.tasks.join_next().await {
            Some(Ok(Err(error))) => error,
            Some(Err(error)) => error.into(),
            _ => anyhow!("a service has stopped"),
        }
    }

    /// Everything that matters is on the disk before it is acknowledged, so there is nothing to do on the way out.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> anyhow::Result<Outcome> {
        tokio::select! {
            () = stop => Ok(Outcome::Done),
            error = self.failure() => Err(error),
        }
    }
}

async fn install(
    catalog: &Catalog,
    project: &Project,
    installation: Installation,
) -> Result<Configuration, tonic::Status> {
    loop {
        match catalog.install(project, installation).await {
            Err(status) if status.code() == tonic::Code::Unavailable => {
                tell!("waiting for a majority of the nodes: {}", status.message())
            }
            done => return done,
        }
    }
}
