//! What a running plant does about fixes that cost production, versions that break a promise, and broken assumptions.

use crate::harness::{Site, incidents};

/// A press that makes a part every 50 ms. Nothing can stop the door.
const PRESS: &str = "system
  use On: E_RESTART, Takt: E_CYCLE, Press: E_SR, Stroke: E_DELAY, Door: E_SR, Parts: E_CTU
  set Takt.DT := T#50ms
  set Stroke.DT := T#20ms
  wire On.COLD > Takt.START, On.STOP > Takt.STOP, On.STOP > Stroke.STOP, On.STOP > Parts.R
  wire Takt.EO > Press.S, Takt.EO > Stroke.START, Stroke.EO > Press.R, Stroke.EO > Parts.CU

manifest
[[goal]]
name = 'guarded'
never = 'Door.Q AND Press.Q'
[adaptation]
controllable = ['Takt.EO']
[[merit]]
name = 'parts'
event = 'Parts.CUO'
period = '50ms'
";

/// Two latches that drive two pins. A sequence would wait for the drain's confirmations.
const PINS: &str = "system
  use Fill: E_SR, Empty: E_SR, Inlet: QX, Drain: QX, Answers: E_CTU, On: E_RESTART
  set Inlet.QI := TRUE
  set Drain.QI := TRUE
  wire Fill.EO > Inlet.REQ, Empty.EO > Drain.REQ, Drain.CNF > Answers.CU
  wire On.COLD > Inlet.INIT, On.COLD > Drain.INIT
  data Fill.Q > Inlet.OUT, Empty.Q > Drain.OUT

manifest
[[goal]]
name = 'no-waste'
never = 'Inlet.OUT AND Drain.OUT'
[adaptation]
controllable = ['Inlet.REQ', 'Drain.REQ']
[[io]]
block = 'Inlet'
id = 'loc[inlet]'
[[io]]
block = 'Drain'
id = 'loc[drain]'
";

fn count(site: &Site, port: &str) -> u64 {
    site.ok(&format!("read {port}")).parse().unwrap()
}

#[test]
fn a_fix_that_stops_production_waits_for_a_person_while_the_plant_goes_on() {
    let site = Site::new(PRESS);
    let _up = site.up();
    site.until("/pending_plans/0/state", "awaiting_approval");
    let votes = site.json("history")[0]["validator_votes"].clone();
    assert_eq!(votes[0]["impossible"], serde_json::json!(["Takt.EO", "merit parts"]), "{votes:#}");
    let before = count(&site, "Parts.CV");
    crate::harness::eventually("more parts were made", || {
        (count(&site, "Parts.CV") > before + 3).then_some(()).ok_or_else(String::new)
    });
    assert_eq!(site.json("status")["contracts"], serde_json::json!([]));
    site.ok("approve 1");
    site.until("/contracts/0/name", "Keep_guarded");
}

#[test]
fn an_enforcer_at_a_pin_gives_each_request_one_confirmation() {
    let site = Site::new(PINS);
    let _up = site.up();
    site.until("/contracts/0/name", "Keep_no_waste");
    assert_eq!(site.all("trigger Fill.S; trigger Empty.S; read Drain.OUT; read Answers.CV"), "false 1");
    assert_eq!(site.all("trigger Fill.R; read Inlet.OUT; read Drain.OUT"), "false true");
    site.ok("trigger Empty.R");
    site.until_read("Answers.CV", "2");
    assert_eq!(site.all("trigger Fill.S; read Drain.OUT; read Answers.CV"), "false 2");
}

#[test]
fn a_command_that_can_never_be_released_is_an_incident() {
    let sketch = PINS.replace("wire Fill.EO", "wire On.COLD > Fill.S, On.STOP > Fill.R, Fill.EO");
    let site = Site::new(&sketch);
    let _up = site.up();
    site.until("/pending_plans/0/state", "awaiting_approval");
    site.all("approve 1; trigger Empty.S");
    let status = site.until_status("it was reported", |status| !incidents(status, "held").is_empty());
    assert_eq!(incidents(&status, "held")[0]["subject"], "Drain.REQ[OUT]");
}

