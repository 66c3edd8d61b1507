//! The manifest's signals: values of a controller that runs by itself, as ports that goals can read.

use waterbear_engine::{Program, Time};
use waterbear_field::{Address, Kind, Shape};
use waterbear_model::manifest::observation as written;
use waterbear_model::{
    Application, BlockType, Body, Code, Diagnostic, Diagnostics, EventDeclaration, Instance, InstanceKind, Interface,
    Manifest, Mapping, Network, Port, PortKind, Setting, System, VariableDeclaration,
};
use waterbear_st::Type;

use crate::settings::time_setting;

/// The application that has the signals, and the block of those whose names have no dot.
const APPLICATION: &str = "Signals";
const LOOSE: &str = "All";
/// After a signal's name, this is the event that comes when the signal changes.
const CHANGE: &str = "_CHANGE";

/// One value that is read from a controller or a recording.
#[derive(Clone, Debug)]
pub struct Signal {
    /// The name that the manifest has for the signal.
    pub name: String,
    /// The port that has the value.
    pub port: Port,
    /// Whether the port is there only for this signal.
    pub is_named: bool,
    /// Whether the controller commands the value.
    pub is_command: bool,
    /// Where the value is read, and as what kind of block. That is never one which sends.
    pub source: Option<(Address, Shape)>,
    /// After how long without a message the value is no longer known.
    pub stale: Option<Time>,
}

/// A signal's block and port.
fn parts(name: &Setting) -> (&str, &str) {
    name.get_ref().trim().split_once('.').unwrap_or((LOOSE, name.get_ref().trim()))
}

