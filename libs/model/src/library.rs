//! Finds types by name: among the project's files first, then among the built-in ones.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use waterbear_st::{DEFAULT_STRING_CAPACITY, Type};

use crate::data_types::Resolutions;
use crate::definition::{BlockType, Body, Network};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::read::{Declared, Reader, imports, substitutions};
use crate::signature::Signature;
use crate::xml::Element;

/// Makes the built-in type of an upper-case name, for the data type that an instance is configured with.
pub type BuiltIn = fn(&str, Option<&Type>) -> Option<BlockType>;

/// A type with its ports resolved.
#[derive(Debug)]
pub struct ResolvedType {
    /// The type as it is declared.
    pub definition: Arc<BlockType>,
    /// The type's resolved ports.
    pub signature: Signature,
    /// What is wrong with the type's file or its interface.
    pub diagnostics: Diagnostics,
    /// Whether the type is built in, and not one of the project's.
    pub built_in: bool,
}

pub(crate) struct Entry {
    /// In upper case, with its package.
    name: String,
    /// The same as its file spells it.
    spelling: String,
    pub(crate) file: Arc<str>,
    /// `None` stands for whatever an unreadable file of this name declares.
    pub(crate) declared: Option<Declared>,
    /// No list shows it: it is the file's name for a type that calls itself something else, or it has been removed.
    alias: bool,
}

impl Entry {
    /// Its name in upper case, without its package.
    pub(crate) fn plain_name(&self) -> &str {
        last_part(&self.name)
    }
}

/// The most blocks that may be declared inside one basic block, with those inside them, and how deep they may lie.
const MAX_INNER_BLOCKS: usize = 1000;
const MAX_INNER_DEPTH: usize = 16;

/// The types, constants and functions of a project, together with the built-in types.
pub struct Library {
    built_in: BuiltIn,
    pub(crate) string_capacity: u32,
    pub(crate) entries: Vec<Entry>,
    /// Entries by the last part of their name.
    index: HashMap<String, Vec<usize>>,
    /// Every package that has an entry, in upper case.
    packages: HashSet<String>,
    /// For each file, what it imports, in upper case. Its own package is among them.
    imports: Mutex<HashMap<Arc<str>, Vec<String>>>,
    pub(crate) problems: HashMap<Arc<str>, Diagnostics>,
    blocks: Mutex<HashMap<Key, Option<Arc<ResolvedType>>>>,
    suggestions: Mutex<HashMap<String, Option<String>>>,
    pub(crate) resolutions: Mutex<Resolutions>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Entry(usize),
    /// With the data type that it is configured with, and a file from which that can be named.
    BuiltIn(String, Option<(Type, Arc<str>)>),
}

/// The library as one file sees it: of several types with one name, an imported one is meant, or else the nearest in
/// the folder tree.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub(crate) library: &'a Library,
    pub(crate) file: &'a str,
}

/// How likely a name means an entry. The greater is the likelier.
pub(crate) type Rank = (bool, bool, usize, bool, bool, bool);

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn last_part(name: &str) -> &str {
    name.rsplit("::").next().unwrap_or(name)
}

fn stem(file: &str) -> &str {
    let name = file.rsplit(['/', '\\']).next().unwrap_or(file);
    name.rsplit_once('.').map_or(name, |(stem, _)| stem).trim()
}

/// Whether two qualified names can mean the same thing: one is the other with some qualifiers left out.
fn compatible(a: &str, b: &str) -> bool {
    let (short, long) = if a.len() < b.len() { (a, b) } else { (b, a) };
    let mut parts = long.split("::");
    short.split("::").all(|part| parts.any(|long_part| long_part == part))
}

impl Library {
    /// Makes a library that has only the built-in types.
    pub fn new(built_in: BuiltIn) -> Library {
        let (entries, index, packages, imports, problems, blocks, suggestions, resolutions) = Default::default();
        Library {
            built_in,
            string_capacity: DEFAULT_STRING_CAPACITY,
            entries,
            index,
            packages,
            imports,
            problems,
            blocks,
            suggestions,
            resolutions,
        }
    }

