//! Where the log and the state lie: raft-engine and sled, unless a simulation stands in for them.

use std::path::Path;

use anyhow::Context;
use prost::Message;
use raft::eraftpb::Entry;
use raft_engine::{Command, Engine, LogBatch, MessageExt, ReadableSize};
use waterbear_platform::disk::make_folder;
use waterbear_proto::LogHead;

use crate::table::Sled;

/// The durable store of a node's Raft log.
pub trait Journal: Send {
    /// Writes the head and some entries. All in one step, it drops the entries up to the head's base, or every one if
    /// `reset`, and puts `entries` in place of any from their first index on. Without `sync`, a power cut may undo
    /// that.
    fn write(&mut self, head: &LogHead, entries: &[Entry], reset: bool, sync: bool) -> anyhow::Result<()>;
}

/// An ordered map that need not outlast its process.
pub trait Table: Send {
    /// Returns a key's value, or `None` if the key is absent.
    fn get(&self, key: &str) -> anyhow::Result<Option<Vec<u8>>>;

    /// Visits the keys from `start` on, for as long as `visit` returns true.
    fn scan(&self, start: &str, visit: &mut dyn FnMut(&str, &[u8]) -> bool) -> anyhow::Result<()>;

    /// Sets a key's value. `None` removes the key.
    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<()>;

    /// Returns the bytes that the table takes on the disk, with the space that it has not given back.
    fn bytes_taken(&self) -> u64;
}

/// A journal with the head and the entries that it holds. A new journal has no head.
pub type Recovered = (Box<dyn Journal>, Option<LogHead>, Vec<Entry>);

/// The storage, real or simulated, on which a node keeps its journal and its table.
pub trait Medium: Send + Sync {
    /// Opens the journal in a folder, or makes a new one.
    fn journal(&self, folder: &Path) -> anyhow::Result<Recovered>;

    /// Makes an empty table with room for `bytes`, in place of whatever the folder holds.
    fn table(&self, folder: &Path, bytes: u64) -> anyhow::Result<Box<dyn Table>>;
}

/// The medium that keeps the journal and the table in real files.
pub struct OnDisk;

const GROUP: u64 = 1;
const HEAD: &[u8] = b"head";
/// Space is given back in whole files.
const FILE_SIZE: ReadableSize = ReadableSize::mb(2);

struct RaftEntries;

impl MessageExt for RaftEntries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

impl Journal for Engine {
    fn write(&mut self, head: &LogHead, entries: &[Entry], reset: bool, sync: bool) -> anyhow::Result<()> {
        let (mut batch, compacts) =
            (LogBatch::default(), self.first_index(GROUP).is_some_and(|first| first <= head.base_index));
        if reset {
            batch.add_command(GROUP, Command::Clean);
        } else if compacts {
            batch.add_command(GROUP, Command::Compact { index: head.base_index + 1 });
        }
        batch.add_entries::<RaftEntries>(GROUP, entries)?;
        batch.put(GROUP, HEAD.to_vec(), head.encode_to_vec())?;
        Engine::write(self, &mut batch, sync)?;
        if reset || compacts {
            self.purge_expired_files()?;
        }
        Ok(())
    }
}

impl Medium for OnDisk {
    fn journal(&self, folder: &Path) -> anyhow::Result<Recovered> {
        make_folder(folder)?;
        let engine = Engine::open(raft_engine::Config {
            dir: folder.to_str().context("the data folder's name is not UTF-8")?.to_owned(),
            target_file_size: FILE_SIZE,
            purge_threshold: ReadableSize(4 * FILE_SIZE.0),
            enable_log_recycle: false,
            recovery_threads: 1,
            ..Default::default()
        })?;
        let (head, mut entries) =
            (engine.get(GROUP, HEAD).map(|bytes| LogHead::decode(&bytes[..])).transpose()?, Vec::new());
        if let Some((first, last)) = engine.first_index(GROUP).zip(engine.last_index(GROUP)) {
            engine.fetch_entries_to::<RaftEntries>(GROUP, first, last + 1, None, &mut entries)?;
        }
        Ok((Box::new(engine), head, entries))
    }

    fn table(&self, folder: &Path, bytes: u64) -> anyhow::Result<Box<dyn Table>> {
        Ok(Box::new(Sled::create(folder, bytes)?))
    }
}
