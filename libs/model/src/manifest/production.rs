//! The manifest's account of a production line.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::Setting;

/// A production line, as the manifest writes it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Production {
    /// The application that gets the line's blocks. By default, the system's first.
    pub application: Option<Setting>,
    /// The station where workpieces come on to the line. By default, it is the first.
    pub entry: Option<Setting>,
    /// The station where workpieces leave the line. By default, it is the last.
    pub exit: Option<Setting>,
    /// The line's stations.
    #[serde(rename = "station")]
    pub stations: Vec<Station>,
    /// The links between the stations.
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    /// The products that the line makes.
    #[serde(rename = "product")]
    pub products: Vec<Product>,
}

/// A station of a production line.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Station {
    /// The station's name, which its block has too.
    pub name: Setting,
    /// Where the station runs, as `DEVICE` or `DEVICE.RESOURCE`.
    pub device: Option<Setting>,
    /// The functions that the station performs, each with the time that it takes.
    #[serde(default)]
    pub functions: BTreeMap<Setting, Setting>,
    /// The station's tools, by the function that each performs.
    #[serde(default)]
    pub tools: BTreeMap<Setting, Tool>,
    /// The time that the station takes to pass a workpiece on.
    pub handling: Option<Setting>,
}

/// The project's own blocks that perform a function.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tool {
    /// The input event that starts the work.
    pub start: Setting,
    /// The output event that says that the work is done.
    pub done: Setting,
}

/// A link that carries workpieces from one station to another.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    /// The name of the station that the link starts at.
    pub from: Setting,
    /// The name of the station that the link leads to.
    pub to: Setting,
    /// For how long one workpiece occupies the link. By default, it takes no time.
    pub time: Option<Setting>,
    /// Whether there is also a link in the opposite direction.
    #[serde(default)]
    pub both_ways: bool,
}

/// A product that a line makes.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Product {
    /// The product's name.
    pub name: Setting,
    /// The functions that make the product, in order.
    pub recipe: Vec<Setting>,
    /// The product's part of the mix. It is 1 by default.
    pub share: Option<u16>,
}
