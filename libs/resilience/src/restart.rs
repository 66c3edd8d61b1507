//! What a restart does to quality: it ramps down to 0, stays there, and ramps up.

use crate::curve::Curve;

/// A ramp is drawn in this many steps, which have its area exactly.
const STEPS: u64 = 100;

/// What a restart does to quality: it ramps down to 0, stays there, and ramps up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Restart {
    /// For how long the plant stands still, in microseconds.
    pub downtime: u64,
    /// How long the plant takes from full quality to none, or back, in microseconds.
    pub ramp: u64,
}

impl Restart {
    /// When a plant that is told at `decided` to restart, from `level`, stops and when it starts again.
    pub fn pause(&self, decided: u64, level: f64) -> [u64; 2] {
        let stop = decided.saturating_add((self.ramp as f64 * level).round() as u64);
        [stop, stop.saturating_add(self.downtime)]
    }

    /// The quality during a restart from `level`, from the decision until it is full again.
    pub fn curve(&self, decided: u64, level: f64) -> Curve {
        let [stop, start] = self.pause(decided, level);
        let ramp = |begin: u64, length: u64, from: f64, to: f64| {
            let level = move |step: u64| from + (to - from) * (step as f64 + 0.5) / STEPS as f64;
            (0..STEPS).map(move |step| (begin.saturating_add(length.saturating_mul(step) / STEPS), level(step)))
        };
        let points = ramp(decided, stop - decided, level, 0.0).chain([(stop, 0.0)]);
        Curve::new(points.chain(ramp(start, self.ramp, 0.0, 1.0)), start.saturating_add(self.ramp))
    }

    /// `quality` with this restart in it. A plant that ramps up does no better than `quality` does at that time.
    pub fn imposed(&self, quality: &Curve, decided: u64, level: f64) -> Curve {
        let (ramps, [_, start]) = (self.curve(decided, level), self.pause(decided, level));
        let join =
            |levels: &[Option<f64>]| levels[0].unwrap_or(levels[1..].iter().flatten().copied().fold(1.0, f64::min));
        Curve::combine(&[&ramps.slice(decided..start), &ramps, quality], join)
    }
}
