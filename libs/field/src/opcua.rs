//! `opc_ua[ACTION;ENDPOINT#;NODE;…]`. Without an endpoint, the nodes are those of the device's own server.

use std::fmt;

use waterbear_st::Type;

use crate::address::Socket;
use crate::terminal::{Kind, Shape};

/// The highest namespace of the device's own server, whose namespaces start at 1.
pub const NAMESPACES: u16 = 9;

/// What a block does with its nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The block reads the nodes' values.
    Read,
    /// The block writes the nodes' values, or makes the [change](Address::change) to its one node.
    Write,
    /// The block calls a method at an endpoint (`CALL_METHOD`), and otherwise offers one (`CREATE_METHOD`).
    Method,
    /// The block is told when the values of an endpoint's nodes change.
    Subscribe,
}

/// A node's identifier within its namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identifier {
    /// A numeric identifier, which is written after `i=`.
    Number(u32),
    /// A string identifier, which is written after `s=`.
    Text(String),
    /// An opaque identifier, as it is written after `b=`.
    Bytes(String),
    /// A GUID, as it is written after `g=`.
    Guid(String),
}

/// A node of an OPC UA server. It has a path, an identifier or both.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    /// Browse names from the root on, each with its namespace.
    pub path: Vec<(u16, String)>,
    /// The node's namespace and identifier, if the ID gives them.
    pub id: Option<(u16, Identifier)>,
    text: String,
    change: Option<Box<Change>>,
}

/// What a block does to the device's own server at each request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// `CREATE_OBJECT`, with the object's type.
    Object(Node),
    /// `CREATE_VARIABLE`, with the variable's type and its data type.
    Variable(Node, Node),
    /// `DELETE_OBJECT` or `DELETE_VARIABLE`.
    Deletion,
}

impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.text.trim_start_matches(','))
    }
}

/// The URL of an OPC UA server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// The server's host and port.
    pub socket: Socket,
    path: String,
}

impl Endpoint {
    /// Reads a URL that starts with `opc.tcp://`. The port is 4840 by default.
    pub fn parse(url: &str) -> Result<Endpoint, String> {
        let rest = url.trim().strip_prefix("opc.tcp://").ok_or("an endpoint starts with opc.tcp://")?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        Ok(Endpoint {
            socket: Socket::of_url(authority, "4840")?,
            path: if path == "/" { "" } else { path }.to_owned(),
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "opc.tcp://{}{}", self.socket, self.path)
    }
}

/// The nodes of an OPC UA server that a block uses, and what it does with them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// What the block does with the nodes.
    pub action: Action,
    /// The server that has the nodes, or `None` for the device's own.
    pub endpoint: Option<Endpoint>,
    /// One node for each of the block's values, or the one node of a method.
    pub nodes: Vec<Node>,
}

fn qualified(text: &str, default: u16) -> (u16, &str) {
    text.split_once(':').and_then(|(index, rest)| Some((index.trim().parse().ok()?, rest))).unwrap_or((default, text))
}

fn identifier(text: &str) -> Option<(u16, Identifier)> {
    let (namespace, rest) = qualified(text, 0);
    let (kind, value) = rest.split_once('=').filter(|(_, value)| !value.trim().is_empty())?;
    let identifier = match (kind.trim(), value.trim().to_owned()) {
        ("i", value) => Identifier::Number(value.parse().ok()?),
        ("s", value) => Identifier::Text(value),
        ("b", value) => Identifier::Bytes(value),
        ("g", value) => Identifier::Guid(value),
        _ => return None,
    };
    Some((namespace, identifier))
}

fn node(text: &str) -> Result<Node, String> {
    let bad = || format!("`{text}` is no node; write /Objects/Name, or ,2:s=Name for an identifier, or both");
    let (path, id) = text.split_once(',').map_or((text, None), |(path, id)| (path.trim(), Some(id)));
    let id = id.map(|id| identifier(id).ok_or_else(bad)).transpose()?;
    let names = match path.strip_prefix('/') {
        Some(path) => path.strip_suffix('/').unwrap_or(path).split('/').collect(),
        None if path.is_empty() && id.is_some() => Vec::new(),
        None => return Err(bad()),
    };
    let name = |(at, name): (usize, &str)| {
        let (namespace, name) = qualified(name, u16::from(at > 0));
        (!name.trim().is_empty()).then(|| (namespace, name.trim().to_owned())).ok_or_else(bad)
    };
    let path = names.into_iter().enumerate().map(name).collect::<Result<_, _>>()?;
    Ok(Node { path, id, text: text.to_owned(), change: None })
}

fn carries(ty: &Type) -> bool {
    let plain = |ty: &Type| matches!(ty, Type::Elementary(_) | Type::String { .. });
    plain(ty) || matches!(ty, Type::Array(array) if plain(&array.element))
}

