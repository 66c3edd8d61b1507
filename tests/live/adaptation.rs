//! One process with every role.

use serde_json::Value;

use crate::harness::{PAIR, Site, plant_folder};

fn verdicts(votes: &Value) -> Vec<&str> {
    votes.as_array().unwrap().iter().map(|vote| vote["verdict"].as_str().unwrap()).collect()
}

#[test]
fn without_an_armed_fix_a_demo_recovers_from_its_fault_by_itself() {
    for plant in ["cylinders", "conveyor"] {
        let result = Site::unarmed(plant).json("demo plant");
        assert_eq!((&result["events_lost"], &result["recovered"]), (&0.into(), &true.into()), "{result:#}");
        let steps: Vec<&str> = result["incidents"][0]["steps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|step| step["name"].as_str().unwrap())
            .collect();
        assert_eq!(
            steps,
            ["detected", "reported", "selected", "proposed", "certified", "committed", "enacted", "resolved"]
        );
        let times = result["incidents"][0]["steps"].as_array().unwrap().iter().map(|step| step["time_us"].as_u64());
        assert!(times.is_sorted(), "{result:#}");
        assert!(result["resilience_loss_s"]["adaptation"].as_f64().unwrap() > 0.0, "{result:#}");
        assert!((5.0..9.0).contains(&result["resilience_loss_s"]["restart"].as_f64().unwrap()), "{result:#}");
    }
}

#[test]
fn the_demo_loses_nothing_to_a_misbehaving_block_and_goes_on_without_a_dead_station() {
    let result = Site::new("").json("demo");
    assert_eq!(result["incidents"].as_array().unwrap().len(), 1, "{result:#}");
    assert_eq!(result["incidents"][0]["kind"], "intervention");
    assert!(result["resilience_loss_s"]["adaptation"].as_f64().unwrap() < 0.1, "{result:#}");
    let line = &result["next"];
    assert_eq!((&line["incidents"][0]["kind"], &line["recovered"]), (&"device".into(), &true.into()), "{line:#}");
}

#[test]
fn a_contract_goes_through_both_votes_while_a_counter_keeps_its_value() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let count = || site.ok("trigger Stop.EI") + &site.ok("read count.cv");
    assert_eq!([count(), count()], ["1", "2"]);

    site.contract("Hold", "A -> A buffer Stop.EO2");
    site.ok("enforce Hold");
    assert_eq!([count(), count()], ["2", "2"]);
    assert_eq!(site.ok("enforce Hold"), "already in force; nothing changes");
    let plan = &site.json("history")[0];
    assert_eq!(plan["state"], "enacted");
    assert_eq!(
        (verdicts(&plan["validator_votes"]), verdicts(&plan["device_votes"])),
        (vec!["valid"; 3], vec!["valid"])
    );

    site.ok("lift hold");
    assert_eq!(count(), "5", "the two held events arrive when the contract is lifted");
    site.fails("lift Hold", "no contract named Hold is in force");
    assert_eq!(site.json("status")["devices"][0]["events_lost"], 0);
}

#[test]
fn a_violation_is_mended_with_no_further_command_and_the_mend_outlives_a_kill() {
    let site = Site::new(PAIR);
    let up = site.up();
    site.violate_the_goal();
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!((&status["contracts"][0]["goal"], &status["goals"][0]["violated"]), (&"apart".into(), &false.into()));
    assert_eq!(site.valves(), ["true", "false"], "the second command is withdrawn");
    site.ok("trigger Left.REQ IN=FALSE");
    assert_eq!(site.valves(), ["false", "true"], "and given back as soon as that is safe");
    site.refused("lift Keep_apart", "goal apart can be violated");

    site.fails("up plant", "another process is using it");
    drop(up);
    // The store is only a cache of the log.
    site.write(".waterbear/knowledge/store/db", "not a database");
    let _up = site.up();
    site.violate_the_goal();
    assert_eq!(site.valves(), ["true", "false"]);
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
    let status = site.until("/incidents/1/kind", "restart");
    assert_eq!(status["incidents"].as_array().unwrap().len(), 2);
}

