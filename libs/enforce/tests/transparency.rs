//! A contract that only forwards changes no trace, whether the network is interpreted or runs as native code.

use proptest::prelude::*;
use proptest::sample::Index;
use waterbear_sketch::{Twins, configure, plant, seeded};

/// It sends two values in one activation, so receivers sample the second for both.
const BURST: &str = "type Burst\n  in EI(D); D: BOOL\n  out EO(Q), LATE(Q); Q: BOOL\n  var Again: BOOL
  on EI => EO | Q := D; Again := TRUE;\n  on [Again] => LATE EO | Q := NOT Q; Again := FALSE;\n\n";

/// A type, its input events, its output events, its Boolean input and whether it has the output Q.
type Shape = (&'static str, &'static [&'static str], &'static [&'static str], Option<&'static str>, bool);
const SHAPES: [Shape; 7] = [
    ("E_SPLIT", &["EI"], &["EO1", "EO2"], None, false),
    ("E_T_FF", &["CLK"], &["EO"], None, true),
    ("E_D_FF", &["CLK"], &["EO"], Some("D"), true),
    ("E_SWITCH", &["EI"], &["EO0", "EO1"], Some("G"), false),
    ("E_REND", &["EI1", "EI2", "R"], &["EO"], None, false),
    ("E_SR", &["S", "R"], &["EO"], None, true),
    ("Burst", &["EI"], &["EO", "LATE"], Some("D"), true),
];

proptest! {
    #![proptest_config(seeded(80))]

    #[test]
    fn forwarding_leaves_the_trace_as_it_was(
        shapes in prop::collection::vec(prop::sample::select(&SHAPES[..]), 3..9),
        wires in prop::collection::vec(any::<[Index; 2]>(), 4..24),
        sources in prop::collection::vec(any::<Index>(), 9),
        named in prop::collection::vec(prop::collection::vec((any::<Index>(), 0..3usize), 1..5), 1..3),
        triggers in prop::collection::vec(any::<Index>(), 1..12),
    ) {
        let ports = |side: fn(&Shape) -> &[&str]| -> Vec<(usize, String)> {
            shapes.iter().enumerate().flat_map(|(at, shape)| side(shape).iter().map(move |port| (at, format!("B{at}.{port}")))).collect()
        };
        let (inputs, outputs) = (ports(|shape| shape.1), ports(|shape| shape.2));
        let with_q: Vec<usize> = (0..shapes.len()).filter(|at| shapes[*at].4).collect();
        let mut sketch = format!("{BURST}system\n");
        for (at, shape) in shapes.iter().enumerate() {
            sketch += &format!("use B{at}: {}\n", shape.0);
            if let Some(input) = shape.3.filter(|_| !with_q.is_empty()) {
                sketch += &format!("data B{}.Q > B{at}.{input}\n", sources[at].get(&with_q));
            }
        }
        // Events only go forwards, so that every chain ends. Data goes anywhere.
        for (from, to) in wires.iter().map(|[from, to]| (from.get(&outputs), to.get(&inputs))).filter(|(from, to)| from.0 < to.0) {
            sketch += &format!("wire {} > {}\n", from.1, to.1);
        }
        let mut contracts = String::new();
        for (number, events) in named.iter().enumerate() {
            contracts += &format!("contract C{number}\ninitial Q0\n");
            for (state, (event, step)) in (0..3).flat_map(|state| events.iter().map(move |event| (state, event))) {
                let (block, event) = event.get(&outputs);
                let guards: &[&str] = if shapes[*block].4 { &["[Q]", "[NOT Q]"] } else { &[""] };
                guards.iter().for_each(|guard| contracts += &format!("Q{state} -> Q{} forward {event}{guard}\n", (state + step) % 3));
            }
        }

        let plant = plant(&sketch);
        let (mut bare, mut enforced) = (Twins::start(configure(&plant, "")), Twins::start(configure(&plant, &contracts)));
        for trigger in triggers.iter().map(|trigger| &trigger.get(&inputs).1) {
            let expected = bare.send(&plant, trigger).map_err(TestCaseError::fail)?;
            prop_assert_eq!(enforced.send(&plant, trigger), Ok(expected), "{}\n{}", sketch, contracts);
        }
        prop_assert_eq!(enforced.interpreted.counters(), bare.interpreted.counters());
    }
}
