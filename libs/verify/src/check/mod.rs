//! Answers a question about a plant, on the cheapest model that settles it.
//!
//! Data is exact at first, and abstracted if that gives no verdict. Timers fire in any order at first, and by their
//! durations if that finds a run which cannot be scheduled. Lanes are loose at first, and then followed exactly. So a
//! run that is reported is one that the engine makes.

mod audit;
mod counterexample;
mod deadlock;
mod ladder;
mod livelock;
mod question;
mod schedule;
mod stepping;
mod twins;

use std::sync::Arc;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_engine::{Attachment, Program};
use waterbear_explore::{
    Assumption, Data, Extent, Influence, Limits, Model, Obstacle, Options, Queues, Recipe, Space, Verdict,
};
use waterbear_learn::Study;
use waterbear_model::BlockId;
use waterbear_plant::{Configuration, Plant};
use waterbear_prover::Archive;

pub use self::audit::Audit;
pub use self::counterexample::{Counterexample, Ending, Line};
pub(crate) use self::deadlock::Waits;
pub use self::ladder::Method;
use self::question::Judgement;
pub(crate) use self::question::Question;
pub use self::twins::Twin;
use crate::logic::Property;
use crate::symbolic::Evidence;

/// The states that a first look at a question may take.
const QUICK_STATES: usize = 100_000;
/// How many messages a lane may hold in a search for what stays possible.
pub(crate) const BACKLOG: usize = 2;

/// The answer to one question about a plant.
#[derive(Clone, Debug)]
pub struct Finding {
    /// The question in words, such as `no deadlock`.
    pub title: String,
    /// Whether what was asked holds.
    pub verdict: Verdict,
    /// What goes wrong, or why there is no verdict. It may be empty.
    pub reason: String,
    /// What the search has noticed besides, such as a fault or a property that holds vacuously.
    pub warnings: Vec<String>,
    /// The run that goes wrong, if one was found.
    pub counterexample: Option<Counterexample>,
    /// The state space that was searched, if there was a search.
    pub extent: Option<Extent>,
    /// What a valid verdict rests on.
    pub assumptions: Vec<Assumption>,
    /// Why the verdict is unknown.
    pub obstacle: Option<Obstacle>,
    /// What has made the search large, and what could be assumed about that.
    pub advice: Option<String>,
    /// The proof, if it was made on a circuit.
    pub evidence: Option<Evidence>,
}

impl Finding {
    /// A finding with no verdict, for this reason.
    pub fn unknown(title: &str, reason: String) -> Finding {
        Finding::stopped_by(title, reason.into())
    }

    fn stopped_by(title: &str, obstacle: Obstacle) -> Finding {
        let (verdict, reason) = (Verdict::Unknown, obstacle.to_string());
        Finding { verdict, reason, obstacle: Some(obstacle), ..Finding::valid(title) }
    }

    fn valid(title: &str) -> Finding {
        let (title, (reason, warnings, counterexample, extent, assumptions, obstacle, advice, evidence)) =
            (title.to_owned(), Default::default());
        Finding {
            title,
            verdict: Verdict::Valid,
            reason,
            warnings,
            counterexample,
            extent,
            assumptions,
            obstacle,
            advice,
            evidence,
        }
    }

    /// Takes in the valid finding of another part of the plant. The extent is that of the largest.
    fn absorb(&mut self, other: Finding) {
        self.extent = self.extent.into_iter().chain(other.extent).max_by_key(|extent| extent.states);
        self.warnings.extend(other.warnings);
        self.assumptions.extend(other.assumptions);
        self.assumptions.sort();
        self.assumptions.dedup();
    }

    /// The same search, with no verdict.
    fn undecided(self, obstacle: Obstacle) -> Finding {
        Finding { extent: self.extent, advice: self.advice, ..Finding::stopped_by(&self.title, obstacle) }
    }
}

/// What one model says, and how its lanes depart from the plant's.
struct Attempt {
    finding: Finding,
    has_queues: bool,
    has_extra_runs: bool,
    lacks_runs: bool,
    sampled: Option<Obstacle>,
}

impl Attempt {
    /// Whether the plant has the same verdict, as far as lanes go.
    fn is_final(&self) -> bool {
        match self.finding.verdict {
            Verdict::Valid => !self.lacks_runs,
            Verdict::Invalid => !self.has_extra_runs,
            Verdict::Unknown => !self.has_queues,
        }
    }
}

/// Answers questions about a plant in one configuration, each on the cheapest model that settles it.
#[derive(Clone)]
pub struct Verifier<'a> {
    pub(crate) plant: &'a Plant,
    pub(crate) program: Arc<Program>,
    pub(crate) options: Options,
    enforcers: Vec<Enforcer>,
    method: Method,
    archive: Option<Arc<dyn Archive>>,
    /// Blocks that every model has, for the sake of the assumptions about them.
    further: Vec<BlockId>,
}

