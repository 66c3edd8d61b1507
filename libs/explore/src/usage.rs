//! What a program does with a number that comes from outside.
//!
//! Code that only copies a number and compares it with constants cannot tell apart two values that have no constant
//! between them. One value from each stretch then stands for all, and a search with those is a proof.

use std::collections::{HashMap, HashSet};

use waterbear_engine::{Program, Role, Slice, Subject, is_clock};
use waterbear_model::{BlockId, Port, PortKind};
use waterbear_st::ast::Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
use waterbear_st::ir::{Area, Binary, Condition, Expr, Place, Statement};
use waterbear_st::{Conversion, Elementary, Value};

use crate::atoms::{Atom, Atoms};

/// A variable. An output and the value that it last sent count as one.
type Node = (BlockId, Area, u32);

/// Stands for the block of a property's conditions.
const PROPERTY: BlockId = BlockId(u32::MAX);

#[derive(Clone)]
enum Operand {
    Variable(Node),
    /// A constant, in the type of the variable that it is stored in.
    Word(u64),
    Number(Value),
}

pub(crate) struct Usage<'a> {
    program: &'a Program,
    slice: &'a Slice,
    copies: HashMap<Node, Vec<Node>>,
    origins: HashMap<Node, Vec<Operand>>,
    comparands: HashMap<Node, Vec<Operand>>,
    /// The variables that something is worked out from, and those that get what was worked out or comes from outside.
    consumed: HashSet<Node>,
    computed: HashSet<Node>,
}

/// Whether a conversion keeps the order of values, except where they wrap round.
fn is_faithful(from: Elementary, to: Elementary) -> bool {
    let is_number = |ty: Elementary| ty.is_whole() && ty != Elementary::Bool;
    from == to || from.widens_to(to) || is_number(from) && is_number(to) && from.bits() <= to.bits()
}

fn node(program: &Program, port: Port) -> Node {
    (port.block, Area::Block, program.variable_address(port) - program.base(port.block))
}

impl<'a> Usage<'a> {
    /// `outside` has the ports that the environment sets.
    pub(crate) fn new(program: &'a Program, slice: &'a Slice, atoms: &Atoms, timed: bool, outside: &[Port]) -> Self {
        let (copies, origins, comparands, consumed) = Default::default();
        let computed = outside.iter().map(|port| node(program, *port)).collect();
        let mut usage = Usage { program, slice, copies, origins, comparands, consumed, computed };
        let blocks: HashSet<BlockId> = slice.variables(program.flat()).map(|variable| variable.0).collect();
        blocks.into_iter().for_each(|block| usage.block(block));
        usage.attachments();
        for channel in &program.boundary().channels {
            channel
                .publisher
                .data
                .iter()
                .zip(&channel.subscriber.data)
                .for_each(|ends| usage.connect(*ends.0, *ends.1));
        }
        for timer in slice.timers.iter().filter(|timer| !is_clock(**timer)) {
            let duration = node(program, Port { block: *timer, kind: PortKind::Input, index: 0 });
            usage.consumed.extend(timed.then_some(duration));
        }
        for reading in &atoms.readings {
            usage.copy(usage.variable(reading.block, reading.offset), (PROPERTY, Area::Block, reading.copy.offset));
        }
        atoms.code.routines.iter().for_each(|routine| usage.statements(PROPERTY, routine));
        for atom in &atoms.items {
            if let Atom::Condition(condition) = atom {
                usage.condition(PROPERTY, condition);
            }
        }
        usage
    }

    /// The variable at an offset, which may be that of a value that was sent.
    fn variable(&self, block: BlockId, offset: u32) -> Node {
        let sender = self.program.slots(block).find(|slot| slot.sent == Some(offset));
        (block, Area::Block, sender.map_or(offset, |slot| slot.variable.offset))
    }

    fn copy(&mut self, from: Node, to: Node) {
        self.copies.entry(from).or_default().push(to);
        self.origins.entry(to).or_default().push(Operand::Variable(from));
    }

    fn connect(&mut self, from: Port, to: Port) {
        let nodes = [from, to].map(|port| node(self.program, port));
        match [from, to].map(|port| self.program.type_of(port).elementary()) {
            [Some(from), Some(to)] if !is_faithful(from, to) => self.work_out(nodes[0], nodes[1]),
            _ => self.copy(nodes[0], nodes[1]),
        }
    }

