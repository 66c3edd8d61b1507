//! The operations of Structured Text on words of gates. Each gives what the engine gives, or else any value at all.

use waterbear_circuit::{Aig, Lit};
use waterbear_st::Elementary;
use waterbear_st::ast::Operator;
use waterbear_st::ir::{Binary, Expr, Unary};

use crate::real::{DOUBLE, SINGLE};
use crate::word::{Bits, Builder, Word, lowest, number, sign, unsigned, wrapped};

fn whole(ty: Elementary, bits: &[Lit]) -> Word {
    Word::of(&wrapped(bits, ty.bits(), ty.is_signed()))
}

fn real(bits: &[Lit]) -> Word {
    if bits.len() == 32 { Word::single(bits) } else { Word::of(bits) }
}

fn negated(real: &[Lit]) -> Vec<Lit> {
    [&real[..real.len() - 1], &[!sign(real)]].concat()
}

impl Builder {
    /// Any value of a type.
    pub(crate) fn anything(&mut self, ty: Elementary) -> Word {
        let bits = self.guess(ty.bits());
        if ty.is_real() { real(&bits) } else { whole(ty, &bits) }
    }

    /// A word as the number that it is in a type.
    pub(crate) fn whole(&mut self, ty: Elementary, word: &Word) -> Bits {
        let bits = self.bits(word);
        if ty.is_signed() { bits } else { unsigned(&lowest(&bits, 64)) }
    }

    fn double(&mut self, word: &Word) -> Vec<Lit> {
        lowest(&self.bits(word), 64)
    }

    /// A word's bits as a `REAL`, to which it is rounded if it is none.
    pub(crate) fn single(&mut self, word: &Word) -> Vec<Lit> {
        word.as_single().unwrap_or_else(|| {
            let double = self.double(word);
            self.reformatted(&double, SINGLE)
        })
    }

    /// Words as reals of one format. That is the short one only if it holds them all and `may_be_short`.
    fn reals<const N: usize>(&mut self, words: [&Word; N], may_be_short: bool) -> [Vec<Lit>; N] {
        let is_short = may_be_short && words.iter().all(|word| word.as_single().is_some());
        words.map(|word| if is_short { self.single(word) } else { self.double(word) })
    }

    fn rounded_to(&mut self, ty: Elementary, bits: &[Lit]) -> Word {
        real(&self.reformatted(bits, if ty == Elementary::Real { SINGLE } else { DOUBLE }))
    }

    /// Applies an expression's own operation to its operands. Returns the result, and when it faults.
    pub(crate) fn apply(&mut self, expr: &Expr, left: &Word, right: &Word) -> (Word, Lit) {
        match (expr, left, right) {
            (_, Word::Fixed(left), Word::Fixed(right)) => {
                expr.apply(*left, *right).map_or((Word::Fixed(0), Lit::TRUE), |word| (Word::Fixed(word), Lit::FALSE))
            }
            (Expr::Unary(operation, ty, _), ..) => (self.unary(*operation, *ty, left), Lit::FALSE),
            (Expr::Convert(from, to, _), ..) => (self.convert(*from, *to, left), Lit::FALSE),
            (Expr::Binary(operation, ty, ..), ..) => {
                let divides = matches!(operation, Binary::Operator(Operator::Divide | Operator::Modulo));
                let faults = match (divides, ty.is_real()) {
                    (false, _) => Lit::FALSE,
                    (true, false) => !self.truth(right),
                    (true, true) => {
                        let [divisor] = self.reals([right], true);
                        self.is_zero(&divisor)
                    }
                };
                (self.binary(*operation, *ty, left, right), faults)
            }
            _ => (left.clone(), Lit::FALSE),
        }
    }

