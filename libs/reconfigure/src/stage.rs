//! Carries a migration out for one device.
//!
//! Old blocks are read into images, and new ones are put together in images, apart from the machine. Only the commit
//! changes the machine, and it cannot fail. So the rollback of any operation is to drop the stage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use waterbear_engine::{Attachment, Carry, Machine, Observer, Program, Stimulus, Successor, Time};
use waterbear_model::BlockId;
use waterbear_plant::{Action, Configuration};

use crate::difference::members;
use crate::graft::Graft;
use crate::images::Images;
use crate::legacy::Legacy;
use crate::migration::Migration;
use crate::operation::{Operation, Phase, Target};

/// What one device has to put together. A key is an old block, or after those one of the plant's enforcers, or
/// after those one of the migration's parts.
#[derive(Default)]
struct Needs {
    blocks: BTreeSet<BlockId>,
    algorithms: BTreeSet<usize>,
    keys: BTreeSet<BlockId>,
}

impl Migration {
    /// Lays a device's new configuration out so that the blocks which are kept stay where the running one has them.
    pub fn lay_out(&self, running: &Configuration, mut next: Configuration) -> Configuration {
        let stays = |enforcer: &waterbear_enforce::Enforcer| {
            next.block_of(&enforcer.hash).zip(running.block_of(&enforcer.hash))
        };
        let enforcers: BTreeMap<BlockId, BlockId> = next.enforcers.iter().filter_map(stays).collect();
        Arc::make_mut(&mut next.program).arrange(|block| {
            let origin = match self.difference.origins.get(block.index()) {
                Some(origin) => origin.filter(|_| self.difference.is_kept(block)),
                None => enforcers.get(&block).copied(),
            };
            origin.map(|origin| running.program.base(origin))
        });
        next
    }

    pub(crate) fn enforcer_key(&self, position: usize) -> BlockId {
        BlockId((self.old.flat().blocks.len() + position) as u32)
    }

    fn owner(&self, key: BlockId) -> &str {
        match key.index().checked_sub(self.old.flat().blocks.len()) {
            Some(position) if let Some(enforcer) = self.enforcers[0].get(position) => &enforcer.device,
            Some(position) => &self.parts[position - self.enforcers[0].len()].1,
            None => self.old.flat().device_of(key),
        }
    }

    fn needs(&self, device: Option<&str>) -> Needs {
        let (flat, difference) = (self.new.flat(), &self.difference);
        let here = |block: &BlockId| device.is_none_or(|device| flat.device_of(*block) == device);
        let mirrored =
            difference.added.iter().filter(|connection| self.is_mirrored(connection) && here(&connection.to.block));
        let targets = self.algorithms.iter().flat_map(|algorithm| algorithm.targets());
        let written = difference.carries.keys().copied().chain(targets).filter(here);
        let mut needs = Needs {
            blocks: written.chain(mirrored.map(|connection| connection.from.block)).collect(),
            ..Needs::default()
        };
        // An algorithm sees what earlier ones have made of its targets.
        for (position, algorithm) in self.algorithms.iter().enumerate().rev() {
            if algorithm.targets().iter().any(|target| needs.blocks.contains(target)) {
                needs.algorithms.insert(position);
                needs.blocks.extend(algorithm.targets());
                needs.keys.extend(algorithm.sources());
            }
        }
        needs.keys.extend(needs.blocks.iter().filter_map(|block| difference.origins[block.index()]));
        let arrives = |at: &usize| {
            Some(&*self.enforcers[1][*at].device) == device
                && self.enforcers[0][*at].device != self.enforcers[1][*at].device
                && self.enforcers[0][*at].hash == self.enforcers[1][*at].hash
        };
        needs.keys.extend((0..self.enforcers[0].len()).filter(arrives).map(|at| self.enforcer_key(at)));
        for contract in 0..self.enforcers[0].len() {
            let events = self.inherited_events(contract, device).into_iter();
            needs.keys.extend(events.map(|[event, _]| self.part_key(contract, event, device.is_none())));
        }
        needs
    }
}

/// All that makes a monitor but its name: its type, and the ports that it watches.
fn nameless(program: &Program, monitor: &Attachment) -> (String, Vec<String>) {
    let document = waterbear_model::type_element(&monitor.ty, "").document();
    let triggers = monitor.wiring.iter().flat_map(|wiring| &wiring.triggers).map(|trigger| &trigger.0);
    let ports = monitor.data.iter().chain(triggers).map(|port| program.flat().port_name(*port));
    (document.replacen(&format!("Name=\"{}\"", monitor.ty.name), "", 1), ports.collect())
}

