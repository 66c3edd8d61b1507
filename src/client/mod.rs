//! Commands that act on a running plant.

mod change;
mod explanation;
mod learnt;
mod play;
mod rollback;
mod tokens;
mod tracking;
mod version;
mod views;

use std::path::Path;

use anyhow::{Context, ensure};
use waterbear_membership::{ClusterClient, Credentials, Peers};
use waterbear_model::read_text;
use waterbear_proto::ContractFile;
use waterbear_proto::propose_request::Change;

pub use self::explanation::cost;
pub use self::learnt::experiences;
pub use self::play::{Cue, cues, send};
pub use self::views::{incident_json, steps_json, utc};
use crate::arguments::{Access, ClientCommand};
use crate::output::Outcome;

struct Client(ClusterClient);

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

impl Access {
    /// For calls about the plant that is named.
    pub fn connect(&self) -> anyhow::Result<(Credentials, Peers)> {
        let (credentials, peers) = connect(&self.config)?;
        let peers = peers.in_plant(self.in_plant.as_ref().unwrap_or(&credentials.plant));
        Ok((credentials, peers))
    }
}

impl Client {
    async fn watch(&self) -> anyhow::Result<()> {
        use std::io::Write;
        let mut trace = self.0.trace().await?;
        while let Some(line) = trace
            .message()
            .await
            .map_err(|status| anyhow::anyhow!("the trace has ended: {}", waterbear_membership::cause(&status)))?
        {
            if !line.gone.is_empty() {
                tell!("warning: {}; the trace goes on without it", line.gone);
            } else if line.missed > 0 {
                tell!(
                    "warning: {} lines of the trace were skipped, because they came faster than they were read",
                    line.missed
                );
            } else if !line.json.is_empty() && !crate::output::written(writeln!(std::io::stdout(), "{}", line.json)) {
                break;
            }
        }
        Ok(())
    }
}

pub async fn execute(access: &Access, command: ClientCommand) -> anyhow::Result<Outcome> {
    let client = Client(ClusterClient::new(&access.connect()?.1));
    match command {
        ClientCommand::Apply { project, options, watch: true, metrics } => {
            return tracking::track(access, &project, &options, metrics).await;
        }
        ClientCommand::Play { faults } => client.play(faults).await?,
        ClientCommand::Apply { project, options, .. } => return client.apply(&project, &options).await,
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
            let faults = client.0.trigger(port, values).await?;
            faults.iter().for_each(|fault| tell!("fault: {fault}"));
            return Ok(if faults.is_empty() { Outcome::Done } else { Outcome::Failed });
        }
        ClientCommand::ConfirmOff { device } => {
            for contract in client.0.confirm_off(device.clone()).await? {
                say!("{contract} goes on without {device}, until that is back");
            }
        }
        ClientCommand::Read { port } => say!("{}", client.0.read(port).await?),
        ClientCommand::Status { json } => views::status(&client.0.plant(), &client.0.status().await?, json),
        ClientCommand::History { json } => views::history(&client.0.history().await?, json),
        ClientCommand::Explain { id, recording } => client.explain(id, recording.as_deref()).await?,
        ClientCommand::Watch => client.watch().await?,
    }
    Ok(Outcome::Done)
}
