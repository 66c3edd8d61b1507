//! `waterbear.toml`: a plant's goals, and what may be done to meet them.

pub mod io;
pub mod production;
pub mod simulation;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use crate::diagnostic::{Code, Diagnostic, Location};

/// A string from the manifest, which [`Manifest::locate`] can place.
pub type Setting = Spanned<String>;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    pub name: Option<Setting>,
    pub system: Option<Setting>,
    #[serde(default, rename = "goal")]
    pub goals: Vec<Goal>,
    /// What proofs may rely on, each in the form of a goal.
    #[serde(default, rename = "assume")]
    pub assumptions: Vec<Goal>,
    #[serde(default)]
    pub environment: Environment,
    #[serde(default)]
    pub adaptation: Adaptation,
    #[serde(default, rename = "device")]
    pub devices: BTreeMap<Setting, DeviceLimits>,
    /// What stands in for each type that has no behaviour.
    #[serde(default)]
    pub bindings: BTreeMap<Setting, Binding>,
    #[serde(default)]
    pub io: Vec<io::Io>,
    #[serde(default, rename = "task")]
    pub tasks: Vec<Task>,
    #[serde(default)]
    pub restart: Restart,
    #[serde(default)]
    pub timing: Timing,
    #[serde(default)]
    pub placement: Placement,
    pub production: Option<production::Production>,
    #[serde(default, rename = "merit")]
    pub merits: Vec<Merit>,
    #[serde(default, rename = "model")]
    pub models: Vec<simulation::Model>,
    pub scenario: Option<simulation::Scenario>,
    #[serde(skip)]
    file: Arc<str>,
    #[serde(skip)]
    text: String,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Goal {
    pub name: Setting,
    pub never: Option<Setting>,
    /// Events that come in this order, again and again. Each reads `EVENT[guard]`.
    pub order: Option<Vec<Setting>>,
    pub in_a_row: Option<InARow>,
    pub automaton: Option<PropertyAutomaton>,
    pub monitor: Option<Monitor>,
    /// A pattern that runs start with.
    pub probability: Option<Setting>,
    /// Events, whose share of the events in `among` is meant.
    pub share: Option<Setting>,
    pub among: Option<Setting>,
    pub at_least: Option<f64>,
    pub at_most: Option<f64>,
}

