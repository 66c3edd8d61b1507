//! Entries in memory, packed so that an engine's thread can add one at the cost of a few words.

use waterbear_engine::Time;
use waterbear_model::{BlockId, Port, PortKind};

use crate::entry::{Entry, Kind};

const KINDS: [PortKind; 4] = [PortKind::EventInput, PortKind::EventOutput, PortKind::Input, PortKind::Output];
/// A value of more words than this is left out.
const MAX_WORDS: usize = 4095;
const LENGTH_BITS: u32 = 12;
const INDEX_BITS: u32 = 18;

fn pack(port: Port, length: usize) -> u64 {
    let kind = KINDS.iter().position(|kind| *kind == port.kind).unwrap_or_default() as u64;
    (((u64::from(port.block.0) << 2 | kind) << INDEX_BITS | port.index as u64) << LENGTH_BITS) | length as u64
}

fn unpack(word: u64) -> (Port, usize) {
    let bits = |from: u32, count: u32| (word >> from) as usize & ((1 << count) - 1);
    let (block, kind) = (BlockId((word >> 32) as u32), KINDS[bits(LENGTH_BITS + INDEX_BITS, 2)]);
    (Port { block, kind, index: bits(LENGTH_BITS, INDEX_BITS) }, bits(0, LENGTH_BITS))
}

/// Entries in memory. Each is its time, a word with its kind and its counts, its events, and its ports with their words.
#[derive(Clone, Debug, Default)]
pub struct Tape(Vec<u64>);

impl Tape {
    /// Adds an entry.
    #[inline]
    pub fn push<'a>(
        &mut self,
        time: Time,
        kind: Kind,
        events: &[Port],
        values: impl Iterator<Item = (Port, &'a [u64])>,
    ) {
        let head = self.0.len() + 1;
        self.0.extend([time.0, kind as u64 | (events.len() as u64) << 8]);
        self.0.extend(events.iter().map(|event| pack(*event, 0)));
        for (port, words) in values.filter(|(_, words)| words.len() <= MAX_WORDS) {
            self.0[head] += 1 << 32;
            self.0.push(pack(port, words.len()));
            self.0.extend_from_slice(words);
        }
    }

    /// The memory that the entries take.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// Takes the entries out, and keeps the room that they had.
    pub fn take(&mut self) -> Tape {
        let taken = self.clone();
        self.0.clear();
        taken
    }

    /// Calls `take` with each entry.
    pub fn play(&self, mut take: impl FnMut(&Entry)) {
        let (mut entry, mut rest) = (Entry::default(), &self.0[..]);
        while let Some(&[time, head]) = rest.split_off(..2) {
            entry.begin(Time(time), Kind::ALL[head as u8 as usize]);
            let events = rest.split_off(..(head as u32 >> 8) as usize).unwrap_or_default();
            entry.events.extend(events.iter().map(|word| unpack(*word).0));
            for _ in 0..head >> 32 {
                let (port, length) = unpack(rest.split_off_first().copied().unwrap_or_default());
                entry.set(port, rest.split_off(..length).unwrap_or_default());
            }
            take(&entry);
        }
    }
}
