//! Contracts for a plant that already runs.

use waterbear_enforce::Contract;
use waterbear_engine::Machine;
use waterbear_generate::{Candidate, Depth, Situation, enforcers};
use waterbear_model::{Code, Diagnostic};
use waterbear_plant::{Change, Plant};
use waterbear_sketch::{Log, configure, plant, send, start};
use waterbear_verify::{Cause, Limits, Verdict, review};

/// The doser passes on every second request, unless it is rushed. Nothing may stop the pump itself.
const DOSING: &str = "type Doser
  in REQ, FLUSH, SETUP(Rushed); Rushed: BOOL
  out DOSE, RINSE
  var Skip: BOOL
  on REQ[Skip AND NOT Rushed] => RINSE | Skip := FALSE;
  on REQ => DOSE | Skip := TRUE;
  on FLUSH => RINSE | Skip := FALSE;

system
  use Panel: E_MERGE, Doser: Doser
  set Doser.Rushed := FALSE
  wire Panel.EO > Doser.REQ

manifest
[[goal]]
name = 'one dose'
in_a_row = { event = 'Doser.DOSE', at_most = 1, reset = ['Doser.RINSE'] }
[adaptation]
controllable = ['Panel.EO']
";
const GOAL: &str = "one dose";

fn generate(
    plant: &Plant,
    in_force: &str,
    machine: &Machine,
    excluded: &[String],
) -> Result<Vec<Candidate>, Diagnostic> {
    let contracts = &Contract::parse(in_force, "in force").unwrap_or_default();
    enforcers(&Situation { plant, contracts, present: Some(machine.memory().to_vec()), excluded }, GOAL, Depth::Quick)
}

/// Has the change reviewed, and makes it.
fn switch(plant: &Plant, machine: &mut Machine, contracts: [&str; 2]) -> Vec<String> {
    let ([old, new], mut log) = (contracts.map(|contract| configure(plant, contract)), Log::default());
    let review = review(
        plant,
        Some("local"),
        [&old, &new],
        Cause::Goal(GOAL),
        Some(machine.memory().to_vec()),
        Limits::default(),
    );
    assert_eq!(review.verdict, Verdict::Valid, "{}\n{}", review.reason, contracts[1]);
    Change::between(&old, &new).apply(machine, &mut log);
    machine.run(100, &mut log);
    log.0
}

#[test]
fn a_fault_that_only_the_present_state_shows_gets_a_contract_that_starts_in_step() {
    let plant = plant(DOSING);
    let mut machine = start(&configure(&plant, ""));
    assert!(generate(&plant, "", &machine, &[]).unwrap_err().message.contains("nothing that one could prevent"));

    for line in ["Doser.SETUP Rushed=TRUE", "Panel.EI1"] {
        send(&plant, &mut machine, line);
    }
    assert!(send(&plant, &mut machine, "Panel.EI1").contains(&format!("violated {GOAL}")));
    let [Candidate { name, text, robust: false, .. }] = &generate(&plant, "", &machine, &[]).unwrap()[..] else {
        panic!("the model alone has an enforcer")
    };
    assert_eq!(name, "Keep_one_dose");
    switch(&plant, &mut machine, ["", text]);
    assert_eq!(Vec::from_iter(machine.goals()), [(GOAL, false)]);
    assert!(send(&plant, &mut machine, "Panel.EI1").is_empty());
    assert_eq!(send(&plant, &mut machine, "Doser.FLUSH"), ["Doser.RINSE", "Panel.EO", "Doser.DOSE"]);
}

#[test]
fn a_new_contract_copes_with_what_its_namesake_still_holds() {
    let plant = plant(&DOSING.replace(":= FALSE\n  wire", ":= TRUE\n  wire"));
    let old =
        "contract Keep_one_dose\ninitial A\nA -> B forward Panel.EO\nB -> B discard Panel.EO\nleave B with Panel.EO";
    let mut machine = start(&configure(&plant, old));
    send(&plant, &mut machine, "Panel.EI1");
    let new = &generate(&plant, old, &machine, &[]).unwrap()[0].text;
    assert!(switch(&plant, &mut machine, [old, new]).is_empty());
    assert_eq!(send(&plant, &mut machine, "Doser.FLUSH"), ["Doser.RINSE", "Panel.EO", "Doser.DOSE"]);
}

#[test]
fn a_device_that_is_excluded_gets_no_enforcer() {
    let plant = plant(&DOSING.replace(":= FALSE\n  wire", ":= TRUE\n  wire"));
    let machine = start(&configure(&plant, ""));
    assert!(generate(&plant, "", &machine, &[]).is_ok());
    let problem = generate(&plant, "", &machine, &["local".to_owned()]).unwrap_err();
    assert_eq!((problem.code, problem.help.as_deref()), (Code::NoEnforcer, Some("no enforcer may go to local")));
}
