//! Turns the steps of a run into an input file, with times at which the engine takes exactly those steps.

use std::fmt::Write;
use std::sync::Arc;

use waterbear_engine::{Machine, Program, Progress, Script, Time};

use super::question::Question;
use crate::logic::Trail;
use crate::space::stepper::{DUE, NOW, UNTOUCHED, begin};
use crate::space::{CONTINUE, LONGEST, Model, Recorder, Step};

/// Events that the plant is given for each chain.
const CHAIN: u64 = 10_000_000;
/// Rounds through the constraints, after which they count as contradictory.
const ROUNDS: usize = 500;

#[derive(Clone, Debug)]
pub struct Line {
    pub time: Time,
    pub text: String,
    /// A timer fires. Otherwise the environment acts.
    pub timer: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The last line settles the matter.
    There,
    Silence,
    EndlessChain,
    /// The lines from this one on come again and again.
    Repeat(usize),
}

#[derive(Clone, Debug)]
pub struct Counterexample {
    pub lines: Vec<Line>,
    pub ending: Ending,
    /// The timers' durations allow the lines in this order. Otherwise every time is 0.
    pub replays: bool,
    /// The plant, with all of its data, has shown the flaw in one chain of this run.
    pub(super) confirmed: bool,
}

/// The first moment is at least so many nanoseconds after the second, or strictly more. Moment 0 is the cold start.
type Constraint = (usize, usize, i64, bool);

/// Runs the steps, and gives what must hold of their times and whether a chain has had the flaw. `None` if a timer that
/// is to fire does not run.
fn rehearse(model: &Model, program: Program, question: &Question, steps: &[&Step]) -> Option<(Vec<Constraint>, bool)> {
    let (program, timers) = (Arc::new(program), &model.slice.timers);
    let (mut machine, mut recorder) = (Machine::new(program.clone()), Recorder::new(&model.lens));
    // For each timer that runs: the moment that it counts from, and its duration.
    let (mut deadlines, mut constraints, mut flawed) = (vec![None::<(usize, i64)>; timers.len()], Vec::new(), false);
    recorder.pause(machine.rewind(NOW));
    machine.start(None, &mut recorder);
    for moment in 0.. {
        let ended =
            machine.run(if moment == steps.len() { CHAIN / 100 } else { CHAIN }, &mut recorder) == Progress::Idle;
        recorder.pause(machine.memory());
        flawed |= question.flaw(&std::mem::take(&mut recorder.marks)).is_some();
        let Some(step) = steps.get(moment) else { break };
        let memory = ended.then(|| machine.rewind(NOW))?;
        let fired = timers.iter().position(|own| matches!(step, Step::Timer(timer) if timer == own));
        for (at, timer) in timers.iter().enumerate() {
            let word = &mut memory[program.base(*timer) as usize];
            if *word != UNTOUCHED {
                deadlines[at] = word.checked_sub(DUE).map(|duration| (moment, duration.min(LONGEST) as i64));
            }
            *word = UNTOUCHED.min(*word);
            constraints
                .extend(deadlines[at].map(|(from, due)| (from, moment + 1, -due, fired.is_none_or(|own| at < own))));
        }
        let (from, duration) = fired.map_or(Some((moment, 0)), |timer| deadlines[timer])?;
        constraints.extend([(moment + 1, moment, 0, false), (moment + 1, from, duration, false)]);
        begin(step, &mut machine, &mut recorder);
    }
    Some((constraints, flawed))
}

/// The earliest times that fit, where strictly more is `margin` more.
fn solve(constraints: &[Constraint], moments: usize, margin: i64) -> Option<Vec<i64>> {
    let mut times = vec![0i64; moments];
    for _ in 0..ROUNDS {
        let mut changed = false;
        for &(later, earlier, gap, strict) in constraints.iter().chain(constraints.iter().rev()) {
            let least = times[earlier].checked_add(gap + if strict { margin } else { 0 })?;
            changed |= least > times[later];
            times[later] = times[later].max(least);
        }
        if !changed || times[0] > 0 {
            return (!changed).then_some(times);
        }
    }
    None
}

impl Counterexample {
    /// `program` is the plant's own, whatever the model has made of it.
    pub(super) fn new(model: &Model, program: &Program, question: &Question, trail: &Trail) -> Counterexample {
        let real =
            |steps: &[u32]| steps.iter().filter_map(|step| model.steps.get(*step as usize)).collect::<Vec<&Step>>();
        let (steps, cycle) = (real(&trail.steps), trail.repeat.map(|start| &trail.steps[start..]));
        let ending = match cycle.map(|cycle| (real(cycle).len(), cycle.contains(&CONTINUE))) {
            None => Ending::There,
            Some((0, false)) => Ending::Silence,
            Some((0, true)) => Ending::EndlessChain,
            Some((length, _)) => Ending::Repeat(steps.len() - length),
        };
        let (constraints, flawed) = rehearse(model, question.scope.restrict(program), question, &steps).unzip();
        let times = constraints
            .and_then(|own| [1_000_000, 1_000, 1].into_iter().find_map(|margin| solve(&own, steps.len() + 1, margin)));
        let line = |(at, step): (usize, &&Step)| Line {
            time: Time(times.as_ref().map_or(0, |times| times[at + 1] as u64)),
            text: step.describe(program.flat()),
            timer: matches!(step, Step::Timer(_)),
        };
        let (lines, replays) = (steps.iter().enumerate().map(line).collect(), times.is_some());
        Counterexample { lines, ending, replays, confirmed: replays && flawed == Some(true) }
    }

    /// Whether it is sure to be a run of the plant with its timers' durations. One round of a cycle does not show that.
    pub(super) fn is_conclusive(&self) -> bool {
        self.replays && !matches!(self.ending, Ending::Repeat(_))
    }

    /// An input file. What the plant does by itself is in comments.
    pub fn script(&self) -> String {
        let mut text = if self.replays {
            ""
        } else {
            "# The timers' durations do not allow this order, so this does not replay.\n"
        }
        .to_owned();
        for (at, Line { time, text: line, timer }) in self.lines.iter().enumerate() {
            text += if self.ending == Ending::Repeat(at) { "# From here on, the steps repeat for ever.\n" } else { "" };
            let _ = writeln!(text, "{}{time} {line}", if *timer { "# " } else { "" });
        }
        match self.lines.last() {
            Some(last) if last.timer => _ = writeln!(text, "{} {}", last.time, Script::WAIT),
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