    fn work_out(&mut self, from: Node, to: Node) {
        self.consumed.extend(self.matters(to).then_some(from));
        self.computed.insert(to);
    }

    fn matters(&self, (block, area, offset): Node) -> bool {
        block == PROPERTY || self.slice.keeps(block, area, offset)
    }

    fn block(&mut self, block: BlockId) {
        let flat = self.program.flat();
        for (input, setting) in flat.ports_of(block, PortKind::Input).zip(&flat.block(block).inputs) {
            setting.source.iter().for_each(|source| self.connect(source.output, input));
        }
        self.chart(block);
    }

    fn chart(&mut self, block: BlockId) {
        let Some(chart) = self.program.chart(block) else { return };
        chart.algorithms.iter().chain(&chart.code.routines).for_each(|body| self.statements(block, body));
        let transitions = chart.states.iter().flat_map(|state| &state.transitions);
        transitions.flat_map(|transition| &transition.guard).for_each(|guard| self.condition(block, guard));
    }

    fn attachments(&mut self) {
        let program = self.program;
        for (position, attachment) in program.attachments().enumerate() {
            let block = program.attached_block(position);
            let ports = |kind| -> Vec<Node> {
                let slots = program.slots(block).filter(|slot| slot.kind == Some(kind));
                slots.map(|slot| (block, Area::Block, slot.variable.offset)).collect()
            };
            let (inputs, outputs) = (ports(PortKind::Input), ports(PortKind::Output));
            for (at, port) in attachment.data.iter().enumerate() {
                let input = inputs[attachment.wiring.as_ref().map_or(at, |wiring| wiring.inputs[at])];
                if self.matters(input) {
                    self.copy(node(program, *port), input);
                }
                if attachment.role == Role::Enforcer {
                    self.copy(outputs[at], node(program, *port));
                }
            }
            self.chart(block);
            for (probe, copy) in program.probes(position) {
                self.copy(self.variable(probe.block, probe.offset), (block, Area::Block, *copy));
            }
            for subject in attachment.resumption.subjects() {
                if let Subject::Variable(block, offset, value) = subject {
                    self.comparands
                        .entry(self.variable(*block, *offset))
                        .or_default()
                        .push(Operand::Number(value.clone()));
                }
            }
        }
    }

    fn place(&mut self, block: BlockId, place: &Place) -> Node {
        place.indexes.iter().for_each(|index| self.consume(block, &index.value));
        (block, place.area, place.root)
    }

    /// What an expression's value is one of. `None` if it is worked out, and then its variables have been noted.
    fn operands(&mut self, block: BlockId, expr: &Expr, ty: Option<Elementary>) -> Option<Vec<Operand>> {
        match expr {
            Expr::Constant(word) => {
                Some(vec![ty.map_or(Operand::Word(*word), |ty| Operand::Number(Value::scalar(ty, *word)))])
            }
            Expr::Load(place) => Some(vec![Operand::Variable(self.place(block, place))]),
            Expr::Convert(from, to, operand) if is_faithful(*from, *to) => self.operands(block, operand, Some(*from)),
            Expr::Binary(Binary::Min | Binary::Max, ty, left, right) => self.compare(block, *ty, [left, right]),
            Expr::Binary(
                Binary::Operator(Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual),
                ty,
                left,
                right,
            ) => self.compare(block, *ty, [left, right]).and(None),
            Expr::Binary(_, _, left, right) => {
                [left, right].into_iter().for_each(|operand| self.consume(block, operand));
                None
            }
            Expr::Unary(_, _, operand) | Expr::Convert(_, _, operand) | Expr::Below(operand, _) => {
                self.consume(block, operand);
                None
            }
        }
    }

    fn compare(&mut self, block: BlockId, ty: Elementary, sides: [&Expr; 2]) -> Option<Vec<Operand>> {
        match sides.map(|side| self.operands(block, side, Some(ty))) {
            [Some(left), Some(right)] => {
                for (side, other) in [(&left, &right), (&right, &left)] {
                    variables(side)
                        .for_each(|variable| self.comparands.entry(variable).or_default().extend_from_slice(other));
                }
                Some([left, right].concat())
            }
            sides => {
                self.consumed.extend(sides.iter().flatten().flat_map(|side| variables(side)));
                None
            }
        }
    }

