//! Sample values for data that has too many to try them all.

use std::collections::BTreeSet;

use waterbear_engine::Program;
use waterbear_model::BlockId;
use waterbear_st::ir::{self, Expr, Statement};
use waterbear_st::{Elementary, Type, Value};

use crate::atoms::{Atom, Atoms};

/// The numbers that some blocks compute with.
#[derive(Clone, Default)]
pub struct Constants(Vec<Value>);

impl Constants {
    fn expression(&mut self, expr: &Expr, ty: Elementary) {
        match expr {
            Expr::Constant(word) => self.0.push(Value::scalar(ty, *word)),
            Expr::Binary(_, ty, left, right) => {
                [left, right].into_iter().for_each(|operand| self.expression(operand, *ty))
            }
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
                    branches
                        .iter()
                        .for_each(|branch| (self.condition(&branch.condition), self.statements(&branch.body)).1);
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
            chart.algorithms.iter().chain(&chart.code.routines).for_each(|body| self.statements(body));
            chart
                .states
                .iter()
                .flat_map(|state| &state.transitions)
                .flat_map(|transition| &transition.guard)
                .for_each(|guard| self.condition(guard));
        }
    }

    /// Those of the monitors and enforcers whose names are `wanted`.
    pub fn attached(program: &Program, wanted: impl Fn(&String) -> bool) -> Constants {
        let mut constants = Constants::default();
        for (position, _) in program.attachments().enumerate().filter(|numbered| wanted(&numbered.1.name)) {
            constants.block(program, program.attached_block(position));
        }
        constants
    }

    pub(crate) fn property(&mut self, atoms: &Atoms) {
        for atom in &atoms.items {
            if let Atom::Condition(condition) = atom {
                self.condition(condition);
            }
        }
    }

    /// Every value of a Boolean or an enumeration. Of a number, each constant and a neighbour on either side.
    pub fn domain(&self, ty: &Type) -> Option<Vec<Value>> {
        let words: BTreeSet<u64> = match ty {
            Type::Enum(enumeration) => (0..enumeration.values.len() as u64).collect(),
            Type::Elementary(Elementary::Bool) => [0, 1].into(),
            Type::Elementary(elementary) => {
                let near =
                    self.0.iter().filter(|value| value.ty.elementary().is_some_and(|other| other != Elementary::Bool));
                let words = near.filter_map(|value| Some(value.converted(ty)?.words[0]));
                words.chain([0]).flat_map(|word| neighbours(*elementary, word)).collect()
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
        let rounded = |number: f64| if ty == Elementary::Real { f64::from(number as f32) } else { number };
        return [real - gap, real, real + gap]
            .into_iter()
            .map(rounded)
            .filter(|number| number.is_finite())
            .map(f64::to_bits)
            .collect();
    }
    let whole = if ty.is_signed() { i128::from(word as i64) } else { word.into() };
    (whole - 1..=whole + 1).filter(|number| *number == whole || ty.holds(*number)).map(|number| number as u64).collect()
}

/// The least and the greatest value of a type that is not real.
fn range(ty: Elementary) -> (i128, i128) {
    let count = 1i128 << ty.bits();
    if ty.is_signed() { (-count / 2, count / 2 - 1) } else { (0, count - 1) }
}

/// Every word of a small type.
pub(crate) fn all_words(ty: Elementary) -> Option<BTreeSet<u64>> {
    let (least, greatest) = Some(ty).filter(|ty| ty.is_whole() && ty.bits() <= 8).map(range)?;
    Some((least..=greatest).map(|number| number as u64).collect())
}

/// Words far from any constant, where scaling and sums show what they do.
pub(crate) fn extremes(ty: Elementary) -> Vec<u64> {
    match ty {
        _ if ty.is_real() => [-1e9f64, 1e9].map(f64::to_bits).to_vec(),
        Elementary::Time => vec![1_000_000_000],
        _ if ty.is_whole() => <[i128; 2]>::from(range(ty)).map(|number| number as u64).to_vec(),
        _ => Vec::new(),
    }
}

/// A word of each stretch between the thresholds, the thresholds themselves, and for a real what is not a number.
pub(crate) fn stretches(ty: Elementary, thresholds: &[Value]) -> BTreeSet<u64> {
    let typed = thresholds.iter().filter_map(|threshold| Some((threshold.ty.elementary()?, threshold.words[0])));
    let whole = |(word_type, word): (Elementary, u64)| {
        if word_type.is_signed() { i128::from(word as i64) } else { word.into() }
    };
    if ty.is_real() {
        let around = |real: f64| match (ty, real as f32) {
            (Elementary::Real, single) => [single.next_down(), single, single.next_up()].map(f64::from),
            _ => [real.next_down(), real, real.next_up()],
        };
        let reals = typed
            .map(|threshold| if threshold.0.is_real() { f64::from_bits(threshold.1) } else { whole(threshold) as f64 });
        return reals.flat_map(around).chain([0.0, f64::NAN]).map(f64::to_bits).collect();
    }
    let ((least, greatest), count) = (range(ty), 1i128 << ty.bits());
    // Where it is converted, a value may wrap round, and so may a threshold.
    let wraps = typed.clone().any(|threshold| !threshold.0.is_real() && threshold.0.is_signed() != ty.is_signed());
    let turns = [8, 16, 32, 64].into_iter().filter(|bits| wraps && *bits >= ty.bits()).map(|bits| 1i128 << bits);
    let shifts: Vec<i128> = turns.flat_map(|turn| [turn, -turn]).chain([0]).collect();
    let marks =
        typed.map(
            |threshold| {
                if threshold.0.is_real() { f64::from_bits(threshold.1) as i64 as i128 } else { whole(threshold) }
            },
        );
    let marks = marks.flat_map(|mark| shifts.iter().map(move |shift| mark + shift));
    let marks = marks.chain([0, count / 2].into_iter().filter(|_| wraps));
    let near = marks.flat_map(|mark| mark - 1..=mark + 1).filter(|number| (least..=greatest).contains(number));
    near.chain([0]).map(|number| number as u64).collect()
}
