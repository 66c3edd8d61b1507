//! Verdicts on random networks, each reached in two ways.

use std::cell::RefCell;
use std::collections::BTreeMap;

use proptest::prelude::*;
use waterbear_model::PortKind;
use waterbear_plant::Plant;
use waterbear_sketch::{configure, plant, seeded};
use waterbear_verify::{Data, Finding, Limits, Logic, Options, Property, Verdict, Verifier};

use crate::networks::{choices, networks, play, script, verifier};

fn check(plant: &Plant, logic: Logic, text: &str, data: Data, untimed: bool) -> Finding {
    let property = Property::parse(logic, text, &[], plant).unwrap();
    verifier(plant, &configure(plant, ""), Some(data), untimed).property(&property)
}

/// Counts the outcomes, so that a test can show that it has seen each.
#[derive(Default)]
struct Tally(RefCell<BTreeMap<String, usize>>);

impl Tally {
    fn add(&self, outcome: impl std::fmt::Debug) {
        *self.0.borrow_mut().entry(format!("{outcome:?}")).or_default() += 1;
    }

    #[track_caller]
    fn has(&self, outcomes: &[&str], least: usize) {
        assert!(outcomes.iter().all(|outcome| self.0.borrow().get(*outcome) >= Some(&least)), "{:?}", self.0);
    }
}

fn atoms() -> impl Strategy<Value = String> {
    (0..3usize, prop::sample::select(vec!["B#.Q", "B#.Q", "(NOT B#.Q)", "B#.X", "B#.Y", "(NOT B#.X)"]))
        .prop_map(|(block, text)| text.replace('#', &block.to_string()))
}

#[test]
fn a_counterexample_replays_and_no_run_violates_an_invariant_that_holds() {
    let tally = Tally::default();
    proptest!(seeded(150), |(sketch in networks(), bad in 1..8u64, choices in choices(300))| {
        let plant = plant(&sketch);
        let ports = [0, 1, 2].map(|at| plant.flat().port(&format!("B{at}.Q"), &[PortKind::Output]).unwrap());
        let text = format!("G NOT ({})", [0, 1, 2].map(|at| format!("B{at}.Q = {}", bad >> at & 1 == 1)).join(" AND "));
        let violates = |script: &str| play(&plant, script, &ports).events.iter().any(|(_, values)| values[..] == [0, 1, 2].map(|at| bad >> at & 1));
        let finding = check(&plant, Logic::Ltl, &text, Data::Exact, false);
        match (finding.verdict, &finding.counterexample) {
            (Verdict::Invalid, Some(run)) => prop_assert!(run.replays && violates(&run.script()), "{}", run.script()),
            (Verdict::Valid, None) => prop_assert!(!violates(&script(&plant, &choices, 250))),
            other => prop_assert_eq!(other.0, Verdict::Unknown),
        }
        let rough = check(&plant, Logic::Ltl, &text, Data::Booleans, false);
        prop_assert!([finding.verdict, rough.verdict].contains(&Verdict::Unknown) || rough.verdict == finding.verdict);
        prop_assert!(rough.counterexample.is_none_or(|run| violates(&run.script())));
        tally.add(finding.verdict);
        tally.add(("abstract", rough.verdict));
        tally.add(finding.counterexample.map(|run| run.lines.iter().any(|line| line.timer)));
    });
    tally.has(&["Valid", "Invalid", "Some(true)", "(\"abstract\", Valid)", "(\"abstract\", Invalid)"], 10);
}

#[test]
fn ltl_and_ctl_agree_where_they_say_the_same() {
    let pairs = [
        ("G (p -> F q)", "AG (p -> AF q)"),
        ("G F p", "AG AF p"),
        ("p U q", "A[p U q]"),
        ("G (p -> X q)", "NOT EF (p AND EX NOT q)"),
        ("G (p -> (q W p))", "AG (p -> A[q W p])"),
        ("F p", "NOT EG NOT p"),
        ("G (p -> G q)", "NOT E[TRUE U (p AND EF NOT q)]"),
    ];
    let tally = Tally::default();
    proptest!(seeded(150), |(sketch in networks(), p in atoms(), q in atoms(), (ltl, ctl) in prop::sample::select(pairs.to_vec()))| {
        let plant = plant(&sketch);
        let verdict = |logic, text: &str| check(&plant, logic, &text.replace('p', &p).replace('q', &q), Data::Exact, true).verdict;
        prop_assert_eq!(verdict(Logic::Ltl, ltl), verdict(Logic::Ctl, ctl));
        tally.add(verdict(Logic::Ltl, ltl));
    });
    tally.has(&["Valid", "Invalid"], 20);
}

