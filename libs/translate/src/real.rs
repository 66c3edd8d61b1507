//! IEEE 754 arithmetic as gates. It rounds to the nearest value, and a tie to the even one, as the engine does.

use waterbear_circuit::Lit;

use crate::word::{Bits, Builder, lowest, number, sign, trimmed, unsigned};

/// The sizes of a real's fields, in bits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Format {
    exponent: usize,
    fraction: usize,
}

pub(crate) const SINGLE: Format = Format { exponent: 8, fraction: 23 };
pub(crate) const DOUBLE: Format = Format { exponent: 11, fraction: 52 };

impl Format {
    fn of(bits: &[Lit]) -> Format {
        if bits.len() == 32 { SINGLE } else { DOUBLE }
    }

    fn bias(self) -> i128 {
        (1 << (self.exponent - 1)) - 1
    }
}

/// A real taken apart. If it is finite, the highest bit of its significand stands for two to the power of its exponent.
struct Parts {
    is_negative: Lit,
    exponent: Bits,
    significand: Vec<Lit>,
    is_infinite: Lit,
    is_nan: Lit,
}

impl Builder {
    fn parts(&mut self, real: &[Lit]) -> Parts {
        let format = Format::of(real);
        let (fraction, field) = real[..real.len() - 1].split_at(format.fraction);
        let [is_normal, is_special, has_fraction] = [self.any(field), self.all(field), self.any(fraction)];
        let mut field = field.to_vec();
        field[0] = self.or(field[0], !is_normal);
        Parts {
            is_negative: sign(real),
            exponent: self.difference(&unsigned(&field), &number(format.bias())),
            significand: [fraction, &[is_normal]].concat(),
            is_infinite: self.and(is_special, !has_fraction),
            is_nan: self.and(is_special, has_fraction),
        }
    }

    /// Moves a significand up until its highest bit is set.
    fn normalise(&mut self, parts: &mut Parts) {
        let width = parts.significand.len();
        let mut places = Vec::new();
        for by in (0..=width.ilog2()).rev().map(|power| 1 << power) {
            let has_room = !self.any(&parts.significand[width - by..]);
            let moved = [&vec![Lit::FALSE; by], &parts.significand[..width - by]].concat();
            parts.significand = self.choose(has_room, &moved, &parts.significand);
            places.insert(0, has_room);
        }
        parts.exponent = self.difference(&parts.exponent, &unsigned(&places));
    }

    /// Adds one to bits that have no sign, if those that were `dropped` below them are more than a half, or make a tie
    /// that an odd number would lose.
    fn rounded(&mut self, kept: &[Lit], dropped: &[Lit], is_more_lost: Lit) -> Bits {
        let (half, rest) = dropped.split_last().map_or((Lit::FALSE, &[][..]), |(half, rest)| (*half, rest));
        let breaks_the_tie = self.any(&[rest, &[is_more_lost, kept[0]]].concat());
        let goes_up = self.and(half, breaks_the_tie);
        self.sum_within(&unsigned(kept), &[Lit::FALSE], goes_up, usize::MAX)
    }

    fn packed(&mut self, mut parts: Parts, format: Format) -> Vec<Lit> {
        let padding = (format.fraction + 3).saturating_sub(parts.significand.len());
        parts.significand.splice(..0, vec![Lit::FALSE; padding]);
        self.normalise(&mut parts);
        let field = self.sum(&parts.exponent, &number(format.bias()));
        let shortfall = self.difference(&number(1), &field);
        let shortfall = self.choose(sign(&shortfall), &[Lit::FALSE], &shortfall);
        let (significand, is_lost) = self.shifted_down(&parts.significand, &shortfall[..shortfall.len() - 1]);
        let (dropped, kept) = significand.split_at(significand.len() - format.fraction - 1);
        let is_normal = sign(kept);
        let is_huge = self.is_less(&number(2 * format.bias()), &field);
        let field = self.choose(is_normal, &lowest(&field, format.exponent), &[Lit::FALSE]);
        let finite = self.rounded(&[&kept[..format.fraction], &field].concat(), dropped, is_lost);

        let overflows = self.and(is_normal, is_huge);
        let is_special = self.any(&[overflows, parts.is_infinite, parts.is_nan]);
        let special =
            [vec![Lit::FALSE; format.fraction - 1], vec![parts.is_nan], vec![Lit::TRUE; format.exponent]].concat();
        let mut real = self.choose(is_special, &special, &lowest(&finite, special.len()));
        real.push(parts.is_negative);
        real
    }

    /// A `REAL` as an `LREAL`.
    pub(crate) fn widened(&mut self, single: &[Lit]) -> Vec<Lit> {
        self.reformatted(single, DOUBLE)
    }

    pub(crate) fn reformatted(&mut self, real: &[Lit], format: Format) -> Vec<Lit> {
        if Format::of(real) == format {
            return real.to_vec();
        }
        let parts = self.parts(real);
        self.packed(parts, format)
    }

    pub(crate) fn is_nan(&mut self, real: &[Lit]) -> Lit {
        self.parts(real).is_nan
    }

    pub(crate) fn is_zero(&mut self, real: &[Lit]) -> Lit {
        !self.any(&real[..real.len() - 1])
    }

