//! Runs the steps of a trail on the engine, and finds times at which it takes exactly those steps.

use waterbear_engine::{Cue, Machine, Precedence, Route};
use waterbear_explore::{CONTINUE, DUE, InternalStep, LONGEST, Model, NOW, Recorder, Step, Stepper, Stop, UNTOUCHED};

use super::question::Question;

/// The stretches that the plant is given for each chain, and for the last, which may be meant not to end.
const STRETCHES: usize = 1000;
const LAST_STRETCHES: usize = 10;
/// Rounds through the constraints, after which they count as contradictory.
const ROUNDS: usize = 500;

/// The first moment is at least so many nanoseconds after the second, or strictly more. Moment 0 is the cold start.
type Constraint = (usize, usize, i64, bool);

pub(super) struct Rehearsal<'a> {
    model: &'a Model,
    question: &'a Question<'a>,
    stepper: Stepper,
    recorder: Recorder<'a>,
    stop: Stop,
    /// For each timer that runs: the moment that it counts from, and its duration.
    deadlines: Vec<Option<(usize, i64)>>,
    /// The machine when the last step began.
    earlier: Option<Machine>,
    constraints: Vec<Constraint>,
    /// For each step, what a stepwise input file has in the place of its own line.
    pub(super) cues: Vec<Option<Cue>>,
    /// The plant, with all of its data, has shown the flaw in one chain.
    pub(super) flawed: bool,
}

