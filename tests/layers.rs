//! The dependencies that the layers allow, as `docs/architecture.md` shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use toml::Table;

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
        ("controller", "verify generate office"),
        ("forte", "verify generate office"),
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
