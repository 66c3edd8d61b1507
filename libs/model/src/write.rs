//! Writes generated block types in the form that 4diac IDE saves.

use crate::definition::*;
use crate::xml::{Element, Node, Text};

/// The distance between two things on the drawing, in the IDE's units.
const GRID: usize = 1500;

fn list(name: &str, items: impl IntoIterator<Item = Element>) -> Option<Element> {
    Some(Element::new(name).with_children(items)).filter(|list| !list.children.is_empty())
}

fn placed(element: Element, position: usize) -> Element {
    element.with("x", (GRID * (1 + position % 6)).to_string()).with("y", (GRID * (1 + position / 6)).to_string())
}

fn events(name: &str, events: &[EventDeclaration]) -> Option<Element> {
    let event = |event: &EventDeclaration| {
        let with = event.with.iter().map(|name| Element::new("With").with("Var", name));
        Element::new("Event").with("Name", &event.name).with("Type", "Event").with_children(with)
    };
    list(name, events.iter().map(event))
}

impl VariableDeclaration {
    /// The declaration as a `VarDeclaration` element.
    pub fn element(&self) -> Element {
        let mut element = Element::new("VarDeclaration").with("Name", &self.name).with("Type", &self.ty);
        if let Some((bounds, ty)) = self.ty.strip_prefix("ARRAY[").and_then(|rest| rest.split_once("] OF ")) {
            element = element.with("Type", ty).with("ArraySize", bounds);
        }
        self.initial.iter().fold(element, |element, initial| element.with("InitialValue", initial))
    }
}

fn variables(name: &str, variables: &[VariableDeclaration]) -> Option<Element> {
    list(name, variables.iter().map(VariableDeclaration::element))
}

fn basic(basic: &Basic) -> Element {
    let action = |action: &Action| {
        let attributes = [("Algorithm", &action.algorithm), ("Output", &action.output)];
        let given = attributes.into_iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
        given.fold(Element::new("ECAction"), |element, (name, value)| element.with(name, value))
    };
    let states = basic.states.iter().enumerate().map(|(position, state)| {
        placed(Element::new("ECState").with("Name", &state.name), position)
            .with_children(state.actions.iter().map(action))
    });
    let transitions = basic.transitions.iter().enumerate().map(|(position, transition)| {
        let element = Element::new("ECTransition").with("Source", &transition.source);
        placed(
            element.with("Destination", &transition.destination).with("Condition", &transition.condition),
            position / 2,
        )
    });
    let algorithms = basic.algorithms.iter().map(|algorithm| {
        let text = format!("ALGORITHM {}\n{}END_ALGORITHM\n", algorithm.name, algorithm.source.text);
        let code =
            Element { children: vec![Node::Text(Text { content: text, ..Text::default() })], ..Element::new("ST") };
        Element::new("Algorithm").with("Name", &algorithm.name).with_children([code])
    });
    Element::new("BasicFB")
        .with_children(variables("InternalVars", &basic.variables))
        .with_children([Element::new("ECC").with_children(states.chain(transitions))])
        .with_children(algorithms)
}

/// The children of a network's element: its typed blocks, and its event and data connections.
pub fn network_elements(network: &Network) -> Vec<Element> {
    let blocks = network.instances.iter().enumerate().filter_map(|(position, instance)| {
        let InstanceKind::Typed(ty) = &instance.kind else { return None };
        let parameters = instance
            .parameters
            .iter()
            .map(|parameter| Element::new("Parameter").with("Name", &parameter.name).with("Value", &parameter.value));
        Some(
            placed(Element::new("FB").with("Name", &instance.name).with("Type", ty), position)
                .with_children(parameters),
        )
    });
    let connections = |name, kind| {
        let of_kind = network.connections.iter().filter(|connection| connection.kind == kind);
        list(
            name,
            of_kind.map(|connection| {
                Element::new("Connection")
                    .with("Source", &connection.source)
                    .with("Destination", &connection.destination)
            }),
        )
    };
    let (events, data) =
        (connections("EventConnections", ConnectionKind::Event), connections("DataConnections", ConnectionKind::Data));
    blocks.chain(events).chain(data).collect()
}

/// The file of a generated basic or composite type. Such types have no adapters or methods.
pub fn type_element(ty: &BlockType, comment: &str) -> Element {
    let ports = [
        events("EventInputs", &ty.interface.event_inputs),
        events("EventOutputs", &ty.interface.event_outputs),
        variables("InputVars", &ty.interface.inputs),
        variables("OutputVars", &ty.interface.outputs),
    ];
    let body = match &ty.body {
        Body::Basic(inside) => Some(basic(inside)),
        Body::Composite(network) => Some(Element::new("FBNetwork").with_children(network_elements(network))),
        _ => None,
    };
    let mark = Element::new("Attribute").with("Name", ENFORCER_ATTRIBUTE).with("Type", "BOOL").with("Value", "TRUE");
    Element::new("FBType")
        .with("Name", &ty.name)
        .with("Comment", comment)
        .with_children([Element::new("InterfaceList").with_children(ports.into_iter().flatten())])
        .with_children(body)
        .with_children(ty.enforcer.then_some(mark))
}
