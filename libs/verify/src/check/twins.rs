//! The non-deterministic twin of a supervised block: it can send each event that a goal hears, with any values.

use std::collections::BTreeSet;

use waterbear_enforce::{Goal, Namer, identifier};
use waterbear_engine::{Program, Stimulus};
use waterbear_model::{BlockId, BlockType, Port};
use waterbear_st::ir::{self, Expr, Statement};
use waterbear_st::{Elementary, Type, Value};

use crate::space::Step;

/// The most combinations of values that a goal's twins may have.
const MAX_COMBINATIONS: usize = 4096;

pub struct Twin {
    pub block: BlockId,
    /// Each supervised output, with the values that it takes.
    pub(super) domains: Vec<(Port, Vec<Value>)>,
    /// Each sends one event.
    moves: Vec<Stimulus>,
}

/// Every way to give each of these ports one of its values.
pub(super) fn combinations<'a>(domains: impl Iterator<Item = &'a (Port, Vec<Value>)>) -> Vec<Vec<(Port, Value)>> {
    domains.fold(vec![Vec::new()], |heads, (port, values)| {
        heads
            .iter()
            .flat_map(|head| values.iter().map(|value| [&head[..], &[(*port, value.clone())]].concat()))
            .collect()
    })
}

/// The numbers that some monitors compute with.
#[derive(Default)]
struct Constants(Vec<Value>);

impl Constants {
    fn expression(&mut self, expr: &Expr, ty: Elementary) {
        match expr {
            Expr::Constant(word) => self.0.push(Value::scalar(ty, *word)),
            Expr::Binary(_, ty, left, right) => [left, right].into_iter().for_each(|own| self.expression(own, *ty)),
            Expr::Unary(_, ty, operand) | Expr::Convert(ty, _, operand) => self.expression(operand, *ty),
            Expr::Load(_) | Expr::Below(..) => {}
        }
    }

    fn condition(&mut self, condition: &ir::Condition) {
        self.statements(&condition.prelude);
        self.expression(&condition.value, Elementary::Bool);
    }

    fn statements(&mut self, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(_, value) => self.expression(value, Elementary::Bool),
                Statement::If(branches, otherwise) => {
                    branches.iter().for_each(|own| (self.condition(&own.condition), self.statements(&own.body)).1);
                    self.statements(otherwise);
                }
                Statement::Loop { body, .. } => self.statements(body),
                _ => {}
            }
        }
    }

    /// Those in the code of a block, and the initial values of its variables.
    fn block(&mut self, program: &Program, block: BlockId) {
        let initial = |slot: waterbear_engine::Slot| {
            Value::read(&slot.variable.ty, program.initial_image(block), slot.variable.offset)
        };
        self.0.extend(program.slots(block).map(initial));
        for chart in program.chart(block).into_iter() {
            chart.algorithms.iter().chain(&chart.code.routines).for_each(|own| self.statements(own));
            chart
                .states
                .iter()
                .flat_map(|state| &state.transitions)
                .flat_map(|own| &own.guard)
                .for_each(|own| self.condition(own));
        }
    }

    /// Every value of a Boolean or an enumeration. Of a number, each constant and a neighbour on either side.
    fn domain(&self, ty: &Type) -> Option<Vec<Value>> {
        let words: BTreeSet<u64> = match ty {
            Type::Enum(own) => (0..own.values.len() as u64).collect(),
            Type::Elementary(Elementary::Bool) => [0, 1].into(),
            Type::Elementary(own) => {
                let near =
                    self.0.iter().filter(|value| value.ty.elementary().is_some_and(|own| own != Elementary::Bool));
                let words = near.filter_map(|value| Some(value.converted(ty)?.words[0]));
                words.chain([0]).flat_map(|word| neighbours(*own, word)).collect()
            }
            _ => return None,
        };
        Some(words.into_iter().map(|word| Value { ty: ty.clone(), words: vec![word] }).collect())
    }
}

