//! The Raft log since its last compaction: in memory, and written through to a journal.

use std::collections::VecDeque;

use anyhow::{Context, ensure};
use raft::StorageError;
use raft::eraftpb::Entry;
use waterbear_proto::LogHead;

use crate::medium::Journal;

pub(crate) struct Log {
    journal: Box<dyn Journal>,
    /// It reaches the journal with the next write.
    pub(crate) head: LogHead,
    entries: VecDeque<Entry>,
}

impl Log {
    pub(crate) fn new(journal: Box<dyn Journal>, head: LogHead, mut entries: Vec<Entry>) -> anyhow::Result<Log> {
        entries.retain(|entry| entry.index > head.base_index);
        let unbroken = (head.base_index + 1..).zip(&entries).all(|(index, entry)| entry.index == index);
        let log = Log { journal, head, entries: entries.into() };
        ensure!(unbroken && log.last() >= head.commit.max(head.snapshot), "entries are missing from the Raft log");
        Ok(log)
    }

    pub(crate) fn len(&self) -> u64 {
        self.entries.len() as u64
    }

    pub(crate) fn last(&self) -> u64 {
        self.head.base_index + self.len()
    }

    fn write(&mut self, entries: &[Entry], reset: bool, sync: bool) -> anyhow::Result<()> {
        self.journal.write(&self.head, entries, reset, sync).context("cannot write the Raft log")
    }

    /// Writes entries, in place of any from their first index on, and the head with them.
    pub(crate) fn append(&mut self, entries: &[Entry], sync: bool) -> anyhow::Result<()> {
        self.write(entries, false, sync)?;
        if let Some(first) = entries.first() {
            self.entries.truncate((first.index - self.head.base_index - 1) as usize);
        }
        self.entries.extend(entries.iter().cloned());
        Ok(())
    }

    /// Begins anew after a snapshot that is on the disk.
    pub(crate) fn reset(&mut self, index: u64, term: u64) -> anyhow::Result<()> {
        let head = LogHead { base_index: index, base_term: term, snapshot: index, commit: index, ..self.head };
        (self.head, self.entries) = (LogHead { term: head.term.max(term), ..head }, VecDeque::new());
        self.write(&[], true, true)
    }

    /// Drops the entries that a snapshot on the disk covers, but for some of the latest, which a slow node may still
    /// need.
    pub(crate) fn compact(&mut self, snapshot: u64, (count, bytes): (u64, u64)) -> anyhow::Result<()> {
        let (covered, mut size) = ((snapshot - self.head.base_index) as usize, 0);
        let fits = |entry: &&Entry| {
            size += entry.data.len() as u64;
            size <= bytes
        };
        let kept = self.entries.range(..covered).rev().take(count as usize).take_while(fits).count();
        if let Some(base) = self.entries.drain(..covered - kept).next_back() {
            (self.head.base_index, self.head.base_term) = (base.index, base.term);
        }
        (self.head.snapshot, self.head.commit) = (snapshot, self.head.commit.max(snapshot));
        self.write(&[], false, true)
    }

    pub(crate) fn term(&self, index: u64) -> Result<u64, StorageError> {
        match index.checked_sub(self.head.base_index).ok_or(StorageError::Compacted)? {
            0 => Ok(self.head.base_term),
            at => self.entries.get(at as usize - 1).map(|entry| entry.term).ok_or(StorageError::Unavailable),
        }
    }

    /// At least one, and then as many as fit into `bytes`.
    pub(crate) fn slice(&self, low: u64, high: u64, bytes: u64) -> Result<Vec<Entry>, StorageError> {
        let start = low.checked_sub(self.head.base_index + 1).ok_or(StorageError::Compacted)?;
        if high > self.last() + 1 {
            return Err(StorageError::Unavailable);
        }
        let mut size = 0;
        let fits = |entry: &&Entry| {
            size += u64::from(protobuf::Message::compute_size(*entry));
            entry.index == low || size <= bytes
        };
        Ok(self.entries.range(start as usize..(start + high - low) as usize).take_while(fits).cloned().collect())
    }
}
