//! Goes on past the types that are missing or broken, by taking them as environment.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use waterbear_model::{Code, Diagnostic, Diagnostics, FlatSystem, Library, ResolvedType, System};

use crate::compile::is_generic;
use crate::program::Program;

/// Whether a problem of a type may be none, because it was found with no instance. Generic ports then have guessed types.
pub(crate) fn is_guesswork(ty: &ResolvedType, problem: &Diagnostic) -> bool {
    matches!(problem.code, Code::Type | Code::Narrowing | Code::IncompatibleConnection)
        && ty.signature.inputs.iter().chain(&ty.signature.outputs).any(is_generic)
}

/// Decides which types are taken as environment, and notes why.
pub struct StandIns<'a> {
    library: &'a Library,
    is_bound: &'a dyn Fn(&str) -> bool,
    /// Each type that has been looked at, with its first error.
    errors: HashMap<*const ResolvedType, (Arc<ResolvedType>, Option<Diagnostic>)>,
    /// For the name of each type that has been taken as environment, what is wrong with it.
    pub flaws: BTreeMap<String, String>,
}

impl<'a> StandIns<'a> {
    /// A type is taken as environment if `is_bound` says so of its name, and it is missing or has an error.
    pub fn new(library: &'a Library, is_bound: &'a dyn Fn(&str) -> bool) -> StandIns<'a> {
        StandIns { library, is_bound, errors: HashMap::new(), flaws: BTreeMap::new() }
    }

    /// Flattens a system, with those types as environment.
    pub fn flatten(&mut self, system: &System, diagnostics: &mut Diagnostics) -> FlatSystem {
        self.library.flatten_past(system, &mut |name, ty| self.flaw(name, ty), diagnostics)
    }

    fn flaw(&mut self, name: &str, ty: Option<&Arc<ResolvedType>>) -> Option<String> {
        let name = name.rsplit("::").next().unwrap_or(name);
        let flaw = match ty {
            _ if !(self.is_bound)(name) => return None,
            Some(ty) => self.error(ty).map(|error| format!("it has an error: {}: {}", error.at, error.message))?,
            None => "the project has no such type".to_owned(),
        };
        Some(self.flaws.entry(name.to_owned()).or_insert(flaw).clone())
    }

    fn error(&mut self, ty: &Arc<ResolvedType>) -> Option<Diagnostic> {
        if let Some((_, known)) = self.errors.get(&Arc::as_ptr(ty)) {
            return known.clone();
        }
        self.errors.insert(Arc::as_ptr(ty), (ty.clone(), None));
        let (library, mut problems) = (self.library, Diagnostics::default());
        let flat = library.flatten_type_past(ty, &mut |name, ty| self.flaw(name, ty), &mut problems);
        Program::build(Arc::new(flat), library, &HashMap::new(), &mut problems);
        let error = problems.into_iter().find(|problem| problem.is_error() && !is_guesswork(ty, problem));
        self.errors.insert(Arc::as_ptr(ty), (ty.clone(), error.clone()));
        error
    }
}
