//! Weighted sums of literals, and the ways to tell whether one reaches a bound.

use std::collections::BTreeMap;

use crate::aig::Lit;

/// A whole number that is a constant, plus a weight for each of some literals that is true.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sum {
    /// The value while no literal is true.
    pub constant: i128,
    /// The literals, each with its weight.
    pub parts: Vec<(Lit, i128)>,
}

impl Sum {
    /// The number that has these bits, the lowest first.
    pub fn of_bits(bits: &[Lit], is_signed: bool) -> Sum {
        let weight = |position: usize| if is_signed && position == bits.len() - 1 { -1 } else { 1 } << position;
        Sum { constant: 0, parts: (0..bits.len()).rev().map(|position| (bits[position], weight(position))).collect() }
    }

    /// The literals.
    pub fn lits(&self) -> impl Iterator<Item = Lit> {
        self.parts.iter().map(|(lit, _)| *lit)
    }

    /// The least and the greatest value that it could have if its literals were independent.
    pub fn range(&self) -> [i128; 2] {
        let weights = || self.parts.iter().map(|(_, weight)| *weight);
        [i128::min, i128::max].map(|pick| self.constant + weights().map(|weight| pick(weight, 0)).sum::<i128>())
    }
}

/// Builds the conditions that a sum is at least some bounds, by deciding on one literal after the other. That takes one
/// selection for each value that a part of the sum can have, where the diagrams of an adder's bits take hundreds.
pub struct Thresholds<T> {
    constant: i128,
    weights: Vec<i128>,
    /// For the parts from each position on: the last bound of a stretch, with its first, and the condition for all of them.
    known: Vec<BTreeMap<i128, (i128, T)>>,
}

/// It is beyond all bounds, and adding weights to it cannot overflow.
const ENDLESS: i128 = i128::MAX / 2;

impl<T: Clone> Thresholds<T> {
    /// Takes the conditions that are never and always true.
    pub fn new(sum: &Sum, [never, always]: [T; 2]) -> Thresholds<T> {
        let weights = Vec::from_iter(sum.parts.iter().map(|(_, weight)| *weight));
        let ranges = weights.iter().rev().scan([0, 0], |range, weight| {
            *range = [range[0] + *weight.min(&0), range[1] + *weight.max(&0)];
            Some(*range)
        });
        let settled = |[least, greatest]: [i128; 2]| {
            BTreeMap::from([(least, (-ENDLESS, always.clone())), (ENDLESS, (greatest + 1, never.clone()))])
        };
        let mut known = Vec::from_iter([[0, 0]].into_iter().chain(ranges).map(settled));
        known.reverse();
        Thresholds { constant: sum.constant, weights, known }
    }

    /// The condition that the sum is at least `bound`. `select` gets the position of a literal, and the conditions for when
    /// that is true and when it is false.
    pub fn at_least<E>(&mut self, bound: i128, mut select: impl FnMut(usize, T, T) -> Result<T, E>) -> Result<T, E> {
        Ok(self.stretch(0, bound - self.constant, &mut select)?.1)
    }

    fn stretch<E>(
        &mut self,
        position: usize,
        bound: i128,
        select: &mut impl FnMut(usize, T, T) -> Result<T, E>,
    ) -> Result<([i128; 2], T), E> {
        let known = self.known[position].range(bound..).next().filter(|(_, (first, _))| *first <= bound);
        if let Some((last, (first, condition))) = known {
            return Ok(([*first, *last], condition.clone()));
        }
        let weight = self.weights[position];
        let (with, then) = self.stretch(position + 1, bound - weight, select)?;
        let (without, otherwise) = self.stretch(position + 1, bound, select)?;
        let [first, last] = [(with[0] + weight).max(without[0]), (with[1] + weight).min(without[1])];
        let condition = select(position, then, otherwise)?;
        self.known[position].insert(last, (first, condition.clone()));
        Ok(([first, last], condition))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bound_gets_the_assignments_that_reach_it() {
        let weights = [3, -5, 1, 8, 3, -2];
        let sum = Sum { constant: 4, parts: weights.map(|weight| (Lit::TRUE, weight)).into() };
        let assignments = |has: &dyn Fn(usize) -> bool| (0..64).fold(0u64, |set, one| set | u64::from(has(one)) << one);
        let value = |one: usize| 4 + (0..6).filter(|at| one >> at & 1 == 1).map(|at| weights[at]).sum::<i128>();
        let mut thresholds = Thresholds::new(&sum, [0, u64::MAX]);
        for bound in (-6..23).map(|step| step * 7 % 23) {
            let found = thresholds.at_least(bound, |position, then, otherwise| {
                let is_true = assignments(&|one| one >> position & 1 == 1);
                Ok::<_, ()>(is_true & then | !is_true & otherwise)
            });
            assert_eq!(found, Ok(assignments(&|one| value(one) >= bound)), "{bound}");
        }
        assert_eq!(sum.range(), [-3, 19]);
    }
}
