//! Tells the outputs that report on the plant from those that command it.

use std::collections::{BTreeSet, HashSet};

use waterbear_engine::Program;
use waterbear_field::{Kind, Ports};
use waterbear_model::{BlockId, Body, FlatSystem, Port, PortKind};
use waterbear_st::Type;
use waterbear_st::ir::{Area, Expr, Statement};

/// Adds the variable that each assignment to `target` copies, or `None` for one that computes something.
fn assignments(statements: &[Statement], target: u32, found: &mut BTreeSet<Option<u32>>) {
    fn copied(expr: &Expr) -> Option<u32> {
        match expr {
            Expr::Load(place) => (place.area == Area::Block).then_some(place.root),
            Expr::Convert(_, _, operand) => copied(operand),
            _ => None,
        }
    }
    for statement in statements {
        match statement {
            Statement::Store(to, value) if (to.area, to.root) == (Area::Block, target) => {
                _ = found.insert(copied(value))
            }
            Statement::Copy { to, from, .. } if (to.area, to.root) == (Area::Block, target) => {
                found.insert((from.area == Area::Block).then_some(from.root));
            }
            Statement::If(branches, otherwise) => {
                branches.iter().for_each(|branch| assignments(&branch.body, target, found));
                assignments(otherwise, target, found);
            }
            Statement::Loop { body, .. } => assignments(body, target, found),
            _ => {}
        }
    }
}

/// The input that an output is never anything but a copy of.
fn original(program: &Program, output: Port) -> Option<Port> {
    let (flat, block) = (program.flat(), output.block);
    if let Some(index) =
        flat.data(output).shares.filter(|_| !matches!(flat.block(block).ty.definition.body, Body::Basic(_)))
    {
        return Some(Port { block, kind: PortKind::Input, index });
    }
    let (chart, mut found) = (program.chart(block)?, BTreeSet::new());
    let offset = |port| program.variable_address(port) - program.base(block);
    chart
        .algorithms
        .iter()
        .chain(&chart.code.routines)
        .for_each(|statements| assignments(statements, offset(output), &mut found));
    let only = found.pop_first().filter(|_| found.is_empty())??;
    flat.ports_of(block, PortKind::Input).find(|input| offset(*input) == only)
}

fn source(flat: &FlatSystem, input: Port) -> Option<Port> {
    flat.block(input.block).inputs[input.index].source.as_ref().map(|source| source.output)
}

/// An output, and then each port that its value is copied from.
fn lineage(program: &Program, output: Port) -> impl Iterator<Item = Port> {
    let earlier =
        |port: &Port| if port.kind.is_input() { source(program.flat(), *port) } else { original(program, *port) };
    std::iter::successors(Some(output), earlier).take(2 * program.flat().blocks.len() + 2)
}

/// For each block, whether the data of one of `seeds` can reach it.
fn reached(flat: &FlatSystem, seeds: impl Iterator<Item = BlockId>) -> Vec<bool> {
    let (mut reached, mut pending) = (vec![false; flat.blocks.len()], Vec::from_iter(seeds));
    let mut readers = vec![Vec::new(); if pending.is_empty() { 0 } else { flat.blocks.len() }];
    for (id, block) in flat.ids().zip(&flat.blocks).filter(|_| !pending.is_empty()) {
        let sources = block.inputs.iter().flat_map(|input| &input.source);
        sources.for_each(|source| readers[source.output.block.index()].push(id));
    }
    while let Some(block) = pending.pop() {
        if !std::mem::replace(&mut reached[block.index()], true) {
            pending.extend(&readers[block.index()]);
        }
    }
    reached
}

fn is_number(program: &Program, port: Port) -> bool {
    let ty = program.type_of(port);
    *ty != Type::BOOL && ty.elementary().is_some_and(|ty| ty.is_whole() || ty.is_real())
}

fn is_open(flat: &FlatSystem, input: Port) -> bool {
    let setting = &flat.block(input.block).inputs[input.index];
    setting.source.is_none() && setting.parameter.is_none()
}

struct Origins<'a> {
    program: &'a Program,
    /// What input pins, subscribers, clients and other blocks without behaviour bring.
    received: BTreeSet<Port>,
    /// The blocks that some of that can reach by data connections.
    informed: Vec<bool>,
    /// The blocks that a number on an open input can reach. It may be a reading or a set-point.
    told: Vec<bool>,
    /// The outputs whose values go to output pins.
    commanding: BTreeSet<Port>,
    /// The outputs that have a connection.
    connected: HashSet<Port>,
}

