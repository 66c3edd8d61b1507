//! Runs the engine from one state to the next.

use waterbear_engine::{Machine, Progress, Time};

use super::lens::{Mark, Recorder, Sight};
use super::model::Model;
use super::packing::{append, numbers};
use super::step::{CONTINUE, Step};
use super::zone::{Deadline, Zone};
use crate::logic::View;

/// A chain that is longer is cut, and its middle becomes a state. That is how one that goes round is recognised.
pub(super) const CUT: u64 = 10_000;
/// The most outcomes that one activation of an abstracted block may have.
const MAX_OUTCOMES: usize = 4096;

/// The start of a search's error when a chain is longer than its limit.
pub(crate) const ENDLESS: &str = "an event chain does not end";

/// Each chain runs at this time. A timer's word is then [`UNTOUCHED`], or [`DUE`] plus the duration it was started with.
pub(crate) const NOW: Time = Time(1);
pub(crate) const UNTOUCHED: u64 = 1;
pub(crate) const DUE: u64 = 2;

/// Starts a chain on a machine that is idle.
pub(crate) fn begin(step: &Step, machine: &mut Machine, recorder: &mut Recorder) {
    match step {
        Step::Timer(timer) => {
            let address = machine.program().base(*timer) as usize;
            machine.rewind(NOW)[address] = DUE;
            machine.expire(*timer, recorder);
        }
        Step::Environment(_, stimulus) => {
            machine.stimulate(stimulus, recorder);
            recorder.stimulated(stimulus, machine.memory());
        }
    }
}

/// What a state has besides its slice.
pub(super) struct Tail {
    zone: Zone,
    /// The view's words and then the backlog, in the middle of a chain.
    middle: Vec<u64>,
}

impl Tail {
    pub(super) fn is_urgent(&self) -> bool {
        self.zone.waited(None).is_none()
    }

    pub(super) fn of(model: &Model, state: &[u8]) -> Tail {
        let (mut rest, running) = (numbers(&state[model.layout.width..]), running(model, state).count());
        Tail {
            zone: if model.timed { Zone::read(running, &mut rest) } else { Zone::default() },
            middle: rest.collect(),
        }
    }
}

/// The positions of the timers that run.
pub(super) fn running(model: &Model, state: &[u8]) -> impl Iterator<Item = usize> {
    (0..model.slice.timers.len()).filter(move |timer| state[timer / 8] >> (timer % 8) & 1 == 1)
}

/// One way in which a step can go.
pub(super) struct Outcome<'a> {
    pub(super) step: u32,
    pub(super) state: &'a [u8],
    pub(super) chain: &'a [Mark],
    /// The state is in the middle of a chain.
    pub(super) busy: bool,
}

pub(super) struct Stepper<'a> {
    model: &'a Model,
    chain_limit: u64,
    pub(super) machine: Machine,
    pub(super) recorder: Recorder<'a>,
    /// The state that steps start from: its words, its running timers and its view.
    words: Vec<u64>,
    running: Vec<usize>,
    view: View,
    packed: Vec<u8>,
}

impl<'a> Stepper<'a> {
    pub(super) fn new(model: &'a Model, chain_limit: u64) -> Self {
        let (machine, recorder) = (Machine::new(model.program.clone()), Recorder::new(&model.lens));
        let (view, (words, running, packed)) = (recorder.view.clone(), Default::default());
        Stepper { model, chain_limit, machine, recorder, words, running, view, packed }
    }

    pub(super) fn successors(&mut self, state: &[u8], mut emit: impl FnMut(Outcome)) -> Result<(), String> {
        let (model, Tail { zone, middle }) = (self.model, Tail::of(self.model, state));
        self.words.clear();
        self.words.extend(model.layout.unpack(state));
        self.running = running(model, state).collect();
        let restore = |own: &mut Self| {
            model.layout.load(own.words.iter().copied(), &mut own.machine, NOW);
            own.recorder.view.copy(&own.view);
        };
        if !middle.is_empty() {
            let backlog = self.view.take_up(&model.lens.atoms, &middle);
            let resume = |own: &mut Self, answers| {
                restore(own);
                own.machine.take_up(backlog);
                own.machine.foretell(answers);
            };
            return self.outcomes(CONTINUE, &zone, resume, &mut emit);
        }
        restore(self);
        self.view.read(&model.lens.atoms, None, self.machine.memory());
        let outside = if model.timed { zone.waited(None) } else { Some(Zone::default()) };
        for (position, step) in model.steps.iter().enumerate() {
            let own;
            let zone = match (step, self.running.binary_search(&position)) {
                (Step::Timer(_), Err(_)) => None,
                (Step::Timer(_), Ok(timer)) if model.timed => {
                    own = zone.waited(Some(timer));
                    own.as_ref()
                }
                _ => outside.as_ref(),
            };
            let start = |own: &mut Self, answers| {
                restore(own);
                own.machine.foretell(answers);
                begin(step, &mut own.machine, &mut own.recorder);
            };
            zone.map(|zone| self.outcomes(position as u32, zone, start, &mut emit)).transpose()?;
        }
        Ok(())
    }

