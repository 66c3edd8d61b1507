//! The loops that keep plans and incidents moving.

use std::time::Duration;

use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Repository};

use crate::status::describe_node;
use crate::{enactment, escalation};

/// How long to wait when nothing changes in the repository.
const IDLE: Duration = Duration::from_millis(500);

/// Runs for ever, and works whenever repository node `node` is the leader.
pub async fn manage(catalog: Catalog, node: u64) {
    let repository = catalog.repository();
    let plans = repeat(repository, node, || async {
        for record in repository.unfinished(Keys::PLANS).await? {
            enactment::advance(&catalog, record).await?;
        }
        Ok(())
    });
    let incidents = repeat(repository, node, || async {
        for record in repository.unfinished(Keys::INCIDENTS).await? {
            escalation::advance(&catalog, record).await?;
        }
        Ok(())
    });
    tokio::join!(plans, incidents);
}

async fn repeat<F: Future<Output = Result<(), Status>>>(repository: &Repository, node: u64, round: impl Fn() -> F) {
    let (mut watcher, mut last_failure) = (repository.watch(repository.keys.all()), String::new());
    let own = repository.peers.directory.nodes.iter().find(|own| own.id == node);
    while let Some(own) = own {
        watcher.changed(IDLE).await;
        if describe_node(&repository.peers, own).await.leader {
            let failure = round().await.err().map(|status| status.message().to_owned()).unwrap_or_default();
            if !failure.is_empty() && failure != last_failure {
                tracing::warn!("the reconfiguration manager is held up: {failure}");
            }
            last_failure = failure;
        }
    }
}
