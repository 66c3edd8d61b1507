//! What each station does with a workpiece at each stage, on the routes and off them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use crate::line::Line;
use crate::routes::{Position, Routes, Way};

/// What a stage's weights add up to.
const RESOLUTION: f64 = 10_000.0;
/// A way through an absent station counts as this many seconds longer. It is taken only if there is no other, and the
/// workpiece then waits in front of that station.
const ABSENCE: f64 = 1e12;

impl Line {
    /// The quickest way on from each position from which a workpiece can be finished.
    fn quickest_ways(&self, product: usize, down: &[bool]) -> BTreeMap<Position, Option<Way>> {
        // The bits of numbers that are not negative are in the order of the numbers.
        let (mut settled, mut pending) = (BTreeMap::new(), BinaryHeap::from([Reverse((0, self.end(product), None))]));
        while let Some(Reverse((distance, (station, done), link))) = pending.pop() {
            if settled.contains_key(&(station, done)) {
                continue;
            }
            let way = link.map(|link: Option<usize>| link.map_or(Way::Work, Way::Link));
            settled.insert((station, done), way);
            let worked = done
                .checked_sub(1)
                .filter(|before| self.stations[station].next_function(&self.products[product], *before).is_some());
            let arrivals =
                self.stations[station].incoming.iter().map(|link| ((self.links[*link].from, done), Some(*link)));
            for (from, link) in worked.map(|before| ((station, before), None)).into_iter().chain(arrivals) {
                let loads = self.loads(product, from, link.map_or(Way::Work, Way::Link));
                let start = f64::from_bits(distance) + if down[from.0] { ABSENCE } else { 0.0 };
                let distance = loads.iter().fold(start, |sum, load| sum + load.1);
                pending.push(Reverse((distance.to_bits(), from, Some(link))));
            }
        }
        settled
    }

    /// For each station and each stage: the weight of working on the workpiece or finishing it, and then of each link.
    /// A workpiece that new routes find elsewhere goes the quickest way from there.
    pub(crate) fn tables(&self, routes: &Routes, absent: &BTreeSet<String>) -> Vec<Vec<u16>> {
        let columns = |station: usize| 1 + self.stations[station].outgoing.len();
        let mut tables: Vec<Vec<f64>> =
            (0..self.stations.len()).map(|station| vec![0.0; self.stages() * columns(station)]).collect();
        let row = |product: usize, (station, done): Position| {
            let start = (self.products[product].first + done) * columns(station);
            start..start + columns(station)
        };
        let column = |station: usize, way: Option<Way>| match way {
            Some(Way::Link(link)) => 1 + self.stations[station].outgoing.partition_point(|outgoing| *outgoing < link),
            _ => 0,
        };
        for route in &routes.0 {
            for (at, way) in route.ways.iter().filter(|step| step.0 != self.end(route.product)) {
                tables[at.0][row(route.product, *at)][column(at.0, Some(*way))] += route.part;
            }
        }
        for product in 0..self.products.len() {
            for (at, way) in self.quickest_ways(product, &self.stations_on(absent)) {
                let weights = &mut tables[at.0][row(product, at)];
                if weights.iter().all(|weight| *weight == 0.0) {
                    weights[column(at.0, way)] = 1.0;
                }
                let total: f64 = weights.iter().sum();
                weights.iter_mut().for_each(|weight| *weight *= RESOLUTION / total);
            }
        }
        tables.into_iter().map(|table| table.into_iter().map(|weight| weight.round() as u16).collect()).collect()
    }
}
