//! Which part of a plant's loss belongs to an incident, and to which phase of dealing with it.

use std::ops::Range;

use crate::curve::Curve;
use crate::restart::Restart;

/// The names of the four phases of dealing with an incident, in order.
pub const PHASES: [&str; 4] = ["monitoring", "analysis", "planning", "execution"];

const SECOND: u64 = 1_000_000;
/// How far a dip is followed back from its detection, and on from the end of its incident.
const BEFORE: u64 = 60 * SECOND;
const AFTER: u64 = 600 * SECOND;
/// Quality that is within this of another counts as the same.
const TOLERANCE: f64 = 0.01;
/// Less than this, in seconds, counts as no loss.
const NO_LOSS: f64 = 0.0005;

/// When each phase of an incident has ended, as far as it has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Milestones {
    /// When the incident was detected.
    pub detected: u64,
    /// When the incident was reported, which ends monitoring.
    pub reported: u64,
    /// When there were strategies, which ends analysis.
    pub analysed: Option<u64>,
    /// When one of the strategies was certified and approved, which ends planning.
    pub decided: Option<u64>,
    /// When the fix began to run.
    pub fixed: Option<u64>,
    /// When the incident was resolved or given up.
    pub ended: Option<u64>,
}

/// How far quality had fallen when an incident was fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Nothing was lost.
    Prevention,
    /// The fix came before quality had settled at its lowest.
    Survival,
    /// The fix came after quality had settled at its lowest.
    Recovery,
}

/// How quickly a plant's quality can show a change.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// The longest time between two parts among its figures of merit, or 0.
    pub period: u64,
}

impl Pace {
    /// Quality is back once it has been full for this long. A part that a fault has spoilt is missed only later.
    fn calm(self) -> u64 {
        SECOND.max(self.period.saturating_mul(3))
    }

    /// The time over which quality must be averaged so that it shows no single parts.
    pub fn grain(self) -> u64 {
        (SECOND / 10).max(self.period.saturating_mul(2))
    }

    /// How much of a curve before a detection [`assess`] looks at.
    pub fn lookback(self) -> u64 {
        BEFORE
    }
}

/// The part of a plant's loss that belongs to one incident.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Episode {
    /// The times whose loss belongs to the incident.
    pub window: Range<u64>,
    /// Whether the window will not grow any more.
    pub closed: bool,
    /// Whether quality was back at the end of the window.
    pub recovered: bool,
    /// The loss in seconds for each of the [`PHASES`]. Execution lasts until quality is back.
    pub losses: [f64; 4],
    /// The episode's class. There is none without a fix, or if the next incident came before that was decided.
    pub class: Option<Class>,
    /// When a restart would have been ordered in place of the fix, and the quality then.
    pub decision: (u64, f64),
    /// The loss in seconds that there would have been with a restart in place of the fix.
    pub restart_loss: f64,
}

impl Episode {
    /// The loss of all phases together, in seconds.
    pub fn loss(&self) -> f64 {
        self.losses.iter().sum()
    }
}

/// A part that is late by less than a tenth of the period is in time for this purpose.
fn dips(curve: &Curve, window: Range<u64>, pace: Pace) -> impl DoubleEndedIterator<Item = Range<u64>> {
    let mut dips: Vec<Range<u64>> = Vec::new();
    for (times, _) in curve.steps(window.clone()).filter(|(_, level)| *level < 1.0 - TOLERANCE) {
        let start = dips.pop_if(|last| last.end == times.start).map_or(times.start, |last| last.start);
        dips.push(start..times.end);
    }
    let is_cut = move |dip: &Range<u64>| dip.start == window.start || dip.end == window.end;
    dips.into_iter().filter(move |dip| dip.end - dip.start >= pace.period / 10 || is_cut(dip))
}

