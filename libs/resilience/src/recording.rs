//! A plant's quality, put together from what its devices have measured.

use std::ops::Range;

use crate::curve::Curve;

/// The points that are kept of each figure.
const CAPACITY: usize = 1 << 16;
/// Two readings of one meter may miss each other by this much, since each is put on the time of day anew.
const SEAM_US: u64 = 1000;

#[derive(Clone, Debug, Default)]
pub struct Track {
    pub name: String,
    pub weight: f64,
    curve: Curve,
    /// Its device gave no answer the last time.
    silent: bool,
}

impl Track {
    /// Up to when its device has told of it.
    pub fn end(&self) -> u64 {
        self.curve.span().end
    }

    /// Takes the next reading, or that there is none. Time that no device has measured counts as lost.
    pub fn absorb(&mut self, reading: Option<&Curve>) {
        self.silent = reading.is_none();
        if let Some(reading) = reading {
            if self.end() != 0 && reading.span().start > self.end() + SEAM_US {
                self.curve.set(self.end(), 0.0);
            }
            self.curve.append(reading);
            self.curve.compact(CAPACITY);
        }
    }

    /// The time since the last reading counts as lost while its device is silent. That is put right if it has gone on.
    pub fn curve(&self, window: Range<u64>) -> Curve {
        let mut curve = self.curve.slice(window.clone());
        if self.end() < window.end {
            let level = if self.silent { 0.0 } else { self.curve.before(self.end()) };
            curve.set(self.end().max(window.start), level);
            curve.hold(window.end);
        }
        curve
    }
}

#[derive(Clone, Debug, Default)]
pub struct Recording {
    pub tracks: Vec<Track>,
}

impl Recording {
    /// From now on it records these figures, each with its weight.
    pub fn follow<'a>(&mut self, figures: impl IntoIterator<Item = (&'a str, f64)>) {
        let mut known = std::mem::take(&mut self.tracks);
        for (name, weight) in figures {
            let track = known.iter().position(|own| own.name == name).map(|at| known.swap_remove(at));
            self.tracks.push(Track { name: name.to_owned(), weight, ..track.unwrap_or_default() });
        }
    }

    /// When the first figure was first measured.
    pub fn start(&self) -> Option<u64> {
        self.tracks.iter().filter(|own| own.end() != 0).map(|own| own.curve.span().start).min()
    }

    /// The weighted mean of the figures.
    pub fn quality(&self, window: Range<u64>) -> Curve {
        let Some(start) = self.start() else { return Curve::default() };
        let curves: Vec<Curve> = self.tracks.iter().map(|own| own.curve(window.start.max(start)..window.end)).collect();
        Curve::combine(&curves.iter().collect::<Vec<_>>(), |levels| {
            let known = || levels.iter().zip(&self.tracks).filter_map(|(level, own)| Some(((*level)?, own.weight)));
            known().map(|(level, weight)| level * weight).sum::<f64>() / known().map(|own| own.1).sum::<f64>()
        })
    }
}
