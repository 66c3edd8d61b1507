//! What a device checks before it votes for a plan.

use waterbear_cluster::{Directory, Role, Tally, contracts};
use waterbear_proto::{Configuration, Plan, Vote};
use waterbear_reconfigure::Plant;

/// A configuration, and what it is on this device.
#[derive(Clone)]
pub(crate) struct Built {
    pub(crate) record: Configuration,
    pub(crate) local: waterbear_reconfigure::Configuration,
}

impl Built {
    pub(crate) fn new(plant: &Plant, device: &str, record: Configuration) -> Result<Built, String> {
        let local = contracts(&record).and_then(|contracts| plant.configure(&contracts, Some(device)));
        Ok(Built { local: local.map_err(|errors| errors.to_string())?.accelerated(), record })
    }
}

pub(crate) fn check_certificate(directory: &Directory, plan: &Plan, certificate: &[Vote]) -> Result<(), String> {
    let outcome = Tally::count(Role::Validator, &directory.validators, plan, certificate).outcome();
    outcome.map(|_| ()).map_err(|(_, reason)| format!("its certificate does not hold: {reason}"))
}

/// Synthesises what the plan leads to, or gives the reason for a veto.
pub(crate) fn admit(
    plant: &Plant,
    directory: &Directory,
    device: &str,
    running: &Built,
    plan: &Plan,
) -> Result<Built, String> {
    let (from, to) = plan.from.clone().zip(plan.to.clone()).ok_or("it names no configurations")?;
    if plan.plant != directory.plant || from.project != running.record.project || to.project != from.project {
        return Err("it is for another plant or project".to_owned());
    }
    // Plans that left this device alone have passed it by, so a later generation is in order.
    let later = from.generation >= running.record.generation && to.generation > from.generation;
    if !later || Built::new(plant, device, from)?.local.hashes(device) != running.local.hashes(device) {
        return Err("it starts from an outdated configuration, not from the one that runs here".to_owned());
    }
    let next = Built::new(plant, device, to)?;
    if !plan.devices.iter().any(|change| change.device == device && change.enforcers == next.local.hashes(device)) {
        return Err("the enforcers synthesised here differ from the plan's".to_owned());
    }
    let limits = plant.manifest.limits(device);
    let memory = |built: &Built| built.local.program.memory_bytes(device).div_ceil(1024);
    let needs = [
        ("enforcers", limits.max_enforcers, running.local.enforcers.len(), next.local.enforcers.len()),
        ("KiB of memory", limits.max_memory_kib, memory(running), memory(&next)),
    ];
    for (what, limit, before, after) in needs {
        if let Some(limit) = limit.filter(|limit| after > before.max(*limit)) {
            return Err(format!("it has room for {limit} {what}, and the plan needs {after}"));
        }
    }
    Ok(next)
}
