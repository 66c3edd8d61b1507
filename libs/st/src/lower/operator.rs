//! Unary and binary operators.

use super::coerce::convert;
use super::{Compiler, Lowered, Operand};
use crate::arithmetic;
use crate::ast::{self, Operator};
use crate::ir::{Binary, Branch, Condition, Expr, Statement, TextOperation, Unary};
use crate::problem::Span;
use crate::types::{Elementary, Type};

/// Folds constants, but leaves a fault for run time.
pub(super) fn binary(operation: Binary, ty: Elementary, left: Expr, right: Expr) -> Expr {
    if let (Expr::Constant(a), Expr::Constant(b)) = (&left, &right)
        && let Ok(word) = arithmetic::binary(operation, ty, *a, *b)
    {
        return Expr::Constant(word);
    }
    Expr::Binary(operation, ty, Box::new(left), Box::new(right))
}

pub(super) fn unary(operation: Unary, ty: Elementary, operand: Expr) -> Expr {
    match operand {
        Expr::Constant(word) => Expr::Constant(arithmetic::unary(operation, ty, word)),
        _ => Expr::Unary(operation, ty, Box::new(operand)),
    }
}

pub(super) fn when(value: Expr, body: Vec<Statement>) -> Statement {
    Statement::If(vec![Branch { condition: Condition { prelude: Vec::new(), value }, body }], Vec::new())
}

/// Arithmetic on two literals, whose result is again without a type.
fn fold(operator: Operator, left: &Operand, right: &Operand) -> Option<Operand> {
    if let (Operand::Integer(a), Operand::Integer(b)) = (left, right) {
        let value = match operator {
            Operator::Add => a.checked_add(*b),
            Operator::Subtract => a.checked_sub(*b),
            Operator::Multiply => a.checked_mul(*b),
            Operator::Divide => a.checked_div(*b),
            Operator::Modulo => a.checked_rem(*b),
            Operator::Power => a.checked_pow(u32::try_from(*b).ok()?),
            Operator::And => Some(a & b),
            Operator::Or => Some(a | b),
            Operator::Xor => Some(a ^ b),
            _ => None,
        };
        return value.filter(|value| value.unsigned_abs() <= u64::MAX.into()).map(Operand::Integer);
    }
    let bits = |operand: &Operand| match operand {
        Operand::Integer(value) => Some((*value as f64).to_bits()),
        Operand::Real(value) => Some(value.to_bits()),
        _ => None,
    };
    let word = arithmetic::binary(Binary::Operator(operator), Elementary::Lreal, bits(left)?, bits(right)?).ok()?;
    (!operator.is_comparison() && !operator.is_logical()).then(|| Operand::Real(f64::from_bits(word)))
}

