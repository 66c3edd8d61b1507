//! Quality as a step function of time.

use std::ops::Range;

use crate::seconds;

/// Quality as a step function of time. Each level holds from its time until the next one's, and the last until the end.
/// Nothing is known outside that.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Curve {
    points: Vec<(u64, f64)>,
    end: u64,
}

impl Curve {
    /// Makes a curve from times and levels. Points that are out of order or beyond `end` are left out.
    pub fn new(points: impl IntoIterator<Item = (u64, f64)>, end: u64) -> Curve {
        let mut curve = Curve::default();
        for (time, level) in points {
            if (curve.end..=end).contains(&time) {
                curve.set(time, level);
            }
        }
        curve.hold(end);
        curve
    }

    /// The times at which the level changes, each with the new level.
    pub fn points(&self) -> &[(u64, f64)] {
        &self.points
    }

    /// The times for which the curve is known.
    pub fn span(&self) -> Range<u64> {
        self.points.first().map_or(self.end, |first| first.0)..self.end
    }

    /// Sets the level from `time` on. The past does not change: an earlier time counts as the end. What is no number
    /// counts as 0.
    pub fn set(&mut self, time: u64, level: f64) {
        let level = if level.is_nan() { 0.0 } else { level.clamp(0.0, 1.0) };
        self.hold(time);
        self.points.pop_if(|last| last.0 == self.end);
        if self.points.last().is_none_or(|last| last.1 != level) {
            self.points.push((self.end, level));
        }
    }

    /// Lets the last level go on until `time`.
    pub fn hold(&mut self, time: u64) {
        self.end = self.end.max(time);
    }

    /// Adds what `other` has beyond this one's end.
    pub fn append(&mut self, other: &Curve) {
        other.steps(self.end..u64::MAX).for_each(|(times, level)| self.set(times.start, level));
        self.hold(other.end);
    }

    /// The level just before `time`. Before the start, that is full.
    pub fn before(&self, time: u64) -> f64 {
        self.points[..self.points.partition_point(|point| point.0 < time)].last().map_or(1.0, |point| point.1)
    }

    /// The stretches of one level, as far as they lie within `window`.
    pub fn steps(&self, window: Range<u64>) -> impl DoubleEndedIterator<Item = (Range<u64>, f64)> {
        let first = self.points.partition_point(|point| point.0 <= window.start).saturating_sub(1);
        let step = move |at: usize| {
            let ((start, level), end) = (self.points[at], self.points.get(at + 1).map_or(self.end, |next| next.0));
            (start.max(window.start)..end.min(window.end), level)
        };
        (first..self.points.partition_point(|point| point.0 < window.end)).map(step).filter(|step| !step.0.is_empty())
    }

    /// The part of the curve that lies within `window`.
    pub fn slice(&self, window: Range<u64>) -> Curve {
        Curve::new(self.steps(window.clone()).map(|(times, level)| (times.start, level)), window.end.min(self.end))
    }

    /// The quality that is lost within `window`, in seconds of full production.
    pub fn loss(&self, window: Range<u64>) -> f64 {
        self.steps(window).fold(0.0, |sum, (times, level)| sum + (1.0 - level) * seconds(times.end - times.start))
    }

    /// The mean quality over the part of `window` that is known, or `None` if no part is.
    pub fn mean(&self, window: Range<u64>) -> Option<f64> {
        let known = window.end.min(self.end).saturating_sub(window.start.max(self.span().start));
        (known > 0).then(|| 1.0 - self.loss(window) / seconds(known))
    }

    /// A curve with the same loss in at most about `count` steps. Their edges lie at multiples of one width, so they
    /// stay where they are while a window moves.
    pub fn coarse(&self, count: usize) -> Curve {
        if self.points.len() <= count {
            return self.clone();
        }
        let span = self.span();
        self.averaged(((span.end - span.start) / count.max(1) as u64 + 1).next_power_of_two())
    }

    /// A curve that has the mean of each stretch of this `width`.
    pub fn averaged(&self, width: u64) -> Curve {
        let (span, width) = (self.span(), width.max(1));
        let starts = (span.start / width..span.end.div_ceil(width)).map(|number| number * width);
        let point = |start: u64| Some((start.max(span.start), self.mean(start..start.saturating_add(width))?));
        Curve::new(starts.filter_map(point), self.end)
    }

    /// Once the curve has more than `capacity` points, averages the older half over stretches of one width. The loss
    /// stays the same.
    pub fn compact(&mut self, capacity: usize) {
        let count = self.points.len();
        if count > capacity.max(8) {
            let mut older = self.slice(0..self.points[count / 2].0).coarse(count / 4);
            older.append(self);
            *self = older;
        }
    }

    /// Makes one curve of several. Wherever any of `curves` is known, `join` gets the level of each that is.
    pub fn combine(curves: &[&Curve], join: impl Fn(&[Option<f64>]) -> f64) -> Curve {
        let end = curves.iter().map(|curve| curve.end).max().unwrap_or(0);
        let edges = curves.iter().flat_map(|curve| curve.points.iter().map(|point| point.0).chain([curve.end]));
        let mut times: Vec<u64> = edges.collect();
        times.sort_unstable();
        times.dedup();
        let (mut ahead, mut levels) =
            (curves.iter().map(|curve| curve.points()).collect::<Vec<_>>(), vec![None; curves.len()]);
        let point = |time: u64| {
            for ((curve, ahead), level) in curves.iter().zip(&mut ahead).zip(&mut levels) {
                if ahead.first().is_some_and(|next| next.0 == time) {
                    *level = ahead.split_off_first().map(|next| next.1);
                }
                *level = level.filter(|_| time < curve.end);
            }
            levels.iter().any(Option::is_some).then(|| (time, join(&levels)))
        };
        Curve::new(times.into_iter().filter_map(point), end)
    }
}
