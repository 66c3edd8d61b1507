//! The part of a configuration that one device runs, and which of its events go where.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use sha2::{Digest, Sha256};
use waterbear_engine::{Program, Task};
use waterbear_model::{Port, PortKind};
use waterbear_plant::{Configuration, Connection, Plant};

#[derive(Default)]
pub(crate) struct Routes {
    /// Each output event's key, and the devices that have a receiver of the event or of data that it is WITH.
    pub(crate) exports: HashMap<Port, (u64, Vec<String>)>,
    pub(crate) imports: HashMap<u64, Port>,
}

fn key(program: &Program, event: Port) -> u64 {
    let flat = program.flat();
    let mut hash = Sha256::new_with_prefix(flat.port_name(event).to_uppercase());
    flat.with(event)
        .for_each(|data| hash.update(format!(" {}: {}", flat.data(data).name, program.type_of(data)).to_uppercase()));
    hash.finalize().iter().take(8).fold(0, |key, byte| key << 8 | u64::from(*byte))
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
}

impl Share {
    /// Makes a device's share of a plant. `configuration` is the device's own, laid out as it is to run.
    pub fn new(plant: &Plant, device: &str, mut configuration: Configuration) -> Share {
        let routes = Routes::new(&plant.program, device);
        Arc::make_mut(&mut configuration.program).localise(device, routes.exports.keys().copied());
        let mut tasks = plant.policy.tasks.clone();
        tasks.retain(|task| plant.flat().device_of(task.timer) == device);
        tasks.sort_by_key(|task| task.period);
        Share { configuration, routes: Arc::new(routes), tasks }
    }

    /// Returns the share with its program compiled to native code.
    pub fn accelerated(self) -> Share {
        Share { configuration: self.configuration.accelerated(), ..self }
    }
}
