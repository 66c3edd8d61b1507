//! Finds devices for the movable blocks of those that are absent.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_enforce::{Coordination, Enforcer};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Configuration, Connection, Movable, Plant};

/// The most assignments that are tried. The best one so far is then taken.
const MAX_STEPS: usize = 100_000;

/// Bytes of memory, and enforcers.
type Room = [usize; 2];

/// The blocks that have no device, the groups that leave the one that runs them, and the connections between devices.
type Cost = [usize; 3];

/// The other end of a connection.
#[derive(Clone, Copy)]
enum Neighbour<'a> {
    Device(&'a str),
    /// The position of a group that is placed earlier.
    Group(usize),
}

/// Movable blocks that a goal or a contract ties to one device.
#[derive(Default)]
struct Group<'a> {
    members: Vec<&'a Movable>,
    needs: Room,
    /// The device that runs them now.
    present: &'a str,
    /// The devices with another part of their contracts, where those would then no longer coordinate.
    barred: Vec<String>,
    /// The likeliest first.
    hosts: Vec<&'a str>,
    neighbours: Vec<Neighbour<'a>>,
}

impl Group<'_> {
    fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.members.iter().flat_map(|movable| &movable.blocks).copied()
    }
}

#[derive(Default)]
pub(crate) struct Placement {
    pub(crate) moved: BTreeMap<String, String>,
    /// Why each of the others stays where it is.
    pub(crate) left: Vec<String>,
}

/// Whether the parts of an enforcer can each go to another device. A claim that is on at rest is not ended by writing its pins
/// off, so no standby could make sure of it.
fn is_divisible(enforcer: &Enforcer) -> bool {
    let is_safe = |coordination: &Coordination| !coordination.needs_steady_devices();
    enforcer.automaton.coordination().is_some_and(is_safe) && enforcer.automaton.immobility().is_none()
}

/// The blocks that each monitor and each enforcer watches, with its name. Of one that can be split in another way, each
/// device's are a tie of their own.
fn ties(plant: &Plant, configuration: &Configuration) -> Vec<(String, Vec<BlockId>)> {
    let blocks = |events: Vec<Port>| events.into_iter().map(|event| event.block).collect();
    let parts = |name: String, events: Vec<Port>, is_divisible: bool| {
        let mut parts = BTreeMap::<&str, Vec<BlockId>>::new();
        for event in events {
            parts
                .entry(if is_divisible { plant.flat().device_of(event.block) } else { "" })
                .or_default()
                .push(event.block);
        }
        parts.into_values().map(move |blocks| (name.clone(), blocks))
    };
    let goals = plant
        .policy
        .goals
        .iter()
        .flat_map(|goal| parts(format!("goal {}", goal.name), goal.events(plant.flat()), goal.order().is_empty()));
    let bounds = plant.policy.bounds.iter().map(|bound| (format!("goal {}", bound.name), blocks(bound.events())));
    let enforcers = configuration.enforcers.iter();
    let contracts = enforcers.flat_map(|enforcer| {
        parts(format!("contract {}", enforcer.name()), enforcer.automaton.events().collect(), is_divisible(enforcer))
    });
    goals.chain(bounds).chain(contracts).collect()
}

fn groups<'a>(
    plant: &'a Plant,
    configuration: &Configuration,
    absent: &BTreeSet<String>,
    left: &mut Vec<String>,
) -> Vec<Group<'a>> {
    let orphans = plant.movables.iter().filter(|movable| absent.contains(&movable.home));
    let mut groups: Vec<Group> = orphans.map(|movable| Group { members: vec![movable], ..Group::default() }).collect();
    let ties = ties(plant, configuration);
    for (_, tied) in &ties {
        let joined = groups.extract_if(.., |group| group.blocks().any(|block| tied.contains(&block)));
        let members: Vec<&Movable> = joined.flat_map(|group| group.members).collect();
        groups.extend((!members.is_empty()).then(|| Group { members, ..Group::default() }));
    }
    groups.retain_mut(|group| {
        let blocks: BTreeSet<BlockId> = group.blocks().collect();
        let split = ties.iter().find(|(_, tied)| {
            tied.iter().any(|block| blocks.contains(block)) && !tied.iter().all(|block| blocks.contains(block))
        });
        left.extend(
            split.map(|(tie, _)| format!("{tie} ties {} to a block that is not movable", group.members[0].name)),
        );
        let enforcers = configuration
            .enforcers
            .iter()
            .filter(|enforcer| enforcer.automaton.events().any(|event| blocks.contains(&event.block)));
        let spanning = enforcers.clone().filter_map(|enforcer| enforcer.automaton.coordination());
        let barred =
            spanning.filter(|all| all.devices.len() == 2 || !all.watchdogs.is_empty()).flat_map(|all| &all.devices);
        let present = plant.flat().device_of(group.members[0].blocks[0]);
        group.barred = barred.filter(|device| *device != present).cloned().collect();
        group.needs =
            [blocks.iter().map(|block| 8 * plant.program.initial_image(*block).len()).sum(), enforcers.count()];
        group.present = present;
        split.is_none()
    });
    groups.sort_by_key(|group| std::cmp::Reverse(group.needs));
    groups
}

