//! Sample values for data that has too many to try them all.

use std::collections::BTreeSet;

use waterbear_engine::Program;
use waterbear_model::BlockId;
use waterbear_st::ir::{self, Expr, Statement};
use waterbear_st::{Elementary, Type, Value};

use super::thresholds::Thresholds;

/// The numbers that some blocks compute with, or in their place all that they compare with.
#[derive(Clone, Default)]
pub(crate) struct Constants(Vec<Value>, Option<Thresholds>);

impl Constants {
    fn expression(&mut self, expr: &Expr, ty: Elementary) {
        match expr {
            Expr::Constant(word) => self.0.push(Value::scalar(ty, *word)),
            Expr::Binary(_, ty, left, right) => [left, right].into_iter().for_each(|own| self.expression(own, *ty)),
            Expr::Unary(_, ty, operand) | Expr::Convert(ty, _, operand) => self.expression(operand, *ty),
            Expr::Load(_) | Expr::Below(..) => {}
        }
    }

    fn condition(&mut self, condition: &ir::Condition) {
        self.statements(&condition.prelude);
        self.expression(&condition.value, Elementary::Bool);
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(_, value) => self.expression(value, Elementary::Bool),
                Statement::If(branches, otherwise) => {
                    branches.iter().for_each(|own| (self.condition(&own.condition), self.statements(&own.body)).1);
                    self.statements(otherwise);
                }
                Statement::Loop { body, .. } => self.statements(body),
                _ => {}
            }
        }
    }

    /// Those in the code of a block, and the initial values of its variables.
    pub(crate) fn block(&mut self, program: &Program, block: BlockId) {
        let initial = |slot: waterbear_engine::Slot| {
            Value::read(&slot.variable.ty, program.initial_image(block), slot.variable.offset)
        };
        self.0.extend(program.slots(block).map(initial));
        for chart in program.chart(block).into_iter() {
            chart.algorithms.iter().chain(&chart.code.routines).for_each(|own| self.statements(own));
            chart
                .states
                .iter()
                .flat_map(|state| &state.transitions)
                .flat_map(|own| &own.guard)
                .for_each(|own| self.condition(own));
        }
    }

    /// Those of the monitors and enforcers whose names are `wanted`.
    pub(crate) fn attached(program: &Program, wanted: impl Fn(&String) -> bool) -> Constants {
        let mut constants = Constants::default();
        for (position, _) in program.attachments().enumerate().filter(|own| wanted(&own.1.name)) {
            constants.block(program, program.attached_block(position));
        }
        constants
    }

    /// As [`Self::attached`], if those blocks are so simple that the samples stand for every value.
    pub(crate) fn exhaustive(program: &Program, wanted: impl Fn(&String) -> bool) -> Option<Constants> {
        let mut thresholds = Thresholds::default();
        for (position, own) in program.attachments().enumerate().filter(|own| wanted(&own.1.name)) {
            own.resumption.words().next().is_none().then_some(())?;
            thresholds.block(program, program.attached_block(position))?;
        }
        Some(Constants(Vec::new(), Some(thresholds)))
    }

    /// Every value of a Boolean or an enumeration. Of a number, each constant and a neighbour on either side.
    pub(crate) fn domain(&self, ty: &Type) -> Option<Vec<Value>> {
        let words: BTreeSet<u64> = match ty {
            Type::Enum(own) => (0..own.values.len() as u64).collect(),
            Type::Elementary(Elementary::Bool) => [0, 1].into(),
            Type::Elementary(own) if let Some(thresholds) = &self.1 => {
                (own.is_whole() || own.is_real()).then(|| thresholds.words(*own))?
            }
            Type::Elementary(own) => {
                let near =
                    self.0.iter().filter(|value| value.ty.elementary().is_some_and(|own| own != Elementary::Bool));
                let words = near.filter_map(|value| Some(value.converted(ty)?.words[0]));
                words.chain([0]).flat_map(|word| neighbours(*own, word)).collect()
            }
            _ => return None,
        };
        Some(words.into_iter().map(|word| Value { ty: ty.clone(), words: vec![word] }).collect())
    }
}

fn neighbours(ty: Elementary, word: u64) -> Vec<u64> {
    if ty.is_real() {
        let real = f64::from_bits(word);
        let gap = real.abs().max(1.0) / 1024.0;
        let rounded = |own: f64| if ty == Elementary::Real { f64::from(own as f32) } else { own };
        return [real - gap, real, real + gap]
            .into_iter()
            .map(rounded)
            .filter(|own| own.is_finite())
            .map(f64::to_bits)
            .collect();
    }
    let whole = if ty.is_signed() { i128::from(word as i64) } else { word.into() };
    (whole - 1..=whole + 1).filter(|own| *own == whole || ty.holds(*own)).map(|own| own as u64).collect()
}
