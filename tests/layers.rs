//! The dependencies that the layers allow, as `docs/architecture.md` shows them, and the kinds of error that cross them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use toml::Table;
use walkdir::WalkDir;

struct Member {
    folder: String,
    /// The packages that it is built with. Those of its tests do not count.
    needs: BTreeSet<String>,
}

fn manifest(folder: &str) -> Table {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).join("Cargo.toml");
    std::fs::read_to_string(path).unwrap().parse().unwrap()
}

fn short(package: &str) -> String {
    package.trim_start_matches("waterbear-").to_owned()
}

fn members() -> BTreeMap<String, Member> {
    let mut members = BTreeMap::new();
    for (package, dependency) in manifest(".")["workspace"]["dependencies"].as_table().unwrap() {
        let Some(folder) = dependency.get("path").and_then(toml::Value::as_str) else { continue };
        let manifest = manifest(folder);
        let needs = manifest.get("dependencies").and_then(toml::Value::as_table).into_iter().flat_map(Table::keys);
        members.insert(
            short(package),
            Member { folder: folder.to_owned(), needs: needs.map(|name| short(name)).collect() },
        );
    }
    members
}

/// All that a crate links, through any of the workspace's crates.
fn linked(members: &BTreeMap<String, Member>, name: &str) -> BTreeSet<String> {
    let needs = members.get(name).into_iter().flat_map(|member| &member.needs);
    needs.flat_map(|need| linked(members, need).into_iter().chain([need.clone()])).collect()
}

#[test]
fn each_crate_depends_only_on_the_layers_below_it() {
    // The first row that a crate's folder begins with has the folders that it may depend on.
    let allowed = [
        ("libs/adaptation", ""),
        ("libs/", "libs/"),
        ("proto", "libs/adaptation"),
        ("infra/host", "libs/ proto infra/ services/ agents/"),
        ("infra/", "libs/ proto infra/"),
        ("services/strategy", "libs/ proto infra/ services/reconfiguration"),
        ("services/operations", "libs/ proto infra/ services/reconfiguration"),
        ("services/fleet", "libs/ proto infra/ services/reconfiguration services/operations"),
        ("services/", "libs/ proto infra/"),
        ("agents/", "libs/ proto infra/ agents/"),
        ("compat/", "infra/ services/"),
        ("simulation", "libs/ proto infra/ services/ agents/"),
        ("tests/sketch", "libs/"),
    ];
    let members = members();
    for Member { folder, needs } in members.values() {
        let (_, below) = allowed.iter().find(|(start, _)| folder.starts_with(start)).expect(folder);
        for other in needs.iter().filter_map(|need| members.get(need)).map(|member| &member.folder) {
            assert!(below.split_whitespace().any(|start| other.starts_with(start)), "{folder} depends on {other}");
        }
    }
}

#[test]
fn no_crate_links_what_it_must_not_know() {
    let members = members();
    let mut forbidden = vec![
        ("knowledge", "st model engine catalog"),
        ("membership", "st model engine"),
        ("enactment", "verify generate"),
        ("strategy", "verify generate"),
        ("validation", "generate"),
        ("controller", "verify generate circuit office"),
        ("forte", "verify generate office"),
        ("observer", "forte verify generate office"),
        ("proof", "prover translate explore engine"),
        ("translate", "prover"),
        ("plant", "reconfigure"),
        ("explore", "reconfigure learn"),
        ("management", "verify tonic membership"),
    ];
    let libraries = members.iter().filter(|(_, member)| member.folder.starts_with("libs/"));
    forbidden.extend(libraries.map(|(name, _)| (&**name, "tokio tonic prost")));
    for (name, strangers) in forbidden {
        assert!(members.contains_key(name), "there is no crate {name}");
        let linked = linked(&members, name);
        strangers.split(' ').for_each(|stranger| assert!(!linked.contains(stranger), "{name} links {stranger}"));
    }
    assert_eq!(linked(&members, "adaptation"), BTreeSet::new());
}

/// The source files under some folders, each with its path from the root.
fn sources(folders: &str) -> Vec<(String, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = folders.split(' ').flat_map(|folder| WalkDir::new(root.join(folder))).map(Result::unwrap);
    let named = files.map(|file| file.path().strip_prefix(root).unwrap().to_str().unwrap().to_owned());
    let read = |path: String| (std::fs::read_to_string(root.join(&path)).unwrap(), path);
    named
        .filter(|path| path.contains("/src/") && path.ends_with(".rs"))
        .map(read)
        .map(|(text, path)| (path, text))
        .collect()
}

/// The crates that decide on, agree on and carry out an adaptation.
const CONTROL: &str = "libs/adaptation libs/device infra services agents/controller agents/forte agents/observer";

#[test]
fn grpc_codes_appear_only_where_a_call_arrives_or_leaves() {
    let names_a_code = |text: &str| {
        let words = text.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
        words.map(|word| word.trim_start_matches("tonic::")).any(|word| {
            word.starts_with("Code::")
                || word.strip_prefix("Status::").is_some_and(|rest| rest.starts_with(char::is_lowercase))
        })
    };
    let serves_calls = |text: &str| text.contains("Result<Response<") && text.contains("#[tonic::async_trait]");
    let callers = [
        // The transport, and a function whose released signature has a status.
        "infra/membership/src/",
        "infra/platform/src/threads.rs",
        // These look at how a call of their own has ended.
        "infra/host/src/upkeep.rs",
        "infra/telemetry/src/spans.rs",
        "services/console/src/visit.rs",
        "services/operations/src/members.rs",
        "services/operations/src/routing.rs",
    ];
    let sources = sources(CONTROL);
    let inner =
        sources.iter().filter(|(path, text)| !serves_calls(text) && !callers.iter().any(|edge| path.starts_with(edge)));
    let offenders: Vec<_> =
        inner.filter(|(_, text)| text.contains("tonic::") && names_a_code(text)).map(|(path, _)| path).collect();
    assert!(offenders.is_empty(), "use membership::Error in {offenders:?}");
}

#[test]
fn only_released_signatures_have_text_for_an_error() {
    let released = [
        "fn check_label(",
        "fn parse(text: &str) -> Result<Selector",
        "fn try_from(text: String)",
        "pub type Watch",
        "pub fn learn(",
        "pub outcome:",
        // The trait `Target`, and what carries its outcome.
        "async fn rehearse(&self, admitted: Admitted)",
        "async fn prepare(&self, admitted: &Admitted)",
        "decision: Decision)",
    ];
    for (path, text) in sources(CONTROL) {
        let is_text = |line: &&str| {
            line.match_indices("Result<").any(|(at, _)| {
                let mut depth = 0;
                let inside = line[at + "Result<".len()..].split(|letter| {
                    depth += i32::from(letter == '<') - i32::from(letter == '>');
                    depth < 0
                });
                inside.take(1).any(|types| types.ends_with(", String") || types.ends_with(", &'static str"))
            })
        };
        for line in text.lines().filter(is_text) {
            assert!(released.iter().any(|signature| line.contains(signature)), "{path} needs an enum in {line}");
        }
    }
}
