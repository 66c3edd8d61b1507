//! Commands that act on a running plant.

mod change;
mod explanation;
mod version;
mod views;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use tonic::{Response, Status, Streaming};
use waterbear_cluster::{Credentials, Link, MAX_MESSAGE_BYTES, Peers};
use waterbear_model::read_text;
use waterbear_platform::random_id;
use waterbear_proto::operator_client::OperatorClient;
use waterbear_proto::propose_request::Change;
use waterbear_proto::*;

pub use self::views::{incident_json, utc};
use crate::arguments::ClientCommand;
use crate::output::Outcome;

/// Longer than a node tries to reach the repository, and than a long event chain takes.
const CALL_LIMIT: Duration = Duration::from_secs(60);

pub struct Client(Peers);

pub fn connect(config: &Path) -> anyhow::Result<(Credentials, Peers)> {
    ensure!(
        config.exists(),
        "there is no {}; start a plant with `waterbear up PROJECT`, or name its client.toml with --config",
        config.display()
    );
    let credentials = Credentials::read(config)?;
    let (peers, _) = Peers::connect(&credentials).with_context(|| format!("cannot use {}", config.display()))?;
    Ok((credentials, peers))
}

impl Client {
    pub fn open(config: &Path) -> anyhow::Result<Client> {
        Ok(Client(connect(config)?.1.of(MemberRole::Manager)))
    }

    fn plant(&self) -> String {
        self.0.directory.plant.clone()
    }

    fn target(&self) -> Option<DeviceRequest> {
        Some(DeviceRequest { plant: self.plant(), device: String::new() })
    }

    async fn call<R: Clone, T, F>(&self, request: R, method: impl Fn(OperatorClient<Link>, R) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        self.0
            .any(CALL_LIMIT, |link| {
                method(OperatorClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES), request.clone())
            })
            .await
    }

    pub async fn status(&self) -> Result<StatusResponse, Status> {
        self.call(
            PlantRequest { plant: self.plant() },
            |mut client, request| async move { client.status(request).await },
        )
        .await
    }

    async fn history(&self) -> Result<Vec<PlanRecord>, Status> {
        let request = PlantRequest { plant: self.plant() };
        Ok(self.call(request, |mut client, request| async move { client.history(request).await }).await?.plans)
    }

    /// Returns the faults that the event's chain caused.
    pub async fn trigger(&self, event: String, values: Vec<String>) -> Result<Vec<String>, Status> {
        let request = TriggerRequest { target: self.target(), event, values, request_id: random_id() };
        Ok(self.call(request, |mut client, request| async move { client.trigger(request).await }).await?.faults)
    }

    pub async fn trace(&self) -> Result<Streaming<TraceResponse>, Status> {
        self.call(
            PlantRequest { plant: self.plant() },
            |mut client, request| async move { client.trace(request).await },
        )
        .await
    }

    async fn watch(&self) -> anyhow::Result<()> {
        use std::io::Write;
        let mut trace = self.trace().await?;
        while let Some(line) = trace
            .message()
            .await
            .map_err(|status| anyhow::anyhow!("the trace has ended: {}", waterbear_cluster::cause(&status)))?
        {
            if !line.gone.is_empty() {
                tell!("warning: {}; the trace goes on without it", line.gone);
            } else if line.missed > 0 {
                tell!(
                    "warning: {} lines of the trace were skipped, because they came faster than they were read",
                    line.missed
                );
            } else if !line.json.is_empty() && writeln!(std::io::stdout(), "{}", line.json).is_err() {
                break;
            }
        }
        Ok(())
    }
}

pub async fn execute(config: &Path, command: ClientCommand) -> anyhow::Result<Outcome> {
    let client = Client::open(config)?;
    match command {
        ClientCommand::Apply { project, options } => return client.apply(&project, &options).await,
        ClientCommand::Rollback { to, options } => return client.rollback(to.as_deref(), &options).await,
        ClientCommand::Enforce { contract, start } => {
            let file = ContractFile { text: read_text(&contract)?, path: contract.to_string_lossy().into_owned() };
            return client.change(Change::Enforce(file), start.from, false).await;
        }
        ClientCommand::Lift { name, unguarded, start } => {
            return client.change(Change::Lift(name), start.from, unguarded).await;
        }
        ClientCommand::Approve { id } => return client.decide(id, true).await,
        ClientCommand::Reject { id } => return client.decide(id, false).await,
        ClientCommand::Trigger { port, values } => {
            let faults = client.trigger(port, values).await?;
            faults.iter().for_each(|fault| tell!("fault: {fault}"));
            return Ok(if faults.is_empty() { Outcome::Done } else { Outcome::Failed });
        }
        ClientCommand::Read { port } => {
            let request = ReadRequest { target: client.target(), port };
            say!(
                "{}",
                client.call(request, |mut client, request| async move { client.read(request).await }).await?.json
            );
        }
        ClientCommand::Status { json } => views::status(&client.plant(), &client.status().await?, json),
        ClientCommand::History { json } => views::history(&client.history().await?, json),
        ClientCommand::Explain { id } => {
            explanation::explain(id, &client.status().await?.incidents, &client.history().await?)?
        }
        ClientCommand::Watch => client.watch().await?,
    }
    Ok(Outcome::Done)
}
