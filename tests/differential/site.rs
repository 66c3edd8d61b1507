//! A plant on the devices that agents run, with their schedulers, their links and their drivers, in virtual time.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use waterbear_device::{Conclusion, Device, Message, Share, Surroundings, Switch};
use waterbear_drivers::{Drivers, Field, Settings};
use waterbear_engine::{Machine, Observer, Role, Sent, Time};
use waterbear_model::PortKind;
use waterbear_plant::{Change, Plant};
use waterbear_reconfigure::Migration;
use waterbear_sketch::{configure, configure_device, stimulus};

use crate::equipment::{Equipment, PINS};
use crate::plants::{LEVELS, Sketch};

/// What a plant's surroundings keep to, because a verdict assumes it.
#[derive(Clone, Copy)]
pub struct Manners {
    /// Chains take no time, so timers fire when they are due.
    pub punctual: bool,
    pub restarts: bool,
}

struct Node {
    device: Device,
    share: Share,
    field: Field,
    plant: Arc<Plant>,
    /// The version that its switch leads to.
    next: Option<Arc<Plant>>,
}

type Links = BTreeMap<(String, String), VecDeque<Message>>;

struct Outside<'a> {
    name: &'a str,
    equipment: &'a mut Equipment,
    links: &'a mut Links,
    field: &'a mut Field,
    versions: (&'a mut Arc<Plant>, &'a mut Option<Arc<Plant>>),
}

fn follow(field: &mut Field, plant: &Plant, device: &str) {
    let terminals = plant.terminals.all.iter().filter(|terminal| plant.flat().device_of(terminal.block) == device);
    field.follow(terminals, |_| false, true);
}

impl Observer for Outside<'_> {
    fn sent(&mut self, event: &Sent) {
        self.equipment.sent(event);
    }

    fn requested(&mut self, event: &Sent) {
        self.equipment.requested(event);
        self.field.request(event);
    }
}

impl Surroundings for Outside<'_> {
    fn post(&mut self, device: &str, message: Message) -> bool {
        self.links.entry((self.name.to_owned(), device.to_owned())).or_default().push_back(message);
        true
    }

    fn ended(&mut self, _: u64, _: Vec<String>) {}

    fn switching(&mut self) {
        if let Some(next) = self.versions.1.take() {
            follow(self.field, &next, self.name);
            *self.versions.0 = next;
        }
    }

    fn concluded(&mut self, _: Conclusion) {
        *self.versions.1 = None;
    }
}

pub struct Site {
    pub equipment: Equipment,
    plant: Arc<Plant>,
    contracts: String,
    nodes: BTreeMap<String, Node>,
    links: Links,
    clock: Arc<AtomicU64>,
    pub manners: Manners,
    exclusive: bool,
    switches: [bool; 2],
    rng: fastrand::Rng,
}

impl Site {
    pub fn new(plant: &Arc<Plant>, sketch: &Sketch, manners: Manners, seed: u64) -> Site {
        let (contracts, nodes, links, clock, switches) = Default::default();
        let (equipment, exclusive, rng) =
            (Equipment::new(sketch.hazard), sketch.exclusive, fastrand::Rng::with_seed(seed));
        let mut site =
            Site { equipment, plant: plant.clone(), contracts, nodes, links, clock, manners, exclusive, switches, rng };
        site.restart(&plant.devices());
        site
    }

    fn on<T>(&mut self, name: &str, job: impl FnOnce(&mut Device, &mut Outside) -> T) -> T {
        let Node { device, field, plant, next, .. } = self.nodes.get_mut(name).unwrap();
        job(
            device,
            &mut Outside {
                name,
                equipment: &mut self.equipment,
                links: &mut self.links,
                field,
                versions: (plant, next),
            },
        )
    }

    fn names(&self) -> Vec<String> {
        self.nodes.keys().cloned().collect()
    }

    fn host(&self, block: &str) -> String {
        self.plant.flat().device_of(self.plant.flat().blocks_named(block).next().unwrap()).to_owned()
    }

