//! The state of a running plant at the start of a recording, by name, so that another version can go on from it.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::{Map, Value as Json, json};
use waterbear_engine::{Machine, Program, STATE_VARIABLE, Time};
use waterbear_model::{BlockId, Library, Port, PortKind};
use waterbear_st::Value;

use crate::entry::{Entry, Kind};
use crate::values::from_json;
use crate::writing::value;

/// A machine with more words (1 MiB) is not copied, since its engine would stand still for that time.
const MAX_WORDS: usize = 1 << 17;
/// Among a timer's variables, its deadline in nanoseconds.
const DEADLINE: &str = "!DEADLINE";
/// Among the blocks, what they read as the time of the plant's start, in nanoseconds.
const EPOCH: &str = "!EPOCH";

/// The state of a machine between two chains.
#[derive(Clone, Debug)]
pub struct Frame {
    /// The start that has the values of the ports which matter most.
    pub start: Entry,
    program: Arc<Program>,
    epoch: u64,
    memory: Option<Vec<u64>>,
}

/// What differs in a block's image from its initial one.
fn block_state(program: &Program, block: BlockId, memory: &[u64]) -> Map<String, Json> {
    let initial = program.initial_image(block);
    let image = &memory[program.base(block) as usize..][..initial.len()];
    let variables = program.slots(block).filter(|slot| slot.read(image) != slot.read(initial)).map(|slot| {
        let value = Value { ty: slot.variable.ty.clone(), words: slot.read(image).to_vec() };
        (slot.variable.name.clone(), waterbear_engine::json(&value))
    });
    let state = match image[0] {
        0 => None,
        word if program.is_timer(block) => Some((DEADLINE, json!(word - 1))),
        word => program
            .resting_states(block)
            .iter()
            .find(|state| state.0 == word)
            .map(|state| (STATE_VARIABLE, json!(state.1))),
    };
    variables.chain(state.map(|(name, value)| (name.to_owned(), value))).collect()
}

impl Frame {
    /// Copies the values of these ports, and the whole memory unless that is large.
    pub fn take(machine: &Machine, ports: &[Port]) -> Frame {
        let (program, memory) = (machine.program().clone(), machine.memory());
        let mut start = Entry::new(machine.now(), Kind::Start);
        ports.iter().for_each(|port| start.set(*port, program.words_in(memory, *port)));
        Frame { start, program, epoch: machine.epoch(), memory: (memory.len() <= MAX_WORDS).then(|| memory.to_vec()) }
    }

    /// A frame that has only the values of a start.
    pub fn of_values(start: Entry, program: Arc<Program>) -> Frame {
        Frame { start, program, epoch: 0, memory: None }
    }

    /// The memory that the frame takes.
    pub fn bytes(&self) -> usize {
        24 * self.start.values().count() + self.memory.as_ref().map_or(0, |memory| size_of_val(&memory[..]))
    }

    /// The fields that a line of a trace has for a device's frame, with or without the state of its blocks.
    pub fn fields(&self, device: &str, has_state: bool) -> Map<String, Json> {
        let (program, flat) = (&*self.program, self.program.flat());
        let mut values = Map::from_iter(
            self.start.values().map(|(port, words)| (flat.port_name(port), value(program, port, words))),
        );
        let Some(memory) = &self.memory else { return Map::from_iter([("begins".to_owned(), values.into())]) };
        let blocks = || flat.ids().filter(|id| flat.device_of(*id) == device);
        for block in blocks().filter(|id| !flat.block(*id).hidden) {
            for port in [PortKind::Input, PortKind::Output].into_iter().flat_map(|kind| flat.ports_of(block, kind)) {
                let words = program.words_in(memory, port);
                if !flat.data(port).inner && program.initial_words(port) != words {
                    values.insert(flat.port_name(port), value(program, port, words));
                }
            }
        }
        let states = blocks().map(|id| (flat.block(id).name.clone(), block_state(program, id, memory)));
        let states = states.filter(|(_, state)| !state.is_empty()).map(|(name, state)| (name, Json::from(state)));
        let state =
            has_state.then(|| ("state", Json::Object(states.chain([(EPOCH.to_owned(), self.epoch.into())]).collect())));
        let fields = [("begins", values.into()), ("whole", device.into())].into_iter().chain(state);
        fields.map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

/// Gives a block's image one part of its state. `None` if it has no such part.
fn restore_part(
    program: &Program,
    block: BlockId,
    (name, json): (&str, &Json),
    image: &mut [u64],
    library: &Library,
) -> Option<()> {
    match name {
        DEADLINE => {
            // A cycle goes on with the period that it has now.
            let period = program.slots(block).next().filter(|_| program.is_timer(block))?.read(image)[0];
            (image[0], image[1]) = (json.as_u64()?.checked_add(1)?, Some(period).filter(|period| *period as i64 > 0)?);
        }
        STATE_VARIABLE => image[0] = program.resting_states(block).iter().find(|state| json == state.1)?.0,
        _ => {
            let slot = program.slot(block, name)?;
            slot.write(image, &from_json(json, &slot.variable.ty, library)?.words);
        }
    }
    Some(())
}

/// A machine whose blocks have the state that a start has, and the names of the parts of that which the program lacks.
pub(crate) fn restore(
    program: Arc<Program>,
    state: &str,
    now: Time,
    library: &Library,
) -> Option<(Machine, Vec<String>)> {
    let mut state: Map<String, Json> = serde_json::from_str(state).ok()?;
    let (flat, epoch) = (program.flat(), state.shift_remove(EPOCH).and_then(|epoch| epoch.as_u64()));
    let blocks = HashMap::<&str, BlockId>::from_iter(flat.ids().map(|id| (&*flat.block(id).name, id)));
    let (mut memory, mut lost) = (Machine::new(program.clone()).memory().to_vec(), Vec::new());
    for (name, parts) in &state {
        let Some(&block) = blocks.get(&**name) else {
            lost.push(name.clone());
            continue;
        };
        let image = &mut memory[program.base(block) as usize..][..program.initial_image(block).len()];
        for (part, json) in parts.as_object().into_iter().flatten() {
            if restore_part(&program, block, (part, json), image, library).is_none() {
                lost.push(format!("{name}.{part}"));
            }
        }
    }
    let mut machine = Machine::resume(program, memory, now)?;
    machine.set_epoch(epoch.unwrap_or_default());
    Some((machine, lost))
}
