//! A resource's network as the requests so far have made it. Each change is checked before it is taken.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use unicase::Ascii;
use waterbear_model::{Code, Connection, ConnectionKind, Diagnostics, Location, Network, Parameter, PortKind};
use waterbear_st::Type;

use crate::reply::{Reason, Refusal};
use crate::request::Command;
use crate::types::{Kind, Types, first_error};

pub(crate) type Name = Ascii<Box<str>>;

pub(crate) fn key(name: &str) -> Name {
    Ascii::new(name.into())
}

/// The operational states of IEC 61499-1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Idle,
    Running,
    Stopped,
    Killed,
}

impl State {
    pub(crate) fn after(self, command: Command) -> Option<State> {
        match (command, self) {
            (Command::Start, State::Idle | State::Stopped) => Some(State::Running),
            (Command::Stop, State::Running) => Some(State::Stopped),
            (Command::Kill, State::Running | State::Stopped) => Some(State::Killed),
            (Command::Reset, State::Stopped | State::Killed) => Some(State::Idle),
            _ => None,
        }
    }

    pub(crate) fn require(self, command: Command, name: &str) -> Result<State, Refusal> {
        self.after(command).ok_or_else(|| self.refusal(name))
    }

    pub(crate) fn refusal(self, name: &str) -> Refusal {
        Reason::InvalidState.because(format!("{name} is {}", self.to_string().to_lowercase()))
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&format!("{self:?}").to_uppercase())
    }
}

pub(crate) struct Block {
    /// Higher than that of every block before it.
    serial: u32,
    pub(crate) kind: Arc<Kind>,
    pub(crate) state: State,
    /// The last literal that was written to an input, by the input's position. It also types a generic input.
    pub(crate) parameters: Vec<(usize, Box<str>)>,
    /// For each input that has been written since it was started, the literal that it was deployed with.
    deployed: Vec<(usize, Option<Box<str>>)>,
    /// The blocks of the running program that it stands for: none before it is first built, and several for a composite.
    pub(crate) placed: Range<u32>,
}

impl Block {
    /// Returns the earlier literal.
    pub(crate) fn set_parameter(&mut self, input: usize, literal: Option<Box<str>>) -> Option<Box<str>> {
        let earlier =
            self.parameters.iter().position(|parameter| parameter.0 == input).map(|at| self.parameters.remove(at).1);
        self.parameters.extend(literal.map(|literal| (input, literal)));
        if self.state != State::Idle && self.deployed.iter().all(|(known, _)| *known != input) {
            self.deployed.push((input, earlier.clone()));
        }
        earlier
    }

    /// Goes back to the parameters that it was first started with.
    pub(crate) fn restore_parameters(&mut self) {
        for (input, literal) in std::mem::take(&mut self.deployed) {
            self.parameters.retain(|(other, _)| *other != input);
            self.parameters.extend(literal.map(|literal| (input, literal)));
        }
    }

    /// A member of an input takes a place of its own in the block, which cannot be made or given up while that runs.
    fn check_member(&self, name: &str, input: &str) -> Result<(), Refusal> {
        let is_input = |name| self.kind.ty.signature.find(PortKind::Input, name).is_some();
        let is_member = !is_input(input) && input.match_indices('.').any(|(at, _)| is_input(&input[..at]));
        let refusal = || Reason::InvalidState.because(format!("{name} is a member, so its block must be new or RESET"));
        if is_member && self.state != State::Idle { Err(refusal()) } else { Ok(()) }
    }
}

/// A block's serial number, and the position of a port's name in [`Design::ports`].
type End = (u32, u32);

#[derive(Default)]
pub(crate) struct Design {
    pub(crate) blocks: IndexMap<Name, Block>,
    /// The names of the ports that have been connected, each once.
    ports: IndexSet<Name>,
    connections: IndexSet<(End, End)>,
    /// The data inputs and adapters that have their one connection.
    taken: HashSet<End>,
}

fn connection(from: &str, to: &str) -> Connection {
    Connection::new(ConnectionKind::Unstated, from, to)
}

impl Design {
    pub(crate) fn position(&self, block: &str) -> Result<usize, Refusal> {
        let unknown = || Reason::NoSuchObject.because(format!("there is no block named {block}"));
        self.blocks.get_index_of(&key(block)).ok_or_else(unknown)
    }

