//! `enforcer`

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use waterbear_enforce::export;
use waterbear_model::{BlockType, Body, Diagnostics, Instance, InstanceKind};
use waterbear_plant::Plant;

use crate::output::{Outcome, counted, report};

const TYPE_FOLDER: &str = "Type Library/enforcers";

fn size(ty: &BlockType) -> String {
    let inside = match &ty.body {
        Body::Basic(basic) => {
            format!("{}, {}", counted(basic.states.len(), "state"), counted(basic.transitions.len(), "transition"))
        }
        Body::Composite(network) => {
            let is_delay = |instance: &&Instance| matches!(&instance.kind, InstanceKind::Typed(ty) if ty == "E_DELAY");
            match network.instances.iter().filter(is_delay).count() {
                0 => counted(network.instances.len(), "enforcer"),
                delays => format!("{} with {}", counted(network.instances.len(), "block"), counted(delays, "delay")),
            }
        }
        _ => String::new(),
    };
    let ports = &ty.interface;
    let (events, data) =
        (ports.event_inputs.len() + ports.event_outputs.len(), ports.inputs.len() + ports.outputs.len());
    format!("{inside}, {}, {}", counted(events, "event port"), counted(data, "data port"))
}

pub fn enforcer(project: &Path, contracts: &[PathBuf], out: &Path) -> anyhow::Result<Outcome> {
    super::require_empty(out)?;
    let (plant, mut warnings) = (super::load(project)?, Diagnostics::default());
    let automata = plant.automata(&super::read_contracts(contracts)?, &mut warnings);
    warnings.or(())?;
    report(&warnings);
    let mut system = plant.project.document(&plant.system)?;
    let export = export(&automata, &mut system, &plant.program, plant.library())?;

    let beside_system = &plant.system[..plant.system.rfind('/').map_or(0, |at| at + 1)];
    let file_of = |ty: &BlockType| format!("{beside_system}{TYPE_FOLDER}/{}.fbt", ty.name);
    let mut changed: BTreeMap<String, Vec<u8>> =
        export.types.iter().map(|(ty, element)| (file_of(ty), element.document().into())).collect();
    changed.insert(plant.system.clone(), system.document().into());
    let mut result = plant.project.files.clone();
    result.root = out.to_owned();
    result.contents.extend(changed);
    Plant::load(result.clone()).map_err(|errors| {
        anyhow::anyhow!("the project would not load with the enforcer in it, so nothing was written:\n{errors}")
    })?;

    super::write_copy(&plant, &result, out)?;
    export.types.iter().for_each(|(ty, _)| say!("{}: {}", out.join(file_of(ty)).display(), size(ty)));
    say!("{}: wired in as {}", out.join(&plant.system).display(), export.instance);
    Ok(Outcome::Done)
}