    /// Adds what a type file declares. What is wrong with the file is reported when one of its types is used.
    pub fn add_file(&mut self, file: &Arc<str>, text: &str) {
        let mut reader = Reader::default();
        let root = reader.diagnostics.take(Element::parse(text, file));
        root.iter().for_each(|root| self.note_imports(root));
        let declared = root.map(|root| reader.type_file(&root)).unwrap_or_default();
        match &declared[..] {
            [] if reader.diagnostics.has_errors() => self.add(stem(file), file, None, false),
            [(name, declaration @ (Declared::Block(_) | Declared::Data(..)))]
                if !last_part(name).eq_ignore_ascii_case(stem(file)) =>
            {
                let renamed = if let Declared::Data(_, ty) = declaration {
                    Declared::Data(stem(file).to_owned(), ty.clone())
                } else {
                    declaration.clone()
                };
                self.add(stem(file), file, Some(renamed), true);
            }
            _ => {}
        }
        declared.into_iter().for_each(|(name, declared)| self.add(&name, file, Some(declared), false));
        self.problems.insert(file.clone(), reader.diagnostics);
    }

    /// Takes back [`Self::add_file`], for a file whose types nothing uses.
    pub fn remove_file(&mut self, file: &str) {
        self.index.values_mut().for_each(|named| named.retain(|at| &*self.entries[*at].file != file));
        self.entries.iter_mut().filter(|entry| &*entry.file == file).for_each(|entry| entry.alias = true);
        self.problems.remove(file);
    }

    /// Adds the texts that `%name%` stands for in parameters.
    pub(crate) fn add_substitutions(&mut self, file: &Arc<str>, text: &str) {
        for (name, value) in Element::parse(text, file).iter().flat_map(substitutions) {
            self.make_room(&value);
            self.add(&name, file, Some(Declared::Substitution(value)), true);
        }
    }

    /// Lets strings that declare no capacity hold a value of this length. Some runtimes give them no limit at all.
    pub(crate) fn make_room(&mut self, value: &str) {
        const MOST: usize = 4096;
        if value.len() > DEFAULT_STRING_CAPACITY as usize && !value.starts_with(['[', '(']) {
            self.string_capacity = self.string_capacity.max((2 * value.len()).next_power_of_two().min(MOST) as u32);
        }
    }

    pub(crate) fn note_imports(&self, root: &Element) {
        lock(&self.imports).insert(root.at.file.clone(), imports(root));
    }

    fn add(&mut self, name: &str, file: &Arc<str>, declared: Option<Declared>, alias: bool) {
        let (spelling, name) = (name.to_owned(), name.to_uppercase());
        self.index.entry(last_part(&name).to_owned()).or_default().push(self.entries.len());
        self.packages.extend(name.rsplit_once("::").map(|(package, _)| package.to_owned()));
        self.entries.push(Entry { name, spelling, file: file.clone(), declared, alias });
    }

    /// The library as this file sees it.
    pub fn scope<'a>(&'a self, file: &'a str) -> Scope<'a> {
        Scope { library: self, file }
    }

    fn declared(&self) -> impl Iterator<Item = (usize, &Entry)> {
        self.entries.iter().enumerate().filter(|(_, entry)| !entry.alias)
    }

    /// How many type files could be read.
    pub fn count(&self) -> usize {
        let mut files: Vec<_> =
            self.declared().filter(|(_, entry)| entry.declared.is_some()).map(|(_, entry)| &entry.file).collect();
        files.dedup();
        files.len()
    }

    /// Every block, subapplication and adapter type in the project's files.
    pub fn block_types(&self) -> impl Iterator<Item = Arc<ResolvedType>> {
        let blocks = self.declared().filter(|(_, entry)| matches!(entry.declared, Some(Declared::Block(_))));
        blocks.filter_map(|(at, _)| self.block(Key::Entry(at)))
    }