    fn consume(&mut self, block: BlockId, expr: &Expr) {
        let operands = self.operands(block, expr, None).unwrap_or_default();
        self.consumed.extend(variables(&operands));
    }

    fn condition(&mut self, block: BlockId, condition: &Condition) {
        self.statements(block, &condition.prelude);
        self.consume(block, &condition.value);
    }

    fn store(&mut self, block: BlockId, place: &Place, value: &Expr) {
        let to = self.place(block, place);
        if !self.matters(to) && !value.may_fault() {
            return;
        }
        let operands = self.operands(block, value, None);
        self.computed.extend(operands.is_none().then_some(to));
        for operand in operands.into_iter().flatten() {
            match operand {
                Operand::Variable(from) => self.copy(from, to),
                constant => self.origins.entry(to).or_default().push(constant),
            }
        }
    }

    fn statements(&mut self, block: BlockId, statements: &[Statement]) {
        for statement in statements {
            match statement {
                Statement::Store(place, value) => self.store(block, place, value),
                Statement::Copy { to, from, conversion, .. } => {
                    match (self.place(block, from), self.place(block, to)) {
                        (from, to) if *conversion == Conversion::Same => self.copy(from, to),
                        (from, to) => self.work_out(from, to),
                    }
                }
                Statement::If(branches, otherwise) => {
                    for branch in branches {
                        self.condition(block, &branch.condition);
                        self.statements(block, &branch.body);
                    }
                    self.statements(block, otherwise);
                }
                Statement::Loop { body, step } => {
                    [body, step].into_iter().for_each(|part| self.statements(block, part))
                }
                Statement::Text { result, arguments, .. } => {
                    let to = self.place(block, &result.1);
                    self.computed.insert(to);
                    for (_, argument) in arguments {
                        let from = self.place(block, argument);
                        self.consumed.insert(from);
                    }
                }
                Statement::Exit | Statement::Continue | Statement::Return | Statement::Call(_) => {}
            }
        }
    }

    /// Adds every value that an operand can have. `None` if it is not always one of a few constants.
    fn constants(&self, operand: &Operand, seen: &mut HashSet<Node>, found: &mut Vec<Value>) -> Option<()> {
        let variable @ (block, area, offset) = match operand {
            Operand::Variable(variable) => *variable,
            Operand::Number(value) => {
                found.push(value.clone());
                return Some(());
            }
            Operand::Word(_) => return None,
        };
        if !seen.insert(variable) {
            return Some(());
        }
        (!self.computed.contains(&variable) && area != Area::Constant).then_some(())?;
        let declared = area == Area::Block && block != PROPERTY;
        let slot = declared.then(|| self.program.slots(block).find(|slot| slot.variable.offset == offset)).flatten();
        let ty = slot.and_then(|slot| slot.variable.ty.elementary());
        if declared {
            found.push(Value::scalar(ty?, self.program.initial_image(block)[offset as usize]));
        }
        self.origins.get(&variable).into_iter().flatten().try_for_each(|origin| match origin {
            Operand::Word(word) => ty.map(|ty| found.push(Value::scalar(ty, *word))),
            other => self.constants(other, seen, found),
        })
    }

    /// The constants that a port's value is compared with, and whether nothing else is done with it.
    pub(crate) fn thresholds(&self, port: Port) -> (Vec<Value>, bool) {
        let (mut pending, mut reached) = (vec![node(self.program, port)], HashSet::new());
        let (mut found, mut exhaustive) = (Vec::new(), true);
        while let Some(variable) = pending.pop() {
            if reached.insert(variable) {
                pending.extend(self.copies.get(&variable).into_iter().flatten().filter(|next| self.matters(**next)));
                exhaustive &= !self.consumed.contains(&variable);
                for other in self.comparands.get(&variable).into_iter().flatten() {
                    exhaustive &= self.constants(other, &mut HashSet::new(), &mut found).is_some();
                }
            }
        }
        (found, exhaustive)
    }
}

fn variables(operands: &[Operand]) -> impl Iterator<Item = Node> {
    operands.iter().filter_map(|operand| if let Operand::Variable(node) = operand { Some(*node) } else { None })
}