    fn unary(&mut self, operation: Unary, ty: Elementary, word: &Word) -> Word {
        match operation {
            Unary::Not => whole(ty, &Vec::from_iter(self.bits(word).into_iter().map(|lit| !lit))),
            Unary::Negate | Unary::Abs if ty.is_real() => {
                let [bits] = self.reals([word], true);
                let is_negative = if operation == Unary::Abs { Lit::FALSE } else { !sign(&bits) };
                self.rounded_to(ty, &[&bits[..bits.len() - 1], &[is_negative]].concat())
            }
            Unary::Negate | Unary::Abs => {
                let bits = self.whole(ty, word);
                whole(ty, &self.negated_if(if operation == Unary::Abs { sign(&bits) } else { Lit::TRUE }, &bits))
            }
            Unary::FromBcd | Unary::ToBcd => self.anything(Elementary::Lword),
            _ => self.anything(if ty == Elementary::Real { ty } else { Elementary::Lreal }),
        }
    }

    /// Whether the first word is less than the second, and whether they are equal.
    fn compare(&mut self, ty: Elementary, one: &Word, other: &Word) -> [Lit; 2] {
        if ty.is_real() {
            let [one, other] = self.reals([one, other], true);
            return self.compare_reals(&one, &other);
        }
        let [one, other] = [one, other].map(|word| self.whole(ty, word));
        [self.is_less(&one, &other), self.is_equal(&one, &other)]
    }

    fn binary(&mut self, operation: Binary, ty: Elementary, left: &Word, right: &Word) -> Word {
        let width = ty.bits() as usize;
        match operation {
            Binary::Operator(operator) => self.operate(operator, ty, left, right),
            Binary::Min | Binary::Max => {
                let [small, large] = if operation == Binary::Min { [right, left] } else { [left, right] };
                let [takes_right, _] = self.compare(ty, small, large);
                self.select(takes_right, right, left)
            }
            Binary::ShiftLeft | Binary::ShiftRight => {
                let (bits, places) = (lowest(&self.bits(left), width), self.whole(Elementary::Lword, right));
                match operation {
                    Binary::ShiftLeft => whole(ty, &self.shifted_up(&bits, &places)),
                    _ => whole(ty, &self.shifted_down(&bits, &places).0),
                }
            }
            Binary::RotateLeft | Binary::RotateRight => {
                let (bits, places) =
                    (lowest(&self.bits(left), width), lowest(&self.bits(right), width.ilog2() as usize));
                let twice = [&bits[..], &bits].concat();
                match operation {
                    Binary::RotateLeft => whole(ty, &self.shifted_up(&twice, &places)[width..]),
                    _ => whole(ty, &self.shifted_down(&twice, &places).0),
                }
            }
            Binary::Atan2 => self.anything(ty),
        }
    }

    fn operate(&mut self, operator: Operator, ty: Elementary, left: &Word, right: &Word) -> Word {
        let mut bitwise = |gate| {
            let [left, right] = [left, right].map(|word| self.bits(word));
            Word::of(&self.bitwise(&left, &right, gate))
        };
        match operator {
            Operator::And => bitwise(Aig::and),
            Operator::Or => bitwise(Aig::or),
            Operator::Xor => bitwise(Aig::xor),
            Operator::Equal | Operator::NotEqual => {
                Word::flag(self.compare(ty, left, right)[1].equals(operator == Operator::Equal))
            }
            Operator::Less => Word::flag(self.compare(ty, left, right)[0]),
            Operator::Greater => Word::flag(self.compare(ty, right, left)[0]),
            Operator::LessOrEqual | Operator::GreaterOrEqual => {
                let [small, large] = if operator == Operator::LessOrEqual { [left, right] } else { [right, left] };
                let either =
                    if ty.is_real() { self.compare(ty, small, large) } else { [!self.compare(ty, large, small)[0]; 2] };
                Word::flag(self.any(&either))
            }
            Operator::Power => self.anything(if ty == Elementary::Real { ty } else { Elementary::Lreal }),
            Operator::Modulo if ty.is_real() => self.anything(ty),
            _ if ty.is_real() => {
                // Rounding first to an LREAL and then to a REAL gives the same as rounding once, if the operands are REALs.
                let [left, right] = self.reals([left, right], ty == Elementary::Real);
                let result = match operator {
                    Operator::Add => self.real_sum(&left, &right),
                    Operator::Subtract => self.real_sum(&left, &negated(&right)),
                    Operator::Multiply => self.real_product(&left, &right),
                    _ => self.real_quotient(&left, &right),
                };
                self.rounded_to(ty, &result)
            }
            _ => self.calculate(operator, ty, left, right),
        }
    }

