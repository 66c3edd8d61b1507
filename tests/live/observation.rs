//! `observe` beside a FORTE device, with a relay between that notes each request. `agent --mgmt` plays the device, unless
//! `WATERBEAR_FORTE` has a command for one.

use serde_json::{Value, json};

use crate::forte::booted_device;
use crate::harness::{Process, Site, free_address, incidents};
use crate::relay::Saboteur;

const SYSTEM: &str = include_str!("../../examples/rinser/Rinser.sys");
pub const BOOT_FILE: &str = include_str!("../../examples/rinser/forte.fboot");
pub const BOTH_OPEN: &str = "[[goal]]\nname = 'apart'\nnever = 'Inlet.Q AND Drain.Q'
[adaptation]\ncontrollable = ['Drain.EO']\n[environment]\nunwired = false\n";

pub fn rinser(manifest: &str, boot_file: &str) -> (Site, String, Process) {
    let (site, address) = (Site::new(""), free_address());
    site.write("rinser/Rinser.sys", SYSTEM);
    site.write("rinser/waterbear.toml", manifest);
    site.write("boot", boot_file);
    let device = booted_device(&site, &address, Some("boot"));
    (site, address, device)
}

fn goal<'a>(status: &'a Value, name: &str) -> &'a Value {
    status["goals"].as_array().unwrap().iter().find(|goal| goal["name"] == name).unwrap()
}

#[track_caller]
fn until_unknown(site: &Site, name: &str, reason: &str) -> Value {
    site.until_status(reason, |status| {
        goal(status, name)["reason"].as_str().is_some_and(|given| given.contains(reason))
    })
}

/// The first violation that is over and has its advice.
#[track_caller]
fn advised(site: &Site) -> Value {
    let find = |status: &Value| {
        incidents(status, "goal")
            .into_iter()
            .find(|incident| incident["state"] == "resolved" && incident["advice"]["held_count"] != 0)
    };
    let incident = find(&site.until_status("a violation has its advice", |status| find(status).is_some())).unwrap();
    assert!(incident["advice"]["contract"].as_str().unwrap().contains("Drain.EO"), "{incident:#}");
    assert_eq!((&incident["advice"]["held"][0]["command"], &incident["plans"]), (&json!("Drain.EO"), &json!([])));
    incident
}

#[test]
fn a_violation_becomes_an_incident_and_the_device_gets_only_watches_and_reads() {
    for boot_file in [BOOT_FILE, &BOOT_FILE.replace("App.", "")] {
        let (site, address, _device) = rinser(BOTH_OPEN, boot_file);
        let relay = Saboteur::before(&address);
        let mut observer = site.spawn(&format!("observe rinser --forte PLC={}", relay.address)).ready();
        site.ok(&format!("explain {} --recording incident.jsonl", advised(&site)["id"]));
        assert_eq!(site.output("replay rinser incident.jsonl").status.code(), Some(1));
        site.fails("trigger Drain.S", "only observed");
        site.write("Shut", "contract Shut\nhold Drain.EO[Q] while Inlet.Q");
        site.refused("enforce Shut", "only observed");
        observer.signal("TERM");
        assert!(observer.0.wait().unwrap().success());
        assert_eq!(relay.kinds(), ["CREATE Watch", "DELETE Watch", "READ Watches"]);
    }
}

#[test]
fn a_block_is_found_in_a_resource_of_another_name_and_after_it_has_been_replaced() {
    let boot_file = BOOT_FILE
        .replace("Name=\"R\"", "Name=\"Main\"")
        .replace("\nR;", "\nMain;")
        .replace("App.Inlet", "App.Inlet__3");
    let (site, address, _device) = rinser(BOTH_OPEN, &boot_file);
    let _observer = site.spawn(&format!("observe rinser --forte PLC={address}")).ready();
    advised(&site);
}

