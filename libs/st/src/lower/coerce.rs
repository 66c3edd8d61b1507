//! Implicit conversions.
//!
//! Widening is silent. Narrowing between numbers is a warning, because older tools accept it. Dropping a fraction, or
//! mixing families such as numbers and Booleans, is an error.

use super::{Compiler, Lowered, Operand};
use crate::arithmetic;
use crate::ir::{Expr, Place, Statement, TextOperation};
use crate::problem::{ProblemKind, Span};
use crate::types::{Elementary, Type};
use crate::value::Conversion;

pub(super) fn convert(from: Elementary, to: Elementary, expr: Expr) -> Expr {
    match expr {
        _ if from == to => expr,
        Expr::Constant(word) => Expr::Constant(arithmetic::convert(from, to, word)),
        _ if from.widens_to(to) && from.is_real() == to.is_real() => expr,
        _ => Expr::Convert(from, to, Box::new(expr)),
    }
}

/// The narrowest type that holds every value of both, or else the nearest thing to it.
fn join(a: Elementary, b: Elementary) -> Option<Elementary> {
    let widest =
        [a, b].into_iter().chain(Elementary::ALL.iter().copied()).find(|ty| a.widens_to(*ty) && b.widens_to(*ty));
    match widest {
        Some(_) => widest,
        None if a.is_number() && b.is_number() && (a.is_real() || b.is_real()) => Some(Elementary::Lreal),
        None if a.is_whole() && b.is_whole() => {
            Some(if (a.bits(), a.is_integer()) >= (b.bits(), b.is_integer()) { a } else { b })
        }
        None => None,
    }
}

/// The type that a literal takes beside an operand of type `other`.
fn beside(literal: &Operand, other: Elementary) -> Option<Elementary> {
    match literal {
        Operand::Integer(value)
            if other.is_real() || ((other.is_integer() || other.is_bits()) && other.holds(*value)) =>
        {
            Some(other)
        }
        Operand::Integer(value) if other.is_whole() => {
            Elementary::ALL.iter().copied().find(|ty| other.widens_to(*ty) && !ty.is_real() && ty.holds(*value))
        }
        Operand::Real(_) if other.is_number() => join(other, Elementary::Real),
        _ => None,
    }
}

