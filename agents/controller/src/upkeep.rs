//! Work that a device repeats for as long as it exists.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval_at};
use waterbear_membership::Error;

/// A checkpoint is at most this much older than the state, plus the time that two writes take.
const INTERVAL: Duration = Duration::from_millis(500);

/// `round` gives back what it needs to remember. `failed` is told when a round fails after one that did not.
pub(crate) fn repeat<T, M, F>(
    owner: &Arc<T>,
    mut memory: M,
    round: fn(Arc<T>, M) -> F,
    failed: impl Fn(&T, &str) + Send + 'static,
) where
    T: Send + Sync + 'static,
    M: Clone + Send + 'static,
    F: Future<Output = Result<M, Error>> + Send + 'static,
{
    let (owner, mut failing) = (Arc::downgrade(owner), false);
    // Rounds that begin together stay together, so that an idle device wakes once for all.
    let mut ticks = interval_at(Instant::now() + INTERVAL, INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    tokio::spawn(async move {
        while let Some(owner) = owner.upgrade() {
            let result = round(owner.clone(), memory.clone()).await;
            match (std::mem::replace(&mut failing, result.is_err()), result) {
                (_, Ok(next)) => memory = next,
                (false, Err(error)) => failed(&owner, &error.to_string()),
                (true, Err(_)) => {}
            }
            drop(owner);
            ticks.tick().await;
        }
    });
}
