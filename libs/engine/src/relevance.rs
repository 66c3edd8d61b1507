//! The part of a program's state that some blocks' events depend on. A model checker stores only that.

use std::collections::{HashMap, HashSet};

use waterbear_model::{BlockId, Body, FlatSystem, Port, PortKind, Service};
use waterbear_st::Type;
use waterbear_st::ir::Area;

use crate::attachment::{Alarm, Role};
use crate::boundary::Channel;
use crate::clock::BoundClock;
use crate::compile::{Behaviour, DURATION};
use crate::program::{CARRIED, Input, Program};

/// A variable: its block, its area, and its offset there.
type Node = (u32, Area, u32);

/// One word of a state.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// The word's address in a machine's memory.
    pub address: u32,
    /// How many bits the word's values take, or 0 if its value need not be kept. Above those, a signed word repeats its
    /// highest.
    pub bits: u32,
    /// Whether the word is read as two's complement.
    pub signed: bool,
    /// The address of the variable that the word is in.
    pub variable: u32,
}

/// The words that decide what a set of blocks does.
#[derive(Clone, Debug)]
pub struct Slice {
    /// The words that a state must hold. They begin with one for each of `timers`, which says whether that timer runs.
    pub fields: Vec<Field>,
    /// The timers among the blocks, and those of the attachments' clocks, in the order of their precedence.
    pub timers: Vec<BlockId>,
    /// The addresses of the blocks' other words, with their initial values.
    pub others: Vec<(u32, u64)>,
    relevant: HashSet<Node>,
}

fn bits_for(values: usize) -> u32 {
    values.next_power_of_two().trailing_zeros()
}

/// The bits and the signedness of each word of a value.
fn widths(ty: &Type, out: &mut Vec<(u32, bool)>) {
    match ty {
        Type::Elementary(elementary) if !elementary.is_real() => out.push((elementary.bits(), elementary.is_signed())),
        Type::Enum(enumeration) => out.push((bits_for(enumeration.values.len()), false)),
        Type::Array(array) => (0..array.length).for_each(|_| widths(&array.element, out)),
        Type::Struct(structure) => structure.fields.iter().for_each(|field| widths(&field.ty, out)),
        _ => out.extend((0..ty.words()).map(|_| (64, false))),
    }
}

impl Program {
    /// This program with no event delivered to a block outside `kept`.
    pub fn restricted(&self, kept: &[bool]) -> Program {
        let mut program = self.clone();
        program.restrict(kept);
        program
    }

    /// Runs no monitor, except those of these goals.
    pub fn silence_monitors(&mut self, goals: &[&str]) {
        for attached in &mut self.attached {
            attached.silent = attached.attachment.role == Role::Monitor && !goals.contains(&&*attached.attachment.name);
        }
        let inputs = self.inputs.iter_mut().map(|input| &mut input.attached);
        for listeners in self.outputs.iter_mut().map(|output| &mut output.attached).chain(inputs).flatten() {
            listeners.monitors.retain(|monitor| !self.attached[*monitor as usize].silent);
        }
        self.native = None;
    }

    /// This program with no event delivered but these input events. They sample and are watched, but run no block.
    pub fn overheard(&self, events: &[Port]) -> Program {
        let (mut program, heard) = (self.clone(), Vec::from_iter(events.iter().map(|event| self.event_index(*event))));
        program.retain_targets(|index, _| heard.contains(&index));
        events.iter().for_each(|event| program.listeners_mut(*event).deaf = true);
        program
    }

    pub(crate) fn restrict(&mut self, kept: &[bool]) {
        self.retain_targets(|_, input| kept[input.block as usize]);
    }

    pub(crate) fn retain_targets(&mut self, keeps: impl Fn(u32, &Input) -> bool) {
        let all = std::mem::take(&mut self.targets);
        for output in &mut self.outputs {
            let (start, targets) = (self.targets.len() as u32, crate::program::span(&all, &output.targets).iter());
            self.targets.extend(
                targets.filter(|target| keeps(*target & !CARRIED, &self.inputs[(*target & !CARRIED) as usize])),
            );
            output.targets = start..self.targets.len() as u32;
        }
        self.native = None;
    }

    fn node(&self, port: Port, address: u32) -> Node {
        (port.block.0, Area::Block, address - self.blocks[port.block.index()].base)
    }