    /// What is wrong with the files themselves, and with their data types and constants.
    pub fn file_diagnostics(&self) -> Diagnostics {
        let mut diagnostics = Diagnostics::default();
        for (at, entry) in self.declared() {
            diagnostics.extend(self.problems.get(&entry.file).into_iter().flat_map(Diagnostics::iter).cloned());
            diagnostics.extend(self.value(at).err());
        }
        diagnostics
    }

    /// Resolves a type that is in no file, such as a generated one.
    pub fn resolve(&self, definition: Arc<BlockType>) -> ResolvedType {
        let mut diagnostics = Diagnostics::default();
        let signature = Signature::new(&definition, self.scope(&definition.at.file), &mut diagnostics);
        ResolvedType { definition, signature, diagnostics, built_in: false }
    }

    fn block(&self, key: Key) -> Option<Arc<ResolvedType>> {
        if let Some(known) = lock(&self.blocks).get(&key) {
            return known.clone();
        }
        let resolved = match &key {
            Key::BuiltIn(name, configured) => {
                (self.built_in)(name, configured.as_ref().map(|(ty, _)| ty)).map(|mut definition| {
                    definition.at.file = configured.as_ref().map(|(_, file)| file.clone()).unwrap_or_default();
                    Arc::new(ResolvedType { built_in: true, ..self.resolve(definition.into()) })
                })
            }
            Key::Entry(at) => Some(self.project_block(&self.entries[*at])),
        };
        lock(&self.blocks).entry(key).or_insert(resolved).clone()
    }

    /// A type that has only an interface gets its behaviour from the built-in type of its name, or of its generic class.
    fn project_block(&self, entry: &Entry) -> Arc<ResolvedType> {
        let definition = match &entry.declared {
            Some(Declared::Block(definition)) => definition.clone(),
            _ => {
                let body = Body::Opaque("its file cannot be read".to_owned());
                Arc::new(BlockType::new(stem(&entry.file), Default::default(), body, &Location::line(&entry.file, 1)))
            }
        };
        let definition = match self.uncallable(&definition, 0, &mut 0) {
            Some(reason) => Arc::new(BlockType { body: Body::Opaque(reason), ..(*definition).clone() }),
            None => definition,
        };
        let mut resolved = self.resolve(definition.clone());
        resolved.diagnostics.extend(self.problems.get(&entry.file).cloned().unwrap_or_default());
        if !matches!(definition.body, Body::Opaque(_)) || resolved.diagnostics.has_errors() {
            return Arc::new(resolved);
        }
        let fitting = |name: String| {
            self.block(Key::BuiltIn(name, None)).filter(|built_in| built_in.signature.covers(&resolved.signature))
        };
        if let Some(same) =
            fitting(last_part(&entry.name).to_owned()).filter(|built_in| !built_in.definition.body.is_inert())
        {
            return same;
        }
        let classes = definition
            .class
            .iter()
            .flat_map(|class| [format!("{class}_{}", resolved.signature.inputs.len()), format!("F_{class}")]);
        if let Some(generic) =
            classes.filter_map(fitting).find(|built_in| resolved.signature.covers(&built_in.signature))
        {
            resolved.definition =
                Arc::new(BlockType { body: generic.definition.body.clone(), ..(*definition).clone() });
        } else if let Some(basic) = crate::generic::behaviour(&definition) {
            resolved.definition = Arc::new(BlockType { body: Body::Basic(basic), ..(*definition).clone() });
        }
        Arc::new(resolved)
    }

    /// Why a basic block cannot be run, if it declares a block that no algorithm can call.
    fn uncallable(&self, ty: &BlockType, depth: usize, count: &mut usize) -> Option<String> {
        let Body::Basic(basic) = &ty.body else { return None };
        basic.variables.iter().find_map(|variable| {
            let (name, scope) = (variable.block_type()?, self.scope(&variable.at.file));
            *count += 1;
            if depth == MAX_INNER_DEPTH || *count > MAX_INNER_BLOCKS {
                return Some("it contains itself, or too many blocks".to_owned());
            }
            let declared = scope.find(name, |declared| matches!(declared, Declared::Block(_)));
            if let Some(Declared::Block(inner)) = declared.and_then(|at| self.entries[at].declared.as_ref())
                && let Some(reason) = self.uncallable(inner, depth + 1, count)
            {
                return Some(reason);
            }
            let is_callable = |inner: Arc<ResolvedType>| {
                let mut ports = inner.signature.inputs.iter().chain(&inner.signature.outputs);
                matches!(inner.definition.body, Body::Basic(_))
                    && ports.all(|port| !matches!(port.initial.ty, Type::Generic(_)))
            };
            (!scope.block(name, &variable.at).is_ok_and(is_callable))
                .then(|| format!("it calls {name}, which is no basic or simple block with ports of fixed types"))
        })
    }