/// What each device has left if none of the groups is on it.
fn spare_room<'a>(plant: &'a Plant, configuration: &Configuration, groups: &[Group]) -> BTreeMap<&'a str, Room> {
    let room = |device: &'a str| {
        let (limits, mut used) =
            (plant.manifest.limits(device), [plant.program.memory_bytes(device), configuration.hashes(device).len()]);
        for group in groups.iter().filter(|group| group.present == device) {
            used = [0, 1].map(|at| used[at].saturating_sub(group.needs[at]));
        }
        let limits = [limits.max_memory_kib.map(|kib| kib.saturating_mul(1024)), limits.max_enforcers];
        (device, [0, 1].map(|at| limits[at].unwrap_or(usize::MAX).saturating_sub(used[at])))
    };
    plant.devices().into_iter().map(room).collect()
}

fn introduce_neighbours<'a>(plant: &'a Plant, groups: &mut [Group<'a>]) {
    let members = groups.iter().enumerate().flat_map(|(at, group)| group.blocks().map(move |block| (block, at)));
    let (flat, group_of): (_, BTreeMap<BlockId, usize>) = (plant.flat(), members.collect());
    for Connection { from, to } in flat.ids().flat_map(|id| Connection::all_of(flat, id)) {
        for (end, other) in [(from.block, to.block), (to.block, from.block)] {
            match (group_of.get(&end), group_of.get(&other)) {
                (Some(group), None) => groups[*group].neighbours.push(Neighbour::Device(flat.device_of(other))),
                (Some(group), Some(other)) if other < group => groups[*group].neighbours.push(Neighbour::Group(*other)),
                _ => {}
            }
        }
    }
}

/// First the device that runs them already, then the emptiest.
fn hosts<'a>(group: &Group, room: &BTreeMap<&'a str, Room>) -> Vec<&'a str> {
    let fits = |device: &&str| group.members.iter().all(|movable| movable.hosts.iter().any(|host| host == device));
    let mut hosts: Vec<&str> = room.keys().copied().filter(fits).collect();
    hosts.retain(|host| group.barred.iter().all(|barred| barred != host));
    hosts.sort_by_key(|host| std::cmp::Reverse((*host == group.present, room[host])));
    hosts
}

/// Looks for the assignment with the least cost.
struct Search<'a> {
    groups: &'a [Group<'a>],
    room: BTreeMap<&'a str, Room>,
    chosen: Vec<Option<&'a str>>,
    best: (Cost, Vec<Option<&'a str>>),
    steps: usize,
}

impl Search<'_> {
    fn crossings(&self, group: &Group, host: &str) -> usize {
        let elsewhere = |neighbour: &Neighbour| match *neighbour {
            Neighbour::Device(device) => device != host,
            Neighbour::Group(at) => self.chosen[at] != Some(host),
        };
        group.neighbours.iter().filter(|neighbour| elsewhere(neighbour)).count()
    }

    fn go_on(&mut self, cost @ [unplaced, displaced, crossings]: Cost) {
        self.steps += 1;
        if cost >= self.best.0 || (self.steps > MAX_STEPS && !self.best.1.is_empty()) {
            return;
        }
        let Some(group) = self.groups.get(self.chosen.len()) else {
            self.best = (cost, self.chosen.clone());
            return;
        };
        let mut hosts: Vec<_> = group
            .hosts
            .iter()
            .map(|host| (usize::from(*host != group.present), self.crossings(group, host), *host))
            .collect();
        hosts.sort_by_key(|option| (option.0, option.1));
        for (moves, crossed, host) in hosts {
            let before = self.room[host];
            if let [Some(bytes), Some(enforcers)] = [0, 1].map(|at| before[at].checked_sub(group.needs[at])) {
                self.room.insert(host, [bytes, enforcers]);
                self.chosen.push(Some(host));
                self.go_on([unplaced, displaced + moves, crossings + crossed]);
                self.chosen.pop();
                self.room.insert(host, before);
            }
        }
        self.chosen.push(None);
        self.go_on([unplaced + group.blocks().count(), displaced, crossings]);
        self.chosen.pop();
    }
}

/// `configuration` is that of all devices. Those that are `excluded` get no blocks.
pub(crate) fn place(
    plant: &Plant,
    configuration: &Configuration,
    absent: &BTreeSet<String>,
    excluded: &BTreeSet<String>,
) -> Placement {
    let mut placement = Placement::default();
    let mut groups = groups(plant, configuration, absent, &mut placement.left);
    let mut room = spare_room(plant, configuration, &groups);
    room.retain(|device, _| !absent.contains(*device) && !excluded.contains(*device));
    groups.iter_mut().for_each(|group| group.hosts = hosts(group, &room));
    introduce_neighbours(plant, &mut groups);
    let mut search =
        Search { groups: &groups, room, chosen: Vec::new(), best: ([usize::MAX; 3], Vec::new()), steps: 0 };
    search.go_on([0; 3]);
    for (group, host) in groups.iter().zip(search.best.1) {
        let lack = if group.hosts.is_empty() { "can take" } else { "has room for" };
        match host {
            Some(host) => {
                placement.moved.extend(group.members.iter().map(|movable| (movable.name.clone(), host.to_owned())))
            }
            None if group.hosts.is_empty() && !group.barred.is_empty() => placement.left.push(format!(
                "no device that is left can take {}, whose contract has another part on {}",
                group.members[0].name,
                group.barred.join(" and ")
            )),
            None => placement.left.push(format!("no device that is left {lack} {}", group.members[0].name)),
        }
    }
    placement
}