impl Goal {
    /// The ways in which it says what must not happen.
    pub fn statements(&self) -> Vec<&'static str> {
        let given = [
            (self.never.is_some(), "`never`"),
            (self.order.is_some(), "`order`"),
            (self.in_a_row.is_some(), "`in_a_row`"),
            (self.automaton.is_some(), "an automaton"),
        ];
        given.into_iter().filter(|own| own.0).map(|own| own.1).collect()
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InARow {
    pub event: Setting,
    pub at_most: u32,
    /// The events that end a row. Without them, it is the same event when its guard does not hold.
    pub reset: Option<Vec<Setting>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PropertyAutomaton {
    pub initial: Setting,
    /// The states in which the goal is violated.
    pub bad: Vec<Setting>,
    /// Each reads `FROM -> TO EVENT[guard]`.
    pub transitions: Vec<Setting>,
}

/// A basic block of the project's own that watches a goal.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    #[serde(rename = "type")]
    pub ty: Setting,
    /// From an event of the system to the input event that it reaches.
    pub events: BTreeMap<Setting, Setting>,
    /// From an output of the system to the input that it reaches.
    #[serde(default)]
    pub data: BTreeMap<Setting, Setting>,
    #[serde(default)]
    pub parameters: BTreeMap<Setting, Setting>,
    /// A Boolean output, or an output event.
    pub alarm: Setting,
    /// The output event that takes an alarm event back.
    pub clear: Option<Setting>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Environment {
    /// Whether an input event that has no connection may come. Otherwise only equipment sends events.
    pub unwired: bool,
}

impl Default for Environment {
    fn default() -> Self {
        Environment { unwired: true }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Adaptation {
    pub controllable: Vec<Setting>,
    pub protected: Vec<Setting>,
    /// Outputs that report on the plant, and outputs that command it, where their connections do not show that.
    pub measurements: Vec<Setting>,
    pub commands: Vec<Setting>,
    pub approval: Approval,
    /// Whether a goal that the model can violate is guarded beforehand, as it is by default.
    pub prevent: Option<bool>,
    /// Whether strategies are certified for faults that have not happened, as they are by default.
    pub prepare: Option<bool>,
    /// How long a device may be silent before it counts as lost.
    pub silence: Option<Setting>,
    /// How long a fault must have been gone before the plant returns to normal.
    pub settle: Option<Setting>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Placement {
    /// Blocks, subapplications or applications, each with the I/O that it needs.
    pub movable: BTreeMap<Setting, Vec<Setting>>,
    pub lease: Option<Setting>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Approval {
    #[default]
    Automatic,
    Manual,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeviceLimits {
    /// What it is wired to.
    #[serde(default)]
    pub io: Vec<String>,
    pub max_enforcers: Option<usize>,
    pub max_memory_kib: Option<usize>,
    /// The real-time priority of the engine's thread, and its processor.
    pub priority: Option<u8>,
    pub cpu: Option<usize>,
    #[serde(default)]
    pub runtime: Runtime,
}

/// What executes a device's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Runtime {
    #[default]
    Waterbear,
    Forte,
}

/// Worst-case execution times, for the analysis of a change.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Timing {
    /// One activation of any block that `blocks` does not name.
    pub activation: Option<Setting>,
    /// By the name of a block or of a type.
    pub blocks: BTreeMap<Setting, Setting>,
    /// By the name of an action.
    pub operations: BTreeMap<Setting, Setting>,
    /// The messages between devices that switch together.
    pub handover: Option<Setting>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Task {
    /// A timer's output event.
    pub source: Setting,
    pub period: Setting,
    /// The longest that its chain takes. Without it, the time is worked out or measured.
    pub execution: Option<Setting>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Restart {
    /// Variables that keep their values.
    pub retain: Vec<Setting>,
    /// For how long the plant stands still, and how long it takes from full quality to none or back.
    pub downtime: Option<Setting>,
    pub ramp: Option<Setting>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Binding {
    /// The block does nothing by itself. Its output events come from `trigger`.
    Environment,
}

/// One measure of how well the plant does. It has one of `event`, `output` and `goal`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Merit {
    pub name: Setting,
    pub weight: Option<f64>,
    /// Marks one good part, of which one is due in each `period`. Early ones make up for at most `slack`.
    pub event: Option<Setting>,
    pub period: Option<Setting>,
    pub slack: Option<Setting>,
    /// A number or a Boolean, with its values at no quality and at full quality.
    pub output: Option<Setting>,
    pub worst: Option<f64>,
    pub best: Option<f64>,
    pub goal: Option<Setting>,
}

impl Manifest {
    pub fn parse(text: &str, file: &str) -> Result<Manifest, Diagnostic> {
        let blank = Manifest { file: file.into(), text: text.to_owned(), ..Manifest::default() };
        match toml::from_str(text) {
            Ok(manifest) => Ok(Manifest { file: blank.file, text: blank.text, ..manifest }),
            Err(error) => {
                let message =
                    error.message().replace("unknown field", "unknown key").replace("missing field", "missing key");
                Err(Diagnostic::new(Code::Manifest, &blank.at(error.span().map_or(0, |span| span.start)), message))
            }
        }
    }

    fn at(&self, offset: usize) -> Location {
        let breaks = self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        Location::line(&self.file, breaks as u32 + 1)
    }

    pub fn start(&self) -> Location {
        self.at(0)
    }

    pub fn locate<T>(&self, setting: &Spanned<T>) -> Location {
        self.at(setting.span().start)
    }

    pub fn problem(&self, setting: &Setting, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Manifest, &self.locate(setting), message)
    }

    pub fn limits(&self, device: &str) -> DeviceLimits {
        self.devices
            .iter()
            .find(|(name, _)| name.get_ref().eq_ignore_ascii_case(device))
            .map(|own| own.1.clone())
            .unwrap_or_default()
    }

    pub fn binding(&self, type_name: &str) -> Option<Binding> {
        self.bindings.iter().find(|(name, _)| name.get_ref().eq_ignore_ascii_case(type_name)).map(|own| *own.1)
    }
}