#[test]
fn a_contract_that_would_freeze_a_violation_is_refused() {
    let site = Site::new(&PINS.replace("controllable = ['Inlet.REQ', 'Drain.REQ']", ""));
    let _up = site.up();
    site.all("trigger Fill.S; trigger Empty.S");
    site.contract("Freeze", "A -> A discard Inlet.REQ; A -> A discard Drain.REQ");
    site.refused("enforce Freeze", "goal no-waste would stay violated for good");
}

#[test]
fn a_version_is_refused_if_it_stops_the_plant_though_no_search_could_count_all_its_parts() {
    let version = |gate: &str| {
        format!(
            "system
  use On: E_RESTART, Load: E_DELAY, Gate: E_PERMIT, Parts: E_CTU
  set Load.DT := T#20ms
  set Gate.PERMIT := {gate}
  set Parts.PV := 65535
  wire On.COLD > Load.START, Load.EO > Parts.CU, Parts.CUO > Gate.EI, Gate.EO > Load.START
  wire Done.EO1 > Parts.R
  use Done: E_SWITCH
  wire Parts.CUO > Done.EI
  data Parts.Q > Done.G

manifest
[environment]
unwired = false
"
        )
    };
    let site = Site::new(&version("TRUE"));
    let _up = site.up();
    site.project("next", &version("FALSE"));
    site.refused("apply next", "it introduces a deadlock");
}

#[test]
fn a_version_is_refused_if_it_stops_the_plant_behind_a_counter_that_goes_on() {
    let version = |way: &str| {
        format!(
            "system
  use Key: E_SPLIT, Presses: E_CTU, Spent: E_SWITCH, Fill: E_T_FF
  set Presses.PV := 3
  wire Key.EO1 > Presses.CU, Presses.CUO > Spent.EI, Spent.EO0 > Fill.CLK, {way}
  data Presses.Q > Spent.G

manifest
[adaptation]
controllable = ['Fill.EO']
"
        )
    };
    let site = Site::new(&version("Spent.EO1 > Fill.CLK, Presses.RO > Presses.R"));
    let _up = site.up();
    site.project("next", &version("Presses.RO > Presses.R"));
    site.refused("apply next", "impossible for good");
}

#[test]
fn a_version_is_judged_by_its_real_timing_and_by_what_its_goals_say() {
    let version = |shut: u32, goal: &str| {
        format!(
            "system
  use On: E_RESTART, Takt: E_CYCLE, Valve: E_SR, Pump: E_SR, Shut: E_DELAY, Wait: E_DELAY, Runs: E_DELAY
  set Takt.DT := T#1h
  set Shut.DT := T#{shut}s
  set Wait.DT := T#300s
  set Runs.DT := T#900s
  wire On.COLD > Takt.START, Takt.EO > Valve.S, Takt.EO > Shut.START, Takt.EO > Wait.START, Shut.EO > Valve.R
  wire Wait.EO > Pump.S, Wait.EO > Runs.START, Runs.EO > Pump.R

manifest
[environment]
unwired = false
{goal}
"
        )
    };
    let site = Site::new(&version(100, "[[goal]]\nname = 'apart'\nnever = 'Valve.Q AND Pump.Q'"));
    let _up = site.up();
    let renamed = "[[goal]]\nname = 'dry'\nnever = 'NOT (NOT Pump.Q OR NOT Valve.Q)'";
    site.project("next", &version(400, renamed));
    site.refused("apply next", "goal dry holds now, but could be violated");
    site.project("next", &version(200, renamed));
    site.ok("apply next");
    assert_eq!(site.json("history")[1]["validator_votes"][0]["assumptions"][1]["kind"], "timing");
    site.project("next", &version(400, ""));
    assert_eq!(site.json("apply next --dry-run")["removed_goals"][0], "dry");
    site.ok("apply next");
}

#[test]
fn a_version_is_judged_with_the_values_that_the_pins_hold() {
    let locked = "system
  use Lock: E_SR, Other: E_SR, Up: QX, Down: QX
  wire Lock.EO > Up.REQ, Other.EO > Down.REQ
  data Lock.Q > Up.OUT, Other.Q > Down.OUT
  use Raise: E_SPLIT, Lower: E_SPLIT
  wire Raise.EO1 > Other.R, Raise.EO2 > Lock.S, Lower.EO1 > Lock.R, Lower.EO2 > Other.S

manifest
[bindings]
QX = 'environment'
[[goal]]
name = 'apart'
never = 'Up.OUT AND Down.OUT'
";
    let site = Site::new(locked);
    let _up = site.up();
    site.ok("trigger Raise.EI");
    // The new latch starts at FALSE and so never sends, which would leave the pin on.
    site.project("next", &locked.replace("Lock", "Latch"));
    site.refused("apply next --drop-state", "goal apart holds now, but could be violated");
}

