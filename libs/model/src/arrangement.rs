//! How a plant goes on without some of its devices. It is a file of a stored project, and never of the user's folder.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::diagnostic::{Code, Diagnostic, Location};
use crate::files::Files;
use crate::text::decode;

/// The name of the file that holds a stored project's arrangement.
pub const ARRANGEMENT: &str = "arrangement.toml";

/// How a plant goes on without some of its devices. The default is the normal arrangement, with every device there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Arrangement {
    /// The devices that the plant does without.
    pub absent: BTreeSet<String>,
    /// The device that runs each moved part in place of its own, by the name that the manifest lists as movable.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub moved: BTreeMap<String, String>,
    /// The routes of the production line. Without any, the line keeps its normal routes.
    #[serde(rename = "route", skip_serializing_if = "Vec::is_empty")]
    pub routes: Vec<WrittenRoute>,
}

/// One route of a product through a production line, as an arrangement's file writes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenRoute {
    /// The name of the product that takes the route.
    pub product: String,
    /// The route's stops: `STATION:FUNCTION` where work is done, and `STATION` where the workpiece only passes.
    pub path: Vec<String>,
    /// The route's weight in relation to the product's other routes. It is 1 by default.
    #[serde(default = "one")]
    pub weight: f64,
}

fn one() -> f64 {
    1.0
}

impl Arrangement {
    /// Makes the diagnostic for an arrangement that is wrong.
    pub fn problem(message: impl std::fmt::Display) -> Diagnostic {
        Diagnostic::new(Code::Arrangement, &Location::default(), format!("the arrangement is wrong: {message}"))
    }

    /// Reads an arrangement from its TOML text.
    pub fn parse(text: &str) -> Result<Arrangement, Diagnostic> {
        toml::from_str(text).map_err(|error| Self::problem(error.message()))
    }

    /// The arrangement among a project's files, or the normal one if there is none.
    pub fn of(files: &Files) -> Result<Arrangement, Diagnostic> {
        files.contents.get(ARRANGEMENT).map_or_else(|| Ok(Arrangement::default()), |bytes| Self::parse(&decode(bytes)))
    }

    /// The arrangement as TOML text, which is empty for the normal arrangement.
    pub fn text(&self) -> String {
        if *self == Arrangement::default() { String::new() } else { toml::to_string(self).unwrap_or_default() }
    }
}
