//! The built-in plants under their armed fixes, while their controllable blocks send anything at any time.

use std::collections::HashMap;

use waterbear_engine::{Machine, Observer, Progress, Sent, Time};
use waterbear_generate::{Depth, Situation, enforcers};
use waterbear_plant::{Plant, modelled};
use waterbear_simulation::built_in_plant;
use waterbear_sketch::{configure, stimulus};

const MISBEHAVIOURS: usize = 1000;
const SECOND: u64 = 1_000_000_000;

/// The Booleans that the receivers have, by `Block.PORT`.
type Values = HashMap<String, bool>;

struct Case {
    plant: &'static str,
    setup: &'static [&'static str],
    /// Each controllable event with its value.
    commands: &'static [&'static str],
    /// Whether an event has done harm, from the values before it and after it.
    harms: fn(&Values, &Values) -> bool,
    /// Only what is so at the end of a chain counts.
    by_chains: bool,
}

fn on(values: &Values, port: &str) -> bool {
    values.get(port) == Some(&true)
}

const CASES: [Case; 5] = [
    Case {
        plant: "cylinders",
        setup: &[],
        commands: &["Horizontal.CNF EXTEND", "Vertical.CNF EXTEND"],
        harms: |_, now| {
            let [horizontal, vertical] = [["Horizontal.EXTEND", "HorCyl.AWAY"], ["Vertical.EXTEND", "VerCyl.AWAY"]]
                .map(|ports| ports.map(|port| on(now, port)));
            horizontal[0] && vertical.contains(&true) || vertical[0] && horizontal[1]
        },
        by_chains: false,
    },
    Case {
        plant: "conveyor",
        setup: &["Ctrl1.SwitchOn"],
        commands: &["Feed1.Push Extend"],
        harms: |_, now| on(now, "Feed1.Extend") && on(now, "Station.Down"),
        by_chains: false,
    },
    Case {
        plant: "furnace",
        setup: &[],
        commands: &["Boost.CNF OUT"],
        harms: |_, now| on(now, "Boost.OUT"),
        by_chains: false,
    },
    Case {
        plant: "capping",
        setup: &[],
        commands: &["M3.EO Q"],
        harms: |before, now| on(now, "M3.Q") && !on(before, "M3.Q") && !on(now, "Arrival.OUT"),
        by_chains: false,
    },
    Case {
        plant: "mixing-tank",
        setup: &["TFP.T"],
        commands: &["TFP.EO Q"],
        harms: |_, now| on(now, "TFP.Q") && on(now, "TFD.Q"),
        by_chains: true,
    },
];

struct Receivers<'a> {
    case: &'a Case,
    values: Values,
    trace: Vec<String>,
    accidents: usize,
}

impl Observer for Receivers<'_> {
    fn sent(&mut self, event: &Sent) {
        let (before, name) = (self.values.clone(), event.name());
        let block = name.rsplit('.').nth(1).unwrap();
        self.values
            .extend(event.data().map(|(port, value)| (format!("{block}.{port}"), value.words.first() == Some(&1))));
        self.accidents += usize::from(!self.case.by_chains && (self.case.harms)(&before, &self.values));
        self.trace.push(event.json().to_string());
    }
}

/// Runs a plant for a minute, in which its blocks send so many random commands.
fn run<'a>(case: &'a Case, is_armed: bool, misbehaviours: usize) -> Receivers<'a> {
    let plant = Plant::load(modelled(built_in_plant(case.plant).unwrap())).unwrap();
    let situation = Situation { plant: &plant, contracts: &[], present: None, excluded: &[] };
    let fix = enforcers(&situation, &plant.policy.goals[0].name, Depth::Robust).unwrap().remove(0);
    let mut machine = Machine::new(configure(&plant, if is_armed { &fix.text } else { "" }).program);
    let (mut receivers, mut rng) =
        (Receivers { case, values: Values::new(), trace: Vec::new(), accidents: 0 }, fastrand::Rng::with_seed(61499));
    let mut inputs = Vec::from_iter(case.setup.iter().map(|line| (0, Some((*line).to_owned()))));
    inputs.extend(
        (0..misbehaviours)
            .map(|_| (rng.u64(..60 * SECOND), Some(format!("{}={}", rng.choice(case.commands).unwrap(), rng.bool())))),
    );
    inputs.push((60 * SECOND, None));
    inputs.sort();
    machine.start(None, &mut receivers);
    for (time, line) in inputs {
        loop {
            assert_eq!(machine.run(100_000, &mut receivers), Progress::Idle);
            let before = machine.now();
            if machine.next_deadline().is_none_or(|deadline| deadline > before) && case.by_chains {
                receivers.accidents += usize::from((case.harms)(&receivers.values, &receivers.values));
            }
            if machine.advance(Time(time), &mut receivers) == Progress::Idle {
                break;
            }
        }
        line.into_iter().for_each(|line| machine.stimulate(&stimulus(&plant, &line), &mut receivers));
    }
    receivers
}

#[test]
fn no_violating_event_reaches_a_receiver() {
    for case in &CASES {
        assert!(run(case, false, MISBEHAVIOURS).accidents > 0, "the misbehaviours do {} no harm", case.plant);
        assert_eq!(run(case, true, MISBEHAVIOURS).accidents, 0, "{}", case.plant);
    }
}

#[test]
fn with_no_fault_the_trace_is_that_of_the_plant_without_the_fix() {
    for case in &CASES {
        let [bare, armed] = [false, true].map(|is_armed| run(case, is_armed, 0).trace);
        assert!(bare == armed && (bare.len() > 100 || case.plant == "furnace"), "{}", case.plant);
    }
}
