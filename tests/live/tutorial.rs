//! Runs the tutorial's commands, and compares what they print with what it shows.

use std::path::Path;

use crate::harness::{Site, eventually};

/// `…` stands for any text.
fn fits(line: &str, pattern: &str) -> bool {
    match pattern.split_once('…') {
        None => line == pattern,
        Some((head, tail)) => line.strip_prefix(head).is_some_and(|rest| {
            rest.char_indices().map(|character| character.0).chain([rest.len()]).any(|at| fits(&rest[at..], tail))
        }),
    }
}

fn shows(printed: &str, expected: &[&str]) -> Result<(), String> {
    let whole = expected.iter().all(|pattern| printed.lines().any(|line| fits(line, pattern)));
    if whole { Ok(()) } else { Err(format!("{printed}\ndoes not show {expected:?}")) }
}

#[test]
fn the_tutorial_leads_to_a_goal_that_is_enforced() {
    let (site, root, mut plant) = (Site::new(""), Path::new(env!("CARGO_MANIFEST_DIR")), None);
    site.write("vessel/Vessel.sys", std::fs::read(root.join("examples/vessel/Vessel.sys")).unwrap());
    let tutorial = std::fs::read_to_string(root.join("docs/tutorial.md")).unwrap();
    for block in tutorial.split("```").skip(1).step_by(2) {
        if let Some(manifest) = block.strip_prefix("toml\n") {
            assert!(site.path("vessel/waterbear.toml").exists());
            site.write("vessel/waterbear.toml", manifest);
        }
        for step in block.split("\n$ waterbear ").skip(1) {
            let (command, expected) = (step.lines().next().unwrap(), step.lines().skip(1).collect::<Vec<_>>());
            if command.starts_with("up ") {
                let printed: Vec<String> = plant.insert(site.spawn(command)).lines().take(expected.len()).collect();
                shows(&printed.join("\n"), &expected).unwrap();
            } else if command == "status" {
                eventually("the status was as shown", || shows(&site.ok(command), &expected));
            } else {
                let output = site.output(command);
                assert_eq!(output.status.code(), Some(command.starts_with("verify").into()), "{command}: {output:?}");
                shows(&String::from_utf8_lossy(&output.stdout), &expected).unwrap();
            }
        }
    }
    assert_eq!(site.json("status")["contracts"][0]["goal"], "not-both-open");
}
