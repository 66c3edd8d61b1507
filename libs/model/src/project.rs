//! A project: its types, its systems and its manifests.

use std::sync::Arc;

use crate::definition::System;
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::files::{Files, MANIFEST};
use crate::library::{BuiltIn, Library};
use crate::manifest::Manifest;
use crate::read::{FileKind, Reader, boot_document, split_document};
use crate::text::decode;
use crate::xml::Element;

/// The name of a plant that has only the signals of a manifest, unless that gives it one.
const SIGNALS_ALONE: &str = "plant";

/// A project's files, and the types that they declare.
pub struct Project {
    /// The project's files.
    pub files: Files,
    /// The project's types, together with the built-in ones.
    pub library: Library,
}

fn folder(name: &str) -> &str {
    &name[..name.rfind('/').map_or(0, |at| at + 1)]
}

impl Project {
    /// Reads every type. A broken one is reported when something uses it, and hides no other.
    pub fn new(files: Files, built_in: BuiltIn) -> Project {
        let mut library = Library::new(built_in);
        for (name, bytes) in files.contents.iter().filter(|(name, _)| FileKind::of(name) == Some(FileKind::Type)) {
            library.add_file(&files.display(name).into(), &decode(bytes));
        }
        for (name, bytes) in
            files.contents.iter().filter(|(name, _)| FileKind::of(name) == Some(FileKind::Substitutions))
        {
            library.add_substitutions(&files.display(name).into(), &decode(bytes));
        }
        for (_, bytes) in files.contents.iter().filter(|(name, _)| FileKind::of(name) == Some(FileKind::System)) {
            let text = decode(bytes);
            let parameters =
                text.split("<Parameter ").skip(1).filter_map(|rest| rest.split_once("Value=\"")?.1.split('"').next());
            parameters.for_each(|value| library.make_room(value));
        }
        Project { files, library }
    }

    /// The system files: the one that the user named, or else all. A folder with a manifest and no system has the type that
    /// stands for one.
    pub fn system_files(&self) -> Vec<&str> {
        let systems = self.drawn_systems();
        let has_manifest = || self.files.contents.keys().any(|name| name.ends_with(MANIFEST));
        if systems.is_empty() && has_manifest() { Vec::from_iter(self.main_system()) } else { systems }
    }

    fn drawn_systems(&self) -> Vec<&str> {
        let is_meant = |name: &&String| match &self.files.system {
            Some(chosen) => chosen == *name,
            None => FileKind::of(name).is_some_and(FileKind::is_system),
        };
        self.files.contents.keys().filter(is_meant).map(String::as_str).collect()
    }

    fn text(&self, name: &str) -> (String, Arc<str>) {
        (decode(self.files.contents.get(name).map(Vec::as_slice).unwrap_or_default()), self.files.display(name).into())
    }

    pub(crate) fn xml(&self, name: &str) -> Result<Element, Diagnostic> {
        let (text, file) = self.text(name);
        Element::parse(&text, &file)
    }

    /// A system's document, if it is one file that can be edited and written back.
    pub fn document(&self, name: &str) -> Result<Element, Diagnostic> {
        if FileKind::of(name) == Some(FileKind::System) {
            return self.xml(name);
        }
        Err(Diagnostic::new(
            Code::Integration,
            &Location::new(&self.files.display(name), 0),
            "only a system in one .sys file can be rewritten",
        ))
    }

    /// Reads the system in the file of this name, and adds its problems to `diagnostics`. `None` if the file cannot be
    /// parsed.
    pub fn system(&self, name: &str, diagnostics: &mut Diagnostics) -> Option<System> {
        let root = diagnostics.take(match FileKind::of(name) {
            Some(FileKind::Type) if let Some(system) = self.lone_system(name) => return Some(system),
            Some(FileKind::Boot) => {
                let (text, file) = self.text(name);
                boot_document(&text, &file)
            }
            Some(FileKind::Split) => split_document(self, name),
            None if name == MANIFEST => {
                let at = Location::line(&self.files.display(name).into(), 1);
                return Some(System { name: SIGNALS_ALONE.to_owned(), at, ..System::default() });
            }
            _ => self.xml(name),
        })?;
        self.library.note_imports(&root);
        let mut reader = Reader::default();
        let system = reader.system_file(&root);
        diagnostics.extend(reader.diagnostics);
        Some(system)
    }

