//! The engine's thread: it runs a machine by the clock, and does jobs for others between two event chains.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tokio::sync::{broadcast, oneshot};
use tonic::Status;
use waterbear_engine::{Fault, Machine, Observer, Scheduler, Sent, Task, Time};
use waterbear_proto::{IncidentKind, TaskTiming};
use waterbear_realtime::Scheduling;

use crate::reports::{Mailbox, Reports};

/// Jobs that may wait for the engine.
const BACKLOG: usize = 1024;
/// Trace lines that may wait for a slow reader.
const TRACE_BACKLOG: usize = 8192;
/// The most faults that one job is told of.
const MAX_FAULTS: usize = 20;
/// How soon to try again when the mailbox was in use.
const MAILBOX_RETRY: Duration = Duration::from_millis(1);

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

pub(crate) struct Engine {
    pub(crate) machine: Machine,
    pub(crate) listener: Listener,
    scheduler: Scheduler<Box<dyn FnMut() -> Time + Send>>,
}

pub(crate) struct Listener {
    /// The generation of the configuration that is running.
    pub(crate) generation: u64,
    /// The first few faults since the present job began.
    pub(crate) faults: Vec<String>,
    reports: Reports,
    trace: broadcast::Sender<String>,
    traced: bool,
}

impl Observer for Listener {
    fn watching(&self) -> bool {
        self.traced
    }

    fn sent(&mut self, event: &Sent) {
        if self.traced {
            let _ = self.trace.send(event.json().to_string());
        }
    }

    fn fault(&mut self, fault: Fault) {
        self.faults.extend((self.faults.len() < MAX_FAULTS).then(|| fault.to_string()));
        self.reports.note(IncidentKind::Fault, &fault.block, fault.to_string(), self.generation);
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        if violated {
            self.reports.note(IncidentKind::Goal, name, format!("goal {name} is violated"), self.generation);
        }
    }
}

impl Engine {
    pub(crate) fn finish_chain(&mut self) {
        self.scheduler.finish_chain(&mut self.machine, &mut self.listener);
    }

    pub(crate) fn timings(&self) -> Vec<TaskTiming> {
        let timings = self.scheduler.timings().map(|(task, timing)| TaskTiming {
            source: task.name.clone(),
            period_ns: task.period.0,
            runs: timing.runs,
            misses: timing.misses,
            mean_execution_ns: timing.total_execution / timing.runs.max(1),
            worst_execution_ns: timing.worst_execution,
            worst_response_ns: timing.worst_response,
        });
        timings.collect()
    }

    /// Timers and jobs take turns, so that neither can starve the other.
    fn run(mut self, device: &str, jobs: &Receiver<Job>, mailbox: &Mailbox) {
        self.machine.start(Some(device), &mut self.listener);
        loop {
            self.finish_chain();
            let now = self.scheduler.now();
            let mut wait = self
                .machine
                .next_deadline()
                .map_or(Duration::MAX, |deadline| Duration::from_nanos(deadline.0.saturating_sub(now.0)));
            if !mailbox.try_post(&mut self.listener.reports) {
                wait = wait.min(MAILBOX_RETRY);
            }
            let job = match jobs.recv_timeout(wait) {
                Err(RecvTimeoutError::Disconnected) => return,
                job => job.ok(),
            };
            self.listener.traced = self.listener.trace.receiver_count() > 0;
            self.scheduler.advance(&mut self.machine, &mut self.listener);
            if let Some(job) = job {
                self.finish_chain();
                self.listener.faults.clear();
                job(&mut self);
            }
        }
    }
}

/// The thread ends when this is dropped.
pub(crate) struct Runtime {
    jobs: SyncSender<Job>,
    pub(crate) trace: broadcast::Sender<String>,
}

impl Runtime {
    pub(crate) fn start(
        device: String,
        machine: Machine,
        generation: u64,
        (tasks, scheduling): (Vec<Task>, Scheduling),
        mailbox: Arc<Mailbox>,
    ) -> std::io::Result<Runtime> {
        let ((jobs, receiver), trace) = (std::sync::mpsc::sync_channel(BACKLOG), broadcast::Sender::new(TRACE_BACKLOG));
        let listener = Listener {
            generation,
            faults: Vec::new(),
            reports: Reports::default(),
            trace: trace.clone(),
            traced: false,
        };
        let began = Instant::now();
        let clock: Box<dyn FnMut() -> Time + Send> = Box::new(move || Time(began.elapsed().as_nanos() as u64));
        let engine = Engine { machine, listener, scheduler: Scheduler::new(tasks, clock) };
        scheduling.spawn("engine", move || engine.run(&device, &receiver, &mailbox))?;
        Ok(Runtime { jobs, trace })
    }

    /// Runs `job` on the engine's thread while no chain is running.
    pub(crate) async fn between_chains<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        let job: Job = Box::new(|engine| drop(reply.send(job(engine))));
        self.jobs.try_send(job).map_err(|_| Status::unavailable("the engine is overloaded or has stopped"))?;
        answer.await.map_err(|_| Status::unavailable("the engine has stopped"))
    }
}
