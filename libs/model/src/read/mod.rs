//! Reads definitions out of XML. A reader notes each problem and goes on.

mod block;
mod boot;
mod data;
mod network;
mod split;

pub use self::boot::boot_lines;

use std::sync::Arc;

use waterbear_st::ast::Routine;
use waterbear_st::{Placement, Source, parse_routines};

pub(crate) use self::boot::boot_document;
pub(crate) use self::split::split_document;
use crate::definition::{BlockType, DataType, Network, System, VariableDeclaration};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::xml::Element;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    System,
    Boot,
    /// The root of a system that is split over many files.
    Split,
    /// One of those others.
    Part,
    Type,
    /// 4diac's table of the texts that `%name%` stands for.
    Substitutions,
}

impl FileKind {
    pub(crate) fn of(name: &str) -> Option<FileKind> {
        let name = name.to_ascii_lowercase();
        match name.rsplit_once('.')? {
            // What EcoStruxure builds from a system, beside the system itself.
            (stem, "sys") if stem.ends_with(".deploy") => None,
            (_, "sys") => Some(Self::System),
            (_, "fboot") => Some(Self::Boot),
            (_, "system") => Some(Self::Split),
            (_, "sysapp" | "syslay" | "sysdev" | "sysres") => Some(Self::Part),
            (_, "fbt" | "gfbt" | "sub" | "app" | "adp" | "dtp" | "dt" | "fct" | "gcf" | "res") => Some(Self::Type),
            (stem, "dns") if stem.ends_with("virtualdns") => Some(Self::Substitutions),
            _ => None,
        }
    }

    /// Whether a file of this name can be a system, or can stand for one.
    pub(crate) fn can_be_run(name: &str) -> bool {
        let is_network =
            [".fbt", ".sub", ".app", ".res"].iter().any(|ending| name.to_ascii_lowercase().ends_with(ending));
        is_network || Self::of(name).is_some_and(Self::is_system)
    }

    pub(crate) fn is_system(self) -> bool {
        matches!(self, Self::System | Self::Boot | Self::Split)
    }
}

/// What a file declares.
#[derive(Clone)]
pub(crate) enum Declared {
    Block(Arc<BlockType>),
    Data(String, DataType),
    Function(Arc<Routine>),
    Constant(VariableDeclaration),
    Resource(Arc<Network>),
    Substitution(String),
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
        } else if root.is("ResourceType") {
            declared.push((qualify(&name), Declared::Resource(Arc::new(self.network(root.child("FBNetwork"))))));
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
        if root.name.ends_with("AutomationSystem") {
            self.diagnostics.push(xmi_problem(&root.at));
            return System::default();
        } else if !root.is("System") {
            self.unexpected_root(root, "<System>");
        }
        self.system(root)
    }
}

/// The error for a system in the format of 4diac 1.5 and before.
pub(crate) fn xmi_problem(at: &Location) -> Diagnostic {
    Diagnostic::new(
        Code::MalformedXml,
        at,
        "this system is in the XMI format of early 4diac versions, which cannot be read",
    )
    .help("export it from that version as an IEC 61499 system (.sys), or name its boot file")
}

/// The Structured Text in an element's `Text` attribute or in its content.
fn code(element: &Element) -> Source {
    match element.text() {
        Some(text) => Source {
            text: text.content.clone(),
            file: element.at.file.clone(),
            line: text.line,
            placement: Placement::From(text.column),
        },
        None => element.at.source(unescape_again(element.attribute("Text").unwrap_or_default())),
    }
}

/// FBME escapes characters two or three times, so that `&#10;` is still there after the XML has been read.
fn unescape_again(text: &str) -> String {
    let once = |text: String| {
        let mut parts = text.split("&#");
        let first = parts.next().unwrap_or_default().to_owned();
        parts.fold(first, |done, part| {
            match part.split_once(';').and_then(|(code, rest)| Some((char::from_u32(code.parse().ok()?)?, rest))) {
                Some((character, rest)) => format!("{done}{character}{rest}"),
                None => format!("{done}&#{part}"),
            }
        })
    };
    once(once(text.to_owned()))
}

/// What a type's or a system's file imports, and its own package, in upper case.
pub(crate) fn imports(root: &Element) -> Vec<String> {
    let infos = root.all("CompilerInfo").chain(root.elements().flat_map(|element| element.all("CompilerInfo")));
    let of = |info: &Element| {
        let listed = info.all("Import").filter_map(|import| import.get("declaration")).map(str::to_uppercase);
        listed
            .chain(info.get("packageName").map(|package| format!("{}::*", package.to_uppercase())))
            .collect::<Vec<_>>()
    };
    infos.flat_map(of).collect()
}

/// The names and texts of the active collection in a `virtualDNS.dns`.
pub(crate) fn substitutions(root: &Element) -> Vec<(String, String)> {
    let active = root.get("activeVirtualDNS").and_then(|path| path.rsplit('.').next()?.parse().ok()).unwrap_or(0);
    let entries = root.all("availableDNSCollections").nth(active).into_iter().flat_map(Element::elements);
    entries.filter_map(|entry| Some((entry.get("name")?.to_owned(), entry.attribute("value")?.to_owned()))).collect()
}
