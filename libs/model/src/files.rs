//! The files of a project, read into memory once.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::diagnostic::{Code, Diagnostic, Location};
use crate::read::{FileKind, xmi_problem};
use crate::text::decode;
use crate::workspace::outside_path;

/// The file name of a project's manifest.
pub const MANIFEST: &str = "waterbear.toml";
/// The one hidden folder that is part of a project: 4diac 3 keeps its libraries there.
pub(crate) const LIBRARY_FOLDER: &str = ".lib";
const MAX_FILE_BYTES: u64 = 128 << 20;

/// The files of a project, held in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Files {
    /// The folder as the user named it. It appears in messages and has no other effect.
    pub root: PathBuf,
    /// Contents by path below the folder, with `/` between its parts.
    pub contents: BTreeMap<String, Vec<u8>>,
    /// The system file, when the user named one.
    pub system: Option<String>,
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::new(
        Code::Unreadable,
        &Location::new(&path.to_string_lossy(), 0),
        format!("cannot read {}: {cause}", path.display()),
    )
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, Diagnostic> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| unreadable(path, error))? as u64 > MAX_FILE_BYTES {
        return Err(Diagnostic { code: Code::Limit, ..unreadable(path, "it is larger than 128 MiB") });
    }
    Ok(bytes)
}

fn is_xmi_system(path: &Path) -> bool {
    let mut head = Vec::new();
    path.extension().is_some_and(|extension| extension == "xml" || extension == "xmi")
        && std::fs::File::open(path).and_then(|file| file.take(512).read_to_end(&mut head)).is_ok()
        && String::from_utf8_lossy(&head).contains(":AutomationSystem ")
}

/// The text of a file in any encoding.
pub fn read_text(path: &Path) -> Result<String, Diagnostic> {
    read_bytes(path).map(|bytes| decode(&bytes))
}

impl Files {
    /// Reads the model files and manifests under a folder, or under the folder of a system file. Types that the folder lacks
    /// are also looked for in the project or workspace round it.
    pub fn read(path: &Path) -> Result<Files, Diagnostic> {
        let mut files = Files::default();
        if std::fs::metadata(path).map_err(|error| unreadable(path, error))?.is_dir() {
            files.root = path.to_owned();
        } else if path.ends_with(MANIFEST) {
            files.root = path.parent().unwrap_or(path).to_owned();
        } else {
            let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            if is_xmi_system(path) {
                return Err(xmi_problem(&Location::new(&path.to_string_lossy(), 0)));
            } else if !FileKind::can_be_run(&name) {
                return Err(
                    unreadable(path, "it is not a project").help("name a folder, a .sys file or an .fboot file")
                );
            }
            files.root = path.parent().unwrap_or(path).to_owned();
            files.contents.insert(name.clone(), read_bytes(path)?);
            files.system = Some(name);
        }
        for (name, path) in files.listing()? {
            if Self::belongs(&name) && !files.contents.contains_key(&name) {
                files.contents.insert(name, read_bytes(&path)?);
            }
        }
        files.add_surroundings();
        Ok(files)
    }

    /// The error for a system under the root that is in the format of early 4diac versions, if there is one.
    pub fn xmi_system(&self) -> Option<Diagnostic> {
        let (_, path) = self.listing().ok()?.into_iter().find(|(_, path)| is_xmi_system(path))?;
        Some(xmi_problem(&Location::new(&path.to_string_lossy(), 0)))
    }

    /// Whether a file of this name is part of a project's model.
    pub fn belongs(name: &str) -> bool {
        FileKind::of(name).is_some() || name.rsplit('/').next() == Some(MANIFEST)
    }

    /// Every file on disk under the root, by its name here, except those in hidden folders and in folders that are
    /// closed to this user.
    pub fn listing(&self) -> Result<Vec<(String, PathBuf)>, Diagnostic> {
        let root = if self.root.as_os_str().is_empty() { Path::new(".") } else { &self.root };
        let hidden = |entry: &walkdir::DirEntry| {
            entry.depth() > 0
                && entry.file_type().is_dir()
                && entry.file_name().to_string_lossy().starts_with('.')
                && entry.file_name() != LIBRARY_FOLDER
        };
        let mut listing = Vec::new();
        for entry in walkdir::WalkDir::new(root).follow_links(true).into_iter().filter_entry(|entry| !hidden(entry)) {
            let entry = match entry {
                Ok(entry) if entry.file_type().is_file() => entry,
                Err(error) if error.depth() == 0 => return Err(unreadable(root, error)),
                _ => continue,
            };
            let parts =
                entry.path().strip_prefix(root).unwrap_or(entry.path()).iter().map(|part| part.to_string_lossy());
            listing.push((parts.collect::<Vec<_>>().join("/"), entry.into_path()));
        }
        Ok(listing)
    }

    /// The path by which messages call a file.
    pub fn display(&self, name: &str) -> String {
        self.root.join(outside_path(name).as_deref().unwrap_or(name)).to_string_lossy().into_owned()
    }
}