impl<'a> Rehearsal<'a> {
    /// `None` if the plant cannot take one of the steps.
    pub(super) fn new(model: &'a Model, question: &'a Question, steps: &[u32]) -> Option<Rehearsal<'a>> {
        let (mut stepper, mut recorder) = (Stepper::new(model, u64::MAX), Recorder::new(&model.lens));
        stepper.enter(model, None);
        stepper.machine = Machine::new(model.exact.clone());
        recorder.pause(stepper.machine.rewind(NOW));
        stepper.machine.start(None, &mut recorder);
        let (deadlines, (earlier, constraints, cues, flawed)) =
            (vec![None; model.slice.timers.len()], Default::default());
        let mut rehearsal = Rehearsal {
            model,
            question,
            stepper,
            recorder,
            stop: Stop::Cut,
            deadlines,
            earlier,
            constraints,
            cues,
            flawed,
        };
        let last = steps.iter().rposition(|step| *step < CONTINUE);
        rehearsal.run(if last.is_none() { LAST_STRETCHES } else { STRETCHES }, false);
        for (at, step) in steps.iter().enumerate() {
            match *step {
                CONTINUE if rehearsal.stop == Stop::Opening => rehearsal.run(STRETCHES, false),
                CONTINUE.. => {}
                step => {
                    rehearsal.take(step)?;
                    rehearsal.run(if Some(at) == last { LAST_STRETCHES } else { STRETCHES }, false);
                }
            }
        }
        rehearsal.run(LAST_STRETCHES, true);
        Some(rehearsal)
    }

    /// Runs to the end of the chain, or unless `through` to where a task can interrupt it.
    fn run(&mut self, mut stretches: usize, through: bool) {
        if self.stop == Stop::End {
            return;
        }
        for _ in 0..STRETCHES * STRETCHES {
            self.stop = self.stepper.run(self.model, &mut self.recorder).unwrap_or(Stop::Cut);
            stretches -= usize::from(self.stop == Stop::Cut);
            if self.stop == Stop::End || stretches == 0 || self.stop == Stop::Opening && !through {
                break;
            }
        }
        if self.stop == Stop::End {
            self.recorder.pause(self.stepper.machine.memory());
        }
        self.flawed |= self.question.flaw(&std::mem::take(&mut self.recorder.marks)).is_some();
    }

    fn take(&mut self, step: u32) -> Option<()> {
        let (model, moment) = (self.model, self.cues.len());
        let fired = matches!(model.steps.get(step as usize), Some(Step::Timer(_))).then_some(step as usize);
        if !fired.is_some_and(|fired_timer| model.surroundings.tasks.contains(&fired_timer)) {
            self.run(STRETCHES, true);
        }
        (self.stop != Stop::Cut).then_some(())?;
        for (at, timer) in model.slice.timers.iter().enumerate() {
            let word = self.stepper.machine.image(*timer)[0];
            if word != UNTOUCHED {
                self.deadlines[at] = word.checked_sub(DUE).map(|duration| (moment, duration.min(LONGEST) as i64));
            }
            self.stepper.machine.set_timer_word(*timer, UNTOUCHED.min(word));
            let is_last = model.program.precedence(*timer) == Precedence::Last;
            let is_strict =
                fired.map_or(!is_last, |fired_timer| at < fired_timer && !self.stepper.machine.is_queued(*timer));
            let before = |(from, due): (usize, i64)| (from, moment + 1, -due, is_strict);
            self.constraints.extend(self.deadlines[at].map(before));
        }
        let (from, duration) = fired.map_or(Some((moment, 0)), |timer| self.deadlines[timer])?;
        self.constraints.extend([(moment + 1, moment, 0, false), (moment + 1, from, duration, false)]);
        let cue = self.cue(step)?;
        self.cues.push(cue);
        self.earlier = (!model.surroundings.tasks.is_empty()).then(|| self.stepper.machine.clone());
        self.stepper.latest = None;
        self.stepper.begin(model, step.into(), &mut self.recorder);
        self.stop = Stop::Cut;
        Some(())
    }

    /// The outer `None` means that the step cannot come now.
    fn cue(&self, step: u32) -> Option<Option<Cue>> {
        let (model, machine) = (self.model, &self.stepper.machine);
        Some(match (model.steps.get(step as usize), model.internal_step(step)) {
            (Some(Step::Timer(timer)), _) if self.stop == Stop::Opening => {
                let before = |event| self.earlier.as_ref().map_or(0, |earlier| earlier.occurrences(event));
                let after =
                    self.stepper.latest.map(|event| (event, machine.occurrences(event).wrapping_sub(before(event))));
                Some(Cue::Interrupt { timer: *timer, after })
            }
            (Some(Step::Timer(timer)), _) => Some(Cue::Expire(*timer)),
            (Some(outside), _) => {
                let lane = outside.events().first().and_then(|event| model.exact.lane_of(*event));
                return lane.is_none_or(|lane| !machine.transit().lanes[lane].is_empty()).then_some(None);
            }
            (_, Some(InternalStep::Deliver(lane))) => {
                let (event, to) = model.exact.addressing(*lane, machine.transit().lanes[*lane].front()?)?;
                Some(Cue::Deliver { event, to: to.to_owned() })
            }
            (_, Some(InternalStep::Toggle(position, event))) => {
                Some(Cue::Toggle { contract: model.exact.attachment(*position).name.clone(), event: event.clone() })
            }
            (_, Some(InternalStep::Restart(device))) => Some(Cue::Restart(device.clone())),
            (None, None) => None,
        })
    }

    /// The time of each moment, and whether the input file must be stepwise. An ordinary one can say neither when a
    /// message arrives, nor which of two things comes first at one instant.
    pub(super) fn times(&self) -> Option<(Vec<i64>, bool)> {
        let (program, moments) = (&self.model.program, self.cues.len() + 1);
        let is_scripted = |route: &Route| match route {
            Route::Answer(handshake) => !program.boundary().joins(handshake.request.block),
            _ => false,
        };
        let ordinary = program.lanes().iter().all(|lane| is_scripted(&lane.route))
            && self.cues.iter().flatten().all(|cue| matches!(cue, Cue::Expire(_)));
        let apart = [1_000_000, 1_000, 1].into_iter().find_map(|margin| solve(&self.constraints, moments, margin));
        let tied = || solve(&self.constraints, moments, 0).filter(|_| self.model.surroundings.ties);
        apart.map(|times| (times, !ordinary)).or_else(|| Some((tied()?, true)))
    }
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
