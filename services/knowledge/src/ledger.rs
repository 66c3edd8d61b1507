//! All that one node stores: a snapshot, the log after it, and the state that they lead to.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};
use waterbear_platform::disk;
use waterbear_proto::{LogHead, Position, StateImage};

use crate::image::{decode_image, encode_image};
use crate::keeper::Settings;
use crate::log::Log;
use crate::store::{Store, seal};

/// sled gives little space back, so it is filled anew once it takes this much more than four times the state.
const SLACK_BYTES: u64 = 16 << 20;

pub(crate) struct Ledger {
    pub(crate) log: Log,
    pub(crate) store: Store,
    settings: Arc<Settings>,
    /// The place of the store's table.
    place: bool,
}

fn snapshots(settings: &Settings) -> PathBuf {
    settings.folder.join("snapshots")
}

fn save_snapshot(settings: &Settings, index: u64, bytes: &[u8]) -> anyhow::Result<()> {
    disk::write(&snapshots(settings).join(index.to_string()), bytes).context("cannot write a snapshot")
}

/// There are two places for a table, so that one can be filled while the other is in use.
fn load(settings: &Settings, place: bool, image: StateImage) -> anyhow::Result<Store> {
    let (folder, bytes) = (format!("store/{}", u8::from(place)), image.position.as_ref().map_or(0, |own| own.bytes));
    let table = settings.medium.table(&settings.folder.join(folder), bytes);
    table.and_then(|table| Store::load(table, image)).context("cannot fill the store")
}

/// A snapshot that is on the disk, and a new store with its state if one was wanted.
pub(crate) struct Saved(u64, Option<Store>);

impl Ledger {
    /// A new node starts at the first entry if it is a founder, and is otherwise empty until it is sent a snapshot.
    pub(crate) fn open(settings: &Arc<Settings>) -> anyhow::Result<Ledger> {
        let (journal, head, entries) =
            settings.medium.journal(&settings.folder.join("log")).context("cannot open the Raft log")?;
        ensure!(head.is_some() || entries.is_empty(), "its Raft log is in a format that this version does not read");
        let head = head.unwrap_or(LogHead { node: settings.id, ..LogHead::default() });
        ensure!(
            head.node == settings.id,
            "it is the folder of another node, or of an earlier one of this name; move it away"
        );
        let mut image = StateImage::default();
        if head.snapshot != 0 {
            let path = snapshots(settings).join(head.snapshot.to_string());
            let read = || decode_image(&disk::read(&path)?.context("it is missing")?);
            image = read().with_context(|| format!("cannot read {}", path.display()))?;
        }
        let mut ledger = Ledger {
            log: Log::new(journal, head, entries)?,
            store: load(settings, false, image)?,
            place: false,
            settings: settings.clone(),
        };
        if head.snapshot == 0 && !settings.founders.is_empty() {
            let position = Position { index: 1, term: 1, voters: settings.founders.clone(), ..Position::default() };
            let mut image = StateImage { position: Some(position), entries: Vec::new() };
            seal(&mut image);
            ledger.install(&encode_image(&image))?;
        }
        disk::retain(&snapshots(settings), |name| name == ledger.log.head.snapshot.to_string());
        Ok(ledger)
    }

    /// Puts a snapshot in place of everything.
    pub(crate) fn install(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let image = decode_image(bytes).context("cannot read a snapshot")?;
        let Position { index, term, .. } = image.position.clone().unwrap_or_default();
        save_snapshot(&self.settings, index, bytes)?;
        self.log.reset(index, term)?;
        self.store = load(&self.settings, self.place, image)?;
        self.tidy();
        Ok(())
    }

    /// Copies the state. The rest of a snapshot is work for another thread, while the node goes on.
    pub(crate) fn begin_snapshot(&mut self) -> anyhow::Result<impl FnOnce() -> anyhow::Result<Saved> + use<>> {
        let (image, settings, place) = (self.store.image()?, self.settings.clone(), !self.place);
        let (index, refills) =
            (self.store.position.index, self.store.bytes_taken() > 4 * self.store.position.bytes + SLACK_BYTES);
        if refills {
            self.store.track_changes();
        }
        Ok(move || {
            save_snapshot(&settings, index, &encode_image(&image))?;
            Ok(Saved(index, refills.then(|| load(&settings, place, image)).transpose()?))
        })
    }

    pub(crate) fn end_snapshot(&mut self, Saved(index, store): Saved) -> anyhow::Result<()> {
        if let Some(store) = store {
            self.place ^= self.store.move_into(store)?;
        }
        if index > self.log.head.snapshot {
            self.log.compact(index, (self.settings.tuning.kept_entries, self.settings.tuning.snapshot_bytes / 4))?;
        }
        self.tidy();
        Ok(())
    }

    /// A file without a number is still being written.
    fn tidy(&self) {
        disk::retain(&snapshots(&self.settings), |name| {
            name.parse().ok().is_none_or(|own: u64| own >= self.log.head.snapshot)
        });
    }

    fn members(&self) -> ConfState {
        let Position { voters, learners, .. } = self.store.position.clone();
        ConfState { voters, learners, ..ConfState::default() }
    }
}

impl raft::Storage for Ledger {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let LogHead { term, vote, commit, .. } = self.log.head;
        Ok(RaftState::new(HardState { term, vote, commit, ..HardState::default() }, self.members()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        Ok(self.log.slice(low, high, max_size.into().unwrap_or(u64::MAX))?)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        Ok(self.log.term(index)?)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.log.head.base_index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.log.last())
    }

    /// It is made afresh, so that it names a node that has just been added.
    fn snapshot(&self, least: u64, _: u64) -> raft::Result<Snapshot> {
        let image = self.store.image().ok().filter(|_| self.store.position.index >= least);
        let data = encode_image(&image.ok_or(StorageError::SnapshotTemporarilyUnavailable)?).into();
        let mut snapshot = Snapshot { data, ..Snapshot::default() };
        let metadata = snapshot.mut_metadata();
        (metadata.index, metadata.term) = (self.store.position.index, self.store.position.term);
        metadata.set_conf_state(self.members());
        Ok(snapshot)
    }
}
