//! A numbered set of byte strings, packed end to end.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

/// A set of byte strings, numbered in the order in which they were added.
#[derive(Default)]
pub struct Store {
    bytes: Vec<u8>,
    /// Where each ends. It stays empty for as long as all have the same `width`.
    ends: Vec<usize>,
    width: usize,
    table: HashTable<u32>,
}

fn slice<'a>(bytes: &'a [u8], ends: &[usize], width: usize, number: u32) -> &'a [u8] {
    let at = number as usize;
    match ends.get(at) {
        Some(end) => &bytes[at.checked_sub(1).map_or(0, |before| ends[before])..*end],
        None => &bytes[at * width..][..width],
    }
}

impl Store {
    /// The hash that [`Self::insert`] takes.
    pub fn hash(item: &[u8]) -> u64 {
        FixedState::default().hash_one(item)
    }

    /// Whether there is no string.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of strings.
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// The memory that the store takes.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.ends[..]) + self.table.allocation_size()
    }

    /// The string with this number.
    pub fn get(&self, number: u32) -> &[u8] {
        slice(&self.bytes, &self.ends, self.width, number)
    }

    pub(crate) fn find(&self, hash: u64, item: &[u8]) -> Option<u32> {
        self.table.find(hash, |number| self.get(*number) == item).copied()
    }

    /// Adds a string unless it is there. Gives its number, and whether it is new.
    pub fn insert(&mut self, hash: u64, item: &[u8]) -> (u32, bool) {
        if let Some(known) = self.find(hash, item) {
            return (known, false);
        }
        let (count, Store { bytes, ends, width, table }) = (self.len(), self);
        bytes.extend(item);
        if count == 0 {
            *width = item.len();
        } else if !ends.is_empty() || item.len() != *width {
            ends.extend((ends.len() + 1..=count).map(|at| at * *width).chain([bytes.len()]));
        }
        table.insert_unique(hash, count as u32, |number| Store::hash(slice(bytes, ends, *width, *number)));
        (count as u32, true)
    }
}
