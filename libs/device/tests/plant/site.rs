//! Devices, the links between them and their clock, all under a test's control.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use waterbear_device::{Abort, Conclusion, Device, Inbox, Message, Outbox, Share, Surroundings, Switch};
use waterbear_engine::{Fault, Machine, Observer, Sent, Time, json};
use waterbear_model::{BlockId, PortKind};
use waterbear_plant::Plant;
use waterbear_reconfigure::Migration;
use waterbear_sketch::{configure_device, stimulus};

#[derive(Clone, Debug)]
pub struct Event {
    pub chain: u64,
    pub new: bool,
    pub port: String,
    pub data: Vec<i64>,
}

#[derive(Default)]
pub struct Link {
    outbox: Outbox,
    inbox: Inbox,
    /// On the connection, and on their way back over it.
    sent: VecDeque<(u64, Message)>,
    acknowledgements: VecDeque<u64>,
    /// The chain that each message belongs to, by its number.
    chains: Vec<u64>,
}

#[derive(Default)]
pub struct World {
    pub links: BTreeMap<(String, String), Link>,
    pub events: Vec<Event>,
    pub faults: Vec<String>,
    pub ended: Vec<u64>,
    pub outcomes: BTreeMap<String, Result<Time, String>>,
    pub aborts: Vec<Abort>,
    /// The goals that have been violated, and the pins that have yet to confirm.
    pub alarms: Vec<String>,
    pub unwritten: Vec<BlockId>,
    /// The devices that run the new version.
    pub switched: Vec<String>,
    /// The device and the chain that are running.
    device: String,
    chain: u64,
}

impl World {
    /// The messages for a device so far.
    pub fn posted_to(&self, device: &str) -> usize {
        self.links.iter().filter(|((_, to), _)| to == device).map(|(_, link)| link.chains.len()).sum()
    }
}

impl Observer for World {
    fn sent(&mut self, event: &Sent) {
        let data = event.data().map(|(_, value)| value.words[0] as i64).collect();
        let (port, new) = (event.name().replace("App.", ""), self.switched.contains(&self.device));
        self.events.push(Event { chain: self.chain, new, port, data });
    }

    fn fault(&mut self, fault: Fault) {
        self.faults.push(fault.to_string());
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.alarms.extend(violated.then(|| name.to_owned()));
    }
}

impl Surroundings for World {
    fn post(&mut self, device: &str, message: Message) -> bool {
        let link = self.links.entry((self.device.clone(), device.to_owned())).or_default();
        link.outbox.push(message).then(|| link.chains.push(self.chain)).is_some()
    }

    fn is_written(&mut self, pin: BlockId) -> bool {
        !self.unwritten.contains(&pin)
    }

    fn ended(&mut self, caller: u64, _: Vec<String>) {
        self.ended.push(caller);
    }

    fn switching(&mut self) {
        self.switched.push(self.device.clone());
    }

    fn concluded(&mut self, conclusion: Conclusion) {
        self.aborts.extend(conclusion.abort);
        self.outcomes.insert(self.device.clone(), conclusion.outcome);
    }
}

/// It can be made to leap once it has been read so many times more.
#[derive(Default)]
pub struct Clock {
    pub now: AtomicU64,
    pub leap_after: AtomicU64,
    /// What each reading adds.
    pub step: AtomicU64,
}

impl Clock {
    fn read(&self) -> Time {
        let leaps = self.leap_after.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1);
        let step = if leaps { 3_000_000_000 } else { self.step.load(Relaxed) };
        Time(self.now.fetch_add(step, Relaxed) + step)
    }
}

pub struct Site {
    pub migration: Arc<Migration>,
    pub devices: BTreeMap<String, (Device, u64)>,
    pub world: World,
    pub clock: Arc<Clock>,
    contracts: String,
    native: bool,
    chains: u64,
}

impl Site {
    /// Every device runs the old version, and has voted for the new.
    pub fn new(migration: &Arc<Migration>, contracts: &str, native: bool) -> Site {
        let (devices, world, clock, chains) = Default::default();
        let mut site = Site {
            migration: migration.clone(),
            devices,
            world,
            clock,
            contracts: contracts.to_owned(),
            native,
            chains,
        };
        migration.old.devices().into_iter().chain(migration.new.devices()).for_each(|name| site.boot(name, false));
        site
    }

    fn boot(&mut self, name: &str, restarted: bool) {
        if self.devices.contains_key(name) {
            return;
        }
        let (migration, clock) = (self.migration.clone(), self.clock.clone());
        let share = |plant, local| {
            Some(Share::new(plant, name, local))
                .map(|share| if self.native { share.accelerated() } else { share })
                .unwrap()
        };
        let local = |plant| configure_device(plant, &self.contracts, Some(name));
        let running = share(&migration.old, local(&migration.old));
        let next = share(&migration.new, migration.lay_out(&running.configuration, local(&migration.new)));
        self.chains += 1;
        // Each device's clock begins somewhere else.
        let (incarnation, offset) = (self.chains << 32, self.chains * 1_000_000_007);
        let machine = Machine::new(running.configuration.program.clone());
        let mut device = Device::new(name, incarnation, &running, machine, move || Time(clock.read().0 + offset));
        device.prepare(Switch::new(1, migration, name, &running, next, restarted));
        self.devices.insert(name.to_owned(), (device, incarnation));
        self.on(name, self.chains, |device, world| (device.tick(world), device.start(world)));
    }

