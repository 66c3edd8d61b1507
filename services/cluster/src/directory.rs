//! Who is in a cluster. Every member is given this at enrolment, and trusts no key that is not in it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::votes::PublicKey;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Directory {
    pub plant: String,
    /// The hash of the project that the devices may run, until a certified plan leads to another.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub project: String,
    /// Goes with every request.
    pub token: String,
    #[serde(rename = "node")]
    pub nodes: Vec<Node>,
    #[serde(rename = "validator", default, skip_serializing_if = "Vec::is_empty")]
    pub validators: Vec<Voter>,
    #[serde(rename = "device", default, skip_serializing_if = "Vec::is_empty")]
    pub devices: Vec<Voter>,
    /// The address of each outside generator, by its name. None of them is given the token.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub generators: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Node {
    pub id: u64,
    pub address: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Voter {
    pub name: String,
    pub address: String,
    pub key: PublicKey,
}

impl Directory {
    /// The part that a client needs.
    pub fn for_client(&self) -> Directory {
        Directory {
            plant: self.plant.clone(),
            token: self.token.clone(),
            nodes: self.nodes.clone(),
            ..Directory::default()
        }
    }
}
