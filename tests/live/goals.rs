//! Goals with a monitor of their own, with an automaton, and with a bound, on a plant that runs.

use crate::harness::{PAIR, Site};

const WATCHED: &str = "type Watch
in LEFT(L), RIGHT(R); L: BOOL, R: BOOL
out CNF(Alarm); Alarm: BOOL
on LEFT => CNF | Alarm := L AND R;
on RIGHT => CNF | Alarm := L AND R;

system
use Left: BOOL2BOOL, Right: BOOL2BOOL

manifest
[[goal]]
name = 'apart'
never = 'Left.OUT AND Right.OUT'
[goal.monitor]
type = 'Watch'
events = { 'Left.CNF' = 'LEFT', 'Right.CNF' = 'RIGHT' }
data = { 'Left.OUT' = 'L', 'Right.OUT' = 'R' }
alarm = 'Alarm'
";

#[test]
fn validators_refuse_a_monitor_that_misses_a_violation_or_raises_a_false_one() {
    let site = Site::new(WATCHED);
    let _up = site.up();
    site.project("next", &WATCHED.replace("on RIGHT => CNF | Alarm := L AND R;\n", ""));
    site.refused(
        "apply next",
        "for goal apart, the monitor misses a violation: from a cold start, App.Left.CNF OUT=TRUE, App.Right.CNF",
    );
    site.project("next", &WATCHED.replace("L AND R", "L OR R"));
    site.refused("apply next", "the monitor raises a false alarm");
    site.project("next", &WATCHED.replace("L AND R", "NOT (NOT L OR NOT R)"));
    site.ok("apply next");
    site.violate_the_goal();
    assert_eq!(site.until("/incidents/0/subject", "apart")["goals"][0]["violated"], true);
}

#[test]
fn an_automaton_keeps_its_state_through_a_new_version_and_raises_an_incident() {
    let sketch = |more| {
        format!(
            "system\nuse Key: E_SPLIT{more}\n\nmanifest\n[[goal]]\nname = 'once'
automaton = {{ initial = 'Never', bad = ['Twice'], transitions = ['Never -> Once Key.EO1', 'Once -> Twice Key.EO1'] }}"
        )
    };
    let site = Site::new(&sketch(""));
    let _up = site.up();
    site.project("next", &sketch(", Extra: E_CTU"));
    site.all("trigger Key.EI; apply next");
    assert_eq!(site.json("status")["goals"][0]["violated"], false);
    site.ok("trigger Key.EI");
    let status = site.until("/incidents/0/state", "unresolved");
    assert!(status["goals"][0]["violated"] == true && status["incidents"][0]["subject"] == "once", "{status:#}");
}

#[test]
fn a_share_that_leaves_its_bound_raises_an_incident_and_so_does_an_event_that_the_model_lacks() {
    let site = Site::unarmed("capping");
    let _up = site.up();
    let parts = |shape: &str, count| {
        (0..count).for_each(|_| _ = site.all(&format!("trigger Arrival.REQ IN={shape}; trigger Press.REQ IN=TRUE")))
    };
    parts("FALSE", 3);
    let status = site.until("/goals/2/estimate/samples", 24);
    assert_eq!(status["goals"][2]["name"], "mostly-rectangles");
    assert!(status["goals"][2]["estimate"]["value"] == 1.0 && status["incidents"][0].is_null(), "{status:#}");

    parts("TRUE", 12);
    site.until("/goals/2/estimate/samples", 120);
    let status = site.until("/incidents/0/subject", "mostly-rectangles");
    let violated = status["goals"].as_array().unwrap().iter().map(|goal| goal["violated"] == true);
    assert_eq!(violated.collect::<Vec<_>>(), [false, false, true, false]);
    assert!((status["goals"][2]["estimate"]["value"].as_f64().unwrap() - 0.2).abs() < 1e-9, "{status:#}");

    site.ok("trigger M2.S");
    let message = site.until("/incidents/1/subject", "the learnt model")["incidents"][1]["message"].clone();
    assert!(message.as_str().unwrap().starts_with("the model does not allow Station.M2.EO here"), "{message}");
}

#[test]
fn explain_tells_what_was_seen_what_was_tried_and_who_agreed() {
    let site = Site::new(PAIR);
    let _up = site.up();
    site.fails("explain 1", "there is no incident 1");
    site.violate_the_goal();
    site.until("/incidents/0/state", "resolved");
    let text = site.ok("explain 1");
    for part in [
        "local reported that goal apart is violated",
        "Plan 1 was to enforce Keep_apart",
        ": yes; apart holds",
        "apart holds again",
    ] {
        assert!(text.contains(part), "{text}");
    }
}
