//! A system as a plain list of blocks.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use waterbear_st::Source;

use crate::diagnostic::Location;
use crate::library::ResolvedType;
use crate::names::{Port, PortKind};

/// The device that runs the blocks which are mapped to none.
pub const IMPLICIT_DEVICE: &str = "local";

/// A block's position in [`FlatSystem::blocks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct BlockId(pub u32);

impl BlockId {
    /// The block's position, as an index.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A resource of a flat system.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlatResource {
    /// The name of the device that has the resource.
    pub device: String,
    /// The resource's name within its device.
    pub name: String,
}

/// The connection that feeds a data input.
#[derive(Clone, Debug)]
pub struct DataSource {
    /// The output that the value comes from.
    pub output: Port,
    /// The path into a structured output.
    pub fields: Vec<String>,
    /// Whether the Boolean is inverted on its way.
    pub negated: bool,
    /// Where the connection is declared.
    pub at: Location,
}

/// Where a block's data input gets its value from.
#[derive(Clone, Debug, Default)]
pub struct FlatInput {
    /// The input's parameter, if it has one.
    pub parameter: Option<Source>,
    /// The input's connection, if it has one.
    pub source: Option<DataSource>,
}

/// A block of a flat system, with its connections.
#[derive(Clone, Debug)]
pub struct FlatBlock {
    /// The block's full name: `Application.SubApp.Block`, or `Device.Resource.Block` for a block that only a resource
    /// has.
    pub name: String,
    /// The block's type.
    pub ty: Arc<ResolvedType>,
    /// The position in [`FlatSystem::resources`] of the resource that runs the block.
    pub resource: usize,
    /// Whether the block lies inside a composite, out of the environment's reach.
    pub enclosed: bool,
    /// Whether the block lies inside a built-in composite, so that traces leave it out and no name means it.
    pub hidden: bool,
    /// The parameter and the connection of each data input.
    pub inputs: Vec<FlatInput>,
    /// For each output event, the input events that it reaches, in the order of the connections.
    pub targets: Vec<Vec<Port>>,
    /// Where the block's instance is declared.
    pub at: Location,
}

/// A port of a subapplication, as the blocks' ports that it stands for.
#[derive(Clone, Debug)]
pub struct Pin {
    /// The port's full name.
    pub name: String,
    /// The inputs that an input leads to, or the outputs that an output comes from.
    pub ports: Vec<Port>,
}

/// A system as a list of blocks, with no subapplications, adapters or unresolved names.
#[derive(Clone, Debug, Default)]
pub struct FlatSystem {
    /// The system's name.
    pub name: String,
    /// The resources of all devices, followed by that of the [`IMPLICIT_DEVICE`].
    pub resources: Vec<FlatResource>,
    /// All blocks, those inside composites included.
    pub blocks: Vec<FlatBlock>,
    /// The ports of all subapplications.
    pub pins: Vec<Pin>,
    /// The input events that nothing is connected to, which the environment may send.
    pub entries: Vec<Pin>,
    pub(crate) shadowed: Vec<(Port, DataSource)>,
    /// The blocks that names can mean, sorted by [`index_key`].
    pub(crate) index: Vec<(u32, BlockId)>,
    /// The type of each block that has a package or a data type in its type's name, in the order of the blocks.
    pub(crate) spellings: Vec<(BlockId, String)>,
    /// The type of each of the system's resources.
    pub(crate) resource_types: Vec<String>,
}

/// A hash of the last part of a name, in any letter case.
pub(crate) fn index_key(name: &str) -> u32 {
    let mut hasher = DefaultHasher::new();
    name.rsplit('.').next().unwrap_or(name).to_uppercase().hash(&mut hasher);
    hasher.finish() as u32
}

impl FlatSystem {
    /// The name of a block's type as its file spells it. A generic type has its data type after `_1`, as in a boot file.
    pub fn spelling(&self, block: BlockId) -> &str {
        let position = self.spellings.binary_search_by_key(&block, |(id, _)| *id);
        position.map_or(&self.block(block).ty.definition.name, |at| &self.spellings[at].1)
    }

    /// The name of the type of the resource at a position, as its file spells it. It is empty if there is none.
    pub fn resource_type(&self, resource: usize) -> &str {
        self.resource_types.get(resource).map_or("", String::as_str)
    }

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
            spellings: Vec::new(),
            resource_types: Vec::new(),
            index: self.index.clone(),
        }
    }

    /// The inputs that both an application and a resource connect, each with the resource's source. The input itself
    /// has the application's.
    pub fn shadowed(&self) -> &[(Port, DataSource)] {
        &self.shadowed
    }

    /// The block that has this ID.
    pub fn block(&self, id: BlockId) -> &FlatBlock {
        &self.blocks[id.index()]
    }

    /// The IDs of all blocks, in order.
    pub fn ids(&self) -> impl Iterator<Item = BlockId> + use<> {
        (0..self.blocks.len() as u32).map(BlockId)
    }

    /// The name of the device that runs a block.
    pub fn device_of(&self, id: BlockId) -> &str {
        &self.resources[self.block(id).resource].device
    }

    /// An output, and then the output that stands for it on each enforcer that is wired in behind it.
    pub fn through_enforcers(&self, output: Port) -> impl Iterator<Item = Port> {
        let next = |output: &Port| {
            let enforcers = self.ids().filter(|id| self.block(*id).ty.definition.enforcer && !self.block(*id).enclosed);
            let fed = |input: &Port| match input.kind {
                PortKind::EventInput => self.block(output.block).targets[output.index].contains(input),
                _ => self.block(input.block).inputs[input.index]
                    .source
                    .as_ref()
                    .is_some_and(|source| source.output == *output),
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
            self.resources.iter().zip(used).filter(|(_, used)| *used).map(|(resource, _)| &*resource.device).collect();
        devices.dedup();
        devices
    }
}
