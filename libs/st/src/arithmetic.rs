//! What each operation on single words yields.

use std::cmp::Ordering;

use crate::ast::Operator;
use crate::interpret::Fault;
use crate::ir::{Binary, Unary};
use crate::literal::DAY;
use crate::types::Elementary;

/// Cuts a result to the width of `ty` and extends it to a word again.
#[inline]
pub(crate) fn wrap(ty: Elementary, word: u64) -> u64 {
    let spare = 64 - ty.bits();
    if ty.is_signed() { (((word << spare) as i64) >> spare) as u64 } else { (word << spare) >> spare }
}

#[inline]
pub(crate) fn real(ty: Elementary, value: f64) -> u64 {
    if ty == Elementary::Real { f64::from(value as f32) } else { value }.to_bits()
}

pub(crate) fn integer(ty: Elementary, word: u64) -> i128 {
    if ty.is_signed() { (word as i64).into() } else { word.into() }
}

pub(crate) fn unary(operation: Unary, ty: Elementary, word: u64) -> u64 {
    let x = f64::from_bits(word);
    let result = match operation {
        Unary::Not => return wrap(ty, !word),
        Unary::Negate if !ty.is_real() => return wrap(ty, word.wrapping_neg()),
        Unary::Abs if !ty.is_real() => return wrap(ty, integer(ty, word).unsigned_abs() as u64),
        Unary::FromBcd => return (0..16).rev().fold(0, |sum, digit| sum * 10 + ((word >> (4 * digit)) & 15)),
        Unary::ToBcd => return (0..16).fold(0, |sum, digit| sum | ((word / 10u64.pow(digit) % 10) << (4 * digit))),
        Unary::Negate => -x,
        Unary::Abs => x.abs(),
        Unary::Truncate => x.trunc(),
        Unary::Sqrt => x.sqrt(),
        Unary::Ln => x.ln(),
        Unary::Log => x.log10(),
        Unary::Exp => x.exp(),
        Unary::Sin => x.sin(),
        Unary::Cos => x.cos(),
        Unary::Tan => x.tan(),
        Unary::Asin => x.asin(),
        Unary::Acos => x.acos(),
        Unary::Atan => x.atan(),
    };
    real(ty, result)
}

#[inline]
fn compare(ty: Elementary, a: u64, b: u64) -> Option<Ordering> {
    if ty.is_real() {
        f64::from_bits(a).partial_cmp(&f64::from_bits(b))
    } else if ty.is_signed() {
        Some((a as i64).cmp(&(b as i64)))
    } else {
        Some(a.cmp(&b))
    }
}

#[inline]
pub(crate) fn binary(operation: Binary, ty: Elementary, a: u64, b: u64) -> Result<u64, Fault> {
    let width = u64::from(ty.bits());
    let bits = || a & (u64::MAX >> (64 - width));
    let rotate = |by: u64| if by == 0 { a } else { wrap(ty, (bits() << by) | (bits() >> (width - by))) };
    Ok(match operation {
        Binary::Operator(operator) => return operate(operator, ty, a, b),
        Binary::ShiftLeft | Binary::ShiftRight if b >= width => 0,
        Binary::ShiftLeft => wrap(ty, a << b),
        Binary::ShiftRight => wrap(ty, bits() >> b),
        Binary::RotateLeft => rotate(b % width),
        Binary::RotateRight => rotate((width - b % width) % width),
        Binary::Min if compare(ty, b, a) == Some(Ordering::Less) => b,
        Binary::Max if compare(ty, b, a) == Some(Ordering::Greater) => b,
        Binary::Min | Binary::Max => a,
        Binary::Atan2 => real(ty, f64::from_bits(a).atan2(f64::from_bits(b))),
    })
}

#[inline]
fn operate(operator: Operator, ty: Elementary, a: u64, b: u64) -> Result<u64, Fault> {
    let (x, y) = (f64::from_bits(a), f64::from_bits(b));
    let holds = |test: fn(Ordering) -> bool| u64::from(compare(ty, a, b).is_some_and(test));
    let is_real = ty.is_real();
    Ok(match operator {
        Operator::Or => a | b,
        Operator::Xor => a ^ b,
        Operator::And => a & b,
        Operator::Equal => holds(Ordering::is_eq),
        Operator::NotEqual => 1 - holds(Ordering::is_eq),
        Operator::Less => holds(Ordering::is_lt),
        Operator::LessOrEqual => holds(Ordering::is_le),
        Operator::Greater => holds(Ordering::is_gt),
        Operator::GreaterOrEqual => holds(Ordering::is_ge),
        Operator::Divide | Operator::Modulo if b == 0 || (is_real && y == 0.0) => return Err(Fault::DivisionByZero),
        Operator::Add if is_real => real(ty, x + y),
        Operator::Subtract if is_real => real(ty, x - y),
        Operator::Multiply if is_real => real(ty, x * y),
        Operator::Divide if is_real => real(ty, x / y),
        Operator::Modulo if is_real => real(ty, x % y),
        Operator::Power => real(ty, x.powf(y)),
        Operator::Add => wrap(ty, a.wrapping_add(b)),
        Operator::Subtract => wrap(ty, a.wrapping_sub(b)),
        Operator::Multiply => wrap(ty, a.wrapping_mul(b)),
        Operator::Divide if ty.is_signed() => wrap(ty, (a as i64).wrapping_div(b as i64) as u64),
        Operator::Modulo if ty.is_signed() => (a as i64).wrapping_rem(b as i64) as u64,
        Operator::Divide => a / b,
        Operator::Modulo => a % b,
    })
}

/// Reals round half to even and integers wrap. Between a real and a bit string, the bits are kept.
pub(crate) fn convert(from: Elementary, to: Elementary, word: u64) -> u64 {
    use Elementary::{Bool, Date, Dt, Dword, Lreal, Lword, Real, Tod};
    let x = f64::from_bits(word);
    match (from.short(), to.short()) {
        (Real | Lreal, Bool) => u64::from(x != 0.0),
        (_, Bool) => u64::from(word != 0),
        (Real, Dword) => (x as f32).to_bits().into(),
        (Dword, Real) => f64::from(f32::from_bits(word as u32)).to_bits(),
        (Lreal, Lword) | (Lword, Lreal) => word,
        (Real | Lreal, Real | Lreal) => real(to, x),
        (Real | Lreal, _) => wrap(to, x.round_ties_even() as i128 as u64),
        (_, Real) => f64::from(integer(from, word) as f32).to_bits(),
        (_, Lreal) => (integer(from, word) as f64).to_bits(),
        (_, Tod) => (word as i64).rem_euclid(DAY) as u64,
        (Dt, Date) => (word as i64).wrapping_sub((word as i64).rem_euclid(DAY)) as u64,
        _ => wrap(to, word),
    }
}
