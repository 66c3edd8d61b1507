//! No fix waits for other work: not for a search, a dead device, a busy one, or a storm of faults.

use serde_json::{Value, json};

use crate::floor::Floor;
use crate::harness::{PAIR, Site, eventually, free_address, incidents};

/// The pair beside a counter whose every step is slow, so that no search of its states ends.
fn pair_beside_a_slow_counter(goal: &str) -> String {
    let counter = "type Slow\nin REQ(IN); IN: INT\nout CNF(Bad); Bad: BOOL\nvar N: DINT, I: DINT, X: DINT
on REQ => CNF | N := N + 1; X := N; FOR I := 1 TO 100000 DO X := (X * 31 + I) MOD 9973; END_FOR; Bad := N > 2000000000 OR X < 0 OR IN > 5;\n\n";
    let pair = PAIR.replace("system\n", "system\n  use Button: E_SPLIT, Work: Slow\n  wire Button.EO1 > Work.REQ\n");
    format!(
        "{counter}{}",
        pair.replace("controllable = [", "controllable = ['Button.EO1', ")
            .replace("manifest\n", &format!("manifest\n{goal}"))
    )
}

fn is_prepared(status: &Value, goal: &str) -> bool {
    let mut prepared = status["prepared"].as_array().into_iter().flatten();
    prepared.any(|fault| fault["goal"] == goal && !fault["certified"].is_null())
}

fn is_guarded(status: &Value, goal: &str) -> bool {
    status["contracts"].as_array().into_iter().flatten().any(|contract| contract["goal"] == goal)
}

#[cfg(target_os = "linux")]
#[test]
fn a_prepared_fix_passes_an_endless_search_which_ends_when_nobody_needs_it() {
    let site = Site::new(&pair_beside_a_slow_counter("[[goal]]\nname = 'hard'\nnever = 'Work.Bad'\n"));
    site.project("next", &pair_beside_a_slow_counter(""));
    let up = site.up();
    let until_searching = |expected: bool| {
        eventually("the searches were as expected", || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", up.0.id())).unwrap().flatten();
            let mut names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
            (names.any(|name| name == "search\n") == expected).then_some(()).ok_or_else(String::new)
        })
    };
    site.until_status("both were prepared for", |status| {
        is_prepared(status, "apart") && status["prepared"][1].is_object()
    });
    site.ok("trigger Work.REQ IN=9");
    site.until("/incidents/0/subject", "hard");
    until_searching(true);
    site.violate_the_goal();
    let status = site.until("/incidents/1/state", "resolved");
    assert_eq!([&status["incidents"][0]["state"], &status["incidents"][1]["steps"][2]["name"]], ["open", "selected"]);

    site.ok("apply next");
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!(status["incidents"][0]["strategies"], json!([]), "its search has not run to its limit");
    until_searching(false);
}

#[test]
fn a_search_that_gives_up_is_shown_as_unknown() {
    let site = Site::new(
        "type Lock\nin REQ(Code); Code: DINT\nout CNF(Open); Open: BOOL\non REQ => CNF | Open := SIN(DINT_TO_LREAL(Code)) > 1.5;\n
system\nuse Lock: Lock\n
manifest\n[[goal]]\nname = 'shut'\nnever = 'Lock.Open'\n[adaptation]\ncontrollable = ['Lock.CNF']\narm = false",
    );
    let _up = site.up();
    site.until("/unknown_risks/0/goal", "shut");
    assert!(site.ok("status").contains("unknown   whether goal shut can be violated: "));
}

#[test]
fn a_dead_device_holds_up_only_the_plans_that_depend_on_it() {
    let more = "system
  use Sender: E_SPLIT, Sensor: E_SPLIT, Local: E_SR, Remote: E_SR
  wire Sender.EO1 > Remote.S, Sensor.EO1 > Local.S
  map Left > A.R, Right > A.R, LeftValve > A.R, RightValve > A.R, Stop > A.R, Count > A.R, Sender > A.R, Local > A.R
  map Sensor > B.R, Remote > B.R\n";
    let goal = "manifest\n[[goal]]\nname = 'far'\nnever = 'Remote.Q'\n";
    let sketch = PAIR.replace("system\n", more).replace("manifest\n", goal) + "prepare = false\n";
    let mut floor = Floor::enrol(Site::new(&sketch), &[("A", free_address()), ("B", free_address())], "");
    floor.start_node();
    floor.start_agent("A", "");
    let site = &floor.site;
    assert_eq!(
        site.json("status")["goals"][1],
        json!({ "name": "far", "device": "B", "violated": null, "estimate": null, "reason": "B does not say" })
    );
    assert!(site.ok("status").contains("goal      far is UNKNOWN, because B does not say"));

    site.violate_the_goal();
    site.until_status("the goal was guarded", |status| is_guarded(status, "apart"));
    site.contract("Mute", "A -> A discard Local.EO");
    site.refused("enforce Mute", "; so no validator has judged it");
    site.refused("enforce Mute", "B does not answer");
}

