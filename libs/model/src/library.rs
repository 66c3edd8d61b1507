//! Finds types by name: among the project's files first, then among the built-in ones.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::data_types::Resolutions;
use crate::definition::{BlockType, Body};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::read::{Declared, Reader};
use crate::signature::Signature;
use crate::xml::Element;

/// Makes the built-in type of an upper-case name.
pub type BuiltIn = fn(&str) -> Option<BlockType>;

/// A type with its ports resolved.
#[derive(Debug)]
pub struct ResolvedType {
    pub definition: Arc<BlockType>,
    pub signature: Signature,
    /// What is wrong with its file or its interface.
    pub diagnostics: Diagnostics,
}

pub(crate) struct Entry {
    /// In upper case, with its package.
    name: String,
    pub(crate) file: Arc<str>,
    /// `None` stands for whatever an unreadable file of this name declares.
    pub(crate) declared: Option<Declared>,
}

impl Entry {
    fn block_name(&self) -> Option<&str> {
        if let Some(Declared::Block(ty)) = &self.declared { Some(&ty.name) } else { None }
    }
}

pub struct Library {
    built_in: BuiltIn,
    pub(crate) entries: Vec<Entry>,
    /// Entries by the last part of their name.
    index: HashMap<String, Vec<usize>>,
    pub(crate) problems: HashMap<Arc<str>, Diagnostics>,
    blocks: Mutex<HashMap<Key, Option<Arc<ResolvedType>>>>,
    pub(crate) resolutions: Mutex<Resolutions>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Entry(usize),
    BuiltIn(String),
}

/// The library as one file sees it: of several types with one name, the nearest in the folder tree is meant.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub(crate) library: &'a Library,
    pub(crate) file: &'a str,
}

fn last_part(name: &str) -> &str {
    name.rsplit("::").next().unwrap_or(name)
}

impl Library {
    pub fn new(built_in: BuiltIn) -> Library {
        let (entries, index, problems) = Default::default();
        Library { built_in, entries, index, problems, blocks: Mutex::default(), resolutions: Mutex::default() }
    }

    pub(crate) fn add_file(&mut self, file: &Arc<str>, text: &str) {
        let mut reader = Reader::default();
        let root = reader.diagnostics.take(Element::parse(text, file));
        let declared = root.map(|root| reader.type_file(&root)).unwrap_or_default();
        if declared.is_empty() && reader.diagnostics.has_errors() {
            let stem = std::path::Path::new(&**file).file_stem().unwrap_or_default().to_string_lossy();
            self.add(&stem, file, None);
        }
        declared.into_iter().for_each(|(name, declared)| self.add(&name, file, Some(declared)));
        self.problems.insert(file.clone(), reader.diagnostics);
    }

    fn add(&mut self, name: &str, file: &Arc<str>, declared: Option<Declared>) {
        let name = name.to_uppercase();
        self.index.entry(last_part(&name).to_owned()).or_default().push(self.entries.len());
        self.entries.push(Entry { name, file: file.clone(), declared });
    }

    pub fn scope<'a>(&'a self, file: &'a str) -> Scope<'a> {
        Scope { library: self, file }
    }

    /// How many type files could be read.
    pub fn count(&self) -> usize {
        let mut files: Vec<_> =
            self.entries.iter().filter(|entry| entry.declared.is_some()).map(|entry| &entry.file).collect();
        files.dedup();
        files.len()
    }

    /// Every block, subapplication and adapter type in the project's files.
    pub fn block_types(&self) -> impl Iterator<Item = Arc<ResolvedType>> {
        let blocks =
            (0..self.entries.len()).filter(|at| matches!(self.entries[*at].declared, Some(Declared::Block(_))));
        blocks.filter_map(|at| self.block(Key::Entry(at)))
    }

    /// What is wrong with the files themselves, and with their data types and constants.
    pub fn file_diagnostics(&self) -> Diagnostics {
        let mut diagnostics = Diagnostics::default();
        for (at, entry) in self.entries.iter().enumerate() {
            diagnostics.extend(self.problems.get(&entry.file).into_iter().flat_map(Diagnostics::iter).cloned());
            diagnostics.extend(self.value(at).err());
        }
        diagnostics
    }

