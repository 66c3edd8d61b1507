//! Words whose bits are gates, and whole-number arithmetic on them.

use std::collections::BTreeSet;
use std::rc::Rc;

use waterbear_circuit::{Aig, Circuit, Lit, Place};

/// A signed number, with its lowest bit first. The last bit repeats for ever, so no operation here can overflow.
pub(crate) type Bits = Vec<Lit>;

/// What a word of the engine's memory holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Word {
    Fixed(u64),
    /// At most 64 bits, of which the last repeats.
    Bits(Rc<[Lit]>),
    /// The 32 bits of a `REAL`, which the engine keeps as an `f64`.
    Single(Rc<[Lit]>),
    /// ECC states in ascending order, of which exactly one has a true literal.
    States(Rc<[(u32, Lit)]>),
    /// A part of a string. It is not followed, and can be anything whenever it is read.
    Unknown,
}

pub(crate) fn number(value: i128) -> Bits {
    trimmed((0..=65).map(|bit| Lit::from(value >> bit & 1 == 1)).collect())
}

pub(crate) fn trimmed(mut bits: Bits) -> Bits {
    while bits.len() > 1 && bits[bits.len() - 1] == bits[bits.len() - 2] {
        bits.pop();
    }
    bits
}

pub(crate) fn bit(bits: &[Lit], position: usize) -> Lit {
    bits[position.min(bits.len() - 1)]
}

pub(crate) fn sign(bits: &[Lit]) -> Lit {
    bits[bits.len() - 1]
}

/// The lowest bits of a number.
pub(crate) fn lowest(bits: &[Lit], count: usize) -> Vec<Lit> {
    (0..count).map(|position| bit(bits, position)).collect()
}

/// Bits that have no sign, as a number.
pub(crate) fn unsigned(bits: &[Lit]) -> Bits {
    trimmed([bits, &[Lit::FALSE]].concat())
}

/// A number cut to a type's width.
pub(crate) fn wrapped(bits: &[Lit], width: u32, is_signed: bool) -> Bits {
    let low = lowest(bits, width as usize);
    if is_signed { trimmed(low) } else { unsigned(&low) }
}

fn constant(bits: &[Lit], count: usize) -> Option<u64> {
    (0..count).try_fold(0, |word, position| Some(word | u64::from(bit(bits, position).constant()?) << position))
}

impl Word {
    pub(crate) fn of(bits: &[Lit]) -> Word {
        let bits = trimmed(lowest(bits, bits.len().min(64)));
        constant(&bits, 64).map_or_else(|| Word::Bits(bits.into()), Word::Fixed)
    }

    pub(crate) fn flag(lit: Lit) -> Word {
        Word::of(&[lit, Lit::FALSE])
    }

    pub(crate) fn single(bits: &[Lit]) -> Word {
        let fixed = |word: u64| Word::Fixed(f64::from(f32::from_bits(word as u32)).to_bits());
        constant(bits, 32).map_or_else(|| Word::Single(bits.into()), fixed)
    }

    /// The word's bits as a `REAL`, if it is known to be one.
    pub(crate) fn as_single(&self) -> Option<Vec<Lit>> {
        match self {
            Word::Single(bits) => Some(bits.to_vec()),
            Word::Fixed(word) => {
                let single = f64::from_bits(*word) as f32;
                (f64::from(single).to_bits() == *word).then(|| lowest(&number(single.to_bits().into()), 32))
            }
            _ => None,
        }
    }

    /// The word as ECC states, if it is known to be such.
    pub(crate) fn as_states(&self) -> Option<Vec<(u32, Lit)>> {
        match self {
            Word::States(states) => Some(states.to_vec()),
            Word::Fixed(state) => Some(vec![(u32::try_from(*state).ok()?, Lit::TRUE)]),
            _ => None,
        }
    }
}

/// Adds gates to a circuit.
pub(crate) struct Builder {
    pub(crate) circuit: Circuit,
    /// The part that new inputs belong to.
    pub(crate) part: u32,
    /// How many numbers have been given an identity.
    pub(crate) numbers: u32,
    /// The parts in which something is not followed, and can have any value.
    pub(crate) guesses: BTreeSet<u32>,
}

impl Builder {
    pub(crate) fn new(circuit: Circuit, numbers: u32) -> Builder {
        Builder { circuit, part: 0, numbers, guesses: BTreeSet::new() }
    }

    pub(crate) fn aig(&mut self) -> &mut Aig {
        &mut self.circuit.aig
    }

    pub(crate) fn and(&mut self, one: Lit, other: Lit) -> Lit {
        self.aig().and(one, other)
    }

