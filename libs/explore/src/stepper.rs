//! Runs the engine from one state to the next. Every search takes its steps here.

use waterbear_engine::{Machine, Observer, Precedence, Progress, Stimulus};
use waterbear_model::Port;

use crate::grounds::Obstacle;
use crate::model::{Model, Queues};
use crate::packing::append;
use crate::point::{DUE, Frame, NOW, Point, UNTOUCHED, append_lanes, append_middle, is_crowded, is_flood};
use crate::step::{CONTINUE, Step};
use crate::surroundings::InternalStep;
use crate::zone::{Deadline, Zone};

/// A chain that is longer is cut, and its middle becomes a state. That is how one that goes round is recognised.
pub(crate) const CUT: u64 = 10_000;

/// Sees what a step does.
pub trait Witness: Observer {
    /// The environment has sent this stimulus, and its chain is about to run.
    fn stimulated(&mut self, _stimulus: &Stimulus, _memory: &[u64]) {}

    /// Variables have been reset, with no event to tell of it.
    fn restarted(&mut self, _memory: &[u64]) {}
}

/// A step that can come next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Choice {
    pub step: u32,
    /// The position of the message that it takes from its lane.
    pick: usize,
}

impl From<u32> for Choice {
    fn from(step: u32) -> Choice {
        Choice { step, pick: 0 }
    }
}

/// Where a step ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// With its chain.
    End,
    /// In the middle of a chain, where a task can interrupt it.
    Opening,
    /// In the middle of a chain that is long, or that has asked the oracle.
    Cut,
}

/// The successor function: it puts a machine into a state, and takes one step of a model on it.
pub struct Stepper {
    /// The machine that takes the steps.
    pub machine: Machine,
    chain_limit: u64,
    /// The state that steps start from.
    pub(crate) from: Point,
    /// The zone in which the present step has come, and the chains that it is in.
    zone: Zone,
    frames: Vec<Frame>,
    breaches: u64,
    /// The input event that a chain which can be interrupted has delivered last.
    pub latest: Option<Port>,
    packed: Vec<u8>,
}

impl Stepper {
    /// Makes a stepper that gives up on a chain of more than `chain_limit` events.
    pub fn new(model: &Model, chain_limit: u64) -> Stepper {
        let (from, zone, frames, breaches, latest, packed) = Default::default();
        Stepper {
            machine: Machine::new(model.program.clone()),
            chain_limit,
            from,
            zone,
            frames,
            breaches,
            latest,
            packed,
        }
    }

    /// Makes a state the one that steps start from, and puts the machine into it.
    pub fn go_to(&mut self, model: &Model, state: &[u8]) {
        self.from.read(model, state);
        self.restore(model);
        let running =
            model.slice.timers.iter().zip(&self.from.clocks).filter(|(_, clock)| model.timed && clock.is_some());
        self.from.queued.clear();
        self.from.queued.extend(running.map(|(timer, _)| self.machine.is_queued(*timer)));
    }

    pub(crate) fn restore(&mut self, model: &Model) {
        self.from.put(model, &mut self.machine);
        self.frames.clear();
        self.frames.extend(self.from.middle.iter().flat_map(|middle| &middle.frames));
    }

    /// Prepares for a chain that starts in no state of this model. The caller sets the machine, and starts the chain.
    /// `earlier` is the state of another model whose timers go on running.
    pub fn enter(&mut self, model: &Model, earlier: Option<(&Model, &Point)>) {
        let clock = |timer: &waterbear_model::BlockId| {
            let (old, point) = earlier?;
            point.clocks[model.program.earlier_timer(*timer, &old.program, &old.slice.timers)?]
        };
        self.from.clocks = model.slice.timers.iter().map(clock).collect();
        self.zone = earlier.and_then(|state| state.1.zone.waited(None, |_| true)).unwrap_or_default();
        self.frames.clear();
        self.open(model, None);
        self.machine = Machine::new(model.program.clone());
        self.machine.rewind(NOW);
        self.breaches = 0;
    }

    /// The zone in which a step comes, if it can come next.
    fn zone_of(&self, model: &Model, step: u32) -> Option<Zone> {
        let fired = self
            .from
            .clocks
            .get(step as usize)
            .filter(|_| matches!(model.steps.get(step as usize), Some(Step::Timer(_))));
        let (fired, precedences, ties) = (fired.copied().flatten(), &self.from.precedences, model.surroundings.ties);
        fired.is_none_or(|fired| !self.from.queued[fired]).then_some(())?;
        // Timers that are due together fire in their order and before the environment, unless a race decides.
        self.from.zone.waited(fired, |other| match fired {
            Some(fired) => {
                fired <= other
                    || self.from.queued[other]
                    || ties && precedences[other].may_race() && precedences[fired].may_race()
            }
            None => precedences[other] == Precedence::Last || ties && precedences[other].may_race(),
        })
    }