    /// For a chain that starts in no state of this model.
    pub(super) fn enter(
        &mut self,
        start: impl FnMut(&mut Self, u64),
        mut emit: impl FnMut(Outcome),
    ) -> Result<(), String> {
        self.running.clear();
        self.outcomes(CONTINUE, &Zone::default(), start, &mut emit)
    }

    /// Runs what `start` begins, once for each sequence of answers that the oracle can give.
    fn outcomes(
        &mut self,
        step: u32,
        zone: &Zone,
        mut start: impl FnMut(&mut Self, u64),
        emit: &mut impl FnMut(Outcome),
    ) -> Result<(), String> {
        let mut answers = 0u64;
        for _ in 0..MAX_OUTCOMES {
            self.recorder.marks.clear();
            start(self, answers);
            let busy = self.run()? == Progress::Busy;
            self.conclude(zone, busy)?;
            emit(Outcome { step, state: &self.packed, chain: &self.recorder.marks, busy });
            // The last answer that was a no becomes a yes, and those after it are open again.
            match self.machine.choices() {
                64.. => break,
                asked => match (!answers & ((1 << asked) - 1)).checked_ilog2() {
                    Some(last) => answers = answers & ((1 << last) - 1) | 1 << last,
                    None => return Ok(()),
                },
            }
        }
        Err("an activation has too many outcomes once its data is abstracted".to_owned())
    }

    /// To the end of the chain, to a cut, or to the end of an activation that has asked the oracle.
    fn run(&mut self) -> Result<Progress, String> {
        let (machine, recorder) = (&mut self.machine, &mut self.recorder);
        if !self.model.follows_chains {
            let ended = Some(machine.run(self.chain_limit, recorder)).filter(|own| *own == Progress::Idle);
            return ended.ok_or_else(|| format!("{ENDLESS} within {} events", self.chain_limit));
        } else if !self.model.program.is_abstract() {
            // The stretches grow with the queue, so that a storm is not stored again and again.
            return Ok(machine.run(CUT.max(4 * machine.backlog_length() as u64), recorder));
        }
        let mut progress = machine.run(0, recorder);
        for _ in 0..CUT {
            if progress == Progress::Idle || machine.choices() > 0 {
                break;
            }
            progress = machine.run(1, recorder);
        }
        Ok(progress)
    }

    fn conclude(&mut self, zone: &Zone, busy: bool) -> Result<(), String> {
        let (Model { slice, lens, program, timed, .. }, memory) = (self.model, self.machine.memory());
        let word = |timer: usize| memory[slice.fields[timer].address as usize];
        if busy {
            self.recorder.fill()
        } else {
            self.recorder.pause(memory)
        }
        let marks = &mut self.recorder.marks;
        if lens.served {
            marks.extend(self.running.iter().filter(|timer| word(**timer) != UNTOUCHED).map(|own| Mark::Served(*own)));
        }
        if matches!(lens.sight, Sight::Senders | Sight::Raisers) {
            marks.sort_by_key(|mark| if let Mark::Sender(block) = mark { Some(*block) } else { None });
            marks.dedup();
        }
        self.packed.clear();
        self.model.layout.pack(memory, &mut self.packed);
        if *timed {
            let deadline = |timer: usize| match word(timer) {
                0 => None,
                UNTOUCHED => self.running.binary_search(&timer).ok().map(Deadline::Kept),
                started => Some(Deadline::After(started - DUE)),
            };
            append(zone.with((0..slice.timers.len()).filter_map(deadline)).numbers(), &mut self.packed);
        }
        if busy {
            let backlog = self.machine.backlog();
            if program.is_abstract() && backlog.len() > 64 + 16 * program.block_count() {
                return Err("events can pile up once the data is abstracted".to_owned());
            }
            append(self.recorder.view.words().iter().copied().chain(backlog), &mut self.packed);
        }
        Ok(())
    }
}
