//! Searches, which may take any time. Each has a budget, gives way to other work, and ends when nobody waits for it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use waterbear_realtime::{Scheduling, give_way};

use crate::simulator::current;

/// In a crowd, a search gets only idle time once it has taken this long. Alone it keeps its priority, since a busy
/// machine would otherwise starve one that an incident or an operator is waiting for.
const PATIENCE: Duration = Duration::from_millis(500);
/// So many searches at once are a crowd. One vote makes three in a process that hosts all validators.
const CROWD: usize = 5;
/// The most memory that a process's searches take together. Beyond it, those with more than an equal share give up.
const MAX_BYTES: usize = 2 << 30;

/// How many searches this process runs, and the memory that they have said they take.
static SEARCHES: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);

thread_local!(static HAS_GIVEN_WAY: Cell<bool> = const { Cell::new(false) });

/// The check that a search calls now and then with its states and its bytes. An error tells the search to give up, and
/// says why.
pub type Watch = Arc<dyn Fn(usize, usize) -> Result<(), String> + Send + Sync>;

/// Why a search has given no result at all.
#[derive(Debug, thiserror::Error)]
pub enum SearchError {
    /// The system has refused a thread.
    #[error("there is no thread for a search: {0}")]
    NoThread(std::io::Error),
    /// The search's thread has ended without a result.
    #[error("a search has panicked")]
    Panicked,
}

/// Why a search is told to give up.
#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error("nobody waits for the search any more")]
    Abandoned,
    #[error("the search stopped at its limit of {} s", .0.as_secs())]
    Time(Duration),
    #[error("the search stopped at its share of the {} GiB that all searches have", MAX_BYTES >> 30)]
    Memory,
}

/// What one search has used.
struct Account {
    budget: Duration,
    began: Instant,
    bytes: AtomicUsize,
    abandoned: Arc<AtomicBool>,
}

impl Account {
    fn open(budget: Duration, abandoned: Arc<AtomicBool>) -> Account {
        SEARCHES.fetch_add(1, Relaxed);
        Account { budget, began: Instant::now(), bytes: AtomicUsize::new(0), abandoned }
    }

    fn check(&self, bytes: usize) -> Result<(), Stop> {
        let elapsed = self.began.elapsed();
        if elapsed >= PATIENCE && SEARCHES.load(Relaxed) >= CROWD && !HAS_GIVEN_WAY.replace(true) {
            give_way();
        }
        let growth = bytes.wrapping_sub(self.bytes.swap(bytes, Relaxed));
        let total = BYTES.fetch_add(growth, Relaxed).wrapping_add(growth);
        if self.abandoned.load(Relaxed) {
            Err(Stop::Abandoned)
        } else if elapsed >= self.budget {
            Err(Stop::Time(self.budget))
        } else if total > MAX_BYTES && bytes > MAX_BYTES / SEARCHES.load(Relaxed).max(1) {
            Err(Stop::Memory)
        } else {
            Ok(())
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        BYTES.fetch_sub(self.bytes.load(Relaxed), Relaxed);
        SEARCHES.fetch_sub(1, Relaxed);
    }
}

/// Ends a search when the future that waits for it is dropped.
struct CancelOnDrop(Arc<AtomicBool>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `work` on a thread of its own. Its watch fails once `budget` is over, or this future has been dropped.
pub async fn search<T: Send + 'static>(
    budget: Duration,
    work: impl FnOnce(Watch) -> T + Send + 'static,
) -> Result<T, SearchError> {
    if let Some((time, most)) = current().map(|machine| (machine.search_time(), machine.search_states())) {
        tokio::time::sleep(time.min(budget)).await;
        return Ok(work(Arc::new(move |states, _| {
            if time < budget && states <= most { Ok(()) } else { Err(Stop::Time(budget).to_string()) }
        })));
    }
    let cancel = CancelOnDrop(Arc::default());
    let account = Account::open(budget, cancel.0.clone());
    let (result, outcome) = tokio::sync::oneshot::channel();
    let run = move || {
        drop(result.send(work(Arc::new(move |_, bytes| account.check(bytes).map_err(|stop| stop.to_string())))))
    };
    Scheduling::default().spawn("search", run).map_err(SearchError::NoThread)?;
    outcome.await.map_err(|_| SearchError::Panicked)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn endless(watch: Watch, bytes: usize) -> String {
        std::iter::repeat_with(|| watch(0, bytes)).find_map(Result::err).unwrap()
    }

    #[tokio::test]
    async fn a_search_ends_with_its_time_its_memory_or_the_interest_in_it() {
        let hour = Duration::from_secs(3600);
        let reason = search(Duration::from_secs(1), |watch| endless(watch, 0)).await.unwrap();
        assert_eq!(reason, "the search stopped at its limit of 1 s");
        assert!(search(hour, |watch| endless(watch, MAX_BYTES + 1)).await.unwrap().contains("its share of the 2 GiB"));

        let (ended, reason) = std::sync::mpsc::channel();
        let abandoned = search(hour, move |watch| ended.send(endless(watch, 0)));
        assert!(tokio::time::timeout(Duration::from_millis(10), abandoned).await.is_err());
        assert_eq!(reason.recv().unwrap(), "nobody waits for the search any more");
    }
}
