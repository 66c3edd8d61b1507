//! Random production lines, with a device for each station.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use waterbear_model::{Arrangement, WrittenRoute};
use waterbear_plant::Plant;
use waterbear_reconfigure::Migration;
use waterbear_sketch::{plant, seeded};

use crate::site::Site;

const FUNCTIONS: [&str; 3] = ["A", "B", "C"];
const STATIONS: usize = 5;
const LAST: usize = STATIONS - 1;

/// The stations stand in a row, and a robot reaches them all.
#[derive(Clone, Debug)]
struct Layout {
    /// For each station and function, its milliseconds if the station has it.
    times: Vec<Vec<Option<u64>>>,
    handling: u64,
    recipes: Vec<Vec<usize>>,
}

fn layouts() -> impl Strategy<Value = Layout> {
    let times = prop::collection::vec(prop::collection::vec(prop::option::of(4..12u64), FUNCTIONS.len()), STATIONS);
    let recipes = prop::collection::vec(prop::collection::vec(0..FUNCTIONS.len(), 1..4), 1..3);
    (times, 1..4u64, recipes)
        .prop_map(|(times, handling, recipes)| Layout { times, handling, recipes })
        .prop_filter("a function has no station", |layout| layout.can_do_without(STATIONS))
}

impl Layout {
    fn can_do_without(&self, lost: usize) -> bool {
        self.recipes.concat().iter().all(|step| (0..STATIONS).any(|at| at != lost && self.times[at][*step].is_some()))
    }

    /// Each function is a delay of the project's, so that the trace shows the work.
    fn sketch(&self) -> String {
        let (mut system, mut manifest) = ("system\nmap > Robot.R\n".to_owned(), String::new());
        for (at, times) in self.times.iter().enumerate() {
            system += &format!("map > D{at}.R\n");
            manifest += &format!("[[production.station]]\nname = 'S{at}'\ndevice = 'D{at}'\n");
            for (name, time) in FUNCTIONS.iter().zip(times).filter_map(|(name, time)| Some((name, (*time)?))) {
                system +=
                    &format!("use {name}{at}: E_DELAY\nset {name}{at}.DT := T#{time}ms\nmap {name}{at} > D{at}.R\n");
                manifest += &format!("functions.{name} = '{time}ms'\n");
                manifest += &format!("tools.{name} = {{ start = '{name}{at}.START', done = '{name}{at}.EO' }}\n");
            }
            manifest += &format!("[[production.link]]\nfrom = 'S{at}'\nto = 'Arm'\nboth_ways = true\n");
            if at < LAST {
                manifest += &format!("[[production.link]]\nfrom = 'S{at}'\nto = 'S{}'\ntime = '2ms'\n", at + 1);
            }
        }
        for (number, recipe) in self.recipes.iter().enumerate() {
            let steps: Vec<&str> = recipe.iter().map(|step| FUNCTIONS[*step]).collect();
            manifest += &format!("[[production.product]]\nname = 'P{number}'\nrecipe = {steps:?}\n");
        }
        let arm = format!("[[production.station]]\nname = 'Arm'\ndevice = 'Robot'\nhandling = '{}ms'", self.handling);
        format!("{system}\nmanifest\n[production]\nexit = 'S{LAST}'\n{manifest}{arm}")
    }

    /// The functions that were done on each finished workpiece. It must be a whole recipe.
    fn audit(&self, site: &Site) -> BTreeSet<i64> {
        let (mut work, mut finished) = (BTreeMap::<i64, Vec<usize>>::new(), BTreeSet::new());
        for event in &site.world.events {
            let (block, port) = event.port.split_once('.').unwrap();
            if let Some(tool) = port.strip_prefix("START") {
                let times = &self.times[block[1..].parse::<usize>().unwrap()];
                let mut functions = (0..FUNCTIONS.len()).filter(|function| times[*function].is_some());
                work.entry(event.data[1]).or_default().extend(functions.nth(tool.parse::<usize>().unwrap() - 1));
            } else if port == "GOOD" {
                assert!(self.recipes.contains(&work[&event.data[0]]), "{event:?} after {:?}", work[&event.data[0]]);
                assert!(block == format!("S{LAST}") && finished.insert(event.data[0]), "{event:?}");
            }
            assert_ne!(port, "SCRAP");
        }
        assert_eq!(site.world.faults, [""; 0]);
        finished
    }

    /// A route that takes the robot to the chosen station for each step.
    fn route(&self, product: usize, mut choices: impl Iterator<Item = usize>) -> WrittenRoute {
        let (mut path, mut here) = (vec!["S0".to_owned()], 0);
        let mut go = |to: usize, stop: String| {
            path.extend((to != here && to != here + 1).then(|| "Arm".to_owned()));
            path.push(stop);
            here = to;
        };
        for step in &self.recipes[product] {
            let able: Vec<usize> = (0..STATIONS).filter(|at| self.times[*at][*step].is_some()).collect();
            let station = able[choices.next().unwrap() % able.len()];
            go(station, format!("S{station}:{}", FUNCTIONS[*step]));
        }
        go(LAST, format!("S{LAST}"));
        WrittenRoute { product: format!("P{product}"), path, weight: 1.0 + choices.next().unwrap() as f64 }
    }
}

