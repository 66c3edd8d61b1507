//! The planner takes a station to work exactly as long as its device does. This checks that the project agrees.

use waterbear_model::{BlockId, Code, Diagnostic, FlatSystem, PortKind};

use crate::blocks::is_station;

/// The problems with stations whose tools are on other devices, and with stations or tools that are `movable`.
pub fn misplaced(flat: &FlatSystem, movable: impl Fn(BlockId) -> bool) -> Vec<Diagnostic> {
    let (mut problems, belongs) = (Vec::new(), |id: BlockId| is_station(&flat.block(id).ty.definition.name));
    let mut refuse = |station: BlockId, message: String| {
        problems.push(Diagnostic::new(Code::Production, &flat.block(station).at, message));
    };
    for id in flat.ids() {
        if belongs(id) && movable(id) {
            refuse(id, format!("{} is part of the line, and so cannot be movable", flat.block(id).name));
        }
        let outputs = flat.ports_of(id, PortKind::EventOutput).zip(&flat.block(id).targets);
        for (from, to) in outputs.flat_map(|(from, targets)| targets.iter().map(move |to| (from, *to))) {
            let (station, tool) = match (belongs(id), belongs(to.block)) {
                (true, _) if flat.event(from).name.starts_with("START") => (id, to.block),
                (_, true) if flat.event(to).name.starts_with("DONE") => (to.block, id),
                _ => continue,
            };
            if flat.device_of(tool) != flat.device_of(station) || movable(tool) {
                let [tool, name] = [tool, station].map(|block| &flat.block(block).name);
                refuse(station, format!("{tool} is a tool of {name}, and so must stay on {}", flat.device_of(station)));
            }
        }
    }
    problems.dedup_by(|a, b| a.message == b.message);
    problems
}
