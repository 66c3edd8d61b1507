//! The pace of the manager's loops, and the one watch that wakes them all.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::Status;
use waterbear_cluster::{Keys, Repository};

/// How long to wait while there is work that cannot go on, and after a failure.
pub(crate) const IDLE: Duration = Duration::from_millis(500);
/// How long to wait for a bell when there is no work at all.
pub(crate) const REST: Duration = Duration::from_secs(5);

/// One loop's.
#[derive(Default)]
pub(crate) struct Rounds {
    /// Without one, rounds only follow the clock.
    bell: Option<watch::Receiver<()>>,
    last_failure: String,
}

impl Rounds {
    /// Takes the outcome of one round, which is how long to wait at most, and waits for the next.
    pub(crate) async fn after(&mut self, result: Result<Duration, Status>) {
        let failure = result.as_ref().err().map(|status| status.message().to_owned()).unwrap_or_default();
        if !failure.is_empty() && failure != self.last_failure {
            tracing::warn!("the reconfiguration manager is held up: {failure}");
        }
        self.last_failure = failure;
        match &mut self.bell {
            Some(bell) => drop(timeout(result.unwrap_or(IDLE), bell.changed()).await),
            None => sleep(result.unwrap_or(IDLE)).await,
        }
    }
}

/// Each rings when a key changes that starts with its name, which is an agenda or a series on one.
#[derive(Clone, Default)]
pub(crate) struct Bells(Arc<Mutex<BTreeMap<String, watch::Sender<()>>>>);

impl Bells {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn rounds(&self, prefix: String) -> Rounds {
        let mut bells = self.lock();
        bells.retain(|_, own| !own.is_closed());
        Rounds { bell: Some(bells.entry(prefix).or_default().subscribe()), ..Rounds::default() }
    }

    /// All ring when changes may have been missed.
    pub(crate) async fn ring(&self, repository: &Repository) -> Infallible {
        let mut watcher = repository.watch(Keys::PLANTS, 0);
        loop {
            let keys = match watcher.next().await {
                Ok(change) => change.keys,
                Err(_) => {
                    sleep(IDLE).await;
                    Vec::new()
                }
            };
            let bells = self.lock();
            let prefixes = keys.iter().flat_map(|key| key.match_indices('/').map(|(at, _)| &key[..=at]));
            let rung = prefixes.filter_map(|own| bells.get(own)).chain(bells.values().take_while(|_| keys.is_empty()));
            rung.for_each(|bell| bell.send_replace(()));
        }
    }
}