    /// The project's block type that `name` is likely a misspelling of.
    fn suggestion(&self, name: &str) -> Option<String> {
        /// Looking takes time in proportion to the number of types, so it is done only this often.
        const MAX_SEARCHES: usize = 200;
        let mut suggestions = lock(&self.suggestions);
        let names = self.declared().filter_map(|(_, entry)| {
            if let Some(Declared::Block(ty)) = &entry.declared { Some(&*ty.name) } else { None }
        });
        let search = suggestions.len() < MAX_SEARCHES;
        suggestions
            .entry(name.to_owned())
            .or_insert_with(|| search.then(|| waterbear_st::closest(last_part(name), names))?.map(str::to_owned))
            .clone()
    }
}

impl Scope<'_> {
    pub(crate) fn find(&self, name: &str, wanted: impl Fn(&Declared) -> bool) -> Option<usize> {
        self.ranked(name, wanted).pop()
    }

    /// The entries that a name can mean, the likeliest last.
    fn ranked(&self, name: &str, wanted: impl Fn(&Declared) -> bool) -> Vec<usize> {
        self.ranks(name, wanted).into_iter().map(|(_, at)| at).collect()
    }

    /// As [`Self::ranked`], each with its rank. Of two with one rank, the first file counts.
    fn ranks(&self, name: &str, wanted: impl Fn(&Declared) -> bool) -> Vec<(Rank, usize)> {
        let (name, entries) = (name.to_uppercase(), &self.library.entries);
        let fits =
            |at: &usize| entries[*at].declared.as_ref().is_none_or(&wanted) && compatible(&entries[*at].name, &name);
        let candidates = self.library.index.get(last_part(&name)).into_iter().flatten().copied().filter(fits);
        let imports = lock(&self.library.imports);
        let rank = |at: &usize| {
            let entry = &entries[*at];
            let covers = |import: &String| {
                entry.name == *import
                    || import.strip_suffix('*').is_some_and(|package| entry.name.strip_prefix(package) == Some(&name))
            };
            let imported =
                !name.contains("::") && imports.get(self.file).is_some_and(|imported| imported.iter().any(covers));
            let folders = |file| str::split(file, ['/', '\\']);
            let shared = folders(&entry.file).zip(folders(self.file)).take_while(|(a, b)| a == b).count();
            let named_alike = stem(&entry.file).eq_ignore_ascii_case(last_part(&name));
            (
                imported,
                entry.name.ends_with(&name),
                shared,
                entry.name == name,
                named_alike && !entry.alias,
                entry.declared.is_some(),
            )
        };
        let mut candidates = Vec::from_iter(candidates.map(|at| (rank(&at), at)));
        candidates.sort_by_key(|(rank, at)| (*rank, std::cmp::Reverse(*at)));
        candidates
    }

    /// The project's block types that a name can mean, the likeliest first, if there are several. Each comes with its rank.
    pub(crate) fn namesakes(&self, name: &str) -> Vec<(Rank, Arc<ResolvedType>)> {
        let entries =
            self.ranks(name, |declared| matches!(declared, Declared::Block(ty) if !matches!(ty.body, Body::Adapter)));
        let several = entries.iter().rev().filter(|_| entries.len() > 1);
        several.filter_map(|(rank, at)| Some((*rank, self.library.block(Key::Entry(*at))?))).collect()
    }

    /// Whether the project has a data type of this name that can be used.
    pub fn has_data_type(&self, name: &str) -> bool {
        Type::built_in(name).is_some() || waterbear_st::Declarations::data_type(self, name).is_some()
    }

    /// Whether the project has a set of global constants of this name.
    pub fn has_constants(&self, name: &str) -> bool {
        let is_member = |entry: &Entry| {
            let set = entry.name.rsplit_once("::").map_or("", |(set, _)| set);
            matches!(entry.declared, Some(Declared::Constant(_)))
                && last_part(set).eq_ignore_ascii_case(last_part(name))
                && compatible(set, &name.to_uppercase())
        };
        self.library.entries.iter().any(is_member)
    }

    /// The name of a project's block or data type, with its package.
    pub fn full_name(&self, name: &str) -> Option<String> {
        let entry = &self.library.entries
            [self.find(name, |declared| matches!(declared, Declared::Block(_) | Declared::Data(..)))?];
        Some(entry.spelling.clone())
    }

    fn block_of_kind(&self, name: &str, adapter: bool, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        let of_kind = |ty: &BlockType| matches!(ty.body, Body::Adapter) == adapter;
        let in_project = self.find(name, |declared| matches!(declared, Declared::Block(ty) if of_kind(ty)));
        let built_in = || {
            self.library.block(Key::BuiltIn(last_part(name).to_uppercase(), None)).filter(|ty| of_kind(&ty.definition))
        };
        in_project.map_or_else(built_in, |entry| self.library.block(Key::Entry(entry))).ok_or_else(|| {
            let problem = Diagnostic::new(
                Code::UnknownType,
                at,
                format!("there is no {} type named {name}", if adapter { "adapter" } else { "block" }),
            );
            self.library
                .suggestion(name)
                .into_iter()
                .fold(problem, |problem, known| problem.help(format!("did you mean {known}?")))
        })
    }

    /// The block or subapplication type of this name. If there is none, the error points to `at`.
    pub fn block(&self, name: &str, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        self.block_of_kind(name, false, at)
    }

    /// A generic type, made specific for a data type.
    pub(crate) fn configured_block(
        &self,
        name: &str,
        data_type: &str,
        at: &Location,
    ) -> Result<Arc<ResolvedType>, Diagnostic> {
        let declaration = crate::definition::VariableDeclaration {
            name: String::new(),
            ty: data_type.to_owned(),
            initial: None,
            at: at.clone(),
            retained: false,
        };
        let key =
            Key::BuiltIn(last_part(name).to_uppercase(), Some((self.initial_value(&declaration)?.ty, at.file.clone())));
        self.library.block(key).map_or_else(|| self.block(name, at), Ok)
    }

    pub(crate) fn adapter(&self, name: &str, at: &Location) -> Result<Arc<ResolvedType>, Diagnostic> {
        self.block_of_kind(name, true, at)
    }

    /// Whether the name is qualified by a package of which the project has nothing.
    pub(crate) fn is_foreign(&self, name: &str) -> bool {
        name.rsplit_once("::").is_some_and(|(package, _)| !self.library.packages.contains(&package.to_uppercase()))
    }

    /// The network that every resource of a type has.
    pub(crate) fn resource_network(&self, name: &str) -> Option<Arc<Network>> {
        match &self.library.entries[self.find(name, |declared| matches!(declared, Declared::Resource(_)))?].declared {
            Some(Declared::Resource(network)) => Some(network.clone()),
            _ => None,
        }
    }

    /// `text` with each `%name%` that the project defines replaced.
    pub(crate) fn substitute(&self, text: &str) -> String {
        let (mut result, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once('%') {
            let known =
                |(name, tail)| Some((self.find(name, |declared| matches!(declared, Declared::Substitution(_)))?, tail));
            let (value, tail) = match after
                .split_once('%')
                .and_then(known)
                .map(|(at, tail)| (&self.library.entries[at].declared, tail))
            {
                Some((Some(Declared::Substitution(value)), tail)) => (value.as_str(), tail),
                _ => ("%", after),
            };
            (result, rest) = (result + before + value, tail);
        }
        result + rest
    }
}
