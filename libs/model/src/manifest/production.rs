//! The manifest's account of a production line.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Setting;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Production {
    /// The application that gets the line's blocks. By default, the system's first.
    pub application: Option<Setting>,
    /// Where workpieces come on to the line, and where they leave it. By default, the first and the last station.
    pub entry: Option<Setting>,
    pub exit: Option<Setting>,
    #[serde(rename = "station")]
    pub stations: Vec<Station>,
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    #[serde(rename = "product")]
    pub products: Vec<Product>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Station {
    pub name: Setting,
    /// `DEVICE` or `DEVICE.RESOURCE`.
    pub device: Option<Setting>,
    /// The time that each takes.
    #[serde(default)]
    pub functions: BTreeMap<Setting, Setting>,
    /// By function.
    #[serde(default)]
    pub tools: BTreeMap<Setting, Tool>,
    /// The time that it takes to pass a workpiece on.
    pub handling: Option<Setting>,
}

/// The project's own blocks that perform a function.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tool {
    pub start: Setting,
    pub done: Setting,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub from: Setting,
    pub to: Setting,
    pub time: Option<Setting>,
    #[serde(default)]
    pub both_ways: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Product {
    pub name: Setting,
    pub recipe: Vec<Setting>,
    /// Its part of the mix.
    pub share: Option<u16>,
}
