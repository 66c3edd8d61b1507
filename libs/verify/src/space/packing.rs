//! A state as bytes: each word of the slice in as many bits as its type has, then any other numbers, seven bits a byte.

use waterbear_engine::Slice;

pub(super) fn width(slice: &Slice) -> usize {
    slice.fields.iter().map(|field| field.bits as usize).sum::<usize>().div_ceil(8)
}

/// Of a timer, it keeps only whether it runs.
pub(super) fn pack(slice: &Slice, memory: &[u64], out: &mut Vec<u8>) {
    let (mut pending, mut filled) = (0u128, 0);
    for (at, field) in slice.fields.iter().enumerate() {
        let word = memory[field.address as usize];
        let word = if at < slice.timers.len() { word.min(1) } else { word };
        pending |= (u128::from(word) & ((1 << field.bits) - 1)) << filled;
        filled += field.bits;
        if filled >= 64 {
            out.extend((pending as u64).to_le_bytes());
            (pending, filled) = (pending >> 64, filled - 64);
        }
    }
    out.extend(&(pending as u64).to_le_bytes()[..filled.div_ceil(8) as usize]);
}

/// The word of each of the slice's fields.
pub(super) fn unpack(slice: &Slice, state: &[u8]) -> impl Iterator<Item = u64> {
    let (mut bytes, mut pending, mut filled) = (state.iter(), 0u128, 0);
    slice.fields.iter().map(move |field| {
        while filled < field.bits {
            pending |= u128::from(bytes.next().copied().unwrap_or(0)) << filled;
            filled += 8;
        }
        let (word, spare) = ((pending & ((1 << field.bits) - 1)) as u64, 64 - field.bits);
        (pending, filled) = (pending >> field.bits, filled - field.bits);
        if field.signed { ((word << spare) as i64 >> spare) as u64 } else { word }
    })
}

pub(crate) fn append(numbers: impl IntoIterator<Item = u64>, out: &mut Vec<u8>) {
    for mut number in numbers {
        while number >= 0x80 {
            out.push(number as u8 | 0x80);
            number >>= 7;
        }
        out.push(number as u8);
    }
}

pub(crate) fn numbers(bytes: &[u8]) -> impl Iterator<Item = u64> {
    let number = |own: &[u8]| own.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f));
    bytes.split_inclusive(|byte| *byte < 0x80).map(number)
}