/// Raising resets the other latch first. `wrong` has it the other way round. Each pin has a subscriber for its equipment.
fn hoist(pin: &str, wrong: bool, manifest: &str) -> String {
    let [first, second] = if wrong { ["EO2", "EO1"] } else { ["EO1", "EO2"] };
    format!(
        "system
  use On: E_RESTART, Raise: E_SPLIT, Lower: E_SPLIT, U: E_SR, D: E_SR, {pin}: QX, Down: QX, Coil: SUBSCRIBE_1, Seen: BOOL2BOOL
  set {pin}.QI := TRUE
  set Down.QI := TRUE
  set Coil.QI := TRUE
  set Coil.ID := \"loc[up]\"
  wire On.COLD > Coil.INIT, On.COLD > {pin}.INIT, On.COLD > Down.INIT, Coil.IND > Seen.REQ, U.EO > {pin}.REQ, D.EO > Down.REQ
  wire Raise.{first} > D.R, Raise.{second} > U.S, Lower.{first} > U.R, Lower.{second} > D.S
  data U.Q > {pin}.OUT, D.Q > Down.OUT, Coil.RD_1 > Seen.IN

manifest
[[io]]
block = '{pin}'
id = 'loc[up]'
[[io]]
block = 'Down'
id = 'loc[down]'
{manifest}"
    )
}

const APART: &str = "[[goal]]\nname = 'apart'\nnever = 'Up.OUT AND Down.OUT'\n";

#[test]
fn a_bad_version_does_not_escape_its_goal_by_another_name_or_by_assuming_it() {
    let site = Site::new(&hoist("Up", false, APART));
    let _up = site.up();
    for (pin, manifest) in [
        ("Up", "[[goal]]\nname = 'more'\nnever = 'Up.OUT AND Down.OUT OR U.Q AND NOT Up.QI'".to_owned()),
        ("Lift", "[[goal]]\nname = 'other'\nnever = 'Lift.OUT AND Down.OUT'".to_owned()),
        ("Up", format!("{APART}[[assume]]\nname = 'latches'\nnever = 'U.Q AND D.Q'")),
    ] {
        site.project("next", &hoist(pin, true, &manifest));
        site.refused("apply next --drop-state", "holds now, but could be violated");
    }
    site.project("next", &hoist("Up", false, APART).replace("Up.QI := TRUE", "Up.QI := FALSE"));
    site.refused("apply next", "App.Up can get an event while its QI is FALSE");
}

#[test]
fn the_equipment_gets_the_value_that_a_version_gives_its_pin() {
    let site = Site::new(&hoist("Up", false, APART));
    let _up = site.up();
    site.ok("trigger Raise.EI");
    site.until_read("Seen.OUT", "true");
    let parked = hoist("Up", false, APART).replace(" U.EO > Up.REQ,", "").replace("U.Q > Up.OUT, ", "");
    site.project("next", &parked.replace("  set Down.QI", "  set Up.OUT := FALSE\n  set Down.QI"));
    site.ok("apply next");
    site.until_read("Seen.OUT", "false");
}

#[test]
fn a_version_may_add_a_timer_but_may_not_leave_production_to_an_input_that_it_has_disconnected() {
    let belt = PRESS.replace("controllable = ['Takt.EO']", "").replace("Door.Q AND Press.Q", "Door.Q AND NOT Door.Q");
    let site = Site::new(&belt);
    let _up = site.up();
    site.project("next", &belt.replace(", Stroke.EO > Parts.CU", ""));
    site.refused("apply next", "it can make merit parts impossible for good");
    let later = ", Stroke.EO > Cool.START, Cool.EO > Parts.CU\n  use Cool: E_DELAY\n  set Cool.DT := T#5ms";
    site.project("next", &belt.replace(", Stroke.EO > Parts.CU", later));
    site.ok("apply next");
}

