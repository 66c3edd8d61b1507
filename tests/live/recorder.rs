//! What an agent records and learns.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::Value;

use crate::harness::{Site, eventually, incidents};

const VESSEL: &str = include_str!("../../examples/vessel/Vessel.sys");
const MANIFEST: &str = "[[goal]]\nname = 'apart'\nnever = 'Inlet.OUT AND Drain.OUT'
[bindings]\nIX = 'environment'\nQX = 'environment'\n";

fn events(trace: &str) -> Vec<(Value, Value, Value)> {
    let lines = trace.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let events = lines.filter(|line| line["event"].is_string());
    events.map(|line| (line["t_us"].clone(), line["event"].clone(), line["data"].clone())).collect()
}

#[test]
fn an_incident_is_kept_over_a_restart_and_can_be_run_again_with_a_contract() {
    let site = Site::new("");
    site.write("vessel/Vessel.sys", VESSEL);
    site.write("vessel/waterbear.toml", MANIFEST);
    let mut plant = site.spawn("up vessel").ready();
    site.all("trigger FillSwitch.IND IN=TRUE; trigger EmptySwitch.IND IN=TRUE; trigger FillSwitch.IND IN=FALSE");
    site.until_status("there is an incident", |status| incidents(status, "goal").len() == 1);
    plant.signal("TERM");
    assert!(plant.0.wait().unwrap().success());
    let _plant = site.spawn("up vessel").ready();
    site.ok("explain 1 --recording incident.jsonl");

    let recorded = events(&std::fs::read_to_string(site.path("incident.jsonl")).unwrap());
    let names = Vec::from_iter(recorded.iter().map(|event| event.1.as_str().unwrap()));
    assert_eq!(names[..4], ["App.FillSwitch.IND", "App.Fill.EO", "App.EmptySwitch.IND", "App.Empty.EO"]);
    let replayed: Value = serde_json::from_slice(&site.output("replay vessel incident.jsonl --json").stdout).unwrap();
    assert_eq!(replayed["violations"], serde_json::json!([{ "goal": "apart", "t_us": recorded[3].0 }]));

    let again = site.output("run vessel --input incident.jsonl");
    assert_eq!(events(&String::from_utf8_lossy(&again.stdout)), recorded);
    assert!(String::from_utf8_lossy(&again.stderr).contains("goal apart is violated"));
    site.write("Shut", "contract Shut\nhold Drain.REQ[OUT] while Inlet.OUT");
    let guarded = site.output("run vessel --input incident.jsonl --contract Shut");
    assert!(guarded.status.success() && !String::from_utf8_lossy(&guarded.stderr).contains("violated"), "{guarded:?}");
}

#[test]
fn an_incident_in_a_storm_of_events_has_a_bounded_recording_that_says_what_it_lacks() {
    let site = Site::new(
        "type Spin\nin GO; \nout AGAIN(N), DONE; N: DINT\non GO[N MOD 20000 < 19999] => AGAIN | N := N + 1;\non GO => DONE | N := N + 1;\n
system\nuse Boot: E_RESTART, Beat: E_CYCLE, Loop: Spin, Latch: E_SR\nset Beat.DT := T#100ms
wire Boot.COLD > Beat.START, Beat.EO > Loop.GO, Loop.AGAIN > Loop.GO\n\nmanifest\n[[goal]]\nname = 'off'\nnever = 'Latch.Q'",
    );
    let _plant = site.up();
    site.until_status("many events have come", |status| {
        status["devices"][0]["events_delivered"].as_u64() > Some(400_000)
    });
    site.ok("trigger Latch.S");
    site.until_status("there is an incident", |status| incidents(status, "goal").len() == 1);
    site.ok("explain 1 --recording incident.jsonl");
    let text = std::fs::read_to_string(site.path("incident.jsonl")).unwrap();
    assert!(
        text.contains(r#""paused":true"#) && text.contains(r#""trigger":["App.Latch.S"]"#) && text.len() < 16 << 20
    );
}

#[test]
fn a_running_plant_is_learnt_and_that_outlives_a_restart() {
    let site = Site::new(
        "system\nuse Boot: E_RESTART, Beat: E_CYCLE, Gate: E_PERMIT, Flip: E_T_FF\nset Beat.DT := T#300ms\nset Gate.PERMIT := TRUE
wire Beat.EO > Gate.EI, Gate.EO > Flip.CLK",
    );
    let is_suggested =
        || Some(site.ok("suggest plant")).filter(|goals| goals.contains("Tested")).ok_or_else(String::new);
    let mut plant = site.up();
    assert!(is_suggested().is_err());
    site.ok("trigger Beat.START");
    eventually("a goal is suggested", is_suggested);
    plant.signal("TERM");
    assert!(plant.0.wait().unwrap().success());
    let _plant = site.up();
    is_suggested().unwrap();
}

/// What `replay` says of the first lines that `watch` prints while these commands are given again and again.
fn replay_watched(meanwhile: &str) -> (String, String) {
    let site = Site::new("");
    site.write("vessel/Vessel.sys", VESSEL);
    site.write(
        "vessel/waterbear.toml",
        format!("{MANIFEST}[[goal]]\nname = 'turns'\norder = ['Inlet.REQ', 'Drain.REQ']\n[[goal]]\nname = 'inputs'\nnever = 'Fill.D AND Empty.D'"),
    );
    let _plant = site.spawn("up vessel").ready();
    site.ok("trigger FillSwitch.IND IN=TRUE");
    let (mut watch, is_done) = (site.spawn("watch"), AtomicBool::new(false));
    let lines = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                site.all(meanwhile);
            }
        });
        let lines = Vec::from_iter(watch.lines().take(6));
        is_done.store(true, Relaxed);
        lines.join("\n")
    });
    site.write("watched", &lines);
    (String::from_utf8_lossy(&site.output("replay vessel watched").stdout).into_owned(), lines)
}

#[test]
fn what_watch_prints_of_a_running_plant_is_judged_from_the_values_that_it_had() {
    let toggles = "trigger EmptySwitch.IND IN=TRUE; trigger EmptySwitch.IND IN=FALSE";
    let (verdicts, lines) = replay_watched(toggles);
    assert!(!lines.contains("App.Fill.EO"), "{lines}");
    assert!(
        verdicts.contains("goal apart is violated") && verdicts.contains("goal inputs is violated"),
        "{verdicts}{lines}"
    );
}

#[test]
fn what_watch_prints_has_the_input_events_that_people_send() {
    // Without the triggers of `Drain.REQ`, the two would seem to take turns.
    let pokes = "trigger Drain.REQ; trigger Fill.EO; trigger Empty.EO";
    let (verdicts, lines) = replay_watched(pokes);
    assert!(lines.contains(r#""trigger":["App.Drain.REQ"]"#), "{lines}");
    assert!(verdicts.contains("goal turns is violated"), "{verdicts}{lines}");
}