fn formulas() -> impl Strategy<Value = String> {
    atoms().prop_recursive(3, 8, 2, |inner| {
        let shapes = vec!["(G a)", "(F a)", "(a U b)", "(a R b)", "(a AND b)", "(a -> b)", "(G (a -> F b))"];
        (prop::sample::select(shapes), inner.clone(), inner)
            .prop_map(|(shape, a, b)| shape.replace('a', &a).replace('b', &b))
    })
}

#[test]
fn leaving_blocks_and_steps_out_changes_no_verdict() {
    let tally = Tally::default();
    proptest!(seeded(200), |(sketch in networks(), text in formulas())| {
        let plant = plant(&sketch);
        let [sliced, whole] = [text.clone(), format!("{text} AND X TRUE")].map(|formula| check(&plant, Logic::Ltl, &formula, Data::Exact, true));
        prop_assert_eq!(sliced.verdict, whole.verdict);
        tally.add((sliced.verdict, sliced.extent.unwrap().blocks < whole.extent.unwrap().blocks));
    });
    tally.has(&["(Valid, true)", "(Invalid, true)"], 5);
}

#[test]
fn the_result_is_the_same_on_any_number_of_threads() {
    let wheels: String = (0..5).map(|at| format!("use W{at}: Wheel\n")).collect();
    let plant = plant(&format!(
        "type Wheel\nin Turn\nout Moved(N); N: SINT\non Turn => Moved | N := (N - 1) MOD 6;\n\nsystem\n{wheels}"
    ));
    let check = |text: &str, threads| {
        let options = Options { limits: Limits { threads, ..Limits::default() }, ..Options::default() };
        let property = Property::parse(Logic::Ltl, text, &[], &plant).unwrap();
        let finding = Verifier::new(&plant, &configure(&plant, ""), options).property(&property);
        (finding.extent.unwrap().states, finding.counterexample.map(|run| run.script()))
    };
    for (text, failing_steps) in
        [("G W0.N + W1.N + W2.N + W3.N + W4.N >= -25", None), ("G W0.N + W1.N + W2.N + W3.N + W4.N > -19", Some(19))]
    {
        let (states, script) = check(text, 1);
        assert_eq!(script.as_ref().map(|lines| lines.lines().count()), failing_steps);
        assert!(failing_steps.is_some() || states == 6usize.pow(5));
        assert_eq!(check(text, 3), (states, script));
    }
}

#[test]
fn no_text_makes_a_parser_panic() {
    let plant = plant("system\nuse A: E_CTU, G: E_SR");
    let words = "G F X U A E AG EF [ ] ( ) NOT AND -> <-> ' \" $ A.CV A.CUO G.Q A.ECC . * | not true = 1 é > TRUE";
    proptest!(seeded(2000), |(words in prop::collection::vec(prop::sample::select(words.split(' ').collect::<Vec<_>>()), 0..9), gap in " ?")| {
        let text = words.join(&gap);
        for logic in [Logic::Ltl, Logic::Ctl] {
            prop_assert!(Property::parse(logic, &text, &[], &plant).err().is_none_or(|problem| !problem.message.is_empty()));
        }
        let pattern = waterbear_enforce::Pattern::parse(&text, &Default::default(), plant.flat());
        prop_assert!(pattern.err().is_none_or(|problem| !problem.message.is_empty()));
    });
    let deep = format!("{}G.Q{}", "(".repeat(5000), ")".repeat(5000));
    assert!(Property::parse(Logic::Ltl, &deep, &[], &plant).is_err());
}
