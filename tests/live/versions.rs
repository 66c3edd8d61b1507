//! `apply` and `rollback` on a plant in one process.

use crate::harness::{PAIR, Site};

const TWO: &str =
    "system\nuse Start: E_SPLIT, Left: E_CTU, Right: E_CTU\nwire Start.EO1 > Left.CU, Start.EO2 > Right.CU\n";
const ONE: &str = "system\nuse Start: E_SPLIT, Both: E_CTU\nwire Start.EO1 > Both.CU, Start.EO2 > Both.CU\n";
const COUNT_TWICE: &str = "trigger Start.EI; trigger Start.EI";

fn site(old: &str, new: &str) -> Site {
    let site = Site::new(old);
    site.project("next", new);
    site
}

#[test]
fn state_is_transformed_or_dropped_only_on_request() {
    let site = site(TWO, ONE);
    let _up = site.up();
    site.all(COUNT_TWICE);
    site.fails("apply next", "it would drop App.Left.CV, App.Right.CV");
    site.write("merge.st", "NEW.Both.CV := OLD.Left.CV + OLD.Right.CV; NEW.Both.Q := OLD.Left.Q AND OLD.Right.Q;");
    assert_eq!(site.json("apply next --transform merge.st --dry-run")["dropped_state"], serde_json::json!([]));
    assert_eq!(site.json("history"), serde_json::json!([]));

    assert_eq!(site.all("apply next --transform merge.st; trigger Start.EI; read Both.CV"), "6");
    assert!(site.ok("apply next").contains("already runs"));
    site.fails("rollback", "it would drop App.Both.CV");
    assert_eq!(site.all("rollback --drop-state; trigger Start.EI; read Left.CV"), "1");
}

#[test]
fn a_transformation_that_faults_is_rolled_back_and_the_next_plan_goes_ahead() {
    let site = site(TWO, ONE);
    let _up = site.up();
    site.all(COUNT_TWICE);
    site.write("ratio.st", "NEW.Both.CV := 60 / (OLD.Left.CV - 2);");
    site.fails(
        "apply next --transform ratio.st --drop-state",
        "rolled back, and the old version runs on: TRANSFORM transformation failed on local: division by zero",
    );
    assert_eq!(site.json("history")[0]["state"], "rolled_back");
    assert_eq!(
        site.all("trigger Start.EI; read Right.CV; apply next --transform ratio.st --drop-state; read Both.CV"),
        "3 60"
    );
}

#[test]
fn rollback_undoes_renames_and_goes_back_over_several_plans() {
    let site = site(TWO, &TWO.replace("Left", "First"));
    let _up = site.up();
    site.fails("rollback", "nothing to roll back");
    site.contract("Mute", "A -> A discard Start.EO2");
    site.contract("Deaf", "A -> A discard First.CUO");
    site.write("rename.st", "RENAME Left TO First;");
    site.all(&format!("{COUNT_TWICE}; enforce Mute"));
    let muted = site.json("status")["configuration"].as_str().unwrap()[..12].to_owned();

    assert_eq!(site.all("apply next --transform rename.st; trigger Start.EI; read First.CV; read Right.CV"), "3 2");
    site.all("lift Mute; enforce Deaf");
    site.fails("apply plant", "contract Deaf does not fit the new version");
    site.ok(&format!("rollback {muted} --dry-run"));
    assert_eq!(site.json("status")["contracts"][0]["name"], "Deaf");
    assert_eq!(site.all(&format!("rollback {muted}; trigger Start.EI; read Left.CV; read Right.CV")), "4 2");
    site.fails("rollback f00d", "has no configuration f00d");
}

