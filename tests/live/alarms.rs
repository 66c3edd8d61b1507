//! Nothing passes unseen: restarts, damaged files, cut links, disks that cannot be written, and dead members.

use serde_json::{Value, json};

use crate::floor::Floor;
use crate::harness::{PAIR, Process, Site, eventually, free_address, incidents};

fn start(sketch: &str) -> Floor {
    let mut floor = Floor::enrol(Site::new(sketch), &[("local", free_address())], "");
    floor.start_node();
    floor.start_agent("local", "");
    floor
}

fn until_incident(site: &Site, kind: &str, state: &str) -> Value {
    let find = |status: &Value| incidents(status, kind).into_iter().find(|incident| incident["state"] == state);
    find(&site.until_status(&format!("an incident of kind {kind} was {state}"), |status| find(status).is_some()))
        .unwrap()
}

const RETAINING: &str = "system\nuse Count: E_CTU\n\nmanifest\n[restart]\nretain = ['Count.CV']";

#[test]
fn a_restart_is_an_incident_and_a_damaged_checkpoint_costs_only_its_values() {
    let mut floor = start(RETAINING);
    let file = floor.site.path(".waterbear/device-local/device-local/checkpoint.pb");
    let mut restart = |damage: fn(&mut Vec<u8>)| {
        floor.site.ok("trigger Count.CU");
        let mut agent = floor.agents.remove("local").unwrap();
        agent.signal("TERM");
        agent.0.wait().unwrap();
        let mut bytes = std::fs::read(&file).unwrap();
        damage(&mut bytes);
        std::fs::write(&file, bytes).unwrap();
        floor.start_agent("local", "");
        floor.site.until("/devices/0/reachable", true);
        floor.site.ok("read Count.CV")
    };
    assert_eq!(restart(|_| {}), "1");
    assert_eq!(restart(|bytes| *bytes.last_mut().unwrap() = b'7'), "0");
    assert_eq!(restart(|bytes| bytes.fill(0)), "0");
    assert_eq!(restart(|bytes| bytes.truncate(35)), "0");
    assert_eq!(restart(Vec::clear), "0");
    assert_eq!(restart(|_| {}), "1");
    let counts =
        |status: &Value| ["restart", "fault"].map(|kind| Some(incidents(status, kind).first()?["occurrences"].clone()));
    floor.site.until_status("all was reported", |status| counts(status) == [Some(json!(6)), Some(json!(4))]);
    let message = "the checkpoint file of local is damaged, so retained variables and enforcers start afresh";
    assert_eq!(until_incident(&floor.site, "fault", "reported")["message"], message);
}

#[test]
fn a_report_outlasts_its_agent_while_the_repository_is_away() {
    let timer = "use Wait: E_DELAY\nset Wait.DT := T#3s\nset Right.IN := TRUE\nwire Wait.EO > Right.REQ\n";
    let mut floor = start(&PAIR.replace("\nmanifest", &format!("{timer}\nmanifest")));
    floor.site.all("trigger Left.REQ IN=TRUE; trigger Wait.START");
    floor.node = None;
    eventually("it was on the disk", || {
        let bytes =
            std::fs::read(floor.site.path(".waterbear/device-local/device-local/reports.pb")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).contains("goal apart is violated").then_some(()).ok_or_else(String::new)
    });
    floor.agents.clear();
    floor.start_agent("local", "");
    floor.start_node();
    let status = floor.site.until_status("it was filed", |status| !incidents(status, "goal").is_empty());
    assert_eq!(
        [&status["goals"][0]["violated"], &incidents(&status, "goal")[0]["occurrences"]],
        [&json!(false), &json!(1)]
    );
}

#[test]
fn a_disk_that_cannot_be_written_is_an_incident_for_as_long_as_that_lasts() {
    let floor = start(RETAINING);
    let file = floor.site.path(".waterbear/device-local/device-local/checkpoint.pb");
    eventually("it had a checkpoint", || std::fs::remove_file(&file).map_err(|error| error.to_string()));
    std::fs::create_dir(&file).unwrap();
    floor.site.ok("trigger Count.CU");
    assert!(
        until_incident(&floor.site, "disk", "reported")["message"]
            .as_str()
            .unwrap()
            .starts_with("local cannot write its disk")
    );
    std::fs::remove_dir(&file).unwrap();
    until_incident(&floor.site, "disk", "resolved");
}

#[test]
fn a_cut_link_between_two_devices_that_answer_is_an_incident() {
    let site = Site::new("system\nuse Near: E_SPLIT, Far: E_CTU\nwire Near.EO1 > Far.CU\nmap Near > A.R, Far > B.R");
    let mut floor = Floor::enrol(site, &[("A", free_address()), ("B", free_address())], "");
    let cable = floor.site.reroute("device-A", "device-B", &floor.addresses["B"]);
    floor.start_node();
    ["A", "B"].into_iter().for_each(|device| floor.start_agent(device, ""));
    floor.site.ok("trigger Near.EI");
    cable.unplug();
    assert_eq!(until_incident(&floor.site, "cut", "reported")["subject"], "A to B");
    cable.plug_in();
    until_incident(&floor.site, "cut", "resolved");
}

#[test]
fn a_dead_validator_or_generator_is_an_incident_until_it_is_back() {
    let site = Site::new(PAIR);
    let nodes = String::from_iter((0..3).map(|_| format!(" --node {}", free_address())));
    site.ok(&format!(
        "enrol plant --out .waterbear{nodes} --device local={} --generator extra={}",
        free_address(),
        free_address()
    ));
    let serve = |id: u8| site.spawn(&format!("serve .waterbear/node-{id}.toml"));
    let _majority = [1, 2].map(serve).map(Process::ready);
    let alarms = |status: &Value| {
        Vec::from_iter(incidents(status, "member").iter().map(|alarm| json!([alarm["subject"], alarm["state"]])))
    };
    let status = site.until_status("both were missed", |status| alarms(status).len() == 2);
    let messages =
        Vec::from_iter(incidents(&status, "member").iter().map(|alarm| alarm["message"].to_string())).concat();
    assert!(messages.contains("extra (generator) does not answer") && messages.contains("validator"), "{messages}");
    let _third = serve(3).ready();
    site.until_status("the node was back", |status| {
        alarms(status).contains(&json!(["node-3", "resolved"]))
            && alarms(status).contains(&json!(["extra", "reported"]))
    });
}
