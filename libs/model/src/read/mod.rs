//! Reads definitions out of XML. A reader notes each problem and goes on.

mod block;
mod data;
mod network;

use std::sync::Arc;

use waterbear_st::ast::Routine;
use waterbear_st::{Source, parse_routines};

use crate::definition::{BlockType, DataType, System, VariableDeclaration};
use crate::diagnostic::{Code, Diagnostic, Diagnostics};
use crate::xml::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    System,
    Type,
}

impl FileKind {
    pub(crate) fn of(name: &str) -> Option<FileKind> {
        match name.rsplit_once('.')?.1.to_ascii_lowercase().as_str() {
            "sys" => Some(Self::System),
            "fbt" | "sub" | "adp" | "dtp" | "fct" | "gcf" => Some(Self::Type),
            _ => None,
        }
    }

    pub(crate) fn is_system(self) -> bool {
        self != Self::Type
    }
}

/// What a type file declares.
pub(crate) enum Declared {
    Block(Arc<BlockType>),
    Data(String, DataType),
    Function(Arc<Routine>),
    Constant(VariableDeclaration),
}

#[derive(Default)]
pub(crate) struct Reader {
    pub(crate) diagnostics: Diagnostics,
}

impl Reader {
    fn required(&mut self, element: &Element, attribute: &str) -> Option<String> {
        let value = element.get(attribute).map(str::to_owned);
        if value.is_none() {
            let message = format!("<{}> needs a {attribute} attribute", element.name);
            self.diagnostics.push(Diagnostic::new(Code::MissingAttribute, &element.at, message));
        }
        value
    }

    fn unexpected_root(&mut self, root: &Element, expected: &str) {
        let message = format!("expected {expected}, found <{}>", root.name);
        self.diagnostics.push(Diagnostic::new(Code::MalformedXml, &root.at, message));
    }

    /// Each declaration with its full name.
    pub(crate) fn type_file(&mut self, root: &Element) -> Vec<(String, Declared)> {
        let package = root.child("CompilerInfo").and_then(|info| info.get("packageName"));
        let qualify = |name: &str| package.map_or_else(|| name.to_owned(), |package| format!("{package}::{name}"));
        let Some(name) = self.required(root, "Name") else { return Vec::new() };
        let mut declared = Vec::new();
        if root.is("DataType") {
            declared.extend(self.data_type(root).map(|ty| (qualify(&name), Declared::Data(name.clone(), ty))));
        } else if root.is("GlobalConstants") {
            for constant in self.variables(root.child("GlobalConstants")) {
                declared.push((qualify(&format!("{name}::{}", constant.name)), Declared::Constant(constant)));
            }
        } else if root.is("Function") {
            let source = root.child("FunctionBody").and_then(|body| body.child("ST")).map(code);
            let routines = source.and_then(|source| self.diagnostics.take(parse_routines(&source))).unwrap_or_default();
            let block = self.function_block(root, &name, routines.first());
            declared.push((qualify(&name), Declared::Block(Arc::new(block))));
            declared.extend(
                routines.into_iter().map(|routine| (qualify(&routine.name), Declared::Function(routine.into()))),
            );
        } else if ["FBType", "SubAppType", "AdapterType"].iter().any(|kind| root.is(kind)) {
            declared.push((qualify(&name), Declared::Block(Arc::new(self.block_type(root, name.clone())))));
        } else {
            self.unexpected_root(root, "a block, adapter or data type");
        }
        declared
    }

    pub(crate) fn system_file(&mut self, root: &Element) -> System {
        if !root.is("System") {
            self.unexpected_root(root, "<System>");
        }
        self.system(root)
    }
}

/// The Structured Text in an element's `Text` attribute or in its content.
fn code(element: &Element) -> Source {
    match element.text() {
        Some((text, line)) => Source::at(text, &element.at.file, line),
        None => element.at.source(element.attribute("Text").unwrap_or_default()),
    }
}
