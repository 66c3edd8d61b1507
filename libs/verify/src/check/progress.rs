//! Deadlock and livelock.

use std::collections::BTreeSet;

use waterbear_model::BlockId;

use super::question::{Judgement, trail_to};
use crate::space::{Mark, Space};

/// The most things that a warning names.
const NAMED: usize = 5;

/// The first few of some names, if there are any.
pub(super) fn listed(mut names: impl Iterator<Item = String>) -> Option<String> {
    let first = Some(names.by_ref().take(NAMED).collect::<Vec<_>>().join(", ")).filter(|own| !own.is_empty())?;
    Some(match names.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    })
}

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
    let names = listed(stuck.iter().map(|block| space.model.program.flat().block(*block).name.clone()));
    let warning = names.map(|names| format!("{names} can fall silent for good, while other blocks go on"));
    Judgement { failure: None, warnings: Vec::from_iter(warning) }
}

/// A chain that comes back to a state that it has been in, or timers that do so while no time passes.
pub(super) fn livelock(space: &Space) -> Judgement {
    let stalled: Vec<bool> = space.graph.nodes().map(|state| space.is_busy(state) || space.is_urgent(state)).collect();
    let (graph, components) = (&space.graph, space.graph.components(|state| stalled[state as usize]));
    let failure = graph.nodes().find(|state| components.is_on_cycle(graph, *state)).map(|state| {
        let mut trail = trail_to(space, space.origin(state));
        let cycle = graph
            .path(state, |own| components.joins(state, own), |edge| graph.targets[edge] == state)
            .unwrap_or_default();
        trail.repeat = Some(trail.steps.len());
        trail.steps.extend(cycle.into_iter().map(|edge| space.labels[edge].step));
        ("events go round for ever, and no time passes".to_owned(), trail)
    });
    Judgement { failure, warnings: Vec::new() }
}
