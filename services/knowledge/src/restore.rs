//! Seeds a new node's folder from a backup.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use prost::Message;
use sha2::{Digest, Sha256};
use waterbear_membership::{Keys, find_member, set_keys};
use waterbear_platform::now_us;
use waterbear_proto::{Entry, Roster, StateImage};

use crate::image::encode_image;
use crate::ledger::Ledger;
use crate::medium::OnDisk;
use crate::store::seal;
use crate::worker::{Settings, Tuning};

/// Says which node a backup is restored for, and with which other members.
pub struct Restoration<'a> {
    /// The name of the member that is restored.
    pub member: &'a str,
    /// The id of the key that the member has now.
    pub key: &'a str,
    /// A roster to use in place of the backup's, if it is a later one.
    pub roster: Option<Roster>,
    /// Whether the node goes on alone, so that the other nodes lose their keys.
    pub alone: bool,
}

fn put(image: &mut StateImage, key: &str, value: &impl Message) {
    let revision = image.position.as_ref().map_or(0, |position| position.index);
    image.entries.retain(|entry| entry.key != key);
    image.entries.push(Entry { key: key.to_owned(), value: value.encode_to_vec(), revision });
    image.entries.sort_by(|a, b| a.key.cmp(&b.key));
}

/// Makes a node's folder from a backup, and returns the names of the nodes that vote afterwards. Each of those that is
/// given the same backup and roster gets the same state.
pub fn restore(mut image: StateImage, folder: &Path, restoration: Restoration) -> anyhow::Result<Vec<String>> {
    let Restoration { member, key, roster, alone } = restoration;
    if let Some(plant) = roster.as_ref().map(|roster| &roster.excerpt_for).filter(|plant| !plant.is_empty()) {
        anyhow::bail!("this roster has only the members of {plant}; take the roster.pb of a node");
    }
    let stored = image.entries.iter().find(|entry| entry.key == Keys::ROSTER).context("the backup has no roster")?;
    let stored = Roster::decode(&stored.value[..])?;
    let (known, mut roster) =
        (stored.last_node, roster.filter(|given| given.version > stored.version).unwrap_or(stored));
    let restored =
        find_member(&roster, member).filter(|listed| listed.node != 0 && listed.keys.iter().any(|held| held == key));
    let id = restored.map(|listed| listed.node).with_context(|| {
        format!(
            "{member} and its key are not in the backup's roster\n  \
             help: if this is its cluster's backup, add --roster with the roster.pb of any member's data folder"
        )
    })?;
    // The others could otherwise come back as a majority of their own, and be believed.
    for other in roster.members.iter_mut().filter(|other| alone && other.node != 0 && other.node != id) {
        set_keys(other, Vec::new());
        roster.version = now_us().max(roster.version + 1);
    }
    let position = image.position.get_or_insert_default();
    let votes = |node: u64| node == id || position.voters.contains(&node) || node > known;
    let voters: Vec<_> = roster.members.iter().filter(|voter| !voter.keys.is_empty() && votes(voter.node)).collect();
    (position.voters, position.learners) = (voters.iter().map(|voter| voter.node).collect(), Vec::new());
    position.voters.sort_unstable();
    put(&mut image, Keys::ROSTER, &roster);
    let plants = image
        .entries
        .iter()
        .filter_map(|entry| Keys::split(&entry.key).filter(|keys| keys.0.configuration() == entry.key));
    for mark in plants.map(|split| split.0).chain([Keys::fleet()]).map(|keys| keys.restored()).collect::<Vec<_>>() {
        put(&mut image, &mark, &true);
    }
    seal(&mut image);
    let lineage = Sha256::digest(image.encode_to_vec()).first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
    image.position.get_or_insert_default().lineage = lineage;

    ensure!(!folder.exists(), "{} exists; move it away first", folder.display());
    // A folder that is half written must never look like a new node's.
    let draft = folder.with_extension("restoring");
    let _ = std::fs::remove_dir_all(&draft);
    let settings = Settings {
        folder: draft.clone(),
        id,
        founders: Vec::new(),
        medium: Arc::new(OnDisk),
        tuning: Tuning::default(),
    };
    Ledger::open(&Arc::new(settings))?.install(&encode_image(&image))?;
    std::fs::rename(&draft, folder)?;
    Ok(voters.into_iter().map(|voter| voter.name.clone()).collect())
}
