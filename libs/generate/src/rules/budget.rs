//! Goals that bound a weighted sum of commands, such as the load on one supply.

use waterbear_enforce::{Formula, initial};
use waterbear_model::Port;
use waterbear_st::ast::{Expr, ExprKind, Operator};
use waterbear_st::{Source, Type, constant};

use super::one_line;
use crate::candidates::Situation;

fn summands<'a>(node: &'a Expr, found: &mut Vec<&'a Expr>) {
    match &node.kind {
        ExprKind::Binary(Operator::Add, left, right) => {
            [left, right].into_iter().for_each(|side| summands(side, found))
        }
        _ => found.push(node),
    }
}

/// A condition that a weighted sum of Boolean commands is too large.
pub(super) struct Budget {
    pub(super) weights: Vec<(Port, i128)>,
    /// The most that the weights of the commands which are on may add up to, if that is a whole number.
    pub(super) room: Option<i128>,
    /// The sum, and what it is compared with.
    texts: [String; 2],
}

impl Budget {
    /// Each command, with the condition under which switching it on would make the sum too large. All conditions have the
    /// same sum, which reads and proves more easily than one for each.
    pub(super) fn overloads(&self) -> impl Iterator<Item = (Port, String)> {
        self.weights.iter().map(|(port, weight)| (*port, format!("{} + {weight} {}", self.texts[0], self.texts[1])))
    }
}

/// The budget that a condition states, if it does.
pub(super) fn budget(situation: &Situation, never: &Formula) -> Option<Budget> {
    let (plant, flat, syntax) = (situation.plant, situation.plant.flat(), never.syntax()?);
    let (sum, operator, limit) = match &syntax.kind {
        ExprKind::Binary(Operator::Greater, sum, limit) | ExprKind::Binary(Operator::Less, limit, sum) => {
            (sum, ">", limit)
        }
        ExprKind::Binary(Operator::GreaterOrEqual, sum, limit)
        | ExprKind::Binary(Operator::LessOrEqual, limit, sum) => (sum, ">=", limit),
        _ => return None,
    };
    let [sum_text, limit_text] = [sum, limit].map(|side| one_line(&never.part(side), |port| flat.short_name(port)));
    let value = |part: &Formula, truth: &str| {
        constant(&Source::new(part.render(|_| truth.to_owned())), None, &plant.library().scope("")).ok()?.integer()
    };
    let mut parts = Vec::new();
    summands(sum, &mut parts);
    let mut weights = Vec::<(Port, i128)>::new();
    for part in parts.into_iter().map(|part| never.part(part)).filter(|part| !part.ports().is_empty()) {
        let [port] = part.ports()[..] else { return None };
        let is_command = *plant.program.type_of(port) == Type::BOOL
            && initial(&plant.program, port).words[0] == 0
            && !plant.program.boundary().measurements.contains(&port)
            && situation.levers(port).len() == flat.carriers(port).count()
            && weights.iter().all(|(other, _)| *other != port);
        weights.push((
            port,
            Some(value(&part, "TRUE")? - value(&part, "FALSE")?).filter(|weight| is_command && *weight > 0)?,
        ));
    }
    let ends = value(&never.part(limit), "FALSE").zip(value(&never.part(sum), "FALSE"));
    let room = ends.map(|(limit, idle)| limit - idle - i128::from(operator == ">="));
    let texts = [sum_text, format!("{operator} {limit_text}")];
    (weights.len() > 1 && never.part(limit).ports().is_empty()).then_some(Budget { weights, room, texts })
}
