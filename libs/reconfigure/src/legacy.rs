//! The state that a device leaves with its standbys, in case they have to go on from it.

use std::collections::BTreeMap;

use waterbear_engine::{Machine, Program, Time};
use waterbear_model::BlockId;
use waterbear_plant::{Configuration, Plant};

/// The state that a device leaves with its standbys, in case they have to go on from it.
#[derive(Clone, Debug, Default)]
pub struct Legacy {
    /// The words of each movable block by its name and its type's fingerprint, and of each enforcer by its hash.
    pub images: BTreeMap<String, Vec<u64>>,
    /// The time on the device's clock when the state was taken.
    pub now: Time,
}

impl Legacy {
    pub(crate) fn name(program: &Program, block: BlockId) -> String {
        format!("{} {:016x}", program.flat().block(block).name, program.fingerprint(block))
    }

    /// What to copy from a device's machine, and under which names.
    pub fn contents(plant: &Plant, device: &str, configuration: &Configuration) -> Vec<(String, BlockId)> {
        let blocks = plant
            .movables_on(device)
            .flat_map(|movable| &movable.blocks)
            .map(|id| (Self::name(&plant.program, *id), *id));
        let enforcers = configuration
            .enforcers
            .iter()
            .filter_map(|enforcer| Some((enforcer.hash.clone(), configuration.block_of(&enforcer.hash)?)));
        blocks.chain(enforcers).collect()
    }

    /// Copies from a machine the blocks that [`Self::contents`] has listed.
    pub fn take(contents: Vec<(String, BlockId)>, machine: &Machine) -> Legacy {
        let images = contents.into_iter().map(|(name, block)| (name, machine.image(block).to_vec()));
        Legacy { images: images.collect(), now: machine.now() }
    }

    /// Whether the legacy holds state that fits this block's name, type and size.
    pub fn has(&self, program: &Program, block: BlockId) -> bool {
        let words = self.images.get(&Self::name(program, block));
        words.is_some_and(|words| words.len() == program.initial_image(block).len())
    }
}
