//! Random rules on random networks do the same as native code and in the interpreter.

use proptest::prelude::*;
use proptest::sample::Index;
use waterbear_engine::Time;
use waterbear_sketch::{Twins, configure, plant, seeded};

/// A source of commands. It sends two events that share a value, and then a third.
const TYPES: &str = "type Source\n  in EI(D), TWICE; D: BOOL\n  out EO(Q), ALSO(Q), NEXT; Q: BOOL
  on EI => EO NEXT | Q := D;\n  on TWICE => EO ALSO NEXT | Q := NOT Q;\n
type Sink\n  in EI(A, B); A: BOOL, B: BOOL\n  out EO\n  var Seen: DINT
  on EI => EO | Seen := 5 * Seen + BOOL_TO_DINT(A) + 2 * BOOL_TO_DINT(B) + 1;\n\n";
const SOURCES: usize = 4;

/// In each, X stands for the command's block and Y for another.
const RULES: [&str; 10] = [
    "hold X.EO[Q] while Y.Q",
    "hold X.EO[Q] while NOT Y.Q",
    "hold X.EO[NOT Q] while Y.Q",
    "withdraw X.EO[Q] while Y.Q",
    "withdraw X.EO[Q] while Y.Q until Y.NEXT",
    "withdraw X.EO[Q] when Y.Q",
    "hold X.NEXT while Y.Q",
    "send X.EO(Q := TRUE) when Y.EO[NOT Q]",
    "hold X.EO[Q] while since(Y.Q) < T#3ms",
    "withdraw X.EO[Q] when lasted(X.Q AND Y.Q) >= T#2ms",
];

/// Each sink keeps a digest of all that it has sampled, in its order.
fn network(chains: &[[usize; 2]], goal: Option<[usize; 2]>) -> String {
    let mut sketch = format!("{TYPES}system\nuse All: Sink\ndata S0.Q > All.A, S1.Q > All.B\n");
    for at in 0..SOURCES {
        sketch += &format!(
            "use S{at}: Source, K{at}: Sink\nwire S{at}.EO > K{at}.EI, S{at}.ALSO > K{at}.EI, S{at}.EO > All.EI\n"
        );
        sketch += &format!("data S{at}.Q > K{at}.A, S{}.Q > K{at}.B\n", (at + 1) % SOURCES);
    }
    for [from, to] in chains.iter().filter(|[from, to]| from < to) {
        sketch += &format!("wire S{from}.NEXT > S{to}.TWICE\n");
    }
    sketch
        + &goal.map_or(String::new(), |[a, b]| format!("manifest\n[[goal]]\nname = 'g'\nnever = 'S{a}.Q AND S{b}.Q'\n"))
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn native_rules_do_what_interpreted_ones_do(
        chains in prop::collection::btree_set([0..SOURCES, 0..SOURCES], 0..4),
        goal in prop::option::of([0..SOURCES, 0..SOURCES]),
        contracts in prop::collection::vec(prop::collection::vec((any::<Index>(), 0..SOURCES, 1..SOURCES), 1..4), 1..3),
        triggers in prop::collection::vec((0..SOURCES, 0..3usize), 10..60),
    ) {
        let mut text = String::new();
        for (number, rules) in contracts.iter().enumerate() {
            text += &format!("contract C{number}\n");
            for (rule, command, distance) in rules {
                let other = (command + distance) % SOURCES;
                text += &(rule.get(&RULES).replace("X.", &format!("S{command}.")).replace("Y.", &format!("S{other}.")) + "\n");
            }
        }
        let plant = plant(&network(&Vec::from_iter(chains), goal));
        let mut twins = Twins::start(configure(&plant, &text));
        for (millisecond, (source, kind)) in (1..).zip(triggers) {
            let line = format!("S{source}.{}", ["EI D=TRUE", "EI D=FALSE", "TWICE"][kind]);
            let outcome = twins.send(&plant, &line).and_then(|_| twins.wait(Time(millisecond * 1_000_000)));
            prop_assert!(outcome.is_ok(), "{outcome:?}\n{text}");
        }
    }
}

/// Native code has room for only so many reports before it must tell of them.
#[test]
fn a_long_chain_reports_every_intervention() {
    let plant = plant(
        "system\nuse Go: E_SPLIT, T: E_T_FF, Door: E_SR, Count: E_CTU, More: E_SWITCH\nset Count.PV := 3000
wire Go.EO1 > T.CLK, Go.EO2 > Count.CU, Count.CUO > More.EI, More.EO0 > Go.EI\ndata Count.Q > More.G",
    );
    let configuration = configure(&plant, "contract C\nhold T.EO[Q] while NOT Door.Q\n");
    let mut twins = Twins::start(configuration);
    let trace = twins.send(&plant, "Go.EI").unwrap();
    assert_eq!(trace.iter().filter(|line| line.contains("T.EO")).count(), 1500);
}
