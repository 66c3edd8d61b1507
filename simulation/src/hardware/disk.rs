//! A machine's disk, which can fill up, and loses what was not synced when the power goes.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use raft::eraftpb::Entry;
use waterbear_knowledge::{Journal, Medium, Recovered, Table};
use waterbear_proto::LogHead;

/// The system writes back by itself once this many writes wait.
const WRITE_BACK: usize = 200;

/// How a simulated disk takes writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    /// Writes succeed.
    #[default]
    Sound,
    /// Writes fail for lack of space.
    Full,
    /// The power goes in the middle of the next write.
    Doomed,
    /// The power has gone, and no write reaches the disk.
    Off,
}

/// The contents and the condition of a simulated disk.
#[derive(Default)]
pub struct DiskState {
    /// How the disk takes writes now.
    pub health: Health,
    /// Whether the disk ignores the log's syncs, so that a power cut can lose what was acknowledged.
    pub skips_syncs: bool,
    /// The whole files on the disk, by their paths.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    head: Option<LogHead>,
    entries: Vec<Entry>,
    /// Each with whether it resets the log.
    unsynced: Vec<(LogHead, Vec<Entry>, bool)>,
}

impl DiskState {
    /// Returns whether a write reaches the disk, and what its writer is told.
    pub fn admit(&mut self) -> (bool, io::Result<()>) {
        match self.health {
            Health::Sound => (true, Ok(())),
            Health::Full => (false, Err(io::ErrorKind::StorageFull.into())),
            before => {
                self.health = Health::Off;
                (before == Health::Doomed, Err(io::Error::other("the power has gone")))
            }
        }
    }

    fn write_back(&mut self, count: usize) {
        for (head, entries, reset) in self.unsynced.drain(..count) {
            let replaced = entries.first().map_or(u64::MAX, |entry| entry.index);
            self.entries.retain(|entry| !reset && entry.index > head.base_index && entry.index < replaced);
            self.entries.extend(entries);
            self.head = Some(head);
        }
    }

    /// Loses a random tail of the writes that were not synced, and returns how many are lost.
    pub fn cut_power(&mut self, rng: &mut Rng) -> usize {
        self.write_back(if rng.bool() { 0 } else { rng.usize(..=self.unsynced.len()) });
        std::mem::take(&mut self.unsynced).len()
    }

    /// Returns the index of the last entry that has been written to the log, or 0 if there is none.
    pub fn last_index(&self) -> u64 {
        let written = self.entries.iter().chain(self.unsynced.iter().flat_map(|write| &write.1));
        written.last().map_or(0, |entry| entry.index)
    }
}

/// A simulated disk, which a node of the repository can use as its medium. Clones share the disk.
#[derive(Clone, Default)]
pub struct Drive(Arc<Mutex<DiskState>>);

impl Drive {
    /// Locks the disk, and returns its contents and condition.
    pub fn platter(&self) -> MutexGuard<'_, DiskState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Journal for Drive {
    fn write(&mut self, head: &LogHead, entries: &[Entry], reset: bool, sync: bool) -> anyhow::Result<()> {
        let mut platter = self.platter();
        let (lands, result) = platter.admit();
        platter.unsynced.extend(lands.then(|| (*head, entries.to_vec(), reset)));
        result?;
        let waiting = platter.unsynced.len();
        if (sync && !platter.skips_syncs) || waiting >= WRITE_BACK {
            platter.write_back(waiting);
        }
        Ok(())
    }
}

struct Map(BTreeMap<String, Vec<u8>>);

impl Table for Map {
    fn get(&self, key: &str) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, start: &str, visit: &mut dyn FnMut(&str, &[u8]) -> bool) -> anyhow::Result<()> {
        self.0.range(start.to_owned()..).all(|(key, value)| visit(key, value));
        Ok(())
    }

    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<()> {
        match value {
            Some(value) => self.0.insert(key, value),
            None => self.0.remove(&key),
        };
        Ok(())
    }

    fn bytes_taken(&self) -> u64 {
        0
    }
}

impl Medium for Drive {
    /// A process that starts reads what its predecessor wrote, synced or not.
    fn journal(&self, _: &Path) -> anyhow::Result<Recovered> {
        let platter = self.platter();
        let (head, entries, unsynced) = (platter.head, platter.entries.clone(), platter.unsynced.clone());
        let mut seen = DiskState { head, entries, unsynced, ..DiskState::default() };
        seen.write_back(platter.unsynced.len());
        Ok((Box::new(self.clone()), seen.head, seen.entries))
    }

    fn table(&self, _: &Path, _: u64) -> anyhow::Result<Box<dyn Table>> {
        Ok(Box::new(Map(BTreeMap::new())))
    }
}
