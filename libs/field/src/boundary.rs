//! What a model must know of the blocks that talk to equipment: which events answer which, and who hears whom.

use waterbear_engine::{Boundary, Channel, Endpoint, Handshake, OutputPin, Program};
use waterbear_model::{BlockId, FlatSystem, Manifest, Port, PortKind, Setting};
use waterbear_st::{Type, Value};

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

/// Whether a block's QI, if it has one, is true for good.
fn is_always_enabled(program: &Program, ports: &Ports) -> bool {
    ports.qi.is_none_or(|qi| constant(program, qi).is_some_and(|value| value.words[0] != 0))
}

fn is_connected(flat: &FlatSystem, port: Port) -> bool {
    match port.kind.is_event() {
        true => flat.blocks.iter().any(|block| block.targets.iter().flatten().any(|target| *target == port)),
        false => {
            let mut sources = flat.blocks.iter().flat_map(|block| &block.inputs).flat_map(|input| &input.source);
            sources.any(|source| source.output == port)
        }
    }
}

/// Whether a block needs an INIT, and that has no connection.
pub fn lacks_init(flat: &FlatSystem, terminal: &Terminal) -> bool {
    terminal.ports.init.is_some_and(|init| !is_connected(flat, init))
}

/// Where a block sends to or listens, unless its ID is worked out while it runs.
pub fn address(program: &Program, terminal: &Terminal) -> Option<Address> {
    let id_input = terminal.ports.id.filter(|_| terminal.id.is_none());
    let id = id_input.map_or(Some(String::new()), |port| constant(program, port)?.text())?;
    Address::parse(&terminal.full_id(&id), &terminal.shape).ok()
}