/// Carries a migration out apart from the machine, until the commit. Dropping the stage before that rolls it back.
#[derive(Clone)]
pub struct Stage {
    migration: Arc<Migration>,
    device: Option<String>,
    /// The positions of the operations of RECONF that this device has a part in.
    steps: Vec<usize>,
    old: Images,
    new: Images,
    /// For a new image that takes state over: the key of the old one, and how.
    carries: BTreeMap<BlockId, (BlockId, Carry)>,
    /// The block of the running program that each of this device's enforcers and kept monitors is, by its key.
    enforcers: BTreeMap<BlockId, BlockId>,
    /// The keys that go to each other device, and those that come from it.
    parcels: BTreeMap<String, [Vec<BlockId>; 2]>,
    grafts: Vec<Graft>,
    retired: Vec<BlockId>,
    /// The cold-start events of new blocks.
    starts: Stimulus,
    successor: Successor,
}

impl Stage {
    /// Prepares a migration for a machine that runs one device's share of the plant, or all of it if `device` is
    /// `None`.
    pub fn new(migration: Arc<Migration>, device: Option<&str>, [running, next]: [&Configuration; 2]) -> Stage {
        let (difference, mut needs) = (&migration.difference, migration.needs(device));
        let (old, new) = (&*running.program, &*next.program);
        let mut origins: BTreeMap<BlockId, BlockId> = BTreeMap::new();
        for (block, origin) in new.flat().ids().filter_map(|id| Some((id, difference.origins[id.index()]?))) {
            let displaced = difference.is_kept(block) && old.base(origin) != new.base(block);
            origins.extend((displaced || needs.blocks.contains(&block)).then_some((block, origin)));
        }
        let (mut enforcers, mut sizes, mut in_place) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
        for (position, enforcer) in migration.enforcers[0].iter().enumerate() {
            let (key, [from, to]) = (
                migration.enforcer_key(position),
                [running, next].map(|configuration| configuration.block_of(&enforcer.hash)),
            );
            enforcers.extend(from.map(|from| (key, from)));
            match to {
                Some(to) if from.is_some_and(|from| old.base(from) == new.base(to)) => _ = in_place.insert(to),
                Some(to) => _ = (origins.insert(to, key), sizes.insert(key, new.initial_image(to))),
                None => {}
            }
        }
        for (position, (contract, _)) in migration.parts.iter().enumerate().filter(|(_, part)| Some(&*part.1) == device)
        {
            let key = migration.enforcer_key(migration.enforcers[0].len() + position);
            enforcers.extend(running.block_of(&migration.enforcers[0][*contract].hash).map(|from| (key, from)));
        }
        let graft = |contract| Graft::new(&migration, contract, device, [running, next]);
        let grafts = Vec::from_iter((0..migration.enforcers[0].len()).filter_map(graft));
        sizes.extend(grafts.iter().flat_map(|graft| &graft.blanks).map(|(key, image)| (*key, &image[..])));
        needs.keys.extend(origins.values());
        needs.keys.retain(|key| key.index() < old.flat().blocks.len() || sizes.contains_key(key));
        let mut stage = Stage {
            steps: steps(&migration, device, &needs),
            old: Images::default(),
            new: Images::default(),
            carries: BTreeMap::new(),
            enforcers,
            parcels: parcels(&migration, device, &needs),
            grafts: grafts.clone(),
            retired: Vec::new(),
            starts: Stimulus {
                events: migration.cold_starts(device).map(|connection| connection.to).collect(),
                values: Vec::new(),
            },
            successor: Successor::new(next.program.clone()),
            device: device.map(str::to_owned),
            migration: migration.clone(),
        };
        needs
            .keys
            .iter()
            .for_each(|key| stage.old.push(*key, sizes.get(key).copied().unwrap_or_else(|| old.initial_image(*key))));
        for block in (0..new.block_count() as u32).map(BlockId) {
            let stays = if block.index() < difference.origins.len() {
                difference.is_kept(block)
            } else {
                in_place.contains(&block)
            };
            if !stays || origins.contains_key(&block) {
                stage.new.push(block, new.initial_image(block));
            }
        }
        let is_retired =
            |id: &BlockId| old.is_timer(*id) && difference.stays_as(*id).is_none_or(|new| origins.contains_key(&new));
        stage.retired = old.flat().ids().filter(is_retired).collect();
        let carry = |block| difference.carries.get(&block).cloned().unwrap_or_else(|| Carry::whole(new, block));
        stage.carries = origins.into_iter().map(|(block, key)| (block, (key, carry(block)))).collect();
        stage.keep_monitors(old, new);
        stage
    }