    fn calculate(&mut self, operator: Operator, ty: Elementary, left: &Word, right: &Word) -> Word {
        let [left, right] = [left, right].map(|word| self.whole(ty, word));
        let width = ty.bits() as usize;
        match operator {
            Operator::Add => whole(ty, &self.sum_within(&left, &right, Lit::FALSE, width)),
            Operator::Subtract => whole(ty, &self.difference(&left, &right)),
            Operator::Multiply => whole(ty, &self.product(&left, &right, width)),
            _ => {
                let [dividend, divisor] = [&left, &right].map(|bits| self.magnitude(bits));
                let [quotient, remainder] = self.division(&dividend, &divisor);
                let differ = self.aig().xor(sign(&left), sign(&right));
                match operator {
                    Operator::Modulo => Word::of(&self.negated_if(sign(&left), &remainder)),
                    _ if ty.is_signed() => whole(ty, &self.negated_if(differ, &quotient)),
                    _ => Word::of(&quotient),
                }
            }
        }
    }

    pub(crate) fn convert(&mut self, from: Elementary, to: Elementary, word: &Word) -> Word {
        use Elementary::{Bool, Date, Dt, Dword, Ldate, Ldt, Lreal, Ltod, Lword, Real, Tod};
        match (from, to) {
            _ if let Word::Fixed(fixed) = word => {
                Word::Fixed(Expr::Convert(from, to, Box::new(Expr::Constant(0))).apply(*fixed, 0).unwrap_or_default())
            }
            (Lword, Lword) => word.clone(),
            (Real | Lreal, Bool) => {
                let [bits] = self.reals([word], true);
                Word::flag(!self.is_zero(&bits))
            }
            (_, Bool) => Word::flag(self.truth(word)),
            // Which bits a NaN has is not followed.
            (Real, Dword) | (Lreal, Lword) => {
                let bits = if to == Dword { self.single(word) } else { self.double(word) };
                let (is_nan, other) = (self.is_nan(&bits), self.inputs(to.bits()));
                whole(to, &self.choose(is_nan, &other, &bits))
            }
            (Dword, Real) => Word::single(&lowest(&self.bits(word), 32)),
            (Lword, Lreal) => Word::of(&self.bits(word)),
            (Real | Lreal, Lreal) => word.clone(),
            (Real | Lreal, Real) => Word::single(&self.single(word)),
            (Real | Lreal, _) => {
                let [bits] = self.reals([word], true);
                whole(to, &self.whole_of_real(&bits, to.bits() as usize))
            }
            (_, Real | Lreal) => {
                let bits = self.whole(from, word);
                real(&self.real_of_whole(&bits, if to == Real { SINGLE } else { DOUBLE }))
            }
            (_, Tod | Ltod) | (Dt | Ldt, Date | Ldate) => self.anything(to),
            _ => whole(to, &self.bits(word)),
        }
    }

    /// Whether a signed word is one of so many numbers from `lower` on.
    pub(crate) fn is_within(&mut self, bits: &[Lit], lower: i64, count: u32) -> Lit {
        let is_below = self.is_less(bits, &number(lower.into()));
        let is_before_end = self.is_less(bits, &number(i128::from(lower) + i128::from(count)));
        self.and(!is_below, is_before_end)
    }
}

#[cfg(test)]
mod tests {
    use waterbear_circuit::Circuit;
    use waterbear_st::Value;

    use super::*;
    use crate::shape::Shape;

    const TYPES: [Elementary; 10] = {
        use Elementary::*;
        [Bool, Sint, Int, Uint, Dword, Dint, Ulint, Lint, Real, Lreal]
    };

