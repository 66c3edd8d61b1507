//! Finds cycles that a run may stay on for ever. Each edge owes some things, and a cycle is fair if nothing is owed on
//! all of its edges.

use waterbear_explore::{Components, Graph, NONE};

/// Owed by no edge, so that it is left only where there is no cycle.
const NO_EDGE: u64 = 1 << 63;

pub(super) struct Cycles<'a, D> {
    graph: &'a Graph,
    /// The timers that an edge leaves waiting, all in sets of one length, and 63 bits for other debts.
    debts: D,
    components: Components,
    fair: Vec<bool>,
}

fn pay(owed: &mut [u64], (timers, others): (&[u64], u64)) {
    owed.iter_mut().zip([&others].into_iter().chain(timers)).for_each(|(owed, debt)| *owed &= debt);
}

impl<'a, D: Fn(usize) -> (&'a [u64], u64)> Cycles<'a, D> {
    pub(super) fn new(graph: &'a Graph, within: impl Fn(u32) -> bool, debts: D) -> Self {
        let (components, mut owed) = (graph.components(within), Vec::new());
        let is_fair = |component: u32| {
            owed.clear();
            for node in components.members.successors(component) {
                for edge in graph.edges(*node).filter(|edge| components.joins(*node, graph.targets[*edge])) {
                    let debt = debts(edge);
                    owed.resize(1 + debt.0.len(), u64::MAX);
                    pay(&mut owed, debt);
                }
            }
            owed.iter().fold(if owed.is_empty() { NO_EDGE } else { 0 }, |all, debt| all | debt) == 0
        };
        let fair = components.members.nodes().map(is_fair).collect();
        Cycles { graph, debts, components, fair }
    }

    pub(super) fn contains(&self, node: u32) -> bool {
        let component = self.components.of[node as usize];
        component != NONE && self.fair[component as usize]
    }

    /// The edges of a short fair cycle through a node that [`Self::contains`].
    pub(super) fn through(&self, start: u32) -> Vec<usize> {
        let (graph, inside) = (self.graph, |node| self.components.joins(start, node));
        let mut owed = vec![u64::MAX; 1 + (self.debts)(graph.edges(start).start).0.len()];
        let (mut cycle, mut node) = (Vec::new(), start);
        // An edge that owes nothing at all is the best start.
        let settles = |edge: &usize| (self.debts)(*edge).1 == 0 && (self.debts)(*edge).0.iter().all(|debt| *debt == 0);
        let mut leg =
            graph.edges(start).find(|edge| inside(graph.targets[*edge]) && settles(edge)).map(|edge| vec![edge]);
        while owed.iter().any(|debt| *debt != 0) {
            let helps = |edge: usize| {
                let mut left = owed.clone();
                pay(&mut left, (self.debts)(edge));
                inside(graph.targets[edge]) && left != owed
            };
            let Some(path) = leg.take().or_else(|| graph.path(node, inside, helps)) else { break };
            for edge in path {
                pay(&mut owed, (self.debts)(edge));
                node = graph.targets[edge];
                cycle.push(edge);
            }
        }
        cycle.extend(graph.route(node, inside, |other| other == start).unwrap_or_default());
        cycle
    }
}
