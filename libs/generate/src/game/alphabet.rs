//! What an enforcer can tell about an event that it gets.

use std::collections::{BTreeMap, HashMap};

use indexmap::IndexSet;
use waterbear_enforce::{Formula, Goal};
use waterbear_model::Port;
use waterbear_plant::Plant;
use waterbear_st::ast::{Expr, ExprKind};
use waterbear_st::{Type, Value};

use super::rules::{Feature, Scale};

enum Reading {
    Port(Port),
    Comparison(Formula),
}

/// A letter is an event with a value for each of its features.
pub(super) struct Alphabet<'a> {
    plant: &'a Plant,
    events: BTreeMap<Port, (Vec<Feature>, Vec<Reading>)>,
    pub(super) letters: IndexSet<(Port, Vec<u64>)>,
    /// The letter for an event with the words of its data.
    known: HashMap<(Port, Vec<u64>), usize>,
}

/// The parts of the goals' conditions that read anything but Booleans.
pub(super) fn comparisons(plant: &Plant, goals: &[&Goal]) -> Vec<Formula> {
    let mut found = Vec::new();
    for condition in goals.iter().flat_map(|goal| &goal.conditions) {
        let syntax = condition.syntax();
        let mut pending: Vec<&Expr> = syntax.iter().collect();
        while let Some(node) = pending.pop() {
            match &node.kind {
                ExprKind::Not(inner) => pending.push(inner),
                ExprKind::Binary(operator, left, right) if operator.is_logical() => pending.extend([&**right, &**left]),
                _ => found.push(condition.part(node)),
            }
        }
    }
    found.retain(|part| part.ports().iter().any(|port| *plant.program.type_of(*port) != Type::BOOL));
    found
}

impl<'a> Alphabet<'a> {
    /// An event's features are the goals' comparisons on its data, and then each port that `matters`, Booleans first.
    pub(super) fn new(plant: &'a Plant, goals: &[&Goal], events: &[Port], matters: impl Fn(Port) -> bool) -> Self {
        let (flat, comparisons) = (plant.flat(), comparisons(plant, goals));
        let describe = |event: &Port| {
            let mut data: Vec<Port> = flat.with(*event).filter(|port| matters(*port)).collect();
            data.sort_by_key(|port| *plant.program.type_of(*port) != Type::BOOL);
            let name = |port: Port| flat.data(port).name.clone();
            let compared = comparisons
                .iter()
                .filter(|comparison| comparison.ports().iter().all(|port| data.contains(port)))
                .map(|comparison| {
                    let name = format!("({})", comparison.render(name).replace('\n', " "));
                    (Feature { name, scale: Scale::Flag }, Reading::Comparison(comparison.clone()))
                });
            let plain = data.iter().filter_map(|port| {
                Some((
                    Feature { name: name(*port), scale: Scale::of(plant.program.type_of(*port))? },
                    Reading::Port(*port),
                ))
            });
            (*event, compared.chain(plain).unzip())
        };
        Alphabet {
            plant,
            events: events.iter().map(describe).collect(),
            letters: IndexSet::new(),
            known: HashMap::new(),
        }
    }

    pub(super) fn features(&self, event: Port) -> &[Feature] {
        &self.events[&event].0
    }

    /// The positions of the features that are Boolean ports.
    pub(super) fn flags(&self, event: Port) -> impl Iterator<Item = usize> {
        let (features, readings) = &self.events[&event];
        (0..features.len())
            .filter(|at| matches!((&features[*at].scale, &readings[*at]), (Scale::Flag, Reading::Port(_))))
    }

    /// A comparison that has come out the same way in every letter so far.
    pub(super) fn undecided(&self) -> Option<&Formula> {
        self.events.iter().find_map(|(event, (_, readings))| {
            let seen =
                |at: usize, truth: u64| self.letters.iter().any(|letter| letter.0 == *event && letter.1[at] == truth);
            readings.iter().enumerate().find_map(|(at, reading)| match reading {
                Reading::Comparison(formula) if seen(at, 0) != seen(at, 1) => Some(formula),
                _ => None,
            })
        })
    }

    pub(super) fn letter(&mut self, (event, words): (Port, &[u64])) -> usize {
        let (plant, readings, letters) = (self.plant, &self.events[&event].1, &mut self.letters);
        let value = |port: Port| {
            let before = plant.flat().with(event).take_while(|earlier| *earlier != port);
            Value::read(
                plant.program.type_of(port),
                words,
                before.map(|earlier| plant.program.type_of(earlier).words()).sum(),
            )
        };
        let read = |reading: &Reading| match reading {
            Reading::Port(port) => value(*port).words[0],
            Reading::Comparison(formula) => formula.holds(plant.library(), value).unwrap_or(false).into(),
        };
        let spell = || letters.insert_full((event, readings.iter().map(read).collect())).0;
        *self.known.entry((event, words.to_vec())).or_insert_with(spell)
    }
}