    /// It forgets everything but its vote.
    pub fn restart(&mut self, name: &str) {
        self.devices.remove(name);
        self.world.switched.retain(|device| device != name);
        self.world.outcomes.remove(name);
        for ((from, to), link) in &mut self.world.links {
            link.cut();
            if from == name {
                (link.outbox, link.chains) = Default::default();
            } else if to == name {
                link.inbox = Inbox::default();
            }
        }
        self.boot(name, true);
    }

    pub fn on<T>(&mut self, name: &str, chain: u64, job: impl FnOnce(&mut Device, &mut World) -> T) -> T {
        (self.world.device, self.world.chain) = (name.to_owned(), chain);
        job(&mut self.devices.get_mut(name).unwrap().0, &mut self.world)
    }

    pub fn names(&self) -> Vec<String> {
        self.devices.keys().cloned().collect()
    }

    /// The device that has a port, by its own view, and the version that it runs.
    fn owner(&self, port: &str) -> Option<(String, Arc<Plant>)> {
        self.names().into_iter().find_map(|name| {
            let plant = if self.world.switched.contains(&name) { &self.migration.new } else { &self.migration.old };
            let port = plant.flat().port(port, &PortKind::ALL).ok()?;
            (plant.flat().device_of(port.block) == name).then(|| (name, plant.clone()))
        })
    }

    /// Returns the chain, unless a switch holds it.
    pub fn trigger(&mut self, line: &str) -> Option<u64> {
        let (name, plant) = self.owner(line.split(' ').next()?)?;
        self.chains += 1;
        let chain = self.chains;
        self.on(&name, chain, |device, world| device.trigger(&stimulus(&plant, line), chain, world)).then_some(chain)
    }

    pub fn read(&self, port: &str) -> String {
        let (name, plant) = self.owner(port).unwrap();
        json(&self.devices[&name].0.machine().inspect(plant.flat().port(port, &PortKind::ALL).unwrap())).to_string()
    }

    pub fn tick(&mut self, name: &str) {
        self.chains += 1;
        self.on(name, self.chains, |device, world| device.tick(world));
    }

    /// The device learns that the plan is committed, or that another device has switched.
    pub fn settle(&mut self, name: &str) {
        let (active, switched) = (&self.migration.active, !self.world.switched.is_empty());
        if active.is_empty() || active.iter().any(|device| device == name) {
            self.on(name, 0, |device, world| device.begin(world));
        } else if switched {
            self.on(name, 0, |device, world| device.learn(Ok(()), world));
        }
    }

    pub fn link(&mut self, position: usize) -> Option<&mut Link> {
        let count = self.world.links.len().max(1);
        self.world.links.values_mut().nth(position % count)
    }

    /// Takes one message of a link to its receiver. Returns whether there was one.
    pub fn deliver(&mut self, position: usize) -> bool {
        let count = self.world.links.len().max(1);
        let Some(((from, to), link)) = self.world.links.iter_mut().nth(position % count) else { return false };
        if !self.devices.contains_key(from) || !self.devices.contains_key(to) {
            return false;
        }
        link.sent.extend(std::iter::from_fn(|| link.outbox.take().map(|(number, message)| (number, message.clone()))));
        let Some((number, message)) = link.sent.pop_front() else { return false };
        let (from, to, incarnation) = (from.clone(), to.clone(), self.devices[from].1);
        link.inbox.greet(incarnation);
        link.acknowledgements.push_back(number + 1);
        if link.inbox.accept(incarnation, number) {
            let chain = link.chains[number as usize];
            self.on(&to, chain, |device, world| device.receive((&from, incarnation), message, world));
        }
        true
    }

    pub fn flush(&mut self) {
        while (0..self.world.links.len()).filter(|position| self.deliver(*position)).count() > 0 {}
    }

    /// Lets every device learn what there is to learn, and every message arrive.
    pub fn finish(&mut self) {
        for _ in 0..2 {
            self.names().iter().for_each(|name| self.settle(name));
            self.flush();
        }
    }
}

impl Link {
    pub fn acknowledge(&mut self) {
        self.acknowledgements.drain(..).for_each(|number| self.outbox.acknowledge(number));
    }

    /// The connection breaks, with all that is on it, and is made again.
    pub fn cut(&mut self) {
        (self.sent, self.acknowledgements) = Default::default();
        self.outbox.rewind();
    }
}
