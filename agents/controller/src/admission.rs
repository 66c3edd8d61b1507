//! What a device checks before it votes for a plan.

use std::sync::Arc;

use tonic::Status;
use waterbear_catalog::{contracts, migration};
use waterbear_device::Share;
use waterbear_engine::Stimulus;
use waterbear_membership::{Error, Peers, Role, Tally};
use waterbear_model::{NameError, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_platform::is_simulated;
use waterbear_proto::{Configuration, Plan, TriggerRequest, Vote};
use waterbear_reconfigure::Migration;

use crate::reel::Script;
use crate::veto::Veto;

/// A configuration, and what it is on this device.
pub struct Version {
    /// The device's name.
    pub device: String,
    /// The configuration as the repository has it.
    pub record: Configuration,
    /// The configuration's project, compiled.
    pub plant: Arc<Plant>,
    /// The configuration with only this device's enforcers and monitors.
    pub local: waterbear_plant::Configuration,
}

impl Version {
    pub(crate) fn new(plant: Arc<Plant>, device: &str, record: Configuration) -> Result<Version, Veto> {
        let local = contracts(&record).and_then(|contracts| plant.configure(&contracts, Some(device)));
        let mut local = local.map_err(Veto::Unfit)?;
        for contract in record.contracts.iter().filter(|contract| contract.armed) {
            Arc::make_mut(&mut local.program).watch_enforcer(&contract.name);
        }
        // A model's pins are blocks that run, and so tell the recorder nothing unless they are asked to.
        if plant.is_modelled() && !is_simulated() {
            let inputs = &Script::of_engine(&plant, device).preamble.inputs;
            inputs.iter().for_each(|event| Arc::make_mut(&mut local.program).report_sampling(*event));
        }
        Ok(Version { device: device.to_owned(), local, record, plant })
    }

    fn check_owner(&self, name: &str, ports: &[Port]) -> Result<(), Status> {
        let owner = |port: &Port| self.plant.flat().device_of(port.block);
        match ports.first().map(owner) {
            Some(first) if ports.iter().any(|port| owner(port) != first) => {
                Err(Error::Invalid(format!("{name} leads to several devices; name the port of one block")).into())
            }
            Some(other) if other != self.device => {
                Err(Error::Elsewhere { port: name.to_owned(), device: other.to_owned() }.into())
            }
            _ => Ok(()),
        }
    }

    /// The data port of this device that a name means.
    pub fn data_port(&self, name: &str) -> Result<Port, Status> {
        let ports = self.plant.flat().ports(name, &[PortKind::Output, PortKind::Input]);
        let ports = ports.map_err(|error| Error::Invalid(error.to_string()))?;
        self.check_owner(name, &ports).map(|()| ports[0])
    }

    /// The event and the values that a trigger means, if they are this device's.
    pub fn stimulus(&self, request: &TriggerRequest) -> Result<Stimulus, Status> {
        let stimulus = Stimulus::new(&self.plant.program, self.plant.library(), &request.event, &request.values)
            .map_err(|problem| {
                Error::Invalid(NameError { message: problem.message, help: problem.help }.to_string())
            })?;
        self.check_owner(&request.event, &stimulus.events)?;
        let flat = self.plant.flat();
        match stimulus.values.iter().find(|(port, _)| flat.device_of(port.block) != self.device) {
            Some((port, _)) => {
                let (name, device) = (flat.short_name(*port), flat.device_of(port.block));
                Err(Error::Invalid(format!("{name} is on {device}, and an event on {} cannot set it", self.device))
                    .into())
            }
            None => Ok(stimulus),
        }
    }
}

/// A plan that a device has found in order.
#[derive(Clone)]
pub struct Admitted {
    /// The plan as the device has voted on it.
    pub plan: Plan,
    /// The version that the plan leads to.
    pub next: Arc<Version>,
    /// The way to that version, unless only contracts change.
    pub migration: Option<Arc<Migration>>,
    /// The device has restarted since it voted.
    pub restarted: bool,
    /// What the engine is to run, if that has been built.
    pub share: Option<Share>,
}

pub(crate) fn check_certificate(peers: &Peers, plan: &Plan, certificate: &[Vote]) -> Result<(), Veto> {
    let outcome = Tally::count(Role::Validator, &peers.view().validators, plan, certificate).outcome();
    outcome.map(|_| ()).map_err(|(_, reason)| Veto::Uncertified(reason))
}

/// Works out what the plan leads to, or gives the reason for a veto. `plant` is the project that it leads to.
pub(crate) fn admit(running: &Version, plan: Plan, plant: Arc<Plant>) -> Result<Admitted, Veto> {
    let (device, (from, to)) = (&*running.device, plan.from.clone().zip(plan.to.clone()).ok_or(Veto::Empty)?);
    // Plans that left this device alone have passed it by, so a later generation is in order.
    let later = from.generation >= running.record.generation && to.generation > from.generation;
    if !later
        || from.project != running.record.project
        || Version::new(running.plant.clone(), device, from.clone())?.local.hashes(device)
            != running.local.hashes(device)
    {
        return Err(Veto::Outdated);
    } else if if plan.migration.is_some() { to.contracts != from.contracts } else { to.project != from.project } {
        return Err(Veto::TwoChanges);
    }
    let next = Version::new(plant.clone(), device, to)?;
    if !plan.devices.iter().any(|change| change.device == device && change.enforcers == next.local.hashes(device)) {
        return Err(Veto::OtherEnforcers);
    }
    let limits = plant.manifest.limits(device);
    let memory = |version: &Version| version.local.program.memory_bytes(device).div_ceil(1024);
    let needs = [
        ("enforcers", limits.max_enforcers, running.local.enforcers.len(), next.local.enforcers.len()),
        ("KiB of memory", limits.max_memory_kib, memory(running), memory(&next)),
    ];
    for (what, limit, before, after) in needs {
        if let Some(limit) = limit.filter(|limit| after > before.max(*limit)) {
            return Err(Veto::NoRoom { what, limit, needed: after });
        }
    }
    let migration = plan.migration.as_ref().map(|recipe| migration([running.plant.clone(), plant], &from, recipe));
    let migration = migration.transpose().map_err(Veto::Unfit)?;
    Ok(Admitted { plan, next: Arc::new(next), migration, restarted: false, share: None })
}

/// For a device that the plant has gone on without: the way from what it runs to `current`, which it goes by itself.
pub(crate) fn catch_up(running: &Version, current: Configuration, plant: Arc<Plant>) -> Result<Admitted, Veto> {
    let next = Arc::new(Version::new(plant.clone(), &running.device, current)?);
    let migration = migration([running.plant.clone(), plant], &running.record, &Default::default());
    let migration = Some(migration.map_err(Veto::Unfit)?);
    Ok(Admitted { plan: Plan::default(), next, migration, restarted: false, share: None })
}

impl Admitted {
    /// A plan that was admitted before it had its number, now that it has one.
    pub(crate) fn numbered(&self, plan: Plan) -> Admitted {
        let Version { device, plant, local, .. } = &*self.next;
        let (device, plant, local, record) =
            (device.clone(), plant.clone(), local.clone(), plan.to.clone().unwrap_or_default());
        Admitted { plan, next: Arc::new(Version { device, record, plant, local }), ..self.clone() }
    }
}
