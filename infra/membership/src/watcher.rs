//! Follows the changes to some keys, across changes of leader.

use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::{Code, Status, Streaming};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{WatchRequest, WatchResponse};

use crate::peers::Peers;

const CALL_LIMIT: Duration = Duration::from_secs(2);
/// A leader that has been cut off says nothing, so a silent stream is made anew after this long.
const SILENCE: Duration = Duration::from_secs(2);

/// Follows the changes to the keys under a prefix, across changes of leader.
pub struct Watcher {
    peers: Peers,
    /// With the revision up to which it has seen everything.
    request: WatchRequest,
    /// With when it was last heard from.
    stream: Option<(Streaming<WatchResponse>, Instant)>,
}

impl Watcher {
    pub(crate) fn new(peers: Peers, prefix: &str, after: u64) -> Watcher {
        Watcher { peers, request: WatchRequest { prefix: prefix.to_owned(), after }, stream: None }
    }

    /// Waits for the next change, with none missed or repeated. The change has no keys when the watch has begun, and
    /// after OUT_OF_RANGE the watch begins anew. The call is safe to cancel.
    pub async fn next(&mut self) -> Result<WatchResponse, Status> {
        loop {
            let Some((stream, heard)) = &mut self.stream else {
                let request = &self.request;
                let call = |link| async move { KnowledgeClient::new(link).watch(request.clone()).await };
                let stream = self.peers.any(CALL_LIMIT, call).await;
                if stream.as_ref().is_err_and(|status| status.code() == Code::OutOfRange) {
                    self.request.after = 0;
                }
                self.stream = Some((stream?, Instant::now()));
                continue;
            };
            match timeout_at(*heard + SILENCE, stream.message()).await {
                Ok(Ok(Some(change))) => {
                    *heard = Instant::now();
                    if std::mem::replace(&mut self.request.after, change.revision) == 0 || !change.keys.is_empty() {
                        return Ok(change);
                    }
                }
                _ => self.stream = None,
            }
        }
    }

    /// Returns when something may have changed since it last returned, and at the latest after `limit`.
    pub async fn changed(&mut self, limit: Duration) {
        let deadline = Instant::now() + limit;
        if matches!(timeout_at(deadline, self.next()).await, Ok(Err(status)) if status.code() != Code::OutOfRange) {
            sleep_until(deadline).await;
        }
    }
}
