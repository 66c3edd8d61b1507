//! The manifest's plant model, and the faults to play against it.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Setting;

/// A block that stands for a part of the process. The real plant runs without it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    /// A block of the system whose place it takes, or a new name.
    pub block: Setting,
    #[serde(rename = "type")]
    pub ty: Setting,
    #[serde(default)]
    pub parameters: BTreeMap<Setting, Setting>,
    /// Each reads `Block.OUTPUT -> Block.INPUT`, within the network that has the block.
    #[serde(default)]
    pub wires: Vec<Setting>,
    /// One of the system's, or a new one.
    pub device: Option<Setting>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(default)]
    pub description: String,
    pub duration: Setting,
    /// Lines as in an input file. They are played after each cold start.
    #[serde(default)]
    pub setup: Vec<Setting>,
    /// From a detection until a person approves the fix or orders a restart.
    pub reaction: Option<Setting>,
    /// What the devices take to carry out a plan.
    pub adaptation: Option<Setting>,
    /// A seed makes each fault up to this much later.
    pub spread: Option<Setting>,
    #[serde(default, rename = "fault")]
    pub faults: Vec<Fault>,
}

/// It has one of `trigger`, `dies`, `drops`, `sticks`, `cut` and `slow`.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fault {
    pub at: Setting,
    pub lasts: Option<Setting>,
    /// An event with values, as in an input file, and how often it is repeated.
    pub trigger: Option<Setting>,
    pub every: Option<Setting>,
    /// A device.
    pub dies: Option<Setting>,
    /// An output event, and the share of it that is lost.
    pub drops: Option<Setting>,
    pub share: Option<f64>,
    /// An output, and its value unless that is the last one.
    pub sticks: Option<Setting>,
    pub value: Option<Setting>,
    /// The two ends of a link, or one device for all of its links.
    pub cut: Option<Vec<Setting>>,
    pub slow: Option<Vec<Setting>>,
    pub delay: Option<Setting>,
}
