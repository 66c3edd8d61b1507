//! Counts the block types in folders, and those that can be run: `cargo run --example census -- FOLDER…`.

use std::collections::HashMap;
use std::sync::Arc;

use waterbear_engine::{Program, built_in};
use waterbear_model::{Body, Diagnostics, Files, Project};

fn main() -> anyhow::Result<()> {
    for folder in std::env::args_os().skip(1) {
        let library = Project::new(Files::read(folder.as_ref())?, built_in).library;
        let (mut found, mut loaded, mut runnable) = (0, 0, 0);
        for ty in library.block_types().filter(|ty| !matches!(ty.definition.body, Body::Adapter)) {
            let mut diagnostics = Diagnostics::default();
            let flat = Arc::new(library.flatten_type(&ty, &mut diagnostics));
            let inert = flat.blocks.iter().any(|block| block.ty.definition.body.is_inert());
            Program::build(flat, &library, &HashMap::new(), &mut diagnostics);
            found += 1;
            loaded += usize::from(!diagnostics.has_errors());
            runnable += usize::from(!diagnostics.has_errors() && !inert);
        }
        println!("{}: {found} found, {loaded} loaded, {runnable} runnable", folder.display());
    }
    Ok(())
}
