//! Contracts for random goals, run in the engine against sources that send anything at any time.

use proptest::prelude::*;
use waterbear_generate::{Depth, Situation, enforcers};
use waterbear_plant::{Change, Plant};
use waterbear_sketch::{Log, configure, plant, seeded, send, start};
use waterbear_verify::{Cause, Limits, Verdict, review};

const SOURCES: usize = 4;
type Values = [i64; SOURCES];

/// Sources 0 to 2 send a Boolean, and source 3 a level with a threshold of 2.
fn high(values: Values, source: usize) -> bool {
    values[source] > if source == 3 { 2 } else { 0 }
}

/// A disjunction of conjunctions of conditions, each of which is a source and the truth it must have.
#[derive(Clone, Debug)]
struct Never(Vec<Vec<(usize, bool)>>);

impl Never {
    fn violated(&self, values: Values) -> bool {
        self.0.iter().any(|terms| terms.iter().all(|(source, truth)| high(values, *source) == *truth))
    }

    fn sketch(&self, controllable: [bool; SOURCES]) -> String {
        let term = |(source, truth): &(usize, bool)| {
            format!(
                "{}{}",
                if *truth { "" } else { "NOT " },
                if *source == 3 { "(S3.OUT > 2)".to_owned() } else { format!("S{source}.OUT") }
            )
        };
        let never: Vec<String> =
            self.0.iter().map(|terms| terms.iter().map(term).collect::<Vec<_>>().join(" AND ")).collect();
        let events: Vec<String> = (0..SOURCES).filter(|at| controllable[*at]).map(|at| format!("S{at}.CNF")).collect();
        format!(
            "system\nuse S0: BOOL2BOOL, S1: BOOL2BOOL, S2: BOOL2BOOL, S3: INT2INT
manifest\n[[goal]]\nname = 'g'\nnever = '{}'\n[adaptation]\ncontrollable = {events:?}",
            never.join(" OR ")
        )
    }

    fn reads(&self, source: usize) -> bool {
        self.0.iter().flatten().any(|term| term.0 == source)
    }
}

fn contract(plant: &Plant) -> Option<String> {
    let situation = Situation { plant, contracts: &[], present: None, excluded: &[] };
    Some(enforcers(&situation, "g", Depth::Robust).ok()?.remove(0).text)
}

fn goals() -> impl Strategy<Value = Never> {
    // Each conjunction needs one condition to be true, so that the plant starts safe.
    let terms =
        prop::sample::subsequence((0..SOURCES).collect::<Vec<_>>(), 2..4).prop_shuffle().prop_flat_map(|sources| {
            prop::collection::vec(prop::bool::weighted(0.7), sources.len()).prop_map(move |truths| {
                sources
                    .iter()
                    .zip(truths)
                    .enumerate()
                    .map(|(at, (source, truth))| (*source, truth || at == 0))
                    .collect()
            })
        });
    prop::collection::vec(terms, 1..4).prop_map(Never)
}

fn commands() -> impl Strategy<Value = Vec<(usize, i64)>> {
    prop::collection::vec(
        (0..SOURCES, 0..6i64).prop_map(|(source, value)| (source, if source == 3 { value } else { value % 2 })),
        0..40,
    )
}

fn deliveries(log: &[String]) -> Vec<(usize, i64)> {
    let value = |text: &str| text.parse().unwrap_or(i64::from(text == "TRUE"));
    log.iter()
        .filter_map(|line| line.strip_prefix('S')?.split_once(".CNF OUT="))
        .map(|(source, text)| (source.parse().unwrap(), value(text)))
        .collect()
}

fn with(mut values: Values, source: usize, value: i64) -> Values {
    values[source] = value;
    values
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_command_is_delivered_as_soon_as_it_is_safe_and_never_once_withdrawn(never in goals(), commands in commands()) {
        let plant = plant(&never.sketch([true; SOURCES]));
        let text = contract(&plant).unwrap();
        let mut machine = start(&configure(&plant, &text));
        let (mut wanted, mut delivered) = (Values::default(), Values::default());
        for (source, value) in commands {
            wanted[source] = value;
            let safe_now = !never.violated(with(delivered, source, value));
            let sent = deliveries(&send(&plant, &mut machine, &format!("S{source}.REQ IN={value}")));
            prop_assert_eq!(sent.first().copied(), safe_now.then_some((source, value)), "{}", text);
            for (source, value) in sent {
                delivered[source] = value;
                prop_assert_eq!(value, wanted[source], "a stale command\n{}", text);
                prop_assert!(!never.violated(delivered), "{}", text);
            }
            for source in (0..SOURCES).filter(|at| wanted[*at] != delivered[*at]) {
                prop_assert!(never.violated(with(delivered, source, wanted[source])), "a safe command is held\n{}", text);
            }
        }
    }

    #[test]
    fn uncontrollable_events_pass_and_the_goal_holds_from_any_switch_on(
        never in goals(), controllable in prop::array::uniform4(prop::bool::weighted(0.7)), before in commands(), after in commands()
    ) {
        let plant = plant(&never.sketch(controllable));
        let Some(text) = contract(&plant) else {
            prop_assert!((0..SOURCES).any(|at| never.reads(at) && !controllable[at]));
            return Ok(());
        };
        let (old, new) = (configure(&plant, ""), configure(&plant, &text));
        for at in (0..SOURCES).filter(|at| !controllable[*at]) {
            let event = plant.flat().port(&format!("S{at}.CNF"), &[waterbear_model::PortKind::EventOutput]).unwrap();
            prop_assert!(!new.enforcers[0].automaton.touches(event, &plant.program, plant.library()), "{}", text);
        }
        let (mut machine, mut delivered) = (start(&old), Values::default());
        for (source, value) in before {
            send(&plant, &mut machine, &format!("S{source}.REQ IN={value}"));
            delivered[source] = value;
        }
        let mut log = Log::default();
        Change::between(&old, &new).apply(&mut machine, &mut log);
        deliveries(&log.0).into_iter().for_each(|(source, value)| delivered[source] = value);
        // With every command at rest, what the uncontrollable sources sent may still violate the goal.
        let hopeless = (0..16).any(|bits: usize| never.violated(std::array::from_fn(|at| if controllable[at] { 0 } else { 3 * (bits >> at & 1) as i64 })));
        prop_assume!(!hopeless);
        prop_assert!(!never.violated(delivered), "the switch leaves the goal violated\n{}", text);
        for (source, value) in after {
            let log = send(&plant, &mut machine, &format!("S{source}.REQ IN={value}"));
            prop_assert!(!log.contains(&"violated g".to_owned()), "{}", text);
            let from_source = deliveries(&log).into_iter().filter(|sent| sent.0 == source).collect::<Vec<_>>();
            prop_assert!(controllable[source] || from_source == [(source, value)], "{}", text);
        }
        prop_assert_eq!(review(&plant, Some("local"), [&old, &new], Cause::Goal("g"), None, Limits::default()).verdict, Verdict::Valid, "{}", text);
    }
}