fn rate(plant: &Plant) -> f64 {
    let (line, routes) = plant.line.as_ref().unwrap();
    line.rate(routes, &plant.arrangement.absent)
}

/// Gives the number of workpieces that were finished meanwhile.
fn run(site: &mut Site, milliseconds: u64) -> f64 {
    let before = site.world.events.len();
    for _ in 0..milliseconds {
        site.clock.now.fetch_add(1_000_000, Relaxed);
        // Each tick fires one timer.
        for _ in 0..4 {
            site.names().iter().for_each(|name| site.tick(name));
            site.flush();
        }
        site.world.links.values_mut().for_each(|link| link.acknowledge());
    }
    site.world.events[before..].iter().filter(|event| event.port.ends_with(".GOOD")).count() as f64
}

fn fed(site: &Site) -> i64 {
    site.read("Feeder.OutPiece").parse().unwrap()
}

/// Both arrangements of a line that does without a station. With `lost`, that station's device is absent.
fn rerouted(layout: &Layout, station: usize, lost: bool) -> Site {
    let (normal, avoided) = (plant(&layout.sketch()), BTreeSet::from([format!("D{station}")]));
    let line = &normal.line.as_ref().unwrap().0;
    let routes = line.write(&line.plan(&avoided).unwrap());
    let absent = if lost { avoided } else { BTreeSet::new() };
    let adapted = normal.arranged(&Arrangement { absent, routes, ..Arrangement::default() }).unwrap();
    let migration =
        Migration::new([normal, adapted].map(Arc::new), &[], &waterbear_st::Source::new(""), &BTreeMap::new());
    Site::new(&Arc::new(migration.unwrap()), "", false)
}

#[test]
fn no_mix_of_routes_is_faster_than_the_planned_one() {
    let choices = prop::collection::vec(prop::collection::vec(0..60usize, 4), 40);
    proptest!(seeded(30), |(layout in layouts(), choices in choices)| {
        let normal = plant(&layout.sketch());
        let (line, products) = (&normal.line.as_ref().unwrap().0, layout.recipes.len());
        for mix in (products..5).flat_map(|size| choices.chunks_exact(size)) {
            let routes = mix.iter().enumerate().map(|(at, choice)| layout.route(at % products, choice.iter().copied()));
            let routes = line.read(&Arrangement { routes: routes.collect(), ..Arrangement::default() }).unwrap();
            prop_assert!(line.rate(&routes, &BTreeSet::new()) <= rate(&normal) * 1.0001);
        }
    });
}

#[test]
fn new_routes_give_their_rate_and_every_workpiece_on_the_line_still_gets_its_recipe() {
    let cases = (layouts(), 1..LAST).prop_filter("it is needed", |(layout, station)| layout.can_do_without(*station));
    proptest!(seeded(10), |((layout, station) in cases, delay in 0..20u64)| {
        let mut site = rerouted(&layout, station, false);
        for plant in [site.migration.old.clone(), site.migration.new.clone()] {
            run(&mut site, 300 + delay);
            let (made, planned) = (run(&mut site, 1000), 0.95 * rate(&plant));
            prop_assert!((made - planned).abs() <= 3.0 + 0.03 * planned, "{made} were made, not {planned}");
            site.finish();
        }
        site.trigger("Feeder_Takt.STOP");
        run(&mut site, 300);
        prop_assert_eq!(layout.audit(&site), (1..=fed(&site)).collect());
    });
}

#[test]
fn a_line_goes_on_around_a_dead_station() {
    let cases = (layouts(), 1..LAST).prop_filter("it is needed", |(layout, station)| layout.can_do_without(*station));
    proptest!(seeded(10), |((layout, station) in cases)| {
        let mut site = rerouted(&layout, station, true);
        run(&mut site, 200);
        site.devices.remove(&format!("D{station}"));
        run(&mut site, 50);
        site.finish();
        let first = fed(&site) + 1;
        run(&mut site, 100);
        let waiting = |site: &Site| site.world.posted_to(&format!("D{station}"));
        let before = waiting(&site);
        run(&mut site, 400);
        prop_assert_eq!(waiting(&site), before, "the links to the dead device still fill");
        site.trigger("Feeder_Takt.STOP");
        run(&mut site, 300);
        let finished = layout.audit(&site);
        prop_assert!(fed(&site) > first + 5 && (first..=fed(&site)).all(|piece| finished.contains(&piece)));
    });
}
