//! Types and systems as their files state them. No name is resolved yet.

use waterbear_st::Source;

use crate::diagnostic::Location;

#[derive(Clone, Debug, Default)]
pub struct VariableDeclaration {
    pub name: String,
    /// Structured Text, such as `ARRAY[0..3] OF INT`.
    pub ty: String,
    pub initial: Option<String>,
    /// Its value outlasts a restart.
    pub retained: bool,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct EventDeclaration {
    pub name: String,
    pub with: Vec<String>,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub event_inputs: Vec<EventDeclaration>,
    pub event_outputs: Vec<EventDeclaration>,
    /// The input events that have a type other than `Event`, with that type.
    pub event_types: Vec<(String, String)>,
    pub inputs: Vec<VariableDeclaration>,
    pub outputs: Vec<VariableDeclaration>,
    pub in_outs: Vec<VariableDeclaration>,
    pub plugs: Vec<VariableDeclaration>,
    pub sockets: Vec<VariableDeclaration>,
}

#[derive(Clone, Debug, Default)]
pub struct Action {
    pub algorithm: Option<String>,
    pub output: Option<String>,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct State {
    pub name: String,
    pub actions: Vec<Action>,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct Transition {
    pub source: String,
    pub destination: String,
    pub condition: String,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct Algorithm {
    pub name: String,
    pub source: Source,
}

/// The inside of a basic block. A simple block is read as the chart that it stands for.
#[derive(Clone, Debug, Default)]
pub struct Basic {
    pub variables: Vec<VariableDeclaration>,
    pub constants: Vec<VariableDeclaration>,
    /// The first is the initial state.
    pub states: Vec<State>,
    pub transitions: Vec<Transition>,
    pub algorithms: Vec<Algorithm>,
    pub methods: Vec<Source>,
}

/// Services that the engine itself provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    Cycle,
    Delay,
    RestartableDelay,
    Restart,
}

#[derive(Clone, Debug)]
pub enum Body {
    Basic(Basic),
    Composite(Network),
    SubApplication(Network),
    Service(Service),
    Adapter,
    /// No behaviour that can be run, and why not.
    Opaque(String),
    /// Its library is not in the project, so even its interface is only inferred.
    Foreign,
}

impl Body {
    /// Why a block with this body cannot be run.
    pub fn lack(&self) -> Option<&str> {
        match self {
            Body::Opaque(reason) => Some(reason),
            Body::Foreign => Some("its library is not in the project's folder"),
            _ => None,
        }
    }

    pub fn is_inert(&self) -> bool {
        self.lack().is_some()
    }
}

/// The name of the output that gives a function's result. Files leave it without one.
pub(crate) const RESULT: &str = "RESULT";

/// The attribute that marks an enforcer's type.
pub const ENFORCER_ATTRIBUTE: &str = "WaterbearEnforcer";

#[derive(Clone, Debug)]
pub struct BlockType {
    pub name: String,
    pub interface: Interface,
    pub body: Body,
    /// Its events carry their data with them, and a full buffer in it is a fault.
    pub enforcer: bool,
    /// The operation that a generic type stands for, such as `ADD`.
    pub class: Option<String>,
    pub at: Location,
}

impl BlockType {
    pub fn new(name: &str, interface: Interface, body: Body, at: &Location) -> BlockType {
        BlockType { name: name.to_owned(), interface, body, enforcer: false, class: None, at: at.clone() }
    }
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: String,
    pub value: String,
    pub at: Location,
}

#[derive(Clone, Debug)]
pub enum InstanceKind {
    Typed(String),
    /// A generic type and the data type that it is set to.
    Configured(String, String),
    /// A type that the vendor's tool supplies, and that the project may or may not have a file for.
    Supplied(String),
    /// A subapplication that is drawn in place.
    Inline(Box<BlockType>),
}

#[derive(Clone, Debug)]
pub struct Instance {
    pub name: String,
    pub kind: InstanceKind,
    pub parameters: Vec<Parameter>,
    pub at: Location,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionKind {
    Event,
    Data,
    Adapter,
    /// A boot file does not say; the source port decides.
    Unstated,
}

#[derive(Clone, Debug)]
pub struct Connection {
    pub kind: ConnectionKind,
    pub source: String,
    pub destination: String,
    pub negated: bool,
    pub at: Location,
}

impl Connection {
    pub fn new(kind: ConnectionKind, source: impl Into<String>, destination: impl Into<String>) -> Self {
        Self { kind, source: source.into(), destination: destination.into(), negated: false, at: Location::default() }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Network {
    pub instances: Vec<Instance>,
    pub connections: Vec<Connection>,
}

#[derive(Clone, Debug)]
pub struct Application {
    pub name: String,
    pub network: Network,
    pub at: Location,
}

#[derive(Clone, Debug)]
pub struct Resource {
    pub name: String,
    pub ty: String,
    pub network: Network,
    pub at: Location,
}

#[derive(Clone, Debug)]
pub struct Device {
    pub name: String,
    pub resources: Vec<Resource>,
    pub at: Location,
}

#[derive(Clone, Debug)]
pub struct Mapping {
    pub from: String,
    pub to: String,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct System {
    pub name: String,
    pub applications: Vec<Application>,
    pub devices: Vec<Device>,
    pub mappings: Vec<Mapping>,
    pub at: Location,
}

#[derive(Clone, Debug)]
pub enum DataType {
    Structure(Vec<VariableDeclaration>),
    Enumeration(Vec<String>),
    /// Another name for a type, such as an array or a subrange's base.
    Alias(VariableDeclaration),
}
