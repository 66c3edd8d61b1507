//! Finds a program's terminals, and applies the manifest's `[[io]]` tables to them.

use std::collections::BTreeMap;

use waterbear_engine::Program;
use waterbear_model::manifest::io::{Io, Several};
use waterbear_model::{BlockId, Code, Diagnostic, Diagnostics, FlatSystem, Library, Manifest, Port, PortKind, Setting};
use waterbear_st::{Type, Value};

use crate::address::Address;
use crate::terminal::{Kind, Ports, Shape, Terminal, is_local};

/// The blocks of a program that a device connects to equipment.
#[derive(Clone, Debug, Default)]
pub struct Terminals {
    /// The terminals, in the order of their blocks.
    pub all: Vec<Terminal>,
    /// The blocks' own IDs that cannot work. They stop a plant from being deployed, but not from being run offline.
    pub flaws: Vec<(BlockId, Diagnostic)>,
}

impl Terminals {
    /// A block's terminal, if it has one.
    pub fn of(&self, block: BlockId) -> Option<&Terminal> {
        self.all.binary_search_by_key(&block, |terminal| terminal.block).ok().map(|at| &self.all[at])
    }
}

pub(crate) fn block_of(io: &Io, manifest: &Manifest, flat: &FlatSystem) -> Result<BlockId, Diagnostic> {
    let name = io.block.get_ref().trim();
    match flat.blocks_named(name).collect::<Vec<_>>()[..] {
        [block] => Ok(block),
        [] => {
            let inert = flat.blocks.iter().filter(|block| block.ty.definition.body.is_inert());
            let names = inert.filter_map(|block| block.name.rsplit('.').next());
            Err(manifest.problem(&io.block, format!("there is no block named {name}")).suggest(
                name,
                "the blocks for I/O are",
                names,
            ))
        }
        _ => Err(manifest.problem(&io.block, format!("{name} is ambiguous")).help("write more of it")),
    }
}

pub(crate) fn ports_of(io: &Io, manifest: &Manifest, flat: &FlatSystem, block: BlockId) -> Result<Ports, Diagnostic> {
    let (name, ty) = (io.block.get_ref(), &flat.block(block).ty.definition);
    if !ty.body.is_inert() {
        let message = format!("{name} is of type {}, which has a behaviour of its own", ty.name);
        return Err(manifest.problem(&io.block, message).help("name an I/O or communication block"));
    }
    let port = |setting: &Setting| {
        flat.own_port(block, setting.get_ref().trim(), &[PortKind::Input, PortKind::Output])
            .ok_or_else(|| manifest.problem(setting, format!("{name} has no data port named {}", setting.get_ref())))
    };
    let data = io.ports.as_ref().map(|names| names.iter().map(port).collect()).transpose()?;
    Ports::of(flat, block, data).map_err(|cause| {
        let problem = manifest.problem(&io.block, format!("{name} cannot be bound, because {cause}"));
        problem.help("name its data with `ports`, or leave that key out")
    })
}

fn plain(program: &Program, block: BlockId, ports: Ports) -> Terminal {
    let types = |ports: &[Port]| ports.iter().map(|port| program.type_of(*port).clone()).collect::<Vec<_>>();
    let (flat_block, shape) = (
        program.flat().block(block),
        Shape { kind: ports.kind, sent: types(&ports.sent), received: types(&ports.received) },
    );
    let safe = (shape.kind == Kind::Output).then(|| shape.sent.iter().map(Value::initial).collect());
    let (name, local) = (flat_block.name.as_str().into(), is_local(&flat_block.ty));
    let status = ports.status.map(|port| program.type_of(port).clone());
    Terminal { block, name, ports, shape, status, id: None, local, safe, announces: true }
}

/// A TOML string is an IEC literal, or else the text itself if the port is a string.
fn safe_value(given: &toml::Value, ty: &Type, library: &Library) -> Result<Value, String> {
    let read =
        |text: &str| library.scope("").literal(&waterbear_st::Source::new(text), ty).map_err(|problem| problem.message);
    match given {
        toml::Value::String(text) => read(text).or_else(|cause| Value::from_text(ty, text).ok_or(cause)),
        other => read(&other.to_string()),
    }
}

fn safe_values(given: &Several<toml::Value>, types: &[Type], library: &Library) -> Result<Vec<Value>, String> {
    let given = given.as_slice();
    if given.len() != types.len() || given.is_empty() {
        return Err(format!("it needs one for each value that it sends, and that is {}", types.len()));
    }
    given.iter().zip(types).map(|(given, ty)| safe_value(given, ty, library)).collect()
}

