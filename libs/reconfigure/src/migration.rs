//! The way from one version of a plant to another.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use waterbear_enforce::{Contract, Enforcer};
use waterbear_engine::{Carry, StatePart, Task};
use waterbear_field::{Address, Kind, address};
use waterbear_model::{BlockGraph, BlockId, Body, Code, Diagnostic, Diagnostics, Location, PortKind, Service};
use waterbear_plant::{Action, Connection, Plant};
use waterbear_st::Source;

use crate::chains::{event_graph, timer_chain};
use crate::difference::{Difference, members};
use crate::operation::{Operation, Phase, Target, reordered};
use crate::rules;
use crate::schedule::{self, Schedule};
use crate::transformation::{Algorithm, Transformation};

/// The way from one version of a plant to another: the operations in their order, and what they cost each task.
pub struct Migration {
    /// The version that is running.
    pub old: Arc<Plant>,
    /// The version that the migration leads to.
    pub new: Arc<Plant>,
    /// Those of the contracts in force, as the old version has them and as the new.
    pub(crate) enforcers: [Vec<Enforcer>; 2],
    /// For each contract that is split in another way afterwards, its position and each device that has a part of it before.
    pub(crate) parts: Vec<(usize, String)>,
    /// What differs between the two versions.
    pub difference: Difference,
    /// The algorithms of the user's transformation, which make new state from old.
    pub algorithms: Vec<Algorithm>,
    /// The state of old blocks that nothing takes over.
    pub dropped: Vec<(BlockId, StatePart)>,
    /// The operations, in the order in which they are done.
    pub operations: Vec<Operation>,
    /// The connections that close a loop through stopped blocks.
    pub loops: Vec<Target>,
    /// The devices that switch together. The others have nothing to stop, and follow.
    pub active: Vec<String>,
    /// For each old block, whether a chain can lead from it to one that is stopped, or onto a link that must be empty.
    pub held: Arc<[bool]>,
    /// The sources of the tasks whose chains run other code afterwards.
    changed_tasks: BTreeSet<String>,
    /// What the migration means for each task's deadline.
    pub schedule: Schedule,
    /// The warnings about the user's transformation.
    pub warnings: Diagnostics,
}

/// What an operator has agreed to lose.
#[derive(Clone, Copy, Debug, Default)]
pub struct Consent {
    /// The state of old blocks that nothing takes over may be dropped.
    pub state: bool,
    /// Events may be lost on FORTE devices, which cannot hold them.
    pub events: bool,
}

fn refusal(message: String) -> Diagnostic {
    Diagnostic::new(Code::NotApplicable, &Location::default(), message)
}

/// For each of an enforcer's claims on tokens, the addresses of its output pins.
fn claimed_pins(plant: &Plant, enforcer: &Enforcer) -> Vec<Vec<Address>> {
    let claims = enforcer.automaton.coordination().into_iter().flat_map(|coordination| &coordination.claims);
    let address = |pin: &BlockId| address(&plant.program, plant.terminals.of(*pin)?);
    claims.map(|claim| claim.pins.iter().filter_map(address).collect()).collect()
}

/// The names of an enforcer's events and data, and the data's types.
fn wiring(plant: &Plant, enforcer: &Enforcer) -> Vec<String> {
    let (flat, attachment) = (plant.flat(), &enforcer.attachment);
    let data =
        attachment.data.iter().map(|port| format!("{}: {}", flat.port_name(*port), plant.program.type_of(*port)));
    attachment.events.iter().map(|event| flat.port_name(*event)).chain(data).collect()
}

/// Why a contract's enforcer in the old version cannot hand on to that in the new, if it cannot.
fn misfit(plants: [&Plant; 2], enforcers @ [old, new]: [&Enforcer; 2]) -> Option<String> {
    let spans = enforcers.iter().any(|enforcer| enforcer.automaton.coordination().is_some());
    let [pins_before, pins_after] = [0, 1].map(|side| claimed_pins(plants[side], enforcers[side]));
    if pins_before != pins_after && pins_before.len() == pins_after.len() {
        Some("its tokens wait for other equipment there".to_owned())
    } else if old.hash == new.hash {
        None
    } else if !spans || wiring(plants[0], old) != wiring(plants[1], new) {
        Some("its events have other names or data there".to_owned())
    } else {
        old.automaton.immobility().map(|cause| format!("its blocks are on other devices there, and {cause}"))
    }
}

