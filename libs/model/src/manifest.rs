//! `waterbear.toml`: a plant's goals, and what may be done to meet them.

pub mod io;
pub mod observation;
pub mod production;
pub mod simulation;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use crate::diagnostic::{Code, Diagnostic, Location};

/// A string from the manifest, which [`Manifest::locate`] can place.
pub type Setting = Spanned<String>;

/// The contents of a `waterbear.toml`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    /// The plant's name.
    pub name: Option<Setting>,
    /// The system file that the manifest applies to, relative to the manifest's folder.
    pub system: Option<Setting>,
    /// The goals that the plant is to keep.
    #[serde(default, rename = "goal")]
    pub goals: Vec<Goal>,
    /// What proofs may rely on, each in the form of a goal.
    #[serde(default, rename = "assume")]
    pub assumptions: Vec<Goal>,
    /// What the plant's surroundings may do.
    #[serde(default)]
    pub environment: Environment,
    /// What may be done to keep the goals, and when.
    #[serde(default)]
    pub adaptation: Adaptation,
    /// The settings of each device, by its name.
    #[serde(default, rename = "device")]
    pub devices: BTreeMap<Setting, DeviceLimits>,
    /// What stands in for each type that has no behaviour.
    #[serde(default)]
    pub bindings: BTreeMap<Setting, Binding>,
    /// The bindings of blocks to equipment.
    #[serde(default)]
    pub io: Vec<io::Io>,
    /// The values that are read from a controller which runs by itself.
    #[serde(default, rename = "signal")]
    pub signals: Vec<observation::Signal>,
    /// How such a controller is sampled.
    #[serde(default)]
    pub observation: observation::Observation,
    /// The periodic tasks.
    #[serde(default, rename = "task")]
    pub tasks: Vec<Task>,
    /// What a restart keeps, and what it costs.
    #[serde(default)]
    pub restart: Restart,
    /// The worst-case execution times.
    #[serde(default)]
    pub timing: Timing,
    /// The blocks that may move off a lost device.
    #[serde(default)]
    pub placement: Placement,
    /// The production line, if the plant has one.
    pub production: Option<production::Production>,
    /// The measures of how well the plant does.
    #[serde(default, rename = "merit")]
    pub merits: Vec<Merit>,
    /// The blocks of the plant model.
    #[serde(default, rename = "model")]
    pub models: Vec<simulation::Model>,
    /// The faults to play against the plant model, if there are any.
    pub scenario: Option<simulation::Scenario>,
    #[serde(skip)]
    file: Arc<str>,
    #[serde(skip)]
    text: String,
}

/// A property that a plant is to keep, or that proofs may assume.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Goal {
    /// The goal's name.
    pub name: Setting,
    /// A Boolean expression over ports that must never be true.
    pub never: Option<Setting>,
    /// For how long `never` may be true.
    #[serde(rename = "for")]
    pub lasting: Option<Setting>,
    /// An event, or a condition that becomes true, after which `then` is due.
    pub when: Option<Setting>,
    /// The event or condition that must follow `when`.
    pub then: Option<Setting>,
    /// How soon `then` must follow.
    pub within: Option<Setting>,
    /// Conditions of which only `limit` may be true at once.
    pub exclusive: Option<Spanned<Vec<Setting>>>,
    /// How many of `exclusive` may be true at once. It is 1 by default.
    pub limit: Option<Spanned<i64>>,
    /// For how long a place stays closed to the others after one of `exclusive` has left it.
    pub gap: Option<Setting>,
    /// The condition or the number that the keys from `needs` to `max_change` are about.
    pub signal: Option<Setting>,
    /// A condition without which the signal may not rise.
    pub needs: Option<Setting>,
    /// For how long the signal must have been off before it rises.
    pub min_off: Option<Setting>,
    /// For how long the signal must have been on before it falls.
    pub min_on: Option<Setting>,
    /// How often the signal may rise within `per`.
    pub max_starts: Option<Spanned<i64>>,
    /// The least and the greatest value of the signal.
    pub range: Option<Spanned<Vec<f64>>>,
    /// By how much the signal may differ from its value `per` earlier.
    pub max_change: Option<Spanned<f64>>,
    /// The time that `max_starts` or `max_change` is for.
    pub per: Option<Setting>,
    /// An event, or a condition that becomes true, for which a held command also waits.
    pub release: Option<Setting>,
    /// Events that come in this order, again and again. Each reads `EVENT[guard]`.
    pub order: Option<Vec<Setting>>,
    /// A limit on how often an event may come in a row.
    pub in_a_row: Option<InARow>,
    /// An automaton that must stay out of its bad states.
    pub automaton: Option<PropertyAutomaton>,
    /// A block of the project's own that watches the goal.
    pub monitor: Option<Monitor>,
    /// A pattern that runs start with, whose probability is bounded.
    pub probability: Option<Setting>,
    /// The events whose share of the events in `among` is bounded.
    pub share: Option<Setting>,
    /// The events of which `share` is a part.
    pub among: Option<Setting>,
    /// The lower bound on the probability or the share.
    pub at_least: Option<f64>,
    /// The upper bound on the probability or the share.
    pub at_most: Option<f64>,
}