impl<'a> Origins<'a> {
    fn new(program: &'a Program, equipment: &[(BlockId, Ports)]) -> Self {
        let (flat, of_kind) = (program.flat(), |kind| equipment.iter().filter(move |terminal| terminal.1.kind == kind));
        let known: HashSet<BlockId> = equipment.iter().map(|(block, _)| *block).collect();
        let heard = equipment.iter().filter(|(block, _)| !program.boundary().joins(*block));
        let foreign = flat.ids().filter(|id| flat.block(*id).ty.definition.body.is_inert() && !known.contains(id));
        let received: BTreeSet<Port> = heard
            .flat_map(|(_, ports)| ports.received.clone())
            .chain(foreign.flat_map(|block| flat.ports_of(block, PortKind::Output)))
            .collect();
        let driven =
            of_kind(Kind::Output).flat_map(|terminal| &terminal.1.sent).filter_map(|input| source(flat, *input));
        let entered = flat.entries.iter().flat_map(|entry| &entry.ports).flat_map(|event| flat.with(*event));
        let numbers = entered.filter(|input| is_open(flat, *input) && is_number(program, *input));
        let inputs = flat.blocks.iter().flat_map(|block| &block.inputs);
        Origins {
            program,
            informed: reached(flat, received.iter().map(|output| output.block)),
            told: reached(flat, numbers.map(|input| input.block)),
            commanding: driven.flat_map(|output| lineage(program, output)).collect(),
            connected: inputs.flat_map(|input| &input.source).map(|source| source.output).collect(),
            received,
        }
    }

    /// Whether an output only repeats what a sensor has said.
    fn is_reading(&self, output: Port) -> bool {
        lineage(self.program, output).last().is_some_and(|first| self.received.contains(&first))
    }

    /// The Booleans that an output's block decides on, and sends in one event with it.
    fn decisions_beside(&self, output: Port) -> impl Iterator<Item = Port> {
        let (flat, decides) = (self.program.flat(), self.program.chart(output.block).is_some());
        let beside = flat.carriers(output).flat_map(|event| flat.with(event)).filter(move |other| *other != output);
        beside.filter(move |other| decides && !is_number(self.program, *other) && !self.is_reading(*other))
    }

    /// Where the connections leave it open, an output that a goal reads counts as a measurement. The worst that follows
    /// is a goal with no fix, and not a fix that hides the violation.
    fn is_measurement(&self, output: Port, watched: &BTreeSet<Port>) -> bool {
        let (block, is_number) = (output.block.index(), is_number(self.program, output));
        let is_watched = watched.contains(&output);
        let has_company = is_watched && self.decisions_beside(output).next().is_some();
        if self.received.contains(&output) {
            is_number || is_watched
        } else if self.commanding.contains(&output) {
            // It may go to a gauge, while a goal sets it against the command beside it.
            let is_compared = is_watched && self.decisions_beside(output).any(|other| watched.contains(&other));
            is_number && self.informed[block] && (is_compared || has_company && self.is_reading(output))
        } else if self.is_reading(output) {
            is_number || has_company
        } else if is_number {
            is_watched && self.informed[block] || has_company && self.told[block]
        } else {
            // Beside a Boolean that drives something, one that drives nothing is a report.
            let drives = |port: Port| self.connected.contains(&port);
            let is_report = !drives(output) && self.decisions_beside(output).any(drives);
            is_watched && is_report && (self.informed[block] || self.told[block])
        }
    }
}

/// The outputs that are measurements. `watched` are the ports that goals and assumptions read.
pub(crate) fn measurements(
    program: &Program,
    equipment: &[(BlockId, Ports)],
    watched: &BTreeSet<Port>,
) -> BTreeSet<Port> {
    let (origins, flat) = (Origins::new(program, equipment), program.flat());
    let candidates =
        flat.ids().filter(|id| origins.informed[id.index()]).flat_map(|id| flat.ports_of(id, PortKind::Output));
    let outputs = candidates.chain(watched.iter().copied().filter(|port| port.kind == PortKind::Output));
    outputs.filter(|port| origins.is_measurement(*port, watched)).collect()
}
