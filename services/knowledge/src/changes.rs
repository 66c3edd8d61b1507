//! The latest changes, and the streams that bring them to watchers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{broadcast, mpsc};
use tokio::time::{Instant, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use waterbear_membership::Error;
use waterbear_proto::WatchResponse;

/// A watch can resume after this many changes. One that falls as far behind is ended.
const REMEMBERED: usize = 4096;
/// A watcher hears at least this often how far the repository has got.
const PROGRESS: Duration = Duration::from_secs(1);
const STREAM_BACKLOG: usize = 16;

pub(crate) struct Changes {
    recent: VecDeque<Arc<WatchResponse>>,
    /// Every change after this revision is among those.
    floor: u64,
    live: broadcast::Sender<Arc<WatchResponse>>,
}

pub(crate) struct Subscription {
    after: u64,
    missed: VecDeque<Arc<WatchResponse>>,
    live: broadcast::Receiver<Arc<WatchResponse>>,
}

impl Changes {
    pub(crate) fn after(floor: u64) -> Changes {
        Changes { recent: VecDeque::new(), floor, live: broadcast::Sender::new(REMEMBERED) }
    }

    pub(crate) fn push(&mut self, change: WatchResponse) {
        if self.recent.len() == REMEMBERED {
            self.floor = self.recent.pop_front().map_or(self.floor, |oldest| oldest.revision);
        }
        let change = Arc::new(change);
        self.recent.push_back(change.clone());
        let _ = self.live.send(change);
    }

    pub(crate) fn end_watches(&mut self) {
        if self.live.receiver_count() > 0 {
            self.live = broadcast::Sender::new(REMEMBERED);
        }
    }

    /// `now` is the present revision.
    pub(crate) fn subscribe(&self, after: u64, now: u64) -> Result<Subscription, Error> {
        let after = if after == 0 { now } else { after };
        if !(self.floor..=now).contains(&after) {
            return Err(Error::Forgotten(format!("a watch can resume after the revisions {} to {now}", self.floor)));
        }
        let missed =
            self.recent.range(self.recent.partition_point(|change| change.revision <= after)..).cloned().collect();
        Ok(Subscription { after, missed, live: self.live.subscribe() })
    }
}

impl Subscription {
    /// The next message for a watcher of `prefix`.
    async fn next(&mut self, prefix: &str) -> Option<WatchResponse> {
        let deadline = Instant::now() + PROGRESS;
        loop {
            let change = match self.missed.pop_front() {
                Some(change) => change,
                None => match timeout_at(deadline, self.live.recv()).await {
                    Ok(change) => change.ok()?,
                    Err(_) => return Some(WatchResponse { revision: self.after, keys: Vec::new() }),
                },
            };
            self.after = change.revision;
            let keys: Vec<String> = change.keys.iter().filter(|key| key.starts_with(prefix)).cloned().collect();
            if !keys.is_empty() {
                return Some(WatchResponse { revision: self.after, keys });
            }
        }
    }

    pub(crate) fn stream(mut self, prefix: String) -> ReceiverStream<Result<WatchResponse, Status>> {
        let (sender, receiver) = mpsc::channel(STREAM_BACKLOG);
        tokio::spawn(async move {
            let mut next = Some(WatchResponse { revision: self.after, keys: Vec::new() });
            while let Some(message) = next {
                next = if sender.send(Ok(message)).await.is_ok() { self.next(&prefix).await } else { None };
            }
        });
        ReceiverStream::new(receiver)
    }
}
