//! The way in for a simulation.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use crate::disk::Disk;

/// One simulated machine.
pub trait Simulator: Disk {
    /// Returns the machine's time of day, in microseconds since 1970.
    fn now_us(&self) -> u64;

    /// Fills `bytes` with the machine's next random bytes.
    fn fill(&self, bytes: &mut [u8]);

    /// How long the next piece of blocking work waits for a thread.
    fn delay(&self) -> Duration;

    /// How long the next search takes. One that takes longer than its budget gives up.
    fn search_time(&self) -> Duration {
        self.delay()
    }

    /// How many states a search gets through before it gives up.
    fn search_states(&self) -> usize {
        usize::MAX
    }

    /// A block that talks to equipment has got the input event of this name, with these words of data.
    fn request(&self, _event: &str, _words: &[u64]) {}

    /// Whether the equipment has taken all that the machine's output pins have been told.
    fn is_written(&self) -> bool {
        true
    }
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Simulator>>> = const { RefCell::new(None) };
}

pub(crate) fn current() -> Option<Rc<dyn Simulator>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Asks the simulated machine that this thread is running on, if there is one.
pub fn with_simulator<T>(ask: impl FnOnce(&dyn Simulator) -> T) -> Option<T> {
    current().map(|simulator| ask(&*simulator))
}

/// Whether this thread is running on a simulated machine.
pub fn is_simulated() -> bool {
    current().is_some()
}

/// Runs `work` on a simulated machine. What would get a thread becomes a task of the current runtime.
pub fn simulate<T>(machine: Rc<dyn Simulator>, work: impl FnOnce() -> T) -> T {
    let outer = CURRENT.replace(Some(machine));
    let result = work();
    CURRENT.set(outer);
    result
}
