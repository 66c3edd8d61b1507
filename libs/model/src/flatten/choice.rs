//! Chooses an instance's type.

use std::cell::LazyCell;
use std::sync::Arc;

use super::Flattener;
use super::foreign::Uses;
use super::members::with_member_pins;
use crate::definition::{BlockType, Body, Instance, InstanceKind};
use crate::diagnostic::{Code, Diagnostic, Severity};
use crate::library::ResolvedType;

type Chosen = Result<Arc<ResolvedType>, Diagnostic>;

fn file(ty: &ResolvedType) -> &str {
    if ty.built_in { "the built-in one" } else { &ty.definition.at.file }
}

impl Flattener<'_> {
    fn made(&self, definition: BlockType) -> Arc<ResolvedType> {
        Arc::new(self.library.resolve(Arc::new(definition)))
    }

    /// The nearest type of a name, unless that lacks a port which the instance uses and another has them all.
    fn fitting<'n>(
        &mut self,
        instance: &Instance,
        name: &str,
        uses: &LazyCell<Uses<'n>, impl FnOnce() -> Uses<'n>>,
    ) -> Chosen {
        let scope = self.library.scope(&instance.at.file);
        let (nearest, namesakes) = (scope.block(name, &instance.at)?, scope.namesakes(name));
        let Some(lacking) = namesakes.get(1).and_then(|_| uses.lacking(instance, &nearest)) else {
            let text = |ty: &ResolvedType| crate::type_element(&ty.definition, "").document();
            let equals = namesakes.iter().skip(1).take_while(|(rank, _)| *rank == namesakes[0].0).map(|(_, ty)| ty);
            let mut rivals = equals.filter(|ty| uses.lacking(instance, ty).is_none() && text(ty) != text(&nearest));
            if let Some(rival) = rivals.next() {
                let message = format!(
                    "{name} is taken from {}, but the one in {} fits too and differs",
                    file(&nearest),
                    file(rival)
                );
                self.warn_of_namesake(instance, message);
            }
            return Ok(nearest);
        };
        let namesakes = Vec::from_iter(namesakes.into_iter().map(|(_, ty)| ty));
        let fitting = namesakes.iter().find(|ty| uses.lacking(instance, ty).is_none() && !ty.diagnostics.has_errors());
        let message = match fitting {
            Some(ty) => format!(
                "{} is of the type in {}, because the {name} in {} has no {lacking}",
                instance.name,
                file(ty),
                file(&nearest)
            ),
            None => {
                let files = Vec::from_iter(namesakes.iter().map(|ty| file(ty))).join(" and ");
                format!("there are several types named {name}, and none has all ports of {}: {files}", instance.name)
            }
        };
        self.warn_of_namesake(instance, message);
        Ok(fitting.cloned().unwrap_or(nearest))
    }

    fn warn_of_namesake(&mut self, instance: &Instance, message: String) {
        let problem = Diagnostic::new(Code::DuplicateName, &instance.at, message)
            .help("remove or rename the type that is not meant");
        self.diagnostics.push(Diagnostic { severity: Severity::Warning, ..problem });
    }

    pub(super) fn choose<'n>(
        &mut self,
        instance: &Instance,
        uses: &LazyCell<Uses<'n>, impl FnOnce() -> Uses<'n>>,
    ) -> Chosen {
        let (library, scope) = (self.library, self.library.scope(&instance.at.file));
        let (name, found) = match &instance.kind {
            InstanceKind::Inline(definition) => ("", Ok(self.made((**definition).clone()))),
            InstanceKind::Configured(name, data_type) => {
                (&**name, scope.configured_block(name, data_type, &instance.at))
            }
            InstanceKind::Typed(name) | InstanceKind::Supplied(name) => (&**name, self.fitting(instance, name, uses)),
        };
        let is_vendors = matches!(instance.kind, InstanceKind::Supplied(_)) || scope.is_foreign(name);
        let is_vendors = is_vendors && !matches!(instance.kind, InstanceKind::Configured(..));
        let ty = match found {
            Err(_) if is_vendors => self.made(uses.infer(instance, name, library)),
            found if name.is_empty() => found?,
            found => match ((self.flaw)(name, found.as_ref().ok()), found) {
                (None, found) => found?,
                (Some(flaw), found) => {
                    let hollow =
                        |ty: Arc<ResolvedType>| BlockType { body: Body::Opaque(flaw), ..(*ty.definition).clone() };
                    let declared = found.ok().map(|ty| self.made(hollow(ty)));
                    let declared =
                        declared.filter(|ty| !ty.diagnostics.has_errors() && uses.lacking(instance, ty).is_none());
                    declared.unwrap_or_else(|| self.made(uses.infer(instance, name, library)))
                }
            },
        };
        let has_structures =
            ty.signature.inputs.iter().any(|input| matches!(input.initial.ty, waterbear_st::Type::Struct(_)));
        let variant = has_structures.then(|| with_member_pins(&ty, uses.inputs(instance))).flatten();
        Ok(variant.map_or(ty.clone(), |definition| {
            Arc::new(ResolvedType { built_in: ty.built_in, ..library.resolve(definition) })
        }))
    }
}