impl Goal {
    /// The ways in which the goal says what must not happen, as messages name them.
    pub fn statements(&self) -> Vec<&'static str> {
        let given = [
            (self.never.is_some(), "`never`"),
            (self.when.is_some(), "`when`"),
            (self.exclusive.is_some(), "`exclusive`"),
            (self.signal.is_some(), "`signal`"),
            (self.order.is_some(), "`order`"),
            (self.in_a_row.is_some(), "`in_a_row`"),
            (self.automaton.is_some(), "an automaton"),
        ];
        given.into_iter().filter(|(is_given, _)| *is_given).map(|(_, name)| name).collect()
    }
}

/// A goal that limits how often an event may come in a row.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct InARow {
    /// The event that is counted, which may have a guard.
    pub event: Setting,
    /// How many times in a row the event may come.
    pub at_most: u32,
    /// The events that end a row. Without them, it is the same event when its guard does not hold.
    pub reset: Option<Vec<Setting>>,
}

/// A goal that is given as an automaton over events.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PropertyAutomaton {
    /// The name of the state that the automaton starts in.
    pub initial: Setting,
    /// The states in which the goal is violated.
    pub bad: Vec<Setting>,
    /// The transitions, each of which reads `FROM -> TO EVENT[guard]`.
    pub transitions: Vec<Setting>,
}

/// A basic block of the project's own that watches a goal.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Monitor {
    /// The name of the monitor's block type.
    #[serde(rename = "type")]
    pub ty: Setting,
    /// For each event of the system, the monitor's input event that it reaches.
    pub events: BTreeMap<Setting, Setting>,
    /// For each output of the system, the monitor's input that it reaches.
    #[serde(default)]
    pub data: BTreeMap<Setting, Setting>,
    /// The monitor's parameters, by the name of the input.
    #[serde(default)]
    pub parameters: BTreeMap<Setting, Setting>,
    /// The Boolean output or the output event by which the monitor says that the goal is violated.
    pub alarm: Setting,
    /// The output event that takes an alarm event back.
    pub clear: Option<Setting>,
}

/// What a plant's surroundings may do.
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

/// What may be done to keep a plant's goals, and when.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Adaptation {
    /// The output events and the pins' requests that generated enforcers may touch.
    pub controllable: Vec<Setting>,
    /// The events that no enforcer may touch.
    pub protected: Vec<Setting>,
    /// The outputs that report on the plant, where their connections do not show that.
    pub measurements: Vec<Setting>,
    /// The outputs that command the plant, where their connections do not show that.
    pub commands: Vec<Setting>,
    /// Whether a person must approve each certified plan.
    pub approval: Approval,
    /// Whether a goal that the model can violate is guarded beforehand, as it is by default.
    pub prevent: Option<bool>,
    /// Whether certified fixes are put on their devices before any fault. By default, that is as `prevent` says.
    pub arm: Option<bool>,
    /// Whether strategies are certified for faults that have not happened, as they are by default.
    pub prepare: Option<bool>,
    /// How long a device may be silent before it counts as lost.
    pub silence: Option<Setting>,
    /// How long a fault must have been gone before the plant returns to normal.
    pub settle: Option<Setting>,
}

impl Adaptation {
    /// Whether certified fixes are put on their devices before any fault.
    pub fn arms(&self) -> bool {
        self.arm.or(self.prevent).unwrap_or(true)
    }
}

