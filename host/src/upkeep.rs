//! What every member does on the side: it follows the roster, and keeps it on its disk for the next start.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use prost::Message;
use tokio::time::sleep;
use tonic::Code;
use waterbear_administration::prune_trail;
use waterbear_cluster::{Peers, Repository, within};
use waterbear_knowledge::KnowledgeService;
use waterbear_platform::{blocking, disk};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{FollowRosterRequest, Roster};

pub const ROSTER_FILE: &str = "roster.pb";
/// Longer than a node holds the call.
const FOLLOW_LIMIT: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(250);
const PRUNING: Duration = Duration::from_secs(5);

pub fn read_roster(path: &Path) -> anyhow::Result<Option<Roster>> {
    let read = || anyhow::Ok(disk::read(path)?.map(|bytes| Roster::decode(&bytes[..])).transpose()?);
    read().with_context(|| format!("cannot read the roster in {}", path.display()))
}

/// Asks the nodes in turn, since any one may be cut off from the rest.
pub(crate) async fn follow_roster(peers: Peers) -> anyhow::Result<()> {
    let mut refusal = String::new();
    loop {
        let others = |view: &waterbear_cluster::View| view.repository().map(|own| own.name.clone()).collect::<Vec<_>>();
        for node in others(&peers.view()).into_iter().filter(|own| *own != peers.directory.name) {
            let request = FollowRosterRequest { known_version: peers.view().roster.version };
            match within(FOLLOW_LIMIT, KnowledgeClient::new(peers.link(&node)).follow_roster(request)).await {
                Ok(answer) => answer.roster.into_iter().for_each(|roster| peers.adopt(roster)),
                Err(status) if status.code() == Code::Unauthenticated && status.message() != refusal => {
                    refusal = status.message().to_owned();
                    tracing::error!("{node} refuses this member: {refusal}");
                }
                Err(_) => {}
            }
        }
        sleep(RETRY).await;
    }
}

pub(crate) async fn save_roster(peers: &Peers, data: &Path) -> anyhow::Result<()> {
    let (path, bytes) = (data.join(ROSTER_FILE), peers.view().roster.encode_to_vec());
    Ok(blocking(move || disk::write(&path, &bytes)).await??)
}

pub(crate) async fn keep_roster(peers: Peers, data: PathBuf) -> anyhow::Result<()> {
    let mut views = peers.views();
    loop {
        match save_roster(&peers, &data).await {
            Ok(()) => views.changed().await?,
            Err(error) => {
                tracing::debug!("the roster is not on the disk yet: {error:#}");
                sleep(4 * RETRY).await;
            }
        }
    }
}

/// Whichever node leads keeps the audit trail within its retention.
pub(crate) async fn keep_trail(knowledge: KnowledgeService, repository: Repository) -> anyhow::Result<()> {
    loop {
        sleep(PRUNING).await;
        if let Some(node) = knowledge.describe().await.ok().filter(|own| own.leader == own.id)
            && let Err(status) = prune_trail(&repository, node.audit_number).await
        {
            tracing::debug!("the audit trail was not pruned: {}", status.message());
        }
    }
}
