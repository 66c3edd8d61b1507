//! How a word is kept in latches.

use waterbear_circuit::Lit;
use waterbear_st::{Elementary, Type, Value};

use crate::word::{Builder, Word, lowest, number, unsigned, wrapped};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Scalar(Elementary),
    /// An enumeration with so many values.
    Names(usize),
    /// The position of an ECC state among these, in which the block can wait.
    States(Vec<u32>),
    /// A word of a string, which has no latches.
    Text,
}

impl Shape {
    pub(crate) const FLAG: Shape = Shape::Scalar(Elementary::Bool);

    pub(crate) fn of(ty: Elementary) -> Shape {
        Shape::Scalar(ty)
    }

    /// The shape of each word of a value.
    pub(crate) fn all_of(ty: &Type) -> Vec<Shape> {
        match ty {
            Type::Elementary(elementary) => vec![Shape::of(*elementary)],
            Type::Enum(enumeration) => vec![Shape::Names(enumeration.values.len())],
            Type::Array(array) => (0..array.length).flat_map(|_| Shape::all_of(&array.element)).collect(),
            Type::Struct(structure) => structure.fields.iter().flat_map(|field| Shape::all_of(&field.ty)).collect(),
            _ => vec![Shape::Text; ty.words() as usize],
        }
    }

    pub(crate) fn width(&self) -> u32 {
        match self {
            Shape::Scalar(ty) => ty.bits(),
            Shape::Names(count) => count.next_power_of_two().trailing_zeros(),
            Shape::States(states) => states.len().next_power_of_two().trailing_zeros(),
            Shape::Text => 0,
        }
    }

    /// The word that these bits stand for.
    pub(crate) fn word(&self, builder: &mut Builder, bits: &[Lit]) -> Word {
        match self {
            Shape::Scalar(Elementary::Real) => Word::single(bits),
            Shape::Scalar(ty) => Word::of(&wrapped(bits, ty.bits(), ty.is_signed())),
            Shape::Names(_) => Word::of(&unsigned(bits)),
            Shape::States(states) => {
                let code = unsigned(bits);
                let mut lits =
                    Vec::from_iter((0..states.len() - 1).map(|at| builder.is_equal(&code, &number(at as i128))));
                lits.push(!builder.is_less(&code, &number(lits.len() as i128)));
                Word::States(states.iter().copied().zip(lits).collect())
            }
            Shape::Text => Word::Unknown,
        }
    }

    /// The bits that stand for a word.
    pub(crate) fn bits(&self, builder: &mut Builder, word: &Word) -> Vec<Lit> {
        match self {
            Shape::Scalar(Elementary::Real) => builder.single(word),
            Shape::States(states) => {
                let whole = builder.bits(word);
                let lits = word.as_states().unwrap_or_else(|| {
                    states.iter().map(|state| (*state, builder.is_equal(&whole, &number((*state).into())))).collect()
                });
                let has = |state: u32, bit: u32| states.binary_search(&state).is_ok_and(|code| code >> bit & 1 == 1);
                let with = |bit: u32| lits.iter().filter(move |(state, _)| has(*state, bit)).map(|(_, lit)| *lit);
                (0..self.width()).map(|bit| builder.aig().any(with(bit))).collect()
            }
            Shape::Text => Vec::new(),
            _ => lowest(&builder.bits(word), self.width() as usize),
        }
    }

    /// Any word of this shape, and its bits.
    pub(crate) fn any(&self, builder: &mut Builder) -> (Word, Vec<Lit>) {
        let mut bits = builder.inputs(self.width());
        if let Shape::Names(count @ 2..) = self {
            let is_valid = builder.is_less(&unsigned(&bits), &number(*count as i128));
            bits = builder.choose(is_valid, &bits, &[Lit::FALSE]);
        }
        (self.word(builder, &bits), bits)
    }

    /// The engine's word for the values of the bits that [`Self::any`] gave.
    pub(crate) fn concrete(&self, bits: impl DoubleEndedIterator<Item = bool>) -> u64 {
        let packed = bits.rev().fold(0, |word, bit| word << 1 | u64::from(bit));
        if let Shape::Scalar(ty) = self { Value::from_bits(*ty, packed).words[0] } else { packed }
    }
}