#[test]
fn a_change_that_cannot_go_ahead_lets_out_nothing_and_says_why() {
    let version = |limit: u8| {
        format!(
            "system\nuse Start: E_SPLIT, Door: E_SR, Done: E_CTU, Far: E_CTU\nset Far.PV := {limit}\nwire Start.EO1 > Done.CU
map Start > A.R, Door > A.R, Done > A.R, Far > B.R"
        )
    };
    let mut floor = Floor::enrol(Site::new(&version(1)), &[("A", free_address()), ("B", free_address())], "");
    floor.start_node();
    ["A", "B"].into_iter().for_each(|device| floor.start_agent(device, ""));
    let site = &floor.site;
    site.project("next", &version(2));
    site.write("Wait", "contract Wait\nhold Start.EO1 while Door.Q\n");
    let first = site.json("status")["configuration"].as_str().unwrap().to_owned();
    site.all("apply next; enforce Wait; trigger Door.S; trigger Start.EI");
    site.fails("trigger Start.EI Far.PV=3", "Far.PV is on B, and an event on A cannot set it");
    for change in ["apply plant", "lift Wait"] {
        site.fails(&format!("{change} --from {first}"), "outdated");
    }

    floor.agents.remove("B");
    floor.site.fails(&format!("rollback {first}"), "B does not answer");
    assert_eq!(floor.site.ok("read Done.CV").trim(), "0");
}

#[test]
fn a_device_that_is_behind_on_a_link_answers_and_takes_its_cure() {
    let version = |period: &str| {
        format!(
            "type Slow\nin REQ\nout CNF\nvar I: DINT, X: LREAL\non REQ => CNF | FOR I := 1 TO 2000000 DO X := SIN(X + 1.0); END_FOR;\n
system\nuse Boot: E_RESTART, Clock: E_CYCLE, Work: Slow\nset Clock.DT := {period}
wire Boot.COLD > Clock.START, Clock.EO > Work.REQ\nmap Boot > A.R, Clock > A.R, Work > B.R"
        )
    };
    let site = Site::new(&version("T#1ms"));
    site.project("next", &version("T#1s"));
    let _up = site.up();
    let status =
        site.until_status("the link was full", |status| status["devices"][0]["events_waiting"].as_u64() > Some(4000));
    assert_eq!((&status["devices"][1]["reachable"], &status["incidents"]), (&json!(true), &json!([])));
    site.ok("apply next");
}

#[test]
fn the_measured_time_of_a_task_goes_with_its_code() {
    let version = |code: &str, more: &str| {
        format!(
            "type Work\nin REQ\nout CNF(N); N: DINT\nvar I: DINT, X: LREAL\non REQ => CNF | N := N + 1; {code}\n
system\nuse Boot: E_RESTART, Clock: E_CYCLE, Work: Work{more}\nset Clock.DT := T#20ms
wire Boot.COLD > Clock.START, Clock.EO > Work.REQ\n\nmanifest\n[[task]]\nsource = 'Clock.EO'\nperiod = '20ms'"
        )
    };
    let slow = "IF N = 2 THEN FOR I := 1 TO 9000000 DO X := SIN(COS(X + 1.0)); END_FOR; END_IF;";
    let site = Site::new(&version(slow, ""));
    site.project("unrelated", &version(slow, ", Idle: E_SPLIT"));
    site.project("cure", &version("", ""));
    let _up = site.up();
    let is_too_slow = || Some(site.output("apply unrelated --dry-run")).filter(|output| !output.status.success());
    eventually("the slow run was reported", || is_too_slow().ok_or_else(String::new));
    site.refused("apply unrelated", "could miss its deadline");
    let runs = |status: Value| status["devices"][0]["tasks"][0]["runs"].as_u64().unwrap();
    site.ok("apply cure");
    assert!(runs(site.json("status")) + 2 <= site.ok("read Work.N").parse().unwrap(), "the figures have begun anew");
}

/// The pair beside blocks that each divide by zero when `Go` or `Clock` sends.
pub fn pair_beside_faults(count: usize) -> String {
    let blocks = String::from_iter((0..count).map(|at| format!("use F{at}: Divide\nwire Go.EO1 > F{at}.REQ\n")));
    let system =
        format!("system\nuse Go: E_SPLIT, Clock: E_CYCLE\nset Clock.DT := T#20ms\nwire Clock.EO > Go.EI\n{blocks}");
    format!(
        "type Divide\nin REQ\nout CNF\nvar N: INT\non REQ => CNF | N := 1 / N;\n\n{}",
        PAIR.replace("system\n", &system)
    )
}

#[test]
fn a_violation_is_filed_ahead_of_the_faults_that_came_before_it() {
    let mut floor = Floor::enrol(
        Site::new(
            &pair_beside_faults(400).replace("\nmanifest", "wire Go.EO2 > Right.REQ\nset Right.IN := TRUE\n\nmanifest"),
        ),
        &[("local", free_address())],
        "",
    );
    floor.start_node();
    floor.start_agent("local", "");
    floor.site.ok("trigger Left.REQ IN=TRUE");
    floor.site.output("trigger Go.EI");
    let status = floor.site.until_status("all was filed", |status| incidents(status, "fault").len() == 400);
    assert_eq!(status["incidents"][0]["kind"], "goal");
}

#[test]
fn retention_spares_lasting_faults_and_the_incident_behind_a_contract() {
    let site = Site::new(&pair_beside_faults(30));
    let _up = site.up();
    site.ok("retention --history 10");
    site.violate_the_goal();
    site.until("/incidents/0/state", "resolved");
    site.ok("trigger Clock.START");
    site.contract("Mute", "A -> A discard Stop.EO2");
    (0..8).for_each(|_| _ = site.all("enforce Mute; lift Mute"));
    let history = site.until_json("history", "it was pruned", |history| history[1]["id"].as_u64() > Some(2));
    assert_eq!(history[0]["incident"], 1);
    let status = site.until_status("every fault was counted again", |status| {
        let faults = incidents(status, "fault");
        faults.len() == 30 && faults.iter().all(|fault| fault["occurrences"].as_u64() > Some(300))
    });
    let ids = status["incidents"].as_array().unwrap().iter().map(|incident| incident["id"].as_u64().unwrap());
    assert_eq!(Vec::from_iter(ids), Vec::from_iter(1..=31));
}
