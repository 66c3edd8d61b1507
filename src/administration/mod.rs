//! Commands that look after a cluster: its members and their keys, backups, retention and the audit trail.

mod arguments;
mod audit;
mod electorate;
mod keys;
mod members;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use tonic::{Response, Status};
use waterbear_knowledge::decode_image;
use waterbear_membership::{ClusterClient, Credentials, Link, MAX_MESSAGE_BYTES, Peers, cause};
use waterbear_platform::disk;
use waterbear_proto::administration_client::AdministrationClient;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{ExportRequest, ListMembersResponse, Retention};

pub use self::arguments::ClusterCommand;
pub use self::keys::redeem;
pub use self::members::{device_invitation, issue};
use crate::arguments::Access;
use crate::output::Outcome;

/// Longer than a new node is given to catch up.
const CALL_LIMIT: Duration = Duration::from_secs(60);

pub async fn call<R: Clone, T, F>(
    peers: &Peers,
    request: R,
    method: impl Fn(AdministrationClient<Link>, R) -> F,
) -> Result<T, Status>
where
    F: Future<Output = Result<Response<T>, Status>>,
{
    let client = |link| AdministrationClient::new(link).max_decoding_message_size(MAX_MESSAGE_BYTES);
    peers.any(CALL_LIMIT, |link| method(client(link), request.clone())).await
}

struct Session {
    file: PathBuf,
    credentials: Credentials,
    peers: Peers,
}

impl Session {
    fn open(access: &Access) -> anyhow::Result<Session> {
        access.connect().map(|(credentials, peers)| Session { file: access.config.clone(), credentials, peers })
    }

    async fn list(&self) -> Result<ListMembersResponse, Status> {
        ClusterClient::new(&self.peers).members().await
    }

    /// The file is checked before it takes the place of an earlier one.
    async fn backup(&self, file: &Path) -> anyhow::Result<Outcome> {
        let is_backup = |bytes: Vec<u8>| bytes.is_empty() || decode_image(&bytes).is_ok();
        let is_special = std::fs::metadata(file).is_ok_and(|metadata| !metadata.is_file());
        anyhow::ensure!(!is_special, "{} is not a regular file; name one that is", file.display());
        let earlier = disk::read(file).with_context(|| format!("cannot write {}", file.display()))?;
        anyhow::ensure!(
            earlier.is_none_or(is_backup),
            "{} exists and is not a backup; name another file",
            file.display()
        );
        let export = |link| async { KnowledgeClient::new(link).export(ExportRequest {}).await };
        let (mut chunks, mut bytes) = (self.peers.any(CALL_LIMIT, export).await?, Vec::new());
        let broken = |status| anyhow::anyhow!("the backup broke off, and nothing was written: {}", cause(&status));
        while let Some(chunk) = chunks.message().await.map_err(broken)? {
            bytes.extend(chunk.bytes);
        }
        let revision = decode_image(&bytes)
            .context("the backup has not arrived whole")?
            .position
            .map_or(0, |position| position.index);
        disk::write(file, &bytes).with_context(|| format!("cannot write {}", file.display()))?;
        say!("{} holds revision {revision}, in {} KiB", file.display(), bytes.len().div_ceil(1024));
        Ok(Outcome::Done)
    }

    async fn retain(&self, wanted: Retention) -> anyhow::Result<Outcome> {
        let Retention { history, audit } = match wanted == Retention::default() {
            true => self
                .list()
                .await?
                .roster
                .and_then(|roster| roster.retention)
                .unwrap_or(waterbear_membership::DEFAULT_RETENTION),
            false => {
                call(&self.peers, wanted, |mut client, request| async move { client.retain(request).await }).await?
            }
        };
        say!("history  the last {history} plans, and as many incidents\naudit    the last {audit} entries");
        Ok(Outcome::Done)
    }
}

pub async fn execute(access: &Access, command: ClusterCommand) -> anyhow::Result<Outcome> {
    let session = || Session::open(access);
    match command {
        ClusterCommand::Members { json } => session()?.members(access.in_plant.as_deref(), json).await,
        ClusterCommand::Invite(arguments) => session()?.invite(arguments, access.in_plant.is_some()).await,
        ClusterCommand::Join { token, out } => keys::join(&token, &out).await,
        ClusterCommand::Admit { name, key } => session()?.admit(name, key).await,
        ClusterCommand::Revoke { name } => session()?.revoke(name).await,
        ClusterCommand::Rotate { file, data, finish } => {
            keys::rotate(file.as_deref().unwrap_or(&access.config), data, finish).await
        }
        ClusterCommand::Backup { file } => session()?.backup(&file).await,
        ClusterCommand::Retention { history, audit } => {
            session()?.retain(Retention { history: history.unwrap_or(0), audit: audit.unwrap_or(0) }).await
        }
        ClusterCommand::Audit(arguments) => audit::audit(access, arguments).await,
    }
}
