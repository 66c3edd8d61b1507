//! In a plant that runs with its model, gives each bound block a behaviour that is wired to the model.

use std::sync::Arc;

use waterbear_model::manifest::io::Io;
use waterbear_model::{
    BlockId, BlockType, Code, DataSource, Diagnostic, Diagnostics, EventDeclaration, FlatInput, FlatSystem, Library,
    Location, Manifest, Port, PortKind, VariableDeclaration,
};
use waterbear_st::Type;

use crate::binding::{block_of, ports_of};
use crate::terminal::{Kind, Ports};

/// The ports that a stand-in has besides its block's. The data ports are numbered.
const PUT: &str = "TO_MODEL";
const GET: &str = "FROM_MODEL";

/// The chart, in the notation of the built-in types.
fn behaviour(flat: &FlatSystem, ports: &Ports) -> String {
    let name = |port: Port| flat.block(port.block).ty.signature.name(port.kind, port.index);
    let event = |port: Option<Port>| port.map_or("", name);
    let each = |data: &[Port], write: &dyn Fn(&str, usize) -> String, between| {
        data.iter().enumerate().map(|(at, port)| write(name(*port), at)).collect::<Vec<_>>().join(between)
    };
    let answer = |good: bool, status: &str| {
        let quote =
            |port| if matches!(flat.data(port).initial.ty, Type::String { wide: true, .. }) { '"' } else { '\'' };
        let status = ports
            .status
            .filter(|port| matches!(flat.data(*port).initial.ty, Type::String { .. }))
            .map(|port| format!("STATUS := {0}{status}{0};", quote(port)));
        ports.qo.map(|_| format!("QO := {good};")).unwrap_or_default() + &status.unwrap_or_default()
    };
    let put = each(&ports.sent, &|name, at| format!("{PUT}_{at} := {name};"), " ");
    let get = each(&ports.received, &|name, at| format!("{name} := {GET}_{at};"), " ");
    let (pin, qi, ok) = (ports.kind.is_pin(), if ports.qi.is_some() { "QI" } else { "TRUE" }, answer(true, "OK"));
    let changed =
        if pin { each(&ports.received, &|name, at| format!("{name} <> {GET}_{at}"), " OR ") } else { String::new() };
    let changed = if changed.is_empty() { "TRUE".to_owned() } else { format!("({changed})") };
    let [inito, cnf, ind] = [ports.initialised, ports.confirmation, ports.indication].map(event);
    let (open, mut lines) =
        (if ports.init.is_some() { "MODEL_OPEN" } else { "TRUE" }, vec!["var MODEL_OPEN: BOOL".to_owned()]);
    if ports.init.is_some() {
        let opened = format!("MODEL_OPEN := TRUE; {ok}");
        lines.extend(match ports.kind {
            Kind::Input if !ports.received.is_empty() => {
                Some(format!("on INIT[{qi} AND {changed}] => {inito} {ind} | {opened} {get}"))
            }
            Kind::Output => Some(format!("on INIT[{qi}] => {PUT} {inito} | {opened} {put}")),
            _ => None,
        });
        lines.push(format!("on INIT[{qi}] => {inito} | {opened}"));
        lines.push(format!("on INIT => {inito} | MODEL_OPEN := FALSE; {}", answer(false, "TERMINATED")));
    }
    if let Some(request) = ports.request.map(name) {
        let (sends, code) = if ports.sent.is_empty() { ("", if pin { &get } else { "" }) } else { (PUT, &*put) };
        let confirms = if pin || ports.kind == Kind::Publish { cnf } else { "" };
        lines.push(format!("on {request}[{qi} AND {open}] => {sends} {confirms} | MODEL_OPEN := TRUE; {ok} {code}"));
        lines.push(format!("on {request}[{qi}] => {cnf} | MODEL_OPEN := FALSE; {}", answer(false, "NO_SOCKET")));
        lines.push(format!("on {request} => {cnf} | MODEL_OPEN := MODEL_OPEN; {}", answer(false, "INHIBITED")));
    }
    lines.push(format!("on {GET}[{open} AND {changed}] => {ind} | MODEL_OPEN := TRUE; {ok} {get}"));
    lines.join("\n")
}

/// The block's own ports keep their positions.
fn stand_in(flat: &FlatSystem, block: BlockId, ports: &Ports) -> Option<BlockType> {
    let (ty, at) = (&flat.block(block).ty, Location::default());
    let mut interface = ty.definition.interface.clone();
    (interface.plugs.len() + interface.sockets.len() + interface.in_outs.len() == 0).then_some(())?;
    // A vendor's data type may be unknown, which only a block without behaviour can afford.
    let declared = interface.inputs.iter_mut().chain(&mut interface.outputs);
    for (declaration, port) in declared.zip(ty.signature.inputs.iter().chain(&ty.signature.outputs)) {
        if let Type::Generic(family) = port.initial.ty {
            (declaration.ty, declaration.initial) = (family.name().to_owned(), None);
        }
    }
    let twins = |prefix: &str, data: &[Port], declarations: &[VariableDeclaration]| -> Vec<VariableDeclaration> {
        let twin = |(number, port): (usize, &Port)| VariableDeclaration {
            name: format!("{prefix}_{number}"),
            ..declarations[port.index].clone()
        };
        data.iter().enumerate().map(twin).collect()
    };
    let (outputs, inputs) =
        (twins(PUT, &ports.sent, &interface.inputs), twins(GET, &ports.received, &interface.outputs));
    let event = |name: &str, with: &[VariableDeclaration]| EventDeclaration {
        name: name.to_owned(),
        with: with.iter().map(|variable| variable.name.clone()).collect(),
        at: at.clone(),
    };
    interface
        .event_inputs
        .iter_mut()
        .for_each(|event| event.with.extend(inputs.iter().map(|input| input.name.clone())));
    interface.event_inputs.push(event(GET, &inputs));
    interface.event_outputs.push(event(PUT, &outputs));
    interface.inputs.extend(inputs);
    interface.outputs.extend(outputs);
    let body = BlockType::from_notation("", &behaviour(flat, ports))?.body;
    Some(BlockType { interface, body, ..(*ty.definition).clone() })
}

