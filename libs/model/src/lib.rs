//! IEC 61499 types, networks and systems, the files they are kept in, and what can be wrong with them.
//!
//! A [`Project`] is read from [`Files`]. One of its systems is then flattened to a [`FlatSystem`]: a list of blocks
//! with no subapplications, adapters or unresolved names. This crate knows nothing of execution.

mod arrangement;
mod condition;
mod data_types;
mod definition;
mod diagnostic;
mod files;
mod flat;
mod flatten;
mod generic;
mod graph;
mod library;
mod lone;
pub mod manifest;
mod names;
mod notation;
mod project;
mod read;
mod signature;
mod text;
mod workspace;
mod write;
pub mod xml;

pub use arrangement::{ARRANGEMENT, Arrangement, WrittenRoute};
pub use condition::{Trigger, triggers};
pub use data_types::named_values;
pub use definition::*;
pub use diagnostic::{Code, Diagnostic, Diagnostics, Excerpt, Location, Severity};
pub use files::{Files, MANIFEST, read_text};
pub use flat::*;
pub use flatten::Flaw;
pub use graph::BlockGraph;
pub use library::{BuiltIn, Library, ResolvedType, Scope};
pub use manifest::{Approval, Binding, Manifest, Runtime, Setting};
pub use names::{NameError, Port, PortKind};
pub use project::Project;
pub use read::boot_lines;
pub use signature::{DataPort, EventPort, Signature};
pub use text::{decode, decoding, replace_ranges, strip_comment};
pub use write::{network_elements, type_element};