    /// The words that decide what the blocks in `kept` do. `kept` must hold every block that sends to one that it
    /// holds. `goals` names the monitors that matter. The slice also keeps the variables in `needed`, each a block and
    /// an offset, and what they depend on. A timer's duration is among those if its own first word is.
    pub fn slice(&self, kept: &[bool], goals: &[&str], needed: impl IntoIterator<Item = (BlockId, u32)>) -> Slice {
        let flat = self.flat();
        let mut blocks: Vec<u32> = flat.ids().filter(|id| kept[id.index()]).map(|id| id.0).collect();
        let mut sources: HashMap<Node, Vec<Node>> = HashMap::new();
        let mut depend = |target: Node, source: Node| sources.entry(target).or_default().push(source);
        for &id in &blocks {
            for (input, setting) in flat.ports_of(BlockId(id), PortKind::Input).zip(&flat.block(BlockId(id)).inputs) {
                if let Some(source) = &setting.source {
                    depend(
                        self.node(input, self.address(input)),
                        self.node(source.output, self.address(source.output)),
                    );
                }
            }
            for output in flat.ports_of(BlockId(id), PortKind::Output) {
                depend(self.node(output, self.address(output)), self.node(output, self.variable_address(output)));
            }
        }
        let mut pending: Vec<Node> = needed.into_iter().map(|(block, offset)| (block.0, Area::Block, offset)).collect();
        let mut needed: HashSet<Node> = pending.iter().copied().collect();
        let mut copies = Vec::new();
        for Channel { publisher, subscriber, .. } in &self.boundary.channels {
            if kept[subscriber.event.block.index()] {
                let node = |port: &Port| self.node(*port, self.variable_address(*port));
                subscriber.data.iter().zip(&publisher.data).for_each(|(to, from)| depend(node(to), node(from)));
                pending.extend(publisher.enable.iter().chain(&subscriber.enable).map(node));
            }
        }
        for attached in &self.attached {
            let attachment = &attached.attachment;
            let matters = match attachment.role {
                Role::Enforcer => attachment.events.iter().any(|event| kept[event.block.index()]),
                Role::Monitor => goals.contains(&&*attachment.name),
            };
            blocks.extend(matters.then_some(attached.block));
            let code = &self.blocks[attached.block as usize].code;
            for (at, port) in attachment.data.iter().enumerate().filter(|_| matters) {
                let (input, sent) = (
                    (attached.block, Area::Block, code.inputs[attachment.input(at)].offset),
                    self.node(*port, self.address(*port)),
                );
                depend(input, sent);
                if let Some(output) = code.outputs.get(at).filter(|_| attachment.role == Role::Enforcer) {
                    depend(sent, (attached.block, Area::Block, output.offset));
                }
            }
            for (probe, copy) in attached.pace.iter().filter(|_| matters).flat_map(|pace| &pace.probes) {
                let source = (probe.block.0, Area::Block, probe.offset);
                depend((attached.block, Area::Block, *copy), source);
                needed.insert(source);
                copies.push(self.blocks[attached.block as usize].base + copy);
            }
            let rings = attached.clocks.iter().filter(|bound| matters && bound.clock.slots > 1);
            pending.extend(rings.map(|bound| (attached.block, Area::Block, bound.next_slot)));
            if let Some(wiring) = attachment.wiring.as_ref().filter(|_| matters) {
                pending.push((attached.block, Area::Block, attached.alarm));
                if let Alarm::Output(output) = wiring.alarm {
                    pending.push((attached.block, Area::Block, code.outputs[output].offset));
                }
            }
        }
        for &id in &blocks {
            let code = &self.blocks[id as usize].code;
            match &code.behaviour {
                Behaviour::Chart(chart) => {
                    let flow = chart.flow();
                    pending.extend(flow.decisive.iter().map(|(area, offset)| (id, *area, *offset)));
                    flow.dependencies.iter().for_each(|(to, from)| depend((id, to.0, to.1), (id, from.0, from.1)));
                }
                Behaviour::Service(service) if *service != Service::Restart => {
                    let duration = (id, Area::Block, code.inputs[0].offset);
                    depend((id, Area::Block, 0), duration);
                    pending.extend((*service == Service::Cycle && !self.is_abstract()).then_some(duration));
                }
                _ => {}
            }
        }
        let mut relevant = HashSet::new();
        while let Some(node) = pending.pop() {
            if relevant.insert(node) {
                pending.extend(sources.get(&node).into_iter().flatten());
            }
        }
        let mut slice = self.select(&blocks, relevant);
        let inputs = blocks.iter().take_while(|id| (**id as usize) < flat.blocks.len());
        let inputs = inputs.flat_map(|id| flat.ports_of(BlockId(*id), PortKind::Input));
        let fleeting =
            inputs.filter(|port| self.is_fleeting(*port) && !needed.contains(&self.node(*port, self.address(*port))));
        let fleeting: HashSet<u32> = fleeting.map(|port| self.address(port)).chain(copies).collect();
        for field in slice.fields.iter_mut().filter(|field| fleeting.contains(&field.address)) {
            (field.bits, field.signed) = (0, false);
        }
        slice
    }

