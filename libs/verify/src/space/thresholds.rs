//! Code that does nothing with a number but copy it and compare it with constants.
//!
//! Such code cannot tell apart two values that have no constant between them. So one value from each stretch stands for
//! all, and a search with those is a proof.

use std::collections::BTreeSet;

use waterbear_engine::Program;
use waterbear_model::BlockId;
use waterbear_st::ast::Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
use waterbear_st::ir::{Binary, Condition, Expr, Statement, Unary};
use waterbear_st::{Conversion, Elementary};

/// Each method gives `None` for code that does more.
#[derive(Clone, Default)]
pub(crate) struct Thresholds {
    whole: BTreeSet<i128>,
    real: Vec<f64>,
}

/// A variable as it is, or in a wider type of its own kind.
fn is_variable(expr: &Expr) -> bool {
    match expr {
        Expr::Load(place) => place.indexes.is_empty(),
        Expr::Convert(from, to, own) => from.widens_to(*to) && from.is_real() == to.is_real() && is_variable(own),
        _ => false,
    }
}

impl Thresholds {
    fn comparison(&mut self, ty: Elementary, sides: [&Expr; 2]) -> Option<()> {
        let ([Expr::Constant(word), other] | [other, Expr::Constant(word)]) = sides else { return None };
        match ty {
            _ if ty.is_real() => self.real.push(f64::from_bits(*word)),
            _ if ty.is_signed() => _ = self.whole.insert((*word as i64).into()),
            _ => _ = self.whole.insert((*word).into()),
        }
        is_variable(other).then_some(())
    }

    fn expression(&mut self, expr: &Expr) -> Option<()> {
        match expr {
            Expr::Constant(_) => Some(()),
            Expr::Unary(Unary::Not, Elementary::Bool, operand) => self.expression(operand),
            Expr::Binary(_, Elementary::Bool, left, right) => self.expression(left).and(self.expression(right)),
            Expr::Binary(
                Binary::Operator(Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual),
                ty,
                left,
                right,
            ) => self.comparison(*ty, [left, right]),
            _ => is_variable(expr).then_some(()),
        }
    }

    fn condition(&mut self, condition: &Condition) -> Option<()> {
        self.statements(&condition.prelude).and(self.expression(&condition.value))
    }

    fn statements(&mut self, statements: &[Statement]) -> Option<()> {
        statements.iter().try_for_each(|statement| match statement {
            Statement::Store(place, value) if place.indexes.is_empty() => self.expression(value),
            Statement::Copy { to, from, conversion: Conversion::Same, .. } => {
                (to.indexes.is_empty() && from.indexes.is_empty()).then_some(())
            }
            Statement::If(branches, otherwise) => {
                branches.iter().try_for_each(|own| self.condition(&own.condition).and(self.statements(&own.body)))?;
                self.statements(otherwise)
            }
            _ => None,
        })
    }

    pub(crate) fn block(&mut self, program: &Program, block: BlockId) -> Option<()> {
        let chart = program.chart(block)?;
        chart.algorithms.iter().try_for_each(|own| self.statements(own))?;
        let transitions = chart.states.iter().flat_map(|state| &state.transitions);
        transitions.flat_map(|own| &own.guard).try_for_each(|own| self.condition(own))
    }

    /// The words of each threshold and of its nearest neighbours in a type, and for a real of what is not a number.
    pub(crate) fn words(&self, ty: Elementary) -> BTreeSet<u64> {
        let around = |real: f64| match (ty, real as f32) {
            (Elementary::Real, own) => [own.next_down(), own, own.next_up()].map(f64::from),
            _ => [real.next_down(), real, real.next_up()],
        };
        if ty.is_real() {
            return self.real.iter().copied().flat_map(around).chain([0.0, f64::NAN]).map(f64::to_bits).collect();
        }
        let near = self.whole.iter().flat_map(|own| own - 1..=own + 1).filter(|own| ty.holds(*own));
        near.chain([0]).map(|own| own as u64).collect()
    }
}