    /// A wired monitor has a past that the plant's values do not tell, so one that is unchanged goes on from its state,
    /// whatever its goal is called now.
    fn keep_monitors(&mut self, old: &Program, new: &Program) {
        let wired = || old.attachments().enumerate().filter(|(_, attachment)| attachment.wiring.is_some());
        for (position, monitor) in new.attachments().enumerate().filter(|(_, attachment)| attachment.wiring.is_some()) {
            let (to, key) = (
                new.attached_block(position),
                self.migration.enforcer_key(self.migration.enforcers[0].len() + self.migration.parts.len() + position),
            );
            let is_unchanged = |at: usize| old.fingerprint(old.attached_block(at)) == new.fingerprint(to);
            let namesake = wired().find(|(at, attachment)| attachment.name == monitor.name && is_unchanged(*at));
            let renamed = || {
                let wanted = nameless(new, monitor);
                let is_gone = |name: &str| new.attachments().all(|attachment| attachment.name != name);
                wired().find(|(_, attachment)| is_gone(&attachment.name) && nameless(old, attachment) == wanted)
            };
            if let Some(from) = namesake.or_else(renamed).map(|(at, _)| old.attached_block(at)) {
                self.old.push(key, new.initial_image(to));
                self.enforcers.insert(key, from);
                self.carries.insert(to, (key, Carry::whole(new, to)));
            }
        }
    }

    /// The migration that the stage carries out.
    pub fn migration(&self) -> &Arc<Migration> {
        &self.migration
    }

    /// The program that the commit leads to. After the commit, it is the program that the machine has left.
    pub fn program(&self) -> &Arc<Program> {
        self.successor.program()
    }

    /// The operations of RECONF that this device has a part in, in their order.
    pub fn steps(&self) -> impl ExactSizeIterator<Item = &Operation> {
        self.steps.iter().map(|at| &self.migration.operations[*at])
    }

    /// The operation at this position among [`Self::steps`], or `None` past the end.
    pub fn step(&self, position: usize) -> Option<&Operation> {
        self.steps.get(position).map(|at| &self.migration.operations[*at])
    }

    /// What has been put together for a new block that has been written.
    pub fn image(&self, block: BlockId) -> Option<&[u64]> {
        self.new.has(block).then(|| &self.new[&block])
    }

    fn local(&self, key: BlockId) -> BlockId {
        self.enforcers.get(&key).copied().unwrap_or(key)
    }

    /// Another device's images have been claimed when they arrived.
    fn read(&mut self, key: BlockId, machine: &Machine) {
        if self.old.claim(key) {
            let block = self.local(key);
            self.old[&key].copy_from_slice(machine.image(block));
        }
    }

    fn carry(&mut self, block: BlockId, machine: &Machine) {
        if self.new.claim(block)
            && let Some(key) = self.carries.get(&block).map(|carried| carried.0)
        {
            self.read(key, machine);
            self.carries[&block].1.apply(&self.old[&key], &mut self.new[&block], machine.now());
        }
    }

    /// Does the step at this position. No chain may reach a block that has been stopped, until the commit.
    pub fn perform(&mut self, position: usize, machine: &Machine) -> Result<(), String> {
        let migration = self.migration.clone();
        match migration.operations[self.steps[position]] {
            Operation { action: Action::Read, target: Target::OldBlock(unit), .. } => {
                members(migration.old.flat(), unit).for_each(|block| self.read(block, machine));
            }
            Operation { action: Action::Write, target: Target::NewBlock(unit), .. } => {
                members(migration.new.flat(), unit).for_each(|block| self.carry(block, machine));
            }
            Operation { target: Target::Algorithm(at), .. } => {
                let algorithm = &migration.algorithms[at];
                algorithm.sources().into_iter().for_each(|block| self.read(block, machine));
                algorithm.targets().into_iter().for_each(|block| self.carry(block, machine));
                algorithm.run(&self.old, &mut self.new).map_err(|fault| fault.to_string())?;
            }
            // The new program has its connections, and stopping and starting are up to whoever runs the machine.
            _ => {}
        }
        Ok(())
    }

