//! The manifest's bindings of blocks to equipment.

use serde::Deserialize;
use toml::Spanned;

use super::Setting;

/// A list, or its only item.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged, expecting = "expected a name or a list of names")]
pub enum Several<T> {
    /// A list of items.
    Many(Vec<T>),
    /// One item, which is written without brackets.
    One(T),
}

impl<T> Several<T> {
    /// The items, however they were written.
    pub fn as_slice(&self) -> &[T] {
        match self {
            Several::Many(items) => items,
            Several::One(item) => std::slice::from_ref(item),
        }
    }
}

/// An `[[io]]` table, which binds one block to equipment.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Io {
    /// The name of the block that is bound.
    pub block: Setting,
    /// The equipment's address, written as a communication block's ID.
    pub id: Option<Setting>,
    /// The data ports of a vendor's type, unless those are OUT or IN.
    pub ports: Option<Vec<Setting>>,
    /// What is sent when the device stops or is fenced.
    pub safe: Option<Spanned<Several<toml::Value>>>,
    /// Whether an output keeps its last value when the device stops or is fenced.
    #[serde(default)]
    pub hold: bool,
    /// Whether the block sends INITO when its link goes and when that comes back, as it does by default.
    pub announce: Option<bool>,
    /// The ports of the plant model that stand for the equipment.
    pub model: Option<Spanned<Several<String>>>,
}
