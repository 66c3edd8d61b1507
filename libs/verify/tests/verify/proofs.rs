//! Proofs that plans carry, and proofs that are kept.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use waterbear_proof::{Invariant, Proof};
use waterbear_sketch::{configure, plant};
use waterbear_verify::{
    Archive, Cause, Limits, Method, Options, Review, Verdict, Verifier, certify, review, review_proven,
};

const BUTTON: &str = "type Button\nin PRESS\nout EO\non PRESS => EO\n\n";

/// Arms in a row, each of which must not be out together with the next, and a part counter that must stay below its top.
fn cell(arms: usize) -> (String, String) {
    let mut text = format!(
        "{BUTTON}type Counter\nin CU, R\nout CNF(CV); CV: UDINT\non CU => CNF | CV := CV + 1;\non R => CNF | CV := 0;\n\n\
         system\nuse Feed: Button, Parts: Counter\nwire Feed.EO > Parts.CU\n"
    );
    let mut manifest = "\nmanifest\n[[goal]]\nname = 'top'\nnever = 'Parts.CV > 3000000000'\n".to_owned();
    let mut contract = "contract Keep\npaced\ngoal top\nhold Feed.EO while Parts.CV >= 3000000000\n".to_owned();
    for arm in 0..arms {
        text += &format!("use Go{arm}: Button, Arm{arm}: E_SR\nwire Go{arm}.EO > Arm{arm}.S\n");
    }
    for (arm, next) in (0..arms).zip(1..arms) {
        manifest += &format!("[[goal]]\nname = 'gap{arm}'\nnever = 'Arm{arm}.Q AND Arm{next}.Q'\n");
        contract += &format!("goal gap{arm}\nhold Go{arm}.EO while Arm{next}.Q\nhold Go{next}.EO while Arm{arm}.Q\n");
    }
    let commands = Vec::from_iter((0..arms).map(|arm| format!("Go{arm}.EO")).chain(["Feed.EO".to_owned()]));
    (format!("{text}{manifest}[adaptation]\ncontrollable = {commands:?}\n"), contract)
}

fn judge(text: &str, contract: &str, proof: &str) -> Review {
    let plant = plant(text);
    let [old, new] = ["", contract].map(|contracts| configure(&plant, contracts));
    review_proven(&plant, None, [&old, &new], (Cause::Goal("top"), proof), None, Limits::default())
}

fn proof_of(text: &str, contract: &str) -> Proof {
    let plant = plant(text);
    let [old, new] = ["", contract].map(|contracts| configure(&plant, contracts));
    Proof::parse(&certify(&plant, [&old, &new], Cause::Goal("top"), Limits::default()).unwrap()).unwrap()
}

#[test]
fn a_proof_is_accepted_and_one_with_any_clause_changed_is_refused() {
    let (text, contract) = cell(3);
    let proof = proof_of(&text, &contract);
    let accepted = judge(&text, &contract, &proof.text());
    assert_eq!((accepted.verdict, accepted.states), (Verdict::Valid, 0), "{}", accepted.reason);
    let mut kinds = [0; 2];
    for (position, lemma) in proof.lemmas.iter().enumerate() {
        let parts = match &lemma.invariant {
            Invariant::Clauses(clauses) => clauses.len(),
            Invariant::Diagram(nodes) => nodes.len(),
        };
        for part in (0..parts).step_by(parts.div_ceil(3)) {
            let mut forged = proof.clone();
            match &mut forged.lemmas[position].invariant {
                Invariant::Clauses(clauses) => (kinds[0] += 1, clauses[part][0].1 ^= true),
                Invariant::Diagram(nodes) => (kinds[1] += 1, nodes[part].swap(1, 2)),
            };
            let refused = judge(&text, &contract, &forged.text());
            assert!(
                refused.verdict == Verdict::Invalid && refused.reason.starts_with("its proof is refused"),
                "{}",
                refused.reason
            );
        }
    }
    assert!(!kinds.contains(&0), "{kinds:?}");
}

#[test]
fn a_proof_does_not_serve_for_less_than_it_was_made_for() {
    let (text, contract) = cell(3);
    let mut proof = proof_of(&text, &contract);
    let weaker = contract.replace(">= 3000000000", "> 3000000000");
    assert_eq!(judge(&text, &weaker, &proof.text()).verdict, Verdict::Invalid);
    proof.lemmas.pop();
    assert_eq!(
        judge(&text, &contract, &proof.text()).reason,
        "its proof is refused: its lemmas do not rule a violation out"
    );
    for nonsense in ["{", r#"{"circuit":0,"lemmas":[{"latches":[],"invariant":{"diagram":[[0,7,1]]}}]}"#] {
        assert_eq!(judge(&text, &contract, nonsense).reason, "its proof is refused: it is not well formed");
    }
}

#[test]
fn guards_are_not_lifted_while_a_goal_of_a_large_plant_needs_them() {
    let (text, contract) = cell(30);
    let plant = plant(&text);
    let [old, new] = [&*contract, ""].map(|contracts| configure(&plant, contracts));
    let refused = review(&plant, None, [&old, &new], Cause::Operator, None, Limits::default());
    assert_eq!(refused.verdict, Verdict::Invalid, "{}", refused.reason);
}

#[derive(Default)]
struct Shelf(Mutex<HashMap<String, String>>);

impl Archive for Shelf {
    /// Whatever is asked for, it offers the invariant that says nothing.
    fn load(&self, _: &str) -> Option<String> {
        Some(r#"{"circuit":0,"lemmas":[{"latches":[],"invariant":{"clauses":[]}}]}"#.to_owned())
    }

    fn store(&self, key: &str, text: &str) {
        self.0.lock().unwrap().insert(key.to_owned(), text.to_owned());
    }
}

#[test]
fn a_change_is_proved_again_only_where_it_touches_and_an_archive_is_not_trusted() {
    let tank = |name: &str, top: u32| {
        format!(
            "type {name}\nin FILL, DRAIN\nout CNF(N); N: INT\non FILL => CNF | N := MIN(N + 1, {top});\non DRAIN => CNF | N := 0;\n\n"
        )
    };
    let shelf = Arc::new(Shelf::default());
    let outcomes = |top: u32| {
        let goals =
            String::from_iter(["A", "B"].map(|name| format!("[[goal]]\nname = '{name}'\nnever = '{name}.N > 90'\n")));
        let plant = plant(&format!(
            "{}{}system\nuse A: Small, B: Large\n\nmanifest\n{goals}",
            tank("Small", 41),
            tank("Large", top)
        ));
        let verifier =
            Verifier::new(&plant, &configure(&plant, ""), Options::default()).with_archive(Some(shelf.clone()));
        let findings = verifier.by(Method::Symbolic).goals(&Vec::from_iter(&plant.policy.goals));
        Vec::from_iter(
            findings.into_iter().map(|finding| (finding.verdict, finding.evidence.map(|proof| proof.searches))),
        )
    };
    assert_eq!(outcomes(83), [(Verdict::Valid, Some(1)); 2]);
    assert_eq!(shelf.0.lock().unwrap().len(), 2);
    assert_eq!(outcomes(87), [(Verdict::Valid, Some(0)), (Verdict::Valid, Some(1))]);
    assert_eq!(outcomes(91), [(Verdict::Valid, Some(0)), (Verdict::Invalid, None)]);
}
