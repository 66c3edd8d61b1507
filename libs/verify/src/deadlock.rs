//! Finds a block that a change can leave waiting for good.
//!
//! A plant may stop for reasons of its own, such as an emergency stop. So the question is whether the new configuration
//! can stop a block by a step that never stops it in the old one, or by the switch itself.

use std::collections::HashSet;

use waterbear_model::BlockId;

use crate::space::{Edge, Origin, Space};

/// A space's edges arranged for searching backwards, and its strongly connected components.
struct Graph {
    /// The sources of the edges into state `n` are `sources[starts[n]..starts[n + 1]]`.
    starts: Vec<usize>,
    sources: Vec<u32>,
    components: Vec<u32>,
}

impl Graph {
    fn new(space: &Space) -> Graph {
        let mut reversed: Vec<(u32, u32)> = space.edges.iter().map(|edge| (edge.to, edge.from)).collect();
        reversed.sort_unstable();
        let starts = (0..=space.len() as u32).map(|state| reversed.partition_point(|edge| edge.0 < state)).collect();
        let mut graph =
            Graph { starts, sources: reversed.into_iter().map(|edge| edge.1).collect(), components: Vec::new() };
        // Kosaraju's algorithm: search backwards from each state, in reverse order of finishing a search forwards.
        let (mut components, mut reached) = (vec![0; space.len()], vec![false; space.len()]);
        for root in finishing_order(space).into_iter().rev() {
            graph.reach(vec![root], &mut reached, |state| components[state as usize] = root);
        }
        graph.components = components;
        graph
    }

    /// Marks and visits the unmarked states that lead to any of `pending`.
    fn reach(&self, mut pending: Vec<u32>, reached: &mut [bool], mut visit: impl FnMut(u32)) {
        while let Some(state) = pending.pop() {
            if !std::mem::replace(&mut reached[state as usize], true) {
                visit(state);
                pending.extend(&self.sources[self.starts[state as usize]..self.starts[state as usize + 1]]);
            }
        }
    }

    /// The states from which `block` can send again, or with `forever`, can keep on sending.
    fn alive(&self, space: &Space, block: BlockId, forever: bool) -> Vec<bool> {
        let sends: Vec<bool> = space.senders.iter().map(|senders| senders.contains(&block)).collect();
        let on_cycle = |edge: &Edge| self.components[edge.from as usize] == self.components[edge.to as usize];
        let useful = space.edges.iter().filter(|edge| sends[edge.senders as usize] && (!forever || on_cycle(edge)));
        let mut alive = vec![false; space.len()];
        self.reach(useful.map(|edge| edge.from).collect(), &mut alive, |_| {});
        alive
    }
}

fn finishing_order(space: &Space) -> Vec<u32> {
    let first_edge = |state: u32| space.edges.partition_point(|edge| edge.from < state);
    let (mut order, mut seen, mut stack) = (Vec::new(), vec![false; space.len()], Vec::new());
    for root in 0..space.len() as u32 {
        if !std::mem::replace(&mut seen[root as usize], true) {
            stack.push((root, first_edge(root)));
        }
        while let Some((state, next)) = stack.pop() {
            let Some(edge) = space.edges.get(next).filter(|edge| edge.from == state) else {
                order.push(state);
                continue;
            };
            stack.push((state, next + 1));
            if !std::mem::replace(&mut seen[edge.to as usize], true) {
                stack.push((edge.to, first_edge(edge.to)));
            }
        }
    }
    order
}

/// The first of `blocks` that can be stopped anew, and the chain in `new` that seals it. `entries` pairs a state of
/// `old` with the state of `new` that takes its place.
pub(crate) fn find(
    old: &mut Space,
    new: &mut Space,
    entries: &[(u32, u32, Origin)],
    blocks: &[BlockId],
) -> Option<(BlockId, Origin)> {
    let (old_graph, new_graph) = (Graph::new(old), Graph::new(new));
    blocks.iter().find_map(|&block| {
        // A block that works in cycles should go on for ever. One that does a job once should at least finish it.
        let cyclic = old_graph.alive(old, block, true);
        let forever = cyclic.contains(&true);
        let before = if forever { cyclic } else { old_graph.alive(old, block, false) };
        let after = new_graph.alive(new, block, forever);
        let fatal = |space: &mut Space, alive: &[bool]| -> Vec<((u32, u64), Edge)> {
            let edges: Vec<Edge> = space
                .edges
                .iter()
                .copied()
                .filter(|edge| alive[edge.from as usize] && !alive[edge.to as usize])
                .collect();
            edges
                .into_iter()
                .map(|edge| ((edge.step, if forever { 0 } else { space.state_of(edge.to, block) }), edge))
                .collect()
        };
        let usual: HashSet<(u32, u64)> = fatal(old, &before).into_iter().map(|(kind, _)| kind).collect();
        let at_once =
            entries.iter().find(|(from, to, _)| before[*from as usize] && !after[*to as usize]).map(|entry| entry.2);
        let mut later = || fatal(new, &after).into_iter().find(|(kind, _)| !usual.contains(kind));
        at_once
            .or_else(|| later().map(|(_, edge)| Origin::Step { from: edge.from, step: edge.step }))
            .map(|origin| (block, origin))
    })
}