/// Each contract must give the same enforcer in both versions, so that its state and the events it holds stay valid. One that
/// spans devices may also be split in another way.
fn enforcers(plants: [&Plant; 2], contracts: &[Contract]) -> Result<[Vec<Enforcer>; 2], Diagnostics> {
    let (mut both, mut errors) = ([Vec::new(), Vec::new()], Diagnostics::default());
    for contract in contracts {
        let [old, new] =
            plants.map(|plant| plant.enforcers(std::slice::from_ref(contract)).map(|synthesis| synthesis.0));
        let refuse = |cause: &str| {
            refusal(format!("contract {} does not fit the new version: {cause}", contract.name)).help(format!(
                "take it out of force first, with `waterbear lift {}`, and --unguarded if it keeps a goal",
                contract.name
            ))
        };
        match (old?, new) {
            (old, Ok(new)) => match misfit(plants, [&old[0], &new[0]]) {
                Some(cause) => errors.push(refuse(&cause)),
                None => both.iter_mut().zip([old, new]).for_each(|(all, enforcers)| all.extend(enforcers)),
            },
            (_, Err(problems)) => errors.extend(problems.iter().take(1).map(|problem| refuse(&problem.message))),
        }
    }
    errors.or(both)
}

/// The names of each output pin that is gone and of a new one at its address. The equipment keeps the old one's value,
/// so the new one must go on from that.
fn renamed_pins([old, new]: [&Plant; 2], difference: &Difference) -> Vec<(String, String)> {
    let unmatched = |plant: &Plant, counterparts: &[Option<BlockId>]| -> Vec<(Address, String)> {
        let pins = plant.terminals.all.iter().filter(|pin| pin.shape.kind == Kind::Output);
        let pins = pins.filter(|pin| counterparts[pin.block.index()].is_none());
        pins.filter_map(|pin| Some((address(&plant.program, pin)?, pin.name.to_uppercase()))).collect()
    };
    let fresh = unmatched(new, &difference.origins);
    let gone = unmatched(old, &difference.successors).into_iter();
    gone.filter_map(|(address, name)| Some((name, fresh.iter().find(|pin| pin.0 == address)?.1.clone()))).collect()
}

impl Migration {
    /// Plans the migration from `old` to `new`. `contracts` stay in force. `measured` has the worst execution times of
    /// tasks in nanoseconds, by their sources.
    pub fn new(
        [old, new]: [Arc<Plant>; 2],
        contracts: &[Contract],
        transformation: &Source,
        measured: &BTreeMap<String, u64>,
    ) -> Result<Migration, Diagnostics> {
        let mut warnings = Diagnostics::default();
        let Transformation { renames, algorithms } = Transformation::bind(transformation, [&old, &new], &mut warnings);
        warnings.or(())?;
        let mut difference = Difference::new(&old.program, &new.program, &renames);
        let pins = renamed_pins([&old, &new], &difference);
        if !pins.is_empty() {
            difference = Difference::new(&old.program, &new.program, &renames.into_iter().chain(pins).collect());
        }
        let enforcers = enforcers([&old, &new], contracts)?;
        let moved = enforcers[0].iter().enumerate().filter(|(at, old)| old.hash != enforcers[1][*at].hash);
        let parts = moved.flat_map(|(at, old)| old.devices().map(move |device| (at, device.to_owned()))).collect();
        let mut migration = Migration {
            enforcers,
            parts,
            difference,
            old,
            new,
            algorithms,
            dropped: Vec::new(),
            operations: Vec::new(),
            loops: Vec::new(),
            active: Vec::new(),
            held: Arc::default(),
            changed_tasks: BTreeSet::new(),
            schedule: Schedule::default(),
            warnings,
        };
        migration.limit_to_forte();
        migration.dropped = migration.dropped_state();
        let graphs = migration.graphs();
        (migration.operations, migration.loops) = rules::operations(&migration, &graphs);
        let drained = migration.links_towards_goals();
        migration.held =
            graphs[0].upstream(migration.stopped().chain(drained.iter().map(|link| link.from.block))).into();
        migration.active = migration.active_devices(&graphs[0], &drained);
        migration.check_runtimes()?;
        migration.changed_tasks = migration.find_changed_tasks(&graphs);
        let mut measured = measured.clone();
        measured.retain(|source, _| !migration.changes_task(source));
        let (order, schedule) = schedule::arrange(&migration, &graphs, &measured);
        migration.operations = reordered(std::mem::take(&mut migration.operations), &order);
        Ok(Migration { schedule, ..migration })
    }

