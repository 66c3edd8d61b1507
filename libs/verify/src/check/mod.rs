//! Answers a question about a plant, on the cheapest model that settles it.
//!
//! Data is exact at first, and abstracted if that gives no verdict. Timers fire in any order at first, and by their
//! durations if that finds a run which cannot be scheduled. So a run that is reported is one that the engine makes.

mod audit;
mod counterexample;
mod progress;
mod question;
mod twins;

use std::sync::Arc;

use waterbear_enforce::Goal;
use waterbear_engine::{Attachment, Program};
use waterbear_reconfigure::{Configuration, Plant};

pub use self::audit::Audit;
pub use self::counterexample::{Counterexample, Ending, Line};
use self::question::Judgement;
pub(crate) use self::question::Question;
pub use self::twins::Twin;
use crate::limits::Limits;
use crate::logic::Property;
use crate::space::{Data, Model, Space};

/// The states that a first look at a question may take.
const QUICK_STATES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Valid,
    Invalid,
    Unknown,
}

#[derive(Clone, Default)]
pub struct Options {
    pub limits: Limits,
    /// `None` leaves it to the verifier.
    pub data: Option<Data>,
    /// A verdict is to hold whatever the timers' durations are.
    pub untimed: bool,
}

/// The state space that a verdict is from.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub states: usize,
    pub bytes: usize,
    pub blocks: usize,
    pub data: Data,
    /// Whether timers fired by their durations, if there were any.
    pub timed: Option<bool>,
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub title: String,
    pub verdict: Verdict,
    /// What goes wrong, or why there is no verdict. It may be empty.
    pub reason: String,
    pub warnings: Vec<String>,
    pub counterexample: Option<Counterexample>,
    pub extent: Option<Extent>,
}

impl Finding {
    pub fn unknown(title: &str, reason: String) -> Finding {
        let (title, verdict) = (title.to_owned(), Verdict::Unknown);
        Finding { title, verdict, reason, warnings: Vec::new(), counterexample: None, extent: None }
    }
}

pub struct Verifier<'a> {
    pub(crate) plant: &'a Plant,
    pub(crate) program: Arc<Program>,
    pub(crate) options: Options,
}

impl<'a> Verifier<'a> {
    pub fn new(plant: &'a Plant, configuration: &Configuration, options: Options) -> Self {
        Verifier { plant, program: configuration.program.clone(), options }
    }

    pub fn property(&self, property: &Property) -> Finding {
        self.answer(&Question::temporal(property.text.clone(), property, &self.program))
    }

    /// That some block can always send an event again. In a large plant, it is enough to find one part that can.
    pub fn deadlock(&self) -> Finding {
        let (whole, limits) =
            (Question::deadlock(self.plant.flat().ids().collect(), &self.program), &self.options.limits);
        let options = Options {
            limits: Limits { states: limits.states.min(QUICK_STATES), ..limits.clone() },
            ..self.options.clone()
        };
        let quick = Verifier { plant: self.plant, program: self.program.clone(), options };
        let first = quick.answer(&whole);
        if first.verdict != Verdict::Unknown {
            return first;
        }
        let mut parts = Question::deadlock_of_parts(&self.program).into_iter().map(|part| quick.answer(&part));
        match parts.find(|own| own.verdict == Verdict::Valid) {
            Some(part) => Finding {
                warnings: vec![
                    "one part of the plant can always go on; whether the others can is not known".to_owned(),
                ],
                ..part
            },
            None if limits.states > QUICK_STATES => self.answer(&whole),
            None => first,
        }
    }

    /// That every chain ends.
    pub fn livelock(&self) -> Finding {
        self.answer(&Question::livelock(&self.program))
    }

    /// That a goal is never violated. It is judged by what it says, or by its monitor if that is all it has.
    pub fn goal(&self, goal: &Goal) -> Finding {
        let title = format!("goal {}", goal.name);
        let answer = match (&goal.never, &goal.reference) {
            (Some(never), _) => Property::never(never, self.plant)
                .map(|own| self.answer(&Question::temporal(title.clone(), &own, &self.program)))
                .map_err(|problem| problem.message),
            (None, Some(reference)) => self
                .with_monitor(reference, reference_name(goal))
                .map(|own| own.answer(&Question::alarm(title.clone(), goal, reference_name(goal), &own.program))),
            (None, None) => Ok(self.answer(&Question::alarm(title.clone(), goal, goal.name.clone(), &self.program))),
        };
        answer.unwrap_or_else(|reason| Finding::unknown(&title, reason))
    }

