//! The part of a configuration that one device runs, and which of its events go where.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use waterbear_engine::{Program, Task};
use waterbear_model::{Port, PortKind};
use waterbear_plant::{Configuration, Connection, Plant};

use crate::message::digest;
use crate::watch::{Circle, circles};

#[derive(Default)]
pub(crate) struct Routes {
    /// Each output event's key, and the devices that have a receiver of the event or of data that it is WITH.
    pub(crate) exports: HashMap<Port, (u64, Vec<String>)>,
    pub(crate) imports: HashMap<u64, Port>,
}

pub(crate) fn key(program: &Program, event: Port) -> u64 {
    let flat = program.flat();
    let data = flat.with(event).map(|data| format!(" {}: {}", flat.data(data).name, program.type_of(data)));
    digest(&(flat.port_name(event) + &String::from_iter(data)).to_uppercase())
}

impl Routes {
    fn new(program: &Program, device: &str) -> Routes {
        let (flat, mut routes) = (program.flat(), Routes::default());
        let mut receivers: BTreeMap<Port, BTreeSet<&str>> = BTreeMap::new();
        for Connection { from, to } in flat.ids().flat_map(|id| Connection::all_of(flat, id)) {
            let (sender, receiver) = (flat.device_of(from.block), flat.device_of(to.block));
            if sender != receiver && [sender, receiver].contains(&device) {
                let events = if from.kind == PortKind::Output { flat.carriers(from).collect() } else { vec![from] };
                events.into_iter().for_each(|event| _ = receivers.entry(event).or_default().insert(receiver));
            }
        }
        for (event, devices) in receivers {
            if flat.device_of(event.block) == device {
                routes.exports.insert(event, (key(program, event), devices.into_iter().map(str::to_owned).collect()));
            } else {
                routes.imports.insert(key(program, event), event);
            }
        }
        routes
    }
}

/// The part of a plant that one device runs, with its tasks and the routes of its events.
#[derive(Clone)]
pub struct Share {
    /// The device's configuration, whose program delivers events only to this device's blocks.
    pub configuration: Configuration,
    pub(crate) routes: Arc<Routes>,
    /// The most urgent is first.
    pub(crate) tasks: Vec<Task>,
    /// Those that the device is in, or `None` if no goal of the plant spans devices.
    pub(crate) circles: Option<Vec<Arc<Circle>>>,
}

impl Share {
    /// Makes a device's share of a plant. `configuration` is the device's own, laid out as it is to run.
    pub fn new(plant: &Plant, device: &str, mut configuration: Configuration) -> Share {
        let (routes, circles) = (Routes::new(&plant.program, device), circles(plant, device));
        let program = Arc::make_mut(&mut configuration.program);
        let watched = circles.iter().flatten().flat_map(|circle| circle.own_events());
        let (inputs, outputs): (Vec<Port>, Vec<Port>) = watched.partition(|event| event.kind.is_input());
        inputs.into_iter().for_each(|event| program.report_sampling(event));
        program.localise(device, routes.exports.keys().copied().chain(outputs));
        let mut tasks = plant.policy.tasks.clone();
        tasks.retain(|task| plant.flat().device_of(task.timer) == device);
        tasks.sort_by_key(|task| task.period);
        Share { configuration, routes: Arc::new(routes), tasks, circles }
    }

    /// Returns the share with its program compiled to native code.
    pub fn accelerated(self) -> Share {
        Share { configuration: self.configuration.accelerated(), ..self }
    }
}
