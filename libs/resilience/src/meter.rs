//! Turns what a device sees of one figure of merit into a curve.

use crate::curve::Curve;

/// The points that a device keeps of each figure.
const CAPACITY: usize = 4096;

/// Turns what a device sees of one figure of merit into a curve.
#[derive(Clone, Debug)]
pub struct Meter {
    curve: Curve,
    level: f64,
    /// For a rate: when quality falls to 0 unless another part comes.
    due: Option<u64>,
    halted: bool,
}

impl Meter {
    /// Makes a meter that starts at full quality. For a rate, the first part is due after `period`.
    pub fn new(now: u64, period: Option<u64>) -> Meter {
        let due = period.map(|period| now.saturating_add(period));
        Meter { curve: Curve::new([(now, 1.0)], now), level: 1.0, due, halted: false }
    }

    fn lapse(&mut self, now: u64) {
        if let Some(due) = self.due.take_if(|due| *due < now) {
            self.level = 0.0;
            self.curve.set(due, 0.0);
        }
    }

    /// Sets the figure's quality from `now` on.
    pub fn set(&mut self, now: u64, level: f64) {
        self.lapse(now);
        self.level = level;
        self.curve.set(now, if self.halted { 0.0 } else { level });
        self.curve.compact(CAPACITY);
    }

    /// Counts a good part, which stands for one `period` of production. Parts that come early earn back at most
    /// `slack`.
    pub fn count(&mut self, now: u64, period: u64, slack: u64) {
        self.set(now, 1.0);
        self.due = Some(self.due.unwrap_or(now).min(now.saturating_add(slack)).saturating_add(period));
    }

    /// Sets whether the device stands still. While it does, it has no quality.
    pub fn halt(&mut self, now: u64, halted: bool) {
        self.lapse(now);
        self.halted = halted;
        self.set(now, self.level);
    }

    /// The figure's curve from `since` until `now`.
    pub fn read(&mut self, since: u64, now: u64) -> Curve {
        self.lapse(now);
        self.curve.hold(now);
        self.curve.slice(since..now)
    }
}
