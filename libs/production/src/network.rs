//! Adds a line's blocks, their parameters and their connections to a system.

use std::collections::BTreeSet;

use waterbear_engine::Time;
use waterbear_model::{
    Application, Connection, ConnectionKind, Instance, InstanceKind, Location, Mapping, Network, Parameter, System,
};

use crate::blocks::{feeder_type, station_type};
use crate::line::{Function, Line, Station};
use crate::routes::Routes;

/// The part of the best rate at which workpieces are fed in. The rest lets a backlog drain.
const UTILISATION: f64 = 0.95;
const FEEDER: &str = "Feeder";

struct Drawing<'a> {
    application: &'a mut Application,
    mappings: &'a mut Vec<Mapping>,
}

fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    format!("[{}]", items.into_iter().map(|element| element.to_string()).collect::<Vec<_>>().join(", "))
}

fn literal(time: Time) -> String {
    format!("T#{time}")
}

impl Drawing<'_> {
    /// On the resource of `home`.
    fn block(&mut self, name: &str, ty: String, parameters: Vec<(&str, String)>, home: &Station) {
        let at = || home.at.clone();
        let parameters =
            parameters.into_iter().map(|(name, value)| Parameter { name: name.to_owned(), value, at: at() });
        let instance = Instance {
            name: name.to_owned(),
            kind: InstanceKind::Typed(ty),
            parameters: parameters.collect(),
            at: at(),
        };
        self.application.network.instances.push(instance);
        let from = format!("{}.{name}", self.application.name);
        self.mappings.extend(home.place.as_ref().map(|place| Mapping { from, to: place.join("."), at: at() }));
    }

    fn connect(&mut self, kind: ConnectionKind, from: String, to: String, at: &Location) {
        self.application.network.connections.push(Connection { at: at.clone(), ..Connection::new(kind, from, to) });
    }

    fn station(&mut self, name: &str, shape: [usize; 4], parameters: Vec<(&str, String)>, home: &Station) {
        let timer = format!("{name}_Timer");
        self.block(name, station_type(shape), parameters, home);
        self.block(&timer, "E_DELAY".to_owned(), Vec::new(), home);
        self.connect(ConnectionKind::Event, format!("{name}.WAIT"), format!("{timer}.START"), &home.at);
        self.connect(ConnectionKind::Event, format!("{timer}.EO"), format!("{name}.ELAPSED"), &home.at);
        self.connect(ConnectionKind::Data, format!("{name}.DT"), format!("{timer}.DT"), &home.at);
    }

    /// From a block's output event to one of a station's numbered inputs.
    fn hand_over(&mut self, (from, event): (&str, &str), (to, input): (&str, usize), at: &Location) {
        self.connect(ConnectionKind::Event, format!("{from}.{event}"), format!("{to}.IN{input}"), at);
        let number = event.trim_start_matches("OUT");
        for value in ["Stage", "Piece"] {
            self.connect(
                ConnectionKind::Data,
                format!("{from}.Out{value}{number}"),
                format!("{to}.{value}{input}"),
                at,
            );
        }
    }
}

impl Line {
    /// The time between two workpieces that are fed in.
    pub fn takt(&self, routes: &Routes) -> Time {
        Time((1e6 / (UTILISATION * self.rate(routes, &BTreeSet::new()))).ceil() as u64 * 1000)
    }

    /// The name of the event that marks a finished workpiece.
    pub fn output(&self) -> String {
        format!("{}.GOOD", self.stations[self.exit].name)
    }