impl Compiler<'_> {
    /// The type in which an operation on all of `operands` is done.
    pub(super) fn common(&self, operands: &[&Operand], span: Span) -> Lowered<Type> {
        let (literals, typed): (Vec<&Operand>, Vec<&Operand>) =
            operands.iter().partition(|operand| operand.is_literal());
        let mut common = typed.first().or(literals.first()).map_or(Type::BOOL, |operand| operand.ty());
        for operand in typed.into_iter().chain(literals) {
            let ty = operand.ty();
            let joined = match (&common, &ty) {
                (Type::Elementary(a), Type::Elementary(b)) => {
                    beside(operand, *a).or_else(|| join(*a, *b)).map(Type::Elementary)
                }
                (Type::String { wide, capacity }, Type::String { wide: other_wide, capacity: other }) => {
                    Some(Type::String { wide: *wide || *other_wide, capacity: *capacity.max(other) })
                }
                (Type::String { .. }, Type::Elementary(c)) if c.is_char() => Some(common.clone()),
                (Type::Elementary(c), Type::String { .. }) if c.is_char() => Some(ty.clone()),
                _ => common.same_layout(&ty).then(|| common.clone()),
            };
            common = joined.ok_or_else(|| self.mistyped(span, format!("{common} and {ty} cannot be combined")))?;
        }
        Ok(common)
    }

    pub(super) fn scalar(&mut self, operand: Operand, to: Elementary, span: Span) -> Lowered<Expr> {
        let (from, expr) = match operand {
            Operand::Integer(value) if to.is_real() => return Ok(Expr::Constant(arithmetic::real(to, value as f64))),
            Operand::Real(value) if to == Elementary::Real && (value as f32).is_infinite() => {
                return Err(self.mistyped(span, format!("{value:e} does not fit in REAL")));
            }
            Operand::Real(value) if to.is_real() => return Ok(Expr::Constant(arithmetic::real(to, value))),
            Operand::Integer(value) if to.is_integer() || to.is_bits() => {
                let fitting = to.holds(value).then_some(Expr::Constant(value as u64));
                return fitting.ok_or_else(|| self.mistyped(span, format!("{value} does not fit in {}", to.name())));
            }
            Operand::Memory(Type::String { capacity: 1, .. }, _) if to.is_char() => {
                let character = self.text(TextOperation::Convert, Type::Elementary(to), vec![operand], span)?;
                return self.scalar(character, to, span);
            }
            Operand::Scalar(Type::Elementary(from), expr) => (from, expr),
            other => return Err(self.mistyped(span, format!("expected {}, found {}", to.name(), other.ty()))),
        };
        let numeric = |ty: Elementary| ty.is_number() || ty.is_bits();
        let silent = from.widens_to(to) || (self.lenient && numeric(from) && numeric(to));
        if !silent {
            let help = format!("convert it with {}_TO_{}", from.name(), to.name());
            if !((from.is_whole() && to.is_whole()) || (from.is_number() && to.is_real())) {
                let problem = self.mistyped(span, format!("expected {}, found {}", to.name(), from.name()));
                return Err(problem.help((numeric(from) && numeric(to)).then_some(help)));
            }
            let message = format!("{} is converted to {}, which may change the value", from.name(), to.name());
            self.problems.push(self.problem(ProblemKind::Narrowing, span, message).help(help));
        }
        Ok(convert(from, to, expr))
    }

    /// An index, a count or a position.
    pub(super) fn whole(&mut self, operand: Operand, span: Span) -> Lowered<Expr> {
        match operand {
            Operand::Scalar(Type::Elementary(ty), expr) if ty.is_whole() => Ok(expr),
            Operand::Integer(_) => self.scalar(operand, Elementary::Lint, span),
            other => Err(self.mistyped(span, format!("expected an integer, found {}", other.ty()))),
        }
    }

    pub(super) fn store(&mut self, to: Place, ty: &Type, operand: Operand, span: Span) -> Lowered<()> {
        let mismatch = self.mistyped(span, format!("expected {ty}, found {}", operand.ty()));
        let statement = match (ty, operand) {
            (Type::Elementary(ty), operand) => Statement::Store(to, self.scalar(operand, *ty, span)?),
            (Type::Enum(_), Operand::Scalar(from_type, expr)) if from_type == *ty => Statement::Store(to, expr),
            (Type::String { .. }, operand) if operand.ty().elementary().is_some_and(Elementary::is_char) => {
                let text = self.text(TextOperation::Convert, ty.clone(), vec![operand], span)?;
                return self.store(to, ty, text, span);
            }
            (_, Operand::Memory(from_type, from)) => {
                let conversion = Conversion::between(&from_type, ty).ok_or(mismatch)?;
                Statement::Copy { to, to_words: ty.words(), from, from_words: from_type.words(), conversion }
            }
            _ => return Err(mismatch),
        };
        self.emitted.push(statement);
        Ok(())
    }

    pub(super) fn text(
        &mut self,
        operation: TextOperation,
        ty: Type,
        operands: Vec<Operand>,
        span: Span,
    ) -> Lowered<Operand> {
        let in_memory = |operand| match operand {
            Operand::Memory(ty, place) => Ok((ty, place)),
            other => self.spill(other, span),
        };
        let arguments = operands.into_iter().map(in_memory).collect::<Lowered<_>>()?;
        let place = self.temporary(&ty, span)?;
        self.emitted.push(Statement::Text { operation, result: (ty.clone(), place.clone()), arguments });
        Ok(Operand::at(ty, place))
    }
}
