//! The standard functions that change the order of bytes. A value counts as little-endian, as on the machines that run FORTE.

use super::coerce::convert;
use super::operator::binary;
use super::{Compiler, Lowered, Operand};
use crate::ast::Operator;
use crate::ir::{Binary, Expr, Place, Statement};
use crate::problem::Span;
use crate::types::{Elementary, Type};

/// The most words of an array or a structure whose bytes are reversed, since each gets code of its own.
const MAX_WORDS: u32 = 1024;

fn reversed(ty: Elementary, value: &Expr) -> Expr {
    use Elementary::{Dword, Lword};
    let (bits, count) = (if ty == Elementary::Real { Dword } else { Lword }, u64::from(ty.bits() / 8));
    let word = if ty.is_real() { convert(ty, bits, value.clone()) } else { value.clone() };
    let operate = |operation, left, right| binary(operation, Lword, left, right);
    let byte = |position: u64| {
        let lowered = operate(Binary::ShiftRight, word.clone(), Expr::Constant(8 * position));
        let byte = operate(Binary::Operator(Operator::And), lowered, Expr::Constant(0xff));
        operate(Binary::ShiftLeft, byte, Expr::Constant(8 * (count - 1 - position)))
    };
    match (0..count).map(byte).reduce(|all, byte| operate(Binary::Operator(Operator::Or), all, byte)) {
        Some(word) if ty.is_date() => word,
        Some(word) => convert(bits, ty, word),
        None => value.clone(),
    }
}

impl Compiler<'_> {
    /// Each number in a value with its bytes reversed.
    pub(super) fn reverse_bytes(&mut self, value: Operand, span: Span) -> Lowered<Operand> {
        let (ty, place) = self.spill(value, span)?;
        if ty.words() > MAX_WORDS || !self.reverse_in_place(&ty, place.clone()) {
            return Err(self.mistyped(span, format!("the bytes of {ty} cannot be reversed")));
        }
        Ok(Operand::at(ty, place))
    }

    fn reverse_in_place(&mut self, ty: &Type, place: Place) -> bool {
        let part = |offset: u32| Place { offset: place.offset + offset, ..place.clone() };
        match ty {
            Type::Elementary(ty) => {
                self.emitted.push(Statement::Store(place.clone(), reversed(*ty, &Expr::Load(place))));
                true
            }
            Type::Array(array) => {
                (0..array.length).all(|at| self.reverse_in_place(&array.element, part(at * array.element.words())))
            }
            Type::Struct(structure) => {
                structure.fields.iter().all(|field| self.reverse_in_place(&field.ty, part(field.offset)))
            }
            Type::String { wide, .. } => !wide,
            Type::Enum(_) | Type::Generic(_) => false,
        }
    }
}
