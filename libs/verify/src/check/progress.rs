//! Deadlock and livelock.

use std::collections::BTreeSet;

use waterbear_model::BlockId;

use super::question::{Judgement, trail_to};
use crate::space::{CONTINUE, Mark, Space};

/// The most blocks that a warning names.
const NAMED: usize = 5;

fn senders<'a>(space: &'a Space, state: u32) -> impl Iterator<Item = BlockId> + 'a {
    let marks = space.graph.edges(state).flat_map(|edge| space.chain(edge));
    marks.filter_map(|mark| if let Mark::Sender(block) = mark { Some(*block) } else { None })
}

/// A state from which no block can send an event again. A part of the plant that can stop for good is a warning.
pub(super) fn deadlock(space: &Space) -> Judgement {
    let graph = &space.graph;
    let alive = graph.reversed().reach(graph.nodes().filter(|state| senders(space, *state).next().is_some()), |_| true);
    if let Some(dead) = graph.nodes().find(|state| !alive[*state as usize] && !space.is_busy(*state)) {
        let failure = ("no block can send an event any more".to_owned(), trail_to(space, space.origin(dead)));
        return Judgement { failure: Some(failure), warnings: Vec::new() };
    }
    // Every run can end up in a component that it cannot leave. A block that can go on for ever should send in each.
    let components = graph.components(|_| true);
    let on_cycles = graph.all_edges().filter(|(from, _, to)| components.joins(*from, *to));
    let chains: BTreeSet<u32> = on_cycles.map(|(_, edge, _)| space.labels[edge].chain).collect();
    let marks = chains.into_iter().flat_map(|chain| &space.chains[chain as usize]);
    let mut lasting: BTreeSet<BlockId> =
        marks.filter_map(|mark| if let Mark::Sender(own) = mark { Some(*own) } else { None }).collect();
    let mut stuck = BTreeSet::new();
    for states in components.bottoms(graph) {
        let sending: BTreeSet<BlockId> = states.iter().flat_map(|state| senders(space, *state)).collect();
        stuck.extend(lasting.extract_if(.., |block| !sending.contains(block)));
    }
    let names: Vec<&str> =
        stuck.iter().take(NAMED).map(|block| &*space.model.program.flat().block(*block).name).collect();
    let more = stuck.len().checked_sub(NAMED + 1).map(|more| format!(" and {} more", more + 1)).unwrap_or_default();
    let warning = (!stuck.is_empty())
        .then(|| format!("{}{more} can fall silent for good, while other blocks go on", names.join(", ")));
    Judgement { failure: None, warnings: Vec::from_iter(warning) }
}

/// A chain that comes back to a state that it has been in.
pub(super) fn livelock(space: &Space) -> Judgement {
    let components = space.graph.components(|state| space.is_busy(state));
    let failure = space.graph.nodes().find(|state| components.is_on_cycle(&space.graph, *state)).map(|state| {
        let mut trail = trail_to(space, space.origin(state));
        trail.repeat = Some(trail.steps.len());
        trail.steps.push(CONTINUE);
        ("an event chain goes round for ever".to_owned(), trail)
    });
    Judgement { failure, warnings: Vec::new() }
}