    /// The position of a port's block, and the rest of its name. A block's name may hold dots too.
    pub(crate) fn owner<'a>(&self, port: &'a str) -> Result<(usize, &'a str), Refusal> {
        let found = port
            .rmatch_indices('.')
            .find_map(|(at, _)| Some((self.blocks.get_index_of(&key(&port[..at]))?, &port[at + 1..])));
        found.ok_or_else(|| Reason::NoSuchObject.because(format!("no block has a port named {port}")))
    }

    pub(crate) fn add_block(&mut self, name: &str, kind: Arc<Kind>) -> Result<(), Refusal> {
        if name.split('.').any(|part| part.is_empty() || !part.chars().all(|c| c.is_alphanumeric() || c == '_')) {
            return Err(Reason::BadParameters.because(format!("`{name}` is no name for a block")));
        } else if self.blocks.contains_key(&key(name)) {
            return Err(Reason::InvalidState.because(format!("there already is a block named {name}")));
        }
        let serial = self.blocks.last().map_or(0, |(_, last)| last.serial + 1);
        let (parameters, deployed) = Default::default();
        self.blocks.insert(key(name), Block { serial, kind, state: State::Idle, parameters, deployed, placed: 0..0 });
        Ok(())
    }

    pub(crate) fn remove_block(&mut self, name: &str) -> Result<Block, Refusal> {
        let position = self.position(name)?;
        let Block { serial, state, .. } = self.blocks[position];
        if state == State::Running {
            return Err(State::Running.refusal(name));
        } else if let Some((from, to)) = self.connections.iter().find(|(from, to)| from.0 == serial || to.0 == serial) {
            let (from, to) = (self.name(*from), self.name(*to));
            return Err(Reason::InvalidState.because(format!("{from} is still connected to {to}")));
        }
        self.blocks.shift_remove_index(position).map(|(_, block)| block).ok_or(Reason::NoSuchObject.because(name))
    }

    /// Returns the positions of the two blocks.
    pub(crate) fn connect(&mut self, from: &str, to: &str, types: &mut Types) -> Result<[usize; 2], Refusal> {
        let ((source, output), (target, input)) = (self.owner(from)?, self.owner(to)?);
        self.blocks[target].check_member(to, input)?;
        let (sender, receiver) = (&self.blocks[source].kind, &self.blocks[target].kind);
        let event = sender.ty.signature.find(PortKind::EventOutput, output).is_some();
        let (start, end) = (self.end((source, output)), self.end((target, input)));
        if start.zip(end).is_some_and(|ends| self.connections.contains(&ends))
            || end.is_some_and(|end| self.taken.contains(&end))
        {
            return Err(Reason::InvalidState.because(format!("{to} already has its connection")));
        }
        let network = Network {
            instances: vec![sender.instance("Source"), receiver.instance("Destination")],
            connections: vec![connection(&format!("Source.{output}"), &format!("Destination.{input}"))],
        };
        let mut diagnostics = Diagnostics::default();
        let flat = types.flatten(network, &mut diagnostics);
        // The type of a generic output is not known until its block's inputs are.
        let signature = &sender.ty.signature;
        let mut wholes = std::iter::once(output).chain(output.rmatch_indices('.').map(|(at, _)| &output[..at]));
        let typed =
            wholes.find_map(|name| signature.find(PortKind::Output, name)).map(|at| &signature.outputs[at].initial.ty);
        if !diagnostics.has_errors() && typed.is_some_and(|ty| !matches!(ty, Type::Generic(_))) {
            let mut all = Diagnostics::default();
            types.build(flat, &mut all);
            let is_its_own = |code| matches!(code, Code::IncompatibleConnection | Code::UnknownPort);
            diagnostics.extend(all.iter().filter(|problem| is_its_own(problem.code)).cloned());
        }
        first_error(&diagnostics).map_err(|problem| {
            let reason =
                if problem.code == Code::UnknownPort { Reason::NoSuchObject } else { Reason::InvalidOperation };
            reason.because(format!("{from} cannot be connected to {to}: {}", problem.message))
        })?;
        let [start, end] = [(source, output), (target, input)]
            .map(|(block, port)| (self.blocks[block].serial, self.ports.insert_full(key(port)).0 as u32));
        self.taken.extend((!event).then_some(end));
        self.connections.insert((start, end));
        Ok([source, target])
    }

    /// Returns the positions of the two blocks.
    pub(crate) fn disconnect(&mut self, from: &str, to: &str) -> Result<[usize; 2], Refusal> {
        let (source, target) = (self.owner(from)?, self.owner(to)?);
        self.blocks[target.0].check_member(to, target.1)?;
        let ends = self.end(source).zip(self.end(target)).filter(|ends| self.connections.shift_remove(ends));
        let (_, end) = ends.ok_or_else(|| Reason::NoSuchObject.because(format!("{from} is not connected to {to}")))?;
        self.taken.remove(&end);
        Ok([source.0, target.0])
    }

    /// `None` if no port of this name has ever been connected.
    fn end(&self, (block, port): (usize, &str)) -> Option<End> {
        Some((self.blocks[block].serial, self.ports.get_index_of(&key(port))? as u32))
    }

    fn name(&self, (serial, port): End) -> String {
        let block = self.blocks.get_index(self.blocks.partition_point(|_, block| block.serial < serial));
        format!("{}.{}", block.map_or("", |(name, _)| name), self.ports[port as usize])
    }

    /// Each one's source and destination, in the order in which they were made.
    pub(crate) fn connections(&self) -> impl Iterator<Item = (String, String)> {
        self.connections.iter().map(|(from, to)| (self.name(*from), self.name(*to)))
    }

    pub(crate) fn network(&self) -> Network {
        let instance = |(name, block): (&Name, &Block)| {
            let mut instance = block.kind.instance(name);
            instance.parameters.extend(block.parameters.iter().map(|(input, literal)| Parameter {
                name: block.kind.ty.signature.name(PortKind::Input, *input).to_owned(),
                value: literal.to_string(),
                at: Location::default(),
            }));
            instance
        };
        Network {
            instances: self.blocks.iter().map(instance).collect(),
            connections: self.connections().map(|(from, to)| connection(&from, &to)).collect(),
        }
    }
}
