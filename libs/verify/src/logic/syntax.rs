//! Reads formulas. Whatever is no temporal or Boolean operator is left to the Structured Text compiler.

use std::ops::Range;
use std::sync::Arc;

use waterbear_explore::Atoms;
use waterbear_model::{Code, Diagnostic, Location};
use waterbear_plant::Plant;
use waterbear_st::Source;
use waterbear_st::ast::{Expr, ExprKind, Operator};

use super::formula::{Formula, Runs};

const MAX_DEPTH: usize = 100;
const MAX_PARTS: usize = 1000;
/// Each has a bit of a word, as has each eventuality and assumption, with one to spare.
const MAX_ATOMS: usize = 64;

/// The temporal logic that a property is written in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logic {
    /// Linear temporal logic, which speaks of each run by itself.
    Ltl,
    /// Computation tree logic, which speaks of all runs or of some run from a state.
    Ctl,
}

/// A temporal formula with its assumptions of fairness, bound to a plant's events and variables.
#[derive(Clone)]
pub struct Property {
    pub(crate) text: String,
    pub(crate) logic: Logic,
    pub(crate) formula: Formula,
    /// Only runs on which each of these holds again and again count.
    pub(crate) fair: Vec<Formula>,
    pub(crate) atoms: Atoms,
}

/// A word, an operator, a literal, or a whole group in brackets.
type Item = Range<usize>;

/// From the loosest to the tightest.
const LEVELS: [&[&str]; 6] = [&["<->"], &["->"], &["OR", "||"], &["XOR"], &["AND", "&", "&&"], &["U", "W", "R"]];

struct Parser<'a> {
    text: &'a str,
    logic: Logic,
    atoms: &'a mut Vec<Source>,
}

fn problem(message: String) -> Diagnostic {
    Diagnostic::new(Code::Property, &Location::default(), message)
}

/// The length of the item that a text starts with.
fn item_length(text: &str, first: char) -> Result<usize, Diagnostic> {
    let is_word = |c: char| c.is_alphanumeric() || "_.#%".contains(c);
    if is_word(first) {
        return Ok(text.find(|c| !is_word(c)).unwrap_or(text.len()));
    } else if !"([\'\")]".contains(first) {
        return Ok(["<->", "->", "||", "&&", "!="]
            .iter()
            .find(|operator| text.starts_with(**operator))
            .map_or(first.len_utf8(), |operator| operator.len()));
    }
    let (mut open, mut escaped) = (Vec::new(), false);
    for (at, c) in text.char_indices() {
        match (open.last(), c) {
            _ if std::mem::take(&mut escaped) => {}
            (Some(closer), _) if *closer == c => _ = open.pop(),
            (Some('\'' | '"'), _) => escaped = c == '$',
            (_, '(') => open.push(')'),
            (_, '[') => open.push(']'),
            (_, '\'' | '"') => open.push(c),
            (_, ')' | ']') => return Err(problem(format!("the formula has a `{c}` that closes nothing"))),
            _ => {}
        }
        if open.is_empty() {
            return Ok(at + 1);
        }
    }
    Err(problem(format!("the formula has a `{first}` that is never closed")))
}

fn atom(atoms: &mut Vec<Source>, text: &str) -> Formula {
    let squeezed = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let known = atoms.iter().position(|source| {
        source.text == text
            || (!text.contains(['\'', '"']) && squeezed(&source.text).eq_ignore_ascii_case(&squeezed(text)))
    });
    Formula::Atom(known.unwrap_or_else(|| (atoms.len(), atoms.push(Source::new(text))).0), true)
}

