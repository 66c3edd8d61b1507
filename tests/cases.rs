//! The offline commands, case by case. A new case is a new file under `cases`.
//!
//! In a case, `-- NAME` starts a file, and `-- NAME.sketch` a project in the folder `NAME`. `$ waterbear …` runs the
//! command and is followed by what it prints, with `! ` before each line of standard error. A command may end in
//! `> FILE` or `| grep TEXT`, and double quotes keep words together. `$ copy PLANT FOLDER`, `$ edit FILE OLD NEW`,
//! `$ append FILE TIMES TARGET` and `$ show FILE` work on the files. The built-in plants are in folders of their names.
//! `WATERBEAR_BLESS=1` rewrites the expected output, for you to review. `WATERBEAR_CASE=NAME` runs one file.

use std::path::Path;
use std::process::Command;

use waterbear_model::Files;
use waterbear_simulation::{built_in_plant, built_in_plants};

fn write(path: &Path, bytes: &[u8]) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
}

fn write_project(folder: &Path, files: Files) {
    files.contents.iter().for_each(|(name, bytes)| write(&folder.join(name), bytes));
}

fn words(line: &str) -> Vec<String> {
    let parts = line.split('"').enumerate();
    parts
        .flat_map(|(at, part)| if at % 2 == 1 { vec![part] } else { part.split_whitespace().collect() })
        .map(str::to_owned)
        .collect()
}

fn handle_files(folder: &Path, words: &[String]) -> String {
    let read = |name: &str| std::fs::read_to_string(folder.join(name)).unwrap_or_default();
    match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["copy", plant, target] => write_project(&folder.join(target), built_in_plant(plant).unwrap()),
        ["edit", file, old, new] if read(file).contains(old) => {
            write(&folder.join(file), read(file).replace(old, new).as_bytes())
        }
        ["append", file, times, target] => {
            write(&folder.join(target), (read(target) + &read(file).repeat(times.parse().unwrap())).as_bytes())
        }
        ["show", file] => {
            return read(file).lines().filter(|line| !line.is_empty()).map(|line| format!("{line}\n")).collect();
        }
        _ => panic!("cannot do {words:?}"),
    }
    String::new()
}

fn execute(folder: &Path, line: &str) -> String {
    if !line.starts_with("waterbear") {
        return handle_files(folder, &words(line));
    }
    let (line, filter) = line.split_once(" | grep ").unwrap_or((line, ""));
    let (line, target) = line.rsplit_once(" > ").filter(|parts| !parts.1.contains('"')).unwrap_or((line, ""));
    let output =
        Command::new(env!("CARGO_BIN_EXE_waterbear")).args(&words(line)[1..]).current_dir(folder).output().unwrap();
    if !target.is_empty() {
        write(&folder.join(target), &output.stdout);
    }
    let (stdout, stderr) = (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap());
    let shown =
        stdout.lines().filter(|line| target.is_empty() && !line.is_empty() && line.contains(filter)).map(str::to_owned);
    let status = (!output.status.success()).then(|| format!("exit {}", output.status.code().unwrap_or(-1)));
    shown
        // A search or a simulation that is slow on a busy machine says how far it is.
        .chain(
            stderr
                .lines()
                .filter(|line| {
                    !line.ends_with(" MiB") && !line.ends_with(" on a circuit") && !line.starts_with("simulated ")
                })
                .map(|line| format!("! {line}")),
        )
        .chain(status)
        .map(|line| line.trim_end().to_owned() + "\n")
        .collect()
}

/// The case as it would read with the output of today's commands.
fn replay(case: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    built_in_plants().iter().for_each(|name| write_project(&folder.path().join(name), built_in_plant(name).unwrap()));
    let (mut result, mut lines) = (String::new(), case.lines().peekable());
    while let Some(head) = lines.next() {
        let body = std::iter::from_fn(|| {
            lines.next_if(|line| !line.starts_with("-- ") && !line.starts_with("$ ") && !line.starts_with("## "))
        });
        let mut body: String = body.map(|line| line.to_owned() + "\n").collect();
        if let Some(command) = head.strip_prefix("$ ") {
            body = execute(folder.path(), command) + if body.ends_with("\n\n") || body == "\n" { "\n" } else { "" };
        } else if let Some(name) = head.strip_prefix("-- ") {
            match name.strip_suffix(".sketch") {
                Some(project) => write_project(&folder.path().join(project), waterbear_sketch::files(&body)),
                None => write(&folder.path().join(name), body.as_bytes()),
            }
        }
        result = result + head + "\n" + &body;
    }
    result
}

#[test]
fn every_case_prints_what_its_file_says() {
    let mut failures = Vec::new();
    let only = std::env::var("WATERBEAR_CASE").ok();
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases")).unwrap();
    let mut paths = Vec::from_iter(files.map(|entry| entry.unwrap().path()));
    paths.retain(|path| only.as_ref().is_none_or(|only| path.file_stem().unwrap() == only.as_str()));
    assert!(!paths.is_empty(), "there is no such case");
    for path in paths {
        let expected = std::fs::read_to_string(&path).unwrap();
        assert!(expected.contains("\n$ waterbear "), "{} runs nothing", path.display());
        let found = replay(&expected);
        if std::env::var_os("WATERBEAR_BLESS").is_some() {
            write(&path, found.as_bytes());
        } else if found != expected {
            let line = expected.lines().zip(found.lines()).take_while(|(a, b)| a == b).count();
            failures.push(format!(
                "{}:{}\n  expected {:?}\n  found    {:?}",
                path.display(),
                line + 1,
                expected.lines().nth(line),
                found.lines().nth(line)
            ));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
