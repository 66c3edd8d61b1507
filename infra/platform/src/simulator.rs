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
}

thread_local! {
    static CURRENT: RefCell<Option<Rc<dyn Simulator>>> = const { RefCell::new(None) };
}

pub(crate) fn current() -> Option<Rc<dyn Simulator>> {
    CURRENT.with_borrow(Clone::clone)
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
