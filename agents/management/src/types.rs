//! The block types that a device can make instances of.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use waterbear_engine::{Compilations, Program};
use waterbear_model::{
    Application, Body, Diagnostic, Diagnostics, FlatSystem, Instance, InstanceKind, Library, Location, Network,
    ResolvedType, System,
};
use waterbear_st::Type;

use crate::reply::{Reason, Refusal};
use crate::request::Sort;

/// The application that holds a resource's blocks, and so the first part of each undotted name.
pub(crate) const APPLICATION: &str = "Resource";
/// What a tool puts between the name of a generic type and the data type that it is set to.
const CONFIGURED: &str = "_1";
pub(crate) const RESOURCE_TYPE: &str = "EMB_RES";

/// A type's name without its hash, and with `::` where a tool has written `__` after a package.
pub(crate) fn plain(name: &str) -> String {
    name.split('#').next().unwrap_or(name).replace("__", "::")
}

pub(crate) fn is_resource_type(name: &str) -> bool {
    plain(name).rsplit("::").next().is_some_and(|name| name.eq_ignore_ascii_case(RESOURCE_TYPE))
}

/// A type as a client names it.
pub(crate) struct Kind {
    pub(crate) name: String,
    instance: InstanceKind,
    pub(crate) ty: Arc<ResolvedType>,
    /// The files of the block types that it is made of.
    pub(crate) files: BTreeSet<Arc<str>>,
}

impl Kind {
    /// Whether no file has any bearing on it.
    pub(crate) fn is_standard(&self) -> bool {
        self.files.is_empty() && matches!(self.instance, InstanceKind::Typed(_))
    }

    pub(crate) fn instance(&self, name: &str) -> Instance {
        instance(name, self.instance.clone())
    }
}

fn instance(name: &str, kind: InstanceKind) -> Instance {
    Instance { name: name.to_owned(), kind, parameters: Vec::new(), at: Location::default() }
}

pub(crate) fn first_error(diagnostics: &Diagnostics) -> Result<(), &Diagnostic> {
    diagnostics.iter().find(|problem| problem.is_error()).map_or(Ok(()), Err)
}

pub(crate) struct Types {
    pub(crate) library: Library,
    compiled: Compilations,
    /// The types that have been checked, by the names that clients gave.
    kinds: HashMap<String, Arc<Kind>>,
    /// The name and the text of each type that has come over the wire, by its name in upper case.
    created: BTreeMap<String, (String, String)>,
}

impl Types {
    pub(crate) fn new(library: Library) -> Types {
        Types { library, compiled: Compilations::default(), kinds: HashMap::new(), created: BTreeMap::new() }
    }

    /// The types of another library, and those that have come over the wire.
    pub(crate) fn with_library(&self, mut library: Library) -> Types {
        self.created.values().for_each(|(name, document)| library.add_file(&format!("{name}.fbt").into(), document));
        Types { created: self.created.clone(), ..Types::new(library) }
    }

    /// Succeeds if a deployment could use the type.
    pub(crate) fn find(&mut self, sort: Sort, name: &str) -> Result<(), Refusal> {
        let (scope, spellings) = (self.library.scope(""), [name.split('#').take(1).collect(), plain(name)]);
        let is_adapter = |name: &String| {
            let name = name.rsplit("::").next().unwrap_or(name);
            self.names(true).iter().any(|known| known.eq_ignore_ascii_case(name))
        };
        let is_found = match sort {
            Sort::Block if is_resource_type(name) => true,
            // A tool asks for a generic type without its data type.
            Sort::Block
                if InstanceKind::configured(&format!("{}{CONFIGURED}", spellings[1])).is_some()
                    && !spellings[1].contains(CONFIGURED) =>
            {
                true
            }
            Sort::Block => return self.kind(name).map(drop),
            Sort::Adapter => spellings.iter().any(is_adapter),
            Sort::Data => spellings.iter().any(|name| scope.has_data_type(name)),
            Sort::Constants => spellings.iter().any(|name| scope.has_constants(name)),
        };
        is_found.then_some(()).ok_or_else(|| Reason::UnsupportedType.because(format!("there is no type named {name}")))
    }

    pub(crate) fn flatten(&self, network: Network, diagnostics: &mut Diagnostics) -> FlatSystem {
        let application = Application { name: APPLICATION.to_owned(), network, at: Location::default() };
        self.library.flatten(&System { applications: vec![application], ..System::default() }, diagnostics)
    }

