//! Retained variables and enforcer states, as they are kept for a restart.

use waterbear_enforce::Enforcer;
use waterbear_engine::{Machine, Program, Role};
use waterbear_model::{BlockId, Location};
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

/// The variables that enforcers keep, such as a count of starts or a latched trip: each with its enforcer's name and block.
fn kept_by_enforcers(program: &Program) -> impl Iterator<Item = (&str, BlockId, &str)> {
    program.attachments().enumerate().flat_map(move |(position, attachment)| {
        attachment.retained().map(move |variable| (&*attachment.name, program.attached_block(position), variable))
    })
}

/// An enforcer's variable means nothing to another, even one of the same name.
fn enforcer_key(enforcers: &[Enforcer], name: &str, variable: &str) -> Option<String> {
    enforcers.iter().find(|enforcer| enforcer.name() == name).map(|enforcer| format!("{}/{variable}", enforcer.hash))
}

/// The part of a checkpoint that the engine's thread makes: copies, and no formatting.
pub(crate) struct Copies {
    values: Vec<Option<Value>>,
    states: Vec<String>,
    /// Each with the names of its enforcer and its variable.
    kept: Vec<(String, String, Value)>,
}

impl Copies {
    pub(crate) fn take(machine: &Machine, plant: &Plant, device: &str) -> Copies {
        Copies {
            values: retained(plant, device).map(|variable| machine.named(variable.block, &variable.variable)).collect(),
            states: machine.attachment_states(Role::Enforcer).map(|(_, state)| state.to_owned()).collect(),
            kept: kept_by_enforcers(machine.program())
                .filter_map(|(name, block, variable)| {
                    Some((name.to_owned(), variable.to_owned(), machine.named(block, variable)?))
                })
                .collect(),
        }
    }

    /// `enforcers` are the ones that were running.
    pub(crate) fn checkpoint(self, plant: &Plant, device: &str, enforcers: &[Enforcer]) -> Checkpoint {
        let values = retained(plant, device).zip(self.values);
        Checkpoint {
            variables: values
                .filter_map(|(variable, value)| Some((key(plant, variable), value?.to_string())))
                .chain(self.kept.iter().filter_map(|(name, variable, value)| {
                    Some((enforcer_key(enforcers, name, variable)?, value.to_string()))
                }))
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
    let program = machine.program().clone();
    for (name, block, variable) in kept_by_enforcers(&program) {
        let text = enforcer_key(enforcers, name, variable).and_then(|key| checkpoint.variables.get(&key));
        let read = |(text, blank): (&String, Value)| {
            plant.library().scope("").literal(&Location::default().source(text), &blank.ty).ok()
        };
        if let Some(value) = text.zip(machine.named(block, variable)).and_then(read) {
            machine.set_named(block, variable, &value);
        }
    }
    // A contract that is in force at the start has run before, here or on a device whose blocks have come here.
    (0..program.attachments().count()).for_each(|position| machine.doubt_clocks(position));
}
