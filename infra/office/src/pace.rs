//! The pace of the manager's loops, and the one watch that wakes them all.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use waterbear_membership::{Error, Keys, Repository};

/// How long a loop waits while it has work that cannot go on, and after a failure.
pub const IDLE: Duration = Duration::from_millis(500);
/// How long a loop waits for a change when it has no work at all.
pub const REST: Duration = Duration::from_secs(5);

/// Paces one loop: waits for a change of the keys that it follows, and backs off after an error. The default one follows
/// only the clock.
#[derive(Default)]
pub struct Pace {
    changed: Arc<Notify>,
    last_failure: String,
}

impl Pace {
    /// Takes the outcome of one round, which is how long to wait at most, and waits for the next.
    pub async fn after(&mut self, outcome: Result<Duration, Error>) {
        let failure = outcome.as_ref().err().map(Error::to_string).unwrap_or_default();
        if !failure.is_empty() && failure != self.last_failure {
            tracing::warn!("the reconfiguration manager is held up: {failure}");
        }
        self.last_failure = failure;
        self.wait(outcome.unwrap_or(IDLE)).await;
    }

    /// Returns when a key has changed since the last wait, and at the latest after `limit`.
    pub async fn wait(&self, limit: Duration) {
        let _ = timeout(limit, self.changed.notified()).await;
    }
}

type Followers = BTreeMap<String, Vec<Weak<Notify>>>;

/// Wakes each [`Pace`] when a key changes that it follows.
#[derive(Clone, Default)]
pub(crate) struct Notifier(Arc<Mutex<Followers>>);

impl Notifier {
    fn followers(&self) -> MutexGuard<'_, Followers> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn pace(&self, keys: &[&str]) -> Pace {
        let pace = Pace::default();
        let mut followers = self.followers();
        followers.retain(|_, paces| {
            paces.retain(|pace| pace.strong_count() > 0);
            !paces.is_empty()
        });
        for key in keys {
            followers.entry((*key).to_owned()).or_default().push(Arc::downgrade(&pace.changed));
        }
        pace
    }

    /// Without keys, changes may have been missed, and every loop is woken.
    fn notify(&self, keys: &[String]) {
        let followers = self.followers();
        let folders = keys.iter().flat_map(|key| key.match_indices('/').map(|(at, _)| &key[..=at]));
        let concerned = folders.chain(keys.iter().map(String::as_str)).filter_map(|key| followers.get(key));
        let woken: Vec<_> = if keys.is_empty() { followers.values().collect() } else { concerned.collect() };
        woken.into_iter().flatten().filter_map(Weak::upgrade).for_each(|changed| changed.notify_one());
    }

    pub(crate) async fn watch(&self, repository: &Repository) -> Infallible {
        let mut watcher = repository.watch(Keys::PLANTS, 0);
        loop {
            match watcher.next().await {
                Ok(change) => self.notify(&change.keys),
                Err(_) => {
                    sleep(IDLE).await;
                    self.notify(&[]);
                }
            }
        }
    }
}
