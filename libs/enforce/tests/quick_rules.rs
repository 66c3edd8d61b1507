//! Random rules on random networks do the same by every path: as native code, by short transitions, and by the update alone.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::Index;
use waterbear_engine::{Progress, Time};
use waterbear_model::Body;
use waterbear_plant::{Configuration, Plant};
use waterbear_sketch::{Log, Twins, configure, plant, seeded, send, start};

/// A source of commands. It sends two events that share a value, and then a third.
const TYPES: &str = "type Source\n  in EI(D), TWICE; D: BOOL\n  out EO(Q), ALSO(Q P), NEXT; Q: BOOL, P: BOOL
  on EI => EO NEXT | Q := D;\n  on TWICE => EO ALSO NEXT | P := P XOR Q; Q := NOT Q;\n
type Sink\n  in EI(A, B); A: BOOL, B: BOOL\n  out EO\n  var Seen: DINT
  on EI => EO | Seen := 5 * Seen + BOOL_TO_DINT(A) + 2 * BOOL_TO_DINT(B) + 1;\n\n";
const SOURCES: usize = 4;

/// In each, X stands for the command's block and Y for another.
const RULES: [&str; 18] = [
    "hold X.EO[Q] while Y.Q",
    "hold X.EO[Q] while NOT Y.Q",
    "hold X.EO[NOT Q] while Y.Q",
    "withdraw X.EO[Q] while Y.Q",
    "withdraw X.EO[Q] while Y.Q until Y.NEXT",
    "withdraw X.EO[Q] when Y.Q",
    "hold X.NEXT while Y.Q",
    "hold PinX.REQ[OUT] while PinY.OUT",
    "hold PinX.REQ[OUT] while since(PinY.OUT) < T#2ms",
    "withdraw PinX.REQ[OUT] while Y.Q",
    "hold X.ALSO[P] while Y.Q",
    "hold X.ALSO while NOT Y.Q",
    "hold X.EO[Q] while Y.Q until Y.NEXT",
    "withdraw X.EO[Q] when lasted(Y.Q) >= T#1ms while Y.Q",
    "hold X.EO[Q] while starts(X.Q, T#9ms) >= 2",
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
        sketch += &format!(
            "use Pin{at}: QX\nwire S{at}.EO > Pin{at}.REQ, Pin{at}.CNF > All.EI\ndata S{at}.Q > Pin{at}.OUT\n"
        );
        sketch += &format!("data S{at}.Q > K{at}.A, S{}.Q > K{at}.B\n", (at + 1) % SOURCES);
    }
    for [from, to] in chains.iter().filter(|[from, to]| from < to) {
        sketch += &format!("wire S{from}.NEXT > S{to}.TWICE\n");
    }
    let goal = goal.map_or(String::new(), |[a, b]| format!("[[goal]]\nname = 'g'\nnever = 'S{a}.Q AND S{b}.Q'\n"));
    format!("{sketch}manifest\n[bindings]\nQX = 'environment'\n{goal}")
}

#[derive(Clone, Debug)]
struct Case {
    network: String,
    contracts: String,
    triggers: Vec<String>,
}

fn cases() -> impl Strategy<Value = Case> {
    let rule = (any::<Index>(), 0..SOURCES, 1..SOURCES).prop_map(|(rule, command, distance)| {
        let other = (command + distance) % SOURCES;
        let rule = rule.get(&RULES).replace("PinX", &format!("Pin{command}")).replace("PinY", &format!("Pin{other}"));
        rule.replace("X.", &format!("S{command}.")).replace("Y.", &format!("S{other}."))
    });
    let trigger = (0..SOURCES, prop::sample::select(&["EI D=TRUE", "EI D=FALSE", "TWICE"][..]));
    let parts = (
        prop::collection::btree_set([0..SOURCES, 0..SOURCES], 0..4),
        prop::option::of([0..SOURCES, 0..SOURCES]),
        prop::collection::vec(prop::collection::vec(rule, 1..4), 1..3),
        prop::collection::vec(trigger.prop_map(|(source, event)| format!("S{source}.{event}")), 10..60),
    );
    parts.prop_map(|(chains, goal, contracts, triggers)| {
        let contract = |(number, rules): (usize, &Vec<String>)| format!("contract C{number}\n{}\n", rules.join("\n"));
        let contracts = contracts.iter().enumerate().map(contract).collect();
        Case { network: network(&Vec::from_iter(chains), goal), contracts, triggers }
    })
}

/// The enforcers alone, with or without their short transitions.
fn enforcers(plant: &Plant, contracts: &str, has_shortcuts: bool) -> Configuration {
    let (mut configuration, mut program) = (configure(plant, contracts), plant.program.clone());
    for enforcer in &configuration.enforcers {
        let mut attachment = enforcer.attachment.clone();
        let Body::Basic(basic) = &mut Arc::make_mut(&mut attachment.ty).body else { panic!() };
        basic
            .transitions
            .retain(|transition| has_shortcuts || transition.source != "Idle" || !transition.condition.contains('['));
        program.attach(attachment, plant.library()).unwrap();
    }
    configuration.program = Arc::new(program);
    configuration
}

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn native_rules_do_what_interpreted_ones_do(case in cases()) {
        let plant = plant(&case.network);
        let mut twins = Twins::start(configure(&plant, &case.contracts));
        for (millisecond, line) in (1..).zip(&case.triggers) {
            twins.send(&plant, line).and_then(|_| twins.wait(Time(millisecond * 1_000_000))).map_err(TestCaseError::fail)?;
        }
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn short_transitions_do_what_the_update_does(case in cases()) {
        let plant = plant(&case.network);
        let mut machines = [true, false].map(|has_shortcuts| start(&enforcers(&plant, &case.contracts, has_shortcuts)));
        for (millisecond, line) in (1..).zip(&case.triggers) {
            let [quick, slow] = machines.each_mut().map(|machine| {
                let mut log = Log(send(&plant, machine, line));
                while machine.advance(Time(millisecond * 1_000_000), &mut log) == Progress::Busy {
                    machine.run(100_000, &mut log);
                }
                log.0
            });
            prop_assert_eq!(quick, slow, "at {}", millisecond);
            let [quick, slow] = machines.each_ref().map(|machine| machine.memory());
            prop_assert_eq!(quick, slow, "at {}", millisecond);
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
