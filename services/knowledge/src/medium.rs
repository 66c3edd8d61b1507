//! Where the log and the state lie: raft-engine and sled, unless a simulation stands in for them.

use std::path::{Path, PathBuf};

use anyhow::Context;
use prost::Message;
use raft::eraftpb::Entry;
use raft_engine::{Command, Engine, LogBatch, MessageExt, ReadableSize};
use waterbear_platform::disk::make_folder;
use waterbear_proto::LogHead;

pub trait Journal: Send {
    /// All in one step: drops the entries up to the head's base, or every one if `reset`, and puts `entries` in place of
    /// any from their first index on. Without `sync`, a power cut may undo that.
    fn write(&mut self, head: &LogHead, entries: &[Entry], reset: bool, sync: bool) -> anyhow::Result<()>;
}

/// An ordered map that need not outlast its process.
pub trait Table: Send {
    fn get(&self, key: &str) -> anyhow::Result<Option<Vec<u8>>>;

    /// Visits the keys from `start` on, for as long as `visit` returns true.
    fn scan(&self, start: &str, visit: &mut dyn FnMut(&str, &[u8]) -> bool) -> anyhow::Result<()>;

    /// `None` removes the key.
    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<()>;

    /// With the space that it has not given back.
    fn bytes_taken(&self) -> u64;
}

/// A journal with what it holds. A new one has no head.
pub type Recovered = (Box<dyn Journal>, Option<LogHead>, Vec<Entry>);

pub trait Medium: Send + Sync {
    fn journal(&self, folder: &Path) -> anyhow::Result<Recovered>;

    /// An empty one, in place of whatever the folder holds.
    fn table(&self, folder: &Path) -> anyhow::Result<Box<dyn Table>>;
}

pub struct OnDisk;

const GROUP: u64 = 1;
const HEAD: &[u8] = b"head";
/// Space is given back in whole files.
const FILE_SIZE: ReadableSize = ReadableSize::mb(2);
const CACHE_BYTES: u64 = 8 << 20;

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

struct Sled(sled::Db, PathBuf);

impl Table for Sled {
    fn get(&self, key: &str) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, start: &str, visit: &mut dyn FnMut(&str, &[u8]) -> bool) -> anyhow::Result<()> {
        for item in self.0.range(start..) {
            let (key, value) = item?;
            if !visit(str::from_utf8(&key)?, &value) {
                break;
            }
        }
        Ok(())
    }

    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<()> {
        match value {
            Some(value) => self.0.insert(key, value)?,
            None => self.0.remove(key)?,
        };
        Ok(())
    }

    fn bytes_taken(&self) -> u64 {
        let files = [self.1.clone(), self.1.join("blobs")].into_iter().flat_map(std::fs::read_dir).flatten().flatten();
        files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
    }
}

impl Medium for OnDisk {
    fn journal(&self, folder: &Path) -> anyhow::Result<Recovered> {
        make_folder(folder)?;
        let engine = Engine::open(raft_engine::Config {
            dir: folder.to_str().context("the data folder's name is not UTF-8")?.to_owned(),
            target_file_size: FILE_SIZE,
            purge_threshold: ReadableSize(16 * FILE_SIZE.0),
            enable_log_recycle: false,
            recovery_threads: 1,
            ..Default::default()
        })?;
        let (head, mut entries) =
            (engine.get(GROUP, HEAD).map(|own| LogHead::decode(&own[..])).transpose()?, Vec::new());
        if let Some((first, last)) = engine.first_index(GROUP).zip(engine.last_index(GROUP)) {
            engine.fetch_entries_to::<RaftEntries>(GROUP, first, last + 1, None, &mut entries)?;
        }
        Ok((Box::new(engine), head, entries))
    }

    /// Each has a folder of a new name, since sled's threads may still be at the last one's.
    fn table(&self, folder: &Path) -> anyhow::Result<Box<dyn Table>> {
        let _ = std::fs::remove_dir_all(folder).or_else(|_| std::fs::remove_file(folder));
        let path = folder.join(format!("{:08x}", waterbear_platform::random_number() as u32));
        make_folder(&path)?;
        let config = sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        Ok(Box::new(Sled(config.open()?, path)))
    }
}
