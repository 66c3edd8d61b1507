//! A resource as a live device. It runs its machine in slices, and does requests' jobs in between.

use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant, UNIX_EPOCH};

use waterbear_drivers::{DeviceJob, DeviceLoop, Drivers, Field, LiveDevice, Notice};
use waterbear_engine::{Fault, FaultKind, Machine, Observer, Progress, Sent, Stimulus, Time};
use waterbear_realtime::Scheduling;

use crate::reply::{Reason, Refusal};
use crate::types::APPLICATION;

/// The most events in one slice. A longer chain shares the machine with timers and requests.
const SLICE_EVENTS: u64 = 20_000;
/// Jobs that may wait: those of one request, and the drivers' calls to wake up.
const BACKLOG: usize = 16;
/// A resource that has had work for this long without a break is reported.
const OVERLOAD: Duration = Duration::from_secs(5);

/// Takes the blocks' requests to the field, and hands faults to another thread. If that one is behind, they are
/// counted, and the next report says how many.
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
    began: Instant,
    /// The last slice has left work, or something has been sent since.
    is_busy: bool,
    /// When the resource is reported unless it has had a break by then. It is `None` once it has been reported.
    overloaded_at: Option<Instant>,
    /// The thread has had nothing to do since the last slice.
    has_rested: bool,
}

impl Core {
    fn clock(&self) -> Time {
        Time(self.began.elapsed().as_nanos() as u64)
    }
}

impl LiveDevice for Core {
    fn field(&mut self) -> &mut Field {
        &mut self.reporter.field
    }

    fn tick(&mut self) {
        let chain = self.machine.run(SLICE_EVENTS, &mut self.reporter);
        if std::mem::take(&mut self.reporter.storm) {
            self.machine.abandon(&mut self.reporter);
        }
        let timers = self.machine.advance(self.clock(), &mut self.reporter);
        self.is_busy = !matches!((chain, timers), (Progress::Idle, Progress::Idle));
    }

    fn is_field_due(&self) -> bool {
        self.reporter.field.is_due(|block| self.machine.is_paused(block))
    }

    fn take_field_event(&mut self) -> Option<Stimulus> {
        self.reporter.field.next(&self.machine, |block| self.machine.is_paused(block))
    }

    fn inject(&mut self, stimulus: &Stimulus) {
        self.machine.stimulate(stimulus, &mut self.reporter);
        self.is_busy = true;
    }

    fn idle_time(&mut self) -> Duration {
        match self.machine.next_deadline() {
            _ if self.is_busy => Duration::ZERO,
            Some(deadline) => Duration::from_nanos(deadline.0.saturating_sub(self.clock().0)),
            None => Duration::MAX,
        }
    }

    fn report(&mut self, notices: impl Iterator<Item = Notice>, rest: Duration) -> Duration {
        for notice in notices.filter(|notice| !matches!(notice, Notice::Up { first: true, .. })) {
            let (Notice::Down { message, .. } | Notice::Up { message, .. } | Notice::Fault { message, .. }) = notice;
            self.reporter.report(&format!(": {}", message.replace(&format!("{APPLICATION}."), "")));
        }
        if std::mem::replace(&mut self.has_rested, !rest.is_zero()) {
            self.overloaded_at = Some(Instant::now() + OVERLOAD);
        } else if self.overloaded_at.take_if(|time| *time < Instant::now()).is_some() {
            self.reporter.report(&format!(": it has not been idle for {OVERLOAD:?}; is there a circle of events?"));
        }
        rest
    }
}

/// The thread ends when this is dropped.
pub(crate) struct Runner {
    jobs: Arc<SyncSender<DeviceJob<Core>>>,
    pub(crate) drivers: Drivers,
}

impl Runner {
    pub(crate) fn start(
        resource: &str,
        scheduling: Scheduling,
        reports: SyncSender<String>,
        drivers: Drivers,
    ) -> std::io::Result<Runner> {
        let field = Field::new(drivers.clone(), "");
        let mut machine = Machine::new(Arc::default());
        machine.set_epoch(UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos() as u64));
        let core = Core {
            machine,
            reporter: Reporter { resource: resource.to_owned(), reports, unreported: 0, storm: false, field },
            began: Instant::now(),
            is_busy: false,
            overloaded_at: None,
            has_rested: true,
        };
        let (jobs, receiver) = sync_channel(BACKLOG);
        let jobs = Arc::new(jobs);
        // The resource must not keep itself alive.
        let waker = Arc::downgrade(&jobs);
        let device = DeviceLoop::new(core, move |job| drop(waker.upgrade().map(|jobs| jobs.try_send(job))));
        scheduling.spawn_worker("resource", device, receiver)?;
        Ok(Runner { jobs, drivers })
    }

    /// Gives the thread a job. The function that is returned waits for the result.
    fn submit<T: Send + 'static, J: FnOnce(&mut Core) -> T + Send + 'static>(
        &self,
        job: J,
    ) -> impl FnOnce() -> Result<T, Refusal> + use<T, J> {
        let (reply, answer) = sync_channel(1);
        let _ = self.jobs.send(Box::new(move |core| drop(reply.send(job(core)))));
        move || answer.recv().map_err(|_| Reason::InvalidState.because("the resource's thread has ended"))
    }

    pub(crate) fn look<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Machine) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        self.submit(|core| job(&core.machine))()
    }

    /// Returns once the thread has run a slice after `job`, so that a short chain is over before the next request.
    pub(crate) fn change<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Machine, &mut Reporter) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let result = self.submit(|core| {
            core.machine.advance(core.clock(), &mut core.reporter);
            core.is_busy = true;
            job(&mut core.machine, &mut core.reporter)
        });
        self.submit(|_| ())()?;
        result()
    }
}