    /// The state that each other device needs from this one.
    pub fn parcels<'a>(&'a self, machine: &'a Machine) -> impl Iterator<Item = (&'a str, Vec<u64>)> {
        let words = |keys: &[BlockId]| keys.iter().flat_map(|key| machine.image(self.local(*key))).copied().collect();
        let due = self.parcels.iter().filter(|(_, [out, _])| !out.is_empty());
        due.map(move |(device, [out, _])| (&**device, words(out)))
    }

    /// Whether state from another device is still due.
    pub fn awaits_parcels(&self) -> bool {
        self.parcels.values().any(|[_, due]| !due.is_empty())
    }

    /// Goes on without the parcels that are still due. Their blocks start afresh.
    pub fn give_up_parcels(&mut self) {
        self.parcels.values_mut().flat_map(|[_, due]| due.drain(..)).for_each(|key| _ = self.old.claim(key));
    }

    /// Takes another device's parcel. `clocks` are that device's time when it sent it, and this one's now.
    pub fn receive(&mut self, device: &str, mut words: &[u64], clocks: [Time; 2]) -> Result<(), String> {
        let keys = self.parcels.get_mut(device).map(|[_, due]| std::mem::take(due)).unwrap_or_default();
        if keys.iter().map(|key| self.old[key].len()).sum::<usize>() != words.len() {
            return Err(format!("the state from {device} is not what the plan says"));
        }
        for key in keys {
            let (image, rest) = words.split_at(self.old[&key].len());
            self.take_image(key, image, clocks, false);
            words = rest;
        }
        Ok(())
    }

    fn take_image(&mut self, key: BlockId, words: &[u64], clocks: [Time; 2], is_stale: bool) {
        self.old.claim(key);
        let (image, old) = (&mut self.old[&key], &self.migration.old);
        image.copy_from_slice(words);
        if key.index() < old.flat().blocks.len() {
            old.program.retime(key, image, clocks, is_stale);
        } else if let Some((enforcer, _)) = self.carries.iter().find(|(_, (origin, _))| *origin == key) {
            self.successor.program().retime(*enforcer, image, clocks, is_stale);
        }
    }

    /// Takes the state that an absent device left behind. Its timers go on with the time that they had left then.
    pub fn inherit(&mut self, device: &str, legacy: &Legacy, now: Time) {
        let migration = self.migration.clone();
        let blocks = migration.old.flat().ids().map(|id| (id, Legacy::name(&migration.old.program, id)));
        let enforcers = migration.enforcers[0]
            .iter()
            .enumerate()
            .map(|(at, enforcer)| (migration.enforcer_key(at), enforcer.hash.clone()));
        let parts = (migration.enforcers[0].len()..).zip(&migration.parts);
        let parts = parts
            .map(|(at, (contract, _))| (migration.enforcer_key(at), migration.enforcers[0][*contract].hash.clone()));
        for (key, name) in
            blocks.chain(enforcers).chain(parts).filter(|named_key| migration.owner(named_key.0) == device)
        {
            let fits = |words: &&Vec<u64>| self.old.has(key) && self.old[&key].len() == words.len();
            if let Some(words) = legacy.images.get(&name).filter(fits) {
                self.take_image(key, words, [legacy.now, now], true);
            }
        }
    }

    /// Moves a machine that is between two chains on to the new version. It queues the new blocks' cold start.
    pub fn commit(&mut self, machine: &mut Machine, observer: &mut impl Observer) {
        let migration = self.migration.clone();
        let flat = migration.new.flat();
        let mut position = 0;
        while let Some(block) = self.new.block(position) {
            position += 1;
            self.carry(block, machine);
            if self.program().is_timer(block)
                && self.device.as_ref().is_some_and(|device| device != flat.device_of(block))
            {
                self.new[&block][0] = 0;
            }
        }
        let grafts = std::mem::take(&mut self.grafts);
        for (key, _) in grafts.iter().flat_map(|graft| &graft.blanks) {
            if self.enforcers.contains_key(key) {
                self.read(*key, machine);
            }
        }
        let fresh = Vec::from_iter(grafts.iter().map(|graft| graft.position));
        machine.adopt_with_enforcers(&mut self.successor, &self.retired, self.new.iter(), &fresh, observer);
        grafts.iter().rev().for_each(|graft| graft.take(&self.old, machine, observer));
        self.grafts = grafts;
        machine.stimulate(&self.starts, observer);
    }
}

fn steps(migration: &Migration, device: Option<&str>, needs: &Needs) -> Vec<usize> {
    let concerns = |operation: &Operation| match operation.target {
        Target::Algorithm(at) => needs.algorithms.contains(&at),
        _ => operation.phase == Phase::Reconf && device.is_none_or(|device| migration.device(operation) == device),
    };
    (0..migration.operations.len()).filter(|at| concerns(&migration.operations[*at])).collect()
}

fn parcels(migration: &Migration, device: Option<&str>, needs: &Needs) -> BTreeMap<String, [Vec<BlockId>; 2]> {
    let Some(device) = device.filter(|device| migration.active.iter().any(|active| active == device)) else {
        return BTreeMap::new();
    };
    let held_by = |keys: &BTreeSet<BlockId>, owner: &str| {
        keys.iter().copied().filter(|key| migration.owner(*key) == owner).collect()
    };
    let both = |other: &String| {
        (other.clone(), [held_by(&migration.needs(Some(other)).keys, device), held_by(&needs.keys, other)])
    };
    migration.active.iter().filter(|other| *other != device).map(both).collect()
}
