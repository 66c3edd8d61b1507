//! One process's share of a cluster: any roles, behind one gRPC listener.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tonic::service::InterceptorLayer;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use waterbear_cluster::{Catalog, MAX_MESSAGE_BYTES, Peers, Repository};
use waterbear_controller::{AgentService, Controller};
use waterbear_generation::GenerationService;
use waterbear_knowledge::KnowledgeService;
use waterbear_proto::Project;
use waterbear_proto::agent_server::AgentServer;
use waterbear_proto::generation_server::GenerationServer;
use waterbear_proto::knowledge_server::KnowledgeServer;
use waterbear_proto::operator_server::OperatorServer;
use waterbear_proto::raft_server::RaftServer;
use waterbear_proto::selection_server::SelectionServer;
use waterbear_proto::validator_server::ValidatorServer;
use waterbear_reconfiguration::{OperatorService, manage};
use waterbear_validation::{SelectionService, ValidatorService};

use super::enrolment::{Enrolment, file_name};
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

pub struct Host {
    pub address: SocketAddr,
    /// Each with its device's name.
    pub controllers: Vec<(String, Arc<Controller>)>,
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
    /// Returns once the roles are ready, for which a node waits until a majority is running. `project` is installed in
    /// the repository, with the flag that [`Catalog::install`] takes.
    pub async fn start(
        enrolment: &Enrolment,
        roles: &[Role],
        data: &Path,
        lock: std::fs::File,
        listener: TcpListener,
        project: Option<(Project, bool)>,
    ) -> anyhow::Result<Host> {
        let peers = Peers::new(enrolment.cluster.clone()).map_err(anyhow::Error::msg)?;
        let (catalog, agents, token) = (Catalog::new(Repository::new(&peers)), AgentService::default(), peers.token());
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
                SelectionServer::new(SelectionService(peers.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES)
            }))
            .add_optional_service(
                has(Role::Validation)
                    .then(|| ValidatorServer::new(validators).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .add_optional_service(has(Role::Reconfiguration).then(|| {
                OperatorServer::new(OperatorService(catalog.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES)
            }))
            .add_optional_service(
                has(Role::Agent).then(|| AgentServer::new(agents.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES)),
            )
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)));
        host.tasks.spawn(async { Ok(server.await?) });

        let ready = async {
            if let Some((project, replace)) = &project {
                install(&catalog, project, *replace).await?;
            }
            let mut controllers = Vec::new();
            for (name, key) in enrolment.device_keys.iter().filter(|_| has(Role::Agent)) {
                let controller =
                    Controller::start(name, key.clone(), &data.join(file_name("device", name)), catalog.clone())
                        .await?;
                agents.add(controller.clone());
                controllers.push((name.clone(), controller));
            }
            anyhow::Ok(controllers)
        };
        tokio::select! {
        ready = ready => host.controllers = ready?,
                    error = host.failure() => return Err(error),
                }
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

async fn install(catalog: &Catalog, project: &Project, replace: bool) -> Result<(), tonic::Status> {
    loop {
        match catalog.install(project, replace).await {
            Err(status) if status.code() == tonic::Code::Unavailable => {
                tell!("waiting for a majority of the nodes: {}", status.message())
            }
            done => return done,
        }
    }
}
