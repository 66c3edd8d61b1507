//! Events that go round for ever while no time passes.

use waterbear_explore::Space;

use super::question::{Judgement, trail_to};

/// A chain that comes back to a state that it has been in, or timers that do so while no time passes.
pub(super) fn judge(space: &Space) -> Judgement {
    let stalled: Vec<bool> = space
        .graph
        .nodes()
        .map(|state| space.is_busy(state) || space.model.timed && space.point(state).is_urgent())
        .collect();
    let (graph, components) = (&space.graph, space.graph.components(|state| stalled[state as usize]));
    let failure = graph.nodes().find(|state| components.is_on_cycle(graph, *state)).map(|state| {
        let mut trail = trail_to(space, space.origin(state));
        let cycle = graph
            .path(state, |node| components.joins(state, node), |edge| graph.targets[edge] == state)
            .unwrap_or_default();
        trail.repeat = Some(trail.steps.len());
        trail.steps.extend(cycle.into_iter().map(|edge| space.labels[edge].step));
        ("events go round for ever, and no time passes".to_owned(), trail)
    });
    Judgement { failure, warnings: Vec::new() }
}
