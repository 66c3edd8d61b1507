//! Learnt probabilities against the ones that the traces were drawn with.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};
use waterbear_enforce::{Events, Pattern, Quantity};
use waterbear_plant::Plant;
use waterbear_sketch::{configure, plant, seeded};
use waterbear_verify::{Data, Estimate, Learner, Limits};

use crate::networks::{networks, verifier};

fn learner(plant: &Plant, data: Option<Data>) -> Learner {
    verifier(plant, &configure(plant, ""), data, true).study(None).unwrap().finest
}

fn feed(plant: &Plant, learner: &mut Learner, name: &str) {
    learner.observe(plant.flat().sent_events(name).unwrap()[0]).unwrap();
}

fn probability(plant: &Plant, learner: &Learner, text: &str) -> Estimate {
    let pattern = Pattern::parse(text, &Default::default(), plant.flat()).unwrap();
    learner.estimate(&Quantity::Probability(pattern), &Limits::default()).unwrap()
}

fn share(plant: &Plant, learner: &Learner, text: &str) -> Estimate {
    let part = Events::parse(text, &Default::default(), plant.flat()).unwrap();
    learner.estimate(&Quantity::Share { part, among: Events::ALL }, &Limits::default()).unwrap()
}

fn random() -> impl FnMut(u32) -> u32 {
    let mut source = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    move |below| source.next_u32() % below
}

#[test]
fn the_interval_holds_the_true_value_about_as_often_as_it_claims() {
    let (plant, mut draw, mut covered) =
        (plant("system\nuse S: E_SWITCH, T: E_SWITCH\nwire S.EO1 > T.EI"), random(), [0; 2]);
    for _ in 0..400 {
        let mut learner = learner(&plant, Some(Data::States));
        for _ in 0..150 {
            let names: &[&str] = match (draw(10) < 4, draw(10) < 7) {
                (true, _) => &["S.EO0"],
                (_, true) => &["S.EO1", "T.EO0"],
                _ => &["S.EO1", "T.EO1"],
            };
            names.iter().for_each(|name| feed(&plant, &mut learner, name));
        }
        let estimates = [
            (probability(&plant, &learner, "(not T.EO1)* . S.EO0"), 0.4 / (1.0 - 0.6 * 0.7)),
            (share(&plant, &learner, "T.EO1"), 0.18 / 1.6),
        ];
        for (count, (estimate, truth)) in covered.iter_mut().zip(estimates) {
            *count += usize::from(estimate.interval(Estimate::USUAL).contains(&truth));
        }
    }
    assert!(covered.iter().all(|count| (368..=396).contains(count)), "{covered:?} of 400");
}

#[test]
fn one_sample_gives_little_confidence_and_no_choice_gives_all() {
    let plant = plant("system\nuse Boot: E_RESTART, S: E_SWITCH");
    let mut learner = learner(&plant, None);
    ["Boot.COLD", "S.EO0"].iter().for_each(|name| feed(&plant, &mut learner, name));
    assert_eq!(probability(&plant, &learner, "Boot.COLD"), Estimate { value: 1.0, weight: f64::INFINITY });
    assert_eq!(probability(&plant, &learner, "true . S.EO0"), Estimate { value: 1.0, weight: 1.0 });
}

