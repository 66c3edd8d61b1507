//! A connection between two resources that those also carry themselves, with a publisher and a subscriber.
//!
//! An engineering tool keeps the application's connection when the engineer adds the two blocks. Only one of the two ways
//! may deliver, or each event would arrive twice.

use std::collections::{BTreeMap, BTreeSet};

use waterbear_model::{BlockId, FlatSystem, Manifest, Port, PortKind};

use crate::terminal::{Kind, Ports, is_local};

/// A block's ID as it is written, or `None` if it is computed.
fn id_of<'a>(flat: &'a FlatSystem, manifest: &'a Manifest, block: BlockId, ports: &Ports) -> Option<&'a str> {
    let named = manifest.io.iter().find(|io| flat.blocks_named(io.block.get_ref().trim()).any(|bound| bound == block));
    let parameter = || flat.block(block).inputs[ports.id?.index].parameter.as_ref().map(|source| &source.text);
    named.and_then(|io| io.id.as_ref()).map(|id| id.get_ref()).or_else(parameter).map(String::as_str)
}

/// The part of an ID that both ends have in common, which is the port if there is one.
fn rendezvous(id: &str) -> Option<String> {
    let id =
        id.rsplit_once('#').filter(|(_, literal)| literal.starts_with(['"', '\''])).map_or(id, |(_, literal)| literal);
    Some(id.rsplit([':', ',', '[']).next()?.trim_matches(['"', '\'', ']', ' ']).to_owned())
}

struct End {
    block: BlockId,
    ports: Ports,
    rendezvous: Option<String>,
    /// Its messages stay on its device.
    is_local: bool,
}

impl End {
    fn of(flat: &FlatSystem, manifest: &Manifest, block: BlockId) -> Option<End> {
        let ty = &flat.block(block).ty;
        Kind::of(ty).filter(|kind| !kind.is_pin())?;
        let ports = Ports::of(flat, block, None).ok()?;
        let id = id_of(flat, manifest, block, &ports);
        let is_local = is_local(ty) || id.is_some_and(|id| id.contains("loc["));
        Some(End { block, rendezvous: id.and_then(rendezvous), is_local, ports })
    }

    fn reaches(&self, flat: &FlatSystem, receiver: &End) -> bool {
        let is_near = flat.device_of(self.block) == flat.device_of(receiver.block);
        self.ports.request.is_some()
            && !receiver.ports.kind.is_source()
            && self.rendezvous.as_ref().zip(receiver.rendezvous.as_ref()).is_none_or(|(a, b)| a == b)
            && (is_near || !self.is_local && !receiver.is_local)
    }
}

/// The last connection of a way through the resources' own blocks, and the subscriber that it comes from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Arrival {
    subscriber: BlockId,
    from: Port,
    to: Port,
}

fn targets(flat: &FlatSystem, event: Port) -> &[Port] {
    &flat.block(event.block).targets[event.index]
}

/// Whether a block is in the network of a resource, and in no application.
fn is_of_a_resource(flat: &FlatSystem, block: BlockId) -> bool {
    let flat_block = flat.block(block);
    let resource = &flat.resources[flat_block.resource];
    flat_block.name.starts_with(&format!("{}.{}.", resource.device, resource.name))
}

/// Where an event arrives by way of publishers, subscribers and the resources' own blocks.
fn arrivals(flat: &FlatSystem, ends: &[End], event: Port) -> Vec<Arrival> {
    let (mut pending, mut seen, mut found) = (vec![(event, None)], BTreeSet::new(), Vec::new());
    while let Some((from, subscriber)) = pending.pop() {
        for to in targets(flat, from).iter().filter(|to| seen.insert((**to, subscriber))) {
            found.extend(subscriber.map(|subscriber| Arrival { subscriber, from, to: *to }));
            match ends.iter().find(|end| end.block == to.block) {
                Some(sender) if sender.ports.request == Some(*to) => {
                    let receivers = ends.iter().filter(|receiver| sender.reaches(flat, receiver));
                    pending.extend(
                        receivers.filter_map(|receiver| Some((receiver.ports.indication?, Some(receiver.block)))),
                    );
                }
                None if is_of_a_resource(flat, to.block) => {
                    pending.extend(flat.ports_of(to.block, PortKind::EventOutput).map(|output| (output, subscriber)))
                }
                _ => {}
            }
        }
    }
    found.retain(|arrival| {
        let resource = flat.block(arrival.to.block).resource;
        resource == flat.block(arrival.subscriber).resource && resource != flat.block(event.block).resource
    });
    found
}

/// Whether an input event samples a value that only the application's connection brings. A message could overtake it.
fn needs_the_application(flat: &FlatSystem, event: Port) -> bool {
    let block = flat.block(event.block);
    let mut sampled =
        flat.ports_of(event.block, PortKind::Input).filter(|input| flat.carriers(*input).any(|with| with == event));
    sampled.any(|input| {
        let source = block.inputs[input.index].source.as_ref();
        source.is_some_and(|source| flat.block(source.output.block).resource != block.resource)
            && flat.shadowed().iter().all(|other| other.0 != input)
    })
}

/// Leaves each such connection one way. That is the subscriber's, unless `is_idle` says that it never gets a message, or
/// the event's values do not come with it.
pub fn deliver_once(flat: &mut FlatSystem, manifest: &Manifest, is_idle: impl Fn(&FlatSystem, BlockId) -> bool) {
    let ends: Vec<End> = flat.ids().filter_map(|block| End::of(flat, manifest, block)).collect();
    let is_origin = |block: &BlockId| !ends.is_empty() && !is_of_a_resource(flat, *block);
    let mut origins = BTreeMap::<Arrival, Vec<Port>>::new();
    for event in flat.ids().filter(is_origin).flat_map(|block| flat.ports_of(block, PortKind::EventOutput)) {
        arrivals(flat, &ends, event).into_iter().for_each(|arrival| origins.entry(arrival).or_default().push(event));
    }
    let (mut doubled, mut passed_over) = (Vec::new(), BTreeSet::new());
    for (Arrival { subscriber, from, to }, events) in origins {
        let direct = Vec::from_iter(events.iter().copied().filter(|event| targets(flat, *event).contains(&to)));
        let is_spare = is_idle(flat, subscriber) || direct == events && needs_the_application(flat, to);
        if is_spare && !direct.is_empty() {
            doubled.push((from, to));
            passed_over.insert((subscriber, to.block));
        } else {
            doubled.extend(direct.into_iter().map(|event| (event, to)));
        }
    }
    let is_heard = |receiver: &End| !receiver.is_local || ends.iter().any(|sender| sender.reaches(flat, receiver));
    let feeds = |subscriber: BlockId, block: BlockId| {
        ends.iter().any(|end| end.block == subscriber && is_heard(end))
            && !is_idle(flat, subscriber)
            && !passed_over.contains(&(subscriber, block))
    };
    let fed: Vec<_> =
        flat.shadowed().iter().filter(|(input, source)| feeds(source.output.block, input.block)).cloned().collect();
    for (from, to) in doubled {
        flat.blocks[from.block.index()].targets[from.index].retain(|target| *target != to);
    }
    for (input, source) in fed {
        flat.blocks[input.block.index()].inputs[input.index].source = Some(source);
    }
}
