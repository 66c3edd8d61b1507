//! One run of a scenario, with one way to respond to its faults.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use fastrand::Rng;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};
use waterbear_catalog::charge;
use waterbear_controller::{Execution, Native, Target};
use waterbear_engine::{Defect, Time};
use waterbear_generate::arrangements;
use waterbear_host::ADMIN;
use waterbear_membership::{ClusterClient, Keys};
use waterbear_model::{Approval, Arrangement};
use waterbear_plant::Plant;
use waterbear_platform::now_us;
use waterbear_proto::{Incident, TriggerRequest};
use waterbear_resilience::{Curve, Recording};

use crate::fault::{Fault, Trouble};
use crate::person;
use crate::scenario::{Scenario, Trigger};
use crate::site::{Site, in_virtual_time};

/// How often the devices' meters are read, which is well before they have to merge any points.
const READING_US: u64 = 2_000_000;
/// Of each figure's curve.
const POINTS: usize = 1 << 20;
/// Native code pays for its compilation in a run of this length.
const LONG_RUN: Time = Time(300_000_000_000);

/// A way to respond to a scenario's faults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Response {
    /// Nobody responds.
    Nothing,
    /// Once a goal is violated or the plant needs another arrangement, all devices stop. They start cold in that
    /// arrangement, with every block and sensor mended.
    Restart,
    /// The manager adapts the plant while it runs.
    Adaptation,
}

impl Response {
    /// All responses, in the order of their discriminants.
    pub const ALL: [Response; 3] = [Response::Nothing, Response::Restart, Response::Adaptation];

    /// Returns the response's name as one word, as the CSV has it.
    pub fn name(self) -> &'static str {
        ["nothing", "restart", "adaptation"][self as usize]
    }
}

/// The parameters of one run, which are the same under each response.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// The seed of every random choice.
    pub seed: u64,
    /// How much of the plant's time is simulated.
    pub duration: Time,
    /// How long a person takes to order a restart, or to approve a plan.
    pub reaction: Time,
    /// How long a device takes to prepare a change.
    pub adaptation: Time,
}

/// The result of one run. Times are microseconds from the plant's start.
#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// The plant's quality over the run.
    pub quality: Curve,
    /// The lost quality in seconds, from the first fault on.
    pub loss: f64,
    /// How many events the devices have lost.
    pub events_lost: u64,
    /// When each restart was ordered.
    pub restarts: Vec<u64>,
    /// The run's incidents, each with its loss.
    pub incidents: Vec<Incident>,
}

impl Trial {
    /// Returns when each fault begins with this seed, in microseconds. The clock goes in whole milliseconds.
    pub fn onsets(&self, scenario: &Scenario) -> Vec<u64> {
        let mut rng = Rng::with_seed(self.seed);
        scenario
            .faults
            .iter()
            .map(|fault| fault.at.microseconds() + 1000 * rng.u64(..=scenario.spread.0 / 1_000_000))
            .collect()
    }

    /// Adds the microseconds that it has simulated to `progress`.
    pub(crate) fn run(
        &self,
        plant: &Plant,
        scenario: &Scenario,
        response: Response,
        progress: &AtomicU64,
    ) -> anyhow::Result<Outcome> {
        let mut rng = Rng::with_seed(self.seed);
        in_virtual_time(rng.fork(), async {
            let run = Run {
                plant,
                scenario,
                trial: self,
                response,
                site: Site::found(plant, rng.fork()).await?,
                arrangement: plant.arrangement.clone(),
                alarms: watch::Sender::default(),
                origin: (Instant::now(), now_us()),
                agenda: BTreeMap::new(),
                entries: 0,
                active: BTreeMap::new(),
                recording: Recording { capacity: POINTS, ..Recording::default() },
                restarts: Vec::new(),
                stage: Stage::Running { since_us: 0 },
            };
            run.play(progress).await
        })?
    }
}