/// A walk on 1,000 positions, which is more than elimination takes. Each step leaves the walk with a chance of 1 in 50.
#[test]
fn a_large_component_is_solved_by_iteration() {
    let wheel = "type Wheel\nin Turn, Jam, Drop\nout Home, Moved, Jammed, Dropped\nvar N: INT
on Turn[N = 9] => Home | N := 0;\non Turn => Moved | N := N + 1;\non Jam => Jammed\non Drop => Dropped\n\n";
    let (plant, mut draw) = (plant(&format!("{wheel}system\nuse A: Wheel, B: Wheel, C: Wheel")), random());
    let (mut learner, mut positions) = (learner(&plant, Some(Data::Exact)), [0; 3]);
    assert_eq!(learner.language.states(), 1000);
    let ports: BTreeMap<(usize, &str), _> = (0..3)
        .flat_map(|at| ["Home", "Moved", "Jammed", "Dropped"].map(|event| (at, event)))
        .map(|(at, event)| {
            ((at, event), plant.flat().sent_events(&format!("{}.{event}", ["A", "B", "C"][at])).unwrap()[0])
        })
        .collect();
    let mut jams = 0.0;
    for _ in 0..1_000_000 {
        let at = draw(3) as usize;
        let event = match draw(200) {
            0 => "Jammed",
            1..4 => "Dropped",
            _ => (positions[at] = (positions[at] + 1) % 10, if positions[at] == 0 { "Home" } else { "Moved" }).1,
        };
        jams += f64::from(event == "Jammed");
        learner.observe(ports[&(at, event)]).unwrap();
    }
    let (jam, drop) = ("(A.Jammed | B.Jammed | C.Jammed)", "(A.Dropped | B.Dropped | C.Dropped)");
    let [first, second] =
        [(jam, drop), (drop, jam)].map(|(a, b)| probability(&plant, &learner, &format!("(not {b})* . {a}")));
    assert!(first.interval(Estimate::STRICT).contains(&0.25) && first.weight > 100.0, "{first:?}");
    assert!((first.value + second.value - 1.0).abs() < 1e-8);
    assert!((share(&plant, &learner, jam).value - jams / 1e6).abs() < 1e-6);
}

#[test]
fn a_trace_from_the_middle_of_a_run_finds_its_place() {
    let plant = plant("system\nuse S: E_SPLIT_3");
    let mut learner = learner(&plant, None);
    learner.begin(false);
    ["S.EO2", "S.EO3", "S.EO1"].iter().cycle().take(30).for_each(|name| feed(&plant, &mut learner, name));
    assert!((share(&plant, &learner, "S.EO1").value - 1.0 / 3.0).abs() < 1e-12);
    assert!(learner.observe(plant.flat().sent_events("S.EO1").unwrap()[0]).is_err());
}

/// By Moore's algorithm, on the exported automaton.
#[test]
fn the_automaton_is_deterministic_and_no_two_of_its_states_allow_the_same() {
    proptest!(seeded(40), |(sketch in networks())| {
        let (plant, mut text) = (plant(&sketch), Vec::new());
        let learner = learner(&plant, Some(Data::Exact));
        learner.write_aut(plant.flat(), &mut text).unwrap();
        let mut edges = vec![BTreeMap::new(); learner.language.states()];
        for line in std::str::from_utf8(&text).unwrap().lines().skip(1) {
            let [from, event, to] = line.trim_matches(['(', ')']).split(", ").collect::<Vec<_>>()[..] else { panic!("{line}") };
            prop_assert!(edges[from.parse::<usize>().unwrap()].insert(event, to.parse::<usize>().unwrap()).is_none());
        }
        let (mut classes, mut count) = (vec![0; edges.len()], 0);
        loop {
            let mut known = BTreeMap::new();
            classes = edges.iter().map(|leaving| {
                let next = known.len();
                *known.entry(Vec::from_iter(leaving.iter().map(|(event, to)| (*event, classes[*to])))).or_insert(next)
            }).collect();
            if std::mem::replace(&mut count, known.len()) == known.len() {
                break;
            }
        }
        prop_assert_eq!(count, edges.len());
    });
}

#[test]
fn the_finer_model_counts_once_it_has_samples_enough() {
    let plant = plant("system\nuse S: E_SWITCH, Latch: E_SR\nwire S.EO0 > Latch.S, S.EO1 > Latch.R");
    let mut study = verifier(&plant, &configure(&plant, ""), None, true).study(None).unwrap();
    let pattern =
        Quantity::Probability(Pattern::parse("S.EO0 . Latch.EO . S.EO1", &Default::default(), plant.flat()).unwrap());
    let mut after = |rounds: usize| {
        let names = ["S.EO0", "Latch.EO", "S.EO1", "Latch.EO"].iter().cycle().take(4 * rounds);
        names.for_each(|name| study.observe(plant.flat().sent_events(name).unwrap()[0]).unwrap());
        study
            .estimate(&pattern, &Limits::default())
            .map(|(estimate, from)| (estimate.value, from.language.extent.data))
            .unwrap()
    };
    assert_eq!([after(2), after(30)], [(0.25, Data::States), (1.0, Data::Booleans)]);
}
