//! 100 and then 1,000 agents in 100 plants, beside one cluster of three nodes:
//! `cargo bench --bench fleet [-- DEVICES...]`.
//!
//! Every node and agent is a process, and all talk gRPC over mutual TLS. It reads /proc, so it needs Linux. Each device
//! is asked every 2 s and not twice a second, so that a thousand agents leave room on the nodes' processors.

#[allow(dead_code)]
#[path = "../tests/live/harness.rs"]
mod harness;

use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::harness::{PAIR, Process, Site, free_address};

const PLANTS: usize = 100;
const ROUNDS: usize = 11;
const IDLE: Duration = Duration::from_secs(12);
/// Nothing asks the cluster anything for this long before and after a fault.
const QUIET: Duration = Duration::from_millis(400);
/// Linux counts a process's time in these.
const TICK: f64 = 0.01;

/// The first device has a goal, and starts a part every 30 s that passes through all the devices.
fn sketch(devices: usize) -> String {
    let each = |line: fn(usize) -> String| (0..devices).map(line).collect::<Vec<_>>().join(", ");
    let first = ["Left", "Right", "LeftValve", "RightValve", "Stop", "Count", "Start", "Takt"]
        .map(|block| format!("{block} > D0.R"));
    let line = format!(
        "  use Start: E_RESTART, Takt: E_CYCLE, {}\n  set Takt.DT := T#30s\n  wire Start.COLD > Takt.START, {}\n  map {}, {}\n\nmanifest",
        each(|at| format!("S{at}: E_SPLIT")),
        each(|at| if at == 0 { "Takt.EO > S0.EI".to_owned() } else { format!("S{}.EO1 > S{at}.EI", at - 1) }),
        first.join(", "),
        each(|at| format!("S{at} > D{at}.R")),
    );
    PAIR.replace("\nmanifest", &line)
        + &format!("silence = '8s'\n[[merit]]\nname = 'parts'\nevent = 'S{}.EO1'\nperiod = '40s'\n", devices - 1)
}

/// Seconds of processor time so far, and MiB of memory that is not shared with other processes.
fn usage(processes: &[Process]) -> [f64; 2] {
    let one = |process: &Process| {
        let read = |file| std::fs::read_to_string(format!("/proc/{}/{file}", process.0.id())).expect("a process");
        let number = |text: &str| text.parse::<f64>().expect("a number");
        let ticks: f64 = read("stat").split_whitespace().skip(13).take(2).map(number).sum();
        let kib = read("status").split_whitespace().skip_while(|word| *word != "RssAnon:").nth(1).map_or(0.0, number);
        [ticks * TICK, kib / 1024.0]
    };
    processes.iter().map(one).fold([0.0; 2], |sum, usage| [sum[0] + usage[0], sum[1] + usage[1]])
}

/// From the detection until the device runs the prepared fix.
fn adapt(site: &Site) -> Duration {
    let known =
        site.until_status("it was prepared", |status| status["prepared"][0]["certified"].is_object())["incidents"]
            .as_array()
            .map_or(0, Vec::len);
    sleep(QUIET);
    site.violate_the_goal();
    sleep(QUIET);
    let status = site.until(&format!("/incidents/{known}/state"), "resolved");
    let time = |value: &Value| value.as_u64().expect("a time");
    let taken = time(&status["devices"][0]["switched_us"]) - time(&status["incidents"][known]["steps"][0]["time_us"]);
    site.all("trigger Right.REQ IN=FALSE; trigger Left.REQ IN=FALSE; lift Keep_apart --unguarded");
    Duration::from_micros(taken)
}

fn measure(site: &Site, nodes: &[Process], agents: &[Process]) -> Duration {
    let (began, before) = (Instant::now(), [nodes, agents].map(usage));
    sleep(IDLE);
    let (after, time) = ([nodes, agents].map(usage), began.elapsed().as_secs_f64());
    let [node_load, agent_load] = [0, 1].map(|at| 100.0 * (after[at][0] - before[at][0]) / time);
    let mut times: Vec<Duration> = (0..ROUNDS).map(|_| adapt(site)).collect();
    times.sort();
    println!(
        "{:4} agents: the nodes take {node_load:.1} % of a core and {:.0} MiB, each agent {:.3} % and {:.2} MiB; a fix takes {:.1?} ({:.1?} to {:.1?})",
        agents.len(),
        after[0][1],
        agent_load / agents.len() as f64,
        after[1][1] / agents.len() as f64,
        times[ROUNDS / 2],
        times[0],
        times[ROUNDS - 1],
    );
    times[ROUNDS / 2]
}

fn trial(devices: usize) {
    let site = Site::new(&sketch(devices));
    let addresses = || (0..devices).map(|at| format!(" --device D{at}={}", free_address())).collect::<String>();
    let start = |lines: Vec<String>| {
        lines.iter().map(|line| site.spawn(line)).collect::<Vec<_>>().into_iter().map(Process::ready)
    };
    let agents_of = |folder: &str| start((0..devices).map(|at| format!("agent {folder}/device-D{at}.toml")).collect());
    let nodes: String = (0..3).map(|_| format!(" --node {}", free_address())).collect();
    site.ok(&format!("enrol plant --out .waterbear{nodes}{}", addresses()));
    let nodes: Vec<Process> = start((1..=3).map(|id| format!("serve .waterbear/node-{id}.toml")).collect()).collect();
    let mut agents: Vec<Process> = agents_of(".waterbear").collect();
    let (alone, began) = (measure(&site, &nodes, &agents), Instant::now());
    for number in 1..PLANTS {
        site.ok(&format!("plant add plant --name p{number} --out p{number}{}", addresses()));
        agents.extend(agents_of(&format!("p{number}")));
    }
    site.until_json(&format!("status --plant p{}", PLANTS - 1), "all were prepared", |status| {
        status["prepared"][0].is_object()
    });
    let (started, ratio) = (began.elapsed(), measure(&site, &nodes, &agents).div_duration_f64(alone));
    site.contract("Pass", "A -> A forward S0.EO1");
    let (began, rollout) = (Instant::now(), site.json("rollout Pass --all --soak 2s"));
    assert!(
        rollout["plants"]
            .as_array()
            .is_some_and(|all| all.iter().filter(|target| target["state"] == "passed").count() == PLANTS)
    );
    let incidents: usize = site
        .json("plants")
        .as_array()
        .into_iter()
        .flatten()
        .map(|status| status["incidents"].as_array().map_or(0, Vec::len))
        .sum();
    println!(
        "      that is {ratio:.2} times as long as alone; adding the plants took {started:.0?}, and a roll-out to all in five waves of 2 s {:.1?}; {incidents} open incidents",
        began.elapsed()
    );
}

fn main() {
    rlimit::increase_nofile_limit(1 << 14).expect("a pipe for each process");
    let sizes: Vec<usize> = std::env::args().filter_map(|argument| argument.parse().ok()).collect();
    if sizes.is_empty() { vec![1, 10] } else { sizes }.into_iter().for_each(trial);
}