    pub(crate) fn or(&mut self, one: Lit, other: Lit) -> Lit {
        self.aig().or(one, other)
    }

    pub(crate) fn any(&mut self, lits: &[Lit]) -> Lit {
        self.aig().any(lits.iter().copied())
    }

    pub(crate) fn all(&mut self, lits: &[Lit]) -> Lit {
        self.aig().all(lits.iter().copied())
    }

    /// New inputs for the bits of one value.
    pub(crate) fn inputs(&mut self, count: u32) -> Vec<Lit> {
        self.numbers += 1;
        let place = |bit| Place { part: self.part, digit: (count > 1).then_some((self.numbers, bit)) };
        Vec::from_iter((0..count).map(place)).into_iter().map(|place| self.circuit.input(place)).collect()
    }

    /// Bits that stand for a value which is not followed.
    pub(crate) fn guess(&mut self, count: u32) -> Vec<Lit> {
        self.guesses.insert(self.part);
        self.inputs(count)
    }

    /// A word read as a signed number.
    pub(crate) fn bits(&mut self, word: &Word) -> Bits {
        match word {
            Word::Fixed(word) => number((*word as i64).into()),
            Word::Bits(bits) => bits.to_vec(),
            Word::Single(bits) => self.widened(bits),
            Word::States(states) => {
                let width = states.iter().map(|(state, _)| u32::BITS - state.leading_zeros()).max().unwrap_or(0);
                let with = |position: u32| {
                    states.iter().filter(move |(state, _)| state >> position & 1 == 1).map(|(_, lit)| *lit)
                };
                unsigned(&Vec::from_iter((0..width).map(|position| self.aig().any(with(position)))))
            }
            Word::Unknown => self.guess(64),
        }
    }

    /// Whether a word is not 0.
    pub(crate) fn truth(&mut self, word: &Word) -> Lit {
        let bits = self.bits(word);
        self.any(&bits)
    }

    /// Of two numbers, the first while a condition is true, and else the second. The result is as long as the longer.
    pub(crate) fn choose(&mut self, condition: Lit, then: &[Lit], otherwise: &[Lit]) -> Bits {
        let positions = 0..then.len().max(otherwise.len());
        positions.map(|position| self.aig().select(condition, bit(then, position), bit(otherwise, position))).collect()
    }

    pub(crate) fn select(&mut self, condition: Lit, then: &Word, otherwise: &Word) -> Word {
        let either = |test: fn(&Word) -> bool| test(then) || test(otherwise);
        if condition == Lit::TRUE || then == otherwise {
            return then.clone();
        } else if condition == Lit::FALSE {
            return otherwise.clone();
        } else if either(|word| *word == Word::Unknown) {
            return Word::Unknown;
        } else if either(|word| matches!(word, Word::States(_)))
            && let (Some(then), Some(otherwise)) = (then.as_states(), otherwise.as_states())
        {
            let lit = |states: &[(u32, Lit)], state| {
                states.iter().find(|entry| entry.0 == state).map_or(Lit::FALSE, |entry| entry.1)
            };
            let states = BTreeSet::from_iter(then.iter().chain(&otherwise).map(|(state, _)| *state)).into_iter();
            return Word::States(
                states
                    .map(|state| (state, self.aig().select(condition, lit(&then, state), lit(&otherwise, state))))
                    .collect(),
            );
        }
        // No whole number that a plant is likely to have looks like a REAL, but for 0.
        let looks_real = either(|word| !matches!(word, Word::Fixed(0)));
        if let (true, Some(then), Some(otherwise)) = (looks_real, then.as_single(), otherwise.as_single()) {
            return Word::single(&self.choose(condition, &then, &otherwise));
        }
        let [then, otherwise] = [then, otherwise].map(|word| self.bits(word));
        Word::of(&self.choose(condition, &then, &otherwise))
    }

    pub(crate) fn bitwise(&mut self, one: &[Lit], other: &[Lit], gate: fn(&mut Aig, Lit, Lit) -> Lit) -> Bits {
        (0..one.len().max(other.len()))
            .map(|position| gate(self.aig(), bit(one, position), bit(other, position)))
            .collect()
    }

    /// The lowest bits of the sum of two numbers and a carry.
    pub(crate) fn sum_within(&mut self, one: &[Lit], other: &[Lit], mut carry: Lit, width: usize) -> Bits {
        let aig = self.aig();
        let digit = |position| {
            let differ = aig.xor(bit(one, position), bit(other, position));
            let digit = aig.xor(differ, carry);
            let carries = [aig.and(bit(one, position), bit(other, position)), aig.and(differ, carry)];
            carry = aig.or(carries[0], carries[1]);
            digit
        };
        (0..width.min(one.len().max(other.len()) + 1)).map(digit).collect()
    }

