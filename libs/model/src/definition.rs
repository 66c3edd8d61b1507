//! Types and systems as their files state them. No name is resolved yet.

use waterbear_st::Source;

use crate::diagnostic::Location;

/// The declaration of a data port, an internal variable, a constant, a field or an adapter.
#[derive(Clone, Debug, Default)]
pub struct VariableDeclaration {
    /// The declared name.
    pub name: String,
    /// The declared type as Structured Text, such as `ARRAY[0..3] OF INT`.
    pub ty: String,
    /// The initial value as Structured Text, if the declaration gives one. For an adapter or a block, it gives its parameters
    /// in the form of a structure.
    pub initial: Option<String>,
    /// Whether the variable's value outlasts a restart.
    pub retained: bool,
    /// Where the declaration stands.
    pub at: Location,
}

/// What stands before the type of an internal variable that is a block, which algorithms call.
pub(crate) const INNER_BLOCK: &str = "FUNCTION_BLOCK ";

impl VariableDeclaration {
    /// The name of the block type, if this declares a block inside a basic block.
    pub fn block_type(&self) -> Option<&str> {
        self.ty.strip_prefix(INNER_BLOCK)
    }
}

/// The declaration of an input event or an output event.
#[derive(Clone, Debug, Default)]
pub struct EventDeclaration {
    /// The event's name.
    pub name: String,
    /// The names of the data ports that the event is WITH.
    pub with: Vec<String>,
    /// Where the declaration stands.
    pub at: Location,
}

/// The ports that a block type declares.
#[derive(Clone, Debug, Default)]
pub struct Interface {
    /// The input events.
    pub event_inputs: Vec<EventDeclaration>,
    /// The output events.
    pub event_outputs: Vec<EventDeclaration>,
    /// The input events that have a type other than `Event`, with that type.
    pub event_types: Vec<(String, String)>,
    /// The data inputs.
    pub inputs: Vec<VariableDeclaration>,
    /// The data outputs.
    pub outputs: Vec<VariableDeclaration>,
    /// The variables that are both an input and an output.
    pub in_outs: Vec<VariableDeclaration>,
    /// The adapters of which the block has the plug.
    pub plugs: Vec<VariableDeclaration>,
    /// The adapters of which the block has the socket.
    pub sockets: Vec<VariableDeclaration>,
}

/// One action of an ECC state, which runs an algorithm and then sends an event.
#[derive(Clone, Debug, Default)]
pub struct Action {
    /// The name of the algorithm to run, if there is one.
    pub algorithm: Option<String>,
    /// The name of the output event to send, if there is one.
    pub output: Option<String>,
    /// Where the action stands.
    pub at: Location,
}

/// A state of an ECC.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// The state's name.
    pub name: String,
    /// The actions that run, in order, when the state is entered.
    pub actions: Vec<Action>,
    /// Where the state is declared.
    pub at: Location,
}

/// A transition of an ECC.
#[derive(Clone, Debug, Default)]
pub struct Transition {
    /// The name of the state that the transition leaves.
    pub source: String,
    /// The name of the state that the transition enters.
    pub destination: String,
    /// The condition as it is written, such as `EVENT[guard]` or `1`.
    pub condition: String,
    /// Where the transition is declared.
    pub at: Location,
}

/// An algorithm of a basic block.
#[derive(Clone, Debug, Default)]
pub struct Algorithm {
    /// The name by which actions refer to the algorithm.
    pub name: String,
    /// The algorithm's Structured Text.
    pub source: Source,
}

/// The inside of a basic block. A simple block is read as the chart that it stands for.
#[derive(Clone, Debug, Default)]
pub struct Basic {
    /// The internal variables.
    pub variables: Vec<VariableDeclaration>,
    /// The internal constants.
    pub constants: Vec<VariableDeclaration>,
    /// The states of the ECC. The first is the initial state.
    pub states: Vec<State>,
    /// The transitions of the ECC, in the order in which they are tried.
    pub transitions: Vec<Transition>,
    /// The algorithms that actions can run.
    pub algorithms: Vec<Algorithm>,
    /// The Structured Text of each method.
    pub methods: Vec<Source>,
}

/// Services that the engine itself provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// A timer that fires once in each period, as `E_CYCLE` does.
    Cycle,
    /// A timer that fires once and ignores a start while it runs, as `E_DELAY` does.
    Delay,
    /// A timer that fires once and begins anew with each start, as `E_RDELAY` does.
    RestartableDelay,
    /// The source of a resource's start events, `E_RESTART`.
    Restart,
}

/// What is inside a block type.
#[derive(Clone, Debug)]
pub enum Body {
    /// An ECC with its algorithms and variables.
    Basic(Basic),
    /// The network of a composite block.
    Composite(Network),
    /// The network of a subapplication, whose ports flattening removes.
    SubApplication(Network),
    /// A service that the engine itself provides.
    Service(Service),
    /// The type is an adapter, which has only an interface.
    Adapter,
    /// The type has no behaviour that can be run, for this reason.
    Opaque(String),
    /// The type's library is not in the project, so even its interface is only inferred.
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

    /// Whether a block with this body has no behaviour that can be run.
    pub fn is_inert(&self) -> bool {
        self.lack().is_some()
    }
}

/// The name of the output that gives a function's result. Files leave it without one.
pub(crate) const RESULT: &str = "RESULT";

