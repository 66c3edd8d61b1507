//! The manifest's plant model, and the faults to play against it.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Setting;

/// A block that stands for a part of the process. The real plant runs without it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// The name of a block of the system whose place the model takes, or a new name.
    pub block: Setting,
    /// The name of the model's block type.
    #[serde(rename = "type")]
    pub ty: Setting,
    /// The model's parameters, by the name of the input.
    #[serde(default)]
    pub parameters: BTreeMap<Setting, Setting>,
    /// The model's connections. Each reads `Block.OUTPUT -> Block.INPUT`, within the network that has the block.
    #[serde(default)]
    pub wires: Vec<Setting>,
    /// The device that runs the model, which is one of the system's or a new one.
    pub device: Option<Setting>,
}

/// A simulated run of a plant, with the faults that happen in it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    /// What the scenario shows, for people to read.
    #[serde(default)]
    pub description: String,
    /// How long the run lasts.
    pub duration: Setting,
    /// The lines, as in an input file, that are played after each cold start.
    #[serde(default)]
    pub setup: Vec<Setting>,
    /// The time from a detection until a person approves the fix or orders a restart.
    pub reaction: Option<Setting>,
    /// The time that the devices take to carry out a plan.
    pub adaptation: Option<Setting>,
    /// The most by which a seed makes each fault later.
    pub spread: Option<Setting>,
    /// The faults to play.
    #[serde(default, rename = "fault")]
    pub faults: Vec<Fault>,
}

/// One fault of a scenario. It has one of `trigger`, `dies`, `drops`, `sticks`, `cut` and `slow`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    /// When the fault begins.
    pub at: Setting,
    /// How long the fault lasts. Without this, it stays for good.
    pub lasts: Option<Setting>,
    /// An event to send, with values as in an input file.
    pub trigger: Option<Setting>,
    /// The time after which `trigger` is repeated.
    pub every: Option<Setting>,
    /// The device that dies.
    pub dies: Option<Setting>,
    /// An output event that gets lost.
    pub drops: Option<Setting>,
    /// The share of the `drops` event that is lost.
    pub share: Option<f64>,
    /// An output that is stuck.
    pub sticks: Option<Setting>,
    /// The value that the output is stuck at, unless that is its last one.
    pub value: Option<Setting>,
    /// The two ends of a link that is cut, or one device for all of its links.
    pub cut: Option<Vec<Setting>>,
    /// The two ends of a link that is slow, or one device for all of its links.
    pub slow: Option<Vec<Setting>>,
    /// How long each message takes on a slow link.
    pub delay: Option<Setting>,
}
