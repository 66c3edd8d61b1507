//! Learns on a coarse and a finer model at once. The finer one remembers more of what has happened, so it is more often
//! right, but it spreads its samples over more states.

use std::sync::Arc;

use waterbear_enforce::Quantity;
use waterbear_engine::Program;
use waterbear_explore::{Data, Limits, Obstacle, Options, Queues, Recipe};
use waterbear_model::Port;

use crate::estimate::Estimate;
use crate::language::Language;
use crate::learner::{Learner, Unexpected};

/// The most states of a finer model where there is a coarse one.
const FINER_STATES: usize = 200_000;
/// The effective samples from which the finer model's estimate is the one that counts.
const ENOUGH: f64 = 20.0;

/// Learns on a coarse and a finer model at once, or on one model alone.
pub struct Study {
    coarse: Option<Learner>,
    /// The learner of the finer model, or of the only one.
    pub finest: Learner,
}

impl Study {
    /// Builds the models to learn on, for the events of one device or of all. Timers fire by their durations only where
    /// exact data is asked for.
    pub fn new(program: &Arc<Program>, device: Option<&str>, options: &Options) -> Result<Study, Obstacle> {
        let limits = &options.limits;
        let timed = options.data == Some(Data::Exact) && !options.untimed;
        let learner = |data, limits: &Limits| {
            Language::new(program, device, Recipe { data, timed, queues: Queues::Absent }, limits).map(Learner::new)
        };
        let alone = |finest| Study { coarse: None, finest };
        if let Some(data) = options.data {
            return learner(data, limits).map(alone);
        }
        let Ok(coarse) = learner(Data::States, limits) else {
            return learner(Data::Booleans, limits).or_else(|_| learner(Data::Exact, limits)).map(alone);
        };
        Ok(match learner(Data::Booleans, &Limits { states: limits.states.min(FINER_STATES), ..limits.clone() }) {
            Ok(finest) => Study { coarse: Some(coarse), finest },
            Err(_) => alone(coarse),
        })
    }

    /// Begins another trace, with the cold start or in the middle of a run.
    pub fn begin(&mut self, cold: bool) {
        self.coarse.iter_mut().chain([&mut self.finest]).for_each(|learner| learner.begin(cold));
    }

    /// Follows the next event of a trace in each model. It is an error if one of them does not allow it.
    pub fn observe(&mut self, event: Port) -> Result<(), Unexpected> {
        let coarse = self.coarse.as_mut().map_or(Ok(()), |learner| learner.observe(event));
        self.finest.observe(event).and(coarse)
    }

    /// Estimates a probability or a share, and gives the learner that the estimate is from. An error says why there is
    /// no estimate.
    pub fn estimate(&self, quantity: &Quantity, limits: &Limits) -> Result<(Estimate, &Learner), String> {
        let finer = self.finest.estimate(quantity, limits).map(|estimate| (estimate, &self.finest));
        let weight = finer.as_ref().map_or(-1.0, |estimated| estimated.0.weight);
        let coarse = self
            .coarse
            .as_ref()
            .filter(|_| weight < ENOUGH)
            .and_then(|learner| Some((learner.estimate(quantity, limits).ok()?, learner)));
        coarse.filter(|estimated| estimated.0.weight > weight).map_or(finer, Ok)
    }
}
