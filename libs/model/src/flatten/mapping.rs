//! Which resource runs each block, and the networks that resources have of their own.

use std::collections::HashMap;

use super::{Context, Flattener, Names};
use crate::definition::{Connection, Instance, InstanceKind, Mapping, Network, Resource, System};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::flat::{FlatResource, FlatSystem, IMPLICIT_DEVICE};

/// The block that every resource has without declaring it.
const START: &str = "START";
const RESTART_EVENTS: [&str; 4] = ["COLD", "WARM", "STOP", "ONLINECHANGE"];

pub(super) struct Placement {
    /// The resource of each mapped instance, by upper-case full name.
    targets: HashMap<String, usize>,
    /// For each resource, the mappings to it.
    mappings: Vec<Vec<Mapping>>,
    implicit: usize,
}

impl Placement {
    pub(super) fn new(system: &System, flat: &mut FlatSystem, diagnostics: &mut Diagnostics) -> Placement {
        let (mut by_name, FlatSystem { resources, resource_types, .. }) = (HashMap::new(), flat);
        for device in &system.devices {
            for resource in &device.resources {
                let name = format!("{}.{}", device.name, resource.name);
                if by_name.insert(name.to_uppercase(), resources.len()).is_some() {
                    diagnostics.push(Diagnostic::new(
                        Code::DuplicateName,
                        &resource.at,
                        format!("there are two resources named {name}"),
                    ));
                }
                resources.push(FlatResource { device: device.name.clone(), name: resource.name.clone() });
                resource_types.push(resource.ty.clone());
            }
        }
        let mut placement = Placement {
            targets: HashMap::new(),
            mappings: vec![Vec::new(); resources.len()],
            implicit: resources.len(),
        };
        for mapping in &system.mappings {
            let name = mapping.to.split('.').take(2).collect::<Vec<_>>().join(".");
            let Some(&resource) = by_name.get(&name.to_uppercase()) else {
                let known: Vec<String> =
                    resources.iter().map(|resource| format!("{}.{}", resource.device, resource.name)).collect();
                let problem =
                    Diagnostic::new(Code::BadMapping, &mapping.at, format!("there is no resource named {name}"));
                diagnostics.push(problem.suggest(&name, "the resources are", known.iter().map(String::as_str)));
                continue;
            };
            if placement.targets.insert(mapping.from.to_uppercase(), resource).is_some_and(|first| first != resource) {
                diagnostics.push(Diagnostic::new(
                    Code::BadMapping,
                    &mapping.at,
                    format!("{} is mapped twice", mapping.from),
                ));
            }
            placement.mappings[resource].push(mapping.clone());
        }
        resources.push(FlatResource { device: IMPLICIT_DEVICE.to_owned(), name: "EMB_RES".to_owned() });
        placement
    }

    pub(super) fn resource_of(&self, name: &str) -> Option<usize> {
        if self.targets.is_empty() { None } else { self.targets.get(&name.to_uppercase()).copied() }
    }

    /// The implicit resource, with a warning if other blocks are mapped.
    pub(super) fn unmapped(&self, name: &str, at: &Location, diagnostics: &mut Diagnostics) -> usize {
        if !self.targets.is_empty() {
            diagnostics.push(
                Diagnostic::new(Code::Unmapped, at, format!("{name} is not mapped to a resource"))
                    .help(format!("map it; until then it runs on the implicit device `{IMPLICIT_DEVICE}`")),
            );
        }
        self.implicit
    }
}

impl Flattener<'_> {
    pub(super) fn resources(&mut self, system: &System) {
        self.wires.applications_done = true;
        let resources =
            system.devices.iter().flat_map(|device| device.resources.iter().map(move |resource| (device, resource)));
        for (position, (device, resource)) in resources.enumerate() {
            self.resource(resource, &format!("{}.{}", device.name, resource.name), position);
        }
    }

    /// A resource's network, with what its type adds and with its START block if that is used.
    fn whole_network(&self, resource: &Resource) -> Network {
        let mut network = self
            .library
            .scope(&resource.at.file)
            .resource_network(&resource.ty)
            .map(|network| (*network).clone())
            .unwrap_or_default();
        // The resource's own settings are no ports here.
        network
            .connections
            .retain(|connection| connection.source.contains('.') && connection.destination.contains('.'));
        network.instances.retain(|instance| {
            instance.name != START && !resource.network.instances.iter().any(|other| other.name == instance.name)
        });
        network.instances.extend(resource.network.instances.iter().cloned());
        network.connections.extend(resource.network.connections.iter().cloned());
        if network.instances.iter().any(|instance| instance.name == START) {
            return network;
        }
        // FBDK tells START from a block named Start.
        let name = if network.instances.iter().any(|instance| instance.name.eq_ignore_ascii_case(START)) {
            "RESOURCE_START"
        } else {
            START
        };
        let mut used = false;
        for connection in &mut network.connections {
            let restart = |(block, event): &(&str, &str)| {
                block.eq_ignore_ascii_case(START)
                    && RESTART_EVENTS.iter().any(|restart_event| restart_event.eq_ignore_ascii_case(event))
            };
            if let Some((_, event)) = connection.source.split_once('.').filter(restart) {
                (connection.source, used) = (format!("{name}.{event}"), true);
            }
        }
        let kind = InstanceKind::Typed("E_RESTART".to_owned());
        network.instances.extend(used.then(|| Instance {
            name: name.to_owned(),
            kind,
            parameters: Vec::new(),
            at: resource.at.clone(),
        }));
        network
    }

    /// Older tools copy mapped blocks, and the connections between them, into the resource. The application counts.
    fn resource(&mut self, resource: &Resource, prefix: &str, position: usize) {
        let network = self.whole_network(resource);
        let mut names = Names::default();
        for mapping in std::mem::take(&mut self.placement.mappings[position]) {
            let Some(node) = self.mapped.get(&mapping.from.to_uppercase()) else {
                let message = format!("no application has a block named {}", mapping.from);
                self.diagnostics.push(Diagnostic::new(Code::Leftover, &mapping.at, message));
                continue;
            };
            let local = mapping.to.splitn(3, '.').nth(2).or(mapping.from.split_once('.').map(|(_, rest)| rest));
            for name in local.into_iter().chain([&*mapping.from]) {
                names.members.insert(name.to_uppercase(), node.clone());
            }
        }
        let owner = |end: &str| end.rsplit_once('.').map(|(owner, _)| owner.to_uppercase()).unwrap_or_default();
        let is_copy = |connection: &&Connection| {
            [&connection.source, &connection.destination].iter().all(|end| names.members.contains_key(&owner(end)))
        };
        let connections: Vec<&Connection> =
            network.connections.iter().filter(|connection| !is_copy(connection)).collect();
        let unmapped: Vec<&Instance> = network
            .instances
            .iter()
            .filter(|instance| !names.members.contains_key(&instance.name.to_uppercase()))
            .collect();
        let context = Context { resource: Some(position), ..Context::default() };
        self.members(&network, unmapped.into_iter(), prefix, context, &mut names);
        connections.into_iter().for_each(|connection| self.connect(connection, &names));
    }
}
