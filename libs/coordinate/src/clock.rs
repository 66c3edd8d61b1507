//! A clock whose stamps put a cause before its effect, on whichever devices the two are.
//!
//! It runs with the device's own, and goes forward whenever a message shows that another is ahead. So the stamps also measure
//! time, and clocks that talk agree to within the delay of their link.

/// A clock that goes forward by more than this has been wrong, and no time that spans the leap can be trusted.
const LEAP_NS: u64 = 1_000_000_000;

/// Gives stamps in nanoseconds. Each `now` is the device's own time, in the same unit.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    offset: u64,
    /// No stamp from now on is lower.
    floor: u64,
    leaps: u64,
}

impl Clock {
    /// Makes a clock that shows `epoch` when the device's own shows 0.
    pub fn new(epoch: u64) -> Clock {
        Clock { offset: epoch, ..Clock::default() }
    }

    /// The stamp of something that happens now.
    pub fn stamp(&mut self, now: u64) -> u64 {
        self.floor = self.floor.max(now.saturating_add(self.offset));
        self.floor
    }

    /// A stamp that is at least each earlier one, and lower than each later one.
    pub fn promise(&mut self, now: u64) -> u64 {
        let stamp = self.stamp(now);
        self.floor = stamp.saturating_add(1);
        stamp
    }

    /// A message has come that was sent at this stamp.
    pub fn hear(&mut self, stamp: u64, now: u64) {
        let lead = stamp.saturating_sub(now.saturating_add(self.offset));
        self.offset += lead;
        self.leaps += u64::from(lead > LEAP_NS);
        self.floor = self.floor.max(stamp.saturating_add(1));
    }

    /// How often it has been far behind another.
    pub fn leaps(&self) -> u64 {
        self.leaps
    }
}