    /// The steps that can come in the state.
    pub fn choices(&self, model: &Model, found: &mut Vec<Choice>) {
        found.clear();
        if self.from.is_busy() {
            found.push(CONTINUE.into());
            found.extend(self.interrupters(model).map(|timer| Choice::from(timer as u32)));
        } else if model.surroundings.gates.is_empty() {
            found.extend((0..(model.steps.len() + model.surroundings.internal_steps.len()) as u32).map(Choice::from));
        } else {
            self.pass_gates(model, found);
        }
        let is_idle =
            |step: usize| matches!(model.steps.get(step), Some(Step::Timer(_))) && self.from.clocks[step].is_none();
        found.retain(|choice| !is_idle(choice.step as usize));
        if model.timed {
            found.retain(|choice| choice.step == CONTINUE || self.zone_of(model, choice.step).is_some());
        }
    }

    fn pass_gates(&self, model: &Model, found: &mut Vec<Choice>) {
        let (lanes, bounded) = (&self.from.transit.lanes, matches!(model.queues, Queues::Bounded(_)));
        let is_full = |lane: usize| bounded && is_crowded(model, lane, &lanes[lane]);
        let congested = (0..lanes.len()).any(is_full);
        for (step, gate) in (0..).zip(&model.surroundings.gates) {
            let yields = !congested && gate.yields_to.is_some_and(|lane| !lanes[lane].is_empty());
            let picks = match gate.takes.map(|lane| &lanes[lane]) {
                _ if yields || congested && !gate.takes.is_some_and(is_full) => 0..0,
                Some(waiting) if waiting.is_empty() => 0..0,
                Some(waiting) if waiting.len() > 1 && is_flood(&waiting[0]) => 1..waiting.len(),
                _ => 0..1,
            };
            found.extend(picks.map(|pick| Choice { step, pick }));
        }
    }

