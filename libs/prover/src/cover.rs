//! Says a set of states in a few cases, each of which bounds a few terms.

use std::cell::RefCell;

use waterbear_circuit::{Aig, Diagrams, Exhausted, Set, Sum, Thresholds};

/// A guard with more cases than this is no help to a reader.
const MAX_CASES: usize = 64;

/// A whole number or a Boolean that a guard may read.
#[derive(Clone, Debug, Hash)]
pub struct Term {
    /// Its value.
    pub sum: Sum,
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

/// A term as diagrams.
pub(crate) struct Word<'a> {
    pub(crate) term: &'a Term,
    parts: Vec<Set>,
    thresholds: RefCell<Thresholds<Set>>,
}

impl<'a> Word<'a> {
    pub(crate) fn new(term: &'a Term, aig: &Aig, diagrams: &Diagrams) -> Result<Word<'a>, Exhausted> {
        let thresholds = Thresholds::new(&term.sum, [false, true].map(|value| diagrams.constant(value))).into();
        Ok(Word { term, parts: diagrams.of(aig, &Vec::from_iter(term.sum.lits()))?, thresholds })
    }

    fn value(&self, state: &[bool]) -> i128 {
        let present = self.term.sum.parts.iter().zip(&self.parts).filter(|(_, states)| states.contains(state));
        self.term.sum.constant + present.map(|((_, weight), _)| weight).sum::<i128>()
    }
}

/// What one guard may read. Where there is a choice, a case keeps the earlier words.
pub(crate) struct Vocabulary<'a> {
    pub(crate) diagrams: &'a Diagrams<'a>,
    pub(crate) words: Vec<&'a Word<'a>>,
}

impl Vocabulary<'_> {
    fn at_least(&self, term: usize, value: i128) -> Result<Set, Exhausted> {
        let Word { parts, thresholds, .. } = self.words[term];
        thresholds
            .borrow_mut()
            .at_least(value, |at, then, otherwise| self.diagrams.select(&parts[at], &then, &otherwise))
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
        if let Some(count) = self.words[term].term.names {
            let mut values = Vec::new();
            for name in 0..count as i128 {
                let only = || Range::Among(vec![name]);
                values.extend((name == value || meets(wanted, only())? && !meets(avoided, only())?).then_some(name));
            }
            return Ok(Range::Among(values));
        }
        let mut bounds = [None; 2];
        for (bound, (direction, end)) in
            bounds.iter_mut().zip([-1, 1].into_iter().zip(self.words[term].term.sum.range()))
        {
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
        let values = Vec::from_iter(self.words.iter().map(|word| word.value(state)));
        let exactly = |term: usize| Range::Between(Some(values[term]), Some(values[term]));
        let points = (0..values.len()).map(|term| Ok((term, self.set(term, &exactly(term))?)));
        let needed = self.needed(avoided, &points.collect::<Result<Vec<_>, Exhausted>>()?)?;
        let (terms, mut sets): (Vec<usize>, Vec<Set>) = needed.into_iter().unzip();
        let mut case = Case::from_iter(terms.iter().map(|term| (*term, exactly(*term))));
        for (position, &term) in terms.iter().enumerate().filter(|(_, term)| self.words[**term].parts.len() > 1) {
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
