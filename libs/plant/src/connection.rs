//! The connections of a flat system.

use waterbear_model::{BlockId, FlatSystem, Port, PortKind};

/// An event or data connection between two ports of a flat system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    /// The output at which the connection starts.
    pub from: Port,
    /// The input at which the connection ends.
    pub to: Port,
}

impl Connection {
    /// Every connection that leaves a block's events or enters its inputs, each event's in their order.
    pub fn all_of(flat: &FlatSystem, block: BlockId) -> impl Iterator<Item = Connection> {
        let events = flat.ports_of(block, PortKind::EventOutput).zip(&flat.block(block).targets);
        let inputs = flat.ports_of(block, PortKind::Input).zip(&flat.block(block).inputs);
        (events.flat_map(|(from, targets)| targets.iter().map(move |to| Connection { from, to: *to })))
            .chain(inputs.filter_map(|(to, input)| Some(Connection { from: input.source.as_ref()?.output, to })))
    }

    /// Whether the connection lies inside a composite.
    pub fn is_inner(&self, flat: &FlatSystem) -> bool {
        let end = if self.from.kind.is_event() { flat.event(self.from).inner } else { flat.data(self.from).inner };
        end || flat.block(self.from.block).enclosed
    }
}
