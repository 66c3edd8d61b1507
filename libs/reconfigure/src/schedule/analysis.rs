//! Turns a migration into the tasks, ceilings and costs that the equations take.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use waterbear_engine::{Task, Time};
use waterbear_model::{BlockGraph, BlockId, Body};
use waterbear_plant::{Action, Connection, Plant};

use super::costs::{ACTIVATION, ADOPTION, HANDOVER, cost};
use super::optimiser::{Problem, Suspension};
use super::{Basis, Schedule, TaskLoad, set_laxities};
use crate::chains::timer_chain;
use crate::migration::Migration;
use crate::operation::{Operation, Phase, Target};

/// A task, as the new version has it if it has it at all.
struct Chain {
    load: TaskLoad,
    /// The time of each block that it runs on its own device, by full name.
    blocks: HashMap<String, u64>,
    /// The units that it can reach in either version.
    units: Vec<Target>,
}

fn chain(plant: &Plant, graph: &BlockGraph, task: &Task, measured: Option<u64>) -> Chain {
    let (flat, times, device) = (plant.flat(), &plant.policy.times, plant.flat().device_of(task.timer));
    let works = |id: &BlockId| {
        *id != task.timer
            && flat.device_of(*id) == device
            && !matches!(flat.block(*id).ty.definition.body, Body::Composite(_))
    };
    let blocks: Vec<BlockId> = timer_chain(graph, &plant.program, task.timer).into_iter().filter(works).collect();
    let declared = |id: &BlockId| times.blocks.get(id).copied().or(times.activation);
    // Equation 4.6.
    let sum = Time(blocks.iter().fold(0, |sum, id| declared(id).unwrap_or(ACTIVATION).0.saturating_add(sum)));
    let (execution, basis) = match (times.tasks.get(&task.timer), measured) {
        (Some(time), _) => (*time, Basis::Declared),
        _ if blocks.iter().all(|id| declared(id).is_some()) => (sum, Basis::Declared),
        (_, Some(time)) => (Time(time), Basis::Measured),
        _ => (sum, Basis::Estimated),
    };
    let share = |id: &BlockId| declared(id).map_or(execution.0 / blocks.len() as u64, |time| time.0);
    let (block_blocking, change_blocking, heuristic_blocking, laxity) = Default::default();
    let (device, source, period) = (device.to_owned(), task.name.clone(), task.period);
    Chain {
        load: TaskLoad {
            device,
            source,
            period,
            execution,
            basis,
            block_blocking,
            change_blocking,
            heuristic_blocking,
            laxity,
        },
        blocks: blocks.iter().map(|id| (flat.block(*id).name.clone(), share(id))).collect(),
        units: Vec::new(),
    }
}

/// By device and urgency.
fn chains(migration: &Migration, graphs: &[BlockGraph; 2], measured: &BTreeMap<String, u64>) -> Vec<Chain> {
    let (mut chains, difference) = (Vec::<Chain>::new(), &migration.difference);
    for (side, plant) in [(1, &migration.new), (0, &migration.old)] {
        for task in &plant.policy.tasks {
            let device = plant.flat().device_of(task.timer);
            let known = chains.iter().position(|chain| chain.load.source == task.name && chain.load.device == device);
            let position = known.unwrap_or_else(|| {
                chains.push(chain(plant, &graphs[side], task, measured.get(&task.name).copied()));
                chains.len() - 1
            });
            let unit = |id| match side {
                0 => Target::OldBlock(difference.old_unit(id)),
                _ => Target::NewBlock(difference.new_unit(id)),
            };
            chains[position].units.extend(timer_chain(&graphs[side], &plant.program, task.timer).into_iter().map(unit));
        }
    }
    chains.sort_by(|a, b| (&a.load.device, a.load.period).cmp(&(&b.load.device, b.load.period)));
    // Equation 4.8.
    for at in 0..chains.len() {
        let lower = chains[at + 1..].iter().take_while(|other| other.load.device == chains[at].load.device);
        let shared = lower.flat_map(|other| &other.blocks).filter(|(name, _)| chains[at].blocks.contains_key(*name));
        chains[at].load.block_blocking = Time(shared.fold(0, |sum, (_, time)| time.saturating_add(sum)));
    }
    chains
}

/// The cost of each operation of RECONF.
fn costs(migration: &Migration, operations: &[Operation], forte: bool) -> Vec<u64> {
    let times = &migration.new.policy.times;
    let requests = |operation: &Operation| match (operation.action, operation.target) {
        (Action::Read, Target::OldBlock(block)) => 1 + migration.old.program.slots(block).count() as u64,
        (Action::Write, Target::NewBlock(block)) => {
            1 + migration.new.program.slots(block).map(|slot| if slot.sent.is_some() { 2 } else { 1 }).sum::<u64>()
        }
        _ => 1,
    };
    let mut costs: Vec<u64> =
        operations.iter().map(|operation| cost(times, operation, forte.then(|| requests(operation))).0).collect();
    if let Some(last) = costs.last_mut().filter(|_| !forte && !times.operations.contains_key(&Action::Start)) {
        *last += ADOPTION.0;
    }
    costs
}

