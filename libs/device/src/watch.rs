//! Runs the monitors of goals that span devices.
//!
//! The first of such a goal's devices has a second machine, in which no block runs. That gets the events which the goal reads,
//! in the order of their stamps, as far as every device has been heard. So its verdict lags, but no delay can change it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use waterbear_coordinate::{Item, Merge};
use waterbear_enforce::Goal;
use waterbear_engine::{Fault, Machine, Observer, Program, Time};
use waterbear_model::Port;
use waterbear_plant::Plant;

use crate::message::digest;
use crate::share::key;

/// A verdict that is older than this is unknown.
const STALE_NS: u64 = 1_000_000_000;
/// The most deadlines of monitors at one instant.
const MAX_DEADLINES: u64 = 100_000;

/// The goals that read one set of devices.
pub(crate) struct Circle {
    pub(crate) topic: u64,
    /// The first watches the goals.
    pub(crate) devices: Vec<String>,
    /// The position of this device among those.
    pub(crate) me: usize,
    /// Each event that the goals read, with its device's position.
    pub(crate) events: Vec<(Port, usize)>,
    /// For each device, the data that the goals read there.
    pub(crate) ports: Vec<Vec<Port>>,
    /// On the first device, the plant with only these goals' monitors.
    program: Option<Arc<Program>>,
}

impl Circle {
    fn new(plant: &Plant, devices: &[&str], me: usize, goals: &[&Goal]) -> Circle {
        let flat = plant.flat();
        let place =
            |port: Port| devices.iter().position(|device| *device == flat.device_of(port.block)).unwrap_or_default();
        let by_name = |ports: Vec<Port>| {
            BTreeMap::from_iter(ports.into_iter().map(|port| (flat.port_name(port), port))).into_values()
        };
        let events = Vec::from_iter(
            by_name(goals.iter().flat_map(|goal| goal.events(flat)).collect()).map(|event| (event, place(event))),
        );
        let mut ports = vec![Vec::new(); devices.len()];
        by_name(goals.iter().flat_map(|goal| goal.ports()).collect()).for_each(|port| ports[place(port)].push(port));
        let wordings = Vec::from_iter(goals.iter().map(|goal| (&goal.name, goal.wording(flat))));
        let keys = Vec::from_iter(events.iter().map(|(event, device)| (key(&plant.program, *event), device)));
        let program = (me == 0).then(|| {
            let mut program = plant.program.restricted(&vec![false; flat.blocks.len()]);
            // A monitor that cannot be attached leaves its goal unknown.
            goals.iter().for_each(|goal| _ = program.attach(goal.monitor.clone(), plant.library()));
            Arc::new(program)
        });
        let topic = digest(&format!("{devices:?} {wordings:?} {keys:?}"));
        Circle { topic, devices: devices.iter().copied().map(str::to_owned).collect(), me, events, ports, program }
    }

    pub(crate) fn own_events(&self) -> impl Iterator<Item = Port> {
        self.events.iter().filter(|(_, device)| *device == self.me).map(|(event, _)| *event)
    }
}

/// The circles that a device is in, or `None` if the plant has none at all.
pub(crate) fn circles(plant: &Plant, device: &str) -> Option<Vec<Arc<Circle>>> {
    let mut all = BTreeMap::<Vec<&str>, Vec<&Goal>>::new();
    plant.spanning_goals().for_each(|goal| all.entry(goal.devices(plant.flat())).or_default().push(goal));
    let mine = all.iter().filter_map(|(devices, goals)| {
        Some(Arc::new(Circle::new(plant, devices, devices.iter().position(|other| *other == device)?, goals)))
    });
    (!all.is_empty()).then(|| mine.collect())
}

/// Passes on what the monitors say, with the time of the device's own machine.
struct Relay<'a, O> {
    observer: &'a mut O,
    now: Time,
    /// The goals whose alarms do not count.
    unsure: Vec<String>,
}

impl<O: Observer> Observer for Relay<'_, O> {
    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        if self.unsure.iter().all(|unsure| unsure != name) {
            self.observer.goal(self.now, name, violated);
        }
    }

    fn assumption(&mut self, _: Time, name: &str, broken: bool) {
        self.observer.assumption(self.now, name, broken);
    }

    fn fault(&mut self, fault: Fault) {
        self.observer.fault(Fault { time: self.now, ..fault });
    }
}