enum Action<'a> {
    /// To this device, which takes it only if it has the port.
    Send(&'a str, &'a Trigger),
    /// These three have a fault's position.
    Begin(usize),
    Repeat(usize),
    End(usize),
    /// A device may have been silent, or back, for long enough to call for another arrangement.
    Review,
    Order,
    Stop,
    Start,
}

#[derive(PartialEq)]
enum Stage {
    Running {
        since_us: u64,
    },
    /// A restart is coming.
    Alarmed,
    Down,
}

struct Run<'a> {
    plant: &'a Plant,
    scenario: &'a Scenario,
    trial: &'a Trial,
    response: Response,
    site: Site,
    /// The one that the site was founded with.
    arrangement: Arrangement,
    /// When a goal was last reported as violated, where no manager runs.
    alarms: watch::Sender<u64>,
    /// When the plant has started. All other times are microseconds from then.
    origin: (Instant, u64),
    /// By its time, and then by its number among the `entries` so far.
    agenda: BTreeMap<(u64, u64), Action<'a>>,
    entries: u64,
    /// The faults that last, by their positions, with what each does to the blocks.
    active: BTreeMap<usize, Option<Defect>>,
    recording: Recording,
    /// When each was ordered, and the quality then.
    restarts: Vec<(u64, f64)>,
    stage: Stage,
}

/// It comes from the process, so no cut link holds it up.
fn send(engine: Arc<Native>, Trigger { event, values }: &Trigger) {
    let request = TriggerRequest { event: event.clone(), values: values.clone(), ..Default::default() };
    tokio::spawn(async move { engine.trigger(&request).await });
}

impl<'a> Run<'a> {
    fn now(&self) -> u64 {
        now_us() - self.origin.1
    }

    fn execution(&self) -> Execution {
        let is_defect = |fault: &Fault| matches!(fault.trouble, Trouble::Drops { .. } | Trouble::Sticks { .. });
        let compiles = self.trial.duration >= LONG_RUN && !self.scenario.faults.iter().any(is_defect);
        if compiles { Execution::Compiled } else { Execution::Interpreted }
    }

    fn after(&mut self, wait_us: u64, action: Action<'a>) {
        self.entries += 1;
        self.agenda.insert((self.now() + wait_us, self.entries), action);
    }

    async fn play(mut self, progress: &AtomicU64) -> anyhow::Result<Outcome> {
        let (mut alarms, end) = (self.alarms.subscribe(), self.trial.duration.microseconds());
        self.recording.follow(self.plant.policy.merits.iter().map(|merit| (&*merit.name, merit.weight)));
        self.site.net.wires().lags = vec![("/Prepare", Duration::from_nanos(self.trial.adaptation.0))];
        self.start().await?;
        if self.response == Response::Adaptation && self.plant.manifest.adaptation.approval == Approval::Manual {
            let (api, reaction_us) =
                (ClusterClient::new(&self.site.peers(ADMIN)?.1), self.trial.reaction.microseconds());
            tokio::spawn(person::approve(self.site.repository()?, api, reaction_us));
        }
        for (fault, onset) in self.trial.onsets(self.scenario).into_iter().enumerate() {
            self.after(onset, Action::Begin(fault));
        }
        let mut read_us = 0;
        while read_us < end {
            let reading = end.min(read_us + READING_US);
            let next = self.agenda.first_key_value().map_or(reading, |due| reading.min(due.0.0));
            tokio::select! {
                biased;
                () = sleep_until(self.origin.0 + Duration::from_micros(next)) => match self.agenda.first_entry() {
                    Some(due) if due.key().0 == next => {
                        let action = due.remove();
                        self.act(action).await?
                    }
                    _ => {
                        self.read_meters().await?;
                        progress.fetch_add(reading - std::mem::replace(&mut read_us, reading), Ordering::Relaxed);
                    }
                },
                Ok(()) = alarms.changed() => if let Stage::Running { since_us } = self.stage
                    && *alarms.borrow_and_update() >= self.origin.1 + since_us
                {
                    self.alarm();
                }
            }
        }
        self.conclude().await
    }