    pub(crate) fn build(&mut self, flat: FlatSystem, diagnostics: &mut Diagnostics) -> Program {
        Program::rebuild(Arc::new(flat), &self.library, &HashMap::new(), &mut self.compiled, diagnostics)
    }

    /// A type that can be run, with all that it contains. A hash after its name is ignored.
    pub(crate) fn kind(&mut self, name: &str) -> Result<Arc<Kind>, Refusal> {
        let name = name.split('#').next().unwrap_or(name);
        if let Some(known) = self.kinds.get(name) {
            return Ok(known.clone());
        }
        let kind = self.check(name, InstanceKind::Typed(name.to_owned())).or_else(|refusal| {
            let packaged = plain(name);
            let configured = packaged
                .split_once(CONFIGURED)
                .map(|(generic, data_type)| InstanceKind::Configured(generic.to_owned(), data_type.to_owned()));
            let typed = (packaged != name).then_some(InstanceKind::Typed(packaged));
            typed.into_iter().chain(configured).find_map(|kind| self.check(name, kind).ok()).ok_or(refusal)
        });
        Ok(self.kinds.entry(name.to_owned()).or_insert(Arc::new(kind?)).clone())
    }

    fn check(&mut self, name: &str, kind: InstanceKind) -> Result<Kind, Refusal> {
        let (mut diagnostics, refuse) = (Diagnostics::default(), |cause| Reason::UnsupportedType.because(cause));
        let network = Network { instances: vec![instance("Probe", kind.clone())], connections: Vec::new() };
        let flat = self.flatten(network, &mut diagnostics);
        first_error(&diagnostics).map_err(|problem| Reason::UnsupportedType.given(problem))?;
        for ty in flat
            .blocks
            .iter()
            .filter(|block| waterbear_field::Kind::of(&block.ty).is_none())
            .map(|block| &block.ty.definition)
        {
            ty.body.lack().map_or(Ok(()), |lack| Err(refuse(format!("{} cannot be run: {lack}", ty.name))))?;
        }
        let block = flat.blocks.first().filter(|block| block.name.ends_with(".Probe"));
        let ty = block.ok_or_else(|| refuse(format!("{name} is a subapplication; deploy its blocks")))?.ty.clone();
        let declared = flat.blocks.iter().filter(|block| !block.ty.built_in);
        let files = declared.map(|block| block.ty.definition.at.file.clone()).collect();
        // Code with generic inputs can be judged only once they are connected.
        if !ty.signature.inputs.iter().any(|input| matches!(input.initial.ty, Type::Generic(_))) {
            self.build(flat, &mut diagnostics);
            first_error(&diagnostics).map_err(|problem| Reason::UnsupportedType.given(problem))?;
        }
        Ok(Kind { name: name.to_owned(), instance: kind, ty, files })
    }

    /// Adds a type from the text of its file. A refused one leaves nothing behind.
    pub(crate) fn create(&mut self, name: &str, document: &str) -> Result<(), Refusal> {
        let known = self.library.scope("").block(name, &Location::default()).is_ok();
        if known || self.created.contains_key(&name.to_uppercase()) {
            return Err(Reason::InvalidState.because(format!("there already is a type named {name}")));
        }
        let file: Arc<str> = format!("{name}.fbt").into();
        self.library.add_file(&file, document);
        let checked = if self.library.scope("").block(name, &Location::default()).is_ok() {
            self.kind(name).map(drop)
        } else {
            let problems = self.library.file_diagnostics();
            let error = problems.iter().find(|problem| problem.is_error() && problem.at.file == file);
            error.map_or(Ok(()), |problem| Err(Reason::UnsupportedType.given(problem)))
        };
        match checked {
            Ok(()) => drop(self.created.insert(name.to_uppercase(), (name.to_owned(), document.to_owned()))),
            Err(_) => self.library.remove_file(&file),
        }
        checked
    }

    /// The types from files and requests, and the built-in ones that are not made from a rule.
    pub(crate) fn names(&self, adapters: bool) -> Vec<String> {
        let declared = self.library.block_types().map(|ty| (*ty.definition).clone());
        let wanted = declared.chain(waterbear_engine::listed_types()).filter(|ty| !ty.body.is_inert());
        let mut names: Vec<String> =
            wanted.filter(|ty| matches!(ty.body, Body::Adapter) == adapters).map(|ty| ty.name).collect();
        names.sort();
        names.dedup();
        names
    }
}