/// The monitors of one circle.
pub(crate) struct Watch {
    circle: Arc<Circle>,
    pub(crate) merge: Merge,
    machine: Machine,
    /// The devices whose values are not known at the machine's time.
    blind: BTreeSet<usize>,
    /// The monitors of an `order` that may have missed a step, by their positions. They take the next as it comes.
    unsure: BTreeSet<usize>,
}

impl Watch {
    /// `None` unless this device is the circle's first.
    pub(crate) fn new(circle: &Arc<Circle>) -> Option<Watch> {
        let (count, machine) = (circle.devices.len(), Machine::new(circle.program.clone()?));
        Some(Watch {
            circle: circle.clone(),
            merge: Merge::new(count),
            machine,
            blind: (0..count).collect(),
            unsure: BTreeSet::new(),
        })
    }

    /// Each goal and whether it is violated, if that is known at this stamp.
    pub(crate) fn goals(&self, stamp: u64) -> impl Iterator<Item = (&str, bool)> {
        let is_known = self.blind.is_empty() && stamp.saturating_sub(self.merge.frontier()) < STALE_NS;
        self.machine.goals().filter(move |_| is_known)
    }

    /// If it watches an `order` of this name: the step that is due, once all devices have been heard up to a stamp.
    pub(crate) fn due(&self, name: &str, stamp: u64) -> Option<Option<u64>> {
        let position = self.machine.program().order(name)?;
        Some(self.machine.due(position).filter(|_| self.blind.is_empty() && self.merge.frontier() >= stamp))
    }

    fn overhear(&mut self, event: Port, relay: &mut Relay<impl Observer>) {
        let program = self.machine.program().clone();
        let unsure = Vec::from_iter(self.unsure.iter().map(|position| (*position, self.machine.due(*position))));
        relay.unsure = unsure.iter().map(|(position, _)| program.attachment(*position).name.clone()).collect();
        self.machine.overhear(event, relay);
        for (position, before) in unsure {
            let (name, due) = (&*program.attachment(position).name, self.machine.due(position));
            if due != before || self.machine.goals().any(|verdict| verdict == (name, true)) {
                self.machine.set_due(position, due.unwrap_or_default());
                self.unsure.remove(&position);
            }
        }
    }

    fn pass_time(&mut self, stamp: u64, relay: &mut impl Observer) {
        if self.blind.is_empty() && Time(stamp) > self.machine.now() {
            let _ = self.machine.run_until(Time(stamp), MAX_DEADLINES, relay);
        }
    }

    /// After a gap nobody knows what the monitors would have seen, so they begin anew with the present values.
    fn begin_anew(&mut self, stamp: u64, relay: &mut impl Observer) {
        let (program, ports) = (self.machine.program().clone(), self.circle.ports.concat());
        let earlier = std::mem::replace(&mut self.machine, Machine::new(program.clone()));
        self.machine.take_words(&ports, &earlier.words_of(&ports));
        self.pass_time(stamp, relay);
        (0..program.attachments().count()).for_each(|position| self.machine.enter(position, relay));
        for (position, due) in (0..program.attachments().count()).filter_map(|at| Some((at, earlier.due(at)?))) {
            self.machine.set_due(position, due);
            self.unsure.extend((stamp != 0).then_some(position));
        }
        for ((name, was_violated), (_, is_violated)) in earlier.goals().zip(self.machine.goals()) {
            if was_violated && !is_violated {
                relay.goal(Time(stamp), name, false);
            }
        }
    }

    /// Judges all that every device has been heard up to. `now` is the time of the device's own machine.
    pub(crate) fn judge(&mut self, now: Time, observer: &mut impl Observer) {
        let (circle, relay) = (self.circle.clone(), &mut Relay { observer, now, unsure: Vec::new() });
        while let Some((stamp, device, item)) = self.merge.pop() {
            self.pass_time(stamp, relay);
            match item {
                Item::Gap => _ = self.blind.insert(device),
                Item::Values(words) => {
                    self.machine.take_words(&circle.ports[device], &words);
                    if self.blind.remove(&device) && self.blind.is_empty() {
                        self.begin_anew(stamp, relay);
                    }
                }
                Item::Event(position, words) => {
                    let Some(&(event, _)) =
                        circle.events.get(position as usize).filter(|(_, sender)| *sender == device)
                    else {
                        continue;
                    };
                    self.machine.take_words(&Vec::from_iter(self.machine.program().flat().with(event)), &words);
                    if self.blind.is_empty() {
                        self.overhear(event, relay);
                    }
                }
            }
        }
        self.pass_time(self.merge.frontier(), relay);
    }
}