    fn alarm(&mut self) {
        if self.response == Response::Restart && matches!(self.stage, Stage::Running { .. }) {
            self.stage = Stage::Alarmed;
            self.after(self.trial.reaction.microseconds(), Action::Order);
        }
    }

    /// The one that an engineer would start the plant in now. If none helps, that is the present one.
    fn fitting_arrangement(&self) -> Arrangement {
        let (plant, troubles) = (self.plant, self.active.keys().map(|at| &self.scenario.faults[*at].trouble));
        let silenced =
            |device: &&str| troubles.clone().any(|trouble| trouble.silences(device, plant.policy.patience.silence));
        let absent = plant.devices().into_iter().filter(silenced).map(str::to_owned).collect();
        let found = plant
            .configure(&[], None)
            .ok()
            .and_then(|configuration| arrangements(plant, &configuration, &absent, &BTreeSet::new()).ok());
        found.into_iter().flatten().next().map_or_else(|| self.arrangement.clone(), |candidate| candidate.arrangement)
    }

    async fn start(&mut self) -> anyhow::Result<()> {
        self.stage = Stage::Running { since_us: self.now() };
        self.apply_faults().await?;
        let stand_in = (self.response != Response::Adaptation).then(|| person::alarms(self.alarms.clone()));
        self.site.start_manager(stand_in).await
    }

    async fn act(&mut self, action: Action<'a>) -> anyhow::Result<()> {
        match action {
            Action::Send(device, trigger) => {
                self.site.engine(device).into_iter().for_each(|engine| send(engine, trigger))
            }
            Action::Begin(fault) => {
                self.begin(fault).await;
                self.apply_faults().await?;
                self.after(self.plant.policy.patience.silence.microseconds(), Action::Review);
            }
            Action::Repeat(fault) => {
                if let Trouble::Events { triggers, every } = &self.scenario.faults[fault].trouble
                    && self.active.contains_key(&fault)
                {
                    for trigger in triggers {
                        self.site.engines().into_iter().for_each(|engine| send(engine, trigger));
                    }
                    every.iter().for_each(|every| self.after(every.microseconds(), Action::Repeat(fault)));
                }
            }
            Action::End(fault) => {
                self.active.remove(&fault);
                self.apply_faults().await?;
                self.after(self.plant.policy.patience.settle.microseconds(), Action::Review);
            }
            Action::Review if self.response == Response::Restart && self.fitting_arrangement() != self.arrangement => {
                self.alarm()
            }
            Action::Review => {}
            Action::Order => {
                self.read_meters().await?;
                let (now, time_us) = (self.now(), now_us());
                let level = self.recording.quality(time_us.saturating_sub(1)..time_us).before(time_us);
                let [stop, start] = self.plant.policy.restart.pause(now, level);
                self.restarts.push((now, level));
                self.after(stop - now, Action::Stop);
                self.after(start - now, Action::Start);
            }
            Action::Stop => {
                self.stage = Stage::Down;
                self.active.retain(|at, _| self.scenario.faults[*at].trouble.outlasts_a_restart());
                self.agenda.retain(|_, action| !matches!(action, Action::Send(..)));
                self.apply_faults().await?;
            }
            Action::Start => {
                let fitting = self.fitting_arrangement();
                if fitting != self.arrangement {
                    self.site.reinstall(&self.plant.arranged(&fitting)?).await?;
                    self.arrangement = fitting;
                }
                self.start().await?
            }
        }
        Ok(())
    }

    async fn begin(&mut self, position: usize) {
        let (fault, mut defect) = (&self.scenario.faults[position], None);
        match &fault.trouble {
            Trouble::Events { .. } => self.after(0, Action::Repeat(position)),
            Trouble::Death { .. } | Trouble::Link { .. } => {}
            Trouble::Drops { event, share } => defect = Some(Defect::Drops { event: event.clone(), share: *share }),
            Trouble::Sticks { output, value } => {
                let mut value = value.clone();
                for engine in self.site.engines() {
                    value = value.or(engine.read(output).await.ok());
                }
                defect = value.map(|value| Defect::Sticks { output: output.clone(), value });
            }
        }
        self.active.insert(position, defect);
        fault.lasts.into_iter().for_each(|lasts| self.after(lasts.microseconds(), Action::End(position)));
    }

