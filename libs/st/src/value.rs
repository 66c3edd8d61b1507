//! Values outside a running program, and conversions between two types' layouts.

use std::fmt;

use crate::arithmetic::{convert, integer};
use crate::literal::format_temporal;
use crate::text;
use crate::types::{Elementary, Type};

/// A typed value. It displays as a literal that reads back to the same value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Value {
    /// The value's type.
    pub ty: Type,
    /// The value as it lies in memory.
    pub words: Vec<u64>,
}

impl Value {
    /// The value of a variable of this type that declares no initial value.
    pub fn initial(ty: &Type) -> Value {
        Value { ty: ty.clone(), words: ty.initial() }
    }

    /// The value of an elementary type that is stored as this word.
    pub fn scalar(ty: Elementary, word: u64) -> Value {
        Value { ty: Type::Elementary(ty), words: vec![word] }
    }

    /// The value of type `ty` that starts at `offset` in `memory`.
    pub fn read(ty: &Type, memory: &[u64], offset: u32) -> Value {
        Value { ty: ty.clone(), words: memory[offset as usize..][..ty.words() as usize].to_vec() }
    }

    /// Makes a value from as many bits as the type has. Those of a real are its IEEE 754 form, and a Boolean is TRUE
    /// unless all are 0.
    pub fn from_bits(ty: Elementary, bits: u64) -> Value {
        let word = match (ty, u64::BITS - ty.bits()) {
            (Elementary::Bool, _) => bits.min(1),
            (Elementary::Real, _) => f64::from(f32::from_bits(bits as u32)).to_bits(),
            (_, unused) if ty.is_signed() => ((bits << unused) as i64 >> unused) as u64,
            (_, unused) => bits << unused >> unused,
        };
        Value::scalar(ty, word)
    }

    /// The value's bits, as [`Self::from_bits`] takes them. Those beyond the type's width are not defined.
    pub fn bits(&self) -> u64 {
        match (&self.ty, self.words.first().copied().unwrap_or(0)) {
            (Type::Elementary(Elementary::Real), word) => (f64::from_bits(word) as f32).to_bits().into(),
            (_, word) => word,
        }
    }

    /// A string of these bytes or UTF-16 code units. `None` if they do not fit.
    pub fn from_units(ty: &Type, units: &[u16]) -> Option<Value> {
        let (&Type::String { wide, capacity }, mut value) = (ty, Value::initial(ty)) else { return None };
        text::write(&mut value.words, wide, capacity, units);
        (units.len() <= capacity as usize).then_some(value)
    }

    /// A string that holds this text. `None` if the text does not fit, or `ty` is no string.
    pub fn from_text(ty: &Type, text: &str) -> Option<Value> {
        Value::from_units(ty, &text::encode(text, matches!(ty, Type::String { wide: true, .. })))
    }

    /// A string's bytes or UTF-16 code units.
    pub fn units(&self) -> Vec<u16> {
        if let Type::String { wide, .. } = self.ty { text::read(&self.words, wide) } else { Vec::new() }
    }

    /// An array or a structure that starts with these parts.
    pub fn from_parts(ty: &Type, parts: &[Value]) -> Value {
        let mut value = Value::initial(ty);
        value
            .words
            .iter_mut()
            .zip(parts.iter().flat_map(|part| &part.words))
            .for_each(|(target, word)| *target = *word);
        value
    }

    /// The number in an integer or a bit string, or the nanoseconds in a time.
    pub fn integer(&self) -> Option<i128> {
        self.ty.elementary().filter(|ty| !ty.is_real()).map(|ty| integer(ty, self.words[0]))
    }

    /// The characters of a string or a character, or the name of an enumerated value.
    pub fn text(&self) -> Option<String> {
        match &self.ty {
            Type::String { wide, .. } => Some(text::decode(&text::read(&self.words, *wide), *wide)),
            Type::Elementary(ty) if ty.is_char() => Some(text::decode(&[self.words[0] as u16], true)),
            Type::Enum(enumeration) => enumeration.values.get(self.words[0] as usize).cloned(),
            _ => None,
        }
    }

    /// The elements of an array or the fields of a structure.
    pub fn parts(&self) -> Vec<Value> {
        let part = |ty, offset| Value::read(ty, &self.words, offset);
        match &self.ty {
            Type::Array(array) => {
                (0..array.length).map(|at| part(&array.element, at * array.element.words())).collect()
            }
            Type::Struct(structure) => structure.fields.iter().map(|field| part(&field.ty, field.offset)).collect(),
            _ => Vec::new(),
        }
    }

