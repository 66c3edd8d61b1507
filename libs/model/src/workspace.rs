//! The types that a folder lacks, and that lie round it in its tool's project or workspace.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use crate::files::{Files, LIBRARY_FOLDER, read_bytes};
use crate::read::FileKind;
use crate::text::decode;

/// How many folders up a workspace is looked for.
const MAX_HEIGHT: usize = 5;
/// The start of the name of a file from outside. The number of folders that its path goes up follows.
const OUTSIDE: &str = ".lib/outside-";
/// The files that mark the folder of a project, and of a solution with several.
const PROJECTS: [&str; 2] = [".project", ".dfbproj"];
const SOLUTIONS: [&str; 2] = [".sln", ".nxtsln"];

fn has_file(folder: &Path, endings: &[&str]) -> bool {
    let mut files = folder.read_dir().into_iter().flatten().flatten().filter(|entry| entry.path().is_file());
    files.any(|entry| endings.iter().any(|ending| entry.file_name().to_string_lossy().to_lowercase().ends_with(ending)))
}

fn stem(name: &str) -> String {
    Path::new(name).file_stem().unwrap_or_default().to_string_lossy().trim().to_uppercase()
}

/// The path from the root to a file that was found outside it.
pub(crate) fn outside_path(name: &str) -> Option<String> {
    let (height, rest) = name.strip_prefix(OUTSIDE)?.split_once('/')?;
    Some("../".repeat(height.parse().ok().filter(|height| *height <= MAX_HEIGHT)?) + rest)
}

/// The type files round a folder by their upper-case stems, each with the name that it would have. Of one stem, there are only the
/// nearest. A 4diac project that names its libraries gets only those.
fn surroundings(root: &Path) -> BTreeMap<String, Vec<(String, PathBuf)>> {
    let (mut found, mut links) = (BTreeMap::new(), String::new());
    for (height, folder) in root.ancestors().enumerate().take(MAX_HEIGHT + 1) {
        links += &std::fs::read_to_string(folder.join(PROJECTS[0])).unwrap_or_default();
        let (has_libraries, is_solution) = (folder.join(LIBRARY_FOLDER).is_dir(), has_file(folder, &SOLUTIONS));
        let is_whole = is_solution || has_file(folder, &PROJECTS);
        if height > 0 && (is_whole || has_libraries) {
            let (start, prefix) =
                if is_whole { (folder.to_owned(), "") } else { (folder.join(LIBRARY_FOLDER), ".lib/") };
            let is_linked = |name: &str| {
                let library = name.strip_prefix(".lib/").and_then(|rest| rest.split('/').next());
                library.is_none_or(|library| !links.contains("/.lib/") || links.contains(&format!("/.lib/{library}")))
            };
            let mut here = BTreeMap::<String, Vec<_>>::new();
            for (name, path) in (Files { root: start, ..Files::default() }).listing().unwrap_or_default() {
                let name = format!("{prefix}{name}");
                if FileKind::of(&name) == Some(FileKind::Type) && is_linked(&name) {
                    here.entry(stem(&name)).or_default().push((format!("{OUTSIDE}{height}/{name}"), path));
                }
            }
            here.append(&mut found);
            found = here;
        }
        if has_libraries || is_solution {
            break;
        }
    }
    found
}

impl Files {
    /// Adds each type file from outside whose name occurs in the project, unless the project has a type file of that name.
    pub(crate) fn add_surroundings(&mut self) {
        let root = if self.root.as_os_str().is_empty() { Path::new(".") } else { &self.root };
        let mut outside = root.canonicalize().map(|root| surroundings(&root)).unwrap_or_default();
        let types = self.contents.keys().filter(|name| FileKind::of(name) == Some(FileKind::Type));
        let present = HashSet::<String>::from_iter(types.map(|name| stem(name)));
        outside.retain(|stem, _| !present.contains(stem));
        let mut pending = Vec::from_iter(self.contents.keys().cloned());
        while let Some(name) = pending.pop().filter(|_| !outside.is_empty()) {
            let text = decode(&self.contents[&name]).to_uppercase();
            for word in text.split(|c: char| !c.is_alphanumeric() && c != '_') {
                for (name, path) in outside.remove(word).unwrap_or_default() {
                    self.contents.extend(read_bytes(&path).ok().map(|bytes| (name.clone(), bytes)));
                    pending.extend(self.contents.contains_key(&name).then_some(name));
                }
            }
        }
    }
}
