//! A prepared fix on a quiet plant, and beside ten endless searches, a dead device and 1,000 faulting blocks.

use std::time::Duration;

use serde_json::Value;

use crate::harness::{PAIR, Process, Site, free_address, incidents};
use crate::{QUIET, ROUNDS, fix_time, median};

const SEARCHES: usize = 10;
const FAULTS: usize = 1000;

/// Each of the counters has a goal that no fix can be prepared for, and so many slow steps that no search ends. The
/// dividers fault ten times a second once `Clock` runs. Device `B` is linked to `A`, which has all else.
fn sketch() -> String {
    let mut system = "system\nuse Clock: E_CYCLE, Sender: E_SPLIT, Remote: E_SR\nset Clock.DT := T#100ms\nwire Sender.EO1 > Remote.S
map Remote > B.R, Clock > A.R, Sender > A.R, Left > A.R, Right > A.R, LeftValve > A.R, RightValve > A.R, Stop > A.R, Count > A.R\n"
        .to_owned();
    let mut goals = "manifest\n".to_owned();
    let mut controllable = "controllable = [".to_owned();
    for at in 0..SEARCHES {
        system +=
            &format!("use B{at}: E_SPLIT, W{at}: Slow\nwire B{at}.EO1 > W{at}.REQ\nmap B{at} > A.R, W{at} > A.R\n");
        goals += &format!("[[goal]]\nname = 'hard{at}'\nnever = 'W{at}.Bad'\n");
        controllable += &format!("'B{at}.EO1', ");
    }
    for at in 0..FAULTS {
        system += &format!("use F{at}: Divide\nwire Clock.EO > F{at}.REQ\nmap F{at} > A.R\n");
    }
    let types = "type Divide\nin REQ\nout CNF\nvar N: INT\non REQ => CNF | N := 1 / N;\n
type Slow\nin REQ(IN); IN: INT\nout CNF(Bad); Bad: BOOL\nvar N: DINT, I: DINT, X: DINT
on REQ => CNF | N := N + 1; X := N; FOR I := 1 TO 100000 DO X := (X * 31 + I) MOD 9973; END_FOR; Bad := N > 2000000000 OR X < 0 OR IN > 5;\n\n";
    types.to_owned()
        + &PAIR.replace("system\n", &system).replace("manifest\n", &goals).replace("controllable = [", &controllable)
}

fn round(is_crowded: bool) -> Duration {
    let site = Site::new(&sketch());
    let nodes: String = (0..3).map(|_| format!(" --node {}", free_address())).collect();
    site.ok(&format!(
        "enrol plant --out .waterbear{nodes} --device A={} --device B={}",
        free_address(),
        free_address()
    ));
    let _nodes = [1, 2, 3].map(|id| site.spawn(&format!("serve .waterbear/node-{id}.toml"))).map(Process::ready);
    let [_first, second] = ["A", "B"].map(|name| site.spawn(&format!("agent .waterbear/device-{name}.toml")).ready());
    site.until_status("it was prepared", |status| status["prepared"][SEARCHES].is_object());
    let is_open = |incident: &&Value| incident["state"] == "open";
    let searches = |status: &Value| incidents(status, "goal").iter().filter(is_open).count();
    if is_crowded {
        drop(second);
        (0..SEARCHES).for_each(|at| _ = site.ok(&format!("trigger W{at}.REQ IN=9")));
        site.until_status("all was under way", |status| {
            searches(status) == SEARCHES && !incidents(status, "device").is_empty()
        });
        site.ok("trigger Clock.START");
    }
    std::thread::sleep(QUIET);
    site.violate_the_goal();
    std::thread::sleep(QUIET);
    let fixed = |status: &Value| incidents(status, "goal").into_iter().find(|incident| incident["state"] == "resolved");
    let status = site.until_status("it was fixed", |status| fixed(status).is_some());
    assert_eq!(site.json("history")[0]["prepared"], true);
    assert_eq!(searches(&status), if is_crowded { SEARCHES } else { 0 });
    fix_time(if is_crowded { "crowded" } else { "alone" }, &fixed(&status).expect("an incident"), &status)
}

pub fn report() {
    let (alone, crowded): (Vec<_>, Vec<_>) = (0..ROUNDS).map(|_| (round(false), round(true))).unzip();
    let [alone, crowded] = [alone, crowded].map(median);
    println!(
        "a prepared fix: {alone:.2?} alone, and {crowded:.2?} crowded, which is {:.2} times that",
        crowded.div_duration_f64(alone)
    );
}