    /// Makes the site as the faults that last have it. A device that starts gets the scenario's set-up.
    async fn apply_faults(&mut self) -> anyhow::Result<()> {
        self.read_meters().await?;
        let scenario = self.scenario;
        let troubles: Vec<&Trouble> = self.active.keys().map(|at| &scenario.faults[*at].trouble).collect();
        for name in self.plant.devices() {
            let is_dead = troubles.iter().any(|trouble| matches!(trouble, Trouble::Death { device } if device == name));
            if is_dead || self.stage == Stage::Down {
                self.site.switch_off(name).await?;
            } else if self.site.engine(name).is_none() {
                self.site.switch_on(name, self.execution()).await?;
                scenario
                    .setup
                    .iter()
                    .for_each(|(time, trigger)| self.after(time.microseconds(), Action::Send(name, trigger)));
            }
        }
        for engine in self.site.engines() {
            engine.inflict(self.active.values().flatten().cloned().collect()).await?;
        }
        let mut wires = self.site.net.wires();
        (wires.cuts, wires.delays) = Default::default();
        for trouble in troubles {
            match trouble {
                Trouble::Link { ends, delay: None } => wires.cuts.extend(self.site.ways(ends)),
                Trouble::Link { ends, delay: Some(delay) } => {
                    wires
                        .delays
                        .extend(self.site.ways(ends).into_iter().map(|way| (way, Duration::from_nanos(delay.0))));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A figure whose block has moved may be measured on two devices, of which one stands still.
    async fn read_meters(&mut self) -> anyhow::Result<()> {
        let (since_us, mut readings) = (now_us().saturating_sub(2 * READING_US), Vec::new());
        for engine in self.site.engines() {
            readings.extend(engine.measure(since_us).await?);
        }
        for track in &mut self.recording.tracks {
            let curves: Vec<&Curve> =
                readings.iter().filter(|reading| reading.0 == track.name).map(|reading| &reading.1).collect();
            match curves.is_empty() {
                true => track.miss(now_us()),
                false => track
                    .absorb(&Curve::combine(&curves, |levels| levels.iter().flatten().copied().fold(0.0, f64::max))),
            }
        }
        Ok(())
    }

    fn quality(&self, end: u64) -> Curve {
        let (origin, restart) = (self.origin.1, self.plant.policy.restart);
        let measured = self.recording.quality(origin..origin + end);
        let measured = Curve::new(measured.points().iter().map(|(time, level)| (time - origin, *level)), end);
        let impose =
            |quality: Curve, restarted: &(u64, f64)| restart.imposed(&quality, restarted.0, restarted.1).slice(0..end);
        self.restarts.iter().fold(measured, impose)
    }

    async fn conclude(self) -> anyhow::Result<Outcome> {
        let (repository, end) = (self.site.repository()?, self.trial.duration.microseconds());
        let first = self.trial.onsets(self.scenario).into_iter().min().filter(|onset| *onset < end).unwrap_or(0);
        let (quality, mut incidents) =
            (self.quality(end), repository.list::<Incident>(&repository.keys.series(Keys::INCIDENTS)).await?);
        for incident in &mut incidents {
            incident.steps.iter_mut().for_each(|step| step.time_us = step.time_us.saturating_sub(self.origin.1));
            incident.loss = None;
        }
        for (id, loss, _) in charge(&incidents, &quality.slice(first..end), &self.plant.policy) {
            incidents.iter_mut().filter(|incident| incident.id == id).for_each(|incident| incident.loss = Some(loss));
        }
        let (events_lost, restarts) =
            (self.site.events_lost().await?, self.restarts.iter().map(|restarted| restarted.0).collect());
        Ok(Outcome { loss: quality.loss(first..end), quality, events_lost, restarts, incidents })
    }
}
