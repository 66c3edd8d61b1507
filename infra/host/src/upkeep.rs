//! What every member does on the side: it follows the roster, and keeps it on its disk for the next start.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::Code;
use waterbear_administration::prune_trail;
use waterbear_knowledge::KnowledgeService;
use waterbear_membership::{MAX_MESSAGE_BYTES, Peers, Repository, record_file, roster_digest, roster_wait, within};
use waterbear_platform::{blocking, disk};
use waterbear_proto::FollowRosterRequest;
use waterbear_proto::knowledge_client::KnowledgeClient;

/// The file in a data folder that holds the latest roster which the member knows.
pub const ROSTER_FILE: &str = "roster.pb";
/// Beyond the time for which a node holds the call.
const FOLLOW_MARGIN: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
const PRUNING: Duration = Duration::from_secs(5);

/// Asks all nodes at once, since any one may be cut off from the rest.
pub(crate) async fn follow_roster(peers: Peers) -> anyhow::Result<()> {
    let mut refusal = String::new();
    loop {
        let (view, mut calls) = (peers.view(), JoinSet::new());
        let is_excerpt = !view.roster.excerpt_for.is_empty();
        let known_digest = if is_excerpt { roster_digest(&view.roster) } else { String::new() };
        let request = FollowRosterRequest { known_version: view.roster.version, known_digest };
        for node in view.repository().filter(|node| node.name != peers.directory.name).cloned() {
            let mut client = KnowledgeClient::new(peers.link(&node.name)).max_decoding_message_size(MAX_MESSAGE_BYTES);
            let request = request.clone();
            calls.spawn(async move {
                (within(roster_wait(is_excerpt) + FOLLOW_MARGIN, client.follow_roster(request)).await, node)
            });
        }
        while let Some((answer, node)) = calls.join_next().await.transpose()? {
            match answer.map(|response| response.roster) {
                Ok(Some(roster)) => {
                    peers.adopt(roster);
                    break;
                }
                Err(status) if status.code() == Code::Unauthenticated && status.message() != refusal => {
                    refusal = status.message().to_owned();
                    tracing::error!(
                        "{} refuses this member, unless its own roster is out of date: {refusal}",
                        node.name
                    );
                }
                _ => {}
            }
        }
        sleep(if peers.view().roster.version > view.roster.version { Duration::ZERO } else { RETRY }).await;
    }
}

pub(crate) async fn save_roster(peers: &Peers, data: &Path) -> anyhow::Result<()> {
    let (path, bytes) = (data.join(ROSTER_FILE), record_file(&peers.view().roster));
    let save = move || if disk::read(&path)?.as_ref() == Some(&bytes) { Ok(()) } else { disk::write(&path, &bytes) };
    Ok(blocking(save).await??)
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
        if let Some(node) = knowledge.describe().await.ok().filter(|node| node.leader == node.id)
            && let Err(status) = prune_trail(&repository, node.audit_number).await
        {
            tracing::debug!("the audit trail was not pruned: {}", status.message());
        }
    }
}
