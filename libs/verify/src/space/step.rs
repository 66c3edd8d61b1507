//! What can start a chain.

use std::collections::HashMap;

use waterbear_engine::{Program, Slice, Stimulus};
use waterbear_model::{BlockId, FlatSystem, Pin, Port, PortKind};
use waterbear_st::{Elementary, Type, Value};

/// The most Boolean values that the environment may choose for one event.
const MAX_FREE_VALUES: usize = 12;

/// In the place of a step's position: a chain that was cut goes on.
pub(crate) const CONTINUE: u32 = u32::MAX - 1;
/// In the place of a step's position: nothing happens for a while.
pub(crate) const WAIT: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub enum Step {
    Timer(BlockId),
    /// With its line of an input file, less the time.
    Environment(String, Stimulus),
}

/// A value that the environment chooses: its name in an input file, and the ports that get it.
type Free = (String, Vec<Port>);

/// Whether an input has neither a connection nor a parameter.
pub(crate) fn is_open(flat: &FlatSystem, port: Port) -> bool {
    let input = &flat.block(port.block).inputs[port.index];
    input.parameter.is_none() && input.source.is_none() && !flat.data(port).inner
}

/// The open inputs of the blocks that an entry reaches, and of its subapplication. Those that one input of a
/// subapplication leads to share its value. `outermost` has that input for each.
fn free_inputs(flat: &FlatSystem, entry: &Pin, outermost: &HashMap<Port, &Pin>) -> Vec<Free> {
    let owner = |name: &str| name.rsplit_once('.').map_or(String::new(), |own| format!("{}.", own.0));
    let of_subapplication = entry.ports.first().is_none_or(|own| flat.port_name(*own) != entry.name);
    let beside = flat
        .pins
        .iter()
        .take(if of_subapplication { usize::MAX } else { 0 })
        .filter(|pin| owner(&pin.name) == owner(&entry.name));
    let own = entry.ports.iter().flat_map(|event| flat.ports_of(event.block, PortKind::Input));
    let open = own
        .chain(beside.flat_map(|pin| pin.ports.iter().copied()))
        .filter(|port| port.kind == PortKind::Input && is_open(flat, *port));
    let mut free: Vec<Free> = Vec::new();
    for port in open {
        if !free.iter().any(|own| own.1.contains(&port)) {
            let (name, ports) = outermost
                .get(&port)
                .map_or_else(|| (flat.port_name(port), vec![port]), |pin| (pin.name.clone(), pin.ports.clone()));
            let short = name.strip_prefix(&owner(&entry.name)).filter(|own| !own.contains('.'));
            free.push((short.unwrap_or(&name).to_owned(), ports));
        }
    }
    free
}

impl Step {
    /// Every step that can matter to the blocks in `kept`. The slice's timers come first, in their order.
    pub(crate) fn all(program: &Program, slice: &Slice, kept: &[bool]) -> Result<Vec<Step>, String> {
        let flat = program.flat();
        if let Some(block) = slice.clock_reader() {
            return Err(format!(
                "the outcome depends on the time that {} reads",
                flat.blocks.get(block.index()).map_or("an enforcer", |own| &own.name)
            ));
        }
        let mut steps: Vec<Step> = slice.timers.iter().copied().map(Step::Timer).collect();
        let mut pins: Vec<&Pin> = flat.pins.iter().collect();
        pins.sort_by_key(|pin| std::cmp::Reverse(pin.name.matches('.').count()));
        let outermost = pins.into_iter().flat_map(|pin| pin.ports.iter().map(move |port| (*port, pin))).collect();
        for entry in &flat.entries {
            let events: Vec<Port> = entry.ports.iter().copied().filter(|port| kept[port.block.index()]).collect();
            steps.extend(Self::choices(&entry.name, events, free_inputs(flat, entry, &outermost), program, slice)?);
        }
        for block in flat.ids().filter(|id| kept[id.index()] && flat.block(*id).ty.definition.body.is_inert()) {
            for event in flat.ports_of(block, PortKind::EventOutput) {
                if let Some(port) = flat
                    .with(event)
                    .find(|port| slice.depends_on(program, *port) && *program.type_of(*port) != Type::BOOL)
                {
                    return Err(format!(
                        "the outcome depends on {}, which the environment can set to any {}",
                        flat.port_name(port),
                        program.type_of(port)
                    ));
                }
                steps.extend(Self::choices(
                    &flat.port_name(event),
                    vec![event],
                    flat.with(event).map(|port| (flat.data(port).name.clone(), vec![port])).collect(),
                    program,
                    slice,
                )?);
            }
        }
        Ok(steps)
    }

    /// The events with each combination of those `free` ports that are Boolean and matter.
    fn choices(
        name: &str,
        events: Vec<Port>,
        mut free: Vec<Free>,
        program: &Program,
        slice: &Slice,
    ) -> Result<Vec<Step>, String> {
        for (_, ports) in &mut free {
            ports.retain(|port| *program.type_of(*port) == Type::BOOL && slice.depends_on(program, *port));
        }
        free.retain(|own| !own.1.is_empty());
        if free.len() > MAX_FREE_VALUES {
            return Err(format!("{name} can come with more than {MAX_FREE_VALUES} free Boolean values"));
        }
        let choice = |bits: u64| {
            let chosen =
                || free.iter().enumerate().map(|(at, own)| (own, Value::scalar(Elementary::Bool, bits >> at & 1)));
            let line = chosen().fold(name.to_owned(), |line, ((name, _), value)| format!("{line} {name}={value}"));
            let values = chosen().flat_map(|((_, ports), value)| ports.iter().map(move |port| (*port, value.clone())));
            Step::Environment(line, Stimulus { events: events.clone(), values: values.collect() })
        };
        Ok(if events.is_empty() && free.is_empty() { Vec::new() } else { (0..1 << free.len()).map(choice).collect() })
    }

    /// A block sends one event, with values of its own outputs.
    pub(crate) fn sending(flat: &FlatSystem, stimulus: Stimulus) -> Step {
        let value = |line, (port, value): &(Port, Value)| format!("{line} {}={value}", flat.data(*port).name);
        Step::Environment(stimulus.values.iter().fold(flat.port_name(stimulus.events[0]), value), stimulus)
    }

    pub fn describe(&self, flat: &FlatSystem) -> String {
        match self {
            Step::Timer(block) => format!("{} expires", flat.block(*block).name),
            Step::Environment(line, _) => line.clone(),
        }
    }

    /// The ports that it gives a value.
    pub(crate) fn writes(&self) -> impl Iterator<Item = Port> {
        let values = if let Step::Environment(_, stimulus) = self { &stimulus.values[..] } else { &[] };
        values.iter().map(|own| own.0)
    }
}