fn connect(flat: &mut FlatSystem, (from, to): (Port, Port), at: &Location) {
    let source = DataSource { output: from, fields: Vec::new(), negated: false, at: at.clone() };
    flat.blocks[to.block.index()].inputs[to.index] = FlatInput { parameter: None, source: Some(source) };
}

fn wire(flat: &mut FlatSystem, from: Port, to: Port) {
    let targets = &mut flat.blocks[from.block.index()].targets[from.index];
    if !targets.contains(&to) {
        targets.push(to);
    }
    flat.entries.retain(|entry| entry.ports != [to]);
}

/// The model's ports: an input for each value that is sent, and then an output for each that is received.
fn model_ports(io: &Io, manifest: &Manifest, flat: &FlatSystem, ports: &Ports) -> Result<Vec<Port>, Diagnostic> {
    let Some(names) = &io.model else { return Ok(Vec::new()) };
    let (at, data) = (manifest.locate(names), [&ports.sent[..], &ports.received].concat());
    if names.get_ref().as_slice().len() != data.len() {
        let message =
            format!("{} exchanges {} values, and each needs a port of the model", io.block.get_ref(), data.len());
        return Err(Diagnostic::new(Code::Manifest, &at, message));
    }
    let find = |(name, exchanged): (&String, &Port)| {
        let port = flat.port(name, &[exchanged.kind]).map_err(|error| error.at(Code::Manifest, &at))?;
        let refuse = |cause: &str| Err(Diagnostic::new(Code::Manifest, &at, format!("{name} {cause}")));
        match flat.carriers(port).next() {
            None => refuse("is WITH no event"),
            _ if port.kind.is_input() && flat.block(port.block).inputs[port.index].source.is_some() => {
                refuse("has a connection already")
            }
            _ => Ok(port),
        }
    };
    names.get_ref().as_slice().iter().zip(&data).map(find).collect()
}

fn add(io: &Io, manifest: &Manifest, flat: &mut FlatSystem, library: &Library) -> Result<(), Diagnostic> {
    let (block, at) = (block_of(io, manifest, flat)?, manifest.locate(&io.block));
    let ports = ports_of(io, manifest, flat, block)?;
    let others = model_ports(io, manifest, flat, &ports)?;
    let unfit =
        || manifest.problem(&io.block, "a block with adapters or in-out variables needs a [[model]] of its own");
    let mut ty = library.resolve(Arc::new(stand_in(flat, block, &ports).ok_or_else(unfit)?));
    let (flat_block, sent, received) = (&mut flat.blocks[block.index()], ports.sent.len(), ports.received.len());
    let [get, put, first_input, first_output] =
        [PortKind::EventInput, PortKind::EventOutput, PortKind::Input, PortKind::Output]
            .map(|kind| flat_block.ty.signature.names(kind).len());
    for (index, input) in flat_block.inputs.iter_mut().enumerate() {
        let used = ports.qi.iter().chain(&ports.sent).any(|port| port.index == index);
        input.parameter.take_if(|_| !used);
    }
    // Problems in its code are then reported at the block.
    ty.built_in = true;
    flat_block.ty = Arc::new(ty);
    flat_block.inputs.resize(first_input + received, FlatInput::default());
    flat_block.targets.push(Vec::new());
    let port = |kind, index| Port { block, kind, index };
    for (position, other) in others.into_iter().enumerate() {
        let events: Vec<Port> = flat.carriers(other).collect();
        if position < sent {
            connect(flat, (port(PortKind::Output, first_output + position), other), &at);
            events.into_iter().take(1).for_each(|event| wire(flat, port(PortKind::EventOutput, put), event));
        } else {
            connect(flat, (other, port(PortKind::Input, first_input + position - sent)), &at);
            events.into_iter().for_each(|event| wire(flat, event, port(PortKind::EventInput, get)));
        }
    }
    Ok(())
}

/// Gives a stand-in's behaviour to the block of each `[[io]]` table that names ports of the model.
pub fn add_stand_ins(manifest: &Manifest, flat: &mut FlatSystem, library: &Library, diagnostics: &mut Diagnostics) {
    for io in manifest.io.iter().filter(|io| io.model.is_some()) {
        diagnostics.take(add(io, manifest, flat, library));
    }
}