    /// Each device keeps what an agent's checkpoint has, and loses what it had yet to send.
    fn restart(&mut self, devices: &[&str]) {
        let plant = self.plant.clone();
        for &name in devices {
            let share = Share::new(&plant, name, configure_device(&plant, &self.contracts, Some(name)));
            let mut machine = Machine::new(share.configuration.program.clone());
            if let Some(earlier) = self.nodes.get(name).map(|node| node.device.machine()) {
                for retained in
                    plant.policy.retained.iter().filter(|retained| plant.flat().device_of(retained.block) == name)
                {
                    machine.set_named(
                        retained.block,
                        &retained.variable,
                        &earlier.named(retained.block, &retained.variable).unwrap(),
                    );
                }
                earlier
                    .attachment_states(Role::Enforcer)
                    .for_each(|(name, state)| machine.restore_enforcer(name, state));
                (0..share.configuration.program.attachments().count())
                    .for_each(|position| machine.doubt_clocks(position));
            }
            let (clock, mut rng, punctual) = (self.clock.clone(), self.rng.fork(), self.manners.punctual);
            let read = move || {
                Time(clock.fetch_add(if punctual || rng.u8(..6) > 0 { 0 } else { rng.u64(..1_500_000) }, Relaxed))
            };
            let (device, mut field) = (
                Device::new(name, self.rng.u64(1..), &share, machine, read),
                Field::new(Drivers::new(Settings::default(), None), name),
            );
            follow(&mut field, &plant, name);
            self.nodes.insert(name.to_owned(), Node { device, share, field, plant: plant.clone(), next: None });
            self.links.retain(|(from, _), _| from != name);
        }
        if devices.contains(&&*self.host("S0")) {
            self.switches = [false; 2];
        }
        // The pins' device comes first, so that nothing reaches a pin that still counts as on.
        let mut order = devices.to_vec();
        order.sort_by_key(|name| *name != self.host("A"));
        order
            .into_iter()
            .for_each(|name| self.on(name, |device, outside| (device.tick(outside), device.start(outside)).1));
    }

    /// Sends a block's event, unless a switch holds it. Returns whether it has.
    fn send(&mut self, line: &str) -> bool {
        let name = self.host(line.split('.').next().unwrap());
        let event = stimulus(&self.nodes[&name].plant, line);
        self.on(&name, |device, outside| {
            (!device.holds(event.events[0].block)).then(|| device.inject(&event, outside)).is_some()
        })
    }

    /// Lets some time pass, but not beyond a deadline, and fires what is due.
    fn wait(&mut self) {
        let rest = self.nodes.values_mut().filter_map(|node| node.device.rest()).min();
        self.clock.fetch_add(rest.map_or(u64::MAX, |rest| rest.0).min(self.rng.u64(..4_000_000)), Relaxed);
        let mut names = self.names();
        self.rng.shuffle(&mut names);
        for name in names {
            for _ in 0..8 {
                if !self.on(&name, |device, outside| (device.tick(outside), device.rest() == Some(Time(0))).1) {
                    break;
                }
            }
        }
    }

    fn deliver(&mut self) {
        let busy = self.links.iter_mut().filter(|link| !link.1.is_empty()).collect::<Vec<_>>();
        if let Some(((from, to), queue)) = self.rng.choice(busy) {
            let (from, to, message) = (from.clone(), to.clone(), queue.pop_front().unwrap());
            self.on(&to, |device, outside| device.receive((&from, 1), message, outside));
        }
        for name in self.names() {
            self.on(&name, |device, outside| {
                let answer = outside.field.next(device.machine(), |block| device.holds(block));
                answer.into_iter().for_each(|stimulus| device.inject(&stimulus, outside));
            });
        }
    }

