//! Turns examples into a short list of rules, of which the first that fits counts.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use waterbear_engine::compare;
use waterbear_st::{Type, Value};

/// Something that a rule can test, and whose value is one word.
pub(super) struct Feature {
    pub(super) name: String,
    pub(super) scale: Scale,
}

pub(super) enum Scale {
    Flag,
    Names(Vec<(u64, String)>),
    Numbers(Type),
}

/// Tests that must all pass, and the outcome. The last rule of a list has none.
pub(super) type Rule<T> = (Vec<String>, T);

fn value(ty: &Type, word: u64) -> Value {
    Value { ty: ty.clone(), words: vec![word] }
}

impl Scale {
    /// `None` for a type whose values a rule cannot test.
    pub(super) fn of(ty: &Type) -> Option<Scale> {
        match ty {
            _ if *ty == Type::BOOL => Some(Scale::Flag),
            Type::Elementary(_) => Some(Scale::Numbers(ty.clone())),
            Type::Enum(enumeration) => Some(Scale::Names(
                (0..enumeration.values.len() as u64).map(|at| (at, value(ty, at).to_string())).collect(),
            )),
            _ => None,
        }
    }
}

/// Each example has a value for each feature, and two that are alike have one outcome. Earlier features are preferred.
/// An outcome that is `special` gets a test of its own where possible, and the numbers that lie between two examples.
pub(super) fn rules<T: Clone + PartialEq>(
    features: &[Feature],
    examples: &[(&[u64], T)],
    special: impl Fn(&T) -> bool,
) -> Vec<Rule<T>> {
    let needed: Vec<(usize, &Feature)> =
        needed(features.len(), examples).into_iter().map(|at| (at, &features[at])).collect();
    split(&needed, examples.iter().collect(), &special)
}

/// Leaves out each feature, from the last on, without which the examples can still be told apart.
fn needed<T: PartialEq>(count: usize, examples: &[(&[u64], T)]) -> Vec<usize> {
    let hash = |at: usize, values: &[u64]| BuildHasherDefault::<DefaultHasher>::new().hash_one((at, values[at]));
    let mut needed: Vec<usize> =
        (0..count).filter(|at| examples.iter().any(|example| example.0[*at] != examples[0].0[*at])).collect();
    // Examples that are alike have one key. If others do by chance, a feature is merely kept for nothing.
    let mut keys: Vec<u64> =
        examples.iter().map(|example| needed.iter().fold(0, |key, at| key ^ hash(*at, example.0))).collect();
    for at in needed.clone().into_iter().rev() {
        let without: Vec<u64> = keys.iter().zip(examples).map(|(key, example)| key ^ hash(at, example.0)).collect();
        let mut seen = HashMap::new();
        if without.iter().zip(examples).all(|(key, example)| **seen.entry(*key).or_insert(&example.1) == example.1) {
            needed.retain(|feature| *feature != at);
            keys = without;
        }
    }
    needed
}

fn split<T: Clone + PartialEq>(
    features: &[(usize, &Feature)],
    examples: Vec<&(&[u64], T)>,
    special: &impl Fn(&T) -> bool,
) -> Vec<Rule<T>> {
    let differ = examples.iter().any(|example| example.1 != examples[0].1);
    let Some(((at, Feature { name, scale }), others)) = features.split_first().filter(|_| differ) else {
        return examples.first().map(|example| (Vec::new(), example.1.clone())).into_iter().collect();
    };
    let mut groups = BTreeMap::<u64, Vec<_>>::new();
    examples.into_iter().for_each(|example| groups.entry(example.0[*at]).or_default().push(example));
    let mut cases: Vec<(u64, Vec<Rule<T>>)> =
        groups.into_iter().map(|(word, group)| (word, split(others, group, special))).collect();
    let is_special = |rules: &[Rule<T>]| rules.iter().any(|rule| special(&rule.1));
    let mut tested: Vec<(String, &Vec<Rule<T>>)> = Vec::new();
    let default = if let Scale::Numbers(ty) = scale {
        cases.sort_by(|low, high| order(ty, low.0, high.0));
        for (low, high) in cases.iter().zip(&cases[1..]).filter(|(low, high)| low.1 != high.1) {
            let [below, above] = [low, high].map(|case| value(ty, case.0).to_string());
            let upwards =
                if are_neighbours(ty, low.0, high.0) { above.len() < below.len() } else { is_special(&low.1) };
            tested.push((if upwards { format!("{name} < {above}") } else { format!("{name} <= {below}") }, &low.1));
        }
        cases.last()
    } else {
        let default = cases.iter().min_by_key(|case| (is_special(&case.1), std::cmp::Reverse(case.1.len())));
        for (word, rules) in cases.iter().filter(|case| default.is_some_and(|default| default.1 != case.1)) {
            let test = match scale {
                Scale::Names(names) => {
                    names.iter().find(|named| named.0 == *word).map(|named| format!("{name} = {}", named.1))
                }
                _ => Some(if *word == 0 { format!("NOT {name}") } else { name.clone() }),
            };
            tested.extend(test.map(|test| (test, rules)));
        }
        default
    };
    let narrowed = tested.into_iter().flat_map(|(test, rules)| {
        rules.iter().map(move |(tests, outcome)| ([std::slice::from_ref(&test), tests].concat(), outcome.clone()))
    });
    narrowed.chain(default.into_iter().flat_map(|case| case.1.clone())).collect()
}

/// A total order, which is that of the numbers.
fn order(ty: &Type, low: u64, high: u64) -> Ordering {
    let unordered = || [low, high].map(|word| f64::from_bits(word).is_nan());
    compare(low, &value(ty, high)).unwrap_or_else(|| unordered()[0].cmp(&unordered()[1]))
}

/// A real that is tried beside a constant is within a thousandth of it. The constant is then the one that reads
/// shorter.
fn are_neighbours(ty: &Type, low: u64, high: u64) -> bool {
    let [low, high] = [low, high].map(f64::from_bits);
    ty.elementary().is_some_and(|elementary| elementary.is_real())
        && high - low <= low.abs().max(high.abs()).max(1.0) / 1000.0
}
