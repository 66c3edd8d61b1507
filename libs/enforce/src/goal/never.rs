//! The monitor of a condition that must never hold.

use std::sync::Arc;

use waterbear_engine::{Attachment, Program, Resumption, Role};
use waterbear_model::{
    Action, Basic, BlockType, Body, EventDeclaration, Interface, Location, Port, State, Transition, VariableDeclaration,
};

use crate::formula::Formula;
use crate::naming::identifier;

/// The name of the input that one of the outputs in `data` reaches.
pub(super) fn input_name(data: &[Port], port: Port) -> String {
    format!("Port_{}", data.iter().take_while(|other| **other != port).count())
}

/// These input events, each WITH an input for each of `data`, and the two output events of a generated monitor.
pub(super) fn interface(events: Vec<String>, data: &[Port], program: &Program) -> Interface {
    let names: Vec<String> = data.iter().map(|port| input_name(data, *port)).collect();
    let event = |name: String, with: &[String]| EventDeclaration { name, with: with.to_vec(), ..Default::default() };
    let input = |(port, name): (&Port, &String)| VariableDeclaration {
        name: name.clone(),
        ty: program.type_of(*port).to_string(),
        ..Default::default()
    };
    Interface {
        event_inputs: events.into_iter().map(|name| event(name, &names)).collect(),
        event_outputs: [VIOLATED, RESTORED].map(|name| event(name.to_owned(), &[])).into(),
        inputs: data.iter().zip(&names).map(input).collect(),
        ..Interface::default()
    }
}

pub(super) const VIOLATED: &str = "VIOLATED";
pub(super) const RESTORED: &str = "RESTORED";

/// A state that says, when it is entered, whether the goal is violated.
pub(super) fn state(name: &str, bad: bool, at: &Location) -> State {
    let output = Some(if bad { VIOLATED } else { RESTORED }.to_owned());
    State { name: name.to_owned(), actions: vec![Action { algorithm: None, output, at: at.clone() }], at: at.clone() }
}

/// A basic block with two states, which sends an event each time it goes from one to the other.
pub(super) fn monitor(name: &str, never: &Formula, at: &Location, program: &Program) -> Attachment {
    let (data, [holding, violated]) = (never.ports(), ["Holding", "Violated"]);
    let transition = |source: &str, destination: &str, condition| Transition {
        source: source.into(),
        destination: destination.into(),
        condition,
        at: at.clone(),
    };
    let never = never.render(|port| input_name(&data, port));
    let basic = Basic {
        states: vec![state(holding, false, at), state(violated, true, at)],
        transitions: vec![
            transition(holding, violated, format!("REQ[{never}\n]")),
            transition(violated, holding, format!("REQ[NOT ({never}\n)]")),
        ],
        ..Basic::default()
    };
    let ty = BlockType::new(&identifier(name), interface(vec!["REQ".into()], &data, program), Body::Basic(basic), at);
    let (name, resumption) = (name.to_owned(), Resumption::default());
    Attachment { name, role: Role::Monitor, ty: Arc::new(ty), events: Vec::new(), data, wiring: None, resumption }
}