fn bound(
    io: &Io,
    manifest: &Manifest,
    program: &Program,
    library: &Library,
    block: BlockId,
) -> Result<Terminal, Diagnostic> {
    let (name, mut terminal) =
        (io.block.get_ref(), plain(program, block, ports_of(io, manifest, program.flat(), block)?));
    (terminal.id, terminal.announces) = (io.id.as_ref().map(|id| id.get_ref().clone()), io.announce.unwrap_or(true));
    if let Some(id) = &io.id {
        Address::parse(&terminal.full_id(""), &terminal.shape)
            .map_err(|cause| manifest.problem(id, format!("this ID does not fit {name}: {cause}")))?;
    }
    terminal.safe = match &io.safe {
        Some(_) if io.hold => return Err(manifest.problem(&io.block, format!("{name} has both `safe` and `hold`"))),
        Some(given) => Some(safe_values(given.get_ref(), &terminal.shape.sent, library).map_err(|cause| {
            Diagnostic::new(Code::Manifest, &manifest.locate(given), format!("bad safe value for {name}: {cause}"))
        })?),
        None => terminal.safe.filter(|_| !io.hold),
    };
    Ok(terminal)
}

/// What a block's own ID is, unless a connection brings it.
fn own_id(program: &Program, terminal: &Terminal) -> Option<String> {
    let Some(port) = terminal.ports.id else { return Some(String::new()) };
    let (image, offset) = (program.initial_image(port.block), program.address(port) - program.base(port.block));
    let connected = program.flat().block(port.block).inputs[port.index].source.is_some();
    (!connected).then(|| Value::read(program.type_of(port), image, offset).text().unwrap_or_default())
}

fn flaw(program: &Program, terminal: &Terminal) -> Option<Diagnostic> {
    let (id, block) = (own_id(program, terminal)?, program.flat().block(terminal.block));
    let cause = Address::parse(&terminal.full_id(&id), &terminal.shape).err()?;
    let parameter = terminal.ports.id.and_then(|port| block.inputs[port.index].parameter.as_ref());
    let at = parameter.map_or(block.at.clone(), Into::into);
    let help = format!(
        "correct it, give it an `id` under [[io]] in the manifest, or add {} = \"environment\" under [bindings]",
        block.ty.definition.name
    );
    Some(Diagnostic::new(Code::BadId, &at, format!("{} cannot connect: {cause}", block.name)).help(help))
}

/// The blocks that the manifest binds, and those of the standard's types that it does not make environment. Without a
/// manifest, as on a stand-alone device, pins count whatever their PARAMS are. In a `modelled` plant, a bound
/// block may have been given a behaviour.
pub fn terminals(
    program: &Program,
    library: &Library,
    (manifest, modelled): (Option<&Manifest>, bool),
    diagnostics: &mut Diagnostics,
) -> Terminals {
    let (flat, mut found) = (program.flat(), BTreeMap::new());
    for (manifest, io) in manifest.iter().flat_map(|manifest| manifest.io.iter().map(move |io| (*manifest, io))) {
        let Some(block) = diagnostics.take(block_of(io, manifest, flat)) else { continue };
        if modelled && !flat.block(block).ty.definition.body.is_inert() {
            continue;
        } else if found.insert(block, diagnostics.take(bound(io, manifest, program, library, block))).is_some() {
            diagnostics.push(manifest.problem(&io.block, format!("{} is bound twice", io.block.get_ref())));
        }
    }
    for block in flat.ids().filter(|id| flat.block(*id).ty.definition.body.is_inert()) {
        let ty = &flat.block(block).ty;
        if Kind::of(ty).is_some() && manifest.is_none_or(|manifest| manifest.binding(&ty.definition.name).is_none()) {
            found.entry(block).or_insert_with(|| Some(plain(program, block, Ports::of(flat, block, None).ok()?)));
        }
    }
    // The PARAMS of a pin are usually a vendor's, such as the number of a contact.
    let reaches = |terminal: &Terminal| {
        let addressed = || terminal.id.is_some() || own_id(program, terminal).is_some_and(|id| id.contains(']'));
        manifest.is_none() || !terminal.shape.kind.is_pin() || addressed()
    };
    let all: Vec<Terminal> = found.into_values().flatten().filter(reaches).collect();
    let flaws = all
        .iter()
        .filter(|terminal| terminal.id.is_none())
        .filter_map(|terminal| Some((terminal.block, flaw(program, terminal)?)));
    Terminals { flaws: flaws.collect(), all }
}
