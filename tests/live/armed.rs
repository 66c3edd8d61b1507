//! Armed fixes, and goals with time on the wire.

use std::time::Duration;

use serde_json::Value;

use crate::harness::{PAIR, Site, eventually, incidents};
use crate::remote_io::RemoteIo;

/// The pair of valves, with a fix that is armed although no risk is looked for.
fn armed_pair(more: &str) -> Site {
    Site::new(&format!("{PAIR}arm = true\n{more}"))
}

fn until_armed(site: &Site) {
    site.until_status("a fix was armed", |status| {
        status["contracts"][0]["armed"] == true && status["contracts"][0]["device"] != Value::Null
    });
}

#[test]
fn the_first_bad_command_reaches_no_receiver_and_files_one_incident() {
    let site = armed_pair("");
    let _up = site.up();
    until_armed(&site);
    site.violate_the_goal();
    assert_eq!(site.valves(), ["true", "false"]);
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!(status["contracts"][0]["state"], "Holding");
    let incident = &incidents(&status, "intervention")[0];
    assert!(
        incident["subject"] == "apart" && incident["message"].as_str().unwrap().contains("Right.CNF"),
        "{incident:#}"
    );

    site.all("trigger Left.REQ IN=FALSE");
    assert_eq!(site.valves(), ["false", "true"]);
    std::thread::sleep(Duration::from_millis(1100));
    site.all("trigger Left.REQ IN=TRUE");
    assert_eq!(site.until("/incidents/0/occurrences", 2)["incidents"].as_array().unwrap().len(), 1);
    site.fails("rollback", "nothing to roll back");
}

#[test]
fn arming_waits_for_approval_and_is_not_asked_for_again_once_it_is_rejected() {
    let site = armed_pair("approval = 'manual'");
    let up = site.up();
    let waits = |history: &Value| history[0]["state"] == "awaiting_approval";
    site.until_json("history", "the plan waited", waits);
    assert_eq!(site.json("status")["contracts"], Value::Array(Vec::new()));
    site.ok("reject 1");
    drop(up);
    let _up = site.up();
    site.violate_the_goal();
    site.until_json("history", "a fix for the violation waited", |history| history[1]["state"] == "awaiting_approval");
    site.ok("approve 2");
    site.until_status("the violation was mended", |status| incidents(status, "goal")[0]["state"] == "resolved");
    assert_eq!(site.json("history").as_array().unwrap().len(), 2);
}

#[test]
fn a_version_without_the_blocks_of_an_armed_fix_is_applied_and_gets_its_own() {
    let quiet = |sketch: &str| format!("{sketch}arm = true\n[environment]\nunwired = false\n");
    let site = Site::new(&quiet(PAIR));
    site.project("next", &quiet(&PAIR.replace("Right", "Rear")));
    let _up = site.up();
    until_armed(&site);
    site.ok("apply next --drop-state");
    site.until_status("the new version was armed", |status| {
        status["contracts"][0]["text"].as_str().is_some_and(|text| text.contains("Rear.CNF"))
    });
}

/// A pump that runs both ways.
fn pump(module: &RemoteIo) -> String {
    let io = |(block, coil)| format!("[[io]]\nblock = '{block}'\nid = 'modbus[{}:1:::c{coil}]'\n", module.address);
    format!(
        "system
  use Power: E_RESTART, Ahead: BOOL2BOOL, Back: BOOL2BOOL, Forward: QX, Reverse: QX
  set Forward.QI := TRUE
  set Reverse.QI := TRUE
  wire Power.COLD > Forward.INIT, Forward.INITO > Reverse.INIT, Ahead.CNF > Forward.REQ, Back.CNF > Reverse.REQ
  data Ahead.OUT > Forward.OUT, Back.OUT > Reverse.OUT

manifest
[[goal]]
name = 'rest'
signal = 'Forward.OUT'
min_off = '3s'
[[goal]]
name = 'reversing'
exclusive = ['Forward.OUT', 'Reverse.OUT']
gap = '1500ms'
[adaptation]
controllable = ['Forward.REQ', 'Reverse.REQ']
{}",
        [("Forward", 0), ("Reverse", 1)].map(io).concat()
    )
}

