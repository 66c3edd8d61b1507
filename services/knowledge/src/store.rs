//! The state that the log leads to.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::{Context, ensure};
use prost::Message;
use sha2::{Digest, Sha256};
use waterbear_membership::{Keys, audit_hash};
use waterbear_proto::*;

use crate::medium::Table;

/// A request is recognised when it comes again within this many others.
const RECEIPTS: u64 = 8192;
pub(crate) const RECEIPT_KEYS: &str = "cluster/receipts/";

pub(crate) struct Store {
    /// Each value starts with its revision.
    table: Box<dyn Table>,
    pub(crate) position: Position,
    receipts: HashMap<Vec<u8>, TransactResponse>,
    /// The keys that have changed since another table began to be filled.
    changed: Option<BTreeSet<String>>,
    /// What each key holds that has changed since the last snapshot was begun.
    unsaved: BTreeMap<String, Option<Entry>>,
}

/// What has changed between two snapshots.
pub(crate) struct Delta {
    pub(crate) position: Position,
    entries: BTreeMap<String, Option<Entry>>,
}

impl Delta {
    /// The state that follows from the earlier snapshot. It fails if the store's digest is another, because its table
    /// has not held what was put into it.
    pub(crate) fn applied_to(self, earlier: StateImage) -> anyhow::Result<StateImage> {
        let mut entries: BTreeMap<_, _> =
            earlier.entries.into_iter().map(|entry| (entry.key.clone(), Some(entry))).collect();
        entries.extend(self.entries);
        let mut image =
            StateImage { position: Some(self.position.clone()), entries: entries.into_values().flatten().collect() };
        seal(&mut image);
        ensure!(image.position == Some(self.position), "the store is damaged");
        Ok(image)
    }
}

fn entry(key: &str, stored: &[u8]) -> Entry {
    let (revision, value) = stored.split_first_chunk().unwrap_or((&[0; 8], &[]));
    Entry { key: key.to_owned(), value: value.to_vec(), revision: u64::from_be_bytes(*revision) }
}

/// Takes an entry into a digest, or out again.
fn toggle(digest: &mut Vec<u8>, Entry { key, value, revision }: &Entry) {
    let lengths = [*revision, key.len() as u64].map(u64::to_be_bytes).concat();
    let hash = Sha256::new().chain_update(lengths).chain_update(key).chain_update(value).finalize();
    digest.resize(hash.len(), 0);
    digest.iter_mut().zip(hash).for_each(|(byte, other)| *byte ^= other);
}

fn size(entry: &Entry) -> u64 {
    (entry.key.len() + entry.value.len()) as u64
}

/// Makes an image's digest and size those of its entries.
pub(crate) fn seal(image: &mut StateImage) {
    let position = image.position.get_or_insert_default();
    (position.digest, position.bytes) = (vec![0; 32], image.entries.iter().map(size).sum());
    image.entries.iter().for_each(|entry| toggle(&mut position.digest, entry));
}

impl Store {
    /// `table` must be empty.
    pub(crate) fn load(mut table: Box<dyn Table>, image: StateImage) -> anyhow::Result<Store> {
        let mut receipts = HashMap::new();
        for Entry { key, value, revision } in image.entries {
            if key.starts_with(RECEIPT_KEYS) {
                let receipt = Receipt::decode(&value[..])?;
                receipts.insert(receipt.request_id, receipt.response.unwrap_or_default());
            }
            table.set(key, Some([&revision.to_be_bytes()[..], &value].concat()))?;
        }
        Ok(Store {
            table,
            position: image.position.unwrap_or_default(),
            receipts,
            changed: None,
            unsaved: BTreeMap::new(),
        })
    }

    /// Fails if the table no longer holds what was put into it.
    #[cfg(test)]
    fn image(&self) -> anyhow::Result<StateImage> {
        let entries = self.range(&RangeRequest { prefix: true, ..RangeRequest::default() })?;
        let mut image = StateImage { position: Some(self.position.clone()), entries };
        seal(&mut image);
        ensure!(image.position.as_ref() == Some(&self.position), "the store is damaged");
        Ok(image)
    }

