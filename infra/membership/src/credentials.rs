//! A member's file: its secret keys, whom it trusts, and where it finds the others.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use anyhow::Context;
use prost::Message;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use waterbear_platform::disk;
use waterbear_proto::{Member, MemberRole, Roster};

use crate::directory::Directory;
use crate::votes::{PublicKey, SecretKey};

const MAX_FILE_BYTES: u64 = 128 << 20;

/// The contents of a member's file. The type has no `Debug`, so that its keys cannot end up in a log.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    /// The plant that the member was enrolled with.
    pub plant: String,
    /// The member's name in the roster.
    pub name: String,
    /// For a client: the addresses of the nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<String>,
    /// The hash of the project that the devices may run, until a certified plan leads to another.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub project: String,
    /// The project that an empty repository starts with, beside this file.
    pub project_file: Option<String>,
    /// For a node that the repository began with: the ids of all such nodes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub founders: Vec<u64>,
    /// The owner's public key, with which the list of validators is checked.
    pub owner: Option<PublicKey>,
    /// The owner's secret key, which signs the list of validators. The founding admin gets it.
    pub owner_key: Option<SecretKey>,
    /// The version of the latest list of validators that was signed from this file, and took effect.
    pub signed: Option<u64>,
    /// The certificate of the cluster's authority, in PEM.
    pub authority: String,
    /// The authority's private key, in PEM. It is empty except for a node of the repository.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub authority_key: String,
    /// The member's certificate, in PEM. If it is empty, the member shows none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub certificate: String,
    /// The private key of the member's certificate, in PEM.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub key: String,
    /// For a member that listens: the roster as it was at enrolment, in hexadecimal.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    roster: String,
    /// Other addresses under which this member reaches some of the others, such as a proxy's.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub via: BTreeMap<String, String>,
    /// The keys with which the member's validators sign their votes, by the validators' names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub validator_keys: BTreeMap<String, SecretKey>,
    /// The keys with which the member's devices sign their votes, by the devices' names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub device_keys: BTreeMap<String, SecretKey>,
}

/// The text of a member's file, as any editor may have saved it.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(length as u64 <= MAX_FILE_BYTES, "cannot read {}: it is larger than 128 MiB", path.display());
    let encoding = match bytes[..] {
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        _ if str::from_utf8(&bytes).is_ok() => encoding_rs::UTF_8,
        _ => encoding_rs::WINDOWS_1252,
    };
    Ok(encoding.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Reads a TOML file. An error names the line but does not show it, because it may hold a key.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let text = read_text(path)?;
    toml::from_str(&text).map_err(|error| {
        let line =
            1 + text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count();
        // Serde quotes a value of the wrong type.
        let message =
            if error.message().starts_with("invalid type") { "this is of the wrong type" } else { error.message() };
        anyhow::anyhow!("{}:{line}: {message}", path.display())
    })
}

impl Credentials {
    /// Reads a member's file, and warns if other users have access to it.
    pub fn read(path: &Path) -> anyhow::Result<Credentials> {
        let credentials = read_toml(path)?;
        #[cfg(unix)]
        if std::fs::metadata(path).is_ok_and(|metadata| std::os::unix::fs::MetadataExt::mode(&metadata) & 0o007 != 0) {
            tracing::warn!("other users can read the keys in {0}; run `chmod 600 {0}`", path.display());
        }
        Ok(credentials)
    }

    /// Replaces a member's file in one step.
    pub fn write(&self, path: &Path) -> anyhow::Result<()> {
        disk::write(path, toml::to_string(self)?.as_bytes()).with_context(|| format!("cannot write {}", path.display()))
    }

    /// Stores the roster that the member starts with.
    pub fn set_roster(&mut self, roster: &Roster) {
        self.roster = hex::encode(roster.encode_to_vec());
    }

    /// Returns the roster that the member starts with. A client knows the nodes only by their addresses, and has no
    /// keys for them.
    pub fn roster(&self) -> anyhow::Result<Roster> {
        if !self.roster.is_empty() {
            let bytes = hex::decode(&self.roster).ok();
            return bytes.and_then(|bytes| Roster::decode(&bytes[..]).ok()).context("its roster is damaged");
        }
        anyhow::ensure!(!self.nodes.is_empty(), "no node is listed");
        let roles = [MemberRole::Knowledge, MemberRole::Manager].map(i32::from).to_vec();
        let node = |address: &String| Member {
            name: address.clone(),
            address: address.clone(),
            roles: roles.clone(),
            ..Member::default()
        };
        Ok(Roster { members: self.nodes.iter().map(node).collect(), ..Roster::default() })
    }

    /// Returns credentials with the same keys, for calls to the nodes at these addresses.
    pub fn as_client(&self, nodes: Vec<String>) -> Credentials {
        Credentials { nodes, roster: String::new(), ..self.clone() }
    }

    /// Returns what these credentials say of the member and its cluster, without the secrets.
    pub fn directory(&self) -> Directory {
        let Credentials { plant, project, name, owner, .. } = self.clone();
        Directory { home: plant.clone(), plant, project, name, owner }
    }
}
