//! Resolves the two ends of a connection.

use waterbear_st::{Type, parse_expression};

use super::wires::{End, Link};
use super::{Flattener, Names, Node};
use crate::definition::{Body, Connection, ConnectionKind, RESULT};
use crate::diagnostic::{Code, Diagnostic};
use crate::names::PortKind;
use crate::signature::AdapterPort;

/// One side of a connection, before its port is looked up.
struct Side<'a> {
    node: &'a Node,
    /// The network's own interface, seen from inside.
    inner: bool,
    owner: &'a str,
    port: &'a str,
}

impl Side<'_> {
    /// `kind` is the port's role in this network, so the interface's inputs act as outputs.
    fn outer_kind(&self, kind: PortKind) -> PortKind {
        if self.inner { kind.opposite() } else { kind }
    }

    fn end(&self, kind: PortKind, port: &str) -> Option<End> {
        self.node.end(self.outer_kind(kind), self.inner, port)
    }

    fn require(&self, kind: PortKind, connection: &Connection) -> Result<End, Diagnostic> {
        let unknown = || self.node.ty.signature.unknown(self.owner, self.outer_kind(kind), self.port, &connection.at);
        self.end(kind, self.port).ok_or_else(unknown)
    }

    fn is_adapter(&self) -> bool {
        self.node.ty.signature.adapters.iter().any(|adapter| adapter.name.eq_ignore_ascii_case(self.port))
    }

    fn adapter(&self, connection: &Connection) -> Result<&AdapterPort, Diagnostic> {
        let adapters = &self.node.ty.signature.adapters;
        adapters.iter().find(|adapter| adapter.name.eq_ignore_ascii_case(self.port)).ok_or_else(|| {
            Diagnostic::new(
                Code::UnknownPort,
                &connection.at,
                format!("{} has no adapter named {}", self.owner, self.port),
            )
            .suggest(self.port, "its adapters are", adapters.iter().map(|adapter| &*adapter.name))
        })
    }
}

impl Names {
    /// `None` when the block is broken. A member's name may hold dots, so the longest one that fits is meant.
    fn side<'a>(&'a self, text: &'a str, connection: &Connection) -> Result<Option<Side<'a>>, Diagnostic> {
        for (at, _) in text.rmatch_indices('.') {
            let (owner, port) =
                (text[..at].trim(), Some(text[at + 1..].trim()).filter(|port| !port.is_empty()).unwrap_or(RESULT));
            if let Some(member) = self.members.get(&owner.to_uppercase()) {
                return Ok(member.as_ref().map(|node| Side { node, inner: false, owner, port }));
            }
        }
        let head = text.split('.').next().unwrap_or(text);
        let has_port = |node: &&Node| {
            let signature = &node.ty.signature;
            head == text
                || signature.adapters.iter().any(|adapter| adapter.name.eq_ignore_ascii_case(head))
                || signature.find(PortKind::Input, head).is_some()
        };
        match self.owner.as_ref().filter(has_port) {
            Some(node) => Ok(Some(Side { node, inner: true, owner: &node.ty.definition.name, port: text })),
            None => {
                let problem = Diagnostic::new(
                    Code::UnknownBlock,
                    &connection.at,
                    format!("this network has no block named {head}"),
                );
                Err(match waterbear_st::closest(head, self.spellings.iter().map(String::as_str)) {
                    Some(known) => problem.help(format!("did you mean {known}?")),
                    None => problem.help("remove the connection, or add the block"),
                })
            }
        }
    }
}

/// Whether a connection's source is a value. Some tools write parameters that way.
fn is_literal(connection: &Connection) -> bool {
    let reads_nothing =
        parse_expression(&connection.at.source(&connection.source)).is_ok_and(|expr| expr.references().is_empty());
    reads_nothing || connection.source.split_once('#').is_some_and(|(prefix, _)| Type::built_in(prefix).is_some())
}

