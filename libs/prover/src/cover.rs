//! Says a set of states in a few cases, each of which bounds a few terms.

use waterbear_circuit::{Diagrams, Exhausted, Lit, Set};

/// A guard with more cases than this is no help to a reader.
const MAX_CASES: usize = 64;

/// A whole number or a Boolean that a guard may read.
#[derive(Clone, Debug, Hash)]
pub struct Term {
    /// Its bits, the lowest first.
    pub bits: Vec<Lit>,
    /// Whether the last bit is a sign.
    pub is_signed: bool,
    /// If its values are names that have no order, how many there are.
    pub names: Option<usize>,
    /// The position of the only lever whose guard can read it, if it is a value that comes with that.
    pub lever: Option<usize>,
}

/// The values that a case allows a term.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Range {
    /// From the first to the second, both included. A side with no bound has `None`.
    Between(Option<i128>, Option<i128>),
    /// These values of a term that has names.
    Among(Vec<i128>),
}

/// The states in which each of some terms, given by their positions, is in its range.
pub type Case = Vec<(usize, Range)>;

/// Terms as diagrams. Where there is a choice, a case keeps the earlier ones.
pub(crate) struct Vocabulary<'a> {
    pub(crate) diagrams: &'a Diagrams<'a>,
    pub(crate) terms: Vec<(&'a Term, Vec<Set>)>,
}