/// The blocks that may move off a lost device.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Placement {
    /// The blocks, subapplications or applications that may move, each with the I/O that it needs.
    pub movable: BTreeMap<Setting, Vec<Setting>>,
    /// How long the lease lasts without which a device that has movable blocks stands still.
    pub lease: Option<Setting>,
}

/// Who approves a certified plan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Approval {
    /// A plan needs no approval as a rule. Some always do, such as one whose fix costs production.
    #[default]
    Automatic,
    /// A person approves each plan.
    Manual,
}

/// The settings of one device.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DeviceLimits {
    /// The I/O that the device is wired to.
    #[serde(default)]
    pub io: Vec<String>,
    /// The most enforcers that the device takes. It vetoes a plan that needs more.
    pub max_enforcers: Option<usize>,
    /// The most memory that the device gives to its blocks, in KiB. It vetoes a plan that needs more.
    pub max_memory_kib: Option<usize>,
    /// The real-time priority of the engine's thread.
    pub priority: Option<u8>,
    /// The number of the processor that the engine's thread is pinned to.
    pub cpu: Option<usize>,
    /// The runtime that executes the device's blocks.
    #[serde(default)]
    pub runtime: Runtime,
}

/// What executes a device's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Runtime {
    /// Waterbear's own engine runs the blocks.
    #[default]
    Waterbear,
    /// 4diac FORTE runs the blocks.
    Forte,
}

/// Worst-case execution times, for the analysis of a change.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Timing {
    /// The time of one activation of any block that `blocks` does not name.
    pub activation: Option<Setting>,
    /// The time of one activation, by the name of a block or of a type.
    pub blocks: BTreeMap<Setting, Setting>,
    /// The time of one operation of a change, by the name of its action.
    pub operations: BTreeMap<Setting, Setting>,
    /// The time of the messages between devices that switch together.
    pub handover: Option<Setting>,
}

/// A periodic task, which is the chain of events that a timer starts.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Task {
    /// The timer's output event that starts each run.
    pub source: Setting,
    /// The time from one run to the next.
    pub period: Setting,
    /// The longest that the task's chain takes. Without it, the time is worked out or measured.
    pub execution: Option<Setting>,
}

/// What a restart keeps, and what it costs.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Restart {
    /// Variables that keep their values.
    pub retain: Vec<Setting>,
    /// For how long the plant stands still.
    pub downtime: Option<Setting>,
    /// How long the plant takes from full quality to none, or back.
    pub ramp: Option<Setting>,
}

/// What stands in for a type that has no behaviour.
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
    /// The measure's name.
    pub name: Setting,
    /// The measure's weight in the plant's quality, in relation to the others.
    pub weight: Option<f64>,
    /// The event that marks one good part, of which one is due in each `period`.
    pub event: Option<Setting>,
    /// The time in which one good part is due.
    pub period: Option<Setting>,
    /// The most time that early parts can make up for.
    pub slack: Option<Setting>,
    /// An output, a number or a Boolean, whose value gives the quality.
    pub output: Option<Setting>,
    /// The output's value at no quality.
    pub worst: Option<f64>,
    /// The output's value at full quality.
    pub best: Option<f64>,
    /// The name of a goal. Quality is full while that goal holds.
    pub goal: Option<Setting>,
}

impl Manifest {
    /// Reads a manifest from its text. `file` is the name that diagnostics give it.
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

    /// The location of the manifest's first line.
    pub fn start(&self) -> Location {
        self.at(0)
    }

    /// The location of the line on which a setting stands.
    pub fn locate<T>(&self, setting: &Spanned<T>) -> Location {
        self.at(setting.span().start)
    }

    /// Makes a diagnostic about a setting, at its line.
    pub fn problem(&self, setting: &Setting, message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Code::Manifest, &self.locate(setting), message)
    }

    /// The settings of the device of this name, in any letter case, or the defaults if it has none.
    pub fn limits(&self, device: &str) -> DeviceLimits {
        self.devices
            .iter()
            .find(|(name, _)| name.get_ref().eq_ignore_ascii_case(device))
            .map(|(_, limits)| limits.clone())
            .unwrap_or_default()
    }

    /// What stands in for the type of this name, in any letter case, if the manifest says.
    pub fn binding(&self, type_name: &str) -> Option<Binding> {
        self.bindings
            .iter()
            .find(|(name, _)| name.get_ref().eq_ignore_ascii_case(type_name))
            .map(|(_, binding)| *binding)
    }
}