    /// Adds the line's blocks, parameters, connections and mappings to a system, so that workpieces take these routes.
    /// One that is off them avoids the `absent` devices where it can.
    pub fn build(&self, routes: &Routes, absent: &BTreeSet<String>, system: &mut System) {
        if system.applications.is_empty() {
            let (name, at) = ("Line".to_owned(), system.at.clone());
            system.applications.push(Application { name, network: Network::default(), at });
        }
        let mut drawing =
            Drawing { application: &mut system.applications[self.application], mappings: &mut system.mappings };
        self.draw_feeder(routes, &mut drawing);
        for (position, table) in self.tables(routes, absent).into_iter().enumerate() {
            self.draw_station(position, table, &mut drawing);
        }
        for (position, link) in self.links.iter().enumerate() {
            let (from, to) = (&self.stations[link.from], &self.stations[link.to]);
            let number = |links: &[usize]| 1 + links.partition_point(|link| *link < position);
            let (output, input) = (format!("OUT{}", number(&from.outgoing)), number(&to.incoming));
            if link.time.0 == 0 {
                drawing.hand_over((&from.name, &output), (&to.name, input), &from.at);
                continue;
            }
            let (name, onward) = (format!("{}_to_{}", from.name, to.name), list([0, 1].repeat(self.stages())));
            drawing.station(
                &name,
                [1, 1, 0, self.stages()],
                vec![("PLAN", onward), ("HANDLING", literal(link.time))],
                from,
            );
            drawing.hand_over((&from.name, &output), (&name, 1), &from.at);
            drawing.hand_over((&name, "OUT1"), (&to.name, input), &from.at);
        }
    }

    fn draw_feeder(&self, routes: &Routes, drawing: &mut Drawing) {
        let (entry, [start, takt]) =
            (&self.stations[self.entry], ["Start", "Takt"].map(|suffix| format!("{FEEDER}_{suffix}")));
        let (shares, stages) =
            (self.products.iter().map(|product| product.share), self.products.iter().map(|product| product.first));
        drawing.block(&start, "E_RESTART".to_owned(), Vec::new(), entry);
        drawing.block(&takt, "E_CYCLE".to_owned(), vec![("DT", literal(self.takt(routes)))], entry);
        drawing.block(
            FEEDER,
            feeder_type(self.products.len()),
            vec![("SHARES", list(shares)), ("FIRST", list(stages))],
            entry,
        );
        drawing.connect(ConnectionKind::Event, format!("{start}.COLD"), format!("{takt}.START"), &entry.at);
        drawing.connect(ConnectionKind::Event, format!("{takt}.EO"), format!("{FEEDER}.REQ"), &entry.at);
        drawing.hand_over((FEEDER, "OUT"), (&entry.name, entry.incoming.len() + 1), &entry.at);
    }

    fn draw_station(&self, position: usize, table: Vec<u16>, drawing: &mut Drawing) {
        let station = &self.stations[position];
        let tooled: Vec<&Function> = station.functions.iter().filter(|function| function.tool.is_some()).collect();
        let (mut times, mut tools) = (Vec::new(), Vec::new());
        for product in &self.products {
            for function in (0..product.recipe.len()).map(|done| station.next_function(product, done)) {
                times.push(literal(function.map_or(Time(0), |function| function.time)));
                let tool = function.and_then(|function| tooled.iter().position(|other| other.name == function.name));
                tools.push(tool.map_or(0, |tool| tool as i32 + 1));
            }
            times.push(literal(Time(0)));
            tools.push(-1);
        }
        let inputs = station.incoming.len() + usize::from(position == self.entry);
        let (shape, handling) =
            ([inputs, station.outgoing.len(), tooled.len(), self.stages()], literal(station.handling));
        let parameters =
            vec![("PLAN", list(table)), ("WORK", list(times)), ("TOOL", list(tools)), ("HANDLING", handling)];
        drawing.station(&station.name, shape, parameters, station);
        for (number, [(start, here), (done, there)]) in (1..).zip(tooled.iter().flat_map(|function| &function.tool)) {
            drawing.connect(ConnectionKind::Event, format!("{}.START{number}", station.name), start.clone(), here);
            drawing.connect(ConnectionKind::Event, done.clone(), format!("{}.DONE{number}", station.name), there);
        }
    }
}
