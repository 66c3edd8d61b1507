//! Strings in flat memory, and the standard functions on them.

use crate::arithmetic::{convert, integer};
use crate::interpret::Fault;
use crate::ir::TextOperation;
use crate::lower::{NoDeclarations, constant};
use crate::problem::Source;
use crate::types::{Elementary, Type};
use crate::value::Value;

/// Bits in a character, and characters in a word.
fn packing(wide: bool) -> (usize, usize) {
    if wide { (16, 4) } else { (8, 8) }
}

pub(crate) fn read(words: &[u64], wide: bool) -> Vec<u16> {
    let (bits, per_word) = packing(wide);
    let unpack = |word: u64| (0..per_word).map(move |at| ((word >> (at * bits)) & ((1 << bits) - 1)) as u16);
    words[1..].iter().copied().flat_map(unpack).take(words[0] as usize).collect()
}

/// Cuts the text to `capacity`, and clears the unused words so that equal strings are equal memory.
pub(crate) fn write(words: &mut [u64], wide: bool, capacity: u32, units: &[u16]) {
    let (bits, per_word) = packing(wide);
    let units = &units[..units.len().min(capacity as usize)];
    words.fill(0);
    words[0] = units.len() as u64;
    for (at, unit) in units.iter().enumerate() {
        words[1 + at / per_word] |= (u64::from(*unit) & ((1 << bits) - 1)) << (at % per_word * bits);
    }
}

/// A narrow string that is not UTF-8 is read as Latin-1.
pub(crate) fn decode(units: &[u16], wide: bool) -> String {
    let utf8 = || String::from_utf8(units.iter().map(|unit| *unit as u8).collect()).ok();
    (!wide).then(utf8).flatten().unwrap_or_else(|| String::from_utf16_lossy(units))
}

pub(crate) fn encode(text: &str, wide: bool) -> Vec<u16> {
    if wide { text.encode_utf16().collect() } else { text.bytes().map(u16::from).collect() }
}

/// A value's characters in the given width. Anything but a string or a character gives its literal.
fn characters(value: &Value, wide: bool) -> Vec<u16> {
    match value.ty {
        Type::String { wide: is_wide, .. } if is_wide == wide => read(&value.words, wide),
        Type::Elementary(Elementary::Char) if !wide => vec![value.words[0] as u16],
        _ => encode(&value.text().unwrap_or_else(|| value.to_string()), wide),
    }
}

/// Positions count from 1. A length or position beyond the text is cut to it.
pub(crate) fn apply(operation: TextOperation, result: &Type, arguments: &[Value]) -> Result<Vec<u64>, Fault> {
    let is_wide = |ty: &Type| matches!(ty, Type::String { wide: true, .. } | Type::Elementary(Elementary::Wchar));
    let wide = match result {
        Type::String { wide, .. } => *wide,
        _ => arguments.iter().any(|argument| is_wide(&argument.ty)),
    };
    let text = |at: usize| characters(&arguments[at], wide);
    let first = text(0);
    let end = first.len();
    let number = |at: usize| integer(Elementary::Lint, arguments[at].words[0]);
    let count = |at: usize| number(at).clamp(0, end as i128) as usize;
    let range = |length: usize, position: usize| {
        let start = (number(position) - 1).clamp(0, end as i128) as usize;
        (start, (start + count(length)).min(end))
    };
    let splice = |(start, stop): (usize, usize), middle: &[u16]| [&first[..start], middle, &first[stop..]].concat();
    let units = match operation {
        TextOperation::Length => return Ok(vec![end as u64]),
        TextOperation::Compare => return Ok(vec![first.cmp(&text(1)) as i64 as u64]),
        TextOperation::Find => {
            let sought = text(1);
            let found = first.windows(sought.len().max(1)).position(|window| window == sought);
            return Ok(vec![found.map_or(0, |at| at as u64 + 1)]);
        }
        TextOperation::Left => first[..count(1)].to_vec(),
        TextOperation::Right => first[end - count(1)..].to_vec(),
        TextOperation::Middle => first[range(1, 2).0..range(1, 2).1].to_vec(),
        TextOperation::Concatenate => (0..arguments.len()).flat_map(text).collect(),
        TextOperation::Insert => splice((count(2), count(2)), &text(1)),
        TextOperation::Delete => splice(range(1, 2), &[]),
        TextOperation::Replace => splice(range(2, 3), &text(1)),
        TextOperation::Convert => first,
    };
    match *result {
        Type::String { wide, capacity } => {
            let mut words = result.initial();
            write(&mut words, wide, capacity, &units);
            Ok(words)
        }
        Type::Elementary(ty) if ty.is_char() => Ok(vec![convert(ty, ty, units.first().copied().unwrap_or(0).into())]),
        _ => constant(&Source::new(decode(&units, wide)), Some(result), &NoDeclarations)
            .map(|value| value.words)
            .map_err(|_| Fault::NotAValue),
    }
}
