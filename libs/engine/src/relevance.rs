//! The part of a program's state that some blocks' events depend on. A model checker stores only that.

use std::collections::{HashMap, HashSet};

use waterbear_model::{BlockId, FlatSystem, Port, PortKind, Service};
use waterbear_st::ir::Area;

use crate::attachment::Role;
use crate::compile::{Behaviour, DURATION};
use crate::machine::Machine;
use crate::program::{CARRIED, Program};

/// A variable: its block, its area, and its offset there.
type Node = (u32, Area, u32);

/// The words that decide what a set of blocks does.
#[derive(Clone, Debug)]
pub struct Slice {
    /// Addresses. Those of timers come first.
    words: Vec<u32>,
    timers: Vec<BlockId>,
    /// The other words of those blocks, with their initial values.
    others: Vec<(u32, u64)>,
    relevant: HashSet<Node>,
}

impl Program {
    /// This program with no event delivered to a block outside `kept`.
    pub fn restricted(&self, kept: &[bool]) -> Program {
        let mut program = self.clone();
        program.restrict(kept);
        program
    }

    pub(crate) fn restrict(&mut self, kept: &[bool]) {
        let all = std::mem::take(&mut self.targets);
        for output in &mut self.outputs {
            let (start, targets) = (self.targets.len() as u32, crate::program::span(&all, &output.targets).iter());
            self.targets
                .extend(targets.filter(|target| kept[self.inputs[(*target & !CARRIED) as usize].block as usize]));
            output.targets = start..self.targets.len() as u32;
        }
        self.native = None;
    }

    fn node(&self, port: Port, address: u32) -> Node {
        (port.block.0, Area::Block, address - self.blocks[port.block.index()].base)
    }

    /// `kept` must hold every block that sends to one that it holds. `goals` names the monitors that matter. The
    /// slice also keeps the variables in `needed`, each a block and an offset, and what they depend on.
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
        for attached in &self.attached {
            let own = &attached.attachment;
            let matters = match own.role {
                Role::Enforcer => own.events.iter().any(|event| kept[event.block.index()]),
                Role::Monitor => goals.contains(&&*own.name),
            };
            blocks.extend(matters.then_some(attached.block));
            let code = &self.blocks[attached.block as usize].code;
            for (at, port) in own.data.iter().enumerate().filter(|_| matters) {
                let (input, sent) =
                    ((attached.block, Area::Block, code.inputs[at].offset), self.node(*port, self.address(*port)));
                depend(input, sent);
                if let Some(output) = code.outputs.get(at) {
                    depend(sent, (attached.block, Area::Block, output.offset));
                }
            }
        }
        let mut pending: Vec<Node> = needed.into_iter().map(|(block, offset)| (block.0, Area::Block, offset)).collect();
        for &id in &blocks {
            let code = &self.blocks[id as usize].code;
            match &code.behaviour {
                Behaviour::Chart(chart) => {
                    let flow = chart.flow();
                    pending.extend(flow.decisive.iter().map(|(area, offset)| (id, *area, *offset)));
                    flow.dependencies.iter().for_each(|(to, from)| depend((id, to.0, to.1), (id, from.0, from.1)));
                }
                Behaviour::Service(Service::Cycle) => pending.push((id, Area::Block, code.inputs[0].offset)),
                _ => {}
            }
        }
        let mut relevant = HashSet::new();
        while let Some(node) = pending.pop() {
            if relevant.insert(node) {
                pending.extend(sources.get(&node).into_iter().flatten());
            }
        }
        self.select(&blocks, relevant)
    }

    fn select(&self, blocks: &[u32], relevant: HashSet<Node>) -> Slice {
        let timers: Vec<BlockId> = blocks.iter().copied().map(BlockId).filter(|id| self.is_timer(*id)).collect();
        let mut words: Vec<u32> = timers.iter().map(|id| self.blocks[id.index()].base).collect();
        let mut others = Vec::new();
        for &id in blocks {
            let (block, code) = (&self.blocks[id as usize], &self.blocks[id as usize].code);
            let mut stored = vec![false; code.initial.len()];
            let sent = code.sent.iter().zip(&code.outputs).map(|(offset, output)| (*offset, &output.ty));
            for (offset, ty) in code.variables().map(|variable| (variable.offset, &variable.ty)).chain(sent) {
                stored[offset as usize..][..ty.words() as usize].fill(relevant.contains(&(id, Area::Block, offset)));
            }
            words.extend(matches!(code.behaviour, Behaviour::Chart(_)).then_some(block.base));
            for (address, stored) in (block.base..).zip(stored).skip(1) {
                if stored { words.push(address) } else { others.push((address, self.initial[address as usize])) }
            }
        }
        Slice { words, timers, others, relevant }
    }
}

impl Slice {
    /// The timers among its blocks. The n-th word of a state says whether the n-th runs.
    pub fn timers(&self) -> &[BlockId] {
        &self.timers
    }

    /// The variables of a system's blocks that it keeps, each as a block and an offset.
    pub fn variables(&self, flat: &FlatSystem) -> impl Iterator<Item = (BlockId, u32)> {
        let own = self.relevant.iter().filter(|node| node.1 == Area::Block && (node.0 as usize) < flat.blocks.len());
        own.map(|node| (BlockId(node.0), node.2))
    }

    /// A block whose events depend on the time that it reads, which states leave out.
    pub fn clock_reader(&self) -> Option<BlockId> {
        self.relevant
            .iter()
            .filter(|node| (node.1, node.2) == (Area::Block, DURATION))
            .map(|node| BlockId(node.0))
            .min()
    }

    pub fn depends_on(&self, program: &Program, port: Port) -> bool {
        self.relevant.contains(&program.node(port, program.variable_address(port)))
    }

    /// An idle machine's state, without the deadlines of its timers.
    pub fn store<'a>(&'a self, machine: &'a Machine) -> impl Iterator<Item = u64> + 'a {
        let word = |(at, address): (usize, &u32)| match machine.memory()[*address as usize] {
            deadline if at < self.timers.len() => deadline.min(1),
            word => word,
        };
        self.words.iter().enumerate().map(word)
    }

    pub fn load(&self, machine: &mut Machine, state: impl IntoIterator<Item = u64>) {
        let memory = machine.rewind();
        for (address, word) in self.words.iter().copied().zip(state).chain(self.others.iter().copied()) {
            memory[address as usize] = word;
        }
    }
}
