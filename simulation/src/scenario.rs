//! A manifest's scenario, in terms of its plant.

use waterbear_engine::{Script, Stimulus, Time};
use waterbear_model::{Code, Diagnostic, Diagnostics, Setting};
use waterbear_reconfigure::{Plant, time_setting};

use crate::fault::Fault;

/// About what a prepared fix takes on a real cluster.
const ADAPTATION: Time = Time(10_000_000);

/// An event and its values, as `trigger` takes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trigger {
    pub event: String,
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

pub struct Scenario {
    pub description: String,
    pub duration: Time,
    pub setup: Vec<(Time, Trigger)>,
    pub faults: Vec<Fault>,
    pub reaction: Time,
    pub adaptation: Time,
    pub spread: Time,
}

impl Scenario {
    /// A device that takes longer to vote counts as not answering.
    pub const MAX_ADAPTATION: Time = Time(9_000_000_000);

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
            setting.and_then(|own| diagnostics.take(time_setting(manifest, own, Time(least), most)))
        };
        let duration = time(Some(&written.duration), 1_000_000, None).unwrap_or_default();
        let adaptation = time(written.adaptation.as_ref(), 0, Some(Self::MAX_ADAPTATION)).unwrap_or(ADAPTATION);
        let [reaction, spread] =
            [&written.reaction, &written.spread].map(|own| time(own.as_ref(), 0, None).unwrap_or_default());
        let mut script = Script::default();
        for line in &written.setup {
            diagnostics.take(script.push(line.get_ref(), &manifest.locate(line), plant.flat()));
        }
        let stimuli = script.stimuli(&plant.program, plant.library()).map_err(|errors| diagnostics.extend(errors));
        let triggers = |(time, own): (Time, Stimulus)| std::iter::repeat(time).zip(Trigger::all_of(&own, plant));
        let setup = stimuli.unwrap_or_default().into_iter().flat_map(triggers).collect();
        let mut faults: Vec<Fault> =
            written.faults.iter().filter_map(|own| diagnostics.take(Fault::bind(own, plant))).collect();
        faults.sort_by_key(|own| own.at);
        let description = written.description.clone();
        diagnostics.or(Scenario { description, duration, setup, faults, reaction, adaptation, spread })
    }
}