impl Vocabulary<'_> {
    fn least(&self, term: usize) -> i128 {
        let (term, bits) = &self.terms[term];
        if term.is_signed { -(1 << (bits.len() - 1)) } else { 0 }
    }

    fn greatest(&self, term: usize) -> i128 {
        self.least(term) + (1 << self.terms[term].1.len()) - 1
    }

    /// A term's bits with the sign turned over, so that they count up from its least value.
    fn digits(&self, term: usize) -> Result<Vec<Set>, Exhausted> {
        let (term, mut bits) = (self.terms[term].0, self.terms[term].1.clone());
        if let Some(sign) = bits.last_mut().filter(|_| term.is_signed) {
            *sign = self.diagrams.without(&self.diagrams.constant(true), sign)?;
        }
        Ok(bits)
    }

    fn value(&self, term: usize, state: &[bool]) -> Result<i128, Exhausted> {
        let count = self.digits(term)?.iter().rev().fold(0, |count, bit| count << 1 | i128::from(bit.contains(state)));
        Ok(self.least(term) + count)
    }

    fn at_least(&self, term: usize, value: i128) -> Result<Set, Exhausted> {
        let (diagrams, count) = (self.diagrams, value - self.least(term));
        self.digits(term)?.iter().enumerate().try_fold(
            diagrams.constant(value <= self.greatest(term)),
            |rest, (at, bit)| {
                if count >> at & 1 == 1 || value > self.greatest(term) {
                    diagrams.and(bit, &rest)
                } else {
                    diagrams.or(bit, &rest)
                }
            },
        )
    }

    fn set(&self, term: usize, range: &Range) -> Result<Set, Exhausted> {
        let diagrams = self.diagrams;
        match range {
            Range::Between(least, greatest) => diagrams.without(
                &least.map_or(Ok(diagrams.constant(true)), |least| self.at_least(term, least))?,
                &greatest.map_or(Ok(diagrams.constant(false)), |greatest| self.at_least(term, greatest + 1))?,
            ),
            Range::Among(values) => values.iter().try_fold(diagrams.constant(false), |any, value| {
                diagrams.or(&any, &self.set(term, &Range::Between(Some(*value), Some(*value)))?)
            }),
        }
    }

    pub(crate) fn states(&self, case: &[(usize, Range)]) -> Result<Set, Exhausted> {
        self.diagrams.all(&case.iter().map(|(term, range)| self.set(*term, range)).collect::<Result<Vec<_>, _>>()?)
    }

    /// A few of the `candidates` that, together with `given`, leave nothing of it. It splits them in halves, so that
    /// many which are not needed go at once.
    fn needed(&self, given: &Set, candidates: &[(usize, Set)]) -> Result<Vec<(usize, Set)>, Exhausted> {
        if given.is_empty() {
            return Ok(Vec::new());
        } else if candidates.len() <= 1 {
            return Ok(candidates.to_vec());
        }
        let narrowed = |sets: &[(usize, Set)]| {
            self.diagrams.and(given, &self.diagrams.all(&Vec::from_iter(sets.iter().map(|(_, set)| set.clone())))?)
        };
        let (preferred, others) = candidates.split_at(candidates.len() / 2);
        let later = self.needed(&narrowed(preferred)?, others)?;
        Ok([self.needed(&narrowed(&later)?, preferred)?, later].concat())
    }

    /// The widest range around a value in which a term has none of the states `avoided`.
    fn widest(&self, term: usize, value: i128, avoided: &Set, wanted: &Set) -> Result<Range, Exhausted> {
        let meets = |states: &Set, range: Range| {
            Ok::<_, Exhausted>(!self.diagrams.and(states, &self.set(term, &range)?)?.is_empty())
        };
        if let Some(count) = self.terms[term].0.names {
            let mut values = Vec::new();
            for name in 0..count as i128 {
                let only = || Range::Among(vec![name]);
                values.extend((name == value || meets(wanted, only())? && !meets(avoided, only())?).then_some(name));
            }
            return Ok(Range::Among(values));
        }
        let mut bounds = [None; 2];
        for (bound, (direction, end)) in bounds.iter_mut().zip([(-1, self.least(term)), (1, self.greatest(term))]) {
            let stretch = |[from, to]: [i128; 2]| {
                let ends = [value + direction * from, value + direction * to];
                Range::Between(Some(ends[0].min(ends[1])), Some(ends[0].max(ends[1])))
            };
            let room = (end - value).abs();
            if !meets(avoided, stretch([0, room]))? {
                continue;
            }
            let clear = last_passing(room, |distance| Ok(!meets(avoided, stretch([0, distance]))?))?;
            // Values that never occur are left out, so that the bound is one that the reader knows.
            let used = last_passing(clear, |distance| meets(wanted, stretch([distance, clear])))?;
            *bound = Some(value + direction * used);
        }
        Ok(Range::Between(bounds[0], bounds[1]))
    }

    /// A case that has one state of `wanted`, and as many others as it can, but none that is `avoided`.
    fn case(&self, state: &[bool], wanted: &Set, avoided: &Set) -> Result<Case, Exhausted> {
        let values = (0..self.terms.len()).map(|term| self.value(term, state)).collect::<Result<Vec<_>, _>>()?;
        let exactly = |term: usize| Range::Between(Some(values[term]), Some(values[term]));
        let points = (0..values.len()).map(|term| Ok((term, self.set(term, &exactly(term))?)));
        let needed = self.needed(avoided, &points.collect::<Result<Vec<_>, Exhausted>>()?)?;
        let (terms, mut sets): (Vec<usize>, Vec<Set>) = needed.into_iter().unzip();
        let mut case = Case::from_iter(terms.iter().map(|term| (*term, exactly(*term))));
        for (position, &term) in terms.iter().enumerate().filter(|(_, term)| self.terms[**term].1.len() > 1) {
            sets[position] = self.diagrams.constant(true);
            let others = self.diagrams.all(&sets)?;
            let [avoided, wanted] = [avoided, wanted].map(|states| self.diagrams.and(states, &others));
            case[position].1 = self.widest(term, values[term], &avoided?, &wanted?)?;
            sets[position] = self.set(term, &case[position].1)?;
        }
        Ok(case)
    }

    /// Cases that have all states of `wanted` and none that is `avoided`. The terms must tell the two apart.
    pub(crate) fn cover(&self, wanted: &Set, avoided: &Set) -> Result<Vec<Case>, Exhausted> {
        let mut cases = Vec::new();
        let mut left = wanted.clone();
        while let Some(state) = left.pick() {
            if cases.len() == MAX_CASES {
                return Err(Exhausted::Effort);
            }
            let case = self.case(&state, wanted, avoided)?;
            let states = self.states(&case)?;
            left = self.diagrams.without(&left, &states)?;
            cases.push((case, states));
        }
        for position in (0..cases.len()).rev() {
            let mut others = cases.iter().enumerate().filter(|(other, _)| *other != position);
            if others
                .try_fold(wanted.clone(), |left, (_, (_, states))| self.diagrams.without(&left, states))?
                .is_empty()
            {
                cases.remove(position);
            }
        }
        let mut cases = Vec::from_iter(cases.into_iter().map(|(case, _)| case));
        cases.sort();
        Ok(cases)
    }
}

/// The greatest distance up to `most` that passes a test, which 0 does, and which none does after one has failed.
fn last_passing(most: i128, test: impl Fn(i128) -> Result<bool, Exhausted>) -> Result<i128, Exhausted> {
    let (mut passed, mut failed) = (0, most + 1);
    while failed - passed > 1 {
        let distance = (2 * passed + 1).min(passed.midpoint(failed));
        if test(distance)? { passed = distance } else { failed = distance }
    }
    Ok(passed)
}