/// The attribute that marks an enforcer's type.
pub const ENFORCER_ATTRIBUTE: &str = "WaterbearEnforcer";

/// A block, subapplication or adapter type, as its file states it.
#[derive(Clone, Debug)]
pub struct BlockType {
    /// The type's name, without its package.
    pub name: String,
    /// The type's ports.
    pub interface: Interface,
    /// What is inside the type.
    pub body: Body,
    /// Whether the type is an enforcer. Its events then carry their data with them, and a full buffer in it is a fault.
    pub enforcer: bool,
    /// The operation that a generic type stands for, such as `ADD`.
    pub class: Option<String>,
    /// Where the type is declared.
    pub at: Location,
}

impl BlockType {
    /// Makes a type that is no enforcer and has no generic class.
    pub fn new(name: &str, interface: Interface, body: Body, at: &Location) -> BlockType {
        BlockType { name: name.to_owned(), interface, body, enforcer: false, class: None, at: at.clone() }
    }
}

/// A value that an instance gives to one of its inputs.
#[derive(Clone, Debug)]
pub struct Parameter {
    /// The name of the input.
    pub name: String,
    /// The value as Structured Text.
    pub value: String,
    /// Where the parameter stands.
    pub at: Location,
}

/// How an instance gets its type.
#[derive(Clone, Debug)]
pub enum InstanceKind {
    /// The name of a type of the project, or of a built-in one.
    Typed(String),
    /// A generic type and the data type that it is set to.
    Configured(String, String),
    /// A type that the vendor's tool supplies, and that the project may or may not have a file for.
    Supplied(String),
    /// A subapplication that is drawn in place.
    Inline(Box<BlockType>),
}

/// A block or a subapplication in a network.
#[derive(Clone, Debug)]
pub struct Instance {
    /// The instance's name within its network.
    pub name: String,
    /// The instance's type.
    pub kind: InstanceKind,
    /// The values that the instance gives to its inputs.
    pub parameters: Vec<Parameter>,
    /// Where the instance is declared.
    pub at: Location,
}

/// The kind of ports that a connection joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionKind {
    /// The connection joins two events.
    Event,
    /// The connection joins two data ports.
    Data,
    /// The connection joins a plug and a socket.
    Adapter,
    /// The kind is not stated, as in a boot file, so the source port decides.
    Unstated,
}

/// A connection in a network, with its ends as they are written.
#[derive(Clone, Debug)]
pub struct Connection {
    /// The kind of ports that the connection joins.
    pub kind: ConnectionKind,
    /// The port that the connection starts at, such as `Block.OUT`.
    pub source: String,
    /// The port that the connection leads to, such as `Block.IN`.
    pub destination: String,
    /// Whether the connection inverts the Boolean that it carries.
    pub negated: bool,
    /// Where the connection is declared.
    pub at: Location,
}

impl Connection {
    /// Makes a connection that is not negated and stands in no file.
    pub fn new(kind: ConnectionKind, source: impl Into<String>, destination: impl Into<String>) -> Self {
        Self { kind, source: source.into(), destination: destination.into(), negated: false, at: Location::default() }
    }
}

/// The blocks and connections of an application, a resource, a composite or a subapplication.
#[derive(Clone, Debug, Default)]
pub struct Network {
    /// The network's blocks and subapplications.
    pub instances: Vec<Instance>,
    /// The network's connections, in the order of the file.
    pub connections: Vec<Connection>,
}

/// An application of a system.
#[derive(Clone, Debug)]
pub struct Application {
    /// The application's name.
    pub name: String,
    /// The application's blocks and connections.
    pub network: Network,
    /// Where the application is declared.
    pub at: Location,
}

/// A resource of a device.
#[derive(Clone, Debug)]
pub struct Resource {
    /// The resource's name within its device.
    pub name: String,
    /// The name of the resource's type, such as `EMB_RES`. It is empty if the file gives none.
    pub ty: String,
    /// The blocks and connections that the resource itself declares.
    pub network: Network,
    /// Where the resource is declared.
    pub at: Location,
}

/// A device of a system.
#[derive(Clone, Debug)]
pub struct Device {
    /// The device's name.
    pub name: String,
    /// The device's resources.
    pub resources: Vec<Resource>,
    /// Where the device is declared.
    pub at: Location,
}

/// The assignment of an application's block or subapplication to a resource.
#[derive(Clone, Debug)]
pub struct Mapping {
    /// The full name of what is mapped, such as `Application.Block`.
    pub from: String,
    /// The resource as `Device.Resource`, which the block's name in that resource may follow.
    pub to: String,
    /// Where the mapping is declared.
    pub at: Location,
}

/// A system, as its file states it.
#[derive(Clone, Debug, Default)]
pub struct System {
    /// The system's name.
    pub name: String,
    /// The system's applications.
    pub applications: Vec<Application>,
    /// The system's devices.
    pub devices: Vec<Device>,
    /// The mappings that say which resource runs each block.
    pub mappings: Vec<Mapping>,
    /// Where the system is declared.
    pub at: Location,
}

/// A data type that a project declares.
#[derive(Clone, Debug)]
pub enum DataType {
    /// A structure with these fields.
    Structure(Vec<VariableDeclaration>),
    /// An enumeration with values of these names.
    Enumeration(Vec<String>),
    /// Another name for a type, such as an array or a subrange's base.
    Alias(VariableDeclaration),
}
