//! Linear equations of a Markov chain, solved one strongly connected component at a time.

use waterbear_explore::{Graph, Obstacle};

/// A larger component is solved by iteration, and not by elimination.
const DENSE: usize = 600;
/// The error that iteration may leave, and the most edges that it may visit.
const TOLERANCE: f64 = 1e-10;
const EFFORT: usize = 1_000_000_000;

/// A graph with a weight on each edge.
#[derive(Default)]
pub(crate) struct Matrix {
    pub(crate) graph: Graph,
    pub(crate) weights: Vec<f64>,
}

/// Repeats `round`, which gives its greatest change, until what is left of the error is small at the rate seen so far.
fn iterate(edges: usize, mut round: impl FnMut() -> f64) -> Result<(), Obstacle> {
    const SPAN: usize = 8;
    let mut earlier = 0.0;
    for _ in 0..(EFFORT / edges.max(1) / SPAN).max(2) {
        let change: f64 = (0..SPAN).map(|_| round()).sum();
        if change < 1e-15 || (change < earlier && change * earlier / (earlier - change) < TOLERANCE) {
            return Ok(());
        }
        earlier = change;
    }
    Err("the learnt model's equations converge too slowly".into())
}

impl Matrix {
    pub(crate) fn add(&mut self, to: u32, weight: f64) {
        self.graph.targets.push(to);
        self.weights.push(weight);
    }

    pub(crate) fn row(&self, node: u32) -> impl Iterator<Item = (usize, f64)> {
        self.graph.edges(node).map(|edge| (self.graph.targets[edge] as usize, self.weights[edge]))
    }

    fn times(&self, node: u32, values: &[f64]) -> f64 {
        self.row(node).map(|(to, weight)| weight * values[to]).sum()
    }

    pub(crate) fn transposed(&self) -> Matrix {
        let weights = self
            .graph
            .incoming(|_, edge| edge as u32)
            .targets
            .iter()
            .map(|edge| self.weights[*edge as usize])
            .collect();
        Matrix { graph: self.graph.reversed(), weights }
    }

    /// Solves x = Mx + b for the `open` nodes. `values` holds b for those and x for the others, and is given x for all.
    /// A way must lead out of the open nodes from each.
    pub(crate) fn solve(&self, open: &[bool], values: &mut [f64]) -> Result<(), Obstacle> {
        let components = self.graph.components(|node| open[node as usize]);
        for nodes in components.members.nodes().map(|component| components.members.successors(component)) {
            let constants: Vec<f64> = nodes.iter().map(|node| std::mem::take(&mut values[*node as usize])).collect();
            if nodes.len() <= DENSE {
                self.eliminate(nodes, &constants, values);
                continue;
            }
            iterate(nodes.iter().map(|node| self.graph.edges(*node).len()).sum(), || {
                nodes.iter().zip(&constants).fold(0.0, |most: f64, (node, constant)| {
                    let value = self.times(*node, values) + constant;
                    most.max((value - std::mem::replace(&mut values[*node as usize], value)).abs() / value.max(1.0))
                })
            })?;
        }
        Ok(())
    }

    /// Gauss's method. The matrix is diagonally dominant, so it needs no pivoting. `values` is 0 for `nodes`.
    fn eliminate(&self, nodes: &[u32], constants: &[f64], values: &mut [f64]) {
        let (size, column) = (nodes.len(), |to: usize| nodes.iter().position(|node| *node as usize == to));
        let mut rows = vec![vec![0.0; size + 1]; size];
        for (at, (row, node)) in rows.iter_mut().zip(nodes).enumerate() {
            (row[at], row[size]) = (1.0, constants[at] + self.times(*node, values));
            self.row(*node).for_each(|(to, weight)| _ = column(to).map(|to| row[to] -= weight));
        }
        for at in 0..size {
            let (done, rest) = rows.split_at_mut(at + 1);
            for row in rest.iter_mut().filter(|row| row[at] != 0.0) {
                let factor = row[at] / done[at][at];
                row.iter_mut().zip(&done[at]).skip(at).for_each(|(cell, pivot)| *cell -= factor * pivot);
            }
        }
        for (at, row) in rows.iter().enumerate().rev() {
            let known: f64 = (at + 1..size).map(|other| row[other] * values[nodes[other] as usize]).sum();
            values[nodes[at] as usize] = (row[size] - known) / row[at];
        }
    }

    /// For the transpose of a chain, and nodes that lead only to each other: makes `values`, which start as a guess,
    /// proportional to the time that a run spends at each.
    pub(crate) fn balance(&self, nodes: &[u32], values: &mut [f64]) -> Result<(), Obstacle> {
        if let [first, rest @ ..] = nodes
            && rest.len() <= DENSE
        {
            nodes.iter().for_each(|node| values[*node as usize] = f64::from(node == first));
            self.eliminate(rest, &vec![0.0; rest.len()], values);
            return Ok(());
        }
        // A step that is not quite whole keeps a periodic chain from swinging.
        iterate(nodes.iter().map(|node| self.graph.edges(*node).len()).sum(), || {
            let (mut moved, mut total) = (0.0, 0.0);
            for node in nodes.iter().rev() {
                let change = 0.9 * (self.times(*node, values) - values[*node as usize]);
                values[*node as usize] += change;
                (moved, total) = (moved + change.abs(), total + values[*node as usize]);
            }
            // The errors of all nodes add up here, and a share is off by no more than their sum.
            moved / total * TOLERANCE / 1e-6
        })
    }
}
