//! What a network's connections say of its blocks' ports. That is all there is to know of a block whose type is missing.

use std::collections::HashMap;

use super::members::rest_after;
use crate::definition::*;
use crate::library::{Library, ResolvedType};
use crate::names::PortKind;

/// The output event by which a block that is inferred changes its values, and tells no other.
const UNSEEN: &str = "UNSEEN";

/// One end of a connection at a block, or a parameter.
#[derive(Clone, Copy)]
struct Use<'a> {
    /// The port, with any members.
    path: &'a str,
    kind: ConnectionKind,
    is_input: bool,
    /// The connection's other end.
    peer: &'a str,
}

impl<'a> Use<'a> {
    fn port(&self) -> &'a str {
        self.path.split('.').next().unwrap_or(self.path)
    }
}

/// The connections at each block of one network.
pub(super) struct Uses<'a> {
    network: &'a Network,
    /// The type whose inside the network is.
    owner: Option<&'a ResolvedType>,
    /// By the block's upper-case name.
    ends: HashMap<String, Vec<Use<'a>>>,
}

impl<'a> Uses<'a> {
    pub(super) fn new(network: &'a Network, owner: Option<&'a ResolvedType>) -> Uses<'a> {
        let dotted =
            Vec::from_iter(network.instances.iter().map(|instance| &*instance.name).filter(|name| name.contains('.')));
        let dotted: HashMap<String, &str> = dotted.into_iter().map(|name| (name.to_uppercase(), name)).collect();
        let mut ends: HashMap<String, Vec<_>> = HashMap::new();
        for Connection { kind, source, destination, .. } in &network.connections {
            for (end, peer, is_input) in [(source, destination, false), (destination, source, true)] {
                let mut owners =
                    end.rmatch_indices('.').filter_map(|(at, _)| dotted.get(&end[..at].to_uppercase()).copied());
                let block = owners.next().or(end.split('.').next()).unwrap_or_default();
                if let Some(path) = rest_after(end, block) {
                    ends.entry(block.to_uppercase()).or_default().push(Use { path, kind: *kind, is_input, peer });
                }
            }
        }
        Uses { network, owner, ends }
    }

    fn of<'b>(&'b self, instance: &'b Instance) -> impl Iterator<Item = Use<'b>> + Clone {
        let set = |parameter: &'b Parameter| Use {
            path: &parameter.name,
            kind: ConnectionKind::Data,
            is_input: true,
            peer: "",
        };
        self.ends
            .get(&instance.name.to_uppercase())
            .into_iter()
            .flatten()
            .copied()
            .chain(instance.parameters.iter().map(set))
    }

    /// The inputs of an instance that are connected or set, each with any members.
    pub(super) fn inputs<'b>(&'b self, instance: &'b Instance) -> impl Iterator<Item = &'b str> {
        self.of(instance).filter(|usage| usage.is_input).map(|usage| usage.path)
    }

    /// A port that an instance uses, and that a type lacks.
    pub(super) fn lacking<'b>(&'b self, instance: &'b Instance, ty: &ResolvedType) -> Option<&'b str> {
        let has = |port: &&str| {
            port.is_empty()
                || PortKind::ALL.iter().any(|kind| ty.signature.find(*kind, port).is_some())
                || ty.signature.adapters.iter().any(|adapter| adapter.name.eq_ignore_ascii_case(port))
        };
        self.of(instance).map(|usage| usage.port()).find(|port| !has(port))
    }

    /// If a connection's other end is an adapter: its type, and whether it acts as the plug.
    fn adapter_at(&self, peer: &str, library: &Library) -> Option<(String, bool)> {
        let find = |ty: &ResolvedType, name: &str, is_inside: bool| {
            let adapter = ty.signature.adapters.iter().find(|adapter| adapter.name.eq_ignore_ascii_case(name))?;
            Some((adapter.ty.clone(), adapter.plug != is_inside))
        };
        let at_instance = |instance: &Instance| {
            let (port, scope) = (rest_after(peer, &instance.name)?, library.scope(&instance.at.file));
            match &instance.kind {
                InstanceKind::Typed(name) | InstanceKind::Supplied(name) => {
                    find(&*scope.block(name, &instance.at).ok()?, port, false)
                }
                InstanceKind::Inline(definition) => find(&library.resolve((**definition).clone().into()), port, false),
                InstanceKind::Configured(..) => None,
            }
        };
        self.network.instances.iter().find_map(at_instance).or_else(|| find(self.owner?, peer, true))
    }

    /// Every value is generic, and every event is WITH all values on its side.
    pub(super) fn infer(&self, instance: &Instance, type_name: &str, library: &Library) -> BlockType {
        let (at, mut interface) = (&instance.at, Interface::default());
        let variable = |name: &str, ty: &str| VariableDeclaration {
            name: name.to_owned(),
            ty: ty.to_owned(),
            at: at.clone(),
            ..Default::default()
        };
        let event = |name: &str| EventDeclaration { name: name.to_owned(), with: Vec::new(), at: at.clone() };
        let mut uses = Vec::from_iter(self.of(instance));
        uses.sort_by_key(|usage| (usage.port().to_uppercase(), usage.is_input));
        uses.dedup_by(|one, other| one.port().eq_ignore_ascii_case(other.port()) && one.is_input == other.is_input);
        for usage in uses {
            let adapter = (usage.kind != ConnectionKind::Event).then(|| self.adapter_at(usage.peer, library)).flatten();
            match (adapter, usage.kind, usage.is_input) {
                (Some((ty, true)), ..) => interface.sockets.push(variable(usage.port(), &ty)),
                (Some((ty, false)), ..) => interface.plugs.push(variable(usage.port(), &ty)),
                (None, ConnectionKind::Event, true) => interface.event_inputs.push(event(usage.port())),
                (None, ConnectionKind::Event, false) => interface.event_outputs.push(event(usage.port())),
                (None, ConnectionKind::Data, true) => interface.inputs.push(variable(usage.port(), "ANY")),
                (None, ConnectionKind::Data, false) => interface.outputs.push(variable(usage.port(), "ANY")),
                (None, ConnectionKind::Adapter | ConnectionKind::Unstated, _) => {}
            }
        }
        let Interface { event_inputs, event_outputs, inputs, outputs, .. } = &mut interface;
        let is_mute = !outputs.is_empty() && event_outputs.is_empty();
        event_outputs.extend(is_mute.then(|| event(UNSEEN)));
        for (events, data) in [(event_inputs, inputs), (event_outputs, outputs)] {
            events.iter_mut().for_each(|event| event.with = data.iter().map(|port| port.name.clone()).collect());
        }
        BlockType::new(type_name.rsplit("::").next().unwrap_or(type_name), interface, Body::Foreign, at)
    }
}
