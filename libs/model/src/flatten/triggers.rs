//! E_TRIG, which sends every unconnected input event of one type in its resource. Here those become connections.

use crate::flat::{FlatSystem, Pin};
use crate::names::{Port, PortKind};

/// The type of the events that initialise blocks. A built-in type's INIT has it.
const INIT: &str = "EInit";

fn has_type(flat: &FlatSystem, event: Port, wanted: &str) -> bool {
    let (ty, name) = (&flat.block(event.block).ty, &flat.event(event).name);
    let declared = ty
        .definition
        .interface
        .event_types
        .iter()
        .find(|(event_name, _)| event_name == name)
        .map(|(_, ty)| ty.as_str());
    declared.or((ty.built_in && name == "INIT").then_some(INIT)).is_some_and(|ty| ty.eq_ignore_ascii_case(wanted))
}

pub(super) fn connect(flat: &mut FlatSystem) {
    let mut fired = std::collections::HashSet::new();
    for id in flat.ids() {
        let block = flat.block(id);
        let is_trigger = block.ty.built_in && block.ty.definition.name == "E_TRIG";
        let Some(output) = is_trigger.then(|| block.ty.signature.find(PortKind::EventOutput, "FIRE")).flatten() else {
            continue;
        };
        let wanted = block.inputs[0].parameter.as_ref().map_or(INIT, |parameter| parameter.text.trim_matches('\''));
        let open = flat.entries.iter().flat_map(|entry| &entry.ports).copied();
        let targets: Vec<Port> = open
            .filter(|port| flat.block(port.block).resource == block.resource && has_type(flat, *port, wanted))
            .collect();
        fired.extend(targets.iter().copied());
        flat.blocks[id.index()].targets[output].extend(targets);
    }
    flat.entries.retain(|entry: &Pin| !entry.ports.iter().all(|port| fired.contains(port)));
}