#[test]
fn a_goal_is_unknown_while_its_device_is_away_or_lacks_its_ports() {
    let goals = "[observation]\nperiod = '100ms'\n[[goal]]\nname = 'short'\nnever = 'Inlet.Q'\nfor = '4s'
[[goal]]\nname = 'soaks'\nwhen = 'Takt.EO'\nthen = 'Soak.EO'\nwithin = '4s'\n";
    let (site, address, device) = rinser(goals, BOOT_FILE);
    let _observer = site.spawn(&format!("observe rinser --forte PLC={address}")).ready();
    let hold = |status: &Value| ["short", "soaks"].iter().all(|name| goal(status, name)["violated"] == false);
    site.until_status("both hold", hold);
    drop(device);
    until_unknown(&site, "short", "the value of Inlet.Q is not known");
    until_unknown(&site, "soaks", "cannot be read");
    site.until_status("the link has an incident", |status| !incidents(status, "link").is_empty());
    site.write("other", BOOT_FILE.replace("App.Soak", "App.Other"));
    let device = booted_device(&site, &address, Some("other"));
    site.until_status("one holds", |status| goal(status, "short")["violated"] == false);
    until_unknown(&site, "soaks", "Soak.EO cannot be read");
    site.until("/devices/0/links/0/trouble", "it has no port App.Soak.EO");
    drop(device);
    let _device = booted_device(&site, &address, Some("boot"));
    until_unknown(&site, "soaks", "depends on a time that was not seen");
    assert_eq!(incidents(&site.until_status("both hold again", hold), "goal"), [] as [Value; 0]);
}

#[test]
fn a_goal_that_is_too_fast_for_the_samples_is_unknown_and_missed_events_are_counted() {
    let goals = "[observation]\nperiod = '200ms'
[[goal]]\nname = 'quick'\nwhen = 'Takt.EO'\nthen = 'Inlet.Q'\nwithin = '100ms'
[[goal]]\nname = 'fast'\nnever = 'Inlet.Q AND NOT Inlet.Q'\n";
    let (site, address, _device) = rinser(goals, &BOOT_FILE.replace("T#1s", "T#20ms").replace("T#300ms", "T#10ms"));
    let _observer = site.spawn(&format!("observe rinser --forte PLC={address}")).ready();
    until_unknown(&site, "quick", "");
    let status = until_unknown(&site, "fast", "too fast for the sampling period");
    let observation = &status["devices"][0]["observation"];
    assert!(observation["period_ns"] == 200_000_000 && observation["events_missed"].as_u64() > Some(4), "{status:#}");
}

#[test]
fn the_goals_of_a_forte_device_under_up_are_observed_through_a_change() {
    let (manifest, address) = (format!("{BOTH_OPEN}[device.PLC]\nruntime = 'forte'\n"), free_address());
    let site = Site::new("");
    for (folder, system) in [("rinser", SYSTEM), ("next", &SYSTEM.replace("T#200ms", "T#210ms"))] {
        site.write(&format!("{folder}/Rinser.sys"), system);
        site.write(&format!("{folder}/waterbear.toml"), &manifest);
    }
    let _device = booted_device(&site, &address, None);
    let _plant = site.spawn(&format!("up rinser --forte PLC={address}")).ready();
    advised(&site);
    site.ok("apply next --allow-event-loss");
    let before = incidents(&site.json("status"), "goal").len();
    let status = site.until_status("the next is seen", |status| incidents(status, "goal").len() > before);
    assert_eq!(status["contracts"], json!([]));
}

#[test]
fn an_agent_of_a_cluster_observes() {
    let (site, address, _device) = rinser(BOTH_OPEN, BOOT_FILE);
    site.ok(&format!("enrol rinser --observe --out .waterbear --node {}", free_address()));
    let _node = site.spawn("serve .waterbear/node-1.toml").ready();
    let _agent = site.spawn(&format!("agent .waterbear/device-PLC.toml --forte {address}")).ready();
    advised(&site);
}
