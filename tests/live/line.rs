//! The dissertation's line, with a process for each of its seven devices.

use std::sync::{Mutex, MutexGuard, PoisonError};

use serde_json::{Value, json};
use waterbear_proto::strategy::Change;

use crate::floor::Floor;
use crate::harness::{Site, free_address, incidents};
use crate::outsider::Outsider;

const DEVICES: [&str; 7] = ["Device1", "Device2", "Device3", "Device4", "Device5", "Device6", "Device7"];

/// Two lines at once would starve each other's devices, which then count as lost.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn start(site: Site, flags: &str) -> Floor {
    site.adapt("silence = '6s'");
    let mut floor = Floor::enrol(site, &DEVICES.map(|name| (name, free_address())), flags);
    // One after the other, the last would come too late for the manager's patience on a busy machine.
    let agents =
        DEVICES.map(|name| (name.to_owned(), floor.site.spawn(&format!("agent .waterbear/device-{name}.toml"))));
    floor.start_node();
    floor.agents.extend(agents.map(|(name, agent)| (name, agent.ready())));
    floor
}

/// The next workpieces that leave the line, and the milliseconds between two that are fed in.
fn production(site: &Site) -> (Vec<u64>, u64) {
    let (mut finished, mut fed) = (Vec::new(), Vec::new());
    let mut watching = site.spawn("watch");
    for event in watching.lines().filter_map(|line| serde_json::from_str::<Value>(&line).ok()) {
        match event["event"].as_str().and_then(|name| name.split_once('.')).map(|parts| parts.1) {
            Some("S6.GOOD") => finished.extend(event["data"]["GoodPiece"].as_u64()),
            Some("Feeder.OUT") => fed.extend(event["t_us"].as_u64()),
            _ => {}
        }
        // Those that were fed in since the start of this watch have only known the present routes.
        if finished.len() >= 25 && fed.len() >= 2 {
            break;
        }
    }
    (finished, (fed[fed.len() - 1] - fed[0]) / (fed.len() as u64 - 1) / 1000)
}

/// On a busy machine, devices may build a version too slowly for its first vote, and the manager then asks again.
fn plans(site: &Site) -> Vec<(String, String)> {
    let brief = |plan: &Value| ["state", "summary"].map(|key| plan[key].as_str().unwrap().to_owned()).into();
    let was_late = |plan: &&Value| plan["refusal"] == "unanswered";
    site.json("history").as_array().unwrap().iter().filter(|plan| !was_late(plan)).map(brief).collect()
}

#[test]
fn the_line_goes_on_without_station_2_and_returns_with_it() {
    let _turn = alone();
    let mut floor = start(Site::built_in("line"), "");
    let (_, normal) = production(&floor.site);
    floor.agents.remove("Device2");
    let status = floor.until_without(&["Device2"]);
    let path = json!(["S1:A", "Robot", "S5:B", "Robot", "S3:C", "S4:D", "S5:B", "S6:E"]);
    assert_eq!(status["arrangement"]["routes"][0]["path"], path, "{status:#}");
    let (before, slower) = production(&floor.site);

    floor.start_agent("Device2", "");
    floor.until_without(&[]);
    let (after, again) = production(&floor.site);
    assert_eq!([normal, slower, again], [105, 252, 105], "the feeder follows the plan, at 95 % of its rate");
    assert!(after.iter().max() > before.iter().max());
    let enacted = |summary: &str| ("enacted".to_owned(), summary.to_owned());
    assert_eq!(plans(&floor.site), [enacted("go on without Device2"), enacted("return to the normal arrangement")]);
    let status = floor.site.json("status");
    assert!(status["devices"].as_array().unwrap().iter().all(|device| device["events_lost"] == 0), "{status:#}");
    assert!(floor.site.ok("explain 1").contains("the manager found that Device2 does not answer"));
}

/// As in the dissertation's Figure 5.8.
#[test]
fn a_slow_generator_s_plan_is_dismissed_as_outdated() {
    let route = "['S1:A', 'Robot', 'S5:B', 'Robot', 'S3:C', 'Robot', 'S4:D', 'S5:B', 'S6:E']";
    let text = format!("absent = ['Device2']\nroute = [{{ product = 'part', path = {route} }}]");
    let _turn = alone();
    let site = Site::built_in("line");
    let slow = Outsider::start(site.path(".waterbear/generator-slow.toml"), vec![Change::Arrangement(text)], true);
    let mut floor = start(site, &format!("--generator slow={}", slow.address));
    floor.agents.remove("Device2");
    let generation = floor.until_without(&["Device2"])["generation"].clone();
    slow.release();
    let late = |history: &Value| {
        let summary = "go on without Device2, as generator slow has it";
        history.as_array()?.iter().find(|plan| plan["summary"] == summary && plan["state"] == "refused").cloned()
    };
    let late =
        late(&floor.site.until_json("history", "the late plan had ended", |history| late(history).is_some())).unwrap();

    assert!(late["reason"].as_str().unwrap().contains("outdated"), "{late:#}");
    assert_eq!(floor.site.json("status")["generation"], generation);
}

#[test]
fn without_a_station_that_nothing_can_replace_the_incident_stays_open_and_says_why() {
    let _turn = alone();
    let mut floor = start(Site::built_in("line"), "");
    production(&floor.site);
    floor.agents.remove("Device3");
    floor.site.until_status("the loss was unresolved", |status| {
        incidents(status, "device").first().is_some_and(|incident| incident["state"] == "unresolved")
    });
    let text = floor.site.ok("status");
    assert!(text.contains("part cannot be made: no station that it can reach does step 3, C"), "{text}");
    floor.start_agent("Device3", "");
    floor.until_without(&[]);
    assert_eq!(plans(&floor.site), []);
}
