//! What `sim` writes, and that its results follow from the seed alone. Its losses are in `cases/sim*.txt`.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

fn sim(folder: &Path, line: &str) -> Value {
    let mut command = Command::new(env!("CARGO_BIN_EXE_waterbear"));
    let output = command.args(["sim", "--json"]).args(line.split(' ')).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn cylinders(edits: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("types")).unwrap();
    for (name, bytes) in waterbear_simulation::built_in_plant("cylinders").unwrap().contents {
        let text = edits.iter().fold(String::from_utf8(bytes).unwrap(), |text, (old, new)| text.replace(old, new));
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

#[test]
fn a_seed_gives_the_same_run_alone_as_among_others() {
    let folder = cylinders(&[("[scenario]", "[scenario]\nspread = '3s'")]);
    let (many, alone) = (sim(folder.path(), ". --seed 5 --seeds 3"), sim(folder.path(), ". --seed 7"));
    let runs = many["cases"][0]["runs"].as_array().unwrap();
    for field in ["seed", "faults_s", "resilience_loss_s", "restarts_s"] {
        assert_eq!(runs[2][field], alone["cases"][0]["runs"][0][field]);
    }
    assert_ne!(runs[0]["faults_s"], runs[1]["faults_s"]);
    let mean = runs.iter().map(|run| run["resilience_loss_s"]["nothing"].as_f64().unwrap()).sum::<f64>() / 3.0;
    assert!((many["resilience_loss_s"]["nothing"].as_f64().unwrap() - mean).abs() < 1e-5);
}

#[test]
fn a_long_run_in_native_code_loses_what_a_short_one_does() {
    let folder = cylinders(&[]);
    let [short, long] =
        ["299s", "300s"].map(|time| sim(folder.path(), &format!(". --for {time}"))["resilience_loss_s"].clone());
    assert_eq!([&short["adaptation"], &short["restart"]], [&long["adaptation"], &long["restart"]]);
    assert!((long["nothing"].as_f64().unwrap() - short["nothing"].as_f64().unwrap() - 1.0).abs() < 1e-6);
}

#[test]
fn the_report_needs_no_other_file_and_shows_names_as_text() {
    let folder = cylinders(&[
        ("\"no-collision\"", "'<script>'"),
        ("\"cylinders\"", "'<img src=x>'"),
        ("[adaptation]", "[adaptation]\narm = false"),
    ]);
    sim(folder.path(), ". --html report.html");
    let report = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    for wanted in ["goal &lt;script&gt; is violated", "&lt;img src=x&gt;", "class=\"line restart\"", "0.400\u{a0}s"] {
        assert!(report.contains(wanted), "{wanted}");
    }
    assert!(["<script", "<img", "<link", "href=", "url(", "@import"].iter().all(|markup| !report.contains(markup)));
}
