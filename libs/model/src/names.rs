//! Ports, and finding them by any unambiguous tail of their name.

use std::fmt;

use crate::diagnostic::{Code, Diagnostic, Location};
use crate::flat::{BlockId, FlatSystem, index_key};
use crate::signature::{DataPort, EventPort};

/// Whether a port is for events or for data, and on which side of its block it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum PortKind {
    /// An input event.
    EventInput,
    /// An output event.
    EventOutput,
    /// A data input.
    Input,
    /// A data output.
    Output,
}

impl PortKind {
    /// All four kinds, with the events first.
    pub const ALL: [PortKind; 4] = [Self::EventInput, Self::EventOutput, Self::Input, Self::Output];

    /// Whether the port is an event.
    pub fn is_event(self) -> bool {
        matches!(self, Self::EventInput | Self::EventOutput)
    }

    /// Whether the port is an input event or a data input.
    pub fn is_input(self) -> bool {
        matches!(self, Self::EventInput | Self::Input)
    }

    /// The kind of the data ports on the same side.
    pub fn data(self) -> PortKind {
        if self.is_input() { Self::Input } else { Self::Output }
    }

    /// The same kind of port on the other side of a block.
    pub fn opposite(self) -> PortKind {
        match self {
            Self::EventInput => Self::EventOutput,
            Self::EventOutput => Self::EventInput,
            Self::Input => Self::Output,
            Self::Output => Self::Input,
        }
    }
}

impl fmt::Display for PortKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::EventInput => "input event",
            Self::EventOutput => "output event",
            Self::Input => "input",
            Self::Output => "output",
        })
    }
}

/// A port of a block in a flat system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Port {
    /// The block that has the port.
    pub block: BlockId,
    /// The kind of port.
    pub kind: PortKind,
    /// The port's position among the block's ports of that kind.
    pub index: usize,
}

/// The error for a name that means no port, or several.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}{}", .help.as_ref().map(|help| format!("; {help}")).unwrap_or_default())]
pub struct NameError {
    /// What is wrong with the name.
    pub message: String,
    /// What the name may have meant, if anything is close.
    pub help: Option<String>,
}

impl NameError {
    /// Makes a diagnostic of the error, with this code and location.
    pub fn at(self, code: Code, at: &Location) -> Diagnostic {
        self.help.into_iter().fold(Diagnostic::new(code, at, self.message), Diagnostic::help)
    }
}

/// Whether `tail` is the whole of `name` or what follows one of its dots, in any letter case.
fn is_tail(tail: &str, name: &str) -> bool {
    let (tail, name) = (tail.to_uppercase(), name.to_uppercase());
    name.strip_suffix(&tail).is_some_and(|head| head.is_empty() || head.ends_with('.'))
}

impl FlatSystem {
    /// A port's full name, which is its block's name, a dot and its own.
    pub fn port_name(&self, port: Port) -> String {
        let block = self.block(port.block);
        format!("{}.{}", block.name, block.ty.signature.name(port.kind, port.index))
    }

    /// The shortest name, from the block's on, that means only this port.
    pub fn short_name(&self, port: Port) -> String {
        let (full, block) = (self.port_name(port), &self.block(port.block).name);
        let tails = block.rmatch_indices('.').map(|(at, _)| &full[at + 1..]);
        tails.into_iter().find(|tail| self.port(tail, &[port.kind]) == Ok(port)).unwrap_or(&full).to_owned()
    }

    /// The declaration of an event port.
    pub fn event(&self, port: Port) -> &EventPort {
        &self.block(port.block).ty.signature.events(port.kind)[port.index]
    }

    /// The declaration of a data port.
    pub fn data(&self, port: Port) -> &DataPort {
        &self.block(port.block).ty.signature.data(port.kind)[port.index]
    }

    /// The data ports that an event is WITH.
    pub fn with(&self, event: Port) -> impl Iterator<Item = Port> {
        self.event(event).with.iter().map(move |index| Port { kind: event.kind.data(), index: *index, ..event })
    }

    /// A block's ports of one kind, inner ends included.
    pub fn ports_of(&self, block: BlockId, kind: PortKind) -> impl Iterator<Item = Port> + use<> {
        let signature = &self.block(block).ty.signature;
        let count = if kind.is_event() { signature.events(kind).len() } else { signature.data(kind).len() };
        (0..count).map(move |index| Port { block, kind, index })
    }

    /// The events that are WITH a data port.
    pub fn carriers(&self, data: Port) -> impl Iterator<Item = Port> {
        let kind = if data.kind.is_input() { PortKind::EventInput } else { PortKind::EventOutput };
        self.ports_of(data.block, kind).filter(move |event| self.event(*event).with.contains(&data.index))
    }

    /// A block's port of this name. Of two, the earlier in `kinds` is meant.
    pub fn own_port(&self, block: BlockId, name: &str, kinds: &[PortKind]) -> Option<Port> {
        let signature = &self.block(block).ty.signature;
        kinds.iter().find_map(|kind| Some(Port { block, kind: *kind, index: signature.find(*kind, name)? }))
    }

