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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Health {
    #[default]
    Sound,
    Full,
    /// The power goes in the middle of the next write.
    Doomed,
    Off,
}

#[derive(Default)]
pub struct Platter {
    pub health: Health,
    pub skips_syncs: bool,
    pub files: BTreeMap<PathBuf, Vec<u8>>,
    head: Option<LogHead>,
    entries: Vec<Entry>,
    /// Each with whether it resets the log.
    unsynced: Vec<(LogHead, Vec<Entry>, bool)>,
}

impl Platter {
    /// Whether a write reaches the disk, and what its writer is told.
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
            let replaced = entries.first().map_or(u64::MAX, |own| own.index);
            self.entries.retain(|own| !reset && own.index > head.base_index && own.index < replaced);
            self.entries.extend(entries);
            self.head = Some(head);
        }
    }

    /// Returns how many writes are lost.
    pub fn cut_power(&mut self, rng: &mut Rng) -> usize {
        self.write_back(if rng.bool() { 0 } else { rng.usize(..=self.unsynced.len()) });
        std::mem::take(&mut self.unsynced).len()
    }

    /// The index of the last entry that has been written.
    pub fn last_index(&self) -> u64 {
        let written = self.entries.iter().chain(self.unsynced.iter().flat_map(|own| &own.1));
        written.last().map_or(0, |own| own.index)
    }
}

#[derive(Clone, Default)]
pub struct Drive(Arc<Mutex<Platter>>);

impl Drive {
    pub fn platter(&self) -> MutexGuard<'_, Platter> {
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
        let mut seen = Platter { head, entries, unsynced, ..Platter::default() };
        seen.write_back(platter.unsynced.len());
        Ok((Box::new(self.clone()), seen.head, seen.entries))
    }

    fn table(&self, _: &Path, _: u64) -> anyhow::Result<Box<dyn Table>> {
        Ok(Box::new(Map(BTreeMap::new())))
    }
}
