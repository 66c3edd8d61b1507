//! The Raft log and hard state, in raft-engine.

use std::path::Path;

use anyhow::{Context, ensure};
use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};
use raft_engine::{Engine, LogBatch, MessageExt};

const GROUP: u64 = 1;
const HARD_STATE: &[u8] = b"hard-state";
const MEMBERS: &[u8] = b"members";
const OWNER: &[u8] = b"owner";

struct RaftEntries;

impl MessageExt for RaftEntries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

pub(crate) struct Log {
    engine: Engine,
    members: ConfState,
    pub(crate) hard_state: HardState,
}

fn failure(error: raft_engine::Error) -> raft::Error {
    StorageError::Other(Box::new(error)).into()
}

impl Log {
    /// Refuses the log of another node, or of a cluster with other members.
    pub(crate) fn open(folder: &Path, id: u64, mut voters: Vec<u64>) -> anyhow::Result<Log> {
        std::fs::create_dir_all(folder)?;
        let dir = folder.to_str().context("the data folder's name is not UTF-8")?.to_owned();
        let engine = Engine::open(raft_engine::Config { dir, enable_log_recycle: false, ..Default::default() })?;
        voters.sort_unstable();
        let members = ConfState { voters, ..ConfState::default() };
        match engine.get_message::<ConfState>(GROUP, MEMBERS)? {
            Some(stored) => {
                ensure!(
                    stored == members,
                    "it belongs to a cluster of the nodes {:?}, not {:?}",
                    stored.voters,
                    members.voters
                );
                ensure!(
                    engine.get(GROUP, OWNER) == Some(id.to_be_bytes().to_vec()),
                    "it belongs to another node than {id}"
                );
            }
            None => {
                let mut batch = LogBatch::default();
                batch.put_message(GROUP, MEMBERS.to_vec(), &members)?;
                batch.put(GROUP, OWNER.to_vec(), id.to_be_bytes().to_vec())?;
                engine.write(&mut batch, true)?;
            }
        }
        let hard_state = engine.get_message(GROUP, HARD_STATE)?.unwrap_or_default();
        Ok(Log { engine, members, hard_state })
    }

    pub(crate) fn last(&self) -> u64 {
        self.engine.last_index(GROUP).unwrap_or(0)
    }

    /// Writes entries, in place of any from their first index on, and the hard state with them.
    pub(crate) fn append(&mut self, entries: &[Entry], sync: bool) -> anyhow::Result<()> {
        let mut batch = LogBatch::default();
        batch.add_entries::<RaftEntries>(GROUP, entries)?;
        batch.put_message(GROUP, HARD_STATE.to_vec(), &self.hard_state)?;
        self.engine.write(&mut batch, sync)?;
        Ok(())
    }
}

/// The log is never compacted, so it starts at 1 and no node needs a snapshot.
impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.hard_state.clone(), self.members.clone()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let (mut entries, max_size) = (Vec::new(), max_size.into().and_then(|size| usize::try_from(size).ok()));
        if low < high {
            self.engine.fetch_entries_to::<RaftEntries>(GROUP, low, high, max_size, &mut entries).map_err(failure)?;
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index == 0 {
            return Ok(0);
        }
        let entry = self.engine.get_entry::<RaftEntries>(GROUP, index).map_err(failure)?;
        entry.map(|entry| entry.term).ok_or_else(|| StorageError::Unavailable.into())
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Err(StorageError::SnapshotTemporarilyUnavailable.into())
    }
}
