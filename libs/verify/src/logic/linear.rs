//! LTL: looks for a fair run that the automaton of the formula's negation accepts.

use waterbear_explore::{Graph, NONE, Obstacle, Space};

use super::fairness::Cycles;
use super::formula::Formula;
use super::kripke::{Kripke, Trail};
use super::syntax::Property;
use super::tableau::Tableau;

/// Its nodes are in breadth-first order.
#[derive(Default)]
struct Product {
    graph: Graph,
    /// For each node: the Kripke structure's, and the automaton's state.
    nodes: Vec<(u32, u32)>,
    /// For each edge: the Kripke structure's, and the automaton's move.
    edges: Vec<(u32, u32)>,
    /// For each state of the automaton, the node that goes with each of the Kripke structure's.
    numbers: Vec<Vec<u32>>,
}

impl Product {
    fn node(&mut self, node: u32, state: u32, kripke: &Kripke) -> u32 {
        self.numbers.resize_with(self.numbers.len().max(state as usize + 1), || vec![NONE; kripke.letters.len()]);
        let number = &mut self.numbers[state as usize][node as usize];
        if *number == NONE {
            *number = self.nodes.len() as u32;
            self.nodes.push((node, state));
        }
        *number
    }

    fn bytes(&self) -> usize {
        self.graph.bytes()
            + 8 * (self.nodes.len() + self.edges.len())
            + self.numbers.iter().map(|row| 4 * row.len()).sum::<usize>()
    }

    fn in_kripke(&self, path: Vec<usize>) -> Vec<usize> {
        path.into_iter().map(|edge| self.edges[edge].0 as usize).collect()
    }
}

/// A run that violates `formula`, under the assumptions of `property`. It is finite where its end settles the matter.
pub(crate) fn violation(
    space: &Space,
    kripke: &Kripke,
    property: &Property,
    formula: &Formula,
) -> Result<Option<Trail>, Obstacle> {
    let (negation, mut product, mut settled) = (formula.negated(), Product::default(), None);
    let mut tableau = Tableau::new(&negation);
    product.node(0, 0, kripke);
    while let Some((node, state)) = product.nodes.get(product.graph.len()).copied() {
        let moves = tableau.next(state, kripke.letters[node as usize])?;
        // Any run can go on in a way that is fair to the timers.
        if property.fair.is_empty()
            && tableau.moves[moves.clone()].iter().any(|transition| tableau.is_satisfied(transition.0))
        {
            settled = Some(product.graph.len() as u32);
            break;
        }
        for (edge, step) in kripke.graph.edges(node).flat_map(|edge| moves.clone().map(move |step| (edge, step))) {
            let to = product.node(kripke.graph.targets[edge], tableau.moves[step].0, kripke);
            product.graph.targets.push(to);
            product.edges.push((edge as u32, step as u32));
        }
        product.graph.close();
        if product.graph.len().is_multiple_of(1 << 12) {
            space.limits.check(space.len(), product.edges.len(), space.bytes() + kripke.bytes() + product.bytes())?;
        }
    }
    (product.graph.len()..product.nodes.len()).for_each(|_| product.graph.close());
    let route = |wanted: &dyn Fn(u32) -> bool| product.graph.route(0, |_| true, wanted);
    if let Some(last) = settled {
        return Ok(route(&|node| node == last).map(|path| kripke.trail(&product.in_kripke(path), None)));
    }
    let debts = |edge: usize| {
        let (kripke_edge, step) = product.edges[edge];
        let unmet = property.unmet(kripke.letters[kripke.graph.targets[kripke_edge as usize] as usize]);
        (kripke.waiting(kripke_edge as usize), tableau.moves[step as usize].1 << property.fair.len() | unmet)
    };
    let cycles = Cycles::new(&product.graph, |_| true, debts);
    let lasso = product.graph.nodes().find(|node| cycles.contains(*node)).and_then(|start| {
        Some([route(&|node| node == start)?, cycles.through(start)].map(|edges| product.in_kripke(edges)))
    });
    Ok(lasso.map(|[path, cycle]| kripke.trail(&path, Some(&cycle))))
}