impl<'a> Verifier<'a> {
    /// A verifier for a plant with the contracts of this configuration in force.
    pub fn new(plant: &'a Plant, configuration: &Configuration, options: Options) -> Self {
        let (program, enforcers) = (configuration.program.clone(), configuration.enforcers.clone());
        Verifier { plant, program, options, enforcers, method: Method::Any, archive: None, further: Vec::new() }
    }

    /// The same verifier, which decides invariants and goals by this method.
    pub fn by(self, method: Method) -> Self {
        Verifier { method, ..self }
    }

    /// The same verifier, which keeps its proofs in an archive and looks for them there first.
    pub fn with_archive(self, archive: Option<Arc<dyn Archive>>) -> Self {
        Verifier { archive, ..self }
    }

    /// Checks that no blocks can wait for each other for good. In a large plant, each loop is searched by itself.
    pub fn deadlock(&self) -> Finding {
        let (whole, limits) =
            (Question::deadlock(self.plant.flat().ids().collect(), &self.program), &self.options.limits);
        let options = Options {
            limits: Limits { states: limits.states.min(QUICK_STATES), ..limits.clone() },
            ..self.options.clone()
        };
        let first = Verifier { options, ..self.clone() }.answer(&whole);
        if first.verdict != Verdict::Unknown {
            return first;
        }
        let (mut overall, mut searched) = (Finding::valid(&whole.title), vec![false; whole.scope.kept.len()]);
        // Those that wait come after those that they wait for, so the last loop's search may take in many.
        for blocks in Waits::new(&self.program).loops().into_iter().rev() {
            if searched[blocks[0].index()] {
                continue;
            }
            let part = Question::deadlock(blocks, &self.program);
            let finding = self.answer(&part);
            match (finding.verdict, overall.verdict) {
                (Verdict::Invalid, _) => return finding,
                (Verdict::Unknown, Verdict::Valid) => overall = finding,
                (Verdict::Valid, verdict) => {
                    searched.iter_mut().zip(&part.scope.kept).for_each(|(searched, kept)| *searched |= kept);
                    if verdict == Verdict::Valid {
                        overall.absorb(finding);
                    }
                }
                _ => {}
            }
        }
        overall
    }

    /// Checks that every chain ends.
    pub fn livelock(&self) -> Finding {
        self.answer(&Question::livelock(&self.program))
    }

    /// Checks that a goal is never violated. It is judged by what it says, or by its monitor if that is all it has.
    pub fn goal(&self, goal: &Goal) -> Finding {
        self.goals(&[goal]).remove(0)
    }

    /// Checks goals that the manifest does not have. Their names must differ from each other's and from the manifest's.
    pub fn further_goals(&self, goals: &[Goal]) -> Vec<Finding> {
        let mut program = Program::clone(&self.program);
        match goals.iter().try_for_each(|goal| program.attach(goal.monitor.clone(), self.plant.library())) {
            Ok(()) => Verifier { program: Arc::new(program), ..self.clone() }.goals(&Vec::from_iter(goals)),
            Err(errors) => goals.iter().map(|goal| Finding::unknown(&goal.name, errors.to_string())).collect(),
        }
    }

    fn search_goal(&self, goal: &Goal) -> Finding {
        let title = format!("goal {}", goal.name);
        if goal.is_kept_by_construction(&self.enforcers, &self.program) {
            return Finding {
                reason: "its enforcer has a rule for each of its demands".to_owned(),
                ..Finding::valid(&title)
            };
        }
        let answer = match (&goal.never, &goal.reference) {
            (Some(never), _) => Property::never(never, self.plant)
                .map(|property| self.answer(&Question::temporal(title.clone(), &property, &self.program)))
                .map_err(|problem| problem.message),
            (None, Some(reference)) => self.with_monitor(reference, reference_name(goal)).map(|verifier| {
                verifier.answer(&Question::alarm(title.clone(), goal, reference_name(goal), &verifier.program))
            }),
            (None, None) => Ok(self.answer(&Question::alarm(title.clone(), goal, goal.name.clone(), &self.program))),
        };
        answer.unwrap_or_else(|reason| Finding::unknown(&title, reason))
    }

    /// Builds the models to learn on, for the events of one device or of all. An error says why there is no model.
    pub fn study(&self, device: Option<&str>) -> Result<Study, String> {
        Ok(Study::new(&self.program, device, &self.options)?)
    }