    /// Resolves a type that is in no file, such as a generated one.
    pub fn resolve(&self, definition: Arc<BlockType>) -> ResolvedType {
        let mut diagnostics = Diagnostics::default();
        let signature = Signature::new(&definition, self.scope(&definition.at.file), &mut diagnostics);
        ResolvedType { definition, signature, diagnostics }
    }

    fn block(&self, key: Key) -> Option<Arc<ResolvedType>> {
        let cache = || self.blocks.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = cache().get(&key) {
            return known.clone();
        }
        let resolved = match &key {
            Key::BuiltIn(name) => (self.built_in)(name).map(|definition| Arc::new(self.resolve(definition.into()))),
            Key::Entry(at) => Some(self.project_block(&self.entries[*at])),
        };
        cache().entry(key).or_insert(resolved).clone()
    }

    /// A copy of a library type that lacks its behaviour gets it from the built-in type of that name.
    fn project_block(&self, entry: &Entry) -> Arc<ResolvedType> {
        let problems = self.problems.get(&entry.file).cloned().unwrap_or_default();
        let definition = match &entry.declared {
            Some(Declared::Block(definition)) => definition.clone(),
            _ => Arc::new(BlockType {
                name: last_part(&entry.name).to_owned(),
                interface: Default::default(),
                body: Body::Opaque("its file cannot be read".to_owned()),
                enforcer: false,
                at: Location { file: entry.file.clone(), line: 1 },
            }),
        };
        let mut resolved = self.resolve(definition);
        resolved.diagnostics.extend(problems);
        let lacking = matches!(resolved.definition.body, Body::Opaque(_)) && !resolved.diagnostics.has_errors();
        let built_in = lacking.then(|| self.block(Key::BuiltIn(last_part(&entry.name).to_owned()))).flatten();
        built_in.filter(|built_in| built_in.signature.covers(&resolved.signature)).unwrap_or_else(|| Arc::new(resolved))
    }
}

impl Scope<'_> {
    pub(crate) fn find(&self, name: &str, wanted: impl Fn(&Declared) -> bool) -> Option<usize> {
        let name = name.to_uppercase();
        let rank = |at: &usize| {
            let entry = &self.library.entries[*at];
            let folders = |file| str::split(file, ['/', '\\']);
            let shared = folders(&entry.file).zip(folders(self.file)).take_while(|(a, b)| a == b).count();
            (entry.name.ends_with(&name), shared, entry.name == name, entry.declared.is_some(), std::cmp::Reverse(*at))
        };
        let candidates = self.library.index.get(last_part(&name))?.iter().copied();
        candidates.filter(|at| self.library.entries[*at].declared.as_ref().is_none_or(&wanted)).max_by_key(rank)
    }

    fn block_of_kind(&self, name: &str, adapter: bool, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        let of_kind = |ty: &BlockType| matches!(ty.body, Body::Adapter) == adapter;
        let own = self.find(name, |declared| matches!(declared, Declared::Block(ty) if of_kind(ty)));
        let found = match own {
            Some(entry) => self.library.block(Key::Entry(entry)),
            None => {
                self.library.block(Key::BuiltIn(last_part(name).to_uppercase())).filter(|ty| of_kind(&ty.definition))
            }
        };
        found.ok_or_else(|| {
            let kind = if adapter { "adapter" } else { "block" };
            let problem = Diagnostic::new(Code::UnknownType, at, format!("there is no {kind} type named {name}"));
            match waterbear_st::closest(name, self.library.entries.iter().filter_map(Entry::block_name)) {
                Some(known) => problem.help(format!("did you mean {known}?")),
                None => problem.help("put its file anywhere under the project's folder"),
            }
        })
    }

    pub fn block(&self, name: &str, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        self.block_of_kind(name, false, at)
    }

    pub(crate) fn adapter(&self, name: &str, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        self.block_of_kind(name, true, at)
    }
}
