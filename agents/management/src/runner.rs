//! A resource's thread. It runs the machine by the clock, in slices, and lends it to requests in between.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::SyncSender;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::Thread;
use std::time::{Duration, Instant};

use waterbear_drivers::{Drivers, Field, Notice};
use waterbear_engine::{Fault, FaultKind, Machine, Observer, Progress, Sent, Time};

use waterbear_realtime::Scheduling;

use crate::types::APPLICATION;

/// The most events in one slice. A longer chain shares the machine with timers and requests.
const SLICE_EVENTS: u64 = 20_000;
/// A resource that has had work for this long without a break is reported.
const OVERLOAD: Duration = Duration::from_secs(5);

/// Takes the blocks' requests to the field, and hands faults to another thread. If that one is behind, they are counted, and the next report says how many.
pub(crate) struct Reporter {
    resource: String,
    reports: SyncSender<String>,
    unreported: u64,
    /// The queue has overflowed during this slice.
    storm: bool,
    pub(crate) field: Field,
}

impl Reporter {
    fn report(&mut self, text: &str) {
        let missed =
            if self.unreported > 0 { format!(" (after {} more faults)", self.unreported) } else { String::new() };
        let sent = self.reports.try_send(format!("{}{text}{missed}", self.resource)).is_ok();
        self.unreported = if sent { 0 } else { self.unreported + 1 };
    }

    fn report_field(&mut self) {
        for notice in self.field.notices().filter(|notice| !matches!(notice, Notice::Up { first: true, .. })) {
            let (Notice::Down { message, .. } | Notice::Up { message, .. } | Notice::Fault { message, .. }) = notice;
            self.report(&format!(": {}", message.replace(&format!("{APPLICATION}."), "")));
        }
    }
}

impl Observer for Reporter {
    fn watching(&self) -> bool {
        false
    }

    fn requested(&mut self, event: &Sent) {
        self.field.request(event);
    }

    fn fault(&mut self, fault: Fault) {
        self.storm |= fault.kind == FaultKind::QueueFull;
        let text = fault.to_string();
        self.report(&format!(".{}", text.strip_prefix(&format!("{APPLICATION}.")).unwrap_or(&text)));
    }
}

struct Core {
    machine: Machine,
    reporter: Reporter,
    slices: u64,
    /// Someone is waiting for the next slice to end.
    awaited: bool,
    /// The thread has work, but has let go of the lock for a request.
    yielded: bool,
    ended: bool,
}

struct Shared {
    core: Mutex<Core>,
    /// A slice has ended.
    sliced: Condvar,
    /// It is parked while it has nothing to do. Drivers wake it too, and must not wait for the lock to do so.
    thread: Arc<OnceLock<Thread>>,
    /// A request is waiting for the lock, which the thread would otherwise never let go of while it has work.
    wanted: AtomicBool,
    began: Instant,
}

impl Shared {
    fn wake(&self) {
        self.thread.get().inspect(|thread| thread.unpark());
    }

    fn clock(&self) -> Time {
        Time(self.began.elapsed().as_nanos() as u64)
    }

