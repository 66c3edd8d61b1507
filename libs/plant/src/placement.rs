//! The blocks that may move to another device when theirs fails, and the devices that could take them.

use std::collections::BTreeSet;

use waterbear_engine::Time;
use waterbear_model::{Arrangement, BlockId, Code, Diagnostic, Diagnostics, FlatSystem, Manifest, Runtime, Setting};
use waterbear_production::misplaced;

use crate::plant::Plant;

/// Blocks that move together.
#[derive(Clone, Debug)]
pub struct Movable {
    /// The name under which the manifest lists the blocks as movable.
    pub name: String,
    /// The blocks that the name stands for, with those inside them.
    pub blocks: Vec<BlockId>,
    /// The device that the project maps the blocks to.
    pub home: String,
    /// The devices that have the I/O which the blocks need, and their home.
    pub hosts: Vec<String>,
}

/// The blocks of the one block, subapplication or application whose name ends in `tail`.
fn members(flat: &FlatSystem, tail: &str) -> Result<Vec<BlockId>, String> {
    let (wanted, mut owners, mut blocks) = (format!(".{}.", tail.to_uppercase()), BTreeSet::new(), Vec::new());
    let mut enclosing = None;
    for id in flat.ids() {
        let name = format!(".{}.", flat.block(id).name.to_uppercase());
        if !flat.block(id).enclosed {
            enclosing = name.find(&wanted).map(|at| name[..at].to_owned());
        }
        owners.extend(enclosing.clone());
        blocks.extend(enclosing.is_some().then_some(id));
    }
    match owners.len() {
        0 => Err(format!("there is no block, subapplication or application named {tail}")),
        1 => Ok(blocks),
        _ => Err(format!("{tail} is ambiguous; write more of it")),
    }
}

fn movable(name: &Setting, needs: &[Setting], manifest: &Manifest, flat: &FlatSystem) -> Result<Movable, String> {
    let name = name.get_ref().trim().to_owned();
    let blocks = members(flat, &name)?;
    let home = flat.device_of(blocks[0]);
    if blocks.iter().any(|block| flat.device_of(*block) != home) {
        return Err(format!("{name} is spread over several devices; list its parts"));
    } else if manifest.limits(home).runtime == Runtime::Forte {
        return Err(format!("{name} is on {home}, which runs FORTE and cannot be fenced"));
    }
    let fits = |device: &&str| {
        let limits = manifest.limits(device);
        let has =
            |need: &Setting| limits.io.iter().any(|wired| wired.trim().eq_ignore_ascii_case(need.get_ref().trim()));
        *device == home || (limits.runtime == Runtime::Waterbear && needs.iter().all(has))
    };
    let declared: BTreeSet<&str> =
        flat.resources[..flat.resources.len() - 1].iter().map(|resource| &*resource.device).collect();
    let hosts: Vec<String> = declared.into_iter().filter(fits).map(str::to_owned).collect();
    if hosts.len() < 2 || !hosts.iter().any(|host| host == home) {
        let help = "declare a second device, and list what it is wired to as `io` under [device.NAME]";
        return Err(format!("no other device could take {name} from {home}; {help}"));
    }
    Ok(Movable { name, blocks, home: home.to_owned(), hosts })
}

/// For a system that is still as the project maps it.
pub(crate) fn movables(manifest: &Manifest, flat: &FlatSystem, diagnostics: &mut Diagnostics) -> Vec<Movable> {
    let mut movables = Vec::<Movable>::new();
    for (name, needs) in &manifest.placement.movable {
        let checked = movable(name, needs, manifest, flat).and_then(|candidate| {
            let other = movables.iter().find(|other| candidate.blocks.iter().any(|block| other.blocks.contains(block)));
            other.map_or(Ok(candidate), |other| Err(format!("{name} overlaps with {}", other.name)))
        });
        movables.extend(
            diagnostics.take(checked.map_err(|cause| Diagnostic::new(Code::Manifest, &manifest.locate(name), cause))),
        );
    }
    let movable = |block| movables.iter().any(|group| group.blocks.contains(&block));
    misplaced(flat, movable).into_iter().for_each(|problem| diagnostics.push(problem));
    movables
}

/// Only blocks whose own device is absent move, and only to a device that is there and fits them.
pub(crate) fn rearrange(
    flat: &mut FlatSystem,
    movables: &[Movable],
    arrangement: &Arrangement,
) -> Result<(), Diagnostic> {
    if let Some(unknown) =
        arrangement.absent.iter().find(|name| !flat.resources.iter().any(|resource| resource.device == **name))
    {
        return Err(Arrangement::problem(format!("there is no device named {unknown}")));
    }
    for (name, device) in &arrangement.moved {
        let refuse = |cause: &str| Arrangement::problem(format!("it moves {name} to {device}, but {cause}"));
        let movable =
            movables.iter().find(|movable| movable.name == *name).ok_or_else(|| refuse("that is not movable"))?;
        let resource = flat.resources.iter().position(|resource| resource.device == *device);
        let resource =
            resource.filter(|_| movable.hosts.contains(device)).ok_or_else(|| refuse("that lacks its I/O"))?;
        if arrangement.absent.contains(device) || !arrangement.absent.contains(&movable.home) {
            return Err(refuse("blocks move only from an absent device to one that is there"));
        }
        movable.blocks.iter().for_each(|block| flat.blocks[block.index()].resource = resource);
    }
    Ok(())
}

impl Plant {
    /// Whether the plant's arrangement does without this device.
    pub fn is_absent(&self, device: &str) -> bool {
        self.arrangement.absent.contains(device)
    }

    /// The devices that are not absent.
    pub fn present_devices(&self) -> Vec<&str> {
        self.devices().into_iter().filter(|device| !self.is_absent(device)).collect()
    }

    /// Whether the manifest gives the plant any way to do without a device.
    pub fn is_flexible(&self) -> bool {
        !self.is_observed() && (self.line.is_some() || !self.movables.is_empty())
    }

    /// The movable blocks that a device runs.
    pub fn movables_on<'a>(&'a self, device: &'a str) -> impl Iterator<Item = &'a Movable> {
        self.movables.iter().filter(move |movable| self.flat().device_of(movable.blocks[0]) == device)
    }

    /// The names of the movable blocks that no device runs.
    pub fn stranded(&self) -> Vec<String> {
        self.arrangement
            .absent
            .iter()
            .flat_map(|device| self.movables_on(device))
            .map(|movable| movable.name.clone())
            .collect()
    }

    /// The devices that could take over any of this one's blocks.
    pub fn standbys<'a>(&'a self, device: &'a str) -> BTreeSet<&'a str> {
        self.movables_on(device)
            .flat_map(|movable| &movable.hosts)
            .map(String::as_str)
            .filter(|host| *host != device)
            .collect()
    }

    /// For how long a device may run without word that its blocks are still its own. `None` if none of them can move.
    pub fn lease(&self, device: &str) -> Option<Time> {
        self.movables_on(device).next().map(|_| self.policy.patience.lease)
    }
}
