//! Runs the commands of the pages that lead through an example, and compares what they print with what is shown.

use std::path::Path;

use crate::harness::{Process, Site, eventually, free_address};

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

/// Runs the commands of a page on an example, up to a heading, and gives the plant that runs at the end.
fn follow(page: &str, example: &str, end: &str) -> (Site, Vec<Process>) {
    let (site, root, address) = (Site::new(""), Path::new(env!("CARGO_MANIFEST_DIR")), free_address());
    for file in std::fs::read_dir(root.join("examples").join(example)).unwrap().map(Result::unwrap) {
        site.write(&format!("{example}/{}", file.file_name().display()), std::fs::read(file.path()).unwrap());
    }
    let text = std::fs::read_to_string(root.join("docs").join(page)).unwrap().replace("127.0.0.1:61499", &address);
    let mut processes = Vec::new();
    for block in text.split_once(end).unwrap().0.split("```").skip(1).step_by(2) {
        if let Some(manifest) = block.strip_prefix("toml\n") {
            site.write(&format!("{example}/waterbear.toml"), manifest);
        }
        for step in block.split("\n$ waterbear ").skip(1) {
            let (command, expected) = (step.lines().next().unwrap(), step.lines().skip(1).collect::<Vec<_>>());
            match command.split(' ').next().unwrap() {
                verb @ ("up" | "observe" | "agent") => {
                    processes.retain(|_| verb != "up");
                    let mut process = site.spawn(command);
                    shows(&Vec::from_iter(process.lines().take(expected.len())).join("\n"), &expected).unwrap();
                    processes.push(process);
                }
                "status" | "suggest" | "explain" => eventually(command, || shows(&site.ok(command), &expected)),
                verb => {
                    let (output, fails) = (site.output(command), ["verify", "replay"].contains(&verb));
                    assert_eq!(output.status.code(), Some(fails.into()), "{command}: {output:?}");
                    shows(&String::from_utf8_lossy(&output.stdout), &expected).unwrap();
                }
            }
        }
    }
    (site, processes)
}

#[test]
fn the_tutorial_leads_to_a_goal_that_is_enforced() {
    let (site, _plant) = follow("tutorial.md", "vessel", "## Next");
    assert_eq!(site.json("status")["contracts"][0]["goal"], "not-both-open");
}

#[test]
fn the_page_on_observing_leads_from_forte_to_a_goal_that_is_enforced() {
    let (site, _plant) = follow("observing.md", "rinser", "## Other controllers");
    assert_eq!(site.json("status")["contracts"][0]["goal"], "not-both-open");
}