    /// The positions of the timers that can interrupt the machine's chain now.
    fn interrupters<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = usize> + 'a {
        let (flat, next) = (model.program.flat(), self.machine.next_arrival());
        let tasks = self
            .frames
            .last()
            .and_then(|frame| model.surroundings.tasks.get(frame.floor..frame.rank))
            .unwrap_or_default();
        tasks.iter().copied().filter(move |task| {
            let timer = model.slice.timers[*task];
            self.machine.state_of(timer) != 0
                && next.is_none_or(|arrival| flat.device_of(arrival.block) == flat.device_of(timer))
        })
    }

    /// Notes that a chain begins, which may be a timer's.
    fn open(&mut self, model: &Model, timer: Option<usize>) {
        let tasks = &model.surroundings.tasks;
        let rank = tasks.iter().position(|task| Some(*task) == timer).unwrap_or(tasks.len());
        self.frames.last_mut().into_iter().for_each(|frame| frame.floor = rank + 1);
        self.frames.extend((!tasks.is_empty()).then_some(Frame { rank, floor: rank }));
    }

    /// Starts a step on the machine as it is.
    pub fn begin(&mut self, model: &Model, Choice { step, pick }: Choice, witness: &mut impl Witness) {
        self.breaches = self.machine.breaches();
        if model.timed {
            self.zone =
                self.zone_of(model, step).filter(|_| step != CONTINUE).unwrap_or_else(|| self.from.zone.clone());
        }
        let machine = &mut self.machine;
        match (model.steps.get(step as usize), model.internal_step(step)) {
            (Some(outside), _) => {
                // A confirmation takes the first of its lane, which must not be the mark of a flood.
                let lane = model.surroundings.gates.get(step as usize).and_then(|gate| gate.takes);
                let waiting = lane.map(|lane| &mut machine.transit_mut().lanes[lane]);
                waiting
                    .filter(|queue| queue.front().is_some_and(|message| is_flood(message)))
                    .into_iter()
                    .for_each(|queue| queue.push_front(Vec::new()));
                self.perform(outside, witness);
            }
            (_, Some(InternalStep::Deliver(lane))) => {
                let waiting = &mut machine.transit_mut().lanes[*lane];
                let message = if pick == 0 { waiting.pop_front() } else { waiting.get(pick).cloned() };
                message.into_iter().for_each(|message| machine.deliver(*lane, &message, witness));
            }
            (_, Some(InternalStep::Toggle(position, event))) => machine.prompt(*position, event, witness),
            (_, Some(InternalStep::Restart(device))) => {
                machine.restart(device.as_deref(), witness);
                witness.restarted(machine.memory());
            }
            (None, None) => return,
        }
        self.open(model, Some(step as usize));
    }

    /// Starts the chain of a timer that runs, or of the environment.
    pub fn perform(&mut self, step: &Step, witness: &mut impl Witness) {
        let machine = &mut self.machine;
        match step {
            Step::Timer(timer) => {
                machine.set_timer_word(*timer, DUE);
                if self.frames.is_empty() {
                    machine.expire(*timer, witness)
                } else {
                    machine.interrupt(*timer, witness)
                }
            }
            Step::Environment(_, stimulus) => {
                machine.stimulate(stimulus, witness);
                witness.stimulated(stimulus, machine.memory());
            }
        }
    }

    /// Lets a step that has begun run on.
    pub fn run(&mut self, model: &Model, witness: &mut impl Witness) -> Result<Stop, Obstacle> {
        let is_abstract = self.machine.program().is_abstract();
        // The stretches grow with the queue, so that a storm is not stored again and again.
        let stretch = if model.ends_at_long_chains {
            self.chain_limit
        } else {
            CUT.max(4 * self.machine.backlog_length() as u64)
        };
        let stop = match self.frames.is_empty() && !is_abstract {
            true if self.machine.run(stretch, witness) == Progress::Idle => Stop::End,
            true => Stop::Cut,
            false => self.creep(model, stretch, witness),
        };
        if stop == Stop::Cut && model.ends_at_long_chains {
            return Err(Obstacle::EndlessChain(self.chain_limit));
        } else if is_abstract && self.machine.backlog_length() > 64 + 16 * model.program.block_count() {
            return Err("events can pile up once the data is abstracted".into());
        }
        Ok(stop)
    }

    /// Runs one activation at a time.
    fn creep(&mut self, model: &Model, stretch: u64, witness: &mut impl Witness) -> Stop {
        let mut progress = self.machine.run(0, witness);
        for count in 0..stretch {
            if progress == Progress::Idle {
                self.frames.pop();
                if !self.machine.take_up_interrupted() {
                    return Stop::End;
                }
            } else if count == 0 || self.machine.choices() == 0 {
                self.latest = self.machine.next_arrival().or(self.latest);
                progress = self.machine.run(1, witness);
                self.frames.last_mut().into_iter().for_each(|frame| frame.floor = 0);
                if progress == Progress::Idle {
                    continue;
                }
            } else {
                break;
            }
            progress = Progress::Busy;
            if self.interrupters(model).next().is_some() {
                return Stop::Opening;
            }
        }
        Stop::Cut
    }

    /// Whether the step has broken an assumption, so that no run has it.
    pub fn is_excluded(&self) -> bool {
        self.machine.breaches() != self.breaches
    }

    /// The positions among [`Point::debts`] that the step has paid.
    pub(crate) fn served<'a>(&'a self, model: &'a Model, step: u32) -> impl Iterator<Item = usize> + 'a {
        let touched = |timer: &usize| {
            self.from.clocks[*timer].is_some() && self.machine.image(model.slice.timers[*timer])[0] != UNTOUCHED
        };
        let lane = model.surroundings.gates.get(step as usize).and_then(|gate| gate.takes);
        (0..self.from.clocks.len()).filter(touched).chain(lane.map(|lane| model.slice.timers.len() + lane))
    }

    /// The state that the machine is in, and whether a lane is crowded. `notes` are kept in the middle of a chain.
    pub fn pack(&mut self, model: &Model, stop: Stop, notes: &[u64]) -> (&[u8], bool) {
        self.packed.clear();
        model.layout.pack(self.machine.memory(), &mut self.packed);
        if model.timed {
            let deadline = |(timer, clock): (_, &Option<usize>)| match self.machine.image(timer)[0] {
                0 => None,
                UNTOUCHED => Some(clock.map_or(Deadline::After(0), Deadline::Kept)),
                started => Some(Deadline::After(started - DUE)),
            };
            let deadlines = model.slice.timers.iter().copied().zip(&self.from.clocks).filter_map(deadline);
            let mut zone = self.zone.with(deadlines);
            if model.blurs_time {
                let running = model.slice.timers.iter().filter(|timer| self.machine.image(**timer)[0] != 0);
                zone =
                    zone.blurred(&Vec::from_iter(running.map(|timer| Some(model.program.clock_duration(*timer)?.0))));
            }
            append(zone.numbers(), &mut self.packed);
        }
        let crowded = append_lanes(model, self.machine.transit_mut(), &mut self.packed);
        if stop != Stop::End {
            append_middle(&self.machine, notes, &self.frames, &mut self.packed);
        }
        (&self.packed, crowded)
    }
}
