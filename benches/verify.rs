//! `verify` beside SPIN, on a large project, and learning: `cargo bench --bench verify`. It needs `spin` and `cc`.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use serde_json::Value;

const ROUNDS: usize = 3;

/// A cell loads, works and unloads, and may use the arm that it shares with each neighbour only while they do not.
const CELL: &str = "type Cell
in Go(Left Right); Left: BOOL, Right: BOOL
out Moved(Arm); Arm: BOOL
state Empty => Moved | Arm := FALSE;
state Loading => Moved | Arm := TRUE;
state Clamped => Moved | Arm := FALSE;
state Working => Moved
state Done => Moved
go Empty > Loading: Go[NOT (Left OR Right)]
go Loading > Clamped: Go
go Clamped > Working: Go
go Working > Done: Go
go Done > Empty: Go

";

fn cells(count: usize) -> String {
    let cell = |at: usize| {
        let (left, right) = ((at + count - 1) % count, (at + 1) % count);
        format!("use C{at}: Cell\ndata C{left}.Arm > C{at}.Left, C{right}.Arm > C{at}.Right\n")
    };
    format!("{CELL}system\n{}", (0..count).map(cell).collect::<String>())
}

/// A part passes 250 stations of four blocks each, one station at a time.
fn line() -> String {
    let station = |at: usize| {
        format!(
            "use Fork{at}: E_SPLIT, Busy{at}: E_SR, Wait{at}: E_DELAY, Next{at}: E_SPLIT\nset Wait{at}.DT := T#{}ms
wire Fork{at}.EO1 > Busy{at}.S, Fork{at}.EO2 > Wait{at}.START, Wait{at}.EO > Next{at}.EI, Next{at}.EO1 > Busy{at}.R
wire Next{at}.EO1 > Wait{at}.STOP, Next{at}.EO2 > Fork{}.EI\n",
            1 + at % 7,
            (at + 1) % 250
        )
    };
    format!("system\nuse Boot: E_RESTART\nwire Boot.COLD > Fork0.EI\n{}", (0..250).map(station).collect::<String>())
}

/// Six wheels of ten positions, each of which sends an event of its own at the first.
fn wheels() -> String {
    let state = |at: usize| {
        format!("state S{at} => {}\ngo S{at} > S{}: Turn\n", if at == 0 { "Home" } else { "Moved" }, (at + 1) % 10)
    };
    let uses: String = (0..6).map(|at| format!("use W{at}: Wheel\n")).collect();
    format!("type Wheel\nin Turn\nout Home, Moved\n{}\nsystem\n{uses}", (0..10).map(state).collect::<String>())
}

fn write_project(folder: &Path, sketch: &str) {
    std::fs::create_dir(folder).expect("a folder");
    for (name, bytes) in waterbear_sketch::files(sketch).contents {
        std::fs::write(folder.join(name), bytes).expect("a file");
    }
}

/// The seconds that it takes, and what it prints.
fn timed(folder: &Path, program: &str, arguments: &[&str]) -> (f64, String) {
    let began = Instant::now();
    let output = Command::new(program).args(arguments).current_dir(folder).output().expect(program);
    assert!(output.status.success(), "{program} {arguments:?}: {output:?}");
    (began.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stdout).into_owned())
}

fn waterbear(folder: &Path, arguments: &[&str]) -> (f64, Value) {
    let (time, said) = timed(
        folder,
        env!("CARGO_BIN_EXE_waterbear"),
        &[&["verify", ".", "--json", "--method", "explicit"], arguments].concat(),
    );
    (time, serde_json::from_str(&said).unwrap_or_default())
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}

fn describe(result: &Value) -> String {
    let model = &result["results"].as_array().and_then(|results| results.last()).expect("a result")["model"];
    let per_state = model["bytes"].as_f64().unwrap_or(0.0) / model["states"].as_f64().unwrap_or(1.0);
    format!("{} states, {per_state:.1} bytes each", model["states"])
}

/// The seconds to generate and compile a verifier, and to run it.
fn spin(folder: &Path) -> [f64; 2] {
    let compiling = timed(folder, "spin", &["-a", "model.pml"]).0
        + timed(folder, "cc", &["-O2", "-w", "-DSAFETY", "-DNOFAIR", "-o", "pan", "pan.c"]).0;
    let (running, said) = timed(folder, "./pan", &["-m10000000", "-w24"]);
    assert!(said.contains("errors: 0") && !said.contains("too small"), "{said}");
    eprintln!("SPIN: {}", said.lines().find(|line| line.contains("states, stored")).unwrap_or_default().trim());
    [compiling, running]
}

fn beside_spin(folder: &Path) {
    write_project(folder, &cells(9));
    let invariant = "G NOT (C0.Arm AND C1.Arm)";
    waterbear(folder, &["--ltl", invariant, "--export", "model.pml"]);
    let round = |_| {
        let [all, one] =
            [&[][..], &["--threads", "1"]].map(|more| waterbear(folder, &[&["--ltl", invariant], more].concat()));
        (all.1, [[all.0, one.0], spin(folder)].concat())
    };
    let rounds: Vec<(Value, Vec<f64>)> = (0..ROUNDS).map(round).collect();
    let time = |at: usize| median(rounds.iter().map(|round| round.1[at]).collect());
    println!("invariant, {}: {:.2} s, and {:.2} s on one thread", describe(&rounds[0].0), time(0), time(1));
    println!("SPIN: {:.2} s to compile, {:.2} s to run", time(2), time(3));
    let (time, result) = waterbear(folder, &["--ltl", "G (C0.Arm -> F NOT C0.Arm)", "--fair", "C0.Go"]);
    println!("response with fairness, {}: {time:.2} s", describe(&result));
}

fn learning(folder: &Path) {
    write_project(folder, &wheels());
    let (mut positions, mut seed, mut trace) = ([0; 6], 1u64, String::new());
    for _ in 0..5_000_000 {
        seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        let wheel = (seed >> 33) as usize % 6;
        positions[wheel] = (positions[wheel] + 1) % 10;
        let event = if positions[wheel] == 0 { "Home" } else { "Moved" };
        trace += &format!("{{\"t_us\":0,\"event\":\"App.W{wheel}.{event}\",\"data\":{{}}}}\n");
    }
    std::fs::write(folder.join("trace"), trace).expect("a file");
    for query in [["--probability", "(not W1.Home)* . W0.Home"], ["--share", "W0.Home"]] {
        let (time, result) = waterbear(folder, &[&["--trace", "trace"], &query[..]].concat());
        let value = &result[&query[0][2..]];
        println!(
            "learning {} states from {} events, {} {value}: {time:.2} s",
            result["model"]["states"], result["samples"], query[0]
        );
    }
}

fn main() {
    let folder = tempfile::tempdir().expect("a folder");
    beside_spin(&folder.path().join("cells"));
    write_project(&folder.path().join("line"), &line());
    for property in [&["--deadlock"][..], &["--ltl", "G F Busy249.Q"]] {
        let (time, result) = waterbear(&folder.path().join("line"), property);
        println!("1,001 blocks, {property:?}, {}: {time:.2} s", describe(&result));
    }
    learning(&folder.path().join("wheels"));
}