    /// Whether a basic block samples an input at every event, so that its value means nothing between activations.
    fn is_fleeting(&self, input: Port) -> bool {
        let (flat, block) = (self.flat(), self.flat().block(input.block));
        matches!(block.ty.definition.body, Body::Basic(_))
            && self.type_of(input).is_scalar()
            && self.attachments().all(|attachment| !attachment.data.contains(&input))
            && flat.ports_of(input.block, PortKind::EventInput).all(|event| {
                self.moves(event).iter().any(|sample| sample.to == self.address(input) && sample.from != sample.to)
            })
    }

    fn select(&self, blocks: &[u32], relevant: HashSet<Node>) -> Slice {
        let attached = self.attached.iter().filter(|attached| blocks.contains(&attached.block));
        let clocks = attached.flat_map(|attached| &attached.clocks).flat_map(BoundClock::timers);
        let mut timers: Vec<BlockId> =
            blocks.iter().copied().map(BlockId).filter(|id| self.is_timer(*id)).chain(clocks).collect();
        timers.sort_by_key(|timer| self.precedence(*timer));
        let whole = |address, bits| Field { address, bits, signed: false, variable: address };
        let mut fields: Vec<Field> = timers.iter().map(|id| whole(self.base(*id), 1)).collect();
        let mut others = Vec::new();
        for &id in blocks {
            let (block, code) = (&self.blocks[id as usize], &self.blocks[id as usize].code);
            let mut stored: Vec<Option<Field>> = vec![None; code.initial.len()];
            let sent = code.sent.iter().zip(&code.outputs).map(|(offset, output)| (*offset, &output.ty));
            let variables = code.variables().map(|variable| (variable.offset, &variable.ty)).chain(sent);
            for (offset, ty) in variables.filter(|variable| relevant.contains(&(id, Area::Block, variable.0))) {
                let (mut word_widths, variable) = (Vec::new(), block.base + offset);
                widths(ty, &mut word_widths);
                for (at, (bits, signed)) in (offset..).zip(word_widths) {
                    stored[at as usize] = Some(Field { address: block.base + at, bits, signed, variable });
                }
            }
            match &code.behaviour {
                Behaviour::Chart(chart) => {
                    let last = chart.states.iter().rposition(|state| state.rests()).unwrap_or(0);
                    fields.push(whole(block.base, bits_for(last + 1)));
                }
                Behaviour::Service(Service::Cycle) if relevant.contains(&(id, Area::Block, 0)) => {
                    stored[DURATION as usize] = Some(whole(block.base + DURATION, 64));
                }
                _ => {}
            }
            for (address, stored) in (block.base..).zip(stored).skip(1) {
                stored
                    .map_or_else(|| others.push((address, self.initial[address as usize])), |field| fields.push(field));
            }
        }
        Slice { fields, timers, others, relevant }
    }
}

impl Slice {
    /// Whether the slice keeps a block's variable, which is given by its area and its offset.
    pub fn keeps(&self, block: BlockId, area: Area, variable: u32) -> bool {
        self.relevant.contains(&(block.0, area, variable))
    }

    /// The variables of a system's blocks that the slice keeps, each as a block and an offset.
    pub fn variables(&self, flat: &FlatSystem) -> impl Iterator<Item = (BlockId, u32)> {
        let nodes = self.relevant.iter().filter(|node| node.1 == Area::Block && (node.0 as usize) < flat.blocks.len());
        nodes.map(|node| (BlockId(node.0), node.2))
    }

    /// A block whose events depend on the time that it reads, which states leave out.
    pub fn clock_reader(&self) -> Option<BlockId> {
        self.relevant
            .iter()
            .filter(|node| (node.1, node.2) == (Area::Block, DURATION))
            .map(|node| BlockId(node.0))
            .min()
    }

    /// Whether the slice keeps the variable of a data port.
    pub fn depends_on(&self, program: &Program, port: Port) -> bool {
        self.relevant.contains(&program.node(port, program.variable_address(port)))
    }
}
