//! Where the fix for a goal comes from: prevention, preparation, the pool of generators; and when it is taken out again.

use serde_json::Value;
use waterbear_proto::Contract;
use waterbear_proto::strategy::Change;

use crate::harness::{PAIR, Site};
use crate::outsider::Outsider;

/// `Right` is kept apart from `Left` by a lock that nothing in the model opens. A test can open it all the same.
const LOCKED: &str = "type Guarded
in REQ(IN Other), CONFIG(Open); IN: BOOL, Other: BOOL, Open: BOOL
out CNF(OUT); OUT: BOOL
on REQ => CNF | OUT := IN AND Open;

system
  use Left: BOOL2BOOL, Right: Guarded, LeftValve: BOOL2BOOL, RightValve: BOOL2BOOL
  set Right.Open := FALSE
  wire Left.CNF > LeftValve.REQ, Right.CNF > RightValve.REQ
  data Left.OUT > LeftValve.IN, Right.OUT > RightValve.IN

manifest
[[goal]]
name = 'apart'
never = 'Left.OUT AND Right.OUT'
[adaptation]
controllable = ['Left.CNF', 'Right.CNF']
arm = false
settle = '200ms'
";

fn step_names(record: &Value) -> Vec<&str> {
    record["steps"].as_array().unwrap().iter().map(|step| step["name"].as_str().unwrap()).collect()
}

#[test]
fn a_goal_that_the_model_can_violate_is_guarded_before_anything_happens() {
    let site = Site::new(&PAIR.replace("prevent = false", ""));
    let _up = site.up();
    assert_eq!(site.until("/incidents/0/state", "resolved")["incidents"][0]["kind"], "risk");
    site.violate_the_goal();
    assert_eq!(site.valves(), ["true", "false"]);
    assert_eq!(site.until("/incidents/1/kind", "intervention")["incidents"].as_array().unwrap().len(), 2);
    let text = site.ok("explain 1");
    assert!(text.contains("before anything had happened, the model showed that goal apart can be violated"), "{text}");

    site.refused("lift Keep_apart", "goal apart can be violated");
    site.ok("lift Keep_apart --unguarded");
    assert_eq!(site.valves(), ["true", "true"]);
}

#[test]
fn a_prepared_strategy_needs_no_generator_and_no_new_vote_and_is_lifted_when_the_fault_has_cleared() {
    let site = Site::new(LOCKED);
    let _up = site.up();
    assert!(site.until("/prepared/0/certified/generator", "built-in")["incidents"][0].is_null());
    site.ok("trigger Right.CONFIG Open=TRUE");
    site.violate_the_goal();
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!(
        step_names(&status["incidents"][0]),
        ["detected", "reported", "selected", "proposed", "certified", "committed", "enacted", "resolved"]
    );
    let plan = &site.json("history")[0];
    assert!(plan["prepared"] == true && plan["validator_votes"].as_array().unwrap().len() == 3, "{plan:#}");
    assert_eq!(site.valves(), ["true", "false"]);

    site.all("trigger Right.CONFIG Open=FALSE; trigger Right.REQ IN=FALSE");
    site.until("/contracts", Value::Array(Vec::new()));
    assert_eq!(site.json("history")[1]["summary"], "lift Keep_apart, since its fault has cleared");
}

#[test]
fn a_contract_stays_once_its_fault_keeps_coming_back() {
    let site = Site::new(&LOCKED.replace("200ms", "100ms"));
    let _up = site.up();
    for _ in 0..4 {
        site.until("/contracts", Value::Array(Vec::new()));
        site.all("trigger Right.CONFIG Open=TRUE; trigger Left.REQ IN=TRUE; trigger Right.REQ IN=TRUE");
        site.until("/contracts/0/name", "Keep_apart");
        site.until_status("all is resolved", |status| {
            status["incidents"].as_array().is_some_and(|all| all.iter().all(|incident| incident["state"] == "resolved"))
        });
        site.all("trigger Right.CONFIG Open=FALSE; trigger Right.REQ IN=FALSE");
    }
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!(site.json("status")["contracts"][0]["name"], "Keep_apart");
}

#[test]
fn an_outside_generator_s_contracts_are_checked_like_any_other() {
    let contract = |rules: &str| {
        let text = format!("contract Outside\ninitial A\n{rules}");
        Change::Contract(Contract { text, ..Contract::default() })
    };
    let offers = vec![
        contract("nonsense"),
        Change::Arrangement(String::new()),
        contract("A -> A discard Stop.EO1"),
        contract("initial A when TRUE with Right.CNF(OUT := FALSE)\nA -> A discard Right.CNF"),
    ];
    // Nothing is controllable, so the built-in generator has nothing, and no contract may be generated at all.
    let site = Site::new(&PAIR.replace("'Left.CNF', 'Right.CNF'", ""));
    let outsider = Outsider::start(site.path(".waterbear/generator-other.toml"), offers, false);
    let _up = site.spawn(&format!("up plant --generator other={}", outsider.address)).ready();
    site.violate_the_goal();
    let status = site.until("/incidents/0/state", "unresolved");
    assert_eq!((site.valves(), &status["contracts"][0]), (["true", "true"].map(String::from), &Value::Null));
    let text = site.ok("explain 1");
    for part in ["but unfit: offer 0", "offer 1; a goal needs a contract", "is protected", "not controllable"] {
        assert!(text.contains(part), "{text}");
    }
    let offers = status["incidents"][0]["strategies"].as_array().unwrap();
    assert!(offers.iter().all(|offer| offer["predicted_loss_s"] != -1.0), "a generator's own forecast counts: {text}");
}
