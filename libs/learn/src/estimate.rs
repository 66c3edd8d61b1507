//! Probabilities and long-run shares in a learnt model, and how far they can be trusted.

use std::ops::RangeInclusive;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use indexmap::IndexSet;
use waterbear_enforce::{Events, Pattern, Quantity};
use waterbear_explore::{Graph, Limits, Obstacle, Verdict};

use crate::equations::Matrix;
use crate::learner::Learner;
use crate::matcher::Matcher;

/// A probability or a long-run share that was learnt from traces, with how far it can be trusted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// The probability or the share, from 0 to 1.
    pub value: f64,
    /// The estimate is as sure as a share of this many independent samples. Where the model leaves no choice, that is
    /// infinite.
    pub weight: f64,
}

impl Estimate {
    /// The standard deviations for a confidence of 95 %.
    pub const USUAL: f64 = 1.959964;
    /// The standard deviations for a confidence of 99.9 %.
    pub const STRICT: f64 = 3.290527;

    /// Wilson's confidence interval for the value, at so many standard deviations.
    pub fn interval(&self, deviations: f64) -> RangeInclusive<f64> {
        let (p, spread) = (self.value, deviations * deviations / self.weight);
        let half = (spread * p * (1.0 - p) + spread * spread / 4.0).sqrt();
        let [low, high] = [-half, half].map(|side| (p + spread / 2.0 + side) / (1.0 + spread));
        if self.weight > 0.0 { low.clamp(0.0, p)..=high.clamp(p, 1.0) } else { 0.0..=1.0 }
    }

    /// Judges the estimate: valid if its whole interval is allowed, invalid if none of it is, and otherwise unknown.
    pub fn verdict(&self, allowed: &RangeInclusive<f64>, deviations: f64) -> Verdict {
        match self.interval(deviations).into_inner() {
            (low, high) if allowed.contains(&low) && allowed.contains(&high) => Verdict::Valid,
            (low, high) if high < *allowed.start() || low > *allowed.end() => Verdict::Invalid,
            _ => Verdict::Unknown,
        }
    }
}

/// The learnt chain together with a pattern's automaton. Its runs end once they have matched or no longer can.
#[derive(Default)]
struct Product {
    matrix: Matrix,
    /// For each node, the language's state and the pattern's.
    nodes: IndexSet<(u32, u32), FixedState>,
    /// For each edge, the language's.
    edges: Vec<u32>,
}

impl Learner {
    /// Estimates a probability or a share from the traces so far. An error says why there is no estimate.
    pub fn estimate(&self, quantity: &Quantity, limits: &Limits) -> Result<Estimate, String> {
        let estimate = match quantity {
            Quantity::Probability(pattern) => self.probability(pattern, limits),
            Quantity::Share { part, among } => self.share(part, among),
        };
        Ok(estimate?)
    }

    fn taken(&self, state: u32) -> impl Iterator<Item = usize> {
        self.language.automaton.graph.edges(state).filter(|edge| self.counts[*edge] > 0)
    }

    fn product(&self, matcher: &mut Matcher, limits: &Limits) -> Result<Product, Obstacle> {
        let mut product = Product { nodes: IndexSet::from_iter([(0, 0)]), ..Product::default() };
        while let Some((state, place)) = product.nodes.get_index(product.matrix.graph.len()).copied() {
            let (total, going) =
                (self.departures(state) as f64, !matcher.has_matched(place) && !matcher.has_failed(place));
            for edge in self.taken(state).filter(|_| going) {
                let to = (self.language.automaton.graph.targets[edge], matcher.next(place, self.language.event(edge)));
                product.matrix.add(product.nodes.insert_full(to).0 as u32, self.counts[edge] as f64 / total);
                product.edges.push(edge as u32);
            }
            product.matrix.graph.close();
            if product.matrix.graph.len().is_multiple_of(1 << 14) {
                limits.check(
                    product.nodes.len(),
                    product.edges.len(),
                    40 * (product.nodes.len() + product.edges.len()),
                )?;
            }
        }
        Ok(product)
    }

    fn probability(&self, pattern: &Pattern, limits: &Limits) -> Result<Estimate, Obstacle> {
        let mut matcher = Matcher::new(pattern);
        let product = self.product(&mut matcher, limits)?;
        let (graph, place) = (&product.matrix.graph, |node: u32| product.nodes[node as usize].1);
        let reversed = graph.reversed();
        let can_match = reversed.reach(graph.nodes().filter(|node| matcher.has_matched(place(*node))), |_| true);
        let can_fail = reversed.reach(graph.nodes().filter(|node| !can_match[*node as usize]), |_| true);
        let open: Vec<bool> = can_match.iter().zip(&can_fail).map(|(a, b)| *a && *b).collect();
        let mut values: Vec<f64> = can_fail.iter().map(|fails| f64::from(!fails)).collect();
        product.matrix.solve(&open, &mut values)?;
        let value = values[0].clamp(0.0, 1.0);
        if open[0] {
            return Ok(Estimate { value, weight: self.weight(&product, &open, &values)? });
        }
        // No sample says otherwise, so it is as sure as the first choice on the way.
        let undecided =
            graph.nodes().filter(|node| !matcher.has_matched(place(*node)) && !matcher.has_failed(place(*node)));
        let choices = undecided.map(|node| product.nodes[node as usize].0).filter(|state| self.has_choice(*state));
        let weight = choices.map(|state| self.departures(state) as f64).next().unwrap_or(f64::INFINITY);
        Ok(Estimate { value, weight })
    }

