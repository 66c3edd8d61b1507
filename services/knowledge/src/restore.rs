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
use crate::keeper::{Settings, Tuning};
use crate::ledger::Ledger;
use crate::medium::OnDisk;
use crate::store::seal;

pub struct Restoration<'a> {
    /// The member that is restored, and the key that it has now.
    pub member: &'a str,
    pub key: &'a str,
    /// A later one than the backup's.
    pub roster: Option<Roster>,
    /// The other nodes lose their keys.
    pub alone: bool,
}

fn put(image: &mut StateImage, key: &str, value: &impl Message) {
    let revision = image.position.as_ref().map_or(0, |own| own.index);
    image.entries.retain(|own| own.key != key);
    image.entries.push(Entry { key: key.to_owned(), value: value.encode_to_vec(), revision });
    image.entries.sort_by(|a, b| a.key.cmp(&b.key));
}

/// Returns the names of the nodes that vote afterwards. Each of those that is given the same gets the same state.
pub fn restore(mut image: StateImage, folder: &Path, restoration: Restoration) -> anyhow::Result<Vec<String>> {
    let Restoration { member, key, roster, alone } = restoration;
    if let Some(plant) = roster.as_ref().map(|own| &own.excerpt_for).filter(|own| !own.is_empty()) {
        anyhow::bail!("this roster has only the members of {plant}; take the roster.pb of a node");
    }
    let stored = image.entries.iter().find(|own| own.key == Keys::ROSTER).context("the backup has no roster")?;
    let stored = Roster::decode(&stored.value[..])?;
    let (known, mut roster) = (stored.last_node, roster.filter(|own| own.version > stored.version).unwrap_or(stored));
    let own = find_member(&roster, member).filter(|own| own.node != 0 && own.keys.iter().any(|own| own == key));
    let id = own.map(|own| own.node).with_context(|| {
        format!(
            "{member} and its key are not in the backup's roster\n  \
             help: if this is its cluster's backup, add --roster with the roster.pb of any member's data folder"
        )
    })?;
    // The others could otherwise come back as a majority of their own, and be believed.
    for other in roster.members.iter_mut().filter(|own| alone && own.node != 0 && own.node != id) {
        set_keys(other, Vec::new());
        roster.version = now_us().max(roster.version + 1);
    }
    let position = image.position.get_or_insert_default();
    let votes = |node: u64| node == id || position.voters.contains(&node) || node > known;
    let voters: Vec<_> = roster.members.iter().filter(|own| !own.keys.is_empty() && votes(own.node)).collect();
    (position.voters, position.learners) = (voters.iter().map(|own| own.node).collect(), Vec::new());
    position.voters.sort_unstable();
    put(&mut image, Keys::ROSTER, &roster);
    let plants =
        image.entries.iter().filter_map(|own| Keys::split(&own.key).filter(|keys| keys.0.configuration() == own.key));
    for mark in plants.map(|own| own.0).chain([Keys::fleet()]).map(|keys| keys.restored()).collect::<Vec<_>>() {
        put(&mut image, &mark, &true);
    }
    seal(&mut image);
    let lineage = Sha256::digest(image.encode_to_vec()).first_chunk().map_or(0, |own| u64::from_be_bytes(*own));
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
    Ok(voters.into_iter().map(|own| own.name.clone()).collect())
}
