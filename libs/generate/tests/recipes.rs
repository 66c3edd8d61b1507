//! The recipes of the manual. Each goal can be violated without its fix, gets the rules that the page shows, and is then
//! proved. `WATERBEAR_BLESS=1` rewrites the rules on the page, for you to review.

use waterbear_generate::synthesize;
use waterbear_sketch::{configure, plant};
use waterbear_verify::{Options, Verdict, Verifier};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/recipes.md");

/// Each output pin has a source that sends anything at any time.
fn system() -> String {
    let driven = |pin: &str| {
        let [kind, source] = if pin == "Speed" { ["QW", "WORD2WORD"] } else { ["QX", "BOOL2BOOL"] };
        format!("use {pin}: {kind}, To{pin}: {source}\nwire To{pin}.CNF > {pin}.REQ\ndata To{pin}.OUT > {pin}.OUT\n")
    };
    let outputs = ["Pump", "Fan", "Heater", "Forward", "Reverse", "Speed"].map(driven).concat();
    format!("system\n{outputs}use Door: IX, Door2: IX, Filled: IX, Running: IX, Reset: IX")
}

/// The rules for a goal.
fn rules(goal: &str, settings: &str) -> String {
    let plant = plant(&format!("{}\nmanifest\n{goal}{settings}", system()));
    let synthesis = synthesize(&plant).unwrap_or_else(|errors| panic!("{errors}"));
    assert_eq!(synthesis.doubts.to_string() + &synthesis.conflicts.to_string(), "", "{goal}");
    let text = &synthesis.contracts[0].text;
    let verdict = |contracts| {
        Verifier::new(&plant, &configure(&plant, contracts), Options::default()).goal(&plant.policy.goals[0]).verdict
    };
    assert_eq!([verdict(""), verdict(text)], [Verdict::Invalid, Verdict::Valid], "{goal}");
    text.lines().skip(2).fold("\n".to_owned(), |rules, line| rules + line + "\n")
}

#[test]
fn each_recipe_gives_the_rules_that_it_shows() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let mut pieces = Vec::from_iter(page.split("```").map(str::to_owned));
    let settings = pieces[1].trim_start_matches("toml").to_owned();
    let goals = Vec::from_iter((0..pieces.len()).filter(|at| pieces[*at].starts_with("toml\n[[goal]]")));
    assert_eq!(goals.len(), 12);
    for at in goals {
        pieces[at + 2] = rules(pieces[at].trim_start_matches("toml"), &settings);
    }
    match std::env::var_os("WATERBEAR_BLESS") {
        Some(_) => std::fs::write(PAGE, pieces.join("```")).unwrap(),
        None => assert_eq!(pieces.join("```"), page),
    }
}