    fn borrow(&self) -> MutexGuard<'_, Core> {
        self.wanted.store(true, Ordering::SeqCst);
        let core = self.core.lock().unwrap_or_else(PoisonError::into_inner);
        self.wanted.store(false, Ordering::SeqCst);
        core
    }

    /// Returns how long there is nothing to do.
    fn slice(&self, Core { machine, reporter, .. }: &mut Core) -> Duration {
        let progress = machine.run(SLICE_EVENTS, reporter);
        if std::mem::take(&mut reporter.storm) {
            machine.abandon(reporter);
        }
        let now = self.clock();
        let timers = machine.advance(now, reporter);
        let stimulus = reporter.field.next(machine, |block| machine.is_paused(block));
        stimulus.iter().for_each(|stimulus| machine.stimulate(stimulus, reporter));
        reporter.report_field();
        match (progress, timers, machine.next_deadline()) {
            _ if stimulus.is_some() || reporter.field.is_due(|block| machine.is_paused(block)) => Duration::ZERO,
            (Progress::Idle, Progress::Idle, Some(deadline)) => Duration::from_nanos(deadline.0.saturating_sub(now.0)),
            (Progress::Idle, Progress::Idle, None) => Duration::MAX,
            _ => Duration::ZERO,
        }
    }

    fn run(&self) {
        let _ = self.thread.set(std::thread::current());
        let (mut core, mut busy_since) = (self.core.lock().unwrap_or_else(PoisonError::into_inner), None);
        let mut overloaded = false;
        while !core.ended {
            let mut rest = self.slice(&mut core);
            core.slices += 1;
            if std::mem::take(&mut core.awaited) {
                self.sliced.notify_all();
            }
            if !rest.is_zero() {
                (busy_since, overloaded) = (None, false);
            } else if busy_since.get_or_insert_with(Instant::now).elapsed() > OVERLOAD && !overloaded {
                overloaded = true;
                core.reporter.report(&format!(": it has not been idle for {OVERLOAD:?}; is there a circle of events?"));
            }
            core.yielded = self.wanted.load(Ordering::SeqCst);
            if core.yielded {
                rest = Duration::MAX;
            }
            if !rest.is_zero() {
                drop(core);
                std::thread::park_timeout(rest);
                core = self.core.lock().unwrap_or_else(PoisonError::into_inner);
            }
        }
    }
}

/// The thread ends when this is dropped. One request at a time may use it.
pub(crate) struct Runner {
    shared: Arc<Shared>,
    pub(crate) drivers: Drivers,
}

impl Runner {
    pub(crate) fn start(
        resource: &str,
        scheduling: Scheduling,
        reports: SyncSender<String>,
        drivers: Drivers,
    ) -> std::io::Result<Runner> {
        let (field, thread) = (Field::new(drivers.clone(), ""), Arc::<OnceLock<Thread>>::default());
        let parked = thread.clone();
        field.wake_with(move || _ = parked.get().inspect(|thread| thread.unpark()));
        let reporter = Reporter { resource: resource.to_owned(), reports, unreported: 0, storm: false, field };
        let core = Core {
            machine: Machine::new(Arc::default()),
            reporter,
            slices: 0,
            awaited: false,
            yielded: false,
            ended: false,
        };
        let (sliced, wanted) = Default::default();
        let shared = Arc::new(Shared { core: Mutex::new(core), sliced, thread, wanted, began: Instant::now() });
        let for_thread = shared.clone();
        scheduling.spawn("resource", move || for_thread.run())?;
        Ok(Runner { shared, drivers })
    }

    pub(crate) fn look<T>(&mut self, job: impl FnOnce(&Machine) -> T) -> T {
        let core = self.shared.borrow();
        let result = job(&core.machine);
        if core.yielded {
            self.shared.wake();
        }
        result
    }

    /// Returns once the thread has run a slice after `job`, so that a short chain is over before the next request.
    pub(crate) fn change<T>(&mut self, job: impl FnOnce(&mut Machine, &mut Reporter) -> T) -> T {
        let mut core = self.shared.borrow();
        let Core { machine, reporter, .. } = &mut *core;
        machine.advance(self.shared.clock(), reporter);
        let (result, seen) = (job(machine, reporter), core.slices);
        core.awaited = true;
        // The thread then stands still after that slice, until it is told to go on.
        self.shared.wanted.store(true, Ordering::SeqCst);
        self.shared.wake();
        let core = self.shared.sliced.wait_while(core, |core| core.slices == seen);
        self.shared.wanted.store(false, Ordering::SeqCst);
        drop(core);
        self.shared.wake();
        result
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.shared.borrow().ended = true;
        self.shared.wake();
    }
}
