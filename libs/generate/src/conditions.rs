//! Reduces goals to a Boolean function of conditions, each of which the data of one event decides.

use waterbear_enforce::{Formula, Goal, initial};
use waterbear_model::{Code, Diagnostic, Location, Port};
use waterbear_plant::Plant;
use waterbear_st::ast::{Expr, ExprKind, Operator};
use waterbear_st::{Elementary, Type, Value};

const MAX_CONDITIONS: usize = 12;

/// The truth of every condition, one bit each.
pub(crate) type Valuation = u32;

pub(crate) enum Condition {
    /// A Boolean port.
    Port(Port),
    /// A comparison, or anything else that has no Boolean parts on different ports.
    Formula(Formula),
}

impl Condition {
    pub(crate) fn ports(&self) -> Vec<Port> {
        match self {
            Condition::Port(port) => vec![*port],
            Condition::Formula(formula) => formula.ports(),
        }
    }

    pub(crate) fn render(&self, name: impl Fn(Port) -> String) -> String {
        match self {
            Condition::Port(port) => name(*port),
            Condition::Formula(formula) => format!("({})", formula.render(name).replace('\n', " ")),
        }
    }
}

pub(crate) struct Event {
    pub(crate) port: Port,
    /// The conditions that its data decides.
    pub(crate) mask: Valuation,
    /// Those of them that an enforcer can keep as they are, or withdraw. The others are measurements, which always
    /// pass.
    pub(crate) commands: Valuation,
}

enum Logic {
    /// The result when the condition is false, and when it is true.
    Condition(usize, [bool; 2]),
    Constant(bool),
    Not(Box<Logic>),
    Binary(Operator, Box<Logic>, Box<Logic>),
}

impl Logic {
    fn holds(&self, valuation: Valuation) -> bool {
        match self {
            Logic::Condition(at, results) => results[(valuation >> at & 1) as usize],
            Logic::Constant(value) => *value,
            Logic::Not(inner) => !inner.holds(valuation),
            Logic::Binary(operator, left, right) => match (operator, left.holds(valuation), right.holds(valuation)) {
                (Operator::And, left, right) => left && right,
                (Operator::Or, left, right) => left || right,
                (Operator::Equal, left, right) => left == right,
                (_, left, right) => left != right,
            },
        }
    }
}

pub(crate) struct Conditions<'a> {
    pub(crate) plant: &'a Plant,
    pub(crate) goals: &'a [&'a Goal],
    pub(crate) conditions: Vec<Condition>,
    pub(crate) events: Vec<Event>,
    /// The valuation when every port has its initial value. Withdrawing a command goes back to it.
    pub(crate) rest: Valuation,
    violations: Vec<Logic>,
}

