//! From a fault to its fix running, and the repository beside etcd:
//! `cargo bench --bench adaptation [-- prepared|crowded|spot|plans|writes]`. `prepared` and `writes` need `etcd`.
//!
//! Each round has a new cluster of three node processes, and a process for each agent. Figures are medians.

mod crowded;
mod etcd;
#[allow(dead_code)]
#[path = "../../tests/live/harness.rs"]
mod harness;
mod planning;
mod writes;

use std::time::Duration;

use serde_json::Value;
use waterbear_plant::Plant;

use crate::harness::{Process, Site, free_address};

const ROUNDS: usize = 7;
/// Nothing asks the cluster anything for this long after a fault.
const QUIET: Duration = Duration::from_millis(1500);

struct Trial {
    plant: &'static str,
    /// For a plant that has no goal which an enforcer can keep.
    goal: &'static str,
    /// Triggers, with semicolons between them. Without any, an agent is killed.
    fault: &'static str,
}

const TRIALS: [Trial; 5] = [
    Trial { plant: "cylinders", goal: "", fault: "Vertical.CONFIG INTERLOCK=FALSE" },
    Trial { plant: "conveyor", goal: "", fault: "Ctrl1.SwitchOn; Feed1.Config Interlock=FALSE" },
    Trial {
        plant: "capping",
        goal: "[[goal]]\nname = 'one-feeder'\nnever = 'M2.Q AND M3.Q'\n[adaptation]\ncontrollable = ['M2.EO', 'M3.EO']\n",
        fault: "Arrival.REQ IN=TRUE; Arrival.REQ IN=FALSE",
    },
    Trial {
        plant: "mixing-tank",
        goal: "[[goal]]\nname = 'no-waste'\nnever = 'TFP.Q AND TFD.Q'\n[adaptation]\ncontrollable = ['TFP.EO', 'TFD.EO']\n",
        fault: "TFP.T; TFD.T",
    },
    Trial { plant: "line", goal: "", fault: "" },
];

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

/// The agents are in the order of their devices' names.
fn start(site: &Site, plant: &str) -> (Vec<Process>, Vec<Process>) {
    let plant = Plant::load(waterbear_simulation::built_in_plant(plant).expect("a plant")).expect("a plant");
    let nodes: String = (0..3).map(|_| format!(" --node {}", free_address())).collect();
    let devices: String = plant.devices().iter().map(|name| format!(" --device {name}={}", free_address())).collect();
    site.ok(&format!("enrol plant --out .waterbear{nodes}{devices}"));
    let nodes: Vec<Process> = (1..=3).map(|id| site.spawn(&format!("serve .waterbear/node-{id}.toml"))).collect();
    let nodes = nodes.into_iter().map(Process::ready).collect();
    let agent = |name: &&str| site.spawn(&format!("agent .waterbear/device-{name}.toml")).ready();
    (nodes, plant.devices().iter().map(agent).collect())
}

/// From the detection until the last device runs the fix.
fn round(trial: &Trial, prepare: bool) -> Duration {
    let site = Site::built_in(trial.plant);
    let manifest = std::fs::read_to_string(site.path("plant/waterbear.toml")).expect("a manifest") + trial.goal;
    let settings = format!("[adaptation]\nprevent = false\nprepare = {prepare}\n");
    site.write("plant/waterbear.toml", manifest.replace("[adaptation]\n", &settings));
    let (_nodes, mut agents) = start(&site, trial.plant);
    let faults = if trial.fault.is_empty() { agents.len() } else { 1 };
    let is_ready =
        |status: &Value| status["prepared"].as_array().is_some_and(|prepared| !prepare || prepared.len() == faults);
    site.until_status("it was prepared", is_ready);
    std::thread::sleep(QUIET);
    if trial.fault.is_empty() {
        agents.remove(1);
        std::thread::sleep(2 * QUIET);
    }
    trial.fault.split_terminator("; ").for_each(|line| _ = site.ok(&format!("trigger {line}")));
    std::thread::sleep(QUIET);
    let status = site.until("/incidents/0/state", "resolved");
    assert_eq!(site.json("history")[0]["prepared"], prepare);
    fix_time(trial.plant, &status["incidents"][0], &status)
}

/// From an incident's detection until the last device has switched. It prints the incident's steps under this name.
fn fix_time(name: &str, incident: &Value, status: &Value) -> Duration {
    let steps = incident["steps"].as_array().expect("steps");
    let time = |step: &Value| step["time_us"].as_u64().expect("a time");
    let switched =
        status["devices"].as_array().into_iter().flatten().filter_map(|device| device["switched_us"].as_u64());
    let total = Duration::from_micros(switched.max().expect("a switch") - time(&steps[0]));
    let told = steps.iter().map(|step| format!(" {} {}", step["name"], time(step).saturating_sub(time(&steps[0]))));
    eprintln!("  {name}: {total:.1?}, with steps at these µs:{}", told.collect::<String>());
    total
}

fn main() {
    let parts: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let wanted = |part: &str| parts.is_empty() || parts.iter().any(|named| named == part);
    for trial in TRIALS[..2].iter().filter(|_| wanted("prepared")) {
        let (fix, writes): (Vec<_>, Vec<_>) =
            (0..ROUNDS).map(|_| (round(trial, true), writes::write_time::<etcd::Etcd>())).unzip();
        let (fix, write) = (median(fix), median(writes));
        let ratio = fix.div_duration_f64(write);
        println!("{}, prepared: {fix:.2?}, which is {ratio:.1} writes to etcd of {write:.2?}", trial.plant);
    }
    for trial in TRIALS.iter().filter(|_| wanted("spot")) {
        let times: Vec<Duration> = (0..ROUNDS).map(|_| round(trial, false)).collect();
        let slowest = times.iter().max().copied().unwrap_or_default();
        println!("{}, on the spot: {:.1?}, and at most {slowest:.1?}", trial.plant, median(times));
    }
    if wanted("crowded") {
        crowded::report();
    }
    if wanted("writes") {
        writes::report();
    }
    if wanted("plans") {
        planning::report();
    }
}
