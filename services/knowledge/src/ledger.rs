//! All that one node stores: a snapshot, the log after it, and the state that they lead to.

use std::cell::Cell;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use raft::eraftpb::{ConfState, Entry, HardState, Snapshot};
use raft::{GetEntriesContext, RaftState, StorageError};
use waterbear_platform::disk;
use waterbear_proto::{LogHead, Position, StateImage};

use crate::image::{decode_image, encode_image};
use crate::log::Log;
use crate::store::{Store, seal};
use crate::worker::Settings;

/// sled gives little space back, so it is filled anew once it takes this much more than four times the state.
const SLACK_BYTES: u64 = 16 << 20;

pub(crate) struct Ledger {
    pub(crate) log: Log,
    pub(crate) store: Store,
    settings: Arc<Settings>,
    /// The place of the store's table.
    place: bool,
    /// Raft has asked for a snapshot to send to a node that is behind.
    pub(crate) is_snapshot_wanted: Cell<bool>,
    /// The snapshot that has been built for that.
    outgoing: Cell<Option<(Position, Arc<Vec<u8>>)>>,
}

fn snapshots(settings: &Settings) -> PathBuf {
    settings.folder.join("snapshots")
}

fn save_snapshot(settings: &Settings, index: u64, bytes: &[u8]) -> anyhow::Result<()> {
    disk::write(&snapshots(settings).join(index.to_string()), bytes).context("cannot write a snapshot")
}

/// The snapshot with this index. At 0 a node has none, and is empty.
fn read_snapshot(settings: &Settings, index: u64) -> anyhow::Result<StateImage> {
    let path = snapshots(settings).join(index.to_string());
    let read = || decode_image(&disk::read(&path)?.context("it is missing")?);
    if index == 0 {
        Ok(StateImage::default())
    } else {
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}

/// There are two places for a table, so that one can be filled while the other is in use.
fn load(settings: &Settings, place: bool, image: StateImage) -> anyhow::Result<Store> {
    let (folder, bytes) =
        (format!("store/{}", u8::from(place)), image.position.as_ref().map_or(0, |position| position.bytes));
    let table = settings.medium.table(&settings.folder.join(folder), bytes);
    table.and_then(|table| Store::load(table, image)).context("cannot fill the store")
}

/// A snapshot that is on the disk.
pub(crate) struct Saved {
    position: Position,
    /// A new store with its state, if one was wanted.
    store: Option<Store>,
    bytes: Vec<u8>,
    /// Its bytes are to be sent to a node that is behind.
    is_sent: bool,
}

/// The file of a snapshot, for whoever has asked for a backup.
#[derive(Clone)]
pub(crate) struct Backup {
    pub(crate) revision: u64,
    pub(crate) bytes: Arc<Vec<u8>>,
}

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
        let image = read_snapshot(settings, head.snapshot)?;
        let mut ledger = Ledger {
            log: Log::new(journal, head, entries)?,
            store: load(settings, false, image)?,
            place: false,
            is_snapshot_wanted: Cell::new(false),
            outgoing: Cell::new(None),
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

    /// Gives the work of a snapshot, which another thread does while the node goes on. It builds on the last snapshot,
    /// so the next must not begin before this one has ended.
    pub(crate) fn begin_snapshot(&mut self) -> impl FnOnce() -> anyhow::Result<Saved> + use<> {
        let delta = self.store.take_delta();
        let earlier = self.log.head.snapshot;
        let settings = self.settings.clone();
        let place = !self.place;
        let is_sent = self.is_snapshot_wanted.get();
        let refills = self.store.bytes_taken() > 4 * self.store.position.bytes + SLACK_BYTES;
        if refills {
            self.store.track_changes();
        }
        move || {
            let position = delta.position.clone();
            let image = delta.applied_to(read_snapshot(&settings, earlier)?)?;
            let bytes = encode_image(&image);
            save_snapshot(&settings, position.index, &bytes)?;
            let store = refills.then(|| load(&settings, place, image)).transpose()?;
            Ok(Saved { position, store, bytes, is_sent })
        }
    }

    pub(crate) fn end_snapshot(&mut self, Saved { position, store, bytes, is_sent }: Saved) -> anyhow::Result<Backup> {
        let (index, bytes) = (position.index, Arc::new(bytes));
        if is_sent {
            self.is_snapshot_wanted.set(false);
        }
        self.outgoing.set(is_sent.then(|| (position, bytes.clone())));
        if let Some(store) = store {
            self.place ^= self.store.move_into(store)?;
        }
        if index > self.log.head.snapshot {
            self.log.compact(index, (self.settings.tuning.kept_entries, self.settings.tuning.snapshot_bytes / 4))?;
        }
        self.tidy();
        Ok(Backup { revision: index, bytes })
    }

    /// A file without a number is still being written.
    fn tidy(&self) {
        disk::retain(&snapshots(&self.settings), |name| {
            name.parse().ok().is_none_or(|index: u64| index >= self.log.head.snapshot)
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

    /// Raft asks again until one has been built. One from before a change of the nodes would not name a new node.
    fn snapshot(&self, least: u64, _: u64) -> raft::Result<Snapshot> {
        let now = &self.store.position;
        let fits = |(then, _): &(Position, Arc<Vec<u8>>)| {
            then.index >= least.max(self.log.head.base_index)
                && (&then.voters, &then.learners) == (&now.voters, &now.learners)
        };
        let Some((position, bytes)) = self.outgoing.take().filter(fits) else {
            self.is_snapshot_wanted.set(true);
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        };
        let mut snapshot = Snapshot { data: Arc::unwrap_or_clone(bytes).into(), ..Snapshot::default() };
        let metadata = snapshot.mut_metadata();
        metadata.index = position.index;
        metadata.term = position.term;
        metadata.set_conf_state(self.members());
        Ok(snapshot)
    }
}
