//! The projects under `plants`, as they are built into the binary.

use include_dir::{Dir, include_dir};
use waterbear_model::Files;

static PLANTS: Dir = include_dir!("$CARGO_MANIFEST_DIR/plants");

/// Returns the names of the built-in plants.
pub fn built_in_plants() -> Vec<String> {
    PLANTS.dirs().map(|plant| plant.path().to_string_lossy().into_owned()).collect()
}

/// Returns the files of the built-in plant of this name, in whichever case it is written.
pub fn built_in_plant(name: &str) -> Option<Files> {
    let root = PLANTS.dirs().find(|plant| plant.path().as_os_str().eq_ignore_ascii_case(name))?;
    let (mut files, mut folders) = (Files { root: root.path().to_owned(), ..Files::default() }, vec![root]);
    while let Some(folder) = folders.pop() {
        folders.extend(folder.dirs());
        for file in folder.files() {
            let name = file.path().strip_prefix(root.path()).ok()?.to_string_lossy().replace('\\', "/");
            files.contents.extend(Files::belongs(&name).then(|| (name, file.contents().to_vec())));
        }
    }
    Some(files)
}
