//! What is known of when the running timers are due, as bounds on the differences between now and their deadlines.

/// Twice the greatest difference in nanoseconds, plus one if the difference may equal that.
type Bound = i64;

const UNBOUNDED: Bound = i64::MAX;
const BELOW_ZERO: Bound = 0;
const UP_TO_ZERO: Bound = 1;
/// A longer duration counts as this, which is about nine years.
pub const LONGEST: u64 = 1 << 58;

fn sum(a: Bound, b: Bound) -> Bound {
    if a == UNBOUNDED || b == UNBOUNDED { UNBOUNDED } else { a + b - ((a | b) & 1) }
}

/// Where a running timer's deadline comes from.
#[derive(Clone, Copy)]
pub(crate) enum Deadline {
    /// That of the n-th timer which ran before.
    Kept(usize),
    After(u64),
}

/// Clock 0 is now, and the others are the deadlines. Every bound is as tight as the others imply, so equal zones have
/// equal bounds.
#[derive(Clone)]
pub(crate) struct Zone {
    clocks: usize,
    /// At `a * clocks + b`, the bound on clock `a` minus clock `b`.
    bounds: Vec<Bound>,
}

impl Default for Zone {
    fn default() -> Self {
        Zone { clocks: 1, bounds: vec![UP_TO_ZERO] }
    }
}

impl Zone {
    pub(crate) fn read(timers: usize, numbers: impl Iterator<Item = u64>) -> Zone {
        let signed = |number: u64| (number >> 1) as i64 ^ -((number & 1) as i64);
        Zone { clocks: timers + 1, bounds: numbers.take((timers + 1).pow(2)).map(signed).collect() }
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = u64> {
        self.bounds.iter().map(|bound| (bound << 1 ^ bound >> 63) as u64)
    }

    fn at(&self, a: usize, b: usize) -> Bound {
        self.bounds[a * self.clocks + b]
    }

    /// `None` if that cannot be.
    fn constrain(&mut self, a: usize, b: usize, bound: Bound) -> Option<()> {
        (sum(self.at(b, a), bound) >= UP_TO_ZERO).then_some(())?;
        for at in (0..self.bounds.len()).take(if bound < self.at(a, b) { usize::MAX } else { 0 }) {
            let by_way = sum(sum(self.at(at / self.clocks, a), bound), self.at(b, at % self.clocks));
            self.bounds[at] = self.bounds[at].min(by_way);
        }
        Some(())
    }

    /// The zone at the moment when the n-th running timer fires, or else the environment acts, if that can come next.
    /// `may_tie` says of each running timer whether it may be due at that very moment.
    pub(crate) fn waited(&self, fired: Option<usize>, may_tie: impl Fn(usize) -> bool) -> Option<Zone> {
        let (mut zone, fired) = (self.clone(), fired.map(|timer| timer + 1));
        zone.bounds[1..self.clocks].fill(UNBOUNDED);
        for clock in 1..self.clocks {
            zone.constrain(0, clock, if may_tie(clock - 1) { UP_TO_ZERO } else { BELOW_ZERO })?;
        }
        fired.map_or(Some(()), |clock| zone.constrain(clock, 0, UP_TO_ZERO)).map(|()| zone)
    }

    /// A larger zone, which knows only which timers are due at once, and the order of those that have one duration.
    /// `durations` has that of each running timer whose duration is fixed.
    pub(crate) fn blurred(&self, durations: &[Option<u64>]) -> Zone {
        let duration = |clock: usize| durations[clock - 1];
        let blur = |at: usize| match (at / self.clocks, at % self.clocks, self.bounds[at]) {
            (0, ..) => UP_TO_ZERO,
            (a, b, _) if a == b => UP_TO_ZERO,
            (_, 0, ..=UP_TO_ZERO) => UP_TO_ZERO,
            (a, 0, bound) => duration(a).map_or(UNBOUNDED, |most| bound.max(2 * most.min(LONGEST) as i64 + 1)),
            (a, b, bound @ ..=UP_TO_ZERO) if duration(a).is_some() && duration(a) == duration(b) => {
                bound.max(BELOW_ZERO)
            }
            _ => UNBOUNDED,
        };
        let mut zone = Zone { clocks: self.clocks, bounds: (0..self.bounds.len()).map(blur).collect() };
        for way in 0..self.clocks {
            for at in 0..zone.bounds.len() {
                zone.bounds[at] =
                    zone.bounds[at].min(sum(zone.at(at / self.clocks, way), zone.at(way, at % self.clocks)));
            }
        }
        zone
    }

    /// For the timers that run after a chain.
    pub(crate) fn with(&self, deadlines: impl Iterator<Item = Deadline>) -> Zone {
        let place = |deadline| match deadline {
            Deadline::Kept(timer) => (timer + 1, 0),
            Deadline::After(duration) => (0, duration.min(LONGEST) as i64),
        };
        let places: Vec<(usize, i64)> = [(0, 0)].into_iter().chain(deadlines.map(place)).collect();
        let bound = |a: &(usize, i64), b: &(usize, i64)| sum(self.at(a.0, b.0), 2 * (a.1 - b.1) + 1);
        Zone {
            clocks: places.len(),
            bounds: places.iter().flat_map(|a| places.iter().map(move |b| bound(a, b))).collect(),
        }
    }
}
