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
