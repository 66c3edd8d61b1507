//! Takes every step from a state, in every way that it can go, and writes down what the lens sees.

use waterbear_engine::Machine;

use crate::atoms::View;
use crate::grounds::Obstacle;
use crate::lens::{Mark, Recorder, Sight};
use crate::model::Model;
use crate::point::Point;
use crate::step::CONTINUE;
use crate::stepper::{Choice, Stepper, Stop};

/// The most outcomes that one activation of an abstracted block may have.
const MAX_OUTCOMES: usize = 4096;

/// One way in which a step can go.
pub(crate) struct Outcome<'a> {
    pub(crate) step: u32,
    pub(crate) state: &'a [u8],
    pub(crate) chain: &'a [Mark],
    pub(crate) stop: Stop,
}

pub(crate) struct Walker<'a> {
    model: &'a Model,
    stepper: Stepper,
    recorder: Recorder<'a>,
    /// That of the state that steps start from.
    view: View,
    choices: Vec<Choice>,
    /// A step that the plant takes by itself has broken an assumption.
    pub(crate) contradicted: bool,
}

impl<'a> Walker<'a> {
    pub(crate) fn new(model: &'a Model, chain_limit: u64) -> Self {
        let (stepper, recorder) = (Stepper::new(model, chain_limit), Recorder::new(&model.lens));
        Walker { model, stepper, view: recorder.view.clone(), recorder, choices: Vec::new(), contradicted: false }
    }

    pub(crate) fn successors(&mut self, state: &[u8], mut emit: impl FnMut(Outcome)) -> Result<(), Obstacle> {
        let (model, mut choices) = (self.model, std::mem::take(&mut self.choices));
        self.stepper.go_to(model, state);
        match &self.stepper.from.middle {
            Some(middle) => self.view.take_up(&model.lens.atoms, &middle.notes),
            None => self.view.read(&model.lens.atoms, None, self.stepper.machine.memory()),
        }
        self.stepper.choices(model, &mut choices);
        for choice in &choices {
            let start = |walker: &mut Self, answers| {
                walker.stepper.restore(model);
                walker.recorder.view.copy(&walker.view);
                walker.stepper.machine.foretell(answers);
                walker.stepper.begin(model, *choice, &mut walker.recorder);
            };
            self.outcomes(Some(choice.step), start, &mut emit)?;
        }
        self.choices = choices;
        Ok(())
    }

    /// For a chain that starts in no state of this model. `begin` may exchange the machine.
    pub(crate) fn enter(
        &mut self,
        earlier: Option<(&Model, &Point)>,
        mut begin: impl FnMut(&mut Machine, &mut Recorder),
        mut emit: impl FnMut(Outcome),
    ) -> Result<(), Obstacle> {
        let start = |walker: &mut Self, answers| {
            walker.stepper.enter(walker.model, earlier);
            walker.stepper.machine.foretell(answers);
            begin(&mut walker.stepper.machine, &mut walker.recorder);
        };
        self.outcomes(None, start, &mut emit)
    }

    /// Runs what `start` begins, once for each sequence of answers that the oracle can give.
    fn outcomes(
        &mut self,
        step: Option<u32>,
        mut start: impl FnMut(&mut Self, u64),
        emit: &mut impl FnMut(Outcome),
    ) -> Result<(), Obstacle> {
        let mut answers = 0u64;
        for _ in 0..MAX_OUTCOMES {
            self.recorder.marks.clear();
            start(self, answers);
            let stop = self.stepper.run(self.model, &mut self.recorder)?;
            match step.filter(|_| self.stepper.is_excluded()) {
                Some(step) => {
                    let timer = self.model.slice.timers.get(step as usize);
                    self.contradicted |= timer.is_some_and(|timer| self.model.program.precedence(*timer).may_race());
                }
                None => self.conclude(step.unwrap_or(CONTINUE), stop, emit),
            }
            // The last answer that was a no becomes a yes, and those after it are open again.
            match self.stepper.machine.choices() {
                64.. => break,
                asked => match (!answers & ((1 << asked) - 1)).checked_ilog2() {
                    Some(last) => answers = answers & ((1 << last) - 1) | 1 << last,
                    None => return Ok(()),
                },
            }
        }
        Err("an activation has too many outcomes once its data is abstracted".into())
    }

    fn conclude(&mut self, step: u32, stop: Stop, emit: &mut impl FnMut(Outcome)) {
        let (model, recorder) = (self.model, &mut self.recorder);
        if stop == Stop::End {
            recorder.pause(self.stepper.machine.memory())
        } else {
            recorder.fill()
        }
        if model.lens.served {
            recorder.marks.extend(self.stepper.served(model, step).map(Mark::Served));
        }
        if model.lens.sight == Sight::Raisers {
            recorder.marks.sort_by_key(Mark::activity);
            recorder.marks.dedup();
        }
        let (state, crowded) = self.stepper.pack(model, stop, recorder.view.words());
        recorder.marks.extend(crowded.then_some(Mark::Crowded));
        emit(Outcome { step, state, chain: &recorder.marks, stop });
    }
}
