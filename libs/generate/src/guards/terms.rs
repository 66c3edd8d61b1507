//! What a guard can read, in the plant's own names, and how a case of it is written.

use std::collections::HashSet;

use waterbear_circuit::Sum;
use waterbear_enforce::{Formula, Goal};
use waterbear_engine::{Probe, Program};
use waterbear_explore::Atoms;
use waterbear_model::{Port, PortKind};
use waterbear_plant::Plant;
use waterbear_prover::{Range, Term};
use waterbear_st::ast::{Expr, ExprKind, Operator};
use waterbear_st::{Elementary, Source, Type, Value};
use waterbear_translate::Quantity;
use waterbear_verify::Blueprint;

use crate::rules::one_line;

/// How a term and its values are written.
pub(super) struct Spelling {
    text: String,
    ty: Option<Elementary>,
    /// For an enumeration or an ECC state, the name of each value.
    names: Vec<String>,
}

/// The terms, the most readable first.
#[derive(Default)]
pub(super) struct Terms {
    pub(super) terms: Vec<Term>,
    pub(super) spellings: Vec<Spelling>,
    known: HashSet<Sum>,
}

/// Adds the numbers that a condition compares: one that is compared with a constant, or else the difference of two.
fn compared(formula: &Formula, node: &Expr, plant: &Plant, found: &mut Vec<String>) {
    use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
    if let ExprKind::Binary(Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual, left, right) = &node.kind
    {
        let sides = [left, right].map(|side| formula.part(side));
        let texts = sides.iter().filter(|side| !side.ports().is_empty()).map(|side| {
            let text = one_line(side, |port| plant.flat().short_name(port));
            (text, side.as_port().is_some())
        });
        match &Vec::from_iter(texts)[..] {
            [(only, false)] => found.push(only.clone()),
            [(left, _), (right, true)] => found.push(format!("{left} - {right}")),
            [(left, _), (right, false)] => found.push(format!("{left} - ({right})")),
            _ => {}
        }
    }
    node.children().into_iter().for_each(|child| compared(formula, child, plant, found));
}

impl Terms {
    /// The terms that an enforcer of these commands can read. It is the last attachment of the blueprint's program.
    pub(super) fn new(plant: &Plant, goals: &[&Goal], commands: &[Port], blueprint: &mut Blueprint) -> Terms {
        let (program, flat, mut this) = (blueprint.model.program.clone(), plant.flat(), Terms::default());
        let is_near = |block| flat.device_of(block) == flat.device_of(commands[0].block);
        let position = program.attachments().count() - 1;
        let enforcer = program.attached_block(position);
        for (port, slot) in program.attachment(position).data.iter().zip(program.slots(enforcer)) {
            let name = flat.data(*port).name.rsplit('.').next().unwrap_or_default();
            for lever in (0..commands.len()).filter(|lever| flat.with(commands[*lever]).any(|other| other == *port)) {
                let quantity = blueprint.translation.quantity(program.base(enforcer) + slot.variable.offset);
                let names = enumerated(program.type_of(*port));
                quantity
                    .filter(|_| program.type_of(*port).is_scalar())
                    .into_iter()
                    .for_each(|one| this.push(name, one, names.clone(), Some(lever)));
            }
        }
        let mut numbers = Vec::new();
        for never in goals
            .iter()
            .flat_map(|goal| &goal.never)
            .filter(|never| never.ports().iter().all(|port| is_near(port.block)))
        {
            never.syntax().into_iter().for_each(|syntax| compared(never, &syntax, plant, &mut numbers));
        }
        for text in numbers {
            let atoms = Atoms::bind(&[Source::new(format!("{text} <> 0"))], plant).ok();
            if let Some(quantity) = atoms.and_then(|atoms| blueprint.translation.operand(&atoms)) {
                this.add(&text, quantity, Vec::new());
            }
        }
        let blocks = Vec::from_iter(flat.ids().filter(|id| blueprint.model.kept[id.index()] && is_near(*id)));
        let ports =
            |kind| blocks.iter().flat_map(move |block| flat.ports_of(*block, kind)).map(|port| flat.short_name(port));
        let owner = |block| {
            let port = PortKind::ALL.into_iter().flat_map(|kind| flat.ports_of(block, kind)).next();
            let short = port.and_then(|port| Some(flat.short_name(port).rsplit_once('.')?.0.to_owned()));
            short.filter(|name| flat.blocks_named(name).eq([block])).unwrap_or_else(|| flat.block(block).name.clone())
        };
        let states = blocks
            .iter()
            .filter(|block| !program.resting_states(**block).is_empty())
            .map(|block| format!("{}.ECC", owner(*block)));
        let internals = blocks.iter().flat_map(|block| {
            let slots = program.slots(*block).filter(|slot| slot.kind.is_none());
            slots.map(|slot| format!("{}.{}", owner(*block), slot.variable.name))
        });
        let read = goals
            .iter()
            .flat_map(|goal| goal.ports())
            .filter(|port| is_near(port.block))
            .map(|port| flat.short_name(port));
        for name in read.chain(ports(PortKind::Output)).chain(states).chain(internals).chain(ports(PortKind::Input)) {
            let probe = program.probe(&name).filter(|probe| is_near(probe.block));
            let quantity = probe
                .as_ref()
                .and_then(|probe| blueprint.translation.quantity(program.base(probe.block) + probe.offset));
            if let Some((quantity, probe)) = quantity.zip(probe) {
                let names = names(&program, &probe, &quantity);
                this.add(&name, quantity, names);
            }
        }
        this
    }