#[test]
fn a_changed_project_does_not_silently_lose_its_contracts() {
    let site = Site::new(PAIR);
    site.contract("Mute", "A -> A discard Stop.EO2");
    let up = site.up();
    site.ok("enforce Mute");
    drop(up);
    site.write("plant/waterbear.toml", "");
    site.fails("up plant", "has contracts in force: Mute");
    let _up = site.spawn("up plant --replace").ready();
    assert_eq!(
        (&site.json("status")["contracts"], &site.json("history")[0]["state"]),
        (&Value::Array(Vec::new()), &"enacted".into())
    );
}

#[test]
fn with_manual_approval_nothing_changes_until_a_person_says_so() {
    let site = Site::new(&format!("{PAIR}approval = 'manual'"));
    let _up = site.up();
    site.violate_the_goal();
    site.until("/pending_plans/0/state", "awaiting_approval");
    assert_eq!(site.valves(), ["true", "true"]);
    site.ok("approve 1");
    assert_eq!(site.valves(), ["true", "false"]);

    site.contract("Mute", "A -> A discard Stop.EO2");
    let mut waiting = site.spawn("enforce Mute");
    site.until("/pending_plans/0/state", "awaiting_approval");
    site.ok("reject 2");
    assert_eq!(waiting.0.wait().unwrap().code(), Some(1));
    site.fails("approve 2", "does not await approval");
}

#[test]
fn changes_that_arrive_together_are_all_enacted() {
    let site = Site::new(PAIR);
    let _up = site.up();
    let names = ["C1", "C2", "C3", "C4"];
    names.iter().for_each(|name| site.contract(name, "A -> A forward Stop.EO2"));
    for mut process in names.map(|name| site.spawn(&format!("enforce {name}"))) {
        assert!(process.0.wait().unwrap().success());
    }
    assert_eq!(site.json("status")["contracts"].as_array().unwrap().len(), 4);
}

#[test]
fn faults_and_goals_that_cannot_be_kept_become_incidents() {
    let site = Site::new(&PAIR.replace("'Left.CNF', 'Right.CNF'", ""));
    let _up = site.up();
    site.contract("Tiny", "capacity 1; A -> A buffer Stop.EO2");
    site.ok("enforce Tiny");
    site.ok("trigger Stop.EI");
    site.fails("trigger Stop.EI", "Tiny: its buffer is full");
    assert_eq!(site.until("/incidents/0/state", "reported")["devices"][0]["events_lost"], 1);
    site.violate_the_goal();
    site.until("/incidents/1/state", "unresolved");
    assert!(site.ok("status").contains("no enforcer can keep apart"));
}

#[test]
fn the_conveyor_takes_its_two_contracts_while_it_runs() {
    let site = Site::unarmed("conveyor");
    for name in ["stop-when-empty", "no-second-reject"] {
        site.write(name, std::fs::read(format!("{}/contracts/{name}.contract", plant_folder("conveyor"))).unwrap());
    }
    let _up = site.up();
    site.ok("enforce stop-when-empty");
    site.ok("trigger Ctrl1.SwitchOn");
    site.ok("enforce no-second-reject");
    site.until("/contracts/0/state", "Occupied");
    site.ok("trigger Ctrl1.SwitchOff");
    site.until("/contracts/0/state", "Stopped");
    assert_eq!(site.ok("read Cnvy1.Running"), "false");
}

#[test]
fn bad_requests_get_a_reason() {
    let site = Site::new(PAIR);
    site.fails("status", "start a plant with `waterbear up PROJECT`");
    let _up = site.up();
    site.fails("read Count.CW", "Count has no data port named CW");
    site.fails("read OUT", "OUT is ambiguous");
    site.fails("trigger Count.CU PV=-1", "-1 does not fit in UINT");
    site.contract("Bad", "A -> A forward Stop.EO3");
    site.fails("enforce Bad", "Bad:3   A -> A forward Stop.EO3");
    assert_eq!(site.ok("read Count.CV"), "0");
}
