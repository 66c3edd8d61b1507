//! The Büchi automaton of an LTL formula, built for the letters that occur.
//!
//! A state is what must hold from the next step on. A run is accepted if no until is put off for ever.

use std::collections::BTreeSet;
use std::ops::Range;

use foldhash::HashMap;
use indexmap::IndexSet;
use waterbear_explore::Obstacle;

use super::formula::Formula;

/// The most ways to go on from one state with one letter.
const MAX_OPTIONS: usize = 2000;

/// What is left to hold, and a bit for each until that is put off.
type Choice<'a> = (BTreeSet<&'a Formula>, u64);

pub(super) struct Tableau<'a> {
    untils: IndexSet<&'a Formula>,
    /// The first is the whole formula.
    states: IndexSet<BTreeSet<&'a Formula>>,
    /// Each is the state that it leads to, and the untils that it puts off.
    pub(super) moves: Vec<(u32, u64)>,
    known: HashMap<(u32, u64), Range<usize>>,
}

/// Leaves out each choice that asks for all that another does.
fn least(mut choices: Vec<Choice>) -> Result<Vec<Choice>, Obstacle> {
    choices.sort_by_key(|choice| (choice.0.len(), choice.1.count_ones()));
    let mut kept: Vec<Choice> = Vec::new();
    for choice in choices {
        if !kept.iter().any(|other| other.1 & !choice.1 == 0 && other.0.is_subset(&choice.0)) {
            kept.push(choice);
        }
        if kept.len() > MAX_OPTIONS {
            return Err("the formula's automaton is too large".into());
        }
    }
    Ok(kept)
}

fn both<'a>(first: &[Choice<'a>], second: &[Choice<'a>]) -> Result<Vec<Choice<'a>>, Obstacle> {
    least(first.iter().flat_map(|a| second.iter().map(|b| (&a.0 | &b.0, a.1 | b.1))).collect())
}

impl<'a> Tableau<'a> {
    pub(super) fn new(formula: &'a Formula) -> Self {
        let states = IndexSet::from([BTreeSet::from([formula])]);
        Tableau { untils: IndexSet::new(), states, moves: Vec::new(), known: HashMap::default() }
    }

    /// Whether any run at all is accepted from a state.
    pub(super) fn is_satisfied(&self, state: u32) -> bool {
        self.states[state as usize].is_empty()
    }

    /// Positions in `moves`.
    pub(super) fn next(&mut self, state: u32, letter: u64) -> Result<Range<usize>, Obstacle> {
        if let Some(known) = self.known.get(&(state, letter)) {
            return Ok(known.clone());
        }
        let (mut choices, start) = (vec![Choice::default()], self.moves.len());
        for formula in self.states[state as usize].clone() {
            choices = both(&choices, &self.choices(formula, letter)?)?;
        }
        self.moves.extend(choices.into_iter().map(|(rest, put_off)| (self.states.insert_full(rest).0 as u32, put_off)));
        self.known.insert((state, letter), start..self.moves.len());
        Ok(start..self.moves.len())
    }

    fn choices(&mut self, formula: &'a Formula, letter: u64) -> Result<Vec<Choice<'a>>, Obstacle> {
        let later = |formula, put_off| vec![(BTreeSet::from([formula]), put_off)];
        if let Formula::Next(_, operands) = formula {
            return Ok(later(&operands[0], 0));
        }
        let [a, b] = formula.operands() else { return Ok(Vec::from_iter(formula.holds(letter).then(Choice::default))) };
        let (a, b) = (self.choices(a, letter)?, self.choices(b, letter)?);
        match formula {
            Formula::And(_) => both(&a, &b),
            Formula::Until(..) => {
                least([b, both(&a, &later(formula, 1 << self.untils.insert_full(formula).0))?].concat())
            }
            Formula::Release(..) => both(&b, &[a, later(formula, 0)].concat()),
            _ => least([a, b].concat()),
        }
    }
}
