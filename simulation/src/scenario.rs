//! A manifest's scenario, in terms of its plant.

use waterbear_engine::{Script, Stimulus, Time};
use waterbear_model::{Code, Diagnostic, Diagnostics, Setting};
use waterbear_plant::{Plant, time_setting};

use crate::fault::Fault;

/// About what a prepared fix takes on a real cluster.
const ADAPTATION: Time = Time(10_000_000);

/// An event and its values, as `trigger` takes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trigger {
    /// The full name of the event's port.
    pub event: String,
    /// The values that go with the event, each as `PORT=VALUE`.
    pub values: Vec<String>,
}

impl Trigger {
    /// One for each of its events, since a subapplication's may lead to several.
    pub(crate) fn all_of(stimulus: &Stimulus, plant: &Plant) -> Vec<Trigger> {
        let flat = plant.flat();
        let values: Vec<String> =
            stimulus.values.iter().map(|(port, value)| format!("{}={value}", flat.port_name(*port))).collect();
        stimulus.events.iter().map(|event| Trigger { event: flat.port_name(*event), values: values.clone() }).collect()
    }
}

/// A manifest's scenario, checked against its plant.
pub struct Scenario {
    /// What the scenario is about, in the manifest's words.
    pub description: String,
    /// How much of the plant's time is simulated.
    pub duration: Time,
    /// The events that a device gets whenever it starts, each with its time from that start.
    pub setup: Vec<(Time, Trigger)>,
    /// The faults, in the order of their times.
    pub faults: Vec<Fault>,
    /// How long a person takes to order a restart, or to approve a plan.
    pub reaction: Time,
    /// How long a device takes to prepare a change.
    pub adaptation: Time,
    /// The most by which a seed delays each fault.
    pub spread: Time,
}

impl Scenario {
    /// The longest that an adaptation may take. A device that takes longer to vote counts as not answering.
    pub const MAX_ADAPTATION: Time = Time(9_000_000_000);

    /// Reads the scenario in a plant's manifest. Fails if there is none, or if it does not fit the plant.
    pub fn of(plant: &Plant) -> Result<Scenario, Diagnostics> {
        let (manifest, mut diagnostics) = (&plant.manifest, Diagnostics::default());
        let written = manifest.scenario.as_ref().ok_or_else(|| {
            Diagnostic::new(
                Code::Manifest,
                &manifest.start(),
                format!("the manifest of {} has no [scenario]", plant.name),
            )
            .help("add one with duration = \"60s\", and a [[scenario.fault]] with at = \"10s\" and dies = \"DEVICE\"")
        })?;
        let mut time = |setting: Option<&Setting>, least: u64, most| {
            setting.and_then(|setting| diagnostics.take(time_setting(manifest, setting, Time(least), most)))
        };
        let duration = time(Some(&written.duration), 1_000_000, None).unwrap_or_default();
        let adaptation = time(written.adaptation.as_ref(), 0, Some(Self::MAX_ADAPTATION)).unwrap_or(ADAPTATION);
        let [reaction, spread] =
            [&written.reaction, &written.spread].map(|setting| time(setting.as_ref(), 0, None).unwrap_or_default());
        let mut script = Script::default();
        for line in &written.setup {
            diagnostics.take(script.push(line.get_ref(), &manifest.locate(line), plant.flat()));
        }
        let stimuli = script.stimuli(&plant.program, plant.library()).map_err(|errors| diagnostics.extend(errors));
        let triggers =
            |(time, stimulus): (Time, Stimulus)| std::iter::repeat(time).zip(Trigger::all_of(&stimulus, plant));
        let setup = stimuli.unwrap_or_default().into_iter().flat_map(triggers).collect();
        let mut faults: Vec<Fault> =
            written.faults.iter().filter_map(|fault| diagnostics.take(Fault::bind(fault, plant))).collect();
        faults.sort_by_key(|fault| fault.at);
        let description = written.description.clone();
        diagnostics.or(Scenario { description, duration, setup, faults, reaction, adaptation, spread })
    }
}
