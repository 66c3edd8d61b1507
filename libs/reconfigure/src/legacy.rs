//! The state that a device leaves with its standbys, in case they have to go on from it.

use std::collections::BTreeMap;

use waterbear_engine::{Machine, Program, Time};
use waterbear_model::BlockId;

use crate::configuration::Configuration;
use crate::plant::Plant;

#[derive(Clone, Debug, Default)]
pub struct Legacy {
    /// The words of each movable block by its name and its type's fingerprint, and of each enforcer by its hash.
    pub images: BTreeMap<String, Vec<u64>>,
    /// The time on that device's clock.
    pub now: Time,
}

impl Legacy {
    pub(crate) fn name(program: &Program, block: BlockId) -> String {
        format!("{} {:016x}", program.flat().block(block).name, program.fingerprint(block))
    }

    /// What to copy from a device's machine, and under which names.
    pub fn contents(plant: &Plant, device: &str, configuration: &Configuration) -> Vec<(String, BlockId)> {
        let blocks =
            plant.movables_on(device).flat_map(|own| &own.blocks).map(|id| (Self::name(&plant.program, *id), *id));
        let enforcers = configuration
            .enforcers
            .iter()
            .filter_map(|own| Some((own.hash.clone(), configuration.block_of(&own.hash)?)));
        blocks.chain(enforcers).collect()
    }

    pub fn take(contents: Vec<(String, BlockId)>, machine: &Machine) -> Legacy {
        let images = contents.into_iter().map(|(name, block)| (name, machine.image(block).to_vec()));
        Legacy { images: images.collect(), now: machine.now() }
    }

    pub fn has(&self, program: &Program, block: BlockId) -> bool {
        let words = self.images.get(&Self::name(program, block));
        words.is_some_and(|words| words.len() == program.initial_image(block).len())
    }
}
