//! Which blocks an event chain can pass through.

use std::collections::BTreeSet;

use waterbear_enforce::Enforcer;
use waterbear_engine::Program;
use waterbear_model::{BlockGraph, BlockId, FlatSystem};

/// An enforcer can answer any of its events with any other, so their blocks form a ring.
pub(crate) fn event_graph(flat: &FlatSystem, enforcers: &[Enforcer]) -> BlockGraph {
    let mut graph = BlockGraph::of_events(flat);
    for ring in enforcers.iter().map(|enforcer| &enforcer.attachment.events) {
        ring.iter().zip(ring.iter().cycle().skip(1)).for_each(|(from, to)| graph.connect(from.block, to.block));
    }
    graph
}

/// A timer, and the blocks that its chain can reach. A chain ends at a timer that it starts or stops.
pub(crate) fn timer_chain(graph: &BlockGraph, program: &Program, timer: BlockId) -> Vec<BlockId> {
    let mut reached = BTreeSet::new();
    let mut pending = vec![timer];
    while let Some(block) = pending.pop() {
        if reached.insert(block) && (block == timer || !program.is_timer(block)) {
            pending.extend(graph.receivers(block));
        }
    }
    reached.into_iter().collect()
}
