//! Which of the managers acts, for all plants.
//!
//! The one in office has written its name into the repository, and keeps telling the leader that it is alive. Each of its
//! writes expects that record, so taking the office fences the one before, wherever it is and whatever it believes.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use waterbear_membership::{Error, Repository, Transaction};
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::{AttendRequest, AttendResponse};

const INTERVAL: Duration = Duration::from_millis(200);
/// A standby takes the office when its holder has been silent for this long.
const SILENCE_MS: u64 = 1000;
const CALL_LIMIT: Duration = Duration::from_secs(1);

pub(crate) struct Office {
    repository: Repository,
    /// The revision at which this manager has taken it. 0 while it stands by.
    holding: u64,
}

impl Office {
    pub(crate) fn new(repository: Repository) -> Office {
        Office { repository, holding: 0 }
    }

    async fn attend(&self) -> Result<AttendResponse, Error> {
        let request = &AttendRequest { key: self.repository.office(), holding: self.holding };
        let call = |link| async move { KnowledgeClient::new(link).attend(request.clone()).await };
        Ok(self.repository.peers.any(CALL_LIMIT, call).await?)
    }

    /// A manager beside the repository's leader does not wait, since it saves a round trip at every step.
    async fn claim(&self) -> Result<Option<u64>, Error> {
        let (AttendResponse { entry, silent_ms, leader }, name) =
            (self.attend().await?, &self.repository.peers.directory.name);
        let (key, revision) = (self.repository.office(), entry.map_or(0, |entry| entry.revision));
        if revision != 0 && silent_ms < SILENCE_MS && leader != *name {
            return Ok(None);
        }
        Ok(self.repository.commit(Transaction::default().expect(&key, revision).put(&key, name)).await?)
    }

    /// Waits until this manager is in office, and gives the repository as it is to use it for that term.
    pub(crate) async fn take(&mut self) -> Repository {
        loop {
            if let Ok(Some(revision)) = self.claim().await {
                tracing::info!("the manager of {} takes office", self.repository.peers.directory.name);
                self.holding = revision;
                return self.repository.fenced(revision);
            }
            sleep(INTERVAL).await;
        }
    }

    /// Returns once another manager has taken the office.
    pub(crate) async fn hold(&mut self) {
        while !self.attend().await.is_ok_and(|answer| answer.entry.is_none_or(|entry| entry.revision != self.holding)) {
            sleep(INTERVAL).await;
        }
        tracing::info!("the manager of {} stands by", self.repository.peers.directory.name);
        self.holding = 0;
    }

    pub(crate) async fn resign(self) {
        if self.holding != 0 {
            let leaving = Transaction::default().delete(&self.repository.office());
            let _ = timeout(CALL_LIMIT, self.repository.fenced(self.holding).transact(leaving)).await;
        }
    }
}