    /// The value converted to another type, or `None` if no conversion exists.
    pub fn converted(&self, to: &Type) -> Option<Value> {
        let mut value = Value::initial(to);
        Conversion::between(&self.ty, to)?.apply(&self.words, &mut value.words);
        Some(value)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let word = self.words.first().copied().unwrap_or(0);
        let parts = self.parts().into_iter().map(|part| part.to_string());
        match &self.ty {
            Type::Elementary(Elementary::Bool) => out.write_str(if word == 0 { "FALSE" } else { "TRUE" }),
            Type::Elementary(Elementary::Real) => write!(out, "{:?}", f64::from_bits(word) as f32),
            Type::Elementary(Elementary::Lreal) => write!(out, "{:?}", f64::from_bits(word)),
            Type::Elementary(ty) if ty.is_char() => quote(out, &[word as u16], *ty == Elementary::Wchar),
            Type::Elementary(ty) if ty.is_whole() => write!(out, "{}", integer(*ty, word)),
            Type::Elementary(ty) => out.write_str(&format_temporal(*ty, word as i64)),
            Type::String { wide, .. } => quote(out, &text::read(&self.words, *wide), *wide),
            Type::Enum(enumeration) => write!(out, "{}#{}", enumeration.name, self.text().unwrap_or_default()),
            Type::Array(_) => write!(out, "[{}]", parts.collect::<Vec<_>>().join(", ")),
            Type::Struct(structure) => {
                let fields =
                    structure.fields.iter().zip(parts).map(|(field, part)| format!("{} := {part}", field.name));
                write!(out, "({})", fields.collect::<Vec<_>>().join(", "))
            }
            Type::Generic(_) => out.write_str("0"),
        }
    }
}

fn quote(out: &mut fmt::Formatter<'_>, units: &[u16], wide: bool) -> fmt::Result {
    let mark = if wide { '"' } else { '\'' };
    write!(out, "{mark}")?;
    for unit in units {
        match u8::try_from(*unit).map(char::from) {
            Ok(c) if c == mark || c == '$' => write!(out, "${c}")?,
            Ok(c @ ' '..='~') => write!(out, "{c}")?,
            _ if wide => write!(out, "${unit:04X}")?,
            _ => write!(out, "${unit:02X}")?,
        }
    }
    write!(out, "{mark}")
}

/// How the words of one type become those of another, in an assignment or along a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conversion {
    /// The words are copied as they are.
    Same,
    /// A scalar, or each element of an array, is converted from the first type to the second. Of two arrays, the
    /// shorter one's length is copied.
    Elements(Elementary, Elementary),
    /// A string becomes one of another width or capacity.
    Text {
        /// Whether the source is a `WSTRING`.
        from_wide: bool,
        /// Whether the target is a `WSTRING`.
        to_wide: bool,
        /// The target's capacity, to which the text is cut.
        capacity: u32,
    },
}

impl Conversion {
    /// The conversion between two types, or `None` when none exists. Whether it is implicit is for the caller to judge.
    pub fn between(from: &Type, to: &Type) -> Option<Conversion> {
        let numeric = |ty: &Elementary| ty.is_number() || ty.is_bits();
        match (from, to) {
            _ if from.same_layout(to) => Some(Self::Same),
            (Type::Elementary(a), Type::Elementary(b)) if a.widens_to(*b) || (numeric(a) && numeric(b)) => {
                Some(Self::Elements(*a, *b))
            }
            (Type::String { wide: from_wide, .. }, &Type::String { wide: to_wide, capacity }) => {
                Some(Self::Text { from_wide: *from_wide, to_wide, capacity })
            }
            (Type::Array(a), Type::Array(b)) if a.element.same_layout(&b.element) => {
                Some(Self::Elements(Elementary::Lword, Elementary::Lword))
            }
            (Type::Array(a), Type::Array(b)) => {
                let (a, b) = (a.element.elementary()?, b.element.elementary()?);
                a.widens_to(b).then_some(Self::Elements(a, b))
            }
            _ => None,
        }
    }

    /// Converts the words in `from`, and writes the result to `to`.
    pub fn apply(self, from: &[u64], to: &mut [u64]) {
        match self {
            Self::Same => to.copy_from_slice(from),
            Self::Elements(a, b) => to.iter_mut().zip(from).for_each(|(to, from)| *to = convert(a, b, *from)),
            Self::Text { from_wide, to_wide, capacity } => {
                let mut units = text::read(from, from_wide);
                if from_wide != to_wide {
                    units = text::encode(&text::decode(&units, from_wide), to_wide);
                }
                text::write(to, to_wide, capacity, &units);
            }
        }
    }
}
