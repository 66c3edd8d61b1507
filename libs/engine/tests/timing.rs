//! What other runtimes get wrong about time and about events that follow each other closely.

use waterbear_engine::{Progress, Time};
use waterbear_model::PortKind;
use waterbear_sketch::{Twins, configure, plant, send, start};

#[test]
fn a_cycle_does_not_drift_however_late_the_clock_is_read() {
    let plant = plant("system\nuse T: E_CYCLE\nset T.DT := T#1ms");
    let mut machine = start(&configure(&plant, "").accelerated());
    send(&plant, &mut machine, "T.START");
    for late in (0..10_000_000_000).step_by(1_370_001).chain([10_000_000_000]) {
        while machine.advance(Time(late), &mut ()) == Progress::Busy {}
    }
    assert_eq!(machine.occurrences(plant.flat().port("T.EO", &[PortKind::EventOutput]).unwrap()), 10_000);
    assert_eq!(machine.next_deadline(), Some(Time(10_001_000_000)));
}

#[test]
fn a_monitor_sees_a_value_that_is_withdrawn_within_the_activation() {
    let plant = plant(
        "type Blink\nin REQ\nout CNF(Q); Q: BOOL\non REQ => CNF | Q := TRUE;\non [Q] => CNF | Q := FALSE;\n
system\nuse B: Blink\n\nmanifest\n[[goal]]\nname = \"Dark\"\nnever = \"B.Q\"",
    );
    let log = Twins::start(configure(&plant, "")).send(&plant, "B.REQ").unwrap();
    assert_eq!(log, ["B.CNF Q=TRUE", "violated Dark", "B.CNF Q=FALSE"]);
}
