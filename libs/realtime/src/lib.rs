//! Starts an engine's thread with a real-time priority and on a chosen processor, and keeps a [`Worker`] going on it.

mod worker;

use std::io::{Error, Result};
use std::sync::mpsc::Receiver;

pub use worker::Worker;

/// Room for the deepest nesting of calls that the stated limits allow.
const STACK_BYTES: usize = 64 << 20;

/// The priority and the processor that a thread is to have.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scheduling {
    /// The real-time priority, from 1 to 99, under `SCHED_FIFO`. With `None`, the priority is left as it is.
    pub priority: Option<u8>,
    /// The number of the processor that the thread is pinned to. With `None`, it is not pinned.
    pub cpu: Option<usize>,
}

#[cfg(unix)]
fn raise(priority: u8) -> std::result::Result<(), String> {
    use thread_priority::{RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};
    let level = ThreadPriority::Crossplatform(priority.try_into().map_err(|_| "it must be from 1 to 99")?);
    let policy = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
    thread_priority::set_thread_priority_and_policy(thread_priority::thread_native_id(), level, policy)
        .map_err(|_| "it must be from 1 to 99, and the process needs CAP_SYS_NICE or an rtprio limit".to_owned())
}

#[cfg(not(unix))]
fn raise(_: u8) -> std::result::Result<(), String> {
    Err("this system has none".to_owned())
}

/// Lets the calling thread, and those that it starts, run only while no other has work. It cannot be undone, and does
/// nothing but on Linux.
pub fn give_way() {
    #[cfg(target_os = "linux")]
    {
        use thread_priority::{NormalThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};
        let policy = ThreadSchedulePolicy::Normal(NormalThreadSchedulePolicy::Idle);
        let _ = thread_priority::set_thread_priority_and_policy(
            thread_priority::thread_native_id(),
            ThreadPriority::Min,
            policy,
        );
    }
}

impl Scheduling {
    fn apply(self) -> Result<()> {
        if let Some(id) = self.cpu {
            let core = core_affinity::get_core_ids().into_iter().flatten().find(|core| core.id == id);
            if !core.is_some_and(core_affinity::set_for_current) {
                return Err(Error::other(format!("this process may not run on a processor numbered {id}")));
            }
        }
        self.priority.map_or(Ok(()), |priority| {
            raise(priority).map_err(|cause| Error::other(format!("cannot take real-time priority {priority}: {cause}")))
        })
    }

    /// Runs `work` on a new thread with this scheduling. `work` does not start unless the thread has got what was asked
    /// for.
    pub fn spawn(self, name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let (report, outcome) = std::sync::mpsc::sync_channel(1);
        let (release, released) = std::sync::mpsc::sync_channel::<()>(1);
        let thread = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(move || {
            let applied = self.apply();
            let placed = applied.is_ok();
            if report.send(applied).is_ok() && placed {
                work();
            }
            let _ = released.recv();
        })?;
        // glibc can read a thread's stack after it has been unmapped, if the thread ends while it is being detached.
        drop(thread);
        drop(release);
        outcome.recv().map_err(Error::other)?
    }

    /// Runs a worker on a new thread with this scheduling, until it breaks or no job can come any more.
    pub fn spawn_worker<W: Worker>(self, name: &str, worker: W, jobs: Receiver<W::Job>) -> Result<()> {
        self.spawn(name, move || worker::run(worker, &jobs))
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_gives_way_has_the_idle_policy() {
        const SCHED_IDLE: &str = "5";
        let policy = || {
            let status = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
            status.rsplit_once(") ").unwrap().1.split(' ').nth(38).unwrap().to_owned()
        };
        assert_eq!(std::thread::spawn(move || (give_way(), policy()).1).join().unwrap(), SCHED_IDLE);
        assert_ne!(policy(), SCHED_IDLE);
    }

    #[test]
    fn a_thread_runs_where_it_is_pinned_or_not_at_all() {
        let last = *core_affinity::get_core_ids().unwrap().last().unwrap();
        let (sender, receiver) = std::sync::mpsc::channel();
        let spawn = |priority, cpu| {
            let sender = sender.clone();
            Scheduling { priority, cpu }.spawn("test", move || sender.send(core_affinity::get_core_ids()).unwrap())
        };
        assert!(spawn(None, Some(usize::MAX)).is_err() && spawn(Some(200), None).is_err());
        spawn(None, Some(last.id)).unwrap();
        drop(sender);
        assert_eq!(receiver.iter().collect::<Vec<_>>(), [Some(vec![last])]);
    }
}