/// The action, and how many nodes it takes.
fn action(name: &str, remote: bool, Shape { kind, sent, received }: &Shape) -> Result<(Action, usize), String> {
    let client = *kind == Kind::Client;
    let (action, fits, block) = match (name, remote) {
        ("READ", false) => (Action::Read, kind.is_sink(), "a SUBSCRIBE block or an input"),
        ("WRITE", false) => (Action::Write, kind.is_source(), "a PUBLISH block or an output"),
        ("CREATE_METHOD", false) => (Action::Method, *kind == Kind::Server, "a SERVER block"),
        ("CREATE_OBJECT" | "CREATE_VARIABLE" | "DELETE_OBJECT" | "DELETE_VARIABLE", false) => {
            let nodes = 1 + usize::from(name.starts_with("CREATE")) + usize::from(name == "CREATE_VARIABLE");
            let fits = *kind == Kind::Publish && sent.is_empty();
            return fits.then_some((Action::Write, nodes)).ok_or_else(|| format!("{name} is for a PUBLISH_0 block"));
        }
        ("READ", true) if *kind == Kind::Input => (Action::Subscribe, true, ""),
        ("READ", true) => (Action::Read, client && sent.is_empty(), "a CLIENT block that sends nothing"),
        ("WRITE", true) => (
            Action::Write,
            client && received.is_empty() || *kind == Kind::Output,
            "a CLIENT block that receives nothing, or an output",
        ),
        ("CALL_METHOD", true) => (Action::Method, client, "a CLIENT block"),
        ("SUBSCRIBE", true) => (Action::Subscribe, kind.is_sink(), "a SUBSCRIBE block or an input"),
        (_, true) => {
            return Err(format!("at an endpoint, the actions are READ, WRITE, CALL_METHOD and SUBSCRIBE, not {name}"));
        }
        (_, false) => {
            return Err(format!(
                "on the device's own server, the actions are READ, WRITE, CREATE_METHOD, and CREATE_ or DELETE_ with \
                 OBJECT or VARIABLE, not {name}"
            ));
        }
    };
    let nodes = if action == Action::Method { 1 } else { sent.len() + received.len() };
    if fits { Ok((action, nodes)) } else { Err(format!("this {name} is for {block}")) }
}

impl Address {
    /// What the block does at each request, if it creates or deletes its node.
    pub fn change(&self) -> Option<&Change> {
        self.nodes.first()?.change.as_deref()
    }

    pub(crate) fn parse(parameters: &str, shape: &Shape) -> Result<Address, String> {
        let mut parts = parameters.split(';').map(str::trim).peekable();
        let name = parts.next().unwrap_or_default();
        let url = parts.next_if(|part| part.contains("://"));
        let endpoint = url.map(|url| Endpoint::parse(url.strip_suffix('#').unwrap_or(url))).transpose()?;
        let (action, count) = action(name, endpoint.is_some(), shape)?;
        let mut nodes: Vec<Node> = parts.map(node).collect::<Result<_, _>>()?;
        let given = nodes.len();
        let change = match (name, &nodes[..]) {
            ("CREATE_OBJECT", [ty, _]) => Some(Change::Object(ty.clone())),
            ("CREATE_VARIABLE", [ty, data_type, _]) => Some(Change::Variable(ty.clone(), data_type.clone())),
            ("DELETE_OBJECT" | "DELETE_VARIABLE", [_]) => Some(Change::Deletion),
            _ => None,
        };
        if let Some(change) = change {
            nodes.drain(..given - 1);
            nodes[0].change = Some(Box::new(change));
        }
        let foreign =
            |node: &&Node| node.id.as_ref().is_some_and(|(namespace, _)| !(1..=NAMESPACES).contains(namespace));
        if count == 0 {
            Err("it has no value for a node to hold".to_owned())
        } else if given != count {
            let s = if count == 1 { "" } else { "s" };
            Err(format!("it needs {count} node{s}, but names {given}"))
        } else if let Some(ty) = shape.sent.iter().chain(&shape.received).find(|ty| !carries(ty)) {
            Err(format!("OPC UA cannot carry {ty} here"))
        } else if action == Action::Method && nodes[0].path.is_empty() {
            Err("a method needs a path, such as /Objects/Name".to_owned())
        } else if name.starts_with("CREATE") && nodes[0].path.is_empty() {
            Err("a new node needs a path, such as /Objects/Name".to_owned())
        } else if let Some(node) = nodes.iter().find(foreign).filter(|_| endpoint.is_none()) {
            Err(format!("the identifier in `{node}` needs a namespace from 1 to {NAMESPACES}"))
        } else {
            Ok(Address { action, endpoint, nodes })
        }
    }
}
