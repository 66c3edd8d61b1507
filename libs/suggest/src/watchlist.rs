//! The ports of a plant that are worth learning about.

use std::collections::{BTreeSet, HashSet};

use waterbear_field::{Kind, equipment, pin_kind};
use waterbear_model::{BlockId, Body, Port, PortKind};
use waterbear_plant::{Gauge, Plant};
use waterbear_st::Type;

/// The most commands, sensors, numbers and events that are followed.
const MOST: [usize; 4] = [96, 64, 32, 48];

/// The ports of a plant that are worth learning about: those at its equipment, or else the outputs of its blocks.
#[derive(Clone, Debug, Default)]
pub struct Watchlist {
    /// The Booleans that the plant commands.
    pub(crate) commands: Vec<Port>,
    /// The Booleans that it is told.
    pub(crate) sensors: Vec<Port>,
    pub(crate) numbers: Vec<Port>,
    /// The events that bring no Boolean, each with whether the plant decides on it.
    pub(crate) events: Vec<(Port, bool)>,
    /// How many ports there was no room for.
    pub left_out: usize,
}

/// The data ports of a block that talks to equipment, and the event that it has in the place of any.
fn pin_ports(plant: &Plant) -> Vec<Port> {
    let (flat, mut ports) = (plant.flat(), Vec::new());
    let known = equipment(flat, &plant.manifest, &plant.terminals);
    for (block, pin) in &known {
        let channels = &plant.program.boundary().channels;
        if !channels
            .iter()
            .any(|channel| [channel.publisher.event.block, channel.subscriber.event.block].contains(block))
        {
            let has_no_data = pin.sent.is_empty() && pin.received.is_empty();
            let event = if pin.kind.is_source() { pin.request } else { pin.indication };
            ports.extend(pin.sent.iter().chain(&pin.received).copied().chain(event.filter(|_| has_no_data)));
        }
    }
    for block in flat.ids().filter(|id| known.binary_search_by_key(id, |pin| pin.0).is_err()) {
        ports.extend(match pin_kind(flat, block) {
            Some(Kind::Output) => flat.own_port(block, "OUT", &[PortKind::Input]),
            Some(_) => flat.own_port(block, "IN", &[PortKind::Output]),
            None => None,
        });
    }
    ports
}

/// A block's outputs, and its events that bring no Boolean. Those about its start are left out.
fn outputs(plant: &Plant, block: BlockId) -> impl Iterator<Item = Port> {
    let flat = plant.flat();
    let data = flat.ports_of(block, PortKind::Output).filter(|port| {
        !flat.data(*port).inner && flat.data(*port).name != "QO" && flat.carriers(*port).next().is_some()
    });
    let is_plain = |event: &Port| {
        let has_boolean = flat.with(*event).any(|port| *plant.program.type_of(port) == Type::BOOL);
        !has_boolean && flat.is_traced(*event) && !flat.event(*event).name.to_uppercase().starts_with("INIT")
    };
    data.chain(flat.ports_of(block, PortKind::EventOutput).filter(is_plain))
}

impl Watchlist {
    /// The list for a plant, or for those of its ports that are `wanted`.
    pub fn of(plant: &Plant, wanted: impl Fn(Port) -> bool) -> Watchlist {
        let (flat, mut ports) = (plant.flat(), Vec::from_iter(plant.signals.iter().map(|signal| signal.port)));
        ports.extend(plant.policy.merits.iter().filter_map(|merit| match merit.gauge {
            Gauge::Rate { event, .. } => Some(event),
            Gauge::Level { output, .. } => Some(output),
            Gauge::Goal(_) => None,
        }));
        ports.extend(pin_ports(plant).into_iter().filter(|port| !flat.block(port.block).hidden));
        let has_outputs = plant.signals.iter().any(|signal| signal.is_command)
            || ports.iter().any(|port| port.kind.is_input() && wanted(*port));
        ports.extend(plant.policy.goals.iter().flat_map(|goal| goal.ports()));
        let is_drawn = |id: &BlockId| {
            let is_signal = plant.is_signal_block(*id);
            !flat.block(*id).enclosed && !is_signal && !matches!(flat.block(*id).ty.definition.body, Body::Service(_))
        };
        ports.extend(flat.ids().filter(|id| !has_outputs && is_drawn(id)).flat_map(|id| outputs(plant, id)));
        Watchlist::sorted(plant, ports.into_iter().filter(|port| wanted(*port)))
    }

    /// The list for a table with these columns.
    pub fn of_columns(plant: &Plant, columns: &[Port]) -> Watchlist {
        let mut origins = HashSet::new();
        let is_change = |port: &Port| port.kind.is_event() && plant.is_signal_block(port.block);
        let is_new = |port: &Port| origins.insert(waterbear_recording::origin(plant.flat(), *port));
        Watchlist::sorted(plant, columns.iter().copied().filter(|port| !is_change(port)).filter(is_new))
    }

    fn sorted(plant: &Plant, ports: impl Iterator<Item = Port>) -> Watchlist {
        let flat = plant.flat();
        let is_command = |port: Port| match plant.signals.iter().find(|signal| signal.port == port) {
            // Where no signal is marked, any may be one.
            Some(signal) => {
                signal.is_command || port.kind.is_input() || !plant.signals.iter().any(|signal| signal.is_command)
            }
            None => port.kind.is_input() || !flat.block(port.block).ty.definition.body.is_inert(),
        };
        let (mut list, mut seen) = (Watchlist::default(), HashSet::new());
        for port in ports.filter(|port| seen.insert(*port)) {
            if port.kind.is_event() {
                list.events.push((port, is_command(port)));
            } else if *plant.program.type_of(port) == Type::BOOL {
                if is_command(port) { &mut list.commands } else { &mut list.sensors }.push(port);
            } else if plant.program.type_of(port).elementary().is_some_and(|ty| ty.is_whole() || ty.is_real()) {
                list.numbers.push(port);
            }
        }
        let count = list.ports().len();
        [&mut list.commands, &mut list.sensors, &mut list.numbers]
            .into_iter()
            .zip(MOST)
            .for_each(|(ports, most)| ports.truncate(most));
        list.events.truncate(MOST[3]);
        Watchlist { left_out: count - list.ports().len(), ..list }
    }

    /// All ports on the list, data and events.
    pub fn ports(&self) -> BTreeSet<Port> {
        let data = self.commands.iter().chain(&self.sensors).chain(&self.numbers).copied();
        data.chain(self.events.iter().map(|(event, _)| *event)).collect()
    }
}
