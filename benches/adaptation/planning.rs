//! Production plans for large lines.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::median;

/// Ten rows of ten stations, each with two of 20 functions and a device of its own, and conveyors both ways between
/// neighbours. Each product has a recipe of ten steps.
fn grid(products: usize) -> String {
    let (mut system, mut manifest) = ("system\n".to_owned(), "[production]\n".to_owned());
    for at in 0..100 {
        system += &format!("map > D{at}.R\n");
        manifest += &format!("[[production.station]]\nname = 'S{at}'\ndevice = 'D{at}'\nhandling = '200ms'\n");
        for (function, seconds) in [(at * 7 % 20, 5 + at % 7), ((at * 7 + 1 + at / 20) % 20, 6 + at % 5)] {
            manifest += &format!("functions.F{function} = '{seconds}s'\n");
        }
        for to in [(at % 10 < 9).then_some(at + 1), (at < 90).then_some(at + 10)].into_iter().flatten() {
            manifest += &format!("[[production.link]]\nfrom = 'S{at}'\nto = 'S{to}'\ntime = '1s'\nboth_ways = true\n");
        }
    }
    for product in 0..products {
        let recipe: Vec<String> = (0..10).map(|step| format!("F{}", (3 * step + 7 * product) % 20)).collect();
        manifest += &format!("[[production.product]]\nname = 'P{product}'\nrecipe = {recipe:?}\n");
    }
    format!("{system}\nmanifest\n{manifest}")
}

/// A row in which five neighbours can do each of 20 steps, with conveyors to the next station and the one after.
fn flow_line() -> String {
    let (mut system, mut manifest) = ("system\n".to_owned(), "[production]\n".to_owned());
    for at in 0..100 {
        system += &format!("map > D{at}.R\n");
        manifest += &format!("[[production.station]]\nname = 'S{at}'\ndevice = 'D{at}'\n");
        manifest += &format!("functions.F{} = '{}s'\n", at / 5, 5 + at % 7);
        for to in [at + 1, at + 2].into_iter().filter(|to| *to < 100) {
            manifest += &format!("[[production.link]]\nfrom = 'S{at}'\nto = 'S{to}'\ntime = '1s'\n");
        }
    }
    let recipe: Vec<String> = (0..20).map(|step| format!("F{step}")).collect();
    format!("{system}\nmanifest\n{manifest}[[production.product]]\nname = 'P'\nrecipe = {recipe:?}\n")
}

/// For the routes without one station, and for those turned into a program.
fn times(sketch: &str) -> [Duration; 2] {
    let plant = waterbear_sketch::plant(sketch);
    let configuration = plant.configure(&[], None).expect("a configuration");
    let round = |station: usize| {
        let (absent, began) = (BTreeSet::from([format!("D{station}")]), Instant::now());
        let found = waterbear_generate::arrangements(&plant, &configuration, &absent, &BTreeSet::new());
        let planned = began.elapsed();
        plant.arranged(&found.expect("routes")[0].arrangement).expect("a plant");
        [planned, began.elapsed()]
    };
    let rounds = [12, 34, 45, 67, 88].map(round);
    [0, 1].map(|at| median(rounds.iter().map(|round| round[at]).collect()))
}

pub fn report() {
    for (name, sketch) in [("a row", flow_line()), ("a grid", grid(1)), ("a grid with three products", grid(3))] {
        let [planned, built] = times(&sketch);
        println!("100 stations in {name}: routes in {planned:.1?}, and as blocks after {built:.1?}");
    }
}
