//! What `replay` and the flight recorder cost: `cargo bench --bench recordings`.
//!
//! `replay` is compared with the `run` that has made its trace. The recorder is measured on an agent's ring of event blocks, beside a
//! build without one, such as an earlier release, whose path is in `WATERBEAR_BASELINE`.

#[allow(dead_code)]
#[path = "../tests/live/harness.rs"]
mod harness;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::harness::{Process, Site};

const ROUNDS: usize = 7;
const LATCHES: &str =
    "system\nuse Boot: E_RESTART, Beat: E_CYCLE, One: E_T_FF, Other: E_T_FF, Valve: QX\nset Beat.DT := T#1ms
wire Boot.COLD > Beat.START, Beat.EO > One.CLK, One.EO > Other.CLK, Other.EO > Valve.REQ\ndata Other.Q > Valve.OUT\n
manifest\n[bindings]\nQX = 'environment'\n[[goal]]\nname = 'brief'\nnever = 'One.Q AND Valve.OUT'\nfor = '1s'";

/// The seconds that a command takes, and the most memory that it is seen to have, in MiB.
fn measure(mut command: Command, output: impl Into<Stdio>) -> (f64, f64) {
    let (began, mut child, mut most) = (Instant::now(), command.stdout(output).spawn().unwrap(), 0.0);
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        most = peak.unwrap_or(most);
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    (began.elapsed().as_secs_f64(), most / 1024.0)
}

fn replays() {
    let site = Site::new(LATCHES);
    for millions in [1, 10] {
        let trace = File::create(site.path("trace")).unwrap();
        let (running, _) = measure(site.command(&format!("run plant --for {}ms", millions * 1_000_000 / 3)), trace);
        let (replaying, memory) = measure(site.command("replay plant trace"), Stdio::null());
        println!("{millions} million lines: run {running:.2} s, replay {replaying:.2} s in {memory:.1} MiB");
        let mut table = BufWriter::new(File::create(site.path("trace")).unwrap());
        writeln!(table, "time,One.Q,Valve.OUT").unwrap();
        (0..millions * 1_000_000)
            .for_each(|row| writeln!(table, "{}.{:03},{},{}", row / 1000, row % 1000, row % 2, row / 2 % 2).unwrap());
        drop(table);
        let (replaying, memory) = measure(site.command("replay plant trace"), Stdio::null());
        println!("{millions} million rows of a table: replay {replaying:.2} s in {memory:.1} MiB");
    }
}

/// A ring of 50 blocks that a timer keeps busy, in chains of 100,000 events.
fn ring(manifest: &str) -> String {
    let splits = String::from_iter((0..50).map(|at| {
        format!(
            "use S{at}: E_SPLIT\nwire S{at}.EO1 > {}\n",
            if at < 49 { format!("S{}.EI", at + 1) } else { "Count.REQ".to_owned() }
        )
    }));
    format!(
        "type Rounds\nin REQ\nout AGAIN, DONE\nvar N: DINT\non REQ[N < 2000] => AGAIN | N := N + 1;\non REQ => DONE | N := 0;\n
system\nuse Boot: E_RESTART, Rest: E_DELAY, Count: Rounds, Latch: E_SR\nset Rest.DT := T#1us\n{splits}wire Boot.COLD > Rest.START, Rest.EO > S0.EI, Count.AGAIN > S0.EI, Count.DONE > Rest.START\n
manifest\n[[goal]]\nname = 'off'\nnever = 'Latch.Q'\n{manifest}"
    )
}

/// Millions of events a second, over three seconds.
fn rate(binary: &str, sketch: &str) -> f64 {
    let (site, mut command) = (Site::new(sketch), Command::new(binary));
    command.args(["up", "plant", "--listen", "127.0.0.1:0", "--console", "127.0.0.1:0"]).current_dir(site.path(""));
    let _plant = Process(command.stdout(Stdio::piped()).spawn().unwrap()).ready();
    let delivered = |after: u64| {
        std::thread::sleep(Duration::from_secs(after));
        (site.json("status")["devices"][0]["events_delivered"].as_f64().unwrap(), Instant::now())
    };
    let (before, after) = (delivered(1), delivered(3));
    (after.0 - before.0) / (after.1 - before.1).as_secs_f64() / 1e6
}

fn recorder(baseline: &str) {
    for (what, manifest) in [
        ("native dispatch", ""),
        ("a figure of merit", "[[merit]]\nname = 'rounds'\nevent = 'Count.DONE'\nperiod = '1s'"),
    ] {
        let mut rounds = [(); ROUNDS]
            .map(|()| [baseline, env!("CARGO_BIN_EXE_waterbear")].map(|binary| rate(binary, &ring(manifest))));
        rounds.sort_by(|a, b| (a[1] / a[0]).total_cmp(&(b[1] / b[0])));
        let [without, with] = rounds[ROUNDS / 2];
        let ratios = Vec::from_iter(rounds.map(|[without, with]| format!("{:.2}", with / without))).join(" ");
        println!(
            "with {what}: {without:.1} million events a second without the recorder, {with:.1} with it; ratios {ratios}"
        );
    }
}

fn main() {
    replays();
    match std::env::var("WATERBEAR_BASELINE") {
        Ok(baseline) => recorder(&baseline),
        Err(_) => println!("the recorder is not measured: WATERBEAR_BASELINE names no build without one"),
    }
}
