//! The state that the log leads to, in sled.

use std::path::Path;

use waterbear_proto::{Entry, RangeRequest, TransactRequest};

/// No record can have this key, because it is not UTF-8.
const APPLIED: &[u8] = b"\xffapplied";

/// Each value starts with its revision.
pub(crate) struct Store(sled::Db);

fn revision(value: &[u8]) -> u64 {
    value.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

impl Store {
    /// Starts empty if the store is damaged or is ahead of the log, which ends at `last`.
    pub(crate) fn open(folder: &Path, last: u64) -> anyhow::Result<Store> {
        let open = || sled::Config::new().path(folder).cache_capacity(32 << 20).open().map(Store);
        match open().and_then(|store| Ok((store.applied()?, store))) {
            Ok((applied, store)) if applied <= last => return Ok(store),
            Ok(_) => tracing::warn!("the store is ahead of the log; rebuilding it"),
            Err(error) => tracing::warn!("the store cannot be read ({error}); rebuilding it from the log"),
        }
        std::fs::remove_dir_all(folder)?;
        Ok(open()?)
    }

    /// The index of the last log entry that is in the store.
    pub(crate) fn applied(&self) -> sled::Result<u64> {
        self.revision(APPLIED)
    }

    fn revision(&self, key: &[u8]) -> sled::Result<u64> {
        Ok(self.0.get(key)?.map_or(0, |value| revision(&value)))
    }

    /// Returns whether the expectations held. The writes and the applied index change together.
    pub(crate) fn apply(&self, index: u64, transaction: &TransactRequest) -> sled::Result<bool> {
        let mut holds = true;
        for expectation in &transaction.expectations {
            holds &= self.revision(expectation.key.as_bytes())? == expectation.revision;
        }
        let mut batch = sled::Batch::default();
        for write in transaction.writes.iter().filter(|_| holds) {
            match &write.value {
                Some(value) => batch.insert(write.key.as_bytes(), [&index.to_be_bytes()[..], value].concat()),
                None => batch.remove(write.key.as_bytes()),
            }
        }
        batch.insert(APPLIED, &index.to_be_bytes());
        self.0.apply_batch(batch).map(|()| holds)
    }

    pub(crate) fn range(&self, request: &RangeRequest) -> sled::Result<Vec<Entry>> {
        let key = request.key.as_bytes();
        let found = if request.prefix { self.0.scan_prefix(key) } else { self.0.range(key..=key) };
        let entry = |(key, value): (sled::IVec, sled::IVec)| {
            Some(Entry {
                key: String::from_utf8(key.to_vec()).ok()?,
                value: value.get(8..)?.to_vec(),
                revision: revision(&value),
            })
        };
        found.filter_map(|item| item.map(entry).transpose()).collect()
    }
}