impl Parser<'_> {
    fn group(&mut self, range: Range<usize>, runs: Option<Runs>, depth: usize) -> Result<Formula, Diagnostic> {
        let (mut items, mut at) = (Vec::new(), range.start);
        while let Some((skipped, first)) =
            self.text[at..range.end].char_indices().find(|character| !character.1.is_whitespace())
        {
            let start = at + skipped;
            at = start + item_length(&self.text[start..range.end], first)?;
            items.push(start..at);
        }
        let until = items.iter().position(|item| LEVELS[5].contains(&&self.text[item.clone()]));
        match (runs, until) {
            (None, _) => self.formula(&items, depth),
            (Some(runs), Some(at)) => self.binary(&items, at, runs, depth),
            (Some(_), None) => Err(problem("`A` and `E` take an until, as in A[p U q]".to_owned())),
        }
    }

    fn formula(&mut self, items: &[Item], depth: usize) -> Result<Formula, Diagnostic> {
        if depth > MAX_DEPTH {
            return Err(problem(format!("the formula is nested more than {MAX_DEPTH} deep")));
        }
        for operators in LEVELS {
            let is = |item: &Item, operator: &&str| {
                if operator.len() == 1 {
                    self.text[item.clone()] == **operator
                } else {
                    self.text[item.clone()].eq_ignore_ascii_case(operator)
                }
            };
            if let Some(at) = items.iter().position(|item| operators.iter().any(|operator| is(item, operator))) {
                return self.binary(items, at, Runs::This, depth);
            }
        }
        self.unary(items, depth + 1)
    }

    fn binary(&mut self, items: &[Item], at: usize, runs: Runs, depth: usize) -> Result<Formula, Diagnostic> {
        let operator = self.text[items[at].clone()].to_uppercase();
        if at == 0 || at + 1 == items.len() {
            return Err(problem(format!("`{operator}` needs a formula on each side")));
        }
        let (a, b) = (self.formula(&items[..at], depth + 1)?, self.formula(&items[at + 1..], depth + 1)?);
        let same = |a: Formula, b: Formula| a.negated().and(b.negated()).or(a.and(b));
        let formula = match &*operator {
            "<->" => same(a, b),
            "XOR" => same(a, b.negated()),
            "->" => a.negated().or(b),
            "OR" | "||" => a.or(b),
            "U" => Formula::Until(self.runs(runs, &operator)?, Arc::new([a, b])),
            "R" => Formula::Release(self.runs(runs, &operator)?, Arc::new([a, b])),
            "W" => Formula::Release(self.runs(runs, &operator)?, Arc::new([b.clone(), a.or(b)])),
            _ => a.and(b),
        };
        let too_long = || problem(format!("the formula has more than {MAX_PARTS} parts"));
        Some(formula).filter(|whole| whole.count(&|_| true) <= MAX_PARTS).ok_or_else(too_long)
    }

    fn runs(&self, runs: Runs, operator: &str) -> Result<Runs, Diagnostic> {
        match (self.logic, runs) {
            (Logic::Ctl, Runs::This) => Err(problem(format!("in CTL, `{operator}` needs an A or an E"))
                .help("write AG p, EF p or A[p U q], or use --ltl")),
            (Logic::Ltl, Runs::All | Runs::Some) => Err(problem("LTL has no A and no E".to_owned()).help("use --ctl")),
            _ => Ok(runs),
        }
    }

    fn unary(&mut self, items: &[Item], depth: usize) -> Result<Formula, Diagnostic> {
        let [first, rest @ ..] = items else { return Err(problem("expected a formula, found nothing".to_owned())) };
        let (word, inside) = (&self.text[first.clone()], |item: &Item| item.start + 1..item.end - 1);
        let (runs, operators) = match word.split_at_checked(1) {
            Some(("A", operators)) => (Runs::All, operators),
            Some(("E", operators)) => (Runs::Some, operators),
            _ => (Runs::This, word),
        };
        let is_group = |item: &Item| self.text[item.clone()].starts_with(['(', '[']);
        // An operator is followed by a formula, and a name or a bracket that is compared by an operator of ST.
        let operand = rest.first().is_none_or(|next| !self.text[next.clone()].starts_with(['=', '<', '>']));
        match rest {
            _ if word == "!" || word.eq_ignore_ascii_case("NOT") => Ok(self.formula(rest, depth)?.negated()),
            [] if word.starts_with('(') => self.group(inside(first), None, depth),
            [group] if operators.is_empty() && is_group(group) => self.group(inside(group), Some(runs), depth),
            _ if operand && !operators.is_empty() && operators.chars().all(|c| "GFX".contains(c)) => {
                let mut formula = self.formula(rest, depth + operators.len())?;
                for (at, operator) in operators.char_indices().rev() {
                    let runs = self.runs(if at == 0 { runs } else { Runs::This }, &operators[at..=at])?;
                    formula = match operator {
                        'G' => formula.always(runs),
                        'F' => Formula::Until(runs, Arc::new([Formula::Constant(true), formula])),
                        _ => Formula::Next(runs, Arc::new([formula])),
                    };
                }
                Ok(formula)
            }
            [] if ["TRUE", "FALSE"].contains(&&*word.to_uppercase()) => Ok(Formula::Constant(word.len() == 4)),
            _ => Ok(atom(self.atoms, &self.text[first.start..rest.last().unwrap_or(first).end])),
        }
    }
}

