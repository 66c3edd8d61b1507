//! Puts the manifest's plant model into a system.

use std::collections::BTreeMap;

use waterbear_model::manifest::simulation::Model;
use waterbear_model::{
    Body, Connection, ConnectionKind, Device, Diagnostic, Diagnostics, Files, Instance, InstanceKind, Manifest,
    Mapping, Network, Parameter, Resource, System,
};

/// A stored project with a file of this name runs with its plant model. No user's folder has it.
const MARK: &str = "modelled";

/// Whether a project with these files is marked to run with its plant model.
pub fn is_modelled(contents: &BTreeMap<String, Vec<u8>>) -> bool {
    contents.contains_key(MARK)
}

/// Marks a project's files, so that it runs with its plant model.
pub fn mark_modelled(contents: &mut BTreeMap<String, Vec<u8>>) {
    contents.insert(MARK.to_owned(), Vec::new());
}

/// The same project with its plant model.
pub fn modelled(mut files: Files) -> Files {
    mark_modelled(&mut files.contents);
    files
}

fn inner(instance: &mut Instance) -> Option<&mut Network> {
    let InstanceKind::Inline(ty) = &mut instance.kind else { return None };
    if let Body::SubApplication(network) = &mut ty.body { Some(network) } else { None }
}

/// The full names of the blocks and subapplications that are drawn in a network.
fn list(network: &mut Network, path: &[String], found: &mut Vec<Vec<String>>) {
    for instance in &mut network.instances {
        let path = [path, std::slice::from_ref(&instance.name)].concat();
        inner(instance).into_iter().for_each(|network| list(network, &path, found));
        found.push(path);
    }
}

/// The full name of the block that a model replaces, or else of the new one.
fn locate(model: &Model, manifest: &Manifest, system: &mut System) -> Result<Vec<String>, Diagnostic> {
    let (name, mut drawn) = (model.block.get_ref().trim(), Vec::new());
    for application in &mut system.applications {
        drawn.push(vec![application.name.clone()]);
        list(&mut application.network, std::slice::from_ref(&application.name), &mut drawn);
    }
    let parts: Vec<&str> = name.split('.').collect();
    let ending = |tail: &[&str]| -> Vec<&Vec<String>> {
        let fits = |path: &[String]| path.iter().rev().zip(tail.iter().rev()).all(|(a, b)| a.eq_ignore_ascii_case(b));
        drawn.iter().filter(|path| path.len() >= tail.len() && fits(path)).collect()
    };
    let (owner, last) = (&parts[..parts.len() - 1], parts[parts.len() - 1].to_owned());
    let blocks: Vec<_> = ending(&parts).into_iter().filter(|path| path.len() > 1).collect();
    match (&blocks[..], &ending(owner)[..]) {
        _ if last.is_empty() => Err(manifest.problem(&model.block, "a model needs a block's name")),
        ([only], _) => Ok((*only).clone()),
        ([], [first, ..]) if owner.is_empty() => Ok(vec![first[0].clone(), last]),
        ([], [only]) => Ok([only, &[last][..]].concat()),
        ([], []) => {
            Err(manifest.problem(&model.block, format!("there is no application or subapplication for {name}")))
        }
        _ => Err(manifest.problem(&model.block, format!("{name} is ambiguous")).help("write more of it")),
    }
}

fn draw(model: &Model, manifest: &Manifest, name: &str, network: &mut Network) -> Result<bool, Diagnostic> {
    let (at, kind) = (manifest.locate(&model.ty), InstanceKind::Typed(model.ty.get_ref().trim().to_owned()));
    let known = network.instances.iter().position(|instance| instance.name == name);
    let instance = match known {
        Some(position) => &mut network.instances[position],
        None => network.instances.push_mut(Instance {
            name: name.to_owned(),
            kind: kind.clone(),
            parameters: vec![],
            at: at.clone(),
        }),
    };
    (instance.kind, instance.at) = (kind, at);
    for (input, value) in &model.parameters {
        let (name, value, at) = (input.get_ref().clone(), value.get_ref().clone(), manifest.locate(value));
        instance.parameters.retain(|parameter| !parameter.name.eq_ignore_ascii_case(&name));
        instance.parameters.push(Parameter { name, value, at });
    }
    for wire in &model.wires {
        let ends = wire.get_ref().split_once("->");
        let (from, to) = ends.ok_or_else(|| manifest.problem(wire, "a wire reads like `Pump.CNF -> Tank.FILL`"))?;
        let connection = Connection::new(ConnectionKind::Unstated, from.trim(), to.trim());
        network.connections.push(Connection { at: manifest.locate(wire), ..connection });
    }
    Ok(known.is_none())
}

/// On the model's device. Without one, a new block that belongs to no subapplication goes where the first block is.
fn map(model: &Model, manifest: &Manifest, (path, new): (&[String], bool), system: &mut System) {
    let (from, at) = (path.join("."), manifest.locate(&model.block));
    let to = match model.device.as_ref().map(|setting| setting.get_ref().trim()) {
        Some(name) => {
            let known = system.devices.iter().position(|device| device.name.eq_ignore_ascii_case(name));
            let device = match known {
                Some(position) => &mut system.devices[position],
                None => {
                    system.devices.push_mut(Device { name: name.to_owned(), resources: Vec::new(), at: at.clone() })
                }
            };
            if device.resources.is_empty() {
                let (name, ty) = ("Model".to_owned(), "EMB_RES".to_owned());
                device.resources.push(Resource { name, ty, network: Network::default(), at: at.clone() });
            }
            Some(format!("{}.{}", device.name, device.resources[0].name))
        }
        None if new && path.len() == 2 => {
            system.mappings.first().map(|mapping| mapping.to.split('.').take(2).collect::<Vec<_>>().join("."))
        }
        None => None,
    };
    if let Some(to) = to {
        system.mappings.retain(|mapping| !mapping.from.eq_ignore_ascii_case(&from));
        system.mappings.push(Mapping { from, to, at });
    }
}

fn add(model: &Model, manifest: &Manifest, system: &mut System) -> Result<(), Diagnostic> {
    let path = locate(model, manifest, system)?;
    let application = system
        .applications
        .iter_mut()
        .find(|application| application.name == path[0])
        .map(|application| &mut application.network);
    let network = path[1..path.len() - 1].iter().fold(application, |network, name| {
        inner(network?.instances.iter_mut().find(|instance| instance.name == *name)?)
    });
    let network = network.ok_or_else(|| manifest.problem(&model.block, "a model cannot go inside a block's type"))?;
    let new = draw(model, manifest, &path[path.len() - 1], network)?;
    map(model, manifest, (&path, new), system);
    Ok(())
}

pub(crate) fn add_models(manifest: &Manifest, system: &mut System, diagnostics: &mut Diagnostics) {
    diagnostics
        .extend(manifest.models.iter().filter_map(|model| add(model, manifest, system).err()).collect::<Vec<_>>());
}