    /// Whether the task with this source runs other blocks, code or parameters afterwards. Its measured time then says
    /// nothing about the new version.
    pub fn changes_task(&self, source: &str) -> bool {
        self.changed_tasks.contains(source)
    }

    fn find_changed_tasks(&self, [old_graph, new_graph]: &[BlockGraph; 2]) -> BTreeSet<String> {
        let Difference { origins, kept, carries, .. } = &self.difference;
        let is_unchanged = |before: &Task, after: &Task| {
            let mut old_blocks = BTreeSet::from_iter(timer_chain(old_graph, &self.old.program, before.timer));
            old_blocks.remove(&before.timer);
            let new_blocks =
                timer_chain(new_graph, &self.new.program, after.timer).into_iter().filter(|id| *id != after.timer);
            let unchanged_origin =
                |id: BlockId| origins[id.index()].filter(|_| kept[id.index()] && !carries.contains_key(&id));
            new_blocks.map(unchanged_origin).collect::<Option<BTreeSet<_>>>() == Some(old_blocks)
        };
        let changes = |before: &&Task| {
            !self.new.policy.tasks.iter().any(|after| after.name == before.name && is_unchanged(before, after))
        };
        self.old.policy.tasks.iter().filter(changes).map(|task| task.name.clone()).collect()
    }

    pub(crate) fn graphs(&self) -> [BlockGraph; 2] {
        [event_graph(self.old.flat(), &self.enforcers[0]), event_graph(self.new.flat(), &self.enforcers[1])]
    }

    /// The priority ceilings of equation 4.9: for each old unit that any of these tasks can reach, the position of the
    /// first that can.
    pub fn ceilings(&self, tasks: &[Task]) -> HashMap<BlockId, usize> {
        if tasks.is_empty() {
            return HashMap::new();
        }
        let graph = event_graph(self.old.flat(), &self.enforcers[0]);
        let chains = tasks
            .iter()
            .enumerate()
            .rev()
            .map(|(rank, task)| (rank, timer_chain(&graph, &self.old.program, task.timer)));
        chains.flat_map(|(rank, chain)| chain.into_iter().map(move |id| (self.difference.old_unit(id), rank))).collect()
    }

    /// The management protocol reaches neither a timer's deadline nor the inside of a composite.
    fn limit_to_forte(&mut self) {
        let flat = self.new.flat();
        for (block, carry) in
            self.difference.carries.iter_mut().filter(|carried| self.new.is_forte(flat.device_of(*carried.0)))
        {
            *carry = if flat.block(*block).enclosed { Carry::default() } else { carry.clone().without_timer() };
        }
    }

    fn dropped_state(&self) -> Vec<(BlockId, StatePart)> {
        let (program, nothing) = (&self.old.program, Carry::default());
        let read: HashSet<(BlockId, u32)> = self.algorithms.iter().flat_map(Algorithm::reads).collect();
        let mut dropped = Vec::new();
        for block in program.flat().ids().filter(|id| self.difference.stays_as(*id).is_none()) {
            let carry = self.difference.successors[block.index()].and_then(|new| self.difference.carries.get(&new));
            let offset = |part: &StatePart| match part {
                StatePart::Variable(name) => program.slot(block, name).map(|slot| slot.variable.offset),
                StatePart::States(_) => Some(0),
                StatePart::RunningTimer => None,
            };
            let parts = carry.unwrap_or(&nothing).leaves_out(program, block).into_iter();
            let unread = parts.filter(|part| offset(part).is_none_or(|offset| !read.contains(&(block, offset))));
            dropped.extend(unread.map(|part| (block, part)));
        }
        dropped
    }

    /// The old blocks that are stopped, with those inside them.
    pub fn stopped(&self) -> impl Iterator<Item = BlockId> {
        let units = self.operations.iter().filter_map(|operation| match (operation.action, operation.target) {
            (Action::Stop, Target::OldBlock(unit)) => Some(unit),
            _ => None,
        });
        units.flat_map(|unit| members(self.old.flat(), unit))
    }

