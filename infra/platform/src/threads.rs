//! Work that is kept away from the threads that serve requests.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, TrySendError, sync_channel};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::{JoinError, JoinSet};
use tonic::Status;
use waterbear_realtime::{Scheduling, Worker};

use crate::simulator::{current, is_simulated};

/// Runs `work`, which takes a while and then ends, on a thread where it may block.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    let Some(delay) = current().map(|machine| machine.delay()) else {
        return tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()));
    };
    tokio::time::sleep(delay).await;
    Ok(work())
}

/// The results of all tasks, in the order in which they end. A task is cancelled only when the process is ending, and this
/// then never returns, where `JoinSet::join_all` would panic.
pub async fn joined<T: 'static>(mut tasks: JoinSet<T>) -> Vec<T> {
    let mut results = Vec::with_capacity(tasks.len());
    while let Some(result) = tasks.join_next().await {
        match result.map_err(JoinError::try_into_panic) {
            Ok(result) => results.push(result),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            Err(Err(_cancelled)) => return std::future::pending().await,
        }
    }
    results
}

/// The sender of a worker's jobs. The worker ends when the last clone is dropped.
pub struct Jobs<J> {
    sender: SyncSender<J>,
    /// Wakes a simulated worker.
    waker: Option<Arc<Notify>>,
}

impl<J> Clone for Jobs<J> {
    fn clone(&self) -> Self {
        Jobs { sender: self.sender.clone(), waker: self.waker.clone() }
    }
}

async fn run_simulated<W: Worker>(mut worker: W, jobs: Receiver<W::Job>, waker: Arc<Notify>) {
    loop {
        let rest = worker.rest();
        let first = match jobs.try_recv() {
            Ok(job) => Some(job),
            Err(TryRecvError::Disconnected) => return,
            Err(TryRecvError::Empty) => {
                tokio::time::timeout(rest, waker.notified()).await.ok().and(jobs.try_recv().ok())
            }
        };
        if worker.work(first.into_iter().chain(jobs.try_iter())).is_break() {
            return;
        }
    }
}

impl<J: Send + 'static> Jobs<J> {
    /// Starts a worker on a thread of this name. `backlog` is how many jobs may wait. `make` gets the sender of the
    /// worker's own jobs.
    pub fn start<W: Worker<Job = J>>(
        (name, scheduling): (&str, Scheduling),
        backlog: usize,
        make: impl FnOnce(&Jobs<J>) -> W,
    ) -> std::io::Result<Jobs<J>> {
        let (sender, receiver) = sync_channel(backlog);
        let jobs = Jobs { sender, waker: is_simulated().then(Arc::default) };
        let worker = make(&jobs);
        match jobs.waker.clone() {
            Some(waker) => drop(tokio::spawn(run_simulated(worker, receiver, waker))),
            None => scheduling.spawn_worker(name, worker, receiver)?,
        }
        Ok(jobs)
    }

    /// Sends a job without waiting. Fails if the backlog is full or the worker has ended.
    pub fn try_send(&self, job: J) -> Result<(), TrySendError<J>> {
        self.sender.try_send(job)?;
        self.waker.iter().for_each(|waker| waker.notify_one());
        Ok(())
    }

    /// Sends a job, and waits while the backlog is full. Returns whether the worker is still there.
    pub async fn send(&self, mut job: J) -> bool {
        loop {
            match self.try_send(job) {
                Err(TrySendError::Full(refused)) => job = refused,
                sent => return sent.is_ok(),
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_cancelled_task_leaves_its_joiner_waiting() {
        assert_eq!(joined(JoinSet::from_iter([std::future::ready(7)])).await, [7]);
        let mut tasks = JoinSet::from_iter([std::future::pending::<()>()]);
        tasks.abort_all();
        assert!(tokio::time::timeout(Duration::from_millis(20), joined(tasks)).await.is_err());
    }
}