impl Flattener<'_> {
    pub(super) fn connect(&mut self, connection: &Connection, names: &Names) {
        let connected = self.try_connect(connection, names);
        self.diagnostics.take(connected);
    }

    fn try_connect(&mut self, connection: &Connection, names: &Names) -> Result<(), Diagnostic> {
        let Some(to) = names.side(&connection.destination, connection)? else { return Ok(()) };
        let from = match names.side(&connection.source, connection) {
            Ok(Some(from)) if !from.inner => from,
            _ if connection.kind == ConnectionKind::Data && is_literal(connection) => {
                self.wires
                    .set_parameter(to.require(PortKind::Input, connection)?, connection.at.source(&connection.source));
                return Ok(());
            }
            Ok(None) => return Ok(()),
            Ok(Some(from)) => from,
            Err(problem) => return Err(problem),
        };
        let inferred = |side: &Side| {
            matches!(side.node.ty.definition.body, Body::Foreign)
                && !side.is_adapter()
                && PortKind::ALL
                    .iter()
                    .all(|kind| side.end(*kind, side.port.split('.').next().unwrap_or_default()).is_none())
        };
        if inferred(&from) || inferred(&to) {
            // Nothing is known of this port, and nothing can come of the connection.
            return Ok(());
        }
        let unstated = connection.kind == ConnectionKind::Unstated;
        // Old versions of 4diac save adapter connections among the data connections.
        let may_be_adapter =
            connection.kind != ConnectionKind::Event && from.end(PortKind::Output, from.port).is_none();
        if connection.kind == ConnectionKind::Adapter || (may_be_adapter && from.is_adapter()) {
            return self.connect_adapters(connection, &from, &to);
        }
        if connection.kind == ConnectionKind::Event
            || (unstated && from.end(PortKind::EventOutput, from.port).is_some())
        {
            self.wires.add_event(
                from.require(PortKind::EventOutput, connection)?,
                to.require(PortKind::EventInput, connection)?,
            );
            return Ok(());
        }
        let ends = std::iter::once(from.port.len()).chain(from.port.rmatch_indices('.').map(|(at, _)| at));
        let (source, fields) = match ends
            .filter_map(|at| Some((from.end(PortKind::Output, &from.port[..at])?, &from.port[at..])))
            .next()
        {
            Some(found) => found,
            None => (from.require(PortKind::Output, connection)?, ""),
        };
        // Boot files and deployments write a negated connection's source as `Block.PORT.NOT`.
        let mut fields = Vec::from_iter(fields.split('.').skip(1).map(str::to_owned));
        let negated = connection.negated ^ fields.pop_if(|last| last.eq_ignore_ascii_case("NOT")).is_some();
        let link = Link { source, fields, negated, at: connection.at.clone() };
        self.wires.add_data(to.require(PortKind::Input, connection)?, link, &connection.destination)
    }

    fn connect_adapters(&mut self, connection: &Connection, from: &Side, to: &Side) -> Result<(), Diagnostic> {
        let (first, second) = (from.adapter(connection)?, to.adapter(connection)?);
        let (first_is_plug, second_is_plug) = (first.plug != from.inner, second.plug != to.inner);
        let problem = |message| Err(Diagnostic::new(Code::IncompatibleConnection, &connection.at, message));
        if !first.ty.eq_ignore_ascii_case(&second.ty) {
            return problem(format!(
                "an adapter of type {} cannot be connected to one of type {}",
                first.ty, second.ty
            ));
        } else if first_is_plug == second_is_plug {
            return problem("an adapter connection joins a plug and a socket".to_owned());
        }
        let (plug, socket) = if first_is_plug { (from, to) } else { (to, from) };
        for (kind, name) in &first.ports {
            let (sender, receiver, output) =
                if kind.is_input() { (socket, plug, kind.opposite()) } else { (plug, socket, *kind) };
            let end = |side: &Side, kind| side.end(kind, &format!("{}.{name}", side.port));
            let Some((source, target)) = end(sender, output).zip(end(receiver, output.opposite())) else {
                return problem(format!("the two adapter types named {} differ in {name}", first.ty));
            };
            if kind.is_event() {
                self.wires.add_event(source, target);
            } else {
                let link = Link { source, fields: Vec::new(), negated: false, at: connection.at.clone() };
                self.wires.add_data(target, link, &format!("{}.{}", receiver.owner, receiver.port))?;
            }
        }
        Ok(())
    }
}