    /// The manifest in `folder`, and the system file that it names.
    fn manifest_in(&self, folder: &str) -> Result<Option<(Manifest, Option<&str>)>, Diagnostic> {
        let name = format!("{folder}{MANIFEST}");
        let Some(bytes) = self.files.contents.get(&name) else { return Ok(None) };
        let manifest = Manifest::parse(&decode(bytes), &self.files.display(&name))?;
        let Some(setting) = &manifest.system else { return Ok(Some((manifest, None))) };
        let wanted = format!("{folder}{}", setting.get_ref().trim().replace('\\', "/").trim_start_matches("./"));
        let mut systems = self.files.contents.keys().filter(|name| FileKind::of(name).is_some_and(FileKind::is_system));
        // A file's name may itself begin with a space.
        let is_meant =
            |name: &str| name.eq_ignore_ascii_case(&wanted) || name == format!("{folder}{}", setting.get_ref());
        match self.files.contents.keys().find(|name| FileKind::can_be_run(name) && is_meant(name)) {
            Some(system) => Ok(Some((manifest, Some(system)))),
            None => Err(Diagnostic::new(
                Code::Manifest,
                &manifest.locate(setting),
                format!("there is no system file {wanted}"),
            )
            .suggest(&wanted, "the project has", systems.by_ref().map(String::as_str))),
        }
    }

    /// The manifest that applies to a system file, or an empty one.
    pub fn manifest(&self, system: &str) -> Result<Manifest, Diagnostic> {
        for place in [folder(system), ""] {
            match self.manifest_in(place)? {
                Some((manifest, Some(named))) if named == system => return Ok(manifest),
                Some((manifest, None)) => return Ok(manifest),
                _ => {}
            }
        }
        Ok(Manifest::default())
    }

    /// The system file that a command works on. A manifest with signals is one, if there is no other.
    pub fn main_system(&self) -> Result<&str, Diagnostic> {
        let mut systems = self.drawn_systems();
        if let [only] = systems[..] {
            return Ok(only);
        }
        let mut named = Vec::new();
        for place in self.files.contents.keys().filter_map(|name| name.strip_suffix(MANIFEST)) {
            if let Some((_, Some(system))) = self.manifest_in(place)? {
                if place.is_empty() {
                    return Ok(system);
                }
                named.push(system);
            }
        }
        let what = if systems.is_empty() { "networks and no system" } else { "systems" };
        if systems.is_empty() && named.is_empty() {
            self.files.xmi_system().map_or(Ok(()), Err)?;
            systems = self.outermost_networks();
            if systems.is_empty() && self.manifest_in("")?.is_some_and(|(manifest, _)| !manifest.signals.is_empty()) {
                return Ok(MANIFEST);
            }
        }
        let at = Location::new(&self.files.root.to_string_lossy(), 0);
        // A boot file beside a system was most likely made from it.
        let drawn: Vec<&str> =
            systems.iter().copied().filter(|name| FileKind::of(name) != Some(FileKind::Boot)).collect();
        match (if named.is_empty() { &drawn[..] } else { &named[..] }, systems.len()) {
            ([only], _) => Ok(only),
            (_, 0) => Err(Diagnostic::new(Code::WhichSystem, &at, "this folder holds no system file")),
            (_, count) => Err(Diagnostic::new(
                Code::WhichSystem,
                &at,
                format!("this folder holds {count} {what}; which one is meant?"),
            )
            .help(format!(
                "name one in place of the folder, or as `system` in {MANIFEST}: {}",
                systems[..count.min(8)].join(", ")
            ))),
        }
    }
}
