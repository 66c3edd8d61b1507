//! A system as a plain list of blocks.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use waterbear_st::Source;

use crate::diagnostic::Location;
use crate::library::ResolvedType;
use crate::names::{Port, PortKind};

/// The device that runs the blocks which are mapped to none.
pub const IMPLICIT_DEVICE: &str = "local";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BlockId(pub u32);

impl BlockId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlatResource {
    pub device: String,
    pub name: String,
}

#[derive(Clone, Debug)]
pub struct DataSource {
    pub output: Port,
    /// The path into a structured output.
    pub fields: Vec<String>,
    pub negated: bool,
    pub at: Location,
}

#[derive(Clone, Debug, Default)]
pub struct FlatInput {
    pub parameter: Option<Source>,
    pub source: Option<DataSource>,
}

#[derive(Clone, Debug)]
pub struct FlatBlock {
    /// `Application.SubApp.Block`, or `Device.Resource.Block` for a block that only a resource has.
    pub name: String,
    pub ty: Arc<ResolvedType>,
    /// A position in [`FlatSystem::resources`].
    pub resource: usize,
    /// It lies inside a composite, out of the environment's reach.
    pub enclosed: bool,
    /// It lies inside a built-in composite, so traces leave it out and no name means it.
    pub hidden: bool,
    pub inputs: Vec<FlatInput>,
    /// For each output event, the input events that it reaches, in the order of the connections.
    pub targets: Vec<Vec<Port>>,
    pub at: Location,
}

/// A port of a subapplication, as the blocks' ports that it stands for.
#[derive(Clone, Debug)]
pub struct Pin {
    pub name: String,
    /// The inputs that an input leads to, or the outputs that an output comes from.
    pub ports: Vec<Port>,
}

#[derive(Clone, Debug, Default)]
pub struct FlatSystem {
    pub name: String,
    pub resources: Vec<FlatResource>,
    pub blocks: Vec<FlatBlock>,
    pub pins: Vec<Pin>,
    /// The input events that nothing is connected to, which the environment may send.
    pub entries: Vec<Pin>,
    pub(crate) shadowed: Vec<(Port, DataSource)>,
    /// The blocks that names can mean, sorted by [`index_key`].
    pub(crate) index: Vec<(u32, BlockId)>,
}

/// A hash of the last part of a name, in any letter case.
pub(crate) fn index_key(name: &str) -> u32 {
    let mut hasher = DefaultHasher::new();
    name.rsplit('.').next().unwrap_or(name).to_uppercase().hash(&mut hasher);
    hasher.finish() as u32
}

impl FlatSystem {
    /// A copy without parameters, connections and entries, which is all that it takes to name ports.
    pub fn outline(&self) -> FlatSystem {
        let bare = |block: &FlatBlock| FlatBlock {
            name: block.name.clone(),
            ty: block.ty.clone(),
            inputs: Vec::new(),
            targets: Vec::new(),
            at: Location::default(),
            ..*block
        };
        FlatSystem {
            name: self.name.clone(),
            resources: self.resources.clone(),
            blocks: self.blocks.iter().map(bare).collect(),
            pins: self.pins.clone(),
            entries: Vec::new(),
            shadowed: Vec::new(),
            index: self.index.clone(),
        }
    }

    /// The inputs that both an application and a resource connect, each with the resource's source. They have the other.
    pub fn shadowed(&self) -> &[(Port, DataSource)] {
        &self.shadowed
    }

    pub fn block(&self, id: BlockId) -> &FlatBlock {
        &self.blocks[id.index()]
    }

    pub fn ids(&self) -> impl Iterator<Item = BlockId> + use<> {
        (0..self.blocks.len() as u32).map(BlockId)
    }

    pub fn device_of(&self, id: BlockId) -> &str {
        &self.resources[self.block(id).resource].device
    }

    /// An output, and then the output that stands for it on each enforcer that is wired in behind it.
    pub fn through_enforcers(&self, output: Port) -> impl Iterator<Item = Port> {
        let next = |output: &Port| {
            let enforcers = self.ids().filter(|id| self.block(*id).ty.definition.enforcer && !self.block(*id).enclosed);
            let fed = |input: &Port| match input.kind {
                PortKind::EventInput => self.block(output.block).targets[output.index].contains(input),
                _ => {
                    self.block(input.block).inputs[input.index].source.as_ref().is_some_and(|own| own.output == *output)
                }
            };
            let input = enforcers.flat_map(|id| self.ports_of(id, output.kind.opposite())).find(fed)?;
            self.ports_of(input.block, output.kind).nth(input.index)
        };
        std::iter::successors(Some(output), next).take(self.blocks.len())
    }

    /// The devices that have a block to run, in the order of the file.
    pub fn devices(&self) -> Vec<&str> {
        let mut used = vec![false; self.resources.len()];
        self.blocks.iter().for_each(|block| used[block.resource] = true);
        let mut devices: Vec<&str> =
            self.resources.iter().zip(used).filter(|own| own.1).map(|own| &*own.0.device).collect();
        devices.dedup();
        devices
    }
}
