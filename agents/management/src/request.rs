//! What a client can ask for.

use waterbear_model::xml::{Element, with_ampersands_escaped};

use crate::reply::{Reason, Refusal};

/// A longer request ID is not echoed, so that it leaves room for the reply.
const MAX_ID: usize = 32;
/// In place of a name: all of them.
const ANY: &str = "*";
/// In place of a value: send the event.
const EVENT: &str = "$e";
/// In place of a value: count the event from 0 again.
const EVENT_RESET: &str = "$er";

/// What a type declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    /// A block or a resource.
    Block,
    /// An adapter.
    Adapter,
    /// A data type.
    Data,
    /// Global constants.
    Constants,
}

/// A change of a block's, a resource's or the device's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Starts what is idle or stopped.
    Start,
    /// Stops what is running.
    Stop,
    /// Kills what is running or stopped.
    Kill,
    /// Makes what is stopped or killed idle again.
    Reset,
}

/// What a client can ask for. A block of the device itself is a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Creates a block.
    CreateBlock {
        /// The block's name.
        name: String,
        /// The name of the block's type.
        ty: String,
    },
    /// Deletes the block of this name.
    DeleteBlock(String),
    /// Connects two ports.
    Connect {
        /// The name of the source port.
        from: String,
        /// The name of the destination port.
        to: String,
    },
    /// Removes the connection between two ports.
    Disconnect {
        /// The name of the source port.
        from: String,
        /// The name of the destination port.
        to: String,
    },
    /// Adds a block, adapter or data type.
    CreateType {
        /// The type's name.
        name: String,
        /// The type's XML.
        document: String,
    },
    /// Changes the state of the block of this name. Without a name, it is for the addressee as a whole.
    Command(Command, Option<String>),
    /// Reads the port of this name.
    Read(String),
    /// Writes a value to a port.
    Write {
        /// The port's name.
        port: String,
        /// The value, as a literal.
        value: String,
    },
    /// Writes a value to a port, and keeps it from changing.
    Force {
        /// The port's name.
        port: String,
        /// The value, as a literal.
        value: String,
    },
    /// Lets the forced port of this name change again.
    Unforce(String),
    /// Sends the event of this name.
    Trigger(String),
    /// Counts the event of this name from 0 again.
    ResetCount(String),
    /// Starts to watch the port of this name.
    Watch(String),
    /// Ends the watch on the port of this name.
    Unwatch(String),
    /// Reads the values of the watched ports.
    ReadWatches,
    /// Lists the addressee's blocks.
    ListBlocks,
    /// Lists the addressee's connections.
    ListConnections,
    /// Lists the types that the device knows.
    ListTypes {
        /// Whether the adapter types are listed in place of the block types.
        adapters: bool,
    },
    /// Asks whether the device has the type of this name.
    FindType(Sort, String),
    /// Asks for the state of the block of this name.
    Status(String),
}

impl Request {
    /// The request's ID, which even a refusal carries, and what it asks for.
    pub(crate) fn parse(text: &str) -> (String, Result<Request, Refusal>) {
        let id = text.split_once("ID=\"").and_then(|(_, rest)| rest.split_once('"')).map(|(id, _)| id);
        let request = match Element::parse(&with_ampersands_escaped(text.trim_end_matches('\0')), &Default::default()) {
            Ok(root) if root.is("Request") => Self::read(&root),
            Ok(root) => Err(Reason::InvalidObject.because(format!("expected a Request, found {}", root.name))),
            Err(problem) => Err(Reason::InvalidObject.given(&problem)),
        };
        (id.filter(|id| id.len() <= MAX_ID).unwrap_or_default().to_owned(), request)
    }

    fn read(root: &Element) -> Result<Request, Refusal> {
        let (action, nothing) = (root.get("Action").unwrap_or_default().to_uppercase(), Element::default());
        let body = root.elements().next().unwrap_or(&nothing);
        let get = |name: &str| {
            let missing = || Reason::BadParameters.because(format!("the {} has no {name}", body.name));
            body.get(name).map(str::to_owned).ok_or_else(missing)
        };
        let named = body.get("Name").filter(|name| *name != ANY).map(str::to_owned);
        Ok(match (action.as_str(), body.name.as_str()) {
            ("CREATE", "FB") => Request::CreateBlock { name: get("Name")?, ty: get("Type")? },
            ("CREATE", "Connection") => Request::Connect { from: get("Source")?, to: get("Destination")? },
            ("CREATE", "Watch") => Request::Watch(get("Source")?),
            ("CREATE", "FBType" | "AdapterType" | "DataType") => {
                Request::CreateType { name: get("Name")?, document: body.document() }
            }
            ("DELETE", "FB") => Request::DeleteBlock(get("Name")?),
            ("DELETE", "Connection") => Request::Disconnect { from: get("Source")?, to: get("Destination")? },
            ("DELETE", "Watch") => Request::Unwatch(get("Source")?),
            ("START", "FB" | "") => Request::Command(Command::Start, named),
            ("STOP", "FB" | "") => Request::Command(Command::Stop, named),
            ("KILL", "FB" | "") => Request::Command(Command::Kill, named),
            ("RESET", "FB" | "") => Request::Command(Command::Reset, named),
            ("READ", "Watches") => Request::ReadWatches,
            ("READ", "Connection") => Request::Read(get("Source")?),
            ("WRITE", "Connection") => Self::write(get("Destination")?, get("Source")?, body.get("force")),
            ("QUERY", "FB") => named.map_or(Request::ListBlocks, Request::Status),
            ("QUERY", "Connection") => Request::ListConnections,
            ("QUERY", kind @ ("FBType" | "AdapterType")) if named.as_deref().is_none_or(str::is_empty) => {
                Request::ListTypes { adapters: kind == "AdapterType" }
            }
            ("QUERY", "FBType") => Request::FindType(Sort::Block, get("Name")?),
            ("QUERY", "AdapterType") => Request::FindType(Sort::Adapter, get("Name")?),
            ("QUERY", "DataType") => Request::FindType(Sort::Data, get("Name")?),
            ("QUERY", "GlobalConstType") => Request::FindType(Sort::Constants, get("Name")?),
            ("CREATE" | "DELETE" | "START" | "STOP" | "KILL" | "RESET" | "READ" | "WRITE" | "QUERY", kind) => {
                return Err(Reason::InvalidObject.because(format!("{action} does not apply to `{kind}`")));
            }
            _ => return Err(Reason::UnsupportedCommand.because(format!("there is no action named `{action}`"))),
        })
    }

    fn write(port: String, value: String, force: Option<&str>) -> Request {
        match force.map(|force| force.eq_ignore_ascii_case("true")) {
            _ if value.eq_ignore_ascii_case(EVENT) => Request::Trigger(port),
            _ if value.eq_ignore_ascii_case(EVENT_RESET) => Request::ResetCount(port),
            Some(true) => Request::Force { port, value },
            Some(false) if value == ANY => Request::Unforce(port),
            _ => Request::Write { port, value },
        }
    }
}
