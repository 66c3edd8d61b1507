//! The loop of a thread that keeps time and does jobs for others.

use std::ops::ControlFlow;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

/// A state machine with a thread of its own.
pub trait Worker: Send + 'static {
    /// What the worker is sent.
    type Job: Send + 'static;

    /// Returns how long the worker may wait for a job before [`Self::work`] is called without one.
    fn rest(&mut self) -> Duration;

    /// Does some jobs, and breaks to end the worker. It must take the first job if there is one. The jobs that it
    /// leaves come again.
    fn work(&mut self, jobs: impl Iterator<Item = Self::Job>) -> ControlFlow<()>;
}

pub(crate) fn run<W: Worker>(mut worker: W, jobs: &Receiver<W::Job>) {
    loop {
        let first = match jobs.recv_timeout(worker.rest()) {
            Err(RecvTimeoutError::Disconnected) => return,
            job => job.ok(),
        };
        if worker.work(first.into_iter().chain(jobs.try_iter())).is_break() {
            return;
        }
    }
}
