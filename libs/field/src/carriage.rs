//! A connection between two resources that those also carry themselves, with a publisher and a subscriber.
//!
//! An engineering tool keeps the application's connection when the engineer adds the two blocks. Only one of the two ways
//! may deliver, or each event would arrive twice.

use waterbear_model::{BlockId, FlatSystem, Manifest, Port, PortKind};

use crate::terminal::{Kind, Ports};

/// The part of a block's ID that both ends have in common, which is the port if there is one. `None` if it is computed.
fn rendezvous(flat: &FlatSystem, manifest: &Manifest, block: BlockId, ports: &Ports) -> Option<String> {
    let named = manifest.io.iter().find(|io| flat.blocks_named(io.block.get_ref().trim()).any(|own| own == block));
    let own = || flat.block(block).inputs[ports.id?.index].parameter.as_ref().map(|own| &own.text);
    let id = named.and_then(|io| io.id.as_ref()).map(|id| id.get_ref()).or_else(own)?;
    let id = id.rsplit_once('#').filter(|own| own.1.starts_with(['"', '\''])).map_or(&**id, |own| own.1);
    Some(id.rsplit([':', ',', '[']).next()?.trim_matches(['"', '\'', ']', ' ']).to_owned())
}

struct End {
    block: BlockId,
    ports: Ports,
    rendezvous: Option<String>,
}

/// Leaves each such connection one way. That is the subscriber's, unless `is_idle` says that it never gets a message.
pub fn deliver_once(flat: &mut FlatSystem, manifest: &Manifest, is_idle: impl Fn(&FlatSystem, BlockId) -> bool) {
    let end = |block: BlockId| {
        Kind::of(&flat.block(block).ty).filter(|kind| !kind.is_pin())?;
        let ports = Ports::of(flat, block, None).ok()?;
        Some(End { block, rendezvous: rendezvous(flat, manifest, block, &ports), ports })
    };
    let ends: Vec<End> = flat.ids().filter_map(end).collect();
    let targets = |event: Port| &flat.block(event.block).targets[event.index];
    let resource = |block: BlockId| flat.block(block).resource;
    let mut doubled: Vec<(Port, Port)> = Vec::new();
    let outputs = flat.ids().filter(|_| !ends.is_empty()).flat_map(|id| flat.ports_of(id, PortKind::EventOutput));
    for from in outputs {
        let senders =
            ends.iter().filter(|own| own.ports.request.is_some_and(|request| targets(from).contains(&request)));
        for (sender, receiver) in senders.flat_map(|sender| ends.iter().map(move |receiver| (sender, receiver))) {
            let meet = sender.rendezvous.as_ref().zip(receiver.rendezvous.as_ref()).is_none_or(|(a, b)| a == b);
            let Some(indication) = receiver.ports.indication.filter(|_| meet && !receiver.ports.kind.is_source())
            else {
                continue;
            };
            let is_carried = |to: &&Port| {
                resource(to.block) == resource(receiver.block)
                    && resource(to.block) != resource(from.block)
                    && targets(from).contains(to)
            };
            let spare = if is_idle(flat, receiver.block) { indication } else { from };
            doubled.extend(targets(indication).iter().filter(is_carried).map(|to| (spare, *to)));
        }
    }
    let carried = |source: Port| ends.iter().any(|own| own.block == source.block) && !is_idle(flat, source.block);
    let fed: Vec<_> = flat.shadowed().iter().filter(|own| carried(own.1.output)).cloned().collect();
    for (from, to) in doubled {
        flat.blocks[from.block.index()].targets[from.index].retain(|own| *own != to);
    }
    for (input, source) in fed {
        flat.blocks[input.block.index()].inputs[input.index].source = Some(source);
    }
}