    fn sample(ty: Elementary, random: &mut fastrand::Rng) -> u64 {
        let reals = [0.0, -0.0, 0.5, 1.0, -1.5, 2.5, 0.7, 80.0, 1e-40, 1e-310, 3e38, 1.7e308, f64::INFINITY, f64::NAN];
        let real = match random.u8(..4) {
            0 if ty.is_real() => reals[random.usize(..reals.len())],
            1 if ty.is_real() => (random.f64() - 0.5) * 2f64.powi(random.i32(-4..70)),
            2 if ty.is_real() => f64::from(random.i32(-2000..2000)) / 8.0,
            0 => return Value::from_bits(ty, random.i64(-4..70) as u64).words[0],
            1 => {
                return Value::from_bits(ty, (1u64 << (ty.bits() - 1)).wrapping_add_signed(random.i64(-1..2))).words[0];
            }
            _ => return Value::from_bits(ty, random.u64(..)).words[0],
        };
        if ty == Elementary::Real { f64::from(real as f32) } else { real }.to_bits()
    }

    /// Builds an operation once, and compares it with the engine's on many values.
    fn compare(expr: &Expr, ty: Elementary, result: Elementary) {
        let mut builder = Builder::new(Circuit::default(), 0);
        let shape = Shape::of(ty);
        let inputs = [(); 2].map(|()| builder.inputs(ty.bits()));
        let [left, right] = inputs.each_ref().map(|bits| shape.word(&mut builder, bits));
        let (word, faults) = builder.apply(expr, &left, &right);
        let bits = lowest(&builder.bits(&word), 64);
        assert!(builder.guesses.is_empty(), "{expr:?} is not followed");
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..60 {
            let words = [(); 2].map(|()| sample(ty, &mut random));
            let given = |leaf: u32| {
                let mut operands = inputs.iter().zip(words);
                operands.any(|(bits, word)| {
                    let position = bits.iter().position(|lit| lit.node() == leaf);
                    position.is_some_and(|position| Value::scalar(ty, word).bits() >> position & 1 == 1)
                })
            };
            let value = builder.circuit.aig.evaluate(bits.iter().copied().chain([faults]), given);
            let found = bits.iter().rev().fold(0, |word, lit| word << 1 | u64::from(value(*lit)));
            let is_nan = |word| f64::from_bits(word).is_nan();
            match expr.apply(words[0], words[1]) {
                Err(_) => assert!(value(faults), "{expr:?} {words:x?}"),
                Ok(expected) if result.is_real() && is_nan(expected) => assert!(is_nan(found), "{expr:?} {words:x?}"),
                Ok(_) if ty == Elementary::Real && result == Elementary::Dword && is_nan(words[0]) => {}
                Ok(expected) => assert_eq!((found, value(faults)), (expected, false), "{expr:?} {words:x?}"),
            }
        }
    }

    #[test]
    fn operators_give_what_the_engine_gives() {
        use Operator::*;
        let operand = || Box::new(Expr::Constant(0));
        for ty in TYPES {
            let comparisons = [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual].map(Binary::Operator);
            let mut others = [Add, Subtract, Multiply, Divide].map(Binary::Operator).to_vec();
            others.extend([Binary::Min, Binary::Max]);
            if !ty.is_real() {
                others.extend([Modulo, And, Or, Xor].map(Binary::Operator));
                others.extend([Binary::ShiftLeft, Binary::ShiftRight, Binary::RotateLeft, Binary::RotateRight]);
                compare(&Expr::Unary(Unary::Not, ty, operand()), ty, ty);
            }
            for (operation, result) in comparisons
                .map(|one| (one, Elementary::Bool))
                .into_iter()
                .chain(others.into_iter().map(|one| (one, ty)))
            {
                compare(&Expr::Binary(operation, ty, operand(), operand()), ty, result);
            }
            for operation in [Unary::Negate, Unary::Abs] {
                compare(&Expr::Unary(operation, ty, operand()), ty, ty);
            }
        }
    }

    #[test]
    fn conversions_give_what_the_engine_gives() {
        for (from, to) in TYPES.into_iter().flat_map(|from| TYPES.map(|to| (from, to))) {
            compare(&Expr::Convert(from, to, Box::new(Expr::Constant(0))), from, to);
        }
    }
}