impl<'a> Conditions<'a> {
    pub(crate) fn new(plant: &'a Plant, goals: &'a [&'a Goal]) -> Result<Self, Diagnostic> {
        let mut this =
            Conditions { plant, goals, conditions: Vec::new(), events: Vec::new(), rest: 0, violations: Vec::new() };
        for goal in goals {
            let Some((never, syntax)) = goal.never.as_ref().and_then(|never| Some((never, never.syntax()?))) else {
                let message = format!("contracts are generated from `never`, which goal {} does not have", goal.name);
                return Err(Diagnostic::new(Code::NoEnforcer, &goal.at, message));
            };
            let logic = this.logic((goal, never), &syntax)?;
            this.violations.push(logic);
        }
        for (at, condition) in this.conditions.iter().enumerate() {
            let initially = match condition {
                Condition::Port(port) => initial(&plant.program, *port).words[0] != 0,
                Condition::Formula(formula) => {
                    formula.holds(plant.library(), |port| initial(&plant.program, port)).unwrap_or(false)
                }
            };
            this.rest |= Valuation::from(initially) << at;
            for port in plant.flat().carriers(condition.ports()[0]) {
                match this.events.iter_mut().find(|event| event.port == port) {
                    Some(event) => event.mask |= 1 << at,
                    None => this.events.push(Event { port, mask: 1 << at, commands: 0 }),
                }
            }
        }
        let commands: Vec<Valuation> = this.events.iter().map(|event| this.commands(event)).collect();
        this.events.iter_mut().zip(commands).for_each(|(event, commands)| event.commands = commands);
        Ok(this)
    }

    /// There are none if one condition reads both a command and a measurement.
    fn commands(&self, event: &Event) -> Valuation {
        let is_measured = |port: &Port| self.plant.program.boundary().measurements.contains(port);
        let decided = self.conditions.iter().enumerate().filter(|(at, _)| event.mask >> at & 1 == 1);
        let bit = |(at, condition): (usize, &Condition)| match condition.ports() {
            ports if ports.iter().all(is_measured) => Some(0),
            ports => (!ports.iter().any(is_measured)).then_some(1 << at),
        };
        decided
            .map(bit)
            .sum::<Option<Valuation>>()
            .filter(|_| self.plant.policy.controllable.contains(&event.port))
            .unwrap_or(0)
    }

    /// The first goal that is violated.
    pub(crate) fn violated(&self, valuation: Valuation) -> Option<&Goal> {
        self.violations.iter().position(|logic| logic.holds(valuation)).map(|at| self.goals[at])
    }

    pub(crate) fn valuations(&self) -> std::ops::Range<Valuation> {
        0..1 << self.conditions.len()
    }

    fn logic(&mut self, (goal, never): (&Goal, &Formula), node: &Expr) -> Result<Logic, Diagnostic> {
        let (plant, part) = (self.plant, never.part(node));
        let boolean = |node| never.part(node).check(&Type::BOOL, &plant.program, plant.library()).is_ok();
        let given =
            |truth: u64| part.holds(plant.library(), |_| Value::scalar(Elementary::Bool, truth)).unwrap_or(false);
        let ports = part.ports();
        let (condition, results) = match (&ports[..], &node.kind) {
            ([], _) => return Ok(Logic::Constant(given(0))),
            ([port], _) if *plant.program.type_of(*port) == Type::BOOL => {
                (Condition::Port(*port), [given(0), given(1)])
            }
            (_, ExprKind::Not(inner)) => return Ok(Logic::Not(Box::new(self.logic((goal, never), inner)?))),
            ([_, _, ..], ExprKind::Binary(operator, left, right))
                if operator.is_logical()
                    || (matches!(operator, Operator::Equal | Operator::NotEqual)
                        && boolean(left)
                        && boolean(right)) =>
            {
                return Ok(Logic::Binary(
                    *operator,
                    Box::new(self.logic((goal, never), left)?),
                    Box::new(self.logic((goal, never), right)?),
                ));
            }
            _ => match across_events(plant, &part, &goal.at) {
                Some(problem) => return Err(problem),
                None => (Condition::Formula(part.clone()), [false, true]),
            },
        };
        let text = |condition: &Condition| condition.render(|port| plant.flat().port_name(port));
        let at =
            self.conditions.iter().position(|known| text(known) == text(&condition)).unwrap_or(self.conditions.len());
        if at == MAX_CONDITIONS {
            return Err(Diagnostic::new(
                Code::Limit,
                &goal.at,
                format!("goals that share events have more than {MAX_CONDITIONS} conditions"),
            ));
        } else if at == self.conditions.len() {
            self.conditions.push(condition);
        }
        Ok(Logic::Condition(at, results))
    }
}

/// The error for a comparison that the data of no single event decides.
pub(crate) fn across_events(plant: &Plant, comparison: &Formula, at: &Location) -> Option<Diagnostic> {
    let (flat, ports) = (plant.flat(), comparison.ports());
    ports.iter().any(|port| flat.carriers(*port).ne(flat.carriers(ports[0]))).then(|| {
        let message = format!("`{}` compares values that are sent with different events", comparison.text());
        Diagnostic::new(Code::NoEnforcer, at, message)
            .help("compute the comparison in a block, and name its result in the goal")
    })
}