    fn with_monitor(&self, monitor: &Attachment, name: String) -> Result<Verifier<'a>, String> {
        let mut program = Program::clone(&self.program);
        program
            .attach(Attachment { name, ..monitor.clone() }, self.plant.library())
            .map_err(|errors| errors.to_string())?;
        Ok(Verifier { plant: self.plant, program: Arc::new(program), options: self.options.clone() })
    }

    fn answer(&self, question: &Question) -> Finding {
        if let Some(data @ (Data::Booleans | Data::States)) = self.options.data {
            return self.abstractly(question, data);
        }
        let exact = self.exactly(question);
        if exact.verdict != Verdict::Unknown || self.options.data.is_some() || !question.is_universal() {
            return exact;
        }
        Some(self.abstractly(question, Data::Booleans)).filter(|own| own.verdict != Verdict::Unknown).unwrap_or(exact)
    }

    fn exactly(&self, question: &Question) -> Finding {
        let untimed = self.options.untimed;
        let first = self.attempt(question, Data::Exact, !untimed && !question.is_universal());
        let loose = first.extent.is_some_and(|own| own.timed == Some(false));
        if untimed || !loose || first.counterexample.as_ref().is_none_or(Counterexample::is_conclusive) {
            return first;
        }
        let mut second = self.attempt(question, Data::Exact, true);
        match second.verdict {
            Verdict::Valid => second
                .warnings
                .push("it holds only by its timing, and fails if timers can fire in any order".to_owned()),
            Verdict::Unknown => second.reason += "; if timers can fire in any order, it fails",
            Verdict::Invalid => {}
        }
        second
    }

    fn abstractly(&self, question: &Question, data: Data) -> Finding {
        if !question.is_universal() {
            return Finding::unknown(
                &question.title,
                "a model with abstracted data cannot show that something stays possible".to_owned(),
            );
        }
        let finding = self.attempt(question, data, false);
        if finding.counterexample.as_ref().is_none_or(|own| own.confirmed) {
            return finding;
        }
        let reason = "it fails once data is abstracted, by a run that the plant may not be able to make".to_owned();
        Finding { extent: finding.extent, ..Finding::unknown(&question.title, reason) }
    }

    fn attempt(&self, question: &Question, data: Data, timed: bool) -> Finding {
        let model = match Model::new(&self.program, &question.scope, data, timed) {
            Ok(model) => model,
            Err(reason) => return Finding::unknown(&question.title, reason),
        };
        let mut space = Space::new(&model, &self.options.limits, question.needs_edges());
        let explored = space.start(None).and_then(|_| space.explore(&|chain| question.flaw(chain).is_some()));
        let (judgement, extent) = (question.judge(&space, explored), Some(extent(&space)));
        let Judgement { failure, warnings } = match judgement {
            Ok(judgement) => judgement,
            Err(reason) => return Finding { extent, ..Finding::unknown(&question.title, reason) },
        };
        let (reason, trail) = failure.unzip();
        Finding {
            title: question.title.clone(),
            verdict: if trail.is_some() { Verdict::Invalid } else { Verdict::Valid },
            reason: reason.unwrap_or_default(),
            warnings,
            counterexample: trail.map(|trail| Counterexample::new(&model, &self.program, question, &trail)),
            extent,
        }
    }
}

pub(crate) fn extent(space: &Space) -> Extent {
    let Model { kept, data, timed, slice, .. } = space.model;
    let (blocks, timed) = (kept.iter().filter(|own| **own).count(), (!slice.timers.is_empty()).then_some(*timed));
    Extent { states: space.len(), bytes: space.bytes(), blocks, data: *data, timed }
}

/// A name that no goal can have.
fn reference_name(goal: &Goal) -> String {
    format!(" {}", goal.name)
}