    fn add(&mut self, text: &str, quantity: Quantity, names: Vec<String>) {
        if self.known.insert(quantity.sum.clone()) {
            self.push(text, quantity, names, None);
        }
    }

    fn push(&mut self, text: &str, Quantity { sum, ty, values }: Quantity, names: Vec<String>, lever: Option<usize>) {
        if ty.map_or(names.len() == values.len(), |ty| ty.is_whole() || ty == Elementary::Bool) {
            self.terms.push(Term { sum, names: ty.is_none().then_some(names.len()), lever });
            self.spellings.push(Spelling { text: text.to_owned(), ty, names });
        }
    }
}

fn enumerated(ty: &Type) -> Vec<String> {
    let Type::Enum(enumeration) = ty else { return Vec::new() };
    (0..enumeration.values.len() as u64).map(|word| Value { ty: ty.clone(), words: vec![word] }.to_string()).collect()
}

/// The name of each value of a state or an enumeration.
fn names(program: &Program, probe: &Probe, quantity: &Quantity) -> Vec<String> {
    let states = program.resting_states(probe.block);
    let name = |word: &u64| states.iter().find(|(state, _)| state == word).map(|(_, name)| (*name).to_owned());
    if probe.offset == 0 { quantity.values.iter().filter_map(name).collect() } else { enumerated(&probe.ty) }
}

impl Spelling {
    pub(super) fn differs_from(&self, value: i128) -> String {
        format!("{} <> {value}", self.text)
    }

    /// The conditions that are all true when the term is in a range.
    pub(super) fn within(&self, range: &Range) -> Vec<String> {
        let text = &self.text;
        let name = |value: &i128| &self.names[(*value as usize).min(self.names.len() - 1)];
        match range {
            Range::Among(values) if values.len() > 1 && 2 * values.len() >= self.names.len() => {
                let others = (0..self.names.len() as i128).filter(|value| !values.contains(value));
                others.map(|value| format!("{text} <> {}", name(&value))).collect()
            }
            Range::Among(values) => {
                let any = Vec::from_iter(values.iter().map(|value| format!("{text} = {}", name(value)))).join(" OR ");
                vec![if values.len() > 1 { format!("({any})") } else { any }]
            }
            Range::Between(Some(value), _) if self.ty.is_none() => vec![format!("{text} = {}", name(value))],
            Range::Between(least, _) if self.ty == Some(Elementary::Bool) => {
                vec![if *least == Some(1) { text.clone() } else { format!("NOT {text}") }]
            }
            Range::Between(Some(least), Some(greatest)) if least == greatest => vec![format!("{text} = {least}")],
            Range::Between(least, greatest) => {
                let bounds = [
                    least.map(|least| format!("{text} >= {least}")),
                    greatest.map(|greatest| format!("{text} <= {greatest}")),
                ];
                bounds.into_iter().flatten().collect()
            }
        }
    }
}
