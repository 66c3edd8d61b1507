//! Blocks from a vendor's library that is not in the project's folder. Their ports are read off their connections.

use std::collections::HashMap;

use crate::definition::*;

/// The connections at each block of one network, by its upper-case name: the port, the kind, and whether it is an input.
pub(super) struct Uses<'a>(HashMap<String, Vec<(&'a str, ConnectionKind, bool)>>);

impl<'a> Uses<'a> {
    pub(super) fn new(network: &'a Network) -> Uses<'a> {
        let mut uses: HashMap<String, Vec<_>> = HashMap::new();
        for connection in &network.connections {
            for (end, input) in [(&connection.source, false), (&connection.destination, true)] {
                if let Some((block, port)) = end.split_once('.') {
                    uses.entry(block.to_uppercase()).or_default().push((
                        port.split('.').next().unwrap_or(port),
                        connection.kind,
                        input,
                    ));
                }
            }
        }
        Uses(uses)
    }

    /// Every value is generic, and every event is WITH all values on its side.
    pub(super) fn infer(&self, instance: &Instance, type_name: &str) -> BlockType {
        let uses = self.0.get(&instance.name.to_uppercase()).into_iter().flatten().copied();
        let uses =
            uses.chain(instance.parameters.iter().map(|parameter| (&*parameter.name, ConnectionKind::Data, true)));
        let names = |kind, input| {
            let mut names: Vec<&str> =
                uses.clone().filter(|usage| (usage.1, usage.2) == (kind, input)).map(|usage| usage.0).collect();
            names.sort_by_key(|name| name.to_uppercase());
            names.dedup_by(|a, b| a.eq_ignore_ascii_case(b));
            names.into_iter().map(str::to_owned).collect::<Vec<String>>()
        };
        let side = |input| {
            let (data, at) = (names(ConnectionKind::Data, input), &instance.at);
            let events = names(ConnectionKind::Event, input)
                .into_iter()
                .map(|name| EventDeclaration { name, with: data.clone(), at: at.clone() })
                .collect();
            (
                events,
                data.into_iter()
                    .map(|name| VariableDeclaration {
                        name,
                        ty: "ANY".to_owned(),
                        initial: None,
                        at: at.clone(),
                        retained: false,
                    })
                    .collect(),
            )
        };
        let ((event_inputs, inputs), (event_outputs, outputs)) = (side(true), side(false));
        let interface = Interface { event_inputs, event_outputs, inputs, outputs, ..Interface::default() };
        BlockType::new(type_name.rsplit("::").next().unwrap_or(type_name), interface, Body::Foreign, &instance.at)
    }
}