    /// The one port that `name` means. Of two with the same name, the earlier in `kinds` is meant.
    pub fn port(&self, name: &str, kinds: &[PortKind]) -> Result<Port, NameError> {
        match self.ports(name, kinds)?.as_slice() {
            [port] => Ok(*port),
            several => Err(self.ambiguous(name, several.iter().map(|port| self.port_name(*port)).collect())),
        }
    }

    /// The ports that `name` means. Unlike in [`Self::port`], a subapplication's port may stand for several.
    pub fn ports(&self, name: &str, kinds: &[PortKind]) -> Result<Vec<Port>, NameError> {
        let name = name.trim();
        let mut found: Vec<(String, Vec<Port>)> = Vec::new();
        for (block, port) in self.candidates(name) {
            let port = self.own_port(block, port, kinds);
            found.extend(port.map(|port| (self.port_name(port), vec![port])));
        }
        let exact =
            |found: &[(String, Vec<Port>)]| found.iter().find(|meaning| meaning.0.eq_ignore_ascii_case(name)).cloned();
        if found.is_empty() {
            let wanted = |ports: &[Port]| ports.first().is_some_and(|port| kinds.contains(&port.kind));
            let pins = self.pins.iter().filter(|pin| wanted(&pin.ports) && is_tail(name, &pin.name));
            found.extend(pins.map(|pin| (pin.name.clone(), pin.ports.clone())));
        }
        match (exact(&found), found.len()) {
            (Some((_, ports)), _) => Ok(ports),
            (None, 1) => Ok(found.remove(0).1),
            (None, 0) => Err(self.unknown(name, kinds)),
            (None, _) => Err(self.ambiguous(name, found.into_iter().map(|meaning| meaning.0).collect())),
        }
    }

    /// The output events that a name means. An input event stands for all that are connected to it.
    pub fn sent_events(&self, name: &str) -> Result<Vec<Port>, NameError> {
        self.ports(name, &[PortKind::EventOutput]).or_else(|error| {
            let inputs = self.ports(name, &[PortKind::EventInput]).map_err(|_| error)?;
            let outputs = self.ids().flat_map(|block| self.ports_of(block, PortKind::EventOutput));
            let reaches =
                |output: &Port| self.block(output.block).targets[output.index].iter().any(|to| inputs.contains(to));
            Ok(outputs.filter(reaches).collect())
        })
    }

    /// Whether traces show an output event. They leave out inner ends, and what lies inside a built-in type.
    pub fn is_traced(&self, event: Port) -> bool {
        !self.event(event).inner && !self.block(event.block).hidden
    }

    /// The blocks whose names end in `tail`.
    pub fn blocks_named(&self, tail: &str) -> impl Iterator<Item = BlockId> {
        let key = index_key(tail);
        let from_key = &self.index[self.index.partition_point(|entry| entry.0 < key)..];
        let named = from_key.iter().take_while(move |entry| entry.0 == key).map(|entry| entry.1);
        named.filter(move |id| is_tail(tail, &self.block(*id).name))
    }

    /// Each way to read `name` as the tail of a block's name and a port, which may be an adapter's.
    fn candidates<'a>(&self, name: &'a str) -> Vec<(BlockId, &'a str)> {
        let mut candidates: Vec<(BlockId, &str)> = Vec::new();
        for (at, _) in name.rmatch_indices('.').take(2) {
            let (owner, port) = (&name[..at], &name[at + 1..]);
            candidates.extend(self.blocks_named(owner).map(|id| (id, port)));
        }
        if candidates.is_empty() {
            candidates.extend(self.ids().filter(|id| !self.block(*id).hidden).map(|id| (id, name)));
        }
        candidates
    }

    fn ambiguous(&self, name: &str, mut meanings: Vec<String>) -> NameError {
        let more = meanings.len().saturating_sub(4);
        meanings.truncate(4);
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        NameError {
            message: format!("{name} is ambiguous"),
            help: Some(format!("it fits {}{more}", meanings.join(", "))),
        }
    }

    fn unknown(&self, name: &str, kinds: &[PortKind]) -> NameError {
        let what = match kinds {
            [kind] => kind.to_string(),
            _ if kinds.iter().all(|kind| kind.is_event()) => "event".to_owned(),
            _ => "data port".to_owned(),
        };
        let (owner, port) = name.rsplit_once('.').unwrap_or(("", name));
        let problem = match self.blocks.iter().find(|block| is_tail(owner, &block.name)) {
            Some(block) => Diagnostic::new(Code::UnknownPort, &block.at, format!("{owner} has no {what} named {port}"))
                .suggest(
                    port,
                    &format!("its {what}s are"),
                    kinds.iter().flat_map(|kind| block.ty.signature.names(*kind)),
                ),
            None => {
                let blocks = self
                    .blocks
                    .iter()
                    .filter(|block| !block.enclosed)
                    .filter_map(|block| block.name.rsplit('.').next());
                Diagnostic::new(Code::UnknownBlock, &Location::default(), format!("there is no {what} named {name}"))
                    .suggest(owner.rsplit('.').next().unwrap_or(owner), "the blocks are", blocks)
            }
        };
        NameError { message: problem.message, help: problem.help }
    }
}
