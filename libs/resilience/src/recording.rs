//! A plant's quality, put together from what its devices have measured.

use std::ops::Range;

use crate::curve::Curve;

/// The points that are kept of each figure, unless a recording asks for more.
const CAPACITY: usize = 1 << 14;
/// Two readings of one meter may miss each other by this much, since each is put on the time of day anew.
const SEAM_US: u64 = 1000;

/// The record of one figure of merit, put together from its device's readings.
#[derive(Clone, Debug, Default)]
pub struct Track {
    /// The figure's name.
    pub name: String,
    /// The figure's weight in the plant's quality, in relation to the others.
    pub weight: f64,
    capacity: usize,
    curve: Curve,
    /// Since when its device has given no answer.
    silence: Option<u64>,
}

impl Track {
    /// The time up to which the device has told of the figure. It is 0 before the first reading.
    pub fn end(&self) -> u64 {
        self.curve.span().end
    }

    /// Takes the next reading. What it leaves out of a silence counts as lost. Any other gap is a step of a clock.
    pub fn absorb(&mut self, reading: &Curve) {
        if self.silence.take().is_some() && self.end() != 0 && reading.span().start > self.end() + SEAM_US {
            self.curve.set(self.end(), 0.0);
        }
        self.curve.append(reading);
        self.curve.compact(self.capacity.max(CAPACITY));
    }

    /// Notes that the figure's device has given no answer.
    pub fn miss(&mut self, now: u64) {
        self.silence.get_or_insert(now);
    }

    /// The figure's curve within `window`. The time since the last reading counts as lost while its device is silent.
    /// That is put right if the device has gone on.
    pub fn curve(&self, window: Range<u64>) -> Curve {
        let mut curve = self.curve.slice(window.clone());
        let (from, level) = match (self.end(), self.silence) {
            (0, None) => return curve,
            (0, Some(since)) => (since, 0.0),
            (end, None) => (end, self.curve.before(end)),
            (end, Some(_)) => (end, 0.0),
        };
        if from < window.end {
            curve.set(from.max(window.start), level);
            curve.hold(window.end);
        }
        curve
    }
}

/// A plant's quality, as one track for each figure of merit.
#[derive(Clone, Debug, Default)]
pub struct Recording {
    /// The track of each figure that is being recorded.
    pub tracks: Vec<Track>,
    /// The points to keep of each figure, if that is more than usual.
    pub capacity: usize,
}

impl Recording {
    /// Records these figures from now on, each with its weight.
    pub fn follow<'a>(&mut self, figures: impl IntoIterator<Item = (&'a str, f64)>) {
        let (mut known, capacity) = (std::mem::take(&mut self.tracks), self.capacity);
        for (name, weight) in figures {
            let track = known.iter().position(|track| track.name == name).map(|at| known.swap_remove(at));
            self.tracks.push(Track { name: name.to_owned(), weight, capacity, ..track.unwrap_or_default() });
        }
    }

    /// When the first figure was first measured.
    pub fn start(&self) -> Option<u64> {
        self.tracks.iter().filter(|track| track.end() != 0).map(|track| track.curve.span().start).min()
    }

    /// Since when some figure's device has given no answer.
    pub fn silence(&self) -> Option<u64> {
        self.tracks.iter().filter_map(|track| track.silence).min()
    }

    /// Each track's weight and curve, once anything has been measured.
    pub fn figures(&self, window: Range<u64>) -> Vec<(f64, Curve)> {
        let Some(start) = self.start() else { return Vec::new() };
        self.tracks.iter().map(|track| (track.weight, track.curve(window.start.max(start)..window.end))).collect()
    }

    /// The plant's quality within `window`, which is the weighted mean of its figures.
    pub fn quality(&self, window: Range<u64>) -> Curve {
        weighted_mean(&self.figures(window))
    }
}

/// The weighted mean, at each time, of the figures that are known then.
pub fn weighted_mean(figures: &[(f64, Curve)]) -> Curve {
    Curve::combine(&figures.iter().map(|(_, curve)| curve).collect::<Vec<_>>(), |levels| {
        let known = || levels.iter().zip(figures).filter_map(|(level, (weight, _))| Some(((*level)?, *weight)));
        known().map(|(level, weight)| level * weight).sum::<f64>() / known().map(|(_, weight)| weight).sum::<f64>()
    })
}