#[test]
fn a_pump_keeps_its_rest_and_its_dead_time_through_a_new_version_and_a_kill() {
    let module = RemoteIo::start();
    let site = Site::new(&pump(&module));
    site.project("next", &pump(&module).replace("use Power", "use Extra: E_SPLIT, Power"));
    let mut up = site.up();
    until_armed(&site);
    let until_changes = |count: usize| {
        eventually("the coils changed", || (module.changes().len() >= count).then_some(()).ok_or_else(String::new))
    };
    let command = |lines: &str, count| (site.all(lines), until_changes(count));
    command("trigger Ahead.REQ IN=TRUE", 1);
    command("trigger Ahead.REQ IN=FALSE; trigger Ahead.REQ IN=TRUE; apply next", 3);
    command("trigger Back.REQ IN=TRUE; trigger Ahead.REQ IN=FALSE; apply plant", 5);
    for (stop, start, count) in [("Back", "Ahead", 7), ("Ahead", "Ahead", 9)] {
        command(&format!("trigger {stop}.REQ IN=FALSE"), count - 1);
        drop(up);
        up = site.up();
        command(&format!("trigger {start}.REQ IN=TRUE"), count);
    }
    let changes = module.changes();
    assert_eq!(changes.len(), 9);
    // The server sees a write a moment after the pin does, and an earlier one may have taken longer.
    let latency = Duration::from_millis(100);
    for pair in changes[1..].chunks(2) {
        let [(off, stopped, false), (on, started, true)] = *pair else { panic!("{changes:?}") };
        let least = Duration::from_millis(if stopped == started { 3000 } else { 1500 });
        assert!(on - off + latency >= least, "coil {started} came on {:?} after coil {stopped} went off", on - off);
    }
    assert!(incidents(&site.json("status"), "goal").is_empty());
}

#[test]
fn a_longer_rest_is_in_force_when_apply_returns() {
    let version = |rest: &str| {
        format!(
            "system\nuse Motor: BOOL2BOOL\nmanifest\n[[goal]]\nname = 'rest'\nsignal = 'Motor.OUT'\nmin_off = '{rest}'
[[goal]]\nname = 'few'\nsignal = 'Motor.OUT'\nmax_starts = 5\nper = '{rest}'\n[adaptation]\ncontrollable = ['Motor.CNF']"
        )
    };
    let site = Site::new(&version("10ms"));
    site.project("next", &version("1h"));
    let _up = site.up();
    until_armed(&site);
    let applied = site.output("apply next");
    let said = String::from_utf8_lossy(&applied.stderr);
    assert!(applied.status.success() && said.contains("goal changed: rest"), "{said}");
    let is_longer = |status: &Value| status["contracts"][0]["text"].as_str().is_some_and(|text| text.contains("T#1h"));
    assert!(is_longer(&site.json("status")) || said.contains("still being worked out"), "{said}");
    site.until_status("the new rest was armed", is_longer);
}

#[test]
fn one_plan_arms_the_fixes_of_many_goals() {
    let each = |line: &dyn Fn(usize) -> String| String::from_iter((0..20).map(line));
    let site = Site::new(&format!(
        "system\n{}\nmanifest\n{}[adaptation]\ncontrollable = [{}]\n",
        each(&|at| format!("use Up{at}: E_SR, Down{at}: E_SR\n")),
        each(&|at| format!("[[goal]]\nname = 'lift{at}'\nnever = 'Up{at}.Q AND Down{at}.Q'\n")),
        each(&|at| format!("'Up{at}.EO', 'Down{at}.EO', ")),
    ));
    let _up = site.up();
    site.until("/contracts/19/armed", true);
    site.all("trigger Up7.S; trigger Down7.S");
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!(incidents(&status, "intervention")[0]["subject"], "lift7");
    assert_eq!(status["incidents"].as_array().unwrap().len(), 1, "{status:#}");
    assert_eq!(site.json("history").as_array().unwrap().len(), 1);
}

#[test]
fn a_guard_reads_the_plant_and_lets_its_command_go_once_that_is_safe() {
    let site = Site::new(
        "system\nuse Feed: E_MERGE, Parts: E_CTU\nwire Feed.EO > Parts.CU\n\n\
         manifest\n[[goal]]\nname = 'room'\nnever = 'Parts.CV > 2'\n[adaptation]\nprevent = false\nprepare = false\n",
    );
    site.write("Room", "contract Room\npaced\ngoal room\nhold Feed.EO while Parts.CV >= 2\n");
    let _up = site.up();
    site.all("enforce Room; trigger Feed.EI1; trigger Feed.EI1; trigger Feed.EI1");
    assert_eq!(site.ok("read Parts.CV"), "2");
    assert_eq!(site.json("status")["contracts"][0]["state"], "Holding");
    site.ok("trigger Parts.R");
    assert_eq!(site.ok("read Parts.CV"), "1");
}
