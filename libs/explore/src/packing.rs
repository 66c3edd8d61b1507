//! A state as bytes: each word of the slice in as many bits as its type has, then any other numbers, seven bits a byte.

use waterbear_engine::{Machine, Slice, Time};

#[derive(Clone, Copy)]
struct Piece {
    address: u32,
    bits: u32,
    signed: bool,
}

/// Where the words of a slice go in a state. The timers take its first bits.
pub(crate) struct Layout {
    timers: usize,
    pieces: Vec<Piece>,
    /// The runs of words that are the same in every state, by their addresses. Whatever else has no piece is written
    /// before it is read.
    others: Vec<(usize, Vec<u64>)>,
    /// In bytes.
    pub(crate) width: usize,
}

fn mask(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

impl Layout {
    pub(crate) fn new(slice: &Slice) -> Layout {
        let fields = slice.fields.iter().filter(|field| field.bits > 0);
        let pieces: Vec<Piece> =
            fields.map(|field| Piece { address: field.address, bits: field.bits, signed: field.signed }).collect();
        let width = pieces.iter().map(|piece| piece.bits as usize).sum::<usize>().div_ceil(8);
        let runs = slice.others.chunk_by(|earlier, later| earlier.0 + 1 == later.0);
        let others = runs.map(|run| (run[0].0 as usize, run.iter().map(|(_, word)| *word).collect())).collect();
        Layout { timers: slice.timers.len(), pieces, others, width }
    }

    /// Into an empty `out`. Of a timer, it keeps only whether it runs.
    pub(crate) fn pack(&self, memory: &[u64], out: &mut Vec<u8>) {
        let (mut pending, mut filled) = (0u64, 0);
        let mut put = |word: u64, bits: u32| {
            pending |= word << filled;
            filled += bits;
            if filled >= 64 {
                out.extend(pending.to_le_bytes());
                filled -= 64;
                pending = word.checked_shr(bits - filled).unwrap_or(0);
            }
        };
        let (timers, others) = self.pieces.split_at(self.timers);
        timers.iter().for_each(|piece| put(memory[piece.address as usize].min(1), 1));
        others.iter().for_each(|piece| put(memory[piece.address as usize] & mask(piece.bits), piece.bits));
        out.extend(pending.to_le_bytes());
        out.truncate(self.width);
    }

    /// The word of each piece.
    pub(crate) fn unpack(&self, state: &[u8]) -> impl Iterator<Item = u64> {
        let (mut chunks, mut pending, mut filled) = (state[..self.width].chunks(8), 0u64, 0);
        self.pieces.iter().map(move |Piece { bits, signed, .. }| {
            let mut word = pending;
            if filled < *bits {
                let next =
                    chunks.next().unwrap_or_default().iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte));
                word |= next << filled;
                (pending, filled) = (next.checked_shr(bits - filled).unwrap_or(0), filled + 64 - bits);
            } else {
                (pending, filled) = (pending.checked_shr(*bits).unwrap_or(0), filled - bits);
            }
            if *signed { ((word << (64 - bits)) as i64 >> (64 - bits)) as u64 } else { word & mask(*bits) }
        })
    }

    /// Puts a machine into the state that has these words.
    pub(crate) fn load(&self, words: impl Iterator<Item = u64>, machine: &mut Machine, now: Time) {
        let memory = machine.rewind(now);
        self.others.iter().for_each(|(address, run)| memory[*address..][..run.len()].copy_from_slice(run));
        self.pieces.iter().zip(words).for_each(|(piece, word)| memory[piece.address as usize] = word);
    }
}

/// Appends numbers, each in as few bytes as it needs.
pub fn append(numbers: impl IntoIterator<Item = u64>, out: &mut Vec<u8>) {
    for mut number in numbers {
        while number >= 0x80 {
            out.push(number as u8 | 0x80);
            number >>= 7;
        }
        out.push(number as u8);
    }
}

/// Reads the numbers that [`append`] has written.
pub fn numbers(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let number = |digits: &[u8]| digits.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f));
    bytes.split_inclusive(|byte| *byte < 0x80).map(number)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn words_of_any_widths_come_back_as_they_were() {
        proptest!(waterbear_sketch::seeded(300), |(parts in prop::collection::vec((1..=64u32, any::<bool>(), any::<u64>()), 0..12))| {
            let pieces: Vec<Piece> = (0..).zip(&parts).map(|(address, part)| Piece { address, bits: part.0, signed: part.1 }).collect();
            let cut = |(bits, signed, word): &(u32, bool, u64)| if *signed { (*word as i64 >> (64 - bits)) as u64 } else { word >> (64 - bits) };
            let (memory, width) = (Vec::from_iter(parts.iter().map(cut)), parts.iter().map(|part| part.0 as usize).sum::<usize>().div_ceil(8));
            let (layout, mut state) = (Layout { timers: 0, pieces, others: Vec::new(), width }, Vec::new());
            layout.pack(&memory, &mut state);
            prop_assert_eq!(Vec::from_iter(layout.unpack(&state)), memory);
        });
    }
}