/// The Boolean operators at the top of a condition, over its other parts as atoms.
fn condition(text: &str, node: &Expr, atoms: &mut Vec<Source>) -> Formula {
    let mut operand = |expr: &Expr| condition(text, expr, atoms);
    match &node.kind {
        ExprKind::Not(inner) => operand(inner).negated(),
        ExprKind::Binary(Operator::And, left, right) => operand(left).and(operand(right)),
        ExprKind::Binary(Operator::Or, left, right) => operand(left).or(operand(right)),
        _ => atom(atoms, &text[node.span.range()]),
    }
}

impl Property {
    /// Reads a formula, and binds its names to a plant. Each of `fair` is a condition or an event, which is assumed to
    /// come again and again.
    pub fn parse(logic: Logic, text: &str, fair: &[String], plant: &Plant) -> Result<Property, Diagnostic> {
        let mut sources = Vec::new();
        let mut parse = |text: &str| Parser { text, logic, atoms: &mut sources }.group(0..text.len(), None, 0);
        let (formula, fair) =
            (parse(text)?, fair.iter().map(|assumption| parse(assumption)).collect::<Result<Vec<_>, _>>()?);
        if fair.iter().any(Formula::is_temporal) {
            return Err(problem(
                "an assumption of fairness is an event or a condition, with no temporal operator".to_owned(),
            ));
        } else if sources.len() > MAX_ATOMS || formula.count(&|part| part.runs().is_some()) + fair.len() >= MAX_ATOMS {
            return Err(problem(format!(
                "a property has at most {MAX_ATOMS} events and conditions, and fewer temporal operators"
            )));
        }
        Ok(Property { text: text.trim().to_owned(), logic, formula, fair, atoms: Atoms::bind(&sources, plant)? })
    }

    /// The property that a goal's condition never holds.
    pub fn never(never: &waterbear_enforce::Formula, plant: &Plant) -> Result<Property, Diagnostic> {
        let (mut sources, text) = (Vec::new(), never.text());
        let mut violated = condition(text, &waterbear_st::parse_expression(&Source::new(text))?, &mut sources);
        if sources.len() > MAX_ATOMS {
            (sources, violated) = (vec![Source::new(text)], Formula::Atom(0, true));
        }
        let (text, formula) = (format!("G NOT ({})", text.trim()), violated.negated().always(Runs::This));
        Ok(Property { text, logic: Logic::Ltl, formula, fair: Vec::new(), atoms: Atoms::bind(&sources, plant)? })
    }

    /// What it says of every step, if it says nothing else.
    pub(crate) fn invariant(&self) -> Option<&Formula> {
        self.formula.invariant().filter(|_| self.fair.is_empty())
    }

    /// Whether it is blind to steps that concern none of its atoms, so that their blocks can be left out.
    pub(crate) fn ignores_other_steps(&self) -> bool {
        let recurs = |assumption: &Formula| {
            Formula::Until(Runs::This, Arc::new([Formula::Constant(true), assumption.clone()])).always(Runs::This)
        };
        self.fair
            .iter()
            .map(recurs)
            .chain([self.formula.clone()])
            .all(|formula| formula.ignores_other_steps(self.atoms.all_events()))
    }

    /// A bit for each assumption of fairness that a step leaves unmet.
    pub(crate) fn unmet(&self, letter: u64) -> u64 {
        self.fair.iter().rev().fold(0, |bits, assumption| bits << 1 | u64::from(!assumption.holds(letter)))
    }
}
