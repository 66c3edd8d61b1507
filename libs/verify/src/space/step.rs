//! What can start a chain.

use waterbear_engine::{Program, Slice, Stimulus};
use waterbear_model::{BlockId, FlatSystem, Port, PortKind};
use waterbear_st::{Elementary, Type, Value};

/// The most Boolean values that the environment may choose for one event.
const MAX_FREE_VALUES: usize = 12;

/// In the place of a step's position: a chain that was cut goes on.
pub(crate) const CONTINUE: u32 = u32::MAX - 1;
/// In the place of a step's position: nothing happens for a while.
pub(crate) const WAIT: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Timer(BlockId),
    Environment(String, Stimulus),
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
        let unconnected = |port: &Port| {
            let input = &flat.block(port.block).inputs[port.index];
            input.parameter.is_none() && input.source.is_none() && !flat.data(*port).inner
        };
        for entry in &flat.entries {
            let events: Vec<Port> = entry.ports.iter().copied().filter(|port| kept[port.block.index()]).collect();
            let mut free: Vec<Port> = events
                .iter()
                .flat_map(|event| flat.ports_of(event.block, PortKind::Input))
                .filter(unconnected)
                .collect();
            free.dedup();
            steps.extend(Self::choices(&entry.name, events, free, program, slice)?);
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
                    flat.with(event).collect(),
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
        mut free: Vec<Port>,
        program: &Program,
        slice: &Slice,
    ) -> Result<Vec<Step>, String> {
        free.retain(|port| *program.type_of(*port) == Type::BOOL && slice.depends_on(program, *port));
        if free.len() > MAX_FREE_VALUES {
            return Err(format!("{name} can come with more than {MAX_FREE_VALUES} free Boolean values"));
        }
        let choice = |bits: u64| {
            let values =
                free.iter().enumerate().map(|(at, port)| (*port, Value::scalar(Elementary::Bool, bits >> at & 1)));
            Step::Environment(name.to_owned(), Stimulus { events: events.clone(), values: values.collect() })
        };
        Ok(if events.is_empty() { Vec::new() } else { (0..1 << free.len()).map(choice).collect() })
    }

    /// A step of the environment reads as in an input file.
    pub(crate) fn describe(&self, flat: &FlatSystem) -> String {
        match self {
            Step::Timer(block) => format!("{} expires", flat.block(*block).name),
            Step::Environment(name, Stimulus { events, values }) => {
                let alone = events.len() == 1 && flat.port_name(events[0]) == *name;
                let port = |port: Port| if alone { flat.data(port).name.clone() } else { flat.port_name(port) };
                values.iter().fold(name.clone(), |text, (own, value)| format!("{text} {}={value}", port(*own)))
            }
        }
    }
}
