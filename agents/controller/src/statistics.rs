//! Watches the goals that bound a probability. A thread of its own learns from the events that the engine sends.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use waterbear_catalog::contracts;
use waterbear_enforce::Bound;
use waterbear_explore::{Limits, Obstacle, Options, Verdict};
use waterbear_learn::{Estimate, Study};
use waterbear_model::Port;
use waterbear_platform::{Jobs, Worker};
use waterbear_proto::{DeviceStatus, IncidentKind};

use crate::admission::Version;
use crate::mailbox::Mailbox;
use crate::reports::Reports;

/// Events that may wait for the learner. It skips those that find no room, and then looks for its place anew.
const BACKLOG: usize = 1 << 14;
/// How often the goals are judged.
const INTERVAL: Duration = Duration::from_millis(500);
/// Without such goals. The first sample of a version that has some wakes it.
const REST: Duration = Duration::from_secs(5);

struct Sample {
    generation: u64,
    event: Port,
    after_gap: bool,
}

/// The engine's end. It never waits.
pub(crate) struct Sampler {
    samples: Jobs<Sample>,
    /// That of the configuration that runs, if it has such goals.
    generation: Option<u64>,
    gap: bool,
}

/// Whether a goal is violated, and what it stands at.
type GoalState = (bool, Option<waterbear_proto::Estimate>);

/// By each goal's name.
#[derive(Clone, Default)]
pub(crate) struct GoalStates(Arc<Mutex<BTreeMap<String, GoalState>>>);

fn bounds(version: &Version) -> impl Iterator<Item = &Bound> {
    version.plant.policy.bounds.iter().filter(|bound| bound.devices(version.plant.flat()) == [&*version.device])
}

impl Sampler {
    pub(crate) fn start(
        versions: watch::Receiver<Arc<Version>>,
        mailbox: Arc<Mailbox>,
        goal_states: GoalStates,
    ) -> std::io::Result<Sampler> {
        let (version, reports) = (versions.borrow().clone(), Reports::default());
        let estimator = Estimator {
            version: version.clone(),
            versions,
            mailbox,
            study: None,
            reports,
            goal_states,
            judged: None,
            news: false,
        };
        let samples = Jobs::start(("statistics", Default::default()), BACKLOG, |_| estimator)?;
        let mut sampler = Sampler { samples, generation: None, gap: false };
        sampler.follow(&version);
        Ok(sampler)
    }

    pub(crate) fn follow(&mut self, version: &Version) {
        self.generation = bounds(version).next().map(|_| version.record.generation);
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.generation.is_some()
    }

    pub(crate) fn note(&mut self, event: Port) {
        if let Some(generation) = self.generation {
            self.gap = self.samples.try_send(Sample { generation, event, after_gap: self.gap }).is_err();
        }
    }
}

impl GoalStates {
    fn lock(&self) -> std::sync::MutexGuard<'_, BTreeMap<String, GoalState>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn add_to(&self, status: &mut DeviceStatus) {
        for (name, (violated, estimate)) in self.lock().iter() {
            status.goals.insert(name.clone(), *violated);
            status.estimates.extend(estimate.map(|estimate| (name.clone(), estimate)));
        }
    }
}

struct Estimator {
    version: Arc<Version>,
    versions: watch::Receiver<Arc<Version>>,
    mailbox: Arc<Mailbox>,
    study: Option<Study>,
    reports: Reports,
    goal_states: GoalStates,
    /// When the goals were last judged, once it has begun, and whether it has learnt anything since.
    judged: Option<Instant>,
    news: bool,
}

impl Worker for Estimator {
    type Job = Sample;

    fn rest(&mut self) -> Duration {
        if self.judged.is_none() {
            // What a checkpoint restores is not the model's cold start.
            self.begin(self.version.record.contracts.is_empty() && self.version.plant.policy.retained.is_empty());
            self.judged = Some(Instant::now());
        }
        if bounds(&self.version).next().is_some() { INTERVAL } else { REST }
    }

    fn work(&mut self, mut samples: impl Iterator<Item = Sample>) -> ControlFlow<()> {
        let sample = samples.next();
        if sample.as_ref().is_none_or(|sample| sample.generation > self.version.record.generation) {
            let version = self.versions.borrow().clone();
            if !Arc::ptr_eq(&std::mem::replace(&mut self.version, version), &self.version) {
                self.begin(false);
            }
        }
        self.news |= sample.is_some_and(|sample| self.observe(sample));
        if self.judged.is_some_and(|time| time.elapsed() >= INTERVAL) {
            std::mem::take(&mut self.news).then(|| self.judge());
            self.mailbox.try_post(&mut self.reports);
            self.judged = Some(Instant::now());
        }
        ControlFlow::Continue(())
    }
}

impl Estimator {
    fn fault(&mut self, message: String) {
        self.reports.note(IncidentKind::Fault, "the learnt model", message, &self.version);
    }

    /// Another configuration has another model, so the counts begin anew.
    fn begin(&mut self, cold: bool) {
        let version = self.version.clone();
        *self.goal_states.lock() = bounds(&version).map(|bound| (bound.name.clone(), (false, None))).collect();
        let learn = |_| {
            let whole = contracts(&version.record).and_then(|contracts| version.plant.configure(&contracts, None));
            let options = Options { limits: Limits { threads: 1, ..Limits::default() }, ..Options::default() };
            let whole = whole.map_err(|errors| Obstacle::Unsupported(errors.to_string()))?;
            Study::new(&whole.program, Some(&version.device), &options)
        };
        self.study = bounds(&version).next().map(learn).transpose().unwrap_or_else(|reason| {
            self.fault(format!("the goals with a probability are not watched, since there is no model: {reason}"));
            None
        });
        self.study.iter_mut().for_each(|study| study.begin(cold));
    }

    /// Returns whether the sample was of use.
    fn observe(&mut self, Sample { generation, event, after_gap }: Sample) -> bool {
        let Some(study) = self.study.as_mut().filter(|_| generation == self.version.record.generation) else {
            return false;
        };
        if after_gap {
            tracing::debug!("{}: events came faster than they could be learnt from", self.version.device);
            study.begin(false);
        }
        study.observe(event).map_err(|unexpected| self.fault(unexpected.describe(self.version.plant.flat()))).is_ok()
    }

    fn judge(&mut self) {
        let Some(study) = &self.study else { return };
        for bound in bounds(&self.version) {
            let Ok((estimate, learner)) = study.estimate(&bound.quantity, &Limits::default()) else { continue };
            let ((low, high), samples) = (estimate.interval(Estimate::STRICT).into_inner(), learner.samples());
            let violated = estimate.verdict(&bound.allowed, Estimate::STRICT) == Verdict::Invalid;
            let state = (violated, Some(waterbear_proto::Estimate { value: estimate.value, low, high, samples }));
            let before = self.goal_states.lock().insert(bound.name.clone(), state);
            if violated && !before.is_some_and(|state| state.0) {
                let message = format!(
                    "goal {} is violated: it stands at {:.4} after {samples} events",
                    bound.name, estimate.value
                );
                self.reports.note(IncidentKind::Goal, &bound.name, message, &self.version);
            }
        }
    }
}
