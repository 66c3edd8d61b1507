//! Tells the outputs that report on the plant from those that command it.

use std::collections::BTreeSet;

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
                branches.iter().for_each(|own| assignments(&own.body, target, found));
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
    chart.algorithms.iter().chain(&chart.code.routines).for_each(|own| assignments(own, offset(output), &mut found));
    let only = found.pop_first().filter(|_| found.is_empty())??;
    flat.ports_of(block, PortKind::Input).find(|input| offset(*input) == only)
}

fn source(flat: &FlatSystem, input: Port) -> Option<Port> {
    flat.block(input.block).inputs[input.index].source.as_ref().map(|own| own.output)
}

/// An output, and then each port that its value is copied from.
fn lineage(program: &Program, output: Port) -> impl Iterator<Item = Port> {
    let earlier =
        |port: &Port| if port.kind.is_input() { source(program.flat(), *port) } else { original(program, *port) };
    std::iter::successors(Some(output), earlier).take(2 * program.flat().blocks.len() + 2)
}

struct Origins<'a> {
    program: &'a Program,
    /// What input pins and subscribers bring.
    received: BTreeSet<Port>,
    /// The blocks that some of that can reach by data connections.
    informed: Vec<bool>,
    /// The outputs whose values go to output pins.
    commanding: BTreeSet<Port>,
}

impl<'a> Origins<'a> {
    fn new(program: &'a Program, equipment: &[(BlockId, Ports)]) -> Self {
        let (flat, of_kind) = (program.flat(), |kind| equipment.iter().filter(move |own| own.1.kind == kind));
        let joined = |block: BlockId| program.boundary().joins(block);
        let sensors = of_kind(Kind::Input).chain(of_kind(Kind::Subscribe).filter(|own| !joined(own.0)));
        let received: BTreeSet<Port> =
            sensors.chain(of_kind(Kind::Client)).flat_map(|own| own.1.received.clone()).collect();
        let driven = of_kind(Kind::Output).flat_map(|own| &own.1.sent).filter_map(|input| source(flat, *input));
        let mut readers = vec![Vec::new(); flat.blocks.len()];
        for (id, block) in flat.ids().zip(&flat.blocks).filter(|_| !received.is_empty()) {
            block.inputs.iter().flat_map(|own| &own.source).for_each(|own| readers[own.output.block.index()].push(id));
        }
        let (mut informed, mut pending) =
            (vec![false; flat.blocks.len()], Vec::from_iter(received.iter().map(|own| own.block)));
        while let Some(block) = pending.pop() {
            if !std::mem::replace(&mut informed[block.index()], true) {
                pending.extend(&readers[block.index()]);
            }
        }
        Origins { program, informed, commanding: driven.flat_map(|own| lineage(program, own)).collect(), received }
    }

    /// Whether an output repeats what a sensor has said, or a number that an input without a connection has got.
    fn is_reading(&self, output: Port, is_watched: bool) -> bool {
        let (flat, first) = (self.program.flat(), lineage(self.program, output).last().unwrap_or(output));
        let open = first.kind.is_input() && flat.block(first.block).inputs[first.index].parameter.is_none();
        self.received.contains(&first) || open && is_watched && self.is_number(output) && self.has_company(output)
    }

    fn is_number(&self, port: Port) -> bool {
        self.program.type_of(port).elementary().is_some_and(|own| own.is_whole() || own.is_real())
            && *self.program.type_of(port) != Type::BOOL
    }

    /// Whether an event carries an output along with a Boolean that its block decides on.
    fn has_company(&self, output: Port) -> bool {
        let flat = self.program.flat();
        let is_decision = |own: &Port| *own != output && !self.is_number(*own) && !self.is_reading(*own, false);
        let decided = self.program.chart(output.block).is_some();
        decided && flat.carriers(output).flat_map(|event| flat.with(event)).any(|own| is_decision(&own))
    }

    fn is_measurement(&self, output: Port, is_watched: bool) -> bool {
        let (number, reading) = (self.is_number(output), self.is_reading(output, is_watched));
        match self.received.contains(&output) {
            true => number || is_watched,
            false if self.commanding.contains(&output) => false,
            false if reading => number || is_watched && self.has_company(output),
            false => number && is_watched && self.informed[output.block.index()] && self.has_company(output),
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
    let outputs = candidates.chain(watched.iter().copied().filter(|own| own.kind == PortKind::Output));
    outputs.filter(|own| origins.is_measurement(*own, watched.contains(own))).collect()
}