    /// Hands over what has changed since the last call, which takes no time however large the state is.
    pub(crate) fn take_delta(&mut self) -> Delta {
        Delta { position: self.position.clone(), entries: std::mem::take(&mut self.unsaved) }
    }

    pub(crate) fn track_changes(&mut self) {
        self.changed = Some(BTreeSet::new());
    }

    /// Goes on with the table of a store that has this one's state from when it began to track changes. Returns false
    /// if it has not been tracking them.
    pub(crate) fn move_into(&mut self, Store { mut table, .. }: Store) -> anyhow::Result<bool> {
        let Some(changed) = self.changed.take() else { return Ok(false) };
        for key in changed {
            let value = self.table.get(&key)?;
            table.set(key, value).context("cannot write the store")?;
        }
        self.table = table;
        Ok(true)
    }

    pub(crate) fn bytes_taken(&self) -> u64 {
        self.table.bytes_taken()
    }

    pub(crate) fn get(&self, key: &str) -> anyhow::Result<Option<Entry>> {
        Ok(self.table.get(key).context("cannot read the store")?.map(|stored| entry(key, &stored)))
    }

    pub(crate) fn range(&self, request: &RangeRequest) -> anyhow::Result<Vec<Entry>> {
        if !request.prefix {
            return Ok(self.get(&request.key)?.into_iter().collect());
        }
        let mut entries = Vec::new();
        let mut visit = |key: &str, stored: &[u8]| {
            let fits = key.starts_with(&request.key);
            entries.extend(fits.then(|| entry(key, stored)));
            fits && entries.len() != request.limit as usize
        };
        self.table.scan((&request.key).max(&request.start), &mut visit).context("cannot read the store")?;
        Ok(entries)
    }

    /// Gives what the key held before.
    fn write(&mut self, key: String, value: Option<Vec<u8>>) -> anyhow::Result<Option<Entry>> {
        let (old, position) = (self.get(&key)?, &mut self.position);
        let new = value.map(|value| Entry { key: key.clone(), value, revision: position.index });
        old.iter().chain(&new).for_each(|entry| toggle(&mut position.digest, entry));
        position.bytes = (position.bytes + new.as_ref().map_or(0, size)).saturating_sub(old.as_ref().map_or(0, size));
        let stored = new.as_ref().map(|entry| [&entry.revision.to_be_bytes()[..], &entry.value].concat());
        self.unsaved.insert(key.clone(), new);
        self.changed.iter_mut().for_each(|changed| _ = changed.insert(key.clone()));
        self.table.set(key, stored).context("cannot write the store")?;
        Ok(old)
    }

    fn append_note(&mut self, note: AuditNote) -> anyhow::Result<()> {
        let (number, previous) = (self.position.audit_number + 1, self.position.audit_hash.clone());
        let mut entry = AuditEntry { number, note: Some(note), previous, hash: String::new() };
        entry.hash = audit_hash(&entry);
        (self.position.audit_number, self.position.audit_hash) = (number, entry.hash.clone());
        self.write(Keys::audit(number), Some(entry.encode_to_vec())).map(drop)
    }

    fn remember(&mut self, request_id: Vec<u8>, response: TransactResponse) -> anyhow::Result<()> {
        let key = format!("{RECEIPT_KEYS}{:04}", self.position.requests % RECEIPTS);
        let receipt = Receipt { request_id, response: Some(response) };
        if let Some(oldest) = self.write(key, Some(receipt.encode_to_vec()))? {
            self.receipts.remove(&Receipt::decode(&oldest.value[..])?.request_id);
        }
        self.position.requests += 1;
        self.receipts.insert(receipt.request_id, response);
        Ok(())
    }