    fn with_monitor(&self, monitor: &Attachment, name: String) -> Result<Verifier<'a>, String> {
        let mut program = Program::clone(&self.program);
        program
            .attach(Attachment { name, ..monitor.clone() }, self.plant.library())
            .map_err(|errors| errors.to_string())?;
        Ok(Verifier { program: Arc::new(program), ..self.clone() })
    }

    fn answer(&self, question: &Question) -> Finding {
        if let Some(data @ (Data::Booleans | Data::States)) = self.options.data {
            return self.abstractly(question, data);
        }
        let exact = self.exactly(question);
        if exact.verdict != Verdict::Unknown || self.options.data.is_some() || !question.is_universal() {
            return exact;
        }
        Some(self.abstractly(question, Data::Booleans))
            .filter(|finding| finding.verdict != Verdict::Unknown)
            .unwrap_or(exact)
    }

    fn exactly(&self, question: &Question) -> Finding {
        let untimed = self.options.untimed;
        let first = self.settle(question, Data::Exact, !untimed && !question.is_universal());
        let loose = first.extent.is_some_and(|extent| extent.timed == Some(false));
        let is_inhibited = matches!(first.obstacle, Some(Obstacle::Inhibited(_)));
        if !untimed && loose && is_inhibited {
            return self.settle(question, Data::Exact, true);
        } else if untimed || !loose || first.counterexample.as_ref().is_none_or(Counterexample::is_conclusive) {
            return first;
        }
        let mut second = self.settle(question, Data::Exact, true);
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
        let finding = self.settle(question, data, false);
        if finding.counterexample.as_ref().is_none_or(|run| run.confirmed) {
            return finding;
        }
        finding.undecided(Obstacle::Abstraction)
    }

    /// A model with runs to spare can only prove, and one that lacks some can only refute.
    fn settle(&self, question: &Question, data: Data, timed: bool) -> Finding {
        let attempt = |queues| self.attempt(question, Recipe { data, timed, queues });
        let Attempt { finding, sampled, .. } = match question.is_universal() {
            true => climb(attempt),
            false => {
                let mut bounded = attempt(Queues::Bounded(BACKLOG));
                let rests = bounded.lacks_runs && bounded.finding.verdict == Verdict::Valid;
                bounded.finding.assumptions.extend(rests.then_some(Assumption::Backlog(BACKLOG)));
                bounded
            }
        };
        let stands =
            finding.verdict == Verdict::Unknown || finding.verdict == Verdict::Invalid && question.is_universal();
        match sampled.filter(|_| !stands) {
            Some(obstacle) => finding.undecided(obstacle),
            None => finding,
        }
    }

    fn attempt(&self, question: &Question, recipe: Recipe) -> Attempt {
        let mut scope = question.scope.clone();
        if !self.further.is_empty() {
            let own = self.plant.flat().ids().filter(|id| scope.kept[id.index()]);
            scope.kept = Influence::new([&self.program; 2]).upstream(own.chain(self.further.iter().copied()));
        }
        let model = match Model::new(&self.program, &scope, recipe) {
            Ok(model) => model,
            Err(obstacle) => {
                let finding = Finding::stopped_by(&question.title, obstacle);
                return Attempt { finding, has_queues: false, has_extra_runs: false, lacks_runs: false, sampled: None };
            }
        };
        let mut space = Space::new(&model, &self.options.limits, question.needs_edges());
        let explored = space.start(None).and_then(|_| space.explore(&|chain| question.flaw(chain).is_some()));
        let searched = Finding { extent: Some(space.extent()), ..Finding::valid(&question.title) };
        let finding = match question.judge(&space, explored) {
            Err(obstacle @ (Obstacle::States(_) | Obstacle::Memory(_) | Obstacle::Stopped(_))) => {
                Finding { advice: space.bulk(), ..searched }.undecided(obstacle)
            }
            Err(obstacle) => searched.undecided(obstacle),
            Ok(Judgement { failure: None, warnings }) => match space.inhibited() {
                Some(obstacle) => searched.undecided(obstacle),
                None => Finding { warnings, assumptions: model.assumptions.clone(), ..searched },
            },
            Ok(Judgement { failure: Some((reason, trail)), warnings }) => {
                let counterexample = Some(Counterexample::new(&space, question, &trail));
                Finding { verdict: Verdict::Invalid, reason, warnings, counterexample, ..searched }
            }
        };
        let (has_extra_runs, lacks_runs) = (space.has_extra_runs(), space.lacks_runs());
        Attempt { finding, has_queues: model.has_queues(), has_extra_runs, lacks_runs, sampled: model.sampled.clone() }
    }
}

/// For a question about every run: the first model whose verdict is final.
fn climb(attempt: impl Fn(Queues) -> Attempt) -> Attempt {
    let loose = attempt(Queues::Loose);
    if loose.is_final() {
        return loose;
    }
    let short = attempt(Queues::Bounded(1));
    if short.is_final() || short.finding.verdict == Verdict::Unknown {
        return short;
    }
    let longer = [Queues::Flooded(2), Queues::Bounded(2 * BACKLOG)].into_iter().map(attempt).find(Attempt::is_final);
    longer.unwrap_or_else(|| Attempt { finding: short.finding.clone().undecided(Obstacle::Backlog), ..short })
}

/// A name that no goal can have.
fn reference_name(goal: &Goal) -> String {
    format!(" {}", goal.name)
}
