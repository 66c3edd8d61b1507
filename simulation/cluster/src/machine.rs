//! One machine: its clocks, its disk, and the process that runs on it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use prost::Message;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use waterbear_platform::disk::{Disk, Files};
use waterbear_platform::{Simulator, simulate};
use waterbear_proto::{Configuration, DeviceRecord};
use waterbear_simulation::hardware::Drive;

/// The time of day at which every simulation starts.
const EPOCH_US: i64 = 1_800_000_000_000_000;

thread_local! {
    static WHEREABOUTS: RefCell<(Rc<str>, Duration)> = RefCell::default();
}

/// The machine that is running on this thread, and the simulation's time. It is for logs.
pub fn whereabouts() -> String {
    WHEREABOUTS.with_borrow(|(name, time)| format!("{:8.3} {name:9}", time.as_secs_f64()))
}

/// How long the searches take that begin on a machine.
#[derive(Clone, Copy, Default)]
pub(crate) enum Searches {
    #[default]
    Quick,
    /// Up to 20 s each.
    Slow,
    /// Only their budget or the lack of a caller ends them.
    Endless,
}

pub(crate) struct Hardware {
    pub(crate) searches: Cell<Searches>,
    /// The most states of one search, if there is a limit.
    pub(crate) search_states: Cell<Option<usize>>,
    pub(crate) drive: Drive,
    /// Its files are real ones.
    pub(crate) real_files: bool,
    /// What its clock shows beyond the true time.
    pub(crate) offset_us: Cell<i64>,
    /// Every configuration that a device here has run, and whether it has reached the disk.
    pub(crate) ran: RefCell<Vec<(Configuration, bool)>>,
    /// What its output pin has been told and has yet to write, each with the time that it was told.
    pub(crate) writes: RefCell<VecDeque<(Duration, bool)>>,
    /// Its pin is said to have written what it has not.
    pub(crate) confirms_early: Cell<bool>,
    true_time: Cell<Duration>,
    rng: RefCell<Rng>,
}

impl Hardware {
    pub(crate) fn switch(&self, is_on: bool) {
        self.writes.borrow_mut().push_back((self.true_time.get(), is_on));
    }
}

impl Disk for Hardware {
    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        if self.real_files { Files.read(path) } else { Ok(self.drive.platter().files.get(path).cloned()) }
    }

    fn write(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        if self.real_files {
            return Files.write(path, contents);
        }
        let running = path.ends_with("device.pb").then(|| DeviceRecord::decode(contents).ok()?.running).flatten();
        let (mut ran, mut platter) = (self.ran.borrow_mut(), self.drive.platter());
        let (lands, result) = platter.admit();
        let kept = lands && (result.is_ok() || self.rng.borrow_mut().bool());
        platter.files.extend(kept.then(|| (path.to_owned(), contents.to_vec())));
        if let Some(running) = running.map(|entry| (entry, kept)).filter(|entry| ran.last() != Some(entry)) {
            ran.push(running);
        }
        result
    }

    fn remove(&self, path: &Path) {
        if self.real_files { Files.remove(path) } else { drop(self.drive.platter().files.remove(path)) }
    }

    fn list(&self, folder: &Path) -> Vec<PathBuf> {
        if self.real_files {
            return Files.list(folder);
        }
        self.drive.platter().files.keys().filter(|path| path.parent() == Some(folder)).cloned().collect()
    }
}

impl Simulator for Hardware {
    fn now_us(&self) -> u64 {
        (EPOCH_US + self.true_time.get().as_micros() as i64 + self.offset_us.get()) as u64
    }

    fn fill(&self, bytes: &mut [u8]) {
        self.rng.borrow_mut().fill(bytes);
    }

    fn delay(&self) -> Duration {
        let mut rng = self.rng.borrow_mut();
        Duration::from_millis(if rng.u8(..50) == 0 { rng.u64(..200) } else { rng.u64(..4) })
    }

    /// The pin's value comes after its QI.
    fn request(&self, event: &str, words: &[u64]) {
        if event.ends_with(".REQ") {
            self.switch(words.last() == Some(&1));
        }
    }

    fn is_written(&self) -> bool {
        self.confirms_early.get() || self.writes.borrow().is_empty()
    }

    fn search_states(&self) -> usize {
        self.search_states.get().unwrap_or(usize::MAX)
    }

    fn search_time(&self) -> Duration {
        match self.searches.get() {
            Searches::Quick => self.delay(),
            Searches::Slow => Duration::from_millis(self.rng.borrow_mut().u64(..20_000)),
            Searches::Endless => Duration::MAX,
        }
    }
}

pub(crate) struct Machine {
    pub(crate) name: Rc<str>,
    pub(crate) hardware: Rc<Hardware>,
    /// How fast its clock runs.
    pub(crate) rate: f64,
    /// It stands still until this time, and then finds that its clock has gone on.
    pub(crate) frozen_until: Duration,
    process: Option<Runtime>,
    /// The milliseconds by which the process's clock is behind.
    lag: f64,
    /// Processes that have ended. Tokio would drop their tasks in an order that no seed fixes, so they only stop running.
    ended: Vec<Runtime>,
}

impl Machine {
    pub(crate) fn new(name: &str, rng: Rng, real_files: bool) -> Machine {
        let (searches, search_states, drive, offset_us, ran, writes, confirms_early, true_time) = Default::default();
        let hardware = Rc::new(Hardware {
            searches,
            search_states,
            drive,
            real_files,
            offset_us,
            ran,
            writes,
            confirms_early,
            true_time,
            rng: rng.into(),
        });
        let (frozen_until, process, lag, ended) = Default::default();
        Machine { name: name.into(), hardware, rate: 1.0, frozen_until, process, lag, ended }
    }

    pub(crate) fn is_running(&self) -> bool {
        self.process.is_some()
    }

    /// How often a process has started or ended on it.
    pub(crate) fn starts_and_ends(&self) -> usize {
        2 * self.ended.len() + usize::from(self.is_running())
    }

    /// Starts a process with no task yet.
    pub(crate) fn boot(&mut self) -> io::Result<()> {
        let mut builder = Builder::new_current_thread();
        #[cfg(tokio_unstable)]
        builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&self.hardware.rng.borrow_mut().u64(..).to_be_bytes()));
        self.halt();
        self.process = Some(builder.enable_time().start_paused(true).build()?);
        Ok(())
    }

    pub(crate) fn halt(&mut self) {
        self.ended.extend(self.process.take());
        self.hardware.writes.borrow_mut().clear();
    }

    /// Gives its process a task, if it has one.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        self.process.as_ref().map(|process| process.spawn(work))
    }

    fn within<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        WHEREABOUTS.set((self.name.clone(), self.hardware.true_time.get()));
        self.process.as_ref().map(|process| simulate(self.hardware.clone(), || process.block_on(work)))
    }

    /// Runs for the `step` that ends at `now`.
    pub(crate) fn run(&mut self, step: Duration, now: Duration) {
        self.hardware.true_time.set(now);
        self.lag += self.rate * step.as_secs_f64() * 1e3;
        if now >= self.frozen_until {
            let due = Duration::from_millis(self.lag as u64);
            self.lag = self.lag.fract();
            self.within(async {
                if due > 2 * step {
                    tokio::time::advance(due - step).await;
                }
                tokio::time::sleep(if due > 2 * step { step } else { due }).await;
            });
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.halt();
        simulate(self.hardware.clone(), || self.ended.clear());
    }
}
