//! Which blocks an event chain can pass through. A block may answer any of its input events with any output event.

use waterbear_enforce::Enforcer;
use waterbear_engine::Program;
use waterbear_model::{BlockId, FlatSystem};

pub(crate) struct Graph {
    receivers: Vec<Vec<BlockId>>,
    senders: Vec<Vec<BlockId>>,
}

fn reach(neighbours: &[Vec<BlockId>], blocks: impl IntoIterator<Item = BlockId>) -> Vec<bool> {
    let mut reached = vec![false; neighbours.len()];
    let mut pending = Vec::from_iter(blocks);
    while let Some(block) = pending.pop() {
        if !std::mem::replace(&mut reached[block.index()], true) {
            pending.extend(&neighbours[block.index()]);
        }
    }
    reached
}

impl Graph {
    /// An enforcer can answer any of its events with any other, so their blocks form a ring.
    pub(crate) fn new(flat: &FlatSystem, enforcers: &[Enforcer]) -> Graph {
        let mut graph =
            Graph { receivers: vec![Vec::new(); flat.blocks.len()], senders: vec![Vec::new(); flat.blocks.len()] };
        let connected = flat.ids().flat_map(|id| flat.block(id).targets.iter().flatten().map(move |to| (id, to.block)));
        let rings = enforcers.iter().map(|enforcer| &enforcer.attachment.events);
        let coupled = rings.flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1)));
        for (from, to) in connected.chain(coupled.map(|(from, to)| (from.block, to.block))) {
            graph.receivers[from.index()].push(to);
            graph.senders[to.index()].push(from);
        }
        graph
    }

    pub(crate) fn receivers(&self, block: BlockId) -> &[BlockId] {
        &self.receivers[block.index()]
    }

    /// The graph in which a block also leads to those that read its data.
    pub(crate) fn with_data(mut self, flat: &FlatSystem) -> Graph {
        for (id, block) in flat.ids().zip(&flat.blocks) {
            for source in block.inputs.iter().filter_map(|input| input.source.as_ref()) {
                self.receivers[source.output.block.index()].push(id);
                self.senders[id.index()].push(source.output.block);
            }
        }
        self
    }

    /// Marks these blocks, and all from which a chain can reach one.
    pub(crate) fn upstream(&self, blocks: impl IntoIterator<Item = BlockId>) -> Vec<bool> {
        reach(&self.senders, blocks)
    }

    /// Marks these blocks, and all that a chain can reach from one.
    pub(crate) fn downstream(&self, blocks: impl IntoIterator<Item = BlockId>) -> Vec<bool> {
        reach(&self.receivers, blocks)
    }

    /// A timer, and the blocks that its chain can reach. A chain ends at a timer that it starts or stops.
    pub(crate) fn chain(&self, program: &Program, timer: BlockId) -> Vec<BlockId> {
        let (mut reached, mut pending) = (std::collections::BTreeSet::new(), vec![timer]);
        while let Some(block) = pending.pop() {
            if reached.insert(block) && (block == timer || !program.is_timer(block)) {
                pending.extend(self.receivers(block));
            }
        }
        reached.into_iter().collect()
    }

    /// Numbers the blocks from sources to sinks. Only a connection that closes a loop leads to a lower number.
    pub(crate) fn ranks(&self) -> Vec<u32> {
        let count = self.receivers.len();
        let (mut ranks, mut seen, mut next) = (vec![0; count], vec![false; count], count as u32);
        let sources = (0..count).rev().filter(|at| self.senders[*at].is_empty());
        for root in sources.chain(0..count) {
            let mut path = Vec::from_iter((!std::mem::replace(&mut seen[root], true)).then_some((root, 0)));
            while let Some((block, done)) = path.pop() {
                let Some(receiver) = self.receivers[block].iter().nth_back(done) else {
                    next -= 1;
                    ranks[block] = next;
                    continue;
                };
                path.push((block, done + 1));
                path.extend((!std::mem::replace(&mut seen[receiver.index()], true)).then_some((receiver.index(), 0)));
            }
        }
        ranks
    }
}