/// Where the dips begin that lead up to the end of `window` with no calm between.
fn onset(curve: &Curve, window: Range<u64>, pace: Pace) -> u64 {
    let near = |onset: u64, dip: Range<u64>| if onset - dip.end < pace.calm() { Ok(dip.start) } else { Err(onset) };
    let first = dips(curve, window.clone(), pace).try_rfold(window.end, near).unwrap_or_else(|onset| onset);
    // A gradual fall begins before it counts as a dip.
    let slope = curve.steps(window.start.max(first.saturating_sub(pace.calm()))..first).rev();
    slope.take_while(|(_, level)| *level < 1.0).last().map_or(first, |(times, _)| times.start)
}

/// Where the dips end that follow on the start of `window` with no calm between.
fn recovery(curve: &Curve, window: Range<u64>, pace: Pace) -> u64 {
    let near = |end: u64, dip: Range<u64>| if dip.start - end < pace.calm() { Ok(dip.end) } else { Err(end) };
    let last = dips(curve, window.clone(), pace).try_fold(window.start, near).unwrap_or_else(|end| end);
    let slope = curve.steps(last..window.end.min(last.saturating_add(pace.calm())));
    slope.take_while(|(_, level)| *level < 1.0).last().map_or(last, |(times, _)| times.end)
}

/// Whether quality had reached its lowest some time before the end of `window`.
fn had_settled(curve: &Curve, window: Range<u64>, pace: Pace) -> bool {
    let grain = pace.grain().max((window.end - window.start) / 1000);
    let ends = (0..(window.end - window.start) / grain).map(|back| window.end - back * grain);
    let means: Vec<f64> = ends.filter_map(|end| curve.mean(end - grain..end)).collect();
    let earlier = means.iter().skip(1).copied().fold(1.0, f64::min);
    means.first().is_some_and(|last| earlier < 1.0 - TOLERANCE && earlier <= last + TOLERANCE)
}

/// An incident's share of `curve`. It begins no earlier than `floor`, where the one before has ended, and ends by `next`,
/// when the following one is detected.
pub fn assess(
    curve: &Curve,
    milestones: &Milestones,
    (floor, next): (u64, Option<u64>),
    pace: Pace,
    restart: Restart,
) -> Episode {
    let (detected, known) = (milestones.detected.max(floor), curve.span().end);
    let start = onset(curve, floor.max(detected.saturating_sub(BEFORE))..detected, pace);
    let limit = next.into_iter().chain(milestones.ended.map(|ended| ended.saturating_add(AFTER))).min();
    let horizon = limit.map_or(known, |limit| limit.min(known)).max(detected);
    let end = milestones.ended.map_or(horizon, |ended| recovery(curve, ended.clamp(detected, horizon)..horizon, pace));
    let recovered = milestones.ended.is_some() && horizon - end >= pace.calm();

    let mut edge = start;
    let [monitoring, analysis, planning, execution] =
        [Some(milestones.reported), milestones.analysed, milestones.decided, None].map(|time| {
            let next = time.map_or(end, |time| time.clamp(edge, end));
            std::mem::replace(&mut edge, next)..next
        });
    let decided = if milestones.decided.is_some() { planning.end } else { monitoring.end };
    let losses = [monitoring, analysis, planning, execution].map(|phase| curve.loss(phase));
    // The next incident has taken its place, and only one restart would have been needed for both.
    let overtaken = next.zip(milestones.decided).is_some_and(|(next, decided)| next < decided);
    let class = milestones.fixed.filter(|_| !overtaken).map(|fixed| match losses.iter().sum::<f64>() {
        ..NO_LOSS => Class::Prevention,
        _ if had_settled(curve, start..fixed.clamp(start, end), pace) => Class::Recovery,
        _ => Class::Survival,
    });
    let (level, share) = (curve.before(decided), curve.slice(start..end));
    let baseline = if overtaken { share } else { restart.imposed(&share, decided, level) };
    Episode {
        window: start..end,
        closed: recovered || limit.is_some_and(|limit| limit <= known),
        recovered,
        losses,
        class,
        decision: (decided, level),
        restart_loss: baseline.loss(0..u64::MAX),
    }
}