#[test]
fn a_goal_that_is_only_renamed_goes_on_from_where_it_was() {
    let turns = |name: &str| {
        format!(
            "system
  use Key: E_T_FF, Turn: E_SWITCH, Up: E_CTU, Down: E_CTU
  wire Key.EO > Turn.EI, Turn.EO1 > Up.CU, Turn.EO0 > Down.CU
  data Key.Q > Turn.G

manifest
[[goal]]
name = '{name}'
order = ['Turn.EO1', 'Turn.EO0']
"
        )
    };
    let site = Site::new(&turns("order"));
    let _up = site.up();
    site.project("next", &turns("turns"));
    assert_eq!(site.all("trigger Key.CLK; read Up.CV"), "1");
    site.ok("apply next");
    assert_eq!(site.all("trigger Key.CLK; read Down.CV"), "1");
    let status = site.until("/goals/0/name", "turns");
    assert_eq!(status["goals"][0]["violated"], false);
}

#[test]
fn a_version_that_only_changes_what_is_retained_is_reviewed() {
    let latches = |retained: &str| {
        format!(
            "system
  use On: E_RESTART, Up: E_SR, Down: E_SR, Raise: E_SPLIT, Lower: E_SPLIT
  wire Raise.EO1 > Down.R, Raise.EO2 > Up.S, Lower.EO1 > Up.R, Lower.EO2 > Down.S, On.COLD > Down.S, On.WARM > Down.S

manifest
[[goal]]
name = 'apart'
never = 'Up.Q AND Down.Q'
{retained}"
        )
    };
    let site = Site::new(&latches(""));
    let _up = site.up();
    site.project("next", &latches("[restart]\nretain = ['Up.Q']"));
    site.refused("apply next", "goal apart holds now, but could be violated");
}

#[test]
fn a_connection_that_the_resources_carry_is_delivered_once() {
    let address = crate::harness::free_address();
    let site = Site::new(&format!(
        "system
  use Key: E_SPLIT, Count: E_CTU, Out: PUBLISH_0, In: SUBSCRIBE_0, Near: E_RESTART, Far: E_RESTART
  set Out.QI := TRUE
  set In.QI := TRUE
  set Out.ID := \"{address}\"
  set In.ID := \"{address}\"
  wire Near.COLD > Out.INIT, Far.COLD > In.INIT, Key.EO1 > Count.CU, Key.EO1 > Out.REQ, In.IND > Count.CU
  wire Key.EO2 > Last.CU
  use Last: E_CTU
  map Key > A.R, Out > A.R, Near > A.R, Count > B.R, In > B.R, Far > B.R, Last > B.R
"
    ));
    let _up = site.up();
    site.until_read("In.QO", "true");
    site.until_read("Out.QO", "true");
    site.ok("trigger Key.EI");
    crate::harness::eventually("the message came", || {
        (count(&site, "Count.CV") > 0).then_some(()).ok_or_else(String::new)
    });
    assert_eq!(site.all("read Last.CV; read Count.CV"), "1 1");
}

#[test]
fn a_broken_assumption_is_an_incident_that_names_the_proofs_which_relied_on_it() {
    let site = Site::new(
        "system
  use Top: IX, Bottom: IX, AtTop: E_D_FF, AtBottom: E_D_FF, Spare: E_SPLIT
  wire Top.IND > AtTop.CLK, Bottom.IND > AtBottom.CLK, Spare.EO1 > AtTop.CLK
  data Top.IN > AtTop.D, Bottom.IN > AtBottom.D

manifest
[bindings]
IX = 'environment'
[environment]
unwired = false
[[assume]]
name = 'end-switches'
never = 'Top.IN AND Bottom.IN'
[[goal]]
name = 'one-end'
never = 'AtTop.Q AND AtBottom.Q'
",
    );
    let _up = site.up();
    let message = |subject: &str| {
        let find = |status: &serde_json::Value| {
            let mut incidents = status["incidents"].as_array()?.iter();
            Some(incidents.find(|incident| incident["kind"] == "assumption" && incident["subject"] == subject)?["message"].clone())
        };
        find(&site.until_status(&format!("{subject} is reported"), |status| find(status).is_some())).unwrap()
    };
    site.all("trigger Top.IND IN=TRUE; trigger Bottom.IND IN=TRUE; trigger Spare.EI");
    assert_eq!(
        message("end-switches"),
        "assumption end-switches is broken, so the proof of goal one-end no longer holds"
    );
    assert!(message("only-equipment").as_str().unwrap().ends_with("the proof of goal one-end no longer holds"));
}