impl Compiler<'_> {
    pub(super) fn not(&mut self, operand: Operand, expected: Option<&Type>, span: Span) -> Lowered<Operand> {
        let ty = expected.filter(|_| operand.is_literal()).cloned().unwrap_or_else(|| match operand {
            Operand::Integer(0 | 1) => Type::BOOL,
            _ => operand.ty(),
        });
        match ty.elementary().filter(|ty| ty.is_bits() || ty.is_integer()) {
            Some(ty) => Ok(Operand::of(ty, unary(Unary::Not, ty, self.scalar(operand, ty, span)?))),
            None => Err(self.mistyped(span, format!("NOT needs a Boolean or a bit string, found {ty}"))),
        }
    }

    pub(super) fn negate(&mut self, operand: Operand, span: Span) -> Lowered<Operand> {
        match operand {
            Operand::Integer(value) => Ok(Operand::Integer(-value)),
            Operand::Real(value) => Ok(Operand::Real(-value)),
            Operand::Scalar(Type::Elementary(ty), expr) if ty.is_number() || ty.is_duration() => {
                Ok(Operand::of(ty, unary(Unary::Negate, ty, expr)))
            }
            other => Err(self.mistyped(span, format!("{} cannot be negated", other.ty()))),
        }
    }

    pub(super) fn binary_expression(
        &mut self,
        operator: Operator,
        left: &ast::Expr,
        right: &ast::Expr,
        span: Span,
    ) -> Lowered<Operand> {
        let left = self.expression(left, None)?;
        let hint = Some(left.ty()).filter(|ty| !left.is_literal() && (operator.is_comparison() || *ty != Type::BOOL));
        let (right, mut prelude) = self.collect(|compiler| compiler.expression(right, hint.as_ref()));
        let right = right?;
        if prelude.is_empty() {
            return self.operate(operator, left, right, span);
        }
        if matches!(operator, Operator::And | Operator::Or) && left.ty() == Type::BOOL && right.ty() == Type::BOOL {
            // The calls on the right are made only when the left does not decide.
            let (_, result) = self.spill(left, span)?;
            prelude.push(Statement::Store(result.clone(), self.scalar(right, Elementary::Bool, span)?));
            let first = Expr::Load(result.clone());
            let undecided = if operator == Operator::And { first } else { unary(Unary::Not, Elementary::Bool, first) };
            self.emitted.push(when(undecided, prelude));
            return Ok(Operand::at(Type::BOOL, result));
        }
        let left = self.hold(left, span)?;
        self.emitted.append(&mut prelude);
        self.operate(operator, left, right, span)
    }

    pub(super) fn operate(
        &mut self,
        operator: Operator,
        left: Operand,
        right: Operand,
        span: Span,
    ) -> Lowered<Operand> {
        if let Some(folded) = fold(operator, &left, &right) {
            return Ok(folded);
        }
        let (a, b) = (left.ty(), right.ty());
        let refusal = self.mistyped(span, format!("this operator does not apply to {a} and {b}"));
        let temporal = |ty: &Type| ty.elementary().is_some_and(|ty| ty.is_duration() || ty.is_date());
        if !operator.is_comparison() && (temporal(&a) || temporal(&b)) {
            let (a, b) = a.elementary().zip(b.elementary()).ok_or_else(|| refusal.clone())?;
            let (left, right) = (self.scalar(left, a, span)?, self.scalar(right, b, span)?);
            return temporal_arithmetic(operator, (a, left), (b, right)).ok_or(refusal);
        }
        let operation = Binary::Operator(operator);
        let equality = matches!(operator, Operator::Equal | Operator::NotEqual);
        let (ty, left, right) = match (self.common(&[&left, &right], span)?, left, right) {
            (Type::Elementary(ty), left, right) => (ty, self.scalar(left, ty, span)?, self.scalar(right, ty, span)?),
            (Type::Enum(_), Operand::Scalar(_, left), Operand::Scalar(_, right)) if operator.is_comparison() => {
                (Elementary::Ulint, left, right)
            }
            (ty, left, right) if equality || (operator.is_comparison() && matches!(ty, Type::String { .. })) => {
                let order =
                    self.text(TextOperation::Compare, Type::Elementary(Elementary::Lint), vec![left, right], span)?;
                (Elementary::Lint, self.whole(order, span)?, Expr::Constant(0))
            }
            _ => return Err(refusal),
        };
        match operator {
            _ if operator.is_comparison() => Ok(Operand::of(Elementary::Bool, binary(operation, ty, left, right))),
            _ if operator.is_logical() && !ty.is_bits() && !ty.is_integer() => Err(refusal),
            _ if !operator.is_logical() && !ty.is_number() && !ty.is_whole() => Err(refusal),
            // The standard makes x MOD 0 the same as x MOD 1.
            Operator::Modulo if !ty.is_real() => {
                let right = self.hold(Operand::of(ty, right), span).and_then(|held| self.scalar(held, ty, span))?;
                let is_zero = binary(Binary::Operator(Operator::Equal), ty, right.clone(), Expr::Constant(0));
                let divisor = binary(Binary::Operator(Operator::Or), ty, right, convert(Elementary::Bool, ty, is_zero));
                Ok(Operand::of(ty, binary(operation, ty, left, divisor)))
            }
            Operator::Power if !ty.is_real() => {
                let real = |expr| convert(ty, Elementary::Lreal, expr);
                let power = binary(operation, Elementary::Lreal, real(left), real(right));
                Ok(Operand::of(ty, convert(Elementary::Lreal, ty, power)))
            }
            _ => Ok(Operand::of(ty, binary(operation, ty, left, right))),
        }
    }
}

fn temporal_arithmetic(
    operator: Operator,
    (a, left): (Elementary, Expr),
    (b, right): (Elementary, Expr),
) -> Option<Operand> {
    use Elementary::{Lint, Lreal};
    let operation = Binary::Operator(operator);
    match operator {
        Operator::Add | Operator::Subtract if b.is_duration() && (a.is_duration() || a.is_date()) => {
            Some(Operand::of(a, convert(Lint, a, binary(operation, Lint, left, right))))
        }
        Operator::Subtract if a.is_date() && a.short() == b.short() => {
            Some(Operand::of(Elementary::Time, binary(operation, Lint, left, right)))
        }
        Operator::Multiply if a.is_number() && b.is_duration() => temporal_arithmetic(operator, (b, right), (a, left)),
        Operator::Multiply | Operator::Divide if a.is_duration() && b.is_integer() => {
            Some(Operand::of(a, binary(operation, Lint, left, right)))
        }
        Operator::Multiply | Operator::Divide if a.is_duration() && b.is_real() => {
            let scaled = unary(Unary::Truncate, Lreal, binary(operation, Lreal, convert(Lint, Lreal, left), right));
            Some(Operand::of(a, convert(Lreal, Lint, scaled)))
        }
        _ => None,
    }
}