#[test]
fn a_rollback_goes_on_without_its_client_and_puts_contracts_back_if_its_migration_is_refused() {
    let manual = |system: &str| format!("{system}\n\nmanifest\n[adaptation]\napproval = 'manual'");
    let site = site(&manual(TWO), &manual(&TWO.replace("Left", "First")));
    let _up = site.up();
    let answer = |verb: &str, plan: u64| {
        site.until_status("a plan waited", |status| {
            status["pending_plans"][0]["id"] == plan && status["pending_plans"][0]["state"] == "awaiting_approval"
        });
        site.ok(&format!("{verb} {plan}"));
    };
    let begin = |line: &str, plan: u64| {
        let _interrupted = site.spawn(line);
        site.until("/pending_plans/0/id", plan);
    };
    let first = site.json("status");
    site.contract("Deaf", "A -> A discard First.CUO");
    for (line, plan) in [("apply next --drop-state", 1), ("enforce Deaf", 2)] {
        begin(line, plan);
        answer("approve", plan);
    }
    let rollback = format!("rollback {} --drop-state", first["configuration"].as_str().unwrap());
    begin(&rollback, 3);
    [("approve", 3), ("reject", 4), ("approve", 5)].into_iter().for_each(|(verb, plan)| answer(verb, plan));
    assert_eq!(site.json("status")["contracts"][0]["name"], "Deaf");

    begin(&rollback, 6);
    [6, 7].into_iter().for_each(|plan| answer("approve", plan));
    let status = site.json("status");
    assert_eq!([&status["project"], &status["contracts"]], [&first["project"], &first["contracts"]]);
}

#[test]
fn a_version_waits_for_approval_where_the_manifest_says_so() {
    let manual = "\nmanifest\n[adaptation]\napproval = 'manual'";
    // The version that runs decides, so a new one cannot do away with its own approval.
    let site = site(&format!("{TWO}{manual}"), &format!("{TWO}set Left.PV := 7"));
    let _up = site.up();
    for (decision, succeeds, limit) in [("reject 1", false, "0"), ("approve 2", true, "7")] {
        let mut applying = site.spawn("apply next");
        site.until("/pending_plans/0/state", "awaiting_approval");
        assert_eq!(site.all(&format!("read Left.PV; {decision}; read Left.PV")), format!("0 {limit}"));
        assert_eq!(applying.0.wait().unwrap().success(), succeeds);
    }
}

#[test]
fn validators_refuse_negative_laxity() {
    let sketch = |ty| {
        format!("system\nuse Clock: E_CYCLE, Work: {ty}\nwire Clock.EO > Work.EI\n
manifest\n[[task]]\nsource = 'Clock.EO'\nperiod = '1ms'\nexecution = '800us'\n[timing.operations]\nSTOP = '150us'\nSTART = '100us'")
    };
    let site = site(&sketch("E_SPLIT"), &sketch("E_SPLIT_3"));
    let _up = site.up();
    site.refused("apply next", "task App.Clock.EO could miss its deadline: its laxity is -300.00 µs");
    site.project("next", &sketch("E_SPLIT_3").replace("800us", "400us"));
    site.ok("apply next");
    let evidence = site.json("history")[1]["validator_votes"][0]["reason"].clone();
    assert!(evidence.as_str().unwrap().contains("the least laxity is 100.00 µs"), "{evidence}");
}

#[test]
fn validators_refuse_a_version_that_could_violate_a_goal_which_holds() {
    let held_off = PAIR.replace("  data ", "  set Right.IN := FALSE\n  data ");
    let site = site(&held_off, &held_off.replace(":= FALSE", ":= TRUE"));
    let _up = site.up();
    site.refused("apply next", "goal apart holds now, but could be violated");
}

#[test]
fn a_block_moves_to_a_new_device_and_the_version_outlasts_a_restart() {
    let mapped = |device| format!("{TWO}map Start > A.R, Left > A.R, Right > {device}.R");
    let site = site(&mapped("A"), &mapped("B"));
    let up = site.up();
    assert_eq!(site.all(&format!("{COUNT_TWICE}; apply next; trigger Start.EI; read Right.CV")), "3");
    drop(up);

    let _up = site.up();
    assert_eq!(site.all("trigger Start.EI; read Right.CV"), "1");
    assert_eq!(site.json("status")["devices"][1]["events_delivered"], 1);
    assert_eq!(site.all("rollback; trigger Start.EI; read Right.CV"), "2");
}
