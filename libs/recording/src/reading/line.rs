//! One line of a trace, as JSON has it.

use std::borrow::Cow;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

#[derive(Deserialize)]
pub(super) struct Name<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

/// An object's members, whose values are not read yet.
#[derive(Default)]
pub(super) struct Members<'a>(pub(super) Vec<(Name<'a>, &'a RawValue)>);

impl<'a, 'de: 'a> Deserialize<'de> for Members<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members::default())
    }
}

impl<'a, 'de: 'a> Visitor<'de> for Members<'a> {
    type Value = Self;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some(member) = members.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// `docs/recordings.md` says what each field means. Others are ignored.
#[derive(Deserialize)]
pub(super) struct Line<'a> {
    pub(super) t_us: u64,
    pub(super) utc_us: Option<u64>,
    #[serde(borrow, default, deserialize_with = "name")]
    pub(super) event: Option<Cow<'a, str>>,
    #[serde(borrow, default, deserialize_with = "name")]
    pub(super) input: Option<Cow<'a, str>>,
    #[serde(borrow, default)]
    pub(super) data: Members<'a>,
    #[serde(borrow, default)]
    pub(super) before: Vec<Line<'a>>,
    pub(super) trigger: Option<Vec<String>>,
    #[serde(borrow)]
    pub(super) values: Option<Members<'a>>,
    #[serde(default)]
    pub(super) events: Vec<String>,
    #[serde(default)]
    pub(super) late: bool,
    #[serde(default)]
    pub(super) gap: bool,
    #[serde(default)]
    pub(super) paused: bool,
    #[serde(borrow)]
    pub(super) begins: Option<Members<'a>>,
    pub(super) whole: Option<String>,
    #[serde(borrow)]
    pub(super) state: Option<&'a RawValue>,
    pub(super) device: Option<String>,
    pub(super) slack_us: Option<u64>,
    pub(super) columns: Option<Vec<String>>,
    #[serde(default)]
    pub(super) inputs: Vec<String>,
    #[serde(default)]
    pub(super) enforced: Vec<String>,
}

/// Serde borrows no text that is inside an option by itself.
fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Cow<'de, str>>, D::Error> {
    Name::deserialize(deserializer).map(|name| Some(name.0))
}

impl Line<'_> {
    pub(super) fn parse(text: &str) -> Result<Line<'_>, serde_json::Error> {
        serde_json::from_str(text)
    }
}