    pub(crate) fn sum(&mut self, one: &[Lit], other: &[Lit]) -> Bits {
        trimmed(self.sum_within(one, other, Lit::FALSE, usize::MAX))
    }

    pub(crate) fn difference(&mut self, one: &[Lit], other: &[Lit]) -> Bits {
        trimmed(self.sum_within(one, &Vec::from_iter(other.iter().map(|lit| !*lit)), Lit::TRUE, usize::MAX))
    }

    pub(crate) fn negated_if(&mut self, condition: Lit, bits: &[Lit]) -> Bits {
        let flipped = self.bitwise(bits, &[condition], Aig::xor);
        trimmed(self.sum_within(&flipped, &[Lit::FALSE], condition, usize::MAX))
    }

    /// The absolute value, with a sign that is seen to be false.
    pub(crate) fn magnitude(&mut self, bits: &[Lit]) -> Bits {
        let magnitude = self.negated_if(sign(bits), bits);
        unsigned(&lowest(&magnitude, bits.len()))
    }

    /// The lowest bits of a product.
    pub(crate) fn product(&mut self, one: &[Lit], other: &[Lit], width: usize) -> Bits {
        let cost = |bits: &[Lit]| bits.iter().filter(|lit| **lit != Lit::FALSE).count();
        let (factor, multiplied) = if cost(one) < cost(other) { (one, other) } else { (other, one) };
        let mut product = vec![Lit::FALSE];
        for (position, digit) in factor.iter().enumerate().take(width).filter(|(_, digit)| **digit != Lit::FALSE) {
            let row = [vec![Lit::FALSE; position], self.bitwise(multiplied, &[*digit], Aig::and)].concat();
            // The sign counts as a negative power of two.
            let is_sign = position == factor.len() - 1;
            let row = Vec::from_iter(row.into_iter().map(|lit| lit.equals(!is_sign)));
            product = trimmed(self.sum_within(&product, &row, is_sign.into(), width));
        }
        product
    }

    /// The quotient and the remainder of two numbers that are not negative.
    pub(crate) fn division(&mut self, dividend: &[Lit], divisor: &[Lit]) -> [Bits; 2] {
        let mut quotient = vec![Lit::FALSE; dividend.len()];
        let mut remainder = vec![Lit::FALSE];
        for (position, digit) in dividend.iter().enumerate().rev() {
            remainder.insert(0, *digit);
            let less = self.difference(&remainder, divisor);
            quotient[position] = !sign(&less);
            let rest = self.choose(sign(&less), &remainder, &less);
            remainder = unsigned(&lowest(&rest, (divisor.len() - 1).min(remainder.len() - 1)));
        }
        [unsigned(&quotient), remainder]
    }

    pub(crate) fn is_equal(&mut self, one: &[Lit], other: &[Lit]) -> Lit {
        let differences = self.bitwise(one, other, Aig::xor);
        !self.any(&differences)
    }

    pub(crate) fn is_less(&mut self, one: &[Lit], other: &[Lit]) -> Lit {
        let (aig, width) = (self.aig(), one.len().max(other.len()));
        (0..width).fold(Lit::FALSE, |is_less, position| {
            let [small, large] = [one, other].map(|bits| bit(bits, position).equals(position != width - 1));
            let [surely, perhaps] = [aig.and(!small, large), aig.or(!small, large)];
            let carried = aig.and(perhaps, is_less);
            aig.or(surely, carried)
        })
    }

    /// Bits that have no sign, moved down by a number of places that is not negative, and whether any that is set is lost.
    pub(crate) fn shifted_down(&mut self, bits: &[Lit], places: &[Lit]) -> (Vec<Lit>, Lit) {
        let (mut bits, mut is_lost) = (bits.to_vec(), Lit::FALSE);
        for (power, digit) in places.iter().enumerate().filter(|(_, digit)| **digit != Lit::FALSE) {
            let by = (1usize << power.min(30)).min(bits.len());
            let dropped = self.any(&bits[..by]);
            let dropped = self.and(*digit, dropped);
            is_lost = self.or(is_lost, dropped);
            bits = self.choose(*digit, &[&bits[by..], &vec![Lit::FALSE; by]].concat(), &bits);
        }
        (bits, is_lost)
    }

    /// As [`Self::shifted_down`], but upwards.
    pub(crate) fn shifted_up(&mut self, bits: &[Lit], places: &[Lit]) -> Vec<Lit> {
        let (shifted, _) = self.shifted_down(&Vec::from_iter(bits.iter().rev().copied()), places);
        shifted.into_iter().rev().collect()
    }
}
