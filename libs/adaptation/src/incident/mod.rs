//! An incident's escalation. What runs may cover it already, or a prepared strategy does, or the generators make new
//! ones. Those are proposed in turn, the best first.
//!
//! The type `S` is a strategy's change, which no decision looks into.

mod decision;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

pub use self::decision::decide;
use crate::identifiers::{Generation, PlanId};
use crate::plan;
use crate::step::StepKind;

/// What has given rise to an incident that plans can mend.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The goal of this name is violated.
    Violation(String),
    /// The model can violate the goal of this name, which the plant has not done yet.
    Risk(String),
    /// These devices are away and no others, which is not what the plant is arranged for.
    Absence(Vec<String>),
}

/// How hard the generators are to search.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Depth {
    /// Only for the strategies that are likely to be the best.
    #[default]
    Quick,
    /// For all strategies, because the likely ones were refused.
    Thorough,
}

/// What an incident remembers of a strategy, or of a generator that had none.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Offer {
    /// The generator's name.
    pub generator: String,
    /// How the strategy works, in a phrase.
    pub method: String,
    /// The seconds of production that the strategy is predicted to lose.
    pub predicted_loss_s: f64,
    /// Why the strategy is not fit to be proposed, or why the generator had none.
    pub flaw: Option<String>,
    /// Stands for the strategy and the configuration that it was made for. Without one, it may be offered again.
    pub digest: Option<String>,
    /// The plan in which the strategy was proposed.
    pub plan: Option<PlanId>,
}

/// One way to deal with an incident.
#[derive(Clone, Debug, PartialEq)]
pub struct Strategy<S> {
    /// What the strategy changes.
    pub change: S,
    /// The strategy's description, with its digest in the current configuration.
    pub offer: Offer,
    /// The strategy keeps its goal whatever the blocks send.
    pub robust: bool,
    /// The plant runs this very change already.
    pub in_force: bool,
}

/// How far the search for an open incident's fix has come.
#[derive(Clone, Debug, PartialEq)]
pub struct Escalation<S> {
    /// How hard the next search is.
    pub depth: Depth,
    /// The strategies that are still to be tried, the best first.
    pub untried: VecDeque<Strategy<S>>,
    /// The devices that have vetoed a plan, and are to be left out of the next.
    pub excluded: BTreeSet<String>,
    /// The plan whose end is awaited.
    pub awaited: Option<PlanId>,
    /// Why the latest strategy was refused.
    pub last_refusal: Option<String>,
}

impl<S> Default for Escalation<S> {
    fn default() -> Self {
        Escalation {
            depth: Depth::Quick,
            untried: VecDeque::new(),
            excluded: BTreeSet::new(),
            awaited: None,
            last_refusal: None,
        }
    }
}

/// Whether an incident is being worked on.
#[derive(Clone, Debug, PartialEq)]
pub enum Stage<S> {
    /// A fix is being looked for.
    Open(Escalation<S>),
    /// No strategy was accepted in this configuration. The incident is taken up again in the next.
    Unresolved(Generation),
    /// The incident has been over since this configuration.
    Resolved(Generation),
}

/// Something that is wrong with a plant, and all that has been tried about it.
#[derive(Clone, Debug, PartialEq)]
pub struct Incident<S> {
    /// What is wrong.
    pub cause: Cause,
    /// Whether the incident is being worked on.
    pub stage: Stage<S>,
    /// Every strategy that has been considered.
    pub offers: Vec<Offer>,
    /// The plans that were made for the incident, oldest first.
    pub plans: Vec<PlanId>,
}

/// Why an incident needs no further plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cover {
    /// The plant is arranged for just these absent devices.
    Arranged,
    /// The plant runs another version than the one in which the incident began.
    OtherVersion,
    /// This plan, of a generator that answered late, has been committed.
    LatePlan(PlanId),
}

/// The strategies that were ranked in advance for the incident's cause in the current configuration.
#[derive(Clone, Debug, PartialEq)]
pub struct Prepared {
    /// All of them, the best first.
    pub offers: Vec<Offer>,
    /// The position of the one that the validators have certified.
    pub chosen: usize,
}

/// How the plan stands that an incident awaits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AwaitedPlan {
    /// How far the plan has come.
    pub stage: plan::Stage,
    /// The configuration that the plan leads to.
    pub to: Generation,
    /// The time since the plan's last step.
    pub age: Duration,
    /// The devices that have voted against the plan.
    pub vetoes: Vec<String>,
}

/// What the repository says besides the incident's record.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Facts {
    /// The plant's configuration.
    pub current: Generation,
    /// Why nothing is left to do, if that is so.
    pub cover: Option<Cover>,
    /// What has been certified in advance.
    pub prepared: Option<Prepared>,
    /// A plan that was filed for the incident's next attempt, but is not in its record yet.
    pub filed: Option<PlanId>,
    /// The plan of [`Escalation::awaited`].
    pub awaited: Option<AwaitedPlan>,
}

/// A kind of work that is done for an incident.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// File the prepared plan, and commit it at once if that can be done.
    EnactPrepared,
    /// Ask the generators, and have their strategies ranked.
    Search(Depth),
    /// File a plan for the first untried strategy.
    Propose,
    /// See what the plan that was enacted has brought about.
    Inspect,
}

/// One piece of work. No two pieces for an incident are equal unless either can stand in for the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Job {
    /// What is to be done.
    pub work: Work,
    generation: Generation,
    /// How many plans, offers and untried strategies the incident has.
    progress: [usize; 3],
}

/// The ranked outcome of a search.
#[derive(Clone, Debug, PartialEq)]
pub struct Findings<S> {
    /// The strategies that fit, the best first.
    pub strategies: Vec<Strategy<S>>,
    /// The strategies that do not fit, and the generators that had none or gave up.
    pub unfit: Vec<Offer>,
}

/// The outcome of a job.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome<S> {
    /// This plan has been filed.
    Filed(PlanId),
    /// The strategy makes no plan, for this reason.
    Unfit(String),
    /// The search has ended.
    Found(Findings<S>),
    /// The enacted plan has brought about what this says.
    Inspected(String),
}

/// Something that may move an incident on.
#[derive(Clone, Debug, PartialEq)]
pub enum Event<S> {
    /// Time has passed, or a record has changed.
    Woken,
    /// A job has ended.
    Done(Job, Outcome<S>),
    /// The incident has ended by itself, for this reason.
    Overtaken(String),
}

/// What is to be done after a decision. An incident that has changed is stored, and woken again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Add a step with this detail to the incident's history.
    Note(StepKind, String),
    /// Add the steps of the plan that was awaited to the incident's history.
    CopyPlanSteps,
    /// Run this job. Any other job that runs for the incident is no longer needed.
    Run(Job),
    /// Wake the incident after this time at the latest.
    WakeAfter(Duration),
}