    /// The connections between devices on the ways from a stopped block to a goal. The review of a version takes it that
    /// no event of the old one is still under way there, where one of the new could overtake it.
    fn links_towards_goals(&self) -> Vec<Connection> {
        if !self.old.has_links() {
            return Vec::new();
        }
        let flat = self.old.flat();
        let watched = |plant: &Plant| -> Vec<BlockId> {
            plant.policy.goals.iter().flat_map(|goal| goal.events(plant.flat())).map(|event| event.block).collect()
        };
        let newly_watched = watched(&self.new).into_iter().filter_map(|id| self.difference.origins[id.index()]);
        let graph = event_graph(flat, &self.enforcers[0]).with_data(flat);
        let changed = graph.downstream(self.stopped());
        let matters = graph.upstream(watched(&self.old).into_iter().chain(newly_watched));
        let is_on_the_way = |Connection { from, to }: &Connection| {
            let is_link = flat.device_of(from.block) != flat.device_of(to.block);
            is_link
                && !self.new.is_absent(flat.device_of(from.block))
                && changed[from.block.index()]
                && matters[to.block.index()]
        };
        flat.ids().flat_map(|id| Connection::all_of(flat, id)).filter(is_on_the_way).collect()
    }

    /// Whether an old block sends the same events to the same receivers afterwards.
    fn sends_as_before(&self, block: BlockId) -> bool {
        let Difference { successors, kept, removed, added, .. } = &self.difference;
        successors[block.index()].is_some_and(|successor| {
            kept[successor.index()]
                && removed.iter().all(|connection| connection.from.block != block)
                && added.iter().all(|connection| connection.from.block != successor)
        })
    }

    /// The devices with an operation or a held chain, and those at the end of a link that must be empty: one that is to be
    /// `drained`, or one from a block that sends otherwise afterwards. Any other device can be as far behind as it likes.
    /// A device that the new version does without is never among them.
    fn active_devices(&self, graph: &BlockGraph, drained: &[Connection]) -> Vec<String> {
        let flat = self.old.flat();
        let changing = self.stopped().filter(|block| !self.sends_as_before(*block));
        let receivers = changing.flat_map(|block| graph.receivers(block));
        let receivers = receivers.chain(drained.iter().map(|link| link.to.block));
        let involved = flat.ids().filter(|id| self.held[id.index()]).chain(receivers).map(|id| flat.device_of(id));
        let devices: BTreeSet<&str> =
            involved.chain(self.operations.iter().map(|operation| self.device(operation))).collect();
        devices.into_iter().filter(|device| !self.new.is_absent(device)).map(str::to_owned).collect()
    }

