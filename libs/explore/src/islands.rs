//! Finds the lanes whose senders can be made to wait until they are empty, with no run lost.
//!
//! An island is a set of blocks that affect each other without a message. If one lane leaves each, and none leads back,
//! it makes no difference to the island that is observed how far the others run ahead of it.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_engine::{Program, Route};
use waterbear_model::{BlockId, Body, Port, PortKind, Service};

use crate::cone::{assumed, attached_ports};
use crate::graph::Graph;
use crate::model::Scope;

/// What a block gets, or what it sends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    In,
    Out,
}

pub(crate) struct Islands<'a> {
    program: &'a Program,
    scope: &'a Scope,
    /// The island of each side of each block.
    numbers: Vec<u32>,
}

fn node((block, side): (BlockId, Side)) -> usize {
    2 * block.index() + side as usize
}

pub(crate) fn end_of(port: Port) -> (BlockId, Side) {
    (port.block, if port.kind.is_input() { Side::In } else { Side::Out })
}

/// Whether what a block sends has nothing to do with what it gets. That is so for a pin whose confirmations are not
/// counted.
fn is_two_sided(program: &Program, scope: &Scope, block: BlockId) -> bool {
    let is_counted = |route: &Route| matches!(route, Route::Answer(handshake) if handshake.request.block == block);
    let is_enforced = program.attachments().any(|attached| attached.events.iter().any(|event| event.block == block));
    let atoms = &scope.lens.atoms;
    let is_read = atoms.readings.iter().any(|reading| reading.block == block && !reading.sampled)
        || program.flat().ports_of(block, PortKind::EventOutput).any(|event| atoms.of_event(event) != 0);
    program.flat().block(block).ty.definition.body.is_inert()
        && !(program.boundary().joins(block) || is_enforced || is_read)
        && !program.lanes().iter().any(|lane| is_counted(&lane.route))
}

impl<'a> Islands<'a> {
    pub(crate) fn new(program: &'a Program, scope: &'a Scope) -> Self {
        let (flat, mut neighbours) = (program.flat(), vec![Vec::new(); 2 * program.flat().blocks.len()]);
        let mut join = |ends: &mut dyn Iterator<Item = (BlockId, Side)>| {
            let nodes: Vec<usize> = ends.filter(|(block, _)| scope.kept[block.index()]).map(node).collect();
            for pair in nodes.windows(2) {
                neighbours[pair[0]].push(pair[1] as u32);
                neighbours[pair[1]].push(pair[0] as u32);
            }
        };
        for (id, block) in flat.ids().zip(&flat.blocks).filter(|(id, _)| scope.kept[id.index()]) {
            let is_near = |port: &Port| flat.device_of(port.block) == flat.device_of(id);
            let sources = block.inputs.iter().flat_map(|input| &input.source).map(|source| source.output);
            join(&mut sources.filter(is_near).map(end_of).chain([(id, Side::In)]));
            // A cold start's events come before all others, and so tie nothing together.
            if !matches!(block.ty.definition.body, Body::Service(Service::Restart)) {
                join(&mut block.targets.iter().flatten().copied().filter(is_near).map(end_of).chain([(id, Side::Out)]));
            }
            if !is_two_sided(program, scope, id) {
                join(&mut [(id, Side::In), (id, Side::Out)].into_iter());
            }
        }
        flat.entries.iter().for_each(|entry| join(&mut entry.ports.iter().copied().map(end_of)));
        for pin in &flat.pins {
            join(&mut pin.ports.iter().copied().filter(|port| port.kind == PortKind::Input).map(end_of));
        }
        for (position, attached) in program.attachments().enumerate() {
            let probed = program
                .probes(position)
                .iter()
                .flat_map(|(probe, _)| [(probe.block, Side::In), (probe.block, Side::Out)]);
            join(&mut attached.events.iter().copied().map(end_of).chain(probed));
        }
        for lane in program.lanes() {
            join(&mut lane.senders.iter().map(|block| (*block, Side::Out)));
            join(&mut lane.receivers.iter().map(|block| (*block, Side::In)));
        }
        Islands { program, scope, numbers: Graph::new(neighbours).components(|_| true).of }
    }

    pub(crate) fn of(&self, end: (BlockId, Side)) -> u32 {
        self.numbers[node(end)]
    }

    /// The island that some blocks are on with one side, if the model has any of them.
    pub(crate) fn of_first(&self, blocks: &BTreeSet<BlockId>, side: Side) -> Option<u32> {
        blocks.iter().find(|block| self.scope.kept[block.index()]).map(|block| self.of((*block, side)))
    }

    /// Whether those of these ends that the model has are on one island.
    pub(crate) fn are_together(&self, ends: impl Iterator<Item = (BlockId, Side)>) -> bool {
        let kept = ends.filter(|(block, _)| self.scope.kept[block.index()]);
        kept.map(|end| self.of(end)).collect::<BTreeSet<u32>>().len() <= 1
    }

    /// The one lane that leaves each island, if its senders may wait for it.
    pub(crate) fn outlets(&self) -> Option<BTreeMap<u32, usize>> {
        let (Islands { program, scope, .. }, mut outlets, mut next) = (self, BTreeMap::new(), BTreeMap::new());
        let lanes = program.lanes().iter().enumerate();
        for (position, lane) in lanes.filter(|(_, lane)| !matches!(lane.route, Route::Answer(_))) {
            let from = self.of_first(&lane.senders, Side::Out)?;
            outlets.insert(from, position).is_none().then_some(())?;
            next.insert(from, self.of_first(&lane.receivers, Side::In)?);
        }
        let ends = |from: &u32| std::iter::successors(Some(from), |at| next.get(at)).nth(next.len() + 1).is_none();
        let goals = program.attachments().filter(|monitor| scope.lens.goals.contains(&monitor.name));
        let is_local = self.are_together(scope.lens.atoms.blocks().map(|block| (block, Side::In)))
            && goals.chain(assumed(program)).all(|monitor| self.are_together(attached_ports(monitor).map(end_of)));
        // A message is lost while its subscriber is closed, so it does matter who is ahead of one that can close again.
        let enabling = program.boundary().channels.iter().filter_map(|channel| channel.subscriber.enable);
        let mut enabling = enabling.filter(|qi| scope.kept[qi.block.index()]);
        let stays_open = enabling.all(|qi| program.flat().block(qi.block).inputs[qi.index].parameter.is_some());
        (is_local && stays_open && next.keys().all(ends)).then_some(outlets)
    }
}
