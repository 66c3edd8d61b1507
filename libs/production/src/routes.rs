//! The ways that workpieces take from the entry to the exit, and the rate that they allow.

use std::collections::BTreeSet;

use waterbear_model::{Arrangement, Diagnostic, WrittenRoute};

use crate::line::Line;

/// What a station does next with a workpiece.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Work,
    /// A position in [`Line::links`].
    Link(usize),
}

/// A workpiece's station, and how many steps of its recipe are done.
pub(crate) type Position = (usize, usize);

#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub(crate) product: usize,
    /// The part of all workpieces that take it.
    pub(crate) part: f64,
    pub(crate) ways: Vec<(Position, Way)>,
}

/// The routes that a line's workpieces take, each with its part of all workpieces.
#[derive(Clone, Debug)]
pub struct Routes(pub(crate) Vec<Route>);

impl Line {
    /// The ways on from a position, each with where it leads.
    pub(crate) fn ways(&self, product: usize, (at, done): Position) -> impl Iterator<Item = (Way, Position)> {
        let station = &self.stations[at];
        let work = station.next_function(&self.products[product], done).map(|_| (Way::Work, (at, done + 1)));
        work.into_iter()
            .chain(station.outgoing.iter().map(move |link| (Way::Link(*link), (self.links[*link].to, done))))
    }

    /// For how many seconds a way occupies its station, and its link. Links are numbered after the stations.
    pub(crate) fn loads(&self, product: usize, (at, done): Position, way: Way) -> Vec<(usize, f64)> {
        let station = &self.stations[at];
        match way {
            Way::Work => Vec::from_iter(
                station.next_function(&self.products[product], done).map(|function| (at, function.time.seconds())),
            ),
            Way::Link(link) => {
                vec![(at, station.handling.seconds()), (self.stations.len() + link, self.links[link].time.seconds())]
            }
        }
    }

    pub(crate) fn end(&self, product: usize) -> Position {
        (self.exit, self.products[product].recipe.len())
    }

    /// The busiest station or link, and the seconds that it needs for each workpiece.
    fn bottleneck(&self, routes: &Routes) -> (usize, f64) {
        let mut loads = vec![0.0; self.stations.len() + self.links.len()];
        for route in &routes.0 {
            for (resource, time) in route.ways.iter().flat_map(|(at, way)| self.loads(route.product, *at, *way)) {
                loads[resource] += route.part * time;
            }
        }
        loads.into_iter().enumerate().rev().max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    }

    /// The most workpieces a second that the routes allow. It is 0 if a route needs one of the `absent` devices.
    pub fn rate(&self, routes: &Routes, absent: &BTreeSet<String>) -> f64 {
        let down = self.stations_on(absent);
        let mut visited = routes.0.iter().flat_map(|route| &route.ways).map(|((station, _), _)| *station);
        if down[self.exit] || visited.any(|station| down[station]) { 0.0 } else { self.bottleneck(routes).1.recip() }
    }

    /// The name of what limits the rate.
    pub fn limit(&self, routes: &Routes) -> String {
        let (resource, name) = (self.bottleneck(routes).0, |station: usize| &self.stations[station].name);
        match resource.checked_sub(self.stations.len()).map(|link| &self.links[link]) {
            Some(link) => format!("the link from {} to {}", name(link.from), name(link.to)),
            None => name(resource).clone(),
        }
    }

    /// The routes in the form that an arrangement has them.
    pub fn write(&self, routes: &Routes) -> Vec<WrittenRoute> {
        let write = |route: &Route| {
            let (product, mut path) = (&self.products[route.product], vec![self.stations[self.entry].name.clone()]);
            for ((station, done), way) in &route.ways {
                let name = &self.stations[*station].name;
                match way {
                    Way::Link(link) => path.push(self.stations[self.links[*link].to].name.clone()),
                    Way::Work => {
                        path.pop_if(|last| last == name);
                        path.push(format!("{name}:{}", product.recipe[*done]));
                    }
                }
            }
            let weight = (route.part / self.part(route.product) * 1e6).round().max(1.0) / 1e6;
            WrittenRoute { product: product.name.clone(), path, weight }
        };
        routes.0.iter().map(write).collect()
    }

    /// Reads an arrangement's routes. It accepts only routes that make every product by its recipe, over links that
    /// exist, without the absent devices.
    pub fn read(&self, arrangement: &Arrangement) -> Result<Routes, Diagnostic> {
        let down = self.stations_on(&arrangement.absent);
        let read = |written: &WrittenRoute| {
            let refuse = |cause| Arrangement::problem(format!("a route of {} {cause}", written.product));
            self.follow(written, &down).map_err(refuse)
        };
        let mut routes: Vec<Route> = arrangement.routes.iter().map(read).collect::<Result<_, _>>()?;
        for (position, product) in self.products.iter().enumerate() {
            let total: f64 = routes.iter().filter(|route| route.product == position).map(|route| route.part).sum();
            if total == 0.0 {
                return Err(Arrangement::problem(format!("{} has no route", product.name)));
            }
            let of_product = routes.iter_mut().filter(|route| route.product == position);
            of_product.for_each(|route| route.part *= self.part(position) / total);
        }
        Ok(Routes(routes))
    }

    fn follow(&self, written: &WrittenRoute, down: &[bool]) -> Result<Route, String> {
        let product = self.products.iter().position(|product| product.name.eq_ignore_ascii_case(&written.product));
        let (product, mut ways, mut at) =
            (product.ok_or("is for no product of this line")?, Vec::new(), (self.entry, 0));
        if !(1e-9..=1e9).contains(&written.weight) {
            return Err(format!("has the weight {}", written.weight));
        }
        for stop in &written.path {
            let (name, function) =
                stop.split_once(':').map_or((&**stop, None), |(name, function)| (name, Some(function)));
            let station = self.stations.iter().position(|station| station.name.eq_ignore_ascii_case(name.trim()));
            let station = station.ok_or_else(|| format!("names {name}, which is no station"))?;
            if down[station] || down[at.0] {
                return Err(format!(
                    "needs {}, whose device is absent",
                    self.stations[if down[station] { station } else { at.0 }].name
                ));
            } else if station != at.0 {
                let link = self.link_between(at.0, station);
                let link = link.ok_or_else(|| format!("has no link from {} to {name}", self.stations[at.0].name))?;
                ways.push((at, Way::Link(link)));
                at.0 = station;
            }
            if let Some(function) = function {
                let next = self.stations[station].next_function(&self.products[product], at.1);
                if !next.is_some_and(|next| next.name.eq_ignore_ascii_case(function.trim())) {
                    return Err(format!("has {stop}, which is not the next step or not a function of that station"));
                }
                ways.push((at, Way::Work));
                at.1 += 1;
            }
        }
        let route = (at == self.end(product)).then_some(Route { product, part: written.weight, ways });
        route.ok_or_else(|| format!("does not end at {} with the whole recipe done", self.stations[self.exit].name))
    }
}
