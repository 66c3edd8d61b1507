//! What an enforcer can tell about the plant at the moment that it is switched in.

use indexmap::IndexMap;
use waterbear_enforce::{GOAL, Goal, STATE, TIMER_STATES, tested_offset};
use waterbear_engine::{Machine, Program, goal_word};
use waterbear_model::BlockId;
use waterbear_verify::{Arena, Start};

use super::rules::{Feature, Scale};

pub(super) struct Outlook {
    /// Those of the goals come first.
    pub(super) features: Vec<Feature>,
    /// For each way in which the plant can look, the switches in the states that look like that.
    pub(super) sights: IndexMap<Vec<u64>, Vec<Start>>,
}

/// A feature, and the block and the offset that it is read from. A state is at 0.
type Gauge = (Feature, BlockId, u32);

impl Outlook {
    /// It takes in the goals' ports and monitors, and all of `blocks`, as far as they are on `device`.
    pub(super) fn new(arena: &Arena, goals: &[&Goal], blocks: &[BlockId], device: &str) -> Outlook {
        let (program, flat) = (arena.programs()[0], arena.programs()[0].flat());
        let monitor = |goal: &&&Goal| goal.devices(flat) == [device];
        let monitors =
            goals.iter().filter(monitor).filter(|goal| goal.never.is_none() || goal.has_own_monitor()).filter_map(
                |goal| {
                    let word = goal_word(&goal.name);
                    Some(state(program, format!("{GOAL}{word}"), program.attached_block(program.monitor(&word)?)))
                },
            );
        let here = |block: &BlockId| flat.device_of(*block) == device;
        let ports = goals.iter().flat_map(|goal| goal.ports()).filter(|port| here(&port.block));
        let mut gauges: Vec<Gauge> =
            monitors.chain(ports.filter_map(|port| variable(program, port.block, &flat.data(port).name))).collect();
        let blocks = blocks.iter().copied().filter(here);
        gauges.extend(blocks.clone().map(|block| state(program, format!("{}.{STATE}", name(program, block)), block)));
        gauges.extend(blocks.flat_map(|block| {
            program.slots(block).filter_map(move |slot| variable(program, block, &slot.variable.name))
        }));
        gauges.retain(|gauge| !matches!(&gauge.0.scale, Scale::Names(names) if names.len() < 2));

        let mut sights = IndexMap::<Vec<u64>, Vec<Start>>::new();
        for old in 0..arena.old_states() {
            let machine = arena.old_machine(old);
            sights
                .entry(gauges.iter().map(|gauge| read(&machine, gauge)).collect())
                .or_default()
                .push(Start::Switch(old));
        }
        Outlook { features: gauges.into_iter().map(|gauge| gauge.0).collect(), sights }
    }
}

fn read(machine: &Machine, (_, block, offset): &Gauge) -> u64 {
    match offset {
        0 => machine.state_of(*block),
        _ => machine.memory()[(machine.program().base(*block) + offset) as usize],
    }
}

/// The shortest name that means only this block.
fn name(program: &Program, block: BlockId) -> &str {
    let full = &program.flat().block(block).name;
    let mut tails = full.rmatch_indices('.').map(|(at, _)| &full[at + 1..]);
    tails.find(|tail| program.flat().blocks_named(tail).count() == 1).unwrap_or(full)
}

fn state(program: &Program, name: String, block: BlockId) -> Gauge {
    let states =
        if program.is_timer(block) { (0..).zip(TIMER_STATES).collect() } else { program.resting_states(block) };
    let names = states.into_iter().map(|(word, name)| (word, name.to_owned())).collect();
    (Feature { name, scale: Scale::Names(names) }, block, 0)
}

fn variable(program: &Program, block: BlockId, variable: &str) -> Option<Gauge> {
    (!variable.contains('.') && !variable.eq_ignore_ascii_case(STATE)).then_some(())?;
    let (offset, scale) =
        (tested_offset(program, block, variable)?, Scale::of(&program.slot(block, variable)?.variable.ty)?);
    Some((Feature { name: format!("{}.{variable}", name(program, block)), scale }, block, offset))
}
