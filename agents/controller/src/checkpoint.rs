//! Retained variables and enforcer states, as they are kept for a restart.

use waterbear_enforce::Enforcer;
use waterbear_engine::{Machine, Role};
use waterbear_model::Location;
use waterbear_plant::{Plant, Retained};
use waterbear_proto::Checkpoint;
use waterbear_st::Value;

use crate::admission::Version;

fn retained<'a>(plant: &'a Plant, device: &'a str) -> impl Iterator<Item = &'a Retained> {
    plant.policy.retained.iter().filter(move |variable| plant.flat().device_of(variable.block) == device)
}

pub(crate) fn keeps_anything(Version { plant, device, local, .. }: &Version) -> bool {
    !local.enforcers.is_empty() || retained(plant, device).next().is_some()
}

fn key(plant: &Plant, retained: &Retained) -> String {
    format!("{}.{}", plant.flat().block(retained.block).name, retained.variable).to_uppercase()
}

/// The part of a checkpoint that the engine's thread makes: copies, and no formatting.
pub(crate) struct Copies {
    values: Vec<Option<Value>>,
    states: Vec<String>,
}

impl Copies {
    pub(crate) fn take(machine: &Machine, plant: &Plant, device: &str) -> Copies {
        Copies {
            values: retained(plant, device).map(|variable| machine.named(variable.block, &variable.variable)).collect(),
            states: machine.attachment_states(Role::Enforcer).map(|(_, state)| state.to_owned()).collect(),
        }
    }

    /// `enforcers` are the ones that were running.
    pub(crate) fn checkpoint(self, plant: &Plant, device: &str, enforcers: &[Enforcer]) -> Checkpoint {
        let values = retained(plant, device).zip(self.values);
        Checkpoint {
            variables: values
                .filter_map(|(variable, value)| Some((key(plant, variable), value?.to_string())))
                .collect(),
            enforcers: enforcers.iter().map(|enforcer| enforcer.hash.clone()).zip(self.states).collect(),
        }
    }
}

/// For a machine that has not started. A value that no longer fits its variable is left out, with a warning.
pub(crate) fn restore(
    checkpoint: &Checkpoint,
    machine: &mut Machine,
    plant: &Plant,
    device: &str,
    enforcers: &[Enforcer],
) {
    for variable in retained(plant, device) {
        let (name, ty) = (
            key(plant, variable),
            plant.program.slot(variable.block, &variable.variable).map(|slot| &slot.variable.ty),
        );
        let Some((text, ty)) = checkpoint.variables.get(&name).zip(ty) else { continue };
        let scope = plant.library().scope(&plant.flat().block(variable.block).ty.definition.at.file);
        match scope.literal(&Location::default().source(text), ty) {
            Ok(value) => _ = machine.set_named(variable.block, &variable.variable, &value),
            Err(problem) => tracing::warn!("{name} starts afresh, not as {text}: {}", problem.message),
        }
    }
    for (enforcer, state) in
        enforcers.iter().filter_map(|enforcer| Some((enforcer, checkpoint.enforcers.get(&enforcer.hash)?)))
    {
        machine.restore_enforcer(&enforcer.attachment.name, state);
    }
}
