//! Changing the contracts of a running machine.

use proptest::prelude::*;
use waterbear_engine::{Machine, Time};
use waterbear_plant::{Change, Configuration};
use waterbear_sketch::{Log, configure, plant, seeded, send, start};

const PLANT: &str = "system
  use Count: E_CTU, Gate: E_SPLIT, Seen: UINT2UINT, Clock: E_CYCLE
  set Clock.DT := T#10ms
  wire Count.CUO > Seen.REQ
  data Count.CV > Seen.IN
";

/// Holds the counter's events until the gate opens, and closes after one.
fn holding(name: &str, gate: &str) -> String {
    format!(
        "contract {name}\ninitial Shut\nShut -> Shut buffer Count.CUO\nShut -> Open forward Gate.{gate}
        Open -> Open forward Gate.{gate}\nOpen -> Shut forward Count.CUO\n"
    )
}

fn switch(machine: &mut Machine, old: &Configuration, new: &Configuration) -> Vec<String> {
    let mut log = Log::default();
    Change::between(old, new).apply(machine, &mut log);
    machine.run(1000, &mut log);
    log.0
}

#[test]
fn whatever_comes_and_goes_no_event_is_lost_or_repeated() {
    let plant = plant(PLANT);
    let (a, b) = (holding("A", "EO1"), holding("B", "EO2"));
    let variant = a.replace("initial", "capacity 99\ninitial");
    let configurations = ["", &a, &b, &format!("{a}{b}"), &format!("{b}{a}"), &format!("{variant}{b}")]
        .map(|text| configure(&plant, text));
    proptest!(seeded(300), |(moves in prop::collection::vec(0..12usize, 0..60))| {
        let (mut machine, mut current, mut log, mut sent) = (start(&configurations[0]), 0, Vec::new(), 0);
        for next in moves.into_iter().chain([0]) {
            sent += usize::from(next > 7);
            log.extend(match next {
                0..6 => switch(&mut machine, &configurations[std::mem::replace(&mut current, next)], &configurations[next]),
                6..8 => send(&plant, &mut machine, "Gate.EI"),
                _ => send(&plant, &mut machine, "Count.CU"),
            });
        }
        let seen: Vec<usize> = log.iter().filter_map(|line| line.strip_prefix("Seen.CNF OUT=")?.parse().ok()).collect();
        prop_assert_eq!(seen, (1..=sent).collect::<Vec<_>>());
        prop_assert_eq!(machine.events_lost(), 0);
    });
}

#[test]
fn timers_and_the_enforcers_that_stay_keep_their_state() {
    let plant = plant(PLANT);
    let first = holding("A", "EO1");
    let (old, new) = (
        configure(&plant, &first),
        configure(&plant, &format!("contract Z\ninitial S\nS -> S forward Gate.EO2\n{first}")),
    );
    let mut machine = start(&old);
    send(&plant, &mut machine, "Clock.START");
    send(&plant, &mut machine, "Count.CU");
    machine.run_until(Time(25_000_000), 100, &mut ()).unwrap();

    assert_eq!(switch(&mut machine, &old, &new), [""; 0]);
    assert_eq!(machine.next_deadline(), Some(Time(30_000_000)));
    assert_eq!(
        send(&plant, &mut machine, "Gate.EI"),
        ["Gate.EO1", "Count.CUO Q=TRUE CV=1", "Gate.EO2", "Seen.CNF OUT=1"]
    );
}

#[test]
fn a_new_enforcer_starts_in_the_state_that_fits_the_present_values() {
    let plant = plant(PLANT);
    let contract = "contract Cap\ninitial Low\ninitial High when Count.CV >= 2 with Count.CUO(CV := 0)
        Low -> Low forward Count.CUO\nHigh -> High discard Count.CUO";
    let (old, new) = (configure(&plant, ""), configure(&plant, contract));
    for (counted, at_the_switch, afterwards) in [(1, 0, 2), (2, 2, 0)] {
        let mut machine = start(&old);
        for _ in 0..counted {
            send(&plant, &mut machine, "Count.CU");
        }
        assert_eq!(switch(&mut machine, &old, &new).len(), at_the_switch);
        assert_eq!(send(&plant, &mut machine, "Count.CU").len(), afterwards);
    }
}

const MOTOR: &str = "system\nuse Motor: BOOL2BOOL, Door: BOOL2BOOL, Reset: E_MERGE";

#[test]
fn a_trip_stays_latched_when_its_contract_is_edited() {
    let plant = plant(MOTOR);
    let trip = "withdraw Motor.CNF[OUT] while Door.OUT until Reset.EO";
    let old = configure(&plant, &format!("contract Trip\n{trip}"));
    let new = configure(&plant, &format!("contract Trip\nhold Motor.CNF[OUT] while since(Door.OUT) < T#0s\n{trip}"));
    for is_reset in [false, true] {
        let mut machine = start(&old);
        let lines = ["Motor.REQ IN=TRUE", "Door.REQ IN=TRUE", "Door.REQ IN=FALSE", "Reset.EI1"];
        lines[..3 + usize::from(is_reset)].iter().for_each(|line| _ = send(&plant, &mut machine, line));
        let starts = |trace: Vec<String>| trace.iter().filter(|line| line.contains("Motor.CNF")).count();
        assert_eq!(starts(switch(&mut machine, &old, &new)), 0);
        assert_eq!(starts(send(&plant, &mut machine, "Reset.EI1")), usize::from(!is_reset));
    }
}

#[test]
fn an_edited_count_of_starts_keeps_those_that_it_has_had() {
    let plant = plant(MOTOR);
    let [old, new] = ["T#1h", "T#2h"].map(|per| {
        configure(&plant, &format!("contract Few\nhold Motor.CNF[OUT] while starts(Motor.OUT, {per}) >= 4"))
    });
    let start_and_stop = |machine: &mut Machine| {
        let has_started = !send(&plant, machine, "Motor.REQ IN=TRUE").is_empty();
        send(&plant, machine, "Motor.REQ IN=FALSE");
        has_started
    };
    let mut machine = start(&old);
    assert!(start_and_stop(&mut machine) && start_and_stop(&mut machine));
    switch(&mut machine, &old, &new);
    assert_eq!([(); 2].map(|()| start_and_stop(&mut machine)), [true, false]);
}
