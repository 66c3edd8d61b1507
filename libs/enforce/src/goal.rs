//! `never` goals, and the monitors that watch them.

use std::sync::Arc;

use waterbear_engine::{Attachment, Program, Role};
use waterbear_model::{
    Action, Basic, BlockType, Body, Code, Diagnostic, EventDeclaration, FlatSystem, Interface, Library, Location, Port,
    PortKind, State, Transition, VariableDeclaration,
};
use waterbear_st::Type;

use crate::formula::Formula;
use crate::naming::identifier;

/// A condition that must never hold for the values that receivers get.
#[derive(Clone, Debug)]
pub struct Goal {
    pub name: String,
    pub never: Formula,
    pub at: Location,
}

/// The output that a goal's name means. An input stands for the output that is connected to it.
fn watched(flat: &FlatSystem, name: &str, at: &Location) -> Result<Port, Diagnostic> {
    let named = flat.port(name, &[PortKind::Output]).or_else(|_| flat.port(name, &[PortKind::Output, PortKind::Input]));
    let mut port = named.map_err(|error| error.at(Code::Goal, at))?;
    while port.kind.is_input() {
        let source = flat.block(port.block).inputs[port.index]
            .source
            .as_ref()
            .filter(|source| source.fields.is_empty() && !source.negated);
        let output = source.map(|source| source.output).ok_or_else(|| {
            Diagnostic::new(Code::Goal, at, format!("{name} is an input without a plain connection"))
                .help("a goal reads what blocks send; name an output")
        })?;
        // The inner end of a composite's input leads on to that input's own connection.
        let outer = flat.data(output).shares.filter(|_| flat.data(output).inner);
        port = outer.map_or(output, |index| Port { kind: PortKind::Input, index, ..output });
    }
    let port = flat.through_enforcers(port).last().unwrap_or(port);
    match flat.carriers(port).next() {
        Some(_) => Ok(port),
        None => Err(Diagnostic::new(Code::Goal, at, format!("no event is WITH {name}, so it is never sent"))),
    }
}

impl Goal {
    /// The name of a monitor's state while its goal is violated.
    pub const VIOLATED: &str = "Violated";

    pub fn bind(
        name: &str,
        never: &str,
        at: &Location,
        program: &Program,
        library: &Library,
    ) -> Result<Goal, Diagnostic> {
        let never =
            Formula::bind(at.source(never), &Type::BOOL, program, library, |name| watched(program.flat(), name, at))?;
        if never.ports().is_empty() {
            return Err(Diagnostic::new(Code::Goal, at, format!("goal {name} reads no port")));
        }
        Ok(Goal { name: name.to_owned(), never, at: at.clone() })
    }

    /// The events that can change whether it holds.
    pub fn events(&self, flat: &FlatSystem) -> Vec<Port> {
        let mut events: Vec<Port> = self.never.ports().into_iter().flat_map(|port| flat.carriers(port)).collect();
        events.sort();
        events.dedup();
        events
    }

    /// The devices whose values it reads.
    pub fn devices<'a>(&self, flat: &'a FlatSystem) -> Vec<&'a str> {
        let mut devices: Vec<&str> = self.never.ports().into_iter().map(|port| flat.device_of(port.block)).collect();
        devices.sort_unstable();
        devices.dedup();
        devices
    }

    /// A basic block with two states, which sends an event each time it goes from one to the other.
    pub fn monitor(&self, program: &Program) -> Attachment {
        const HOLDING: &str = "Holding";
        let (data, at) = (self.never.ports(), &self.at);
        let name = |port| format!("Port_{}", data.iter().take_while(|own| **own != port).count());
        let event = |name: &str, with| EventDeclaration { name: name.to_owned(), with, at: at.clone() };
        let input = |port: &Port| VariableDeclaration {
            name: name(*port),
            ty: program.type_of(*port).to_string(),
            initial: None,
            at: at.clone(),
            retained: false,
        };
        let interface = Interface {
            event_inputs: vec![event("REQ", data.iter().map(|port| name(*port)).collect())],
            event_outputs: vec![event("VIOLATED", Vec::new()), event("RESTORED", Vec::new())],
            inputs: data.iter().map(input).collect(),
            ..Interface::default()
        };
        let state = |name: &str, output: &str| {
            let action = Action { algorithm: None, output: Some(output.to_owned()), at: at.clone() };
            State { name: name.to_owned(), actions: vec![action], at: at.clone() }
        };
        let transition = |source: &str, destination: &str, condition| Transition {
            source: source.into(),
            destination: destination.into(),
            condition,
            at: at.clone(),
        };
        let never = self.never.render(name);
        let basic = Basic {
            states: vec![state(HOLDING, "RESTORED"), state(Self::VIOLATED, "VIOLATED")],
            transitions: vec![
                transition(HOLDING, Self::VIOLATED, format!("REQ[{never}\n]")),
                transition(Self::VIOLATED, HOLDING, format!("REQ[NOT ({never}\n)]")),
            ],
            ..Basic::default()
        };
        let ty = BlockType::new(&identifier(&self.name), interface, Body::Basic(basic), at);
        Attachment { name: self.name.clone(), role: Role::Monitor, ty: Arc::new(ty), events: Vec::new(), data }
    }
}
