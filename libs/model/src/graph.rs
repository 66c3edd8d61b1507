//! Which blocks of a system lead to which.

use petgraph::Direction::{self, Incoming, Outgoing};
use petgraph::graph::{DiGraph, NodeIndex};

use crate::flat::{BlockId, FlatSystem};

/// The blocks of a flat system, with an edge for each way in which one acts on another.
///
/// A set of blocks is a list of flags, with one for each block in the system's order.
pub struct BlockGraph(DiGraph<(), ()>);

fn node(block: BlockId) -> NodeIndex {
    NodeIndex::new(block.index())
}

impl BlockGraph {
    /// The graph of a system's event connections. A block may answer any of its input events with any output event.
    pub fn of_events(flat: &FlatSystem) -> BlockGraph {
        let mut graph = BlockGraph(DiGraph::with_capacity(flat.blocks.len(), flat.blocks.len()));
        flat.blocks.iter().for_each(|_| _ = graph.0.add_node(()));
        for (id, block) in flat.ids().zip(&flat.blocks) {
            block.targets.iter().flatten().for_each(|target| graph.connect(id, target.block));
        }
        graph
    }

    /// The graph in which a block also leads to those that read its data.
    pub fn with_data(mut self, flat: &FlatSystem) -> BlockGraph {
        for (id, block) in flat.ids().zip(&flat.blocks) {
            for source in block.inputs.iter().filter_map(|input| input.source.as_ref()) {
                self.connect(source.output.block, id);
            }
        }
        self
    }

    /// Adds an edge, such as for a channel or an enforcer.
    pub fn connect(&mut self, from: BlockId, to: BlockId) {
        self.0.add_edge(node(from), node(to), ());
    }

    /// The blocks that this one leads to directly, once for each edge.
    pub fn receivers(&self, block: BlockId) -> impl Iterator<Item = BlockId> {
        self.0.neighbors(node(block)).map(|receiver| BlockId(receiver.index() as u32))
    }

    fn spread(&self, reached: &mut [bool], blocks: impl IntoIterator<Item = BlockId>, direction: Direction) {
        let mut pending = Vec::from_iter(blocks.into_iter().map(node));
        while let Some(block) = pending.pop() {
            if !std::mem::replace(&mut reached[block.index()], true) {
                pending.extend(self.0.neighbors_directed(block, direction));
            }
        }
    }

    /// Adds these blocks to a set, and all that lead to one. The ways end at blocks that the set has already.
    pub fn add_upstream(&self, reached: &mut [bool], blocks: impl IntoIterator<Item = BlockId>) {
        self.spread(reached, blocks, Incoming);
    }

    /// Adds these blocks to a set, and all that one leads to. The ways end at blocks that the set has already.
    pub fn add_downstream(&self, reached: &mut [bool], blocks: impl IntoIterator<Item = BlockId>) {
        self.spread(reached, blocks, Outgoing);
    }

    /// The set of these blocks and all that lead to one.
    pub fn upstream(&self, blocks: impl IntoIterator<Item = BlockId>) -> Vec<bool> {
        let mut reached = vec![false; self.0.node_count()];
        self.add_upstream(&mut reached, blocks);
        reached
    }

    /// The set of these blocks and all that one leads to.
    pub fn downstream(&self, blocks: impl IntoIterator<Item = BlockId>) -> Vec<bool> {
        let mut reached = vec![false; self.0.node_count()];
        self.add_downstream(&mut reached, blocks);
        reached
    }

    /// Numbers the blocks from sources to sinks. Only an edge that closes a loop leads to a lower number.
    pub fn ranks(&self) -> Vec<u32> {
        let count = self.0.node_count();
        let mut ranks = vec![0; count];
        let mut seen = vec![false; count];
        let mut next = count as u32;
        let sources =
            self.0.node_indices().rev().filter(|block| self.0.neighbors_directed(*block, Incoming).next().is_none());
        let mut visit = |block: NodeIndex| {
            (!std::mem::replace(&mut seen[block.index()], true)).then(|| (block, self.0.neighbors(block)))
        };
        for root in sources.chain(self.0.node_indices()) {
            let mut path = Vec::from_iter(visit(root));
            while let Some((block, receivers)) = path.last_mut() {
                match receivers.next() {
                    Some(receiver) => path.extend(visit(receiver)),
                    None => {
                        next -= 1;
                        ranks[block.index()] = next;
                        path.pop();
                    }
                }
            }
        }
        ranks
    }
}