fn declare(
    signal: &written::Signal,
    name: &Setting,
    manifest: &Manifest,
    blocks: &mut Vec<BlockType>,
) -> Result<(), Diagnostic> {
    let ((block, port), at) = (parts(name), manifest.locate(name));
    let is_word = |word: &str| {
        word.starts_with(|c: char| !c.is_ascii_digit()) && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    if !is_word(block) || !is_word(port) {
        let problem = manifest.problem(name, format!("`{name}` is no name for a signal"));
        return Err(problem.help("use letters, digits and underscores, and at most one dot, as in Pump or Tank.Level"));
    }
    let ty = signal.ty.as_ref().map_or("BOOL", |ty| ty.get_ref().trim());
    if Type::built_in(ty).is_none_or(|ty| matches!(ty, Type::Generic(_))) {
        let problem = manifest.problem(signal.ty.as_ref().unwrap_or(name), format!("`{ty}` is no type for a signal"));
        return Err(problem.help("name an elementary type, such as BOOL, INT, UINT, DINT or REAL"));
    }
    let known = blocks.iter().position(|known| known.name.eq_ignore_ascii_case(block));
    let position = known.unwrap_or_else(|| {
        blocks.push(BlockType::new(block, Interface::default(), Body::Opaque("it is only observed".to_owned()), &at));
        blocks.len() - 1
    });
    let interface = &mut blocks[position].interface;
    if interface.outputs.iter().any(|output| output.name.eq_ignore_ascii_case(port)) {
        return Err(manifest.problem(name, format!("there are two signals named {name}")));
    }
    let (name, ty, with) = (port.to_owned(), ty.to_owned(), vec![port.to_owned()]);
    interface.event_outputs.push(EventDeclaration { name: format!("{port}{CHANGE}"), with, at: at.clone() });
    interface.outputs.push(VariableDeclaration { name, ty, at, ..Default::default() });
    Ok(())
}

/// Adds a block without behaviour for each group of named signals. It goes where the system's first block is mapped.
pub(crate) fn add_signals(manifest: &Manifest, system: &mut System, diagnostics: &mut Diagnostics) {
    let mut blocks = Vec::new();
    for (signal, name) in manifest.signals.iter().filter_map(|signal| Some((signal, signal.name.as_ref()?))) {
        diagnostics.take(declare(signal, name, manifest, &mut blocks));
    }
    let Some(at) = blocks.first().map(|block| block.at.clone()) else { return };
    let home = system.mappings.first().map(|mapping| Vec::from_iter(mapping.to.split('.').take(2)).join("."));
    let mut network = Network::default();
    for block in blocks {
        let (name, at) = (block.name.clone(), block.at.clone());
        let from = format!("{APPLICATION}.{name}");
        system.mappings.extend(home.clone().map(|to| Mapping { from, to, at: at.clone() }));
        network.instances.push(Instance { name, kind: InstanceKind::Inline(block.into()), parameters: Vec::new(), at });
    }
    system.applications.push(Application { name: APPLICATION.to_owned(), network, at });
}

/// A Modbus signal is a client that polls and has nothing to send. Any other is a subscriber.
fn source(id: &str, ty: &Type) -> Result<(Address, Shape), String> {
    let shape = |kind| Shape { kind, sent: Vec::new(), received: vec![ty.clone()] };
    match Address::parse(id, &shape(Kind::Input))? {
        Address::Modbus(address) if address.period.is_zero() => Err("it needs a period above 0".to_owned()),
        Address::Modbus(address) if !address.writes.is_empty() => Err("a signal is never written".to_owned()),
        address @ Address::Modbus(_) => Ok((address, shape(Kind::Client))),
        Address::OpcUa(address) if address.endpoint.is_none() => {
            Err("it needs the server's endpoint, as in opc_ua[SUBSCRIBE;opc.tcp://plc:4840#;,2:s=Level]".to_owned())
        }
        address @ (Address::OpcUa(_) | Address::Mqtt { .. }) => Ok((address, shape(Kind::Subscribe))),
        Address::Local(_) | Address::Ip { .. } => Err("signals are read by Modbus, OPC UA or MQTT".to_owned()),
    }
}

fn bind(signal: &written::Signal, manifest: &Manifest, program: &Program) -> Result<Signal, Diagnostic> {
    let flat = program.flat();
    let (name, port) = match (&signal.name, &signal.port) {
        (Some(name), None) => {
            let (block, port) = parts(name);
            let port = flat.port(&format!("{APPLICATION}.{block}.{port}"), &[PortKind::Output]);
            (name, port.map_err(|error| error.at(Code::Manifest, &manifest.locate(name)))?)
        }
        (None, Some(name)) if signal.ty.is_some() => {
            return Err(manifest.problem(name, format!("{name} has its type from the project, and takes no `type`")));
        }
        (None, Some(name)) => (name, waterbear_enforce::observed(flat, name.get_ref().trim(), &manifest.locate(name))?),
        (name, _) => {
            let at = name.as_ref().or(signal.id.as_ref()).map_or(manifest.start(), |setting| manifest.locate(setting));
            return Err(Diagnostic::new(Code::Manifest, &at, "a signal has either a `name` or a `port`"));
        }
    };
    let read = |id: &Setting| {
        let unfit = |cause| manifest.problem(id, format!("this ID does not fit {name}, which is only read: {cause}"));
        source(id.get_ref(), program.type_of(port)).map_err(unfit)
    };
    Ok(Signal {
        name: name.get_ref().trim().to_owned(),
        port,
        is_named: signal.name.is_some(),
        is_command: signal.command,
        source: signal.id.as_ref().map(read).transpose()?,
        stale: signal.stale.as_ref().map(|stale| time_setting(manifest, stale, Time(1_000_000), None)).transpose()?,
    })
}

pub(crate) fn signals(manifest: &Manifest, program: &Program, diagnostics: &mut Diagnostics) -> Vec<Signal> {
    let mut signals = Vec::<Signal>::new();
    for written in &manifest.signals {
        let Some(signal) = diagnostics.take(bind(written, manifest, program)) else { continue };
        match written.port.as_ref().filter(|_| signals.iter().any(|other| other.port == signal.port)) {
            Some(port) => diagnostics.push(manifest.problem(port, format!("there are two signals for {port}"))),
            None => signals.push(signal),
        }
    }
    signals
}
