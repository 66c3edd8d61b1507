//! A manifest's fault scenario, and what it does to the plant when nobody adapts.

use waterbear_engine::{Machine, Observer, Script, Sent, Stimulus, Time};
use waterbear_model::{Code, Diagnostic, Diagnostics, Location, Port, PortKind, Setting};
use waterbear_reconfigure::Plant;

use crate::resilience::resilience_loss;

/// The most events at one instant.
const CHAIN_LIMIT: u64 = 1_000_000;

pub struct Scenario {
    pub description: String,
    pub duration: Time,
    pub setup: Vec<(Time, Stimulus)>,
    pub fault: (Time, Stimulus),
    pub product: Port,
    /// The time between two good parts when nothing is wrong, as measured in a run without the fault.
    pub period: Time,
    pub restart: Time,
    /// The loss if the plant is stopped when a goal is first violated, and after `restart` starts cold and mended.
    pub restart_loss: Time,
}

/// What a run in virtual time gave.
struct Production {
    product: Port,
    parts: Vec<Time>,
    violation: Option<Time>,
}

impl Observer for Production {
    fn sent(&mut self, event: &Sent) {
        self.parts.extend((event.port == self.product).then_some(event.time));
    }

    fn goal(&mut self, time: Time, _: &str, violated: bool) {
        self.violation = self.violation.or(violated.then_some(time));
    }
}

impl Scenario {
    pub fn of(plant: &Plant) -> Result<Scenario, Diagnostics> {
        let manifest = &plant.manifest;
        let problem =
            |setting: &Setting, message: &str| Diagnostic::new(Code::Manifest, &manifest.locate(setting), message);
        let written = manifest.scenario.as_ref().ok_or_else(|| {
            Diagnostic::new(
                Code::Manifest,
                &Location::default(),
                format!("the manifest of {} has no [scenario]", plant.name),
            )
        })?;
        let time = |setting: &Setting| {
            Time::parse(setting.get_ref()).ok_or_else(|| problem(setting, "expected a time such as \"5s\""))
        };
        let stimuli = |lines: &[Setting]| {
            let mut script = Script::default();
            lines.iter().try_for_each(|line| script.push(line.get_ref(), &manifest.locate(line), plant.flat()))?;
            script.stimuli(&plant.program, plant.library())
        };
        let (duration, restart, setup) = (time(&written.duration)?, time(&written.restart)?, stimuli(&written.setup)?);
        let fault = stimuli(std::slice::from_ref(&written.fault))?
            .pop()
            .ok_or_else(|| problem(&written.fault, "expected a time and an event"))?;
        let product = plant.flat().port(written.product.get_ref(), &[PortKind::EventOutput]);
        let product = product.map_err(|error| error.at(Code::Manifest, &manifest.locate(&written.product)))?;

        let program = plant.configure(&[], None)?.program;
        let run = |stimuli: &[(Time, Stimulus)]| {
            let (mut machine, mut production) =
                (Machine::new(program.clone()), Production { product, parts: Vec::new(), violation: None });
            machine.start(None, &mut production);
            let played = machine.play(stimuli, Some(duration), CHAIN_LIMIT, &mut production);
            played.map(|()| production).map_err(|unfinished| problem(&written.duration, &unfinished.to_string()))
        };
        let (healthy, faulty) = (run(&setup)?, run(&in_order(&setup, &fault))?);
        let period = healthy.parts.windows(2).map(|pair| Time(pair[1].0 - pair[0].0)).max();
        let period = period
            .ok_or_else(|| problem(&written.product, "the plant makes fewer than two parts within the duration"))?;
        let stop = faulty
            .violation
            .ok_or_else(|| problem(&written.fault, "this fault violates no goal within the duration"))?;

        let resumed = |time: Time| Time((stop.0 + time.0).saturating_add(restart.0));
        let parts: Vec<Time> = faulty
            .parts
            .into_iter()
            .filter(|time| *time <= stop)
            .chain(healthy.parts.into_iter().map(resumed))
            .collect();
        let restart_loss = resilience_loss(&parts, period, resumed(duration));
        Ok(Scenario {
            description: written.description.clone(),
            duration,
            setup,
            fault,
            product,
            period,
            restart,
            restart_loss,
        })
    }

    /// The set-up and the fault, in order of time.
    pub fn stimuli(&self) -> Vec<(Time, Stimulus)> {
        in_order(&self.setup, &self.fault)
    }
}

fn in_order(setup: &[(Time, Stimulus)], fault: &(Time, Stimulus)) -> Vec<(Time, Stimulus)> {
    let mut stimuli = [setup, std::slice::from_ref(fault)].concat();
    stimuli.sort_by_key(|(time, _)| *time);
    stimuli
}
