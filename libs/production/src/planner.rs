//! The routes with the best throughput.
//!
//! Each product is a flow through the graph of its positions. A linear program makes the load of the busiest station or
//! link as small as it can be, and splits a product over several routes where that helps. It puts a price on each
//! station's and link's time, and the cheapest route at those prices improves the mix, until none does.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use waterbear_model::{Code, Diagnostic};

use crate::line::Line;
use crate::routes::{Position, Route, Routes, Way};
use crate::simplex::{Column, Simplex};

/// The weight of the total time against that of the busiest load. It only decides between equals.
const THRIFT: f64 = 1e-6;
/// A smaller part of a product is a rounding error.
const TRICKLE: f64 = 1e-6;
/// After this many multiplications the best mix so far is taken. It is no time, so that every node finds the same plan.
const MAX_WORK: usize = 700_000_000;
/// What a look at one way counts as.
const WAY_WORK: usize = 60;

struct Step {
    way: Way,
    /// A position's number in its [`Graph`].
    to: usize,
    /// Each with its time, in units of the longest function.
    loads: Vec<(usize, f64)>,
}

/// For each position of one product, the ways on from it. The first position is the entry.
struct Graph {
    product: usize,
    positions: Vec<(Position, Vec<Step>)>,
    end: usize,
    ways: usize,
}

impl Step {
    fn cost(&self, prices: &[f64]) -> f64 {
        self.loads.iter().fold(0.1 * THRIFT, |sum, (on, time)| sum + time * (THRIFT + prices[*on].max(0.0)))
    }
}

impl Graph {
    /// The cheapest route at these prices.
    fn cheapest(&self, prices: &[f64]) -> (Route, Column) {
        // The bits of numbers that are not negative are in the order of the numbers.
        let mut pending = BinaryHeap::from([Reverse((0, 0))]);
        let mut best: Vec<(f64, Option<(usize, &Step)>)> = vec![(f64::INFINITY, None); self.positions.len()];
        best[0].0 = 0.0;
        while let Some(Reverse((distance, at))) = pending.pop().filter(|Reverse((_, at))| *at != self.end) {
            let distance = f64::from_bits(distance);
            for step in if distance > best[at].0 { &[][..] } else { &self.positions[at].1 } {
                let further = distance + step.cost(prices);
                if further < best[step.to].0 {
                    best[step.to] = (further, Some((at, step)));
                    pending.push(Reverse((further.to_bits(), step.to)));
                }
            }
        }
        let steps: Vec<(usize, &Step)> = std::iter::successors(best[self.end].1, |(at, _)| best[*at].1).collect();
        let loads = steps.iter().flat_map(|(_, step)| step.loads.iter().copied());
        let cost = THRIFT * loads.clone().fold(0.1 * steps.len() as f64, |sum, load| sum + load.1);
        let ways = steps.iter().rev().map(|(at, step)| (self.positions[*at].0, step.way)).collect();
        let entries = loads.chain([(prices.len() + self.product, 1.0)]).collect();
        (Route { product: self.product, part: 0.0, ways }, Column { cost, entries })
    }
}

impl Line {
    fn graph(&self, product: usize, down: &[bool], unit: f64) -> Result<Graph, Diagnostic> {
        let mut known = indexmap::IndexSet::<Position>::from_iter((!down[self.entry]).then_some((self.entry, 0)));
        let mut positions = Vec::new();
        while let Some(&at) = known.get_index(positions.len()) {
            let step = |(way, to)| {
                let loads = self.loads(product, at, way).into_iter().map(|(on, time)| (on, time / unit));
                Step { way, to: known.insert_full(to).0, loads: loads.filter(|load| load.1 > 0.0).collect() }
            };
            positions.push((at, self.ways(product, at).filter(|(_, to)| !down[to.0]).map(step).collect::<Vec<_>>()));
        }
        if let Some(end) = known.get_index_of(&self.end(product)) {
            return Ok(Graph { product, ways: positions.iter().map(|(_, steps)| steps.len()).sum(), positions, end });
        }
        let furthest = known.iter().map(|(_, done)| *done).max();
        let (product, name) = (&self.products[product], |station: usize| &self.stations[station].name);
        let cause = match furthest.map(|done| (done, product.recipe.get(done))) {
            None => format!("workpieces come in at {}", name(self.entry)),
            Some((done, Some(step))) => format!("no station that it can reach does step {}, {step}", done + 1),
            Some((_, None)) => format!("no link leads on to {} after its last step", name(self.exit)),
        };
        Err(Diagnostic::new(Code::Production, &product.at, format!("{} cannot be made: {cause}", product.name)))
    }

    /// The best routes without the stations of the `absent` devices.
    pub fn plan(&self, absent: &BTreeSet<String>) -> Result<Routes, Diagnostic> {
        let (down, resources) = (self.stations_on(absent), self.stations.len() + self.links.len());
        let functions = self.stations.iter().flat_map(|station| &station.functions);
        let unit = functions.map(|function| function.time.seconds()).fold(f64::MIN_POSITIVE, f64::max);
        let graphs = (0..self.products.len()).map(|product| self.graph(product, &down, unit));
        let graphs: Vec<Graph> = graphs.collect::<Result<_, _>>()?;
        let quickest = |graph: &Graph| graph.cheapest(&vec![0.0; resources]);
        let first = graphs.iter().map(quickest).map(|(route, column)| (self.part(route.product), route, column));
        let mut simplex = Simplex::new(resources, first.map(|(part, route, column)| (route, column, part)).collect());
        let (mut turns, mut idle) = (graphs.iter().cycle(), 0);
        while idle < graphs.len() && simplex.work < MAX_WORK {
            if let Some(graph) = (!simplex.loosen()).then(|| turns.next()).flatten() {
                let (route, column) = graph.cheapest(simplex.prices());
                idle = if simplex.offer(route, &column) { 0 } else { idle + 1 };
                simplex.work += WAY_WORK * graph.ways;
            }
        }
        let mut routes: Vec<Route> = simplex.routes().map(|(route, part)| Route { part, ..route }).collect();
        routes.retain(|route| route.part > TRICKLE * self.part(route.product));
        for graph in &graphs {
            // A part that is too small for the arithmetic still needs a route.
            let missing = !routes.iter().any(|route| route.product == graph.product);
            routes.extend(missing.then(|| Route { part: self.part(graph.product), ..quickest(graph).0 }));
        }
        routes.sort_by(|a, b| a.product.cmp(&b.product).then(b.part.total_cmp(&a.part)));
        Ok(Routes(routes))
    }
}