    fn sense(&mut self) {
        let (switch, closed) = (self.rng.usize(..3), self.rng.bool());
        if switch == 2 {
            let level = self.rng.choice(LEVELS).unwrap();
            self.send(&format!("Level.IND IN={level}"));
        } else if !(self.exclusive && closed && self.switches[1 - switch])
            && self.send(&format!("S{switch}.IND IN={closed}"))
        {
            self.switches[switch] = closed;
        }
    }

    fn confirm(&mut self) {
        let pin = self.rng.usize(..2);
        let held = |site: &Site| {
            let node = &site.nodes[&site.host("A")];
            node.device
                .holds(node.plant.flat().port(&format!("{}.CNF", PINS[pin]), &[PortKind::EventOutput]).unwrap().block)
        };
        if self.equipment.owed[pin] > 0 && !held(self) {
            self.equipment.confirm(pin);
            self.send(&format!("{}.CNF", PINS[pin]));
        }
    }

    /// Spells in which messages come quickly alternate with those in which they lag.
    pub fn run(&mut self, steps: usize) {
        let mut pace = 0;
        for step in 0..steps {
            pace = if step % 25 == 0 { self.rng.choice([1, 6, 20]).unwrap() } else { pace };
            match self.rng.usize(..10 + pace) {
                _ if self.manners.restarts && self.rng.u8(..60) == 0 => self.reboot(),
                0..3 => self.wait(),
                3..7 => self.sense(),
                7..10 => self.confirm(),
                _ => self.deliver(),
            }
            self.equipment.pass(self.nodes[&self.host("A")].device.machine().now());
        }
    }

    /// All devices restart, or one that keeps a variable.
    fn reboot(&mut self) {
        let plant = self.plant.clone();
        match plant.policy.retained.first().filter(|_| self.rng.bool()) {
            Some(retained) => self.restart(&[plant.flat().device_of(retained.block)]),
            None => self.restart(&plant.devices()),
        }
    }

    /// The memory of all devices, as a validator gets it.
    pub fn snapshot(&self) -> Vec<u64> {
        let parts = self
            .nodes
            .iter()
            .map(|(name, node)| (&**name, &node.share.configuration, node.device.machine().snapshot()));
        configure(&self.plant, &self.contracts).assemble(parts.collect()).unwrap()
    }

    pub fn enforce(&mut self, contracts: &str) {
        self.contracts = contracts.to_owned();
        for name in self.names() {
            let share = Share::new(&self.plant, &name, configure_device(&self.plant, contracts, Some(&name)));
            let change = Change::between(&self.nodes[&name].share.configuration, &share.configuration);
            self.nodes.get_mut(&name).unwrap().share = share;
            self.on(&name, |device, outside| device.exchange(&change, outside));
        }
    }

    /// Takes the plant to another version while it runs. Returns whether every device has switched.
    pub fn migrate(&mut self, migration: &Arc<Migration>) -> bool {
        let restarts = std::mem::replace(&mut self.manners.restarts, false);
        for (name, node) in &mut self.nodes {
            let next = migration.lay_out(&node.share.configuration, configure_device(&migration.new, "", Some(name)));
            node.device.prepare(Switch::new(
                1,
                migration.clone(),
                name,
                &node.share,
                Share::new(&migration.new, name, next),
                false,
            ));
            node.next = Some(migration.new.clone());
        }
        let is_active = |name: &String| migration.active.is_empty() || migration.active.contains(name);
        self.names()
            .into_iter()
            .filter(is_active)
            .for_each(|name| self.on(&name, |device, outside| device.begin(outside)));
        let has_switched = |node: &Node| Arc::ptr_eq(&node.plant, &migration.new);
        for _ in 0..2000 {
            if self.nodes.values().any(has_switched) {
                self.names()
                    .into_iter()
                    .filter(|name| !is_active(name))
                    .for_each(|name| self.on(&name, |device, outside| device.learn(Ok(()), outside)));
            }
            if self.nodes.values().all(|node| node.next.is_none()) {
                break;
            }
            self.run(1);
        }
        (self.plant, self.manners.restarts) = (migration.new.clone(), restarts);
        self.nodes.values().all(has_switched)
    }
}