/// When each unit that a task needs is stopped, with the ceiling of equation 4.9. On an agent, that lasts to the end.
fn suspensions(migration: &Migration, operations: &[Operation], chains: &[Chain], forte: bool) -> Vec<Suspension> {
    let mut ceilings: HashMap<Target, usize> = HashMap::new();
    for (rank, chain) in chains.iter().enumerate().rev() {
        ceilings.extend(chain.units.iter().map(|unit| (*unit, rank)));
    }
    let starts: HashMap<Target, usize> = operations
        .iter()
        .enumerate()
        .filter(|numbered| numbered.1.action == Action::Start)
        .map(|(at, operation)| (operation.target, at))
        .collect();
    let (mut suspensions, flat, difference) = (Vec::new(), migration.new.flat(), &migration.difference);
    let mut suspend = |from: usize, units: [Option<Target>; 2]| {
        let to = if forte { Some(units[1].and_then(|unit| starts.get(&unit).copied()).unwrap_or(from)) } else { None };
        let ceiling = units.iter().flatten().filter_map(|unit| ceilings.get(unit).copied()).min();
        suspensions.extend(ceiling.map(|ceiling| Suspension { from, to, ceiling }));
    };
    for (at, operation) in operations.iter().enumerate() {
        match (operation.action, operation.target) {
            (Action::Stop, Target::OldBlock(unit)) => {
                let successor = difference.successors[unit.index()].map(|id| Target::NewBlock(difference.new_unit(id)));
                suspend(at, [Some(operation.target), successor]);
            }
            // A new block is missed from the moment that one which sends to it runs.
            (Action::Start, Target::NewBlock(unit)) => {
                let receivers: BTreeSet<BlockId> = Connection::all_of(flat, unit)
                    .map(|connection| connection.to.block)
                    .filter(|to| !flat.block(*to).enclosed)
                    .collect();
                let follows = |to: &Target| starts.get(to).is_some_and(|start| operations[*start].after.contains(&at));
                receivers
                    .into_iter()
                    .map(Target::NewBlock)
                    .filter(follows)
                    .for_each(|to| suspend(at, [None, Some(to)]));
            }
            _ => {}
        }
    }
    suspensions
}

/// The best order for the migration's operations, which are in the heuristic one, and what it means for each task.
pub(crate) fn arrange(
    migration: &Migration,
    graphs: &[BlockGraph; 2],
    measured: &BTreeMap<String, u64>,
) -> (Vec<usize>, Schedule) {
    let all = &migration.operations;
    let critical = all.partition_point(|operation| operation.phase < Phase::Reconf)
        ..all.partition_point(|operation| operation.phase <= Phase::Reconf);
    let within = |operation: &Operation| Operation {
        after: operation.after.iter().filter_map(|at| at.checked_sub(critical.start)).collect(),
        ..*operation
    };
    let operations: Vec<Operation> = all[critical.clone()].iter().map(within).collect();
    let (forte, joint) =
        (migration.active.iter().any(|device| migration.new.is_forte(device)), migration.active.len() > 1);
    let (mut order, mut schedule) =
        (Vec::from_iter(0..operations.len()), Schedule { tasks: Vec::new(), optimal: true });
    let costs = costs(migration, &operations, forte);
    if joint {
        // Devices that switch together first stop, then read and hand over, and then do the rest.
        order.sort_by_key(|at| [Action::Stop, Action::Read].map(|action| operations[*at].action != action));
    }
    for chains in chains(migration, graphs, measured).chunk_by(|a, b| a.load.device == b.load.device) {
        let mut tasks: Vec<TaskLoad> = chains.iter().map(|chain| chain.load.clone()).collect();
        set_laxities(&mut tasks);
        let (heuristic, blocking) = if !migration.active.contains(&tasks[0].device) {
            (vec![0; tasks.len()], vec![0; tasks.len()])
        } else if joint {
            let blocking = joint_blocking(migration, chains, &costs);
            (blocking.clone(), blocking)
        } else {
            let problem = Problem {
                costs: costs.clone(),
                after: operations.iter().map(|operation| operation.after.clone()).collect(),
                suspensions: suspensions(migration, &operations, chains, forte),
                laxities: tasks.iter().map(|task| task.laxity).collect(),
            };
            let heuristic = problem.blocking(&order);
            (order, schedule.optimal) = problem.optimise();
            (heuristic, problem.blocking(&order))
        };
        for (task, times) in tasks.iter_mut().zip(heuristic.into_iter().zip(blocking)) {
            (task.heuristic_blocking, task.change_blocking) = (Time(times.0), Time(times.1));
        }
        set_laxities(&mut tasks);
        schedule.tasks.extend(tasks);
    }
    let reconf = order.into_iter().map(|at| critical.start + at);
    ((0..critical.start).chain(reconf).chain(critical.end..all.len()).collect(), schedule)
}

/// A held task waits for every device's operations and for the messages between them. A less urgent one that is not
/// held waits only for operations.
fn joint_blocking(migration: &Migration, chains: &[Chain], costs: &[u64]) -> Vec<u64> {
    let (work, mut below_ceiling) = (costs.iter().fold(0, |sum, cost| cost.saturating_add(sum)), false);
    let blocking = |chain: &Chain| {
        let held = chain.units.iter().any(|unit| matches!(unit, Target::OldBlock(id) if migration.held[id.index()]));
        below_ceiling |= held;
        match (held, below_ceiling) {
            (true, _) => work.saturating_add(migration.new.policy.times.handover.unwrap_or(HANDOVER).0),
            (false, true) => work,
            (false, false) => 0,
        }
    };
    chains.iter().map(blocking).collect()
}
