//! How a plant goes on without some of its devices. It is a file of a stored project, and never of the user's folder.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::diagnostic::{Code, Diagnostic, Location};
use crate::files::Files;
use crate::text::decode;

pub const ARRANGEMENT: &str = "arrangement.toml";

/// The default is the normal one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Arrangement {
    pub absent: BTreeSet<String>,
    /// The device that runs each of these in place of its own, by the name that the manifest lists as movable.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub moved: BTreeMap<String, String>,
    /// Without any, the line keeps its normal routes.
    #[serde(rename = "route", skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<WrittenRoute>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenRoute {
    pub product: String,
    /// `STATION:FUNCTION` where work is done, and `STATION` where the workpiece only passes.
    pub path: Vec<String>,
    /// In relation to the product's other routes.
    #[serde(default = "one")]
    pub weight: f64,
}

fn one() -> f64 {
    1.0
}

impl Arrangement {
    pub fn problem(message: impl std::fmt::Display) -> Diagnostic {
        Diagnostic::new(Code::Arrangement, &Location::default(), format!("the arrangement is wrong: {message}"))
    }

    pub fn parse(text: &str) -> Result<Arrangement, Diagnostic> {
        toml::from_str(text).map_err(|error| Self::problem(error.message()))
    }

    pub fn of(files: &Files) -> Result<Arrangement, Diagnostic> {
        files.contents.get(ARRANGEMENT).map_or_else(|| Ok(Arrangement::default()), |bytes| Self::parse(&decode(bytes)))
    }

    /// Empty for the normal one.
    pub fn text(&self) -> String {
        if *self == Arrangement::default() { String::new() } else { toml::to_string(self).unwrap_or_default() }
    }
}