    /// Whether the first of two reals is less than the second, and whether they are equal.
    pub(crate) fn compare_reals(&mut self, one: &[Lit], other: &[Lit]) -> [Lit; 2] {
        let nans = [self.is_nan(one), self.is_nan(other)];
        let zeros = [self.is_zero(one), self.is_zero(other)];
        let [is_unordered, are_zero] = [self.any(&nans), self.all(&zeros)];
        // With the other bits of a negative one turned over, reals are in the order of whole numbers.
        let [first, second] = [one, other].map(|real| {
            let magnitude = self.bitwise(&real[..real.len() - 1], &[sign(real)], waterbear_circuit::Aig::xor);
            [&magnitude[..], &[sign(real)]].concat()
        });
        let [is_less, is_same] = [self.is_less(&first, &second), self.is_equal(one, other)];
        let is_equal = self.or(is_same, are_zero);
        [self.all(&[is_less, !are_zero, !is_unordered]), self.and(is_equal, !is_unordered)]
    }

    pub(crate) fn real_sum(&mut self, one: &[Lit], other: &[Lit]) -> Vec<Lit> {
        let magnitudes = [one, other].map(|real| unsigned(&real[..real.len() - 1]));
        let swaps = self.is_less(&magnitudes[0], &magnitudes[1]);
        let [large, small] = [[other, one], [one, other]].map(|[then, otherwise]| {
            let real = self.choose(swaps, then, otherwise);
            self.parts(&real)
        });
        let extended = |parts: &Parts| [&[Lit::FALSE; 3], &parts.significand[..]].concat();
        let gap = self.difference(&large.exponent, &small.exponent);
        let (mut aligned, is_lost) = self.shifted_down(&extended(&small), &lowest(&gap, Format::of(one).exponent));
        aligned[0] = self.or(aligned[0], is_lost);
        let subtracts = self.aig().xor(large.is_negative, small.is_negative);
        let addend = self.negated_if(subtracts, &unsigned(&aligned));
        let significand = lowest(&self.sum(&unsigned(&extended(&large)), &addend), aligned.len() + 1);
        let is_something = self.any(&significand);
        let keeps_sign = self.or(is_something, !subtracts);
        let cancels = self.and(small.is_infinite, subtracts);
        let parts = Parts {
            is_negative: self.and(large.is_negative, keeps_sign),
            exponent: self.sum(&large.exponent, &number(1)),
            significand,
            is_infinite: large.is_infinite,
            is_nan: self.or(large.is_nan, cancels),
        };
        self.packed(parts, Format::of(one))
    }

    pub(crate) fn real_product(&mut self, one: &[Lit], other: &[Lit]) -> Vec<Lit> {
        let [first, second] = [one, other].map(|real| self.parts(real));
        let zeros = [self.is_zero(one), self.is_zero(other)];
        let width = 2 * first.significand.len();
        let product = self.product(&unsigned(&first.significand), &unsigned(&second.significand), width + 1);
        let is_infinite = self.or(first.is_infinite, second.is_infinite);
        let has_zero = self.any(&zeros);
        let is_undefined = self.and(is_infinite, has_zero);
        let parts = Parts {
            is_negative: self.aig().xor(first.is_negative, second.is_negative),
            exponent: trimmed(self.sum_within(&first.exponent, &second.exponent, Lit::TRUE, usize::MAX)),
            significand: lowest(&product, width),
            is_infinite,
            is_nan: self.any(&[first.is_nan, second.is_nan, is_undefined]),
        };
        self.packed(parts, Format::of(one))
    }

    /// The divisor is not zero.
    pub(crate) fn real_quotient(&mut self, dividend: &[Lit], divisor: &[Lit]) -> Vec<Lit> {
        let [first, second] = [dividend, divisor].map(|real| {
            let mut parts = self.parts(real);
            self.normalise(&mut parts);
            parts
        });
        let places = first.significand.len() + 2;
        let scaled = [&vec![Lit::FALSE; places], &first.significand[..]].concat();
        let [quotient, remainder] = self.division(&unsigned(&scaled), &unsigned(&second.significand));
        let significand = [&[self.any(&remainder)], &lowest(&quotient, places + 1)[..]].concat();
        let is_undefined = self.and(first.is_infinite, second.is_infinite);
        let parts = Parts {
            is_negative: self.aig().xor(first.is_negative, second.is_negative),
            exponent: self.difference(&first.exponent, &second.exponent),
            significand: self.choose(second.is_infinite, &[Lit::FALSE], &significand),
            is_infinite: first.is_infinite,
            is_nan: self.any(&[first.is_nan, second.is_nan, is_undefined]),
        };
        self.packed(parts, Format::of(dividend))
    }

    pub(crate) fn real_of_whole(&mut self, whole: &[Lit], format: Format) -> Vec<Lit> {
        let significand = lowest(&self.magnitude(whole), whole.len());
        let exponent = number(whole.len() as i128 - 1);
        self.packed(
            Parts { is_negative: sign(whole), exponent, significand, is_infinite: Lit::FALSE, is_nan: Lit::FALSE },
            format,
        )
    }

    /// The lowest bits of the nearest whole number, which is taken to be 128 bits wide. What is no number gives 0.
    pub(crate) fn whole_of_real(&mut self, real: &[Lit], width: usize) -> Bits {
        let parts = self.parts(real);
        let precision = parts.significand.len();
        // At this exponent and above, all of the lowest bits are 0.
        let top = (width + precision - 1) as i128;
        let places = self.difference(&number(top), &parts.exponent);
        let fixed = [&vec![Lit::FALSE; width + 1], &parts.significand[..]].concat();
        let (fixed, is_lost) = self.shifted_down(&fixed, &places);
        let magnitude = self.rounded(&fixed[1..=width], &fixed[..1], is_lost);
        let whole = self.negated_if(parts.is_negative, &magnitude);
        let saturates = !self.is_less(&parts.exponent, &number(127));
        let extreme = self.and(!parts.is_negative, !parts.is_nan);
        let whole = self.choose(sign(&places), &[Lit::FALSE], &whole);
        self.choose(saturates, &[extreme], &whole)
    }
}
