//! How records are named, and where they are kept in the repository.

use std::time::{SystemTime, UNIX_EPOCH};

use prost::Message;
use sha2::{Digest, Sha256};
use waterbear_proto::Step;

pub fn hash(message: &impl Message) -> String {
    hex::encode(Sha256::digest(message.encode_to_vec()))
}

pub fn now_us() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

/// A step that has just been taken.
pub fn step(name: &str, detail: impl Into<String>) -> Step {
    Step { name: name.to_owned(), time_us: now_us(), detail: detail.into() }
}

pub(crate) fn random_bytes() -> [u8; 32] {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).expect("the operating system provides random numbers");
    bytes
}

pub fn random_number() -> u64 {
    random_bytes().iter().take(8).fold(0, |number, byte| number << 8 | u64::from(*byte))
}

pub fn random_id() -> String {
    hex::encode(&random_bytes()[..16])
}

/// The keys of one plant's records.
#[derive(Clone, Debug)]
pub struct Keys(String);

impl Keys {
    pub const PLANS: &str = "plans";
    pub const INCIDENTS: &str = "incidents";

    pub fn new(plant: &str) -> Keys {
        Keys(format!("plants/{}/", plant.replace('%', "%25").replace('/', "%2F")))
    }

    pub fn project(hash: &str) -> String {
        format!("projects/{hash}")
    }

    pub fn configuration(&self) -> String {
        format!("{}configuration", self.0)
    }

    pub fn timings(&self, device: &str) -> String {
        format!("{}timings/{device}", self.0)
    }

    /// Holds what has been prepared for one fault.
    pub fn prepared(&self, fault: &str) -> String {
        format!("{}prepared/{fault}", self.0)
    }

    /// What the keys of a series of numbered records start with.
    pub fn series(&self, series: &str) -> String {
        format!("{}{series}/", self.0)
    }

    pub fn record(&self, series: &str, id: u64) -> String {
        format!("{}{id:012}", self.series(series))
    }

    /// What the keys start with that change when a record is added to any series, or finished.
    pub fn agenda(&self) -> String {
        format!("{}unfinished/", self.0)
    }

    /// What the keys start with that hold the ids of a series' unfinished records.
    pub fn unfinished(&self, series: &str) -> String {
        format!("{}{series}/", self.agenda())
    }

    pub fn unfinished_record(&self, series: &str, id: u64) -> String {
        format!("{}{id:012}", self.unfinished(series))
    }

    pub(crate) fn last_id(&self, series: &str) -> String {
        format!("{}last/{series}", self.0)
    }

    /// Holds the id of the record that was made for a request, or of the latest incident about a subject.
    pub(crate) fn alias(&self, series: &str, name: &str) -> String {
        format!("{}aliases/{series}/{name}", self.0)
    }
}
