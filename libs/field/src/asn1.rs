//! The encoding of IEC 61499-1 Annex E, as the compliance profile and FORTE use it.
//!
//! A value is a tag and its contents, most significant byte first, with no length. A Boolean is only a tag. An array's
//! elements share one tag, and a structure's fields have none, but Booleans keep theirs.

use waterbear_st::{Elementary, Type, Value};

use crate::encoding::Undecoded;

/// A message without data.
const NULL: u8 = 0x05;
const FALSE: u8 = 0x40;
const TRUE: u8 = 0x41;
const NANOSECONDS_IN_A_MICROSECOND: i64 = 1000;

fn tag(ty: &Type) -> Option<u8> {
    use Elementary::*;
    const FIRST: [Elementary; 15] =
        [Bool, Sint, Int, Dint, Lint, Usint, Uint, Udint, Ulint, Real, Lreal, Time, Date, Tod, Dt];
    let after = |tag: u8, types: &[Elementary], ty| Some(tag + types.iter().position(|listed| *listed == ty)? as u8);
    match ty {
        Type::Elementary(ty) => after(TRUE, &FIRST, *ty)
            .or_else(|| after(0x51, &[Byte, Word, Dword, Lword], *ty))
            .or_else(|| after(0x57, &[Char, Wchar, Ldate, Ltod, Ldt, Ltime], *ty)),
        Type::String { wide, .. } => Some(if *wide { 0x55 } else { 0x50 }),
        Type::Array(_) => Some(0x76),
        Type::Struct(_) => Some(0x61),
        Type::Enum(_) | Type::Generic(_) => None,
    }
}

pub(crate) fn carries(ty: &Type) -> bool {
    match ty {
        Type::Array(array) => array.length <= u16::MAX.into() && carries(&array.element),
        Type::Struct(structure) => {
            !structure.fields.is_empty() && structure.fields.iter().all(|field| carries(&field.ty))
        }
        _ => tag(ty).is_some(),
    }
}

fn write_contents(value: &Value, out: &mut Vec<u8>) {
    match &value.ty {
        Type::Elementary(Elementary::Bool) => out.push(if value.words[0] == 0 { FALSE } else { TRUE }),
        Type::Elementary(ty) => {
            let bits = if ty.is_duration() {
                (value.words[0] as i64 / NANOSECONDS_IN_A_MICROSECOND) as u64
            } else {
                value.bits()
            };
            out.extend(&bits.to_be_bytes()[8 - ty.bits() as usize / 8..]);
        }
        Type::String { wide, .. } => {
            let units = value.units();
            out.extend((units.len() as u16).to_be_bytes());
            units.iter().for_each(|unit| out.extend(&unit.to_be_bytes()[usize::from(!wide)..]));
        }
        ty => {
            if let Type::Array(array) = ty {
                out.extend((array.length as u16).to_be_bytes());
                write_tag(&array.element, out);
            }
            value.parts().iter().for_each(|part| write_contents(part, out));
        }
    }
}

fn write_tag(ty: &Type, out: &mut Vec<u8>) {
    out.extend(tag(ty).filter(|_| *ty != Type::BOOL));
}

pub(crate) fn encode(values: &[Value]) -> Vec<u8> {
    let mut out = Vec::from_iter(values.is_empty().then_some(NULL));
    for value in values {
        write_tag(&value.ty, &mut out);
        write_contents(value, &mut out);
    }
    out
}

struct Reader<'a>(&'a [u8]);

fn mismatch(found: u8, ty: &Type) -> Undecoded {
    Undecoded::Unfit(format!("a value with the tag 16#{found:02X} came in place of {ty}"))
}

impl Reader<'_> {
    fn number(&mut self, bytes: usize) -> Result<u64, Undecoded> {
        let taken = self.0.split_off(..bytes).ok_or(Undecoded::Incomplete)?;
        Ok(taken.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn expect_tag(&mut self, ty: &Type) -> Result<(), Undecoded> {
        let found = if *ty == Type::BOOL { TRUE } else { self.number(1)? as u8 };
        if tag(ty) == Some(found) { Ok(()) } else { Err(mismatch(found, ty)) }
    }

    fn contents(&mut self, ty: &Type) -> Result<Value, Undecoded> {
        let unfit = |what: String| Undecoded::Unfit(format!("{what} does not fit {ty}"));
        let parts: Vec<Value> = match ty {
            Type::Elementary(Elementary::Bool) => {
                return match self.number(1)? as u8 {
                    found @ (FALSE | TRUE) => Ok(Value::scalar(Elementary::Bool, u64::from(found == TRUE))),
                    found => Err(mismatch(found, ty)),
                };
            }
            Type::Elementary(elementary) if elementary.is_duration() => {
                let span = (self.number(8)? as i64).checked_mul(NANOSECONDS_IN_A_MICROSECOND);
                return span
                    .map(|span| Value::scalar(*elementary, span as u64))
                    .ok_or_else(|| unfit("a duration".to_owned()));
            }
            Type::Elementary(elementary) => {
                return Ok(Value::from_bits(*elementary, self.number(elementary.bits() as usize / 8)?));
            }
            Type::String { wide, .. } => {
                let units = (0..self.number(2)?).map(|_| self.number(1 + usize::from(*wide)).map(|unit| unit as u16));
                let units: Vec<u16> = units.collect::<Result<_, _>>()?;
                return Value::from_units(ty, &units)
                    .ok_or_else(|| unfit(format!("a text of {} characters", units.len())));
            }
            Type::Array(array) => {
                let count = self.number(2)?;
                if count > array.length.into() {
                    return Err(unfit(format!("an array of {count} elements")));
                } else if count > 0 {
                    self.expect_tag(&array.element)?;
                }
                (0..count).map(|_| self.contents(&array.element)).collect::<Result<_, _>>()?
            }
            Type::Struct(structure) => {
                structure.fields.iter().map(|field| self.contents(&field.ty)).collect::<Result<_, _>>()?
            }
            Type::Enum(_) | Type::Generic(_) => return Err(unfit("a value".to_owned())),
        };
        Ok(Value::from_parts(ty, &parts))
    }
}

pub(crate) fn decode(bytes: &[u8], types: &[Type]) -> Result<(Vec<Value>, usize), Undecoded> {
    if types.is_empty() {
        // Where a message with data ends cannot be told without its types.
        return Ok((Vec::new(), if *bytes.first().ok_or(Undecoded::Incomplete)? == NULL { 1 } else { bytes.len() }));
    }
    let mut reader = Reader(bytes);
    let values = types.iter().map(|ty| reader.expect_tag(ty).and_then(|()| reader.contents(ty)));
    Ok((values.collect::<Result<_, _>>()?, bytes.len() - reader.0.len()))
}
