//! Brings notes to the audit trail for actions that write nothing themselves, and must not wait for the repository.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use waterbear_platform::now_us;
use waterbear_proto::AuditNote;

use crate::repository::{Repository, Transaction};

/// Notes that may wait. Any more are counted, and the count is noted.
const BACKLOG: usize = 4096;
/// The least time between two writes.
const PAUSE: Duration = Duration::from_millis(200);
/// A caller's refusals are noted once in this time, so that it cannot push other entries out of the trail.
const REFUSAL_PAUSE: Duration = Duration::from_secs(60);
const MAX_DETAIL: usize = 500;

/// Makes a note for the audit trail, dated now. The detail is cut to 500 characters, and control characters become
/// spaces.
pub fn note(actor: &str, action: &str, detail: &str) -> AuditNote {
    let detail =
        detail.chars().take(MAX_DETAIL).map(|character| if character.is_control() { ' ' } else { character }).collect();
    AuditNote { time_us: now_us(), actor: actor.to_owned(), action: action.to_owned(), detail, recorder: String::new() }
}

#[derive(Default)]
struct Queue {
    notes: Vec<AuditNote>,
    dropped: u64,
    refused: Vec<(String, Instant)>,
}

/// Queues notes, and writes them to the audit trail in the background.
#[derive(Clone)]
pub struct AuditWriter {
    repository: Repository,
    shared: Arc<(Mutex<Queue>, Notify)>,
    /// The write that is under way. It keeps its id when it is tried again.
    pending: Arc<tokio::sync::Mutex<Option<Transaction>>>,
}

impl AuditWriter {
    /// Makes a writer for this repository. It writes only in [`Self::work`] and [`Self::flush`].
    pub fn new(repository: Repository) -> AuditWriter {
        AuditWriter { repository, shared: Arc::default(), pending: Arc::default() }
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.shared.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a note without waiting. If the queue is full, the note is only counted.
    pub fn record(&self, actor: &str, action: &str, detail: &str) {
        let mut queue = self.queue();
        if queue.notes.len() < BACKLOG {
            queue.notes.push(note(actor, action, detail))
        } else {
            queue.dropped += 1
        }
        self.shared.1.notify_one();
    }

    pub(crate) fn record_refusal(&self, actor: &str, detail: &str) {
        let mut queue = self.queue();
        queue.refused.retain(|(_, time)| time.elapsed() < REFUSAL_PAUSE);
        if !queue.refused.iter().any(|(known, _)| known == actor) {
            queue.refused.push((actor.to_owned(), Instant::now()));
            drop(queue);
            tracing::warn!("refused {detail}");
            self.record(actor, "denied", detail);
        }
    }

    fn take(&self) -> Option<Transaction> {
        let (mut queue, member) = (self.queue(), &self.repository.peers.directory.name);
        let dropped = Some(std::mem::take(&mut queue.dropped)).filter(|count| *count > 0);
        let gap = dropped.map(|count| note(member, "gap", &format!("{count} notes found no room while they waited")));
        let notes: Vec<AuditNote> = queue.notes.drain(..).chain(gap).collect();
        (!notes.is_empty()).then(|| notes.into_iter().fold(Transaction::default(), Transaction::noting))
    }

    /// Writes the queued notes, and returns whether every note so far is in the trail.
    pub async fn flush(&self) -> bool {
        let mut pending = self.pending.lock().await;
        while let Some(transaction) = pending.clone().or_else(|| self.take()) {
            *pending = Some(transaction.clone());
            if self.repository.transact(transaction).await.is_err() {
                return false;
            }
            *pending = None;
        }
        true
    }

    /// Writes notes as they are queued, for ever, and tries again after a failure.
    pub async fn work(self) -> std::convert::Infallible {
        loop {
            self.shared.1.notified().await;
            sleep(PAUSE).await;
            if !self.flush().await {
                self.shared.1.notify_one();
            }
        }
    }
}
