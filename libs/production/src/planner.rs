//! The routes with the best throughput, as a linear program.
//!
//! Each product is a flow through the graph of positions. The program makes the load of the busiest station or link as
//! small as it can be, and splits a product over several routes where that helps.

use std::collections::{BTreeMap, BTreeSet};

use microlp::{ComparisonOp, OptimizationDirection, Problem, Variable};
use waterbear_model::{Code, Diagnostic};

use crate::line::Line;
use crate::routes::{Position, Route, Routes, Way};

/// The weight of the total time against that of the busiest load. It only decides between equals.
const THRIFT: f64 = 1e-6;
/// A smaller flow is a rounding error.
const TRICKLE: f64 = 1e-7;

/// For each position, the ways on from it, where they lead, and their flows.
type Flows<T> = BTreeMap<Position, Vec<(Way, Position, T)>>;

impl Line {
    /// The positions on some route of a product, each with its ways to others.
    fn graph(&self, product: usize, down: &[bool]) -> Result<Flows<()>, Diagnostic> {
        let (mut graph, mut pending) = (Flows::new(), Vec::from_iter((!down[self.entry]).then_some((self.entry, 0))));
        let useful = self.quickest_ways(product, down, f64::INFINITY);
        let mut furthest = None;
        while let Some(at) = pending.pop() {
            if !graph.contains_key(&at) {
                furthest = furthest.max(Some(at.1));
                let ways: Vec<_> = self.ways(product, at).filter(|(_, to)| !down[to.0]).collect();
                pending.extend(ways.iter().map(|(_, to)| *to));
                let onward = ways.into_iter().filter(|(_, to)| at != self.end(product) && useful.contains_key(to));
                graph.insert(at, onward.map(|(way, to)| (way, to, ())).collect());
            }
        }
        if graph.contains_key(&self.end(product)) {
            graph.retain(|at, _| useful.contains_key(at));
            return Ok(graph);
        }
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
        let (down, mut problem) = (self.stations_on(absent), Problem::new(OptimizationDirection::Minimize));
        let functions = self.stations.iter().flat_map(|own| &own.functions);
        let unit = functions.map(|own| own.time.seconds()).fold(f64::MIN_POSITIVE, f64::max);
        let busiest = problem.add_var(1.0, (0.0, f64::INFINITY));
        let (mut loads, mut flows) = (vec![Vec::new(); self.stations.len() + self.links.len()], Vec::new());
        for product in 0..self.products.len() {
            let (mut balances, mut own) = (BTreeMap::<Position, Vec<(Variable, f64)>>::new(), Flows::new());
            for (at, ways) in self.graph(product, &down)? {
                for (way, to, ()) in ways {
                    let times = self.loads(product, at, way).into_iter().map(|(on, time)| (on, time / unit));
                    let times: Vec<_> = times.filter(|own| own.1 > 0.0).collect();
                    let cost = THRIFT * times.iter().fold(0.1, |sum, own| sum + own.1);
                    let flow = problem.add_var(cost, (0.0, f64::INFINITY));
                    times.into_iter().for_each(|(on, time)| loads[on].push((flow, time)));
                    balances.entry(at).or_default().push((flow, 1.0));
                    balances.entry(to).or_default().push((flow, -1.0));
                    own.entry(at).or_default().push((way, to, flow));
                }
            }
            for (at, balance) in balances.into_iter().filter(|own| own.0 != self.end(product)) {
                let supply = if at == (self.entry, 0) { self.part(product) } else { 0.0 };
                problem.add_constraint(balance, ComparisonOp::Eq, supply);
            }
            flows.push(own);
        }
        for mut load in loads.into_iter().filter(|own| !own.is_empty()) {
            load.push((busiest, -1.0));
            problem.add_constraint(load, ComparisonOp::Le, 0.0);
        }
        let failure = |cause: String| {
            Diagnostic::new(Code::Production, &self.products[0].at, format!("no routes were found: {cause}"))
        };
        let solution = problem.solve().map_err(|error| failure(error.to_string()))?;
        let solution = solution.into_solution().map_err(|_| failure("the search was interrupted".to_owned()))?;
        let mut routes = Vec::new();
        for (product, flows) in flows.into_iter().enumerate() {
            let solved = |(way, to, flow): (Way, Position, Variable)| (way, to, solution[flow]);
            let mut flows = flows.into_iter().map(|(at, ways)| (at, ways.into_iter().map(solved).collect())).collect();
            routes.extend(std::iter::from_fn(|| self.take_route(product, &mut flows)));
            if routes.last().is_none_or(|last| last.product != product) {
                return Err(failure("the times or the shares are too far apart".to_owned()));
            }
        }
        Ok(Routes(routes))
    }

    /// Takes the route along the strongest flows out of them, and before that any circle that it runs into.
    fn take_route(&self, product: usize, flows: &mut Flows<f64>) -> Option<Route> {
        let (mut at, mut path) = ((self.entry, 0), Vec::<(Position, usize)>::new());
        let drain = |flows: &mut Flows<f64>, path: &[(Position, usize)]| {
            let least = path.iter().map(|(at, way)| flows[at][*way].2).fold(f64::INFINITY, f64::min);
            path.iter().for_each(|(at, way)| flows.entry(*at).or_default()[*way].2 -= least);
            least
        };
        while at != self.end(product) {
            let ways = flows.get(&at)?.iter().enumerate().filter(|(_, way)| way.2 > TRICKLE);
            let (way, &(_, to, _)) = ways.max_by(|a, b| a.1.2.total_cmp(&b.1.2))?;
            path.push((at, way));
            if let Some(start) = path.iter().position(|own| own.0 == to) {
                drain(flows, &path.split_off(start));
            }
            at = to;
        }
        let ways = path.iter().map(|(at, way)| (*at, flows[at][*way].0)).collect();
        Some(Route { product, part: drain(flows, &path), ways })
    }
}
