//! Makes a device stand still when its lease has run out. Its clock stands still with it, so no timer has anything to
//! make up for afterwards.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::Instant;
use waterbear_engine::Time;

const RUNNING: u64 = u64::MAX;

/// Times are nanoseconds since `began`. Only the engine's thread writes any but `until`.
pub(crate) struct Fence {
    began: Instant,
    until: AtomicU64,
    /// The latest time that the clock was read at, and the one at which it has stopped.
    read: AtomicU64,
    stopped: AtomicU64,
    /// For how long it has stood still in all.
    skipped: AtomicU64,
}

impl Fence {
    pub(crate) fn new() -> Fence {
        let (until, read, skipped) = Default::default();
        Fence { began: Instant::now(), until, read, stopped: RUNNING.into(), skipped }
    }

    fn elapsed(&self) -> u64 {
        self.began.elapsed().as_nanos() as u64
    }

    pub(crate) fn uptime_us(&self) -> u64 {
        self.elapsed() / 1000
    }

    /// The same for a recent time on its clock.
    pub(crate) fn uptime_at(&self, time: Time) -> u64 {
        (time.0 + self.skipped.load(Relaxed)) / 1000
    }

    /// The lease counts from the moment at which it was asked for.
    pub(crate) fn renew(&self, asked: Instant, lease: Duration) {
        self.until.fetch_max((asked.saturating_duration_since(self.began) + lease).as_nanos() as u64, Relaxed);
    }

    pub(crate) fn clock(&self) -> Time {
        let now = self.elapsed().min(self.stopped.load(Relaxed));
        self.read.store(now, Relaxed);
        Time(now - self.skipped.load(Relaxed))
    }

    /// Before each chain: whether the device must stand still. One that is not `leased` never does.
    pub(crate) fn check(&self, leased: bool) -> bool {
        let (until, stopped) = (self.until.load(Relaxed), self.stopped.load(Relaxed));
        let closed = leased && self.elapsed() >= until;
        match (closed, stopped) {
            (true, RUNNING) => self.stopped.store(until.max(self.read.load(Relaxed)), Relaxed),
            (true, _) | (false, RUNNING) => {}
            (false, _) => {
                self.skipped.fetch_add(self.elapsed() - stopped, Relaxed);
                self.stopped.store(RUNNING, Relaxed);
            }
        }
        closed
    }

    /// How long the present lease still lasts.
    pub(crate) fn remaining(&self) -> Duration {
        Duration::from_nanos(self.until.load(Relaxed).saturating_sub(self.elapsed()))
    }

    /// As of the latest check.
    pub(crate) fn is_closed(&self) -> bool {
        self.stopped.load(Relaxed) != RUNNING
    }
}