    /// Applies the transaction of the entry at the store's position. Also gives the keys that have changed.
    pub(crate) fn apply(&mut self, transaction: TransactRequest) -> anyhow::Result<(TransactResponse, Vec<String>)> {
        let TransactRequest { expectations, writes, request_id, notes } = transaction;
        if let Some(response) = self.receipts.get(&request_id) {
            return Ok((*response, Vec::new()));
        }
        let (mut response, mut keys) =
            (TransactResponse { applied: true, revision: self.position.index, unmet: 0 }, Vec::new());
        for (at, expectation) in (0..).zip(expectations) {
            if self.get(&expectation.key)?.map_or(0, |entry| entry.revision) != expectation.revision {
                (response.applied, response.unmet) = (false, at);
                break;
            }
        }
        if response.applied {
            for Write { key, value } in writes {
                keys.push(key.clone());
                self.write(key, value)?;
            }
            notes.into_iter().try_for_each(|note| self.append_note(note))?;
        }
        if !request_id.is_empty() {
            self.remember(request_id, response)?;
        }
        Ok((response, keys))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::medium::{Medium, OnDisk};

    fn put(store: &mut Store, request: u64) -> TransactResponse {
        store.position.index += 1;
        let writes = vec![Write { key: "key".to_owned(), value: Some(vec![1]) }];
        store
            .apply(TransactRequest { writes, request_id: request.to_be_bytes().to_vec(), ..Default::default() })
            .unwrap()
            .0
    }

    #[test]
    fn a_request_is_recognised_across_a_snapshot_until_its_receipt_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let table = |name| OnDisk.table(&folder.path().join(name), 0).unwrap();
        let mut store = Store::load(table("first"), StateImage::default()).unwrap();
        (1..=RECEIPTS).for_each(|request| _ = put(&mut store, request));
        let mut store = Store::load(table("second"), store.image().unwrap()).unwrap();
        assert_eq!(
            [1, RECEIPTS + 1, 2, 1].map(|request| put(&mut store, request).revision),
            [1, RECEIPTS + 2, 2, RECEIPTS + 4]
        );
        assert_eq!(store.receipts.len() as u64, RECEIPTS);
    }

    #[test]
    fn a_new_table_gets_what_has_changed_while_it_was_filled() {
        let folder = tempfile::tempdir().unwrap();
        let table = |name| OnDisk.table(&folder.path().join(name), 0).unwrap();
        let mut store = Store::load(table("first"), StateImage::default()).unwrap();
        put(&mut store, 1);
        let next = Store::load(table("second"), store.image().unwrap()).unwrap();
        store.track_changes();
        put(&mut store, 2);
        store.write("key".to_owned(), None).unwrap();
        let before = store.image().unwrap();
        assert!(store.move_into(next).unwrap());
        assert_eq!(store.image().unwrap(), before);
    }

    #[test]
    fn a_damaged_table_never_becomes_a_snapshot() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::load(OnDisk.table(folder.path(), 0).unwrap(), StateImage::default()).unwrap();
        put(&mut store, 1);
        assert!(store.image().is_ok());
        store.table.set("key".to_owned(), Some([&1_u64.to_be_bytes()[..], &[2]].concat())).unwrap();
        assert!(store.image().is_err());
        put(&mut store, 2);
        assert!(store.take_delta().applied_to(StateImage::default()).is_err());
    }

    #[test]
    fn a_snapshot_follows_from_the_last_one_and_the_changes_since() {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::load(OnDisk.table(folder.path(), 0).unwrap(), StateImage::default()).unwrap();
        put(&mut store, 1);
        let first = store.take_delta().applied_to(StateImage::default()).unwrap();
        put(&mut store, 2);
        store.write("key".to_owned(), None).unwrap();
        let (delta, expected) = (store.take_delta(), store.image().unwrap());
        put(&mut store, 3);
        assert_eq!(delta.applied_to(first).unwrap(), expected);
    }
}
