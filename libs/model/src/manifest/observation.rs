//! What the manifest says about a plant that Waterbear only looks at.

use serde::Deserialize;

use super::Setting;

/// A `[[signal]]` table: one value of a controller that runs by itself.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Signal {
    /// The name by which goals read the value, such as `Pump` or `Tank.Level`.
    pub name: Option<Setting>,
    /// In the place of a name, the port of the project that has this value.
    pub port: Option<Setting>,
    /// The type of a named signal. It is `BOOL` by default.
    #[serde(rename = "type")]
    pub ty: Option<Setting>,
    /// Where the value is read, written as a communication block's ID. Without one, only recordings have it.
    pub id: Option<Setting>,
    /// Whether the controller commands the value, so that a fix could hold it. Otherwise it is a measurement.
    #[serde(default)]
    pub command: bool,
    /// After how long without a message the value is no longer known.
    pub stale: Option<Setting>,
}

/// The `[observation]` table.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Observation {
    /// The time between two samples.
    pub period: Option<Setting>,
}
