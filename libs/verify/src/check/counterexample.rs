//! A run that goes wrong, as an input file.

use std::fmt::Write;

use waterbear_engine::{Precedence, Script, Time};
use waterbear_explore::{CONTINUE, Model, Space, Step};

use super::question::Question;
use super::schedule::Rehearsal;
use crate::logic::Trail;

/// One step of a counterexample.
#[derive(Clone, Debug)]
pub struct Line {
    /// The time of the step, counted from the cold start.
    pub time: Time,
    /// The step as an input file has it, less the time.
    pub text: String,
    /// Whether the step is a timer that fires. Otherwise the environment acts.
    pub timer: bool,
}

/// How a counterexample goes on after its last line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The last line settles the matter.
    There,
    /// Nothing happens any more.
    Silence,
    /// The last chain never ends.
    EndlessChain,
    /// The lines from this position on come again and again.
    Repeat(usize),
}

/// A run that goes wrong.
#[derive(Clone, Debug)]
pub struct Counterexample {
    /// The steps of the run after the cold start, in their order.
    pub lines: Vec<Line>,
    /// How the run goes on after its last line.
    pub ending: Ending,
    /// Whether the timers' durations allow the lines in this order. Otherwise every time is 0.
    pub replays: bool,
    /// The plant, with all of its data, has shown the flaw in one chain of this run.
    pub(super) confirmed: bool,
    /// Its input file must say when each timer fires and each message arrives.
    stepwise: bool,
    /// For how long the run must go on after its last line, because a deadline is missed only once it has passed.
    overtime: Time,
}

/// The steps that are lines of an input file.
fn real(steps: &[u32]) -> Vec<u32> {
    steps.iter().copied().filter(|step| *step < CONTINUE).collect()
}

impl Counterexample {
    pub(super) fn new(space: &Space, question: &Question, trail: &Trail) -> Counterexample {
        let (before, rest) = match trail.after.map(|origin| space.path(origin).1).filter(|path| !path.is_empty()) {
            Some(before) => (before, &trail.steps[1..]),
            None => (Vec::new(), &trail.steps[usize::from(trail.after.is_some())..]),
        };
        let all = [&before[..], rest].concat();
        let (steps, cycle) = (real(&all), trail.repeat.map(|start| &trail.steps[start..]));
        let ending = match cycle.map(|cycle| (real(cycle).len(), cycle.contains(&CONTINUE))) {
            None => Ending::There,
            Some((0, false)) => Ending::Silence,
            Some((0, true)) => Ending::EndlessChain,
            Some((length, _)) => Ending::Repeat(steps.len() - length),
        };
        Counterexample::rehearsed(space.model, &steps, ending, Rehearsal::new(space.model, question, &all))
    }

    /// The run with these steps, if the engine shows the flaw in it.
    pub(crate) fn replayed(model: &Model, question: &Question, steps: &[u32]) -> Option<Counterexample> {
        let rehearsal = Rehearsal::new(model, question, steps).filter(|rehearsal| rehearsal.flawed)?;
        Some(Counterexample::rehearsed(model, steps, Ending::There, Some(rehearsal)))
    }

    fn rehearsed(model: &Model, steps: &[u32], ending: Ending, rehearsal: Option<Rehearsal>) -> Counterexample {
        let flat = model.program.flat();
        let (times, stepwise) = rehearsal.as_ref().and_then(Rehearsal::times).unzip();
        let cue = |at: usize| rehearsal.as_ref()?.cues[at].as_ref().filter(|_| stepwise == Some(true))?.line(flat);
        let line = |(at, step): (usize, &u32)| Line {
            time: Time(times.as_ref().map_or(0, |times| times[at + 1] as u64)),
            text: cue(at).unwrap_or_else(|| model.describe(*step)),
            timer: matches!(model.steps.get(*step as usize), Some(Step::Timer(_))),
        };
        let (lines, replays) = (steps.iter().enumerate().map(line).collect(), times.is_some());
        let confirmed = replays && rehearsal.is_some_and(|rehearsal| rehearsal.flawed);
        let last = steps.last().and_then(|step| model.slice.timers.get(*step as usize));
        let is_deadline = last.is_some_and(|timer| model.program.precedence(*timer) == Precedence::Last);
        let overtime = Time(if is_deadline { 1_000_000 } else { 0 });
        Counterexample { lines, ending, replays, confirmed, stepwise: stepwise == Some(true), overtime }
    }

    /// Whether it is sure to be a run of the plant with its timers' durations. One round of a cycle does not show that.
    pub(super) fn is_conclusive(&self) -> bool {
        self.replays && !matches!(self.ending, Ending::Repeat(_))
    }

    /// The run as an input file. Unless the file is stepwise, what the plant does by itself is in comments.
    pub fn script(&self) -> String {
        let mut text = if self.replays {
            ""
        } else {
            "# The timers' durations do not allow this order, so this does not replay.\n"
        }
        .to_owned();
        if self.stepwise {
            let _ = writeln!(text, "{}", Script::STEPWISE);
        }
        for (at, Line { time, text: line, timer }) in self.lines.iter().enumerate() {
            text += if self.ending == Ending::Repeat(at) { "# From here on, the steps repeat for ever.\n" } else { "" };
            let _ = writeln!(text, "{}{time} {line}", if *timer && !self.stepwise { "# " } else { "" });
        }
        match self.lines.last() {
            Some(last) if last.timer && !self.stepwise => {
                let _ = writeln!(text, "{} {}", Time(last.time.0 + self.overtime.0), Script::WAIT);
            }
            Some(_) => {}
            None => text += "# The cold start is all that it takes.\n",
        }
        text + match self.ending {
            Ending::Silence => "# Then nothing happens any more.\n",
            Ending::EndlessChain => "# That chain never ends.\n",
            Ending::There | Ending::Repeat(_) => "",
        }
    }
}
