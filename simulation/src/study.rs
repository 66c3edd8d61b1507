//! Every response to a scenario, for some seeds, reaction times and sizes of adaptation.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use anyhow::{Context, ensure};
use waterbear_engine::Time;
use waterbear_plant::Plant;
use waterbear_resilience::Curve;

use crate::run::{Outcome, Response, Trial};
use crate::scenario::Scenario;

/// Room for the deepest nesting of code that the stated limits allow.
const STACK_BYTES: usize = 64 << 20;
const MAX_TRIALS: u64 = 100_000;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// A comparison of all responses to a scenario, for each seed, reaction time and adaptation time.
pub struct Study<'a> {
    /// The plant that is simulated.
    pub plant: &'a Plant,
    /// The scenario whose faults it meets.
    pub scenario: &'a Scenario,
    /// How much of the plant's time each run simulates.
    pub duration: Time,
    /// The seeds that each case is run with.
    pub seeds: std::ops::RangeInclusive<u64>,
    /// The times that a person takes to react.
    pub reactions: Vec<Time>,
    /// The times that a device takes to prepare a change.
    pub adaptations: Vec<Time>,
}

/// The outcomes of one trial under every response.
pub struct Comparison {
    /// The parameters that the runs share.
    pub trial: Trial,
    /// The outcomes, in the order of [`Response::ALL`].
    pub outcomes: [Outcome; 3],
}

/// The results for one reaction time and one size of adaptation. Only the first seed has curves.
pub struct Case {
    /// The comparison with the first seed.
    pub first: Comparison,
    /// The comparisons with the other seeds, whose curves are empty.
    pub others: Vec<Comparison>,
}

impl Case {
    /// Returns the comparisons of all seeds, in their order.
    pub fn comparisons(&self) -> impl Iterator<Item = &Comparison> + Clone {
        std::iter::once(&self.first).chain(&self.others)
    }

    /// Returns each seed's outcome under a response.
    pub fn outcomes(&self, response: Response) -> impl Iterator<Item = &Outcome> + Clone {
        self.comparisons().map(move |comparison| &comparison.outcomes[response as usize])
    }

    /// Returns the loss under a response, in seconds: the mean over the seeds, the least and the most.
    pub fn loss(&self, response: Response) -> [f64; 3] {
        let losses = self.outcomes(response).map(|outcome| outcome.loss);
        let mean = losses.clone().sum::<f64>() / (1 + self.others.len()) as f64;
        [mean, losses.clone().fold(f64::MAX, f64::min), losses.fold(0.0, f64::max)]
    }

    /// Returns the events that were lost under a response, summed over the seeds.
    pub fn events_lost(&self, response: Response) -> u64 {
        self.outcomes(response).map(|outcome| outcome.events_lost).sum()
    }
}

impl Study<'_> {
    fn trials(&self) -> anyhow::Result<Vec<Trial>> {
        let (plant, duration) = (self.plant, self.duration);
        plant.deployable()?;
        if let Some(device) = plant.devices().into_iter().find(|device| plant.is_forte(device)) {
            anyhow::bail!(
                "{device} runs FORTE, which has no virtual time; take its `runtime` out of the manifest to simulate it"
            );
        }
        ensure!(
            !plant.policy.merits.is_empty(),
            "nothing tells the plant's quality; add a [[merit]] or a [[goal]] to the manifest"
        );
        let longest = Scenario::MAX_ADAPTATION;
        ensure!(
            self.adaptations.iter().all(|adaptation| *adaptation <= longest),
            "an adaptation may take at most {longest}"
        );
        let cases = self
            .reactions
            .iter()
            .flat_map(|reaction| self.adaptations.iter().map(move |adaptation| (*reaction, *adaptation)));
        let trials = cases.flat_map(|(reaction, adaptation)| {
            self.seeds.clone().map(move |seed| Trial { seed, duration, reaction, adaptation })
        });
        let trials: Vec<Trial> = trials.take(MAX_TRIALS as usize + 1).collect();
        ensure!((1..=MAX_TRIALS).contains(&(trials.len() as u64)), "a study may have {MAX_TRIALS} seeds in all");
        Ok(trials)
    }

    /// Runs every case on all processors, and meanwhile tells `progress` the share that is done.
    pub fn run(&self, mut progress: impl FnMut(f64)) -> anyhow::Result<Vec<Case>> {
        let (trials, next, simulated) = (self.trials()?, AtomicUsize::new(0), AtomicU64::new(0));
        let (count, (sender, results)) = (trials.len() * Response::ALL.len(), channel());
        let mut comparisons: Vec<Comparison> =
            trials.iter().map(|trial| Comparison { trial: *trial, outcomes: Default::default() }).collect();
        // Adapting takes longest, so it is begun first.
        let job = |number: usize| (number / 3, Response::ALL[2 - number % 3]);
        let work = |sender: std::sync::mpsc::Sender<_>| {
            let numbers =
                std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|index| *index < count);
            numbers.map(job).try_for_each(|(at, response)| {
                sender.send((at, response, trials[at].run(self.plant, self.scenario, response, &simulated))).ok()
            });
        };
        std::thread::scope(|scope| {
            let (results, threads) = (results, std::thread::available_parallelism().map_or(1, usize::from));
            for sender in std::iter::repeat_n(sender, threads.min(count)) {
                std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || work(sender))?;
            }
            loop {
                match results.recv_timeout(PROGRESS_INTERVAL) {
                    Ok((at, response, outcome)) => {
                        let mut outcome: Outcome =
                            outcome.with_context(|| format!("seed {} has failed", trials[at].seed))?;
                        if trials[at].seed != *self.seeds.start() {
                            outcome.quality = Curve::default();
                        }
                        comparisons[at].outcomes[response as usize] = outcome;
                    }
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return anyhow::Ok(()),
                }
                progress(
                    simulated.load(Ordering::Relaxed) as f64 / (count as f64 * self.duration.microseconds() as f64),
                );
            }
        })?;
        let (mut comparisons, others) = (comparisons.into_iter(), self.seeds.clone().count() - 1);
        let case = || Some(Case { first: comparisons.next()?, others: comparisons.by_ref().take(others).collect() });
        Ok(std::iter::from_fn(case).collect())
    }
}
