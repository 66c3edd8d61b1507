//! How records are named, and where they are kept in the repository.

use std::path::Path;

use anyhow::Context;
use prost::Message;
use sha2::{Digest, Sha256};
use waterbear_platform::{disk, now_us};
use waterbear_proto::{AuditEntry, Step};
use waterbear_telemetry::Trace;

/// Returns the SHA-256 of a message's encoding, in hexadecimal.
pub fn hash(message: &impl Message) -> String {
    hex::encode(Sha256::digest(message.encode_to_vec()))
}

/// A record's file begins with the SHA-256 of the rest, as a protobuf field of 32 bytes with the number 2047. No record
/// has such a field, so a reader that knows of no checksum skips it.
const CHECKSUM_FIELD: [u8; 3] = [0xfa, 0x7f, 32];

/// Returns the bytes of a record's file, which begin with a checksum.
pub fn record_file(record: &impl Message) -> Vec<u8> {
    let body = record.encode_to_vec();
    [&CHECKSUM_FIELD[..], &Sha256::digest(&body), &body].concat()
}

fn decode_file<M: Message + Default>(bytes: &[u8]) -> anyhow::Result<M> {
    if let Some((sum, body)) = bytes.strip_prefix(&CHECKSUM_FIELD).and_then(<[u8]>::split_first_chunk::<32>) {
        anyhow::ensure!(Sha256::digest(body)[..] == sum[..], "it is damaged, for its checksum is wrong");
    }
    M::decode(bytes).context("it is damaged")
}

/// Reads the record in a file, if there is such a file. A file without a checksum is taken as it is.
pub fn read_record<M: Message + Default>(path: &Path) -> anyhow::Result<Option<M>> {
    let read = || disk::read(path)?.map(|bytes| decode_file(&bytes)).transpose();
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Returns the hash that an entry of the audit trail must have.
pub fn audit_hash(entry: &AuditEntry) -> String {
    hash(&AuditEntry { hash: String::new(), ..entry.clone() })
}

/// Turns a constant such as `PLAN_STATE_AWAITING_APPROVAL`, without the words of its `prefix`, into
/// `awaiting_approval`.
pub fn word(constant: &str, prefix: &str) -> String {
    constant.trim_start_matches(prefix).to_lowercase()
}

/// Makes a step that has just been taken.
pub fn step(name: &str, detail: impl Into<String>) -> Step {
    Step { name: name.to_owned(), time_us: now_us(), detail: detail.into() }
}

/// The keys of one plant's records.
#[derive(Clone, Debug)]
pub struct Keys(String);

impl Keys {
    /// The name of the series of plans.
    pub const PLANS: &str = "plans";
    /// The name of the series of incidents.
    pub const INCIDENTS: &str = "incidents";
    /// The name of the series of roll-outs.
    pub const ROLLOUTS: &str = "rollouts";
    /// The prefix of the keys that only the repository's own nodes may read and write.
    pub const CLUSTER: &str = "cluster/";
    /// The key of the roster.
    pub const ROSTER: &str = "cluster/roster";
    /// The prefix of the invitations' keys.
    pub const INVITATIONS: &str = "cluster/invitations/";
    /// The prefix of the audit trail's keys, which only the repository itself adds.
    pub const AUDIT: &str = "cluster/audit/";
    /// The prefix of the keys of all plants' records.
    pub const PLANTS: &str = "plants/";
    /// The prefix of the projects' keys.
    pub const PROJECTS: &str = "projects/";

    /// Returns the key of the audit entry with this number.
    pub fn audit(number: u64) -> String {
        format!("{}{number:020}", Self::AUDIT)
    }

    /// Makes the keys of the plant of this name.
    pub fn new(plant: &str) -> Keys {
        Keys(format!("{}{}/", Self::PLANTS, plant.replace('%', "%25").replace('/', "%2F")))
    }

    /// Makes the keys for what belongs to no one plant. No plant's name is written so.
    pub fn fleet() -> Keys {
        Keys(format!("{}%/", Self::PLANTS))
    }

    /// Splits a key into the keys of its plant and the rest of it. Returns `None` if it is not under [`Self::PLANTS`].
    pub fn split(key: &str) -> Option<(Keys, &str)> {
        let (_, rest) = key.strip_prefix(Self::PLANTS)?.split_once('/')?;
        Some((Keys(key[..key.len() - rest.len()].to_owned()), rest))
    }

    /// Returns the key that is written whenever any plant is about to use a project. The keys that start with it and a
    /// slash name those plants.
    pub fn users(project: &str) -> String {
        format!("{}users/{project}", Self::fleet().0)
    }

    /// Returns the key that is there while the plant may need a project.
    pub fn user_of(&self, project: &str) -> String {
        format!("{}/{}", Self::users(project), self.0)
    }

    /// Returns the key of the project with this hash.
    pub fn project(hash: &str) -> String {
        format!("{}{hash}", Self::PROJECTS)
    }

    /// Returns the prefix of all of the plant's keys.
    pub fn plant(&self) -> &str {
        &self.0
    }

    /// Returns the key that is written whenever the plant is about to use a project, and holds the name of its base.
    pub fn use_of(&self, project: &str) -> String {
        format!("{}projects/{project}", self.0)
    }

    /// Returns the key that, in the cluster's first plant, holds the name of the member whose manager is in office for
    /// all.
    pub fn manager(&self) -> String {
        format!("{}manager", self.0)
    }

    /// Returns the key that is there from when a backup is restored until the devices have been asked what they run.
    pub fn restored(&self) -> String {
        format!("{}restored", self.0)
    }

    /// Returns the key of the plant's current configuration.
    pub fn configuration(&self) -> String {
        format!("{}configuration", self.0)
    }

    /// Returns the key of the task timings that a device has reported.
    pub fn timings(&self, device: &str) -> String {
        format!("{}timings/{device}", self.0)
    }

    /// Returns the key that holds what has been prepared for one fault.
    pub fn prepared(&self, fault: &str) -> String {
        format!("{}prepared/{fault}", self.0)
    }

    /// Returns the prefix of the keys of a series of numbered records.
    pub fn series(&self, series: &str) -> String {
        format!("{}{series}/", self.0)
    }

    /// Returns the key of a series' record with this id.
    pub fn record(&self, series: &str, id: u64) -> String {
        format!("{}{id:012}", self.series(series))
    }

    /// Returns the trace of the adaptation that a record stands for.
    pub fn trace(&self, series: &str, id: u64, steps: &[Step]) -> Trace {
        Trace::of(&self.record(series, id), steps.first().map_or(0, |step| step.time_us))
    }

    /// Returns the prefix of the keys that change when a record is added to any series, or finished.
    pub fn agenda(&self) -> String {
        format!("{}unfinished/", self.0)
    }

    /// Returns the prefix of the keys that hold the ids of a series' unfinished records.
    pub fn unfinished(&self, series: &str) -> String {
        format!("{}{series}/", self.agenda())
    }

    /// Returns the key that holds a record's id for as long as the record is not finished.
    pub fn unfinished_record(&self, series: &str, id: u64) -> String {
        format!("{}{id:012}", self.unfinished(series))
    }

    /// Returns the key that holds the last id of a series.
    pub fn last_id(&self, series: &str) -> String {
        format!("{}last/{series}", self.0)
    }

    /// Returns the key that holds the id of the record that was made for a request, or of the latest incident about a
    /// subject.
    pub fn alias(&self, series: &str, name: &str) -> String {
        format!("{}aliases/{series}/{name}", self.0)
    }
}
