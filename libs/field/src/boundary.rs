//! What a model must know of the blocks that talk to equipment: which events answer which, and who hears whom.

use waterbear_engine::{Boundary, Channel, Endpoint, Handshake, Program};
use waterbear_model::{BlockId, FlatSystem, Manifest, Port, PortKind, Setting};
use waterbear_st::Value;

use crate::address::{Address, Socket};
use crate::binding::{Terminals, block_of};
use crate::terminal::{Kind, Ports, Terminal};

/// The value of an input that no event can change. A composite's input leads on to the inputs inside it.
fn constant(program: &Program, mut input: Port) -> Option<Value> {
    let flat = program.flat();
    while let Some(source) = &flat.block(input.block).inputs[input.index].source {
        let plain = flat.data(source.output).inner && source.fields.is_empty() && !source.negated;
        input =
            Port { kind: PortKind::Input, index: flat.data(source.output).shares.filter(|_| plain)?, ..source.output };
    }
    let offset = program.address(input) - program.base(input.block);
    Some(Value::read(program.type_of(input), program.initial_image(input.block), offset))
}

fn address(program: &Program, terminal: &Terminal) -> Option<Address> {
    let own = terminal.ports.id.filter(|_| terminal.id.is_none());
    let id = own.map_or(Some(String::new()), |port| constant(program, port)?.text())?;
    Address::parse(&terminal.full_id(&id), &terminal.shape).ok()
}

fn hears(listener: &Socket, target: &Socket) -> bool {
    let is_loopback = |own: &Socket| ["localhost", "127.0.0.1", "::1"].contains(&&*own.host);
    let same = listener.host == target.host || is_loopback(listener) && is_loopback(target);
    listener.port == target.port && (same || ["0.0.0.0", "::"].contains(&&*listener.host))
}

/// Whether what is sent to one address arrives at another.
fn reaches(flat: &FlatSystem, (sender, from): &(&Terminal, Address), (receiver, to): &(&Terminal, Address)) -> bool {
    match (from, to) {
        (Address::Local(a), Address::Local(b)) => {
            a == b && flat.device_of(sender.block) == flat.device_of(receiver.block)
        }
        (Address::Ip { socket: target, .. }, Address::Ip { socket: listener, .. }) => hears(listener, target),
        (Address::Mqtt { broker: a, topic: sent, .. }, Address::Mqtt { broker: b, topic: wanted, .. }) => {
            a == b && sent == wanted
        }
        _ => false,
    }
}

/// A subscriber that also hears something other than a publisher of its own shape is left to the environment.
fn channels(program: &Program, terminals: &Terminals) -> Vec<Channel> {
    let addressed: Vec<(&Terminal, Address)> =
        terminals.all.iter().filter_map(|own| Some((own, address(program, own)?))).collect();
    let endpoint = |Terminal { ports, .. }: &Terminal, event: Option<Port>, data: &[Port]| {
        Some(Endpoint { init: ports.init, enable: ports.qi, event: event?, data: data.to_vec(), success: ports.qo })
    };
    let join = |receiver: &(&Terminal, Address)| {
        let (subscriber, local) = (receiver.0, matches!(receiver.1, Address::Local(_)));
        let heard =
            addressed.iter().filter(|own| own.0.shape.kind.is_source() && reaches(program.flat(), own, receiver));
        let channel = |(publisher, _): &(&Terminal, Address)| {
            let fits =
                publisher.shape.kind == Kind::Publish && publisher.ports.sent.len() == subscriber.ports.received.len();
            Some(Channel {
                publisher: endpoint(publisher, publisher.ports.request.filter(|_| fits), &publisher.ports.sent)?,
                subscriber: endpoint(subscriber, subscriber.ports.indication, &subscriber.ports.received)?,
                local,
            })
        };
        heard.map(channel).collect::<Option<Vec<Channel>>>().unwrap_or_default()
    };
    addressed.iter().filter(|own| own.0.shape.kind == Kind::Subscribe).flat_map(join).collect()
}

fn handshakes(
    program: &Program,
    ports: &Ports,
    terminal: Option<&Terminal>,
) -> impl Iterator<Item = Handshake> + use<> {
    let local = terminal.is_some_and(|own| matches!(address(program, own), Some(Address::Local(_))));
    let certain = local && ports.qi.is_none_or(|qi| constant(program, qi).is_some_and(|own| own.words[0] != 0));
    let answered = match ports.kind {
        Kind::Output | Kind::Publish | Kind::Client => ports.confirmation,
        Kind::Input => ports.confirmation.filter(|own| Some(*own) != ports.indication),
        Kind::Subscribe | Kind::Server => None,
    };
    let handshake =
        |(request, confirmation), announces| Handshake { request, confirmation, success: ports.qo, certain, announces };
    let announces = terminal.is_some_and(|own| own.announces) && !local;
    let opening = ports.init.zip(ports.initialised).map(|own| handshake(own, announces));
    opening.into_iter().chain(ports.request.zip(answered).map(|own| handshake(own, false)))
}

/// The ports of each block that talks to equipment, whether it is bound, left to the environment or stood in for.
pub fn equipment(flat: &FlatSystem, manifest: &Manifest, terminals: &Terminals) -> Vec<(BlockId, Ports)> {
    let stood_in = |block: BlockId| {
        let io = manifest
            .io
            .iter()
            .find(|io| io.model.is_some() && block_of(io, manifest, flat).is_ok_and(|own| own == block))?;
        let port = |own: &Setting| flat.own_port(block, own.get_ref().trim(), &[PortKind::Input, PortKind::Output]);
        Ports::of(flat, block, io.ports.as_ref().map(|names| names.iter().filter_map(port).collect())).ok()
    };
    let ports = |block: BlockId| match terminals.of(block) {
        Some(terminal) => Some(terminal.ports.clone()),
        None if Kind::of(&flat.block(block).ty).is_some() => Ports::of(flat, block, None).ok(),
        None => stood_in(block),
    };
    flat.ids().filter_map(|block| Some((block, ports(block)?))).collect()
}

/// The handshakes, channels and actuators of a program.
pub fn boundary(program: &Program, equipment: &[(BlockId, Ports)], terminals: &Terminals) -> Boundary {
    let outputs = equipment.iter().filter(|own| own.1.kind == Kind::Output);
    Boundary {
        handshakes: equipment
            .iter()
            .flat_map(|(block, ports)| handshakes(program, ports, terminals.of(*block)))
            .collect(),
        channels: channels(program, terminals),
        actuators: outputs.filter_map(|own| own.1.request).collect(),
        ..Boundary::default()
    }
}