    /// Whether the model allows several events in a state, or one that no trace has gone on with.
    fn has_choice(&self, state: u32) -> bool {
        let allowed = self.language.automaton.graph.edges(state).len();
        allowed > 1 || allowed > self.taken(state).count()
    }

    /// By the delta method. A state with a transition that was never taken allows no more than its own samples do.
    fn weight(&self, product: &Product, open: &[bool], values: &[f64]) -> Result<f64, Obstacle> {
        let (mut visits, graph) = (vec![0.0; open.len()], &self.language.automaton.graph);
        visits[0] = 1.0;
        product.matrix.transposed().solve(open, &mut visits)?;
        // How often each state is visited, and how much the result depends on each of its transitions.
        let (mut states, mut slopes) =
            (std::collections::BTreeMap::<u32, f64>::new(), HashMap::<usize, f64>::default());
        for (from, edge, to) in product.matrix.graph.all_edges().filter(|edge| open[edge.0 as usize]) {
            let visits = visits[from as usize];
            *states.entry(product.nodes[from as usize].0).or_default() += visits * product.matrix.weights[edge];
            *slopes.entry(product.edges[edge] as usize).or_default() += visits * values[to as usize];
        }
        let (mut variance, mut unseen) = (0.0, 0.0);
        for (state, visits) in states {
            let total = self.departures(state) as f64;
            let moment = |power| {
                self.taken(state).map(|edge| self.counts[edge] as f64 / total * slopes[&edge].powi(power)).sum::<f64>()
            };
            variance += (moment(2) - moment(1).powi(2)).max(0.0) / total;
            unseen += f64::from(self.taken(state).count() < graph.edges(state).len()) * visits.min(1.0).powi(2) / total;
        }
        Ok((values[0] * (1.0 - values[0]) / variance).min(unseen.recip()))
    }

    /// The chain without the ends of the traces that never came back to a state which was left. Also gives the
    /// language's edge for each of its own.
    fn lasting(&self) -> (Matrix, Vec<usize>) {
        let whole = &self.language.automaton.graph;
        let taken = Graph::new(whole.nodes().map(|state| self.taken(state).map(|edge| whole.targets[edge])));
        let components = taken.components(|_| true);
        let lasts =
            taken.reversed().reach(taken.nodes().filter(|state| components.is_on_cycle(&taken, *state)), |_| true);
        let (mut matrix, mut edges) = (Matrix::default(), Vec::new());
        for state in whole.nodes() {
            let kept = || self.taken(state).filter(|edge| lasts[whole.targets[*edge] as usize]);
            let total = kept().map(|edge| self.counts[edge]).sum::<u64>() as f64;
            kept().for_each(|edge| matrix.add(whole.targets[edge], self.counts[edge] as f64 / total));
            edges.extend(kept());
            matrix.graph.close();
        }
        (matrix, edges)
    }

    fn share(&self, part: &Events, among: &Events) -> Result<Estimate, Obstacle> {
        let (matrix, edges) = self.lasting();
        let (graph, entering, components) = (&matrix.graph, matrix.transposed(), matrix.graph.components(|_| true));
        let ends: Vec<&[u32]> = components.bottoms(graph).filter(|states| !graph.edges(states[0]).is_empty()).collect();
        // How likely a run is to end up in each of those. A trace from the middle of a run may have left the start unseen.
        let (mut passing, mut visits) = (vec![true; graph.len()], vec![0.0; graph.len()]);
        ends.iter().copied().flatten().for_each(|state| passing[*state as usize] = false);
        let from_start = ends.len() > 1 && !graph.edges(0).is_empty();
        if from_start && passing[0] {
            visits[0] = 1.0;
            entering.solve(&passing, &mut visits)?;
        }
        let (mut times, mut rates, mut weight) = (vec![0.0; graph.len()], [0.0; 2], 0);
        for states in ends {
            states.iter().for_each(|state| times[*state as usize] = self.departures(*state) as f64);
            let arrivals = |state: &u32| {
                f64::from(*state == 0) + entering.row(*state).map(|(from, chance)| chance * visits[from]).sum::<f64>()
            };
            let likelihood: f64 = if from_start {
                states.iter().map(arrivals).sum()
            } else {
                states.iter().map(|state| times[*state as usize]).sum()
            };
            entering.balance(states, &mut times)?;
            let scale = likelihood / states.iter().map(|state| times[*state as usize]).sum::<f64>();
            for (state, edge) in states.iter().flat_map(|state| graph.edges(*state).map(move |edge| (*state, edge))) {
                let (event, rate) =
                    (self.language.event(edges[edge]), scale * times[state as usize] * matrix.weights[edge]);
                if among.contains(event) {
                    rates = [rates[0] + rate * f64::from(part.contains(event)), rates[1] + rate];
                    weight += self.counts[edges[edge]];
                }
            }
        }
        if rates[1] > 0.0 {
            Ok(Estimate { value: (rates[0] / rates[1]).clamp(0.0, 1.0), weight: weight as f64 })
        } else {
            Err("the traces are too short: those events do not come again and again in them".into())
        }
    }
}
