//! The least and the greatest of many durations, and whether the plant sets those or chance does.

use serde::{Deserialize, Serialize};

/// A limit needs at least so many durations behind it.
pub(crate) const FEWEST: u32 = 5;
/// A suggested time allows at least this much more than was seen, in nanoseconds. It covers a device's own delays.
const LEAST_MARGIN: u64 = 50_000_000;
/// A suggested rest is at least this long.
const SHORTEST_REST: u64 = 10_000_000;

/// Durations in nanoseconds, summed up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) count: u32,
    pub(crate) least: u64,
    pub(crate) greatest: u64,
    /// How many were within a tenth of the least, and of the greatest.
    near: [u32; 2],
}

/// A time with two significant digits, rounded to the given side.
fn rounded(time: u64, upwards: bool) -> u64 {
    let unit = 10u64.pow(time.max(10_000_000).ilog10() - 1);
    (if upwards { time.div_ceil(unit) } else { time / unit }).saturating_mul(unit)
}

/// The time that allows for `longest` with a margin.
pub(crate) fn allowance(longest: u64, slack: u64) -> u64 {
    rounded(longest.saturating_add((longest / 5 * 2).max(LEAST_MARGIN)).saturating_add(slack), true)
}

impl Extent {
    pub(crate) fn add(&mut self, duration: u64) {
        let is_near = |one: u64, other: u64| one.abs_diff(other) <= one.max(other) / 10;
        let first = self.count == 0;
        for (near, (limit, is_beyond)) in
            self.near.iter_mut().zip([(self.least, duration < self.least), (self.greatest, duration > self.greatest)])
        {
            if !first && is_near(duration, limit) {
                *near = near.saturating_add(1);
            } else if first || is_beyond {
                *near = 1;
            }
        }
        self.least = if first { duration } else { self.least.min(duration) };
        (self.greatest, self.count) = (self.greatest.max(duration), self.count.saturating_add(1));
    }

    /// Notes a duration whose start or end is not known, so that it was at least this long.
    pub(crate) fn add_part(&mut self, duration: u64) {
        if duration > self.greatest {
            self.near[1] = if duration - self.greatest <= duration / 10 { self.near[1] } else { 0 };
            self.greatest = duration;
        }
    }

    /// Whether many durations crowd at one end. Chance would not put them there.
    fn is_firm(&self, end: usize) -> bool {
        self.count >= FEWEST && self.near[end] >= 4 && self.near[end] >= self.count / 4
    }

    fn is_narrow(&self) -> bool {
        self.count > FEWEST && self.greatest <= self.least.saturating_mul(2)
    }

    /// A time that no duration is expected to exceed, if there is one. `slack` is the error of the clock.
    pub(crate) fn upper_limit(&self, slack: u64) -> Option<u64> {
        let is_instant = self.count >= FEWEST && self.greatest <= LEAST_MARGIN / 2 + slack;
        let spread = if self.is_narrow() && !self.is_firm(1) { (self.greatest - self.least) / 2 } else { 0 };
        (is_instant || self.is_firm(1) || self.is_narrow())
            .then(|| allowance(self.greatest.saturating_add(spread), slack))
    }

    /// A time that every duration is expected to reach, if there is one that is worth stating.
    pub(crate) fn lower_limit(&self, slack: u64) -> Option<u64> {
        let share = if self.is_firm(0) { 65 } else { 50 };
        let limit = rounded((self.least / 100 * share).saturating_sub(slack), false);
        ((self.is_firm(0) || self.is_narrow()) && limit >= SHORTEST_REST.max(slack + 1)).then_some(limit)
    }
}
