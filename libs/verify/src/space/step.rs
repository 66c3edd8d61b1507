//! What can start a chain.

use std::collections::HashMap;

use waterbear_engine::{Program, Slice, Stimulus};
use waterbear_model::{BlockId, FlatSystem, Pin, Port, PortKind};
use waterbear_st::{Elementary, Type, Value};

use super::samples::Constants;

/// The most combinations of values that the environment may choose from for one event.
const MAX_COMBINATIONS: usize = 4096;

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

/// What chooses the steps of a model.
pub(super) struct Environment<'a> {
    pub(super) program: &'a Program,
    pub(super) slice: &'a Slice,
    pub(super) samples: Option<&'a Constants>,
}

impl Environment<'_> {
    /// Every step that can matter to the blocks in `kept`. The slice's timers come first, in their order.
    pub(super) fn steps(&self, kept: &[bool]) -> Result<Vec<Step>, String> {
        let (flat, slice) = (self.program.flat(), self.slice);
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
            steps.extend(self.choices(&entry.name, events, free_inputs(flat, entry, &outermost))?);
        }
        for block in flat.ids().filter(|id| kept[id.index()] && flat.block(*id).ty.definition.body.is_inert()) {
            for event in flat.ports_of(block, PortKind::EventOutput) {
                steps.extend(self.sendings(event)?);
            }
        }
        Ok(steps)
    }

    /// An output event, with each combination of values.
    pub(super) fn sendings(&self, event: Port) -> Result<Vec<Step>, String> {
        let (program, flat) = (self.program, self.program.flat());
        if let Some(port) = flat.with(event).find(|port| self.matters(*port) && self.domain(*port).is_none()) {
            return Err(format!(
                "the outcome depends on {}, which the environment can set to any {}",
                flat.port_name(port),
                program.type_of(port)
            ));
        }
        let free = flat.with(event).map(|port| (flat.data(port).name.clone(), vec![port]));
        self.choices(&flat.port_name(event), vec![event], free.collect())
    }

    fn matters(&self, port: Port) -> bool {
        self.slice.depends_on(self.program, port)
    }

    /// The values that the environment gives a port, if it sets it.
    fn domain(&self, port: Port) -> Option<Vec<Value>> {
        let ty = self.program.type_of(port);
        let duration = port.kind.is_input() && *ty == Type::Elementary(Elementary::Time);
        match self.samples {
            _ if *ty == Type::BOOL => Constants::default().domain(ty),
            samples => samples.filter(|_| !duration)?.domain(ty),
        }
    }

    /// The events with each combination of values for those `free` ports that matter.
    fn choices(&self, name: &str, events: Vec<Port>, free: Vec<Free>) -> Result<Vec<Step>, String> {
        let mut choices = vec![(name.to_owned(), Stimulus { events, values: Vec::new() })];
        for (label, mut ports) in free {
            ports.retain(|port| self.matters(*port) && self.domain(*port).is_some());
            let Some((first, domain)) = ports.first().and_then(|port| Some((*port, self.domain(*port)?))) else {
                continue;
            };
            if choices.len() * domain.len() > MAX_COMBINATIONS {
                return Err(format!("{name} can come with more than {MAX_COMBINATIONS} combinations of values"));
            }
            ports.retain(|port| self.program.type_of(*port) == self.program.type_of(first));
            let extend = |(line, stimulus): &(String, Stimulus), value: &Value| {
                let mut stimulus = stimulus.clone();
                stimulus.values.extend(ports.iter().map(|port| (*port, value.clone())));
                (format!("{line} {label}={value}"), stimulus)
            };
            choices = domain.iter().flat_map(|value| choices.iter().map(|own| extend(own, value))).collect();
        }
        choices.retain(|own| own.1 != Stimulus::default());
        Ok(choices.into_iter().map(|(line, stimulus)| Step::Environment(line, stimulus)).collect())
    }
}

impl Step {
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