fn neighbours(ty: Elementary, word: u64) -> Vec<u64> {
    if ty.is_real() {
        let real = f64::from_bits(word);
        let gap = real.abs().max(1.0) / 1024.0;
        let rounded = |own: f64| if ty == Elementary::Real { f64::from(own as f32) } else { own };
        return [real - gap, real, real + gap]
            .into_iter()
            .map(rounded)
            .filter(|own| own.is_finite())
            .map(f64::to_bits)
            .collect();
    }
    let whole = if ty.is_signed() { i128::from(word as i64) } else { word.into() };
    (whole - 1..=whole + 1).filter(|own| *own == whole || ty.holds(*own)).map(|own| own as u64).collect()
}

impl Twin {
    /// One for each block that the goal hears from. `monitors` are the goal's, in `program`.
    pub(super) fn all(goal: &Goal, program: &Program, monitors: &[String]) -> Result<Vec<Twin>, String> {
        let (flat, mut constants) = (program.flat(), Constants::default());
        for (position, _) in program.attachments().enumerate().filter(|own| monitors.contains(&own.1.name)) {
            constants.block(program, program.attached_block(position));
        }
        let domain = |port: Port| {
            let refusal =
                || format!("no twin can be made for {}, which is {}", flat.port_name(port), program.type_of(port));
            Ok((port, constants.domain(program.type_of(port)).ok_or_else(refusal)?))
        };
        let domains = goal.ports().into_iter().map(domain).collect::<Result<Vec<_>, String>>()?;
        if domains.iter().fold(1usize, |count, own| count.saturating_mul(own.1.len())) > MAX_COMBINATIONS {
            return Err(format!("its twins would have more than {MAX_COMBINATIONS} combinations of values"));
        }
        let twin = |events: &[Port]| {
            let moves = events.iter().flat_map(|event| {
                let sent = combinations(domains.iter().filter(|own| flat.with(*event).any(|port| port == own.0)));
                sent.into_iter().map(|values| Stimulus { events: vec![*event], values })
            });
            let (block, moves) = (events[0].block, moves.collect());
            Twin { block, domains: domains.iter().filter(|own| own.0.block == block).cloned().collect(), moves }
        };
        Ok(goal.events(flat).chunk_by(|a, b| a.block == b.block).map(twin).collect())
    }

    /// Whether it sends every value that the real block could.
    pub fn is_exhaustive(&self) -> bool {
        self.domains.iter().all(|(_, values)| matches!(values[0].ty, Type::Enum(_) | Type::BOOL))
    }

    pub(super) fn steps<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = Step> + 'a {
        self.moves.iter().map(|own| Step::sending(program.flat(), own.clone()))
    }

    /// As a basic block. Each move has an input event `NDT_n`, which is left for the environment to send.
    pub fn block_type(&self, program: &Program) -> Option<BlockType> {
        let (flat, mut namer) = (program.flat(), Namer::default());
        let triggers: Vec<String> = (1..=self.moves.len()).map(|number| namer.name(&format!("NDT_{number}"))).collect();
        let ports: BTreeSet<Port> =
            self.moves.iter().map(|own| own.events[0]).chain(self.domains.iter().map(|own| own.0)).collect();
        let own_name = |port: &Port| flat.block(port.block).ty.signature.name(port.kind, port.index);
        let names: std::collections::BTreeMap<Port, String> =
            ports.iter().map(|port| (*port, namer.name(own_name(port)))).collect();
        let event = |port: &Port| {
            let with: Vec<&str> = flat.with(*port).filter_map(|own| Some(&**names.get(&own)?)).collect();
            format!("{}({})", names[port], with.join(" "))
        };
        let events: Vec<String> = ports.iter().filter(|port| port.kind.is_event()).map(event).collect();
        let data: Vec<String> =
            self.domains.iter().map(|(port, _)| format!("{}: {}", names[port], program.type_of(*port))).collect();
        let mut text = format!("in {}\nout {}; {}\n", triggers.join(", "), events.join(", "), data.join(", "));
        for (trigger, Stimulus { events, values }) in triggers.iter().zip(&self.moves) {
            let code: String = values.iter().map(|(port, value)| format!("{} := {value}; ", names[port])).collect();
            text += &format!("on {trigger} => {} |{code}\n", names[&events[0]]);
        }
        BlockType::from_notation(&format!("{}_Twin", identifier(&flat.block(self.block).name)), &text)
    }
}
