//! A condition as alternatives of simple parts, and what an enforcer can do about each part.

use waterbear_enforce::{Formula, initial};
use waterbear_model::{Code, Diagnostic, Location, Port};
use waterbear_st::ast::{Expr, ExprKind, Operator};
use waterbear_st::{Elementary, Type, Value};

use crate::candidates::Situation;

const MAX_TERMS: usize = 256;

/// A Boolean port or a comparison, or the opposite of one.
#[derive(Clone)]
pub(super) struct Literal {
    /// `None` if it is just the port.
    comparison: Option<Formula>,
    pub(super) ports: Vec<Port>,
    positive: bool,
    /// The events by which an enforcer can decide on it. There are none for a measurement.
    pub(super) levers: Vec<Port>,
    /// No other event can change it.
    pub(super) is_sure: bool,
    /// It is true while its ports have their initial values, so no withdrawal ends it.
    pub(super) is_true_at_rest: bool,
}

/// Literals that are all true.
pub(super) type Term = Vec<Literal>;

/// A formula on one line, with each port written as `name` says.
pub(crate) fn one_line(formula: &Formula, name: impl Fn(Port) -> String) -> String {
    let text = formula.render(name);
    let code = |line: &str| {
        if line.contains(['\'', '"']) {
            line.trim().to_owned()
        } else {
            line.split("//").next().unwrap_or_default().trim().to_owned()
        }
    };
    Vec::from_iter(text.lines().map(code)).join(" ")
}

impl Literal {
    pub(super) fn render(&self, name: impl Fn(Port) -> String) -> String {
        match (&self.comparison, self.positive) {
            (None, true) => name(self.ports[0]),
            (None, false) => format!("NOT {}", name(self.ports[0])),
            (Some(comparison), true) => format!("({})", one_line(comparison, name)),
            (Some(comparison), false) => format!("NOT ({})", one_line(comparison, name)),
        }
    }

    fn atom(&self) -> String {
        Literal { positive: true, ..self.clone() }.render(|port| format!("{port:?}"))
    }

    pub(super) fn opposite(&self) -> Literal {
        Literal { positive: !self.positive, is_true_at_rest: !self.is_true_at_rest, ..self.clone() }
    }

    /// Whether withdrawing a command ends it.
    pub(super) fn can_be_withdrawn(&self) -> bool {
        !self.levers.is_empty() && !self.is_true_at_rest
    }

    /// Values for its ports that make it true: their initial ones, or else a number at or beside one of its constants.
    pub(super) fn witness(&self, situation: &Situation) -> Option<Vec<(Port, Value)>> {
        let (plant, port) = (situation.plant, self.ports[0]);
        if self.is_true_at_rest {
            return Some(self.ports.iter().map(|port| (*port, initial(&plant.program, *port))).collect());
        }
        let Some(comparison) = &self.comparison else {
            return Some(vec![(port, Value::scalar(Elementary::Bool, self.positive.into()))]);
        };
        let (ty, mut constants) =
            (plant.program.type_of(port).elementary().filter(|_| self.ports.len() == 1)?, Vec::new());
        collect_constants(&comparison.syntax()?, &mut constants);
        let near =
            constants.into_iter().flat_map(|number| [number, number + 1.0, number - 1.0, -number, -number - 1.0]);
        let value = |number: f64| match ty {
            Elementary::Real => Some(f64::from(number as f32).to_bits()),
            Elementary::Lreal => Some(number.to_bits()),
            _ => (ty.is_whole() && ty.holds(number as i128)).then_some(number as i128 as u64),
        };
        let mut values = near.filter_map(value).map(|word| Value::scalar(ty, word));
        let fits = |value: &Value| comparison.holds(plant.library(), |_| value.clone()) == Some(self.positive);
        Some(vec![(port, values.find(fits)?)])
    }
}

fn collect_constants(node: &Expr, found: &mut Vec<f64>) {
    match &node.kind {
        ExprKind::Integer(number) => found.push(*number as f64),
        ExprKind::Real(number) => found.push(*number),
        ExprKind::Typed(_, inner) => collect_constants(inner, found),
        _ => node.children().into_iter().for_each(|child| collect_constants(child, found)),
    }
}