fn hears(listener: &Socket, target: &Socket) -> bool {
    let is_loopback = |socket: &Socket| ["localhost", "127.0.0.1", "::1"].contains(&&*socket.host);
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

/// Whether a subscriber takes each of a publisher's values with no error.
fn understands(flat: &FlatSystem, subscriber: &Terminal, publisher: &Terminal) -> bool {
    let types = publisher.shape.sent.iter().zip(&subscriber.shape.received);
    let fits = |((sent, received), port): ((&Type, &Type), &Port)| {
        let widens = sent.elementary().zip(received.elementary()).is_some_and(|(from, to)| from.widens_to(to));
        let is_text = [sent, received].iter().all(|ty| matches!(ty, Type::String { .. }));
        sent == received || widens || is_text || !is_connected(flat, *port)
    };
    publisher.shape.sent.len() == subscriber.shape.received.len() && types.zip(&subscriber.ports.received).all(fits)
}

/// A subscriber is left to the environment if it may send IND for anything but a message that it understands. A publisher
/// whose ID is worked out could be heard by any.
fn channels(program: &Program, terminals: &Terminals) -> Vec<Channel> {
    let addressed: Vec<(&Terminal, Address)> =
        terminals.all.iter().filter_map(|terminal| Some((terminal, address(program, terminal)?))).collect();
    let sources = terminals.all.iter().filter(|terminal| terminal.shape.kind.is_source());
    if sources.count() > addressed.iter().filter(|(terminal, _)| terminal.shape.kind.is_source()).count() {
        return Vec::new();
    }
    let endpoint = |Terminal { ports, .. }: &Terminal, event: Option<Port>, data: &[Port]| {
        Some(Endpoint { init: ports.init, enable: ports.qi, event: event?, data: data.to_vec(), success: ports.qo })
    };
    let join = |receiver: &(&Terminal, Address)| {
        let (subscriber, local) = (receiver.0, matches!(receiver.1, Address::Local(_)));
        let heard = addressed
            .iter()
            .filter(|sender| sender.0.shape.kind.is_source() && reaches(program.flat(), sender, receiver));
        let channel = |(publisher, _): &(&Terminal, Address)| {
            let (flat, ports) = (program.flat(), &subscriber.ports);
            let refuses =
                !is_always_enabled(program, ports) && ports.request.is_some_and(|rsp| is_connected(flat, rsp));
            let fits = publisher.shape.kind == Kind::Publish && understands(flat, subscriber, publisher) && !refuses;
            Some(Channel {
                publisher: endpoint(publisher, publisher.ports.request.filter(|_| fits), &publisher.ports.sent)?,
                subscriber: endpoint(subscriber, subscriber.ports.indication, &subscriber.ports.received)?,
                local,
            })
        };
        heard.map(channel).collect::<Option<Vec<Channel>>>().unwrap_or_default()
    };
    addressed.iter().filter(|(terminal, _)| terminal.shape.kind == Kind::Subscribe).flat_map(join).collect()
}

fn handshakes(
    program: &Program,
    ports: &Ports,
    terminal: Option<&Terminal>,
) -> impl Iterator<Item = Handshake> + use<> {
    let address = terminal.and_then(|terminal| address(program, terminal));
    let local = matches!(address, Some(Address::Local(_)));
    let certain = local && is_always_enabled(program, ports);
    let remote = terminal.is_some() && ports.kind == Kind::Client;
    // A Modbus client confirms each poll, and no write that succeeds. One that never asks is there to be told.
    let is_irregular = remote
        && match address {
            Some(Address::Modbus(_)) | None => true,
            Some(_) => ports.request.is_none_or(|request| !is_connected(program.flat(), request)),
        };
    let answered = match ports.kind {
        Kind::Output | Kind::Publish | Kind::Client => ports.confirmation,
        Kind::Input => ports.confirmation.filter(|event| Some(*event) != ports.indication),
        Kind::Subscribe | Kind::Server => None,
    };
    let handshake = |(request, confirmation), announces, remote| Handshake {
        request,
        confirmation,
        success: ports.qo,
        certain,
        announces,
        remote,
    };
    let announces = terminal.is_some_and(|terminal| terminal.announces) && !local;
    let opening = ports.init.zip(ports.initialised).map(|events| handshake(events, announces, false));
    opening.into_iter().chain(ports.request.zip(answered).map(|events| handshake(events, is_irregular, remote)))
}

fn output_pin(program: &Program, terminals: &Terminals, terminal: &Terminal, sealed: bool) -> Option<OutputPin> {
    let (flat, ports) = (program.flat(), Some(&terminal.ports).filter(|ports| ports.kind == Kind::Output)?);
    let source = ports.qi.and_then(|qi| flat.block(qi.block).inputs[qi.index].source.as_ref());
    let is_status = |output: Port| terminals.of(output.block).is_some_and(|other| other.ports.qo == Some(output));
    Some(OutputPin {
        request: ports.request?,
        init: ports.init,
        enable: ports.qi.filter(|_| !is_always_enabled(program, ports)),
        follows_equipment: source.is_some_and(|source| !source.negated && is_status(source.output)),
        is_closed: sealed && lacks_init(flat, terminal),
        data: ports.sent.clone(),
        safe: terminal.safe.as_ref().map(|values| values.iter().flat_map(|value| value.words.clone()).collect()),
    })
}

/// The ports of each block that talks to equipment, whether it is bound, left to the environment or stood in for.
pub fn equipment(flat: &FlatSystem, manifest: &Manifest, terminals: &Terminals) -> Vec<(BlockId, Ports)> {
    let stood_in = |block: BlockId| {
        let io = manifest
            .io
            .iter()
            .find(|io| io.model.is_some() && block_of(io, manifest, flat).is_ok_and(|bound| bound == block))?;
        let port = |name: &Setting| flat.own_port(block, name.get_ref().trim(), &[PortKind::Input, PortKind::Output]);
        Ports::of(flat, block, io.ports.as_ref().map(|names| names.iter().filter_map(port).collect())).ok()
    };
    let ports = |block: BlockId| match terminals.of(block) {
        Some(terminal) => Some(terminal.ports.clone()),
        None if Kind::of(&flat.block(block).ty).is_some() => Ports::of(flat, block, None).ok(),
        None => stood_in(block),
    };
    flat.ids().filter_map(|block| Some((block, ports(block)?))).collect()
}

/// The handshakes, channels and pins of a program. If it is `sealed`, only equipment sends events.
pub fn boundary(program: &Program, equipment: &[(BlockId, Ports)], terminals: &Terminals, sealed: bool) -> Boundary {
    let is_disabled = |qi: Port| {
        let is_set = sealed || program.flat().block(qi.block).inputs[qi.index].parameter.is_some();
        is_set && constant(program, qi).is_some_and(|value| value.words[0] == 0)
    };
    let is_closed = |pin: &&Terminal| {
        sealed && lacks_init(program.flat(), pin) || pin.ports.init.is_some() && pin.ports.qi.is_some_and(is_disabled)
    };
    let inputs = terminals.all.iter().filter(|terminal| terminal.shape.kind == Kind::Input);
    let outputs = equipment.iter().filter(|(_, ports)| ports.kind == Kind::Output);
    let pins = terminals.all.iter().filter_map(|terminal| output_pin(program, terminals, terminal, sealed));
    Boundary {
        handshakes: equipment
            .iter()
            .flat_map(|(block, ports)| handshakes(program, ports, terminals.of(*block)))
            .collect(),
        channels: channels(program, terminals),
        output_pins: pins.map(|pin| (pin.request.block, pin)).collect(),
        silent: inputs.filter(is_closed).filter_map(|pin| pin.ports.indication).collect(),
        sealed,
        actuators: outputs.filter_map(|(_, ports)| ports.request).collect(),
        ..Boundary::default()
    }
}