    /// The old blocks that a device takes over from absent ones.
    pub fn orphans<'a>(&'a self, device: &'a str) -> impl Iterator<Item = BlockId> {
        let blocks = self.new.flat().ids().filter(move |id| self.new.flat().device_of(*id) == device);
        let origins = blocks.filter_map(|id| self.difference.origins[id.index()]);
        origins.filter(move |id| {
            Some(self.old.flat().device_of(*id))
                .is_some_and(|old_device| old_device != device && self.new.is_absent(old_device))
        })
    }

    fn check_runtimes(&self) -> Result<(), Diagnostic> {
        if let Some(device) =
            self.old.devices().into_iter().find(|device| self.old.is_forte(device) != self.new.is_forte(device))
        {
            return Err(refusal(format!("{device} cannot change its runtime while the plant runs")));
        }
        match self.active.iter().find(|device| self.new.is_forte(device)) {
            Some(forte) if self.active.len() > 1 => {
                let message = format!(
                    "it changes {}, but {forte} runs FORTE and can switch only by itself",
                    self.active.join(" and ")
                );
                Err(refusal(message).help("change that device in a version of its own"))
            }
            _ => Ok(()),
        }
    }

    /// Whether a new connection takes data to another device, which then keeps a copy of it.
    pub(crate) fn is_mirrored(&self, connection: &Connection) -> bool {
        let flat = self.new.flat();
        !connection.to.kind.is_event() && flat.device_of(connection.from.block) != flat.device_of(connection.to.block)
    }

    /// The connections from an E_RESTART's COLD to blocks without an origin, on one device or on all. Their events are
    /// sent once after the switch.
    pub fn cold_starts(&self, device: Option<&str>) -> impl Iterator<Item = Connection> {
        let flat = self.new.flat();
        let restarts =
            flat.ids().filter(|id| matches!(flat.block(*id).ty.definition.body, Body::Service(Service::Restart)));
        let cold = restarts.filter_map(|id| flat.own_port(id, "COLD", &[PortKind::EventOutput]));
        let connections = cold.flat_map(|from| {
            flat.block(from.block).targets[from.index].iter().map(move |to| Connection { from, to: *to })
        });
        connections.filter(move |Connection { to, .. }| {
            self.difference.origins[to.block.index()].is_none()
                && device.is_none_or(|device| flat.device_of(to.block) == device)
        })
    }

    /// The old variable that is carried over to a new one. Each is a block and an offset in it.
    pub fn source_of(&self, (block, offset): (BlockId, u32)) -> Option<(BlockId, u32)> {
        let carried = self.difference.carries.get(&block).map_or(Some(offset), |carry| carry.source_of(offset));
        self.difference.origins[block.index()].zip(carried)
    }

    /// The device that does an operation. A connection belongs to its destination's.
    pub fn device(&self, operation: &Operation) -> &str {
        let (old, new) = (self.old.flat(), self.new.flat());
        match operation.target {
            Target::OldBlock(block) => old.device_of(block),
            Target::NewBlock(block) => new.device_of(block),
            Target::OldConnection(connection) => old.device_of(connection.to.block),
            Target::NewConnection(connection) => new.device_of(connection.to.block),
            Target::Algorithm(at) => self.algorithms[at].targets().first().map_or("", |block| new.device_of(*block)),
        }
    }

    /// The name of an operation's target: a block's full name, `FROM -> TO`, or an algorithm's name.
    pub fn name(&self, target: Target) -> String {
        let (old, new) = (self.old.flat(), self.new.flat());
        match target {
            Target::OldBlock(block) => old.block(block).name.clone(),
            Target::NewBlock(block) => new.block(block).name.clone(),
            Target::OldConnection(connection) => {
                format!("{} -> {}", old.port_name(connection.from), old.port_name(connection.to))
            }
            Target::NewConnection(connection) => {
                format!("{} -> {}", new.port_name(connection.from), new.port_name(connection.to))
            }
            Target::Algorithm(at) => self.algorithms[at].name.clone(),
        }
    }

    /// What undoes the first `done` operations, each with the position of the one that it undoes.
    pub fn rollback(&self, done: usize) -> impl Iterator<Item = (usize, Operation)> {
        self.operations[..done].iter().enumerate().rev().filter_map(|(at, operation)| Some((at, operation.inverse()?)))
    }

    /// Each part of [`Self::dropped`] in words.
    pub fn dropped_names(&self) -> Vec<String> {
        let describe = |(block, part): &(BlockId, StatePart)| match (&self.old.flat().block(*block).name, part) {
            (block, StatePart::Variable(name)) => format!("{block}.{name}"),
            (block, StatePart::States(names)) => format!("{block}'s ECC state {}", names.join(" or ")),
            (block, StatePart::RunningTimer) => format!("{block}'s running timer"),
        };
        self.dropped.iter().map(describe).collect()
    }

    /// The ports on FORTE devices at which an event could be lost: the inputs of stopped blocks, and the outputs that
    /// are rewired while their blocks run.
    pub fn lossy(&self) -> Vec<String> {
        let (flat, mut ports) = (self.old.flat(), BTreeSet::new());
        let stopped: HashSet<BlockId> = self.stopped().collect();
        for operation in self.operations.iter().filter(|operation| self.old.is_forte(self.device(operation))) {
            match (operation.action, operation.target) {
                (Action::Stop, Target::OldBlock(unit)) => {
                    ports.extend(flat.ports_of(unit, PortKind::EventInput).filter(|port| !flat.event(*port).inner));
                }
                (_, Target::OldConnection(connection))
                    if operation.phase == Phase::Reconf && connection.from.kind.is_event() =>
                {
                    ports.extend((!stopped.contains(&connection.from.block)).then_some(connection.from));
                }
                _ => {}
            }
        }
        ports.into_iter().map(|port| flat.port_name(port)).collect()
    }

    /// Why the migration may not go ahead with no more than this consent. Deadlines are a matter for
    /// [`Schedule::missed`].
    pub fn objection(&self, consent: Consent) -> Option<String> {
        let some = |names: Vec<String>| match names.len().checked_sub(5) {
            Some(more @ 2..) => format!("{} and {more} more", names[..5].join(", ")),
            _ => names.join(", "),
        };
        if !consent.state && !self.dropped.is_empty() {
            let names = some(self.dropped_names());
            return Some(format!("it would drop {names}; carry that over with --transform, or add --drop-state"));
        }
        let lossy = Some(self.lossy()).filter(|ports| !consent.events && !ports.is_empty())?;
        Some(format!("FORTE cannot hold events, so one could be lost at {}; add --allow-event-loss", some(lossy)))
    }
}