/// The literal that a Boolean port is true.
pub(super) fn switched_on(situation: &Situation, formula: &Formula, port: Port) -> Literal {
    Splitter { situation, formula }.literal(None, vec![port], true)
}

/// The terms of which one is true exactly when `formula` has the value `truth`.
pub(super) fn terms(
    situation: &Situation,
    formula: &Formula,
    truth: bool,
    at: &Location,
) -> Result<Vec<Term>, Diagnostic> {
    let terms = formula.syntax().and_then(|syntax| Splitter { situation, formula }.split(&syntax, truth));
    terms.ok_or_else(|| {
        Diagnostic::new(Code::Limit, at, format!("`{}` has more than {MAX_TERMS} cases", formula.text()))
    })
}

struct Splitter<'a> {
    situation: &'a Situation<'a>,
    formula: &'a Formula,
}

/// Each term of the one with each of the other, but for those that contradict themselves.
fn both(one: &[Term], other: &[Term]) -> Option<Vec<Term>> {
    let join = |(first, second): (&Term, &Term)| {
        let mut term = first.clone();
        for literal in second {
            match term.iter().find(|known| known.atom() == literal.atom()) {
                Some(known) => (known.positive == literal.positive).then_some(())?,
                None => term.push(literal.clone()),
            }
        }
        Some(term)
    };
    let pairs = one.iter().flat_map(|first| other.iter().map(move |second| (first, second)));
    Some(Vec::from_iter(pairs.filter_map(join))).filter(|terms| terms.len() <= MAX_TERMS)
}

impl Splitter<'_> {
    fn split(&self, node: &Expr, truth: bool) -> Option<Vec<Term>> {
        let (plant, part) = (self.situation.plant, self.formula.part(node));
        let is_boolean = |node| self.formula.part(node).check(&Type::BOOL, &plant.program, plant.library()).is_ok();
        let fits = |word: u64| {
            part.holds(plant.library(), |_| Value::scalar(Elementary::Bool, word)).unwrap_or(false) == truth
        };
        let constant = |fits: bool| if fits { vec![Vec::new()] } else { Vec::new() };
        Some(match (&part.ports()[..], &node.kind) {
            ([], _) => constant(fits(0)),
            ([port], _) if *plant.program.type_of(*port) == Type::BOOL => match [fits(0), fits(1)] {
                [off, on] if off == on => constant(on),
                [_, on] => vec![vec![self.literal(None, vec![*port], on)]],
            },
            (_, ExprKind::Not(inner)) => self.split(inner, !truth)?,
            ([_, _, ..], ExprKind::Binary(operator @ (Operator::And | Operator::Or), left, right)) => {
                let (left, right) = (self.split(left, truth)?, self.split(right, truth)?);
                if (*operator == Operator::And) == truth { both(&left, &right)? } else { [left, right].concat() }
            }
            (
                [_, _, ..],
                ExprKind::Binary(operator @ (Operator::Xor | Operator::Equal | Operator::NotEqual), left, right),
            ) if is_boolean(left) && is_boolean(right) => {
                let are_equal = (*operator == Operator::Equal) == truth;
                let case = |first: bool| both(&self.split(left, first)?, &self.split(right, first == are_equal)?);
                [case(true)?, case(false)?].concat()
            }
            (ports, _) => vec![vec![self.literal(Some(part.clone()), ports.to_vec(), truth)]],
        })
    }

    fn literal(&self, comparison: Option<Formula>, ports: Vec<Port>, positive: bool) -> Literal {
        let (plant, flat) = (self.situation.plant, self.situation.plant.flat());
        let at_rest = match &comparison {
            Some(comparison) => {
                comparison.holds(plant.library(), |port| initial(&plant.program, port)).unwrap_or(false)
            }
            None => initial(&plant.program, ports[0]).words[0] != 0,
        };
        let is_command = |port: &Port| {
            !plant.program.boundary().measurements.contains(port) && flat.carriers(*port).eq(flat.carriers(ports[0]))
        };
        let levers = if ports.iter().all(is_command) { self.situation.levers(ports[0]) } else { Vec::new() };
        let is_sure = levers.len() == flat.carriers(ports[0]).count();
        Literal { comparison, ports, positive, levers, is_sure, is_true_at_rest: at_rest == positive }
    }
}
