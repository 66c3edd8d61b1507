//! Enforcers as ordinary blocks of a project, for tools and runtimes that know nothing of contracts.

use std::collections::{HashMap, HashSet};

use waterbear_engine::{Clock, Program};
use waterbear_model::xml::Element;
use waterbear_model::{
    BlockType, Body, Code, Connection, ConnectionKind, Diagnostic, FlatSystem, Instance, InstanceKind, Library,
    Location, Network, Port, type_element,
};

use crate::automaton::{Automaton, Rule};
use crate::contract::Kind;
use crate::integration::integrate;
use crate::naming::{Namer, stems};
use crate::synthesis::{Synthesis, interface};
use crate::timing::{add_delays, dealer};

/// What [`export`] has added to a project.
pub struct Export {
    /// The new types with their files' contents. The last is the one that is wired in.
    pub types: Vec<(BlockType, Element)>,
    /// The full name of the enforcer's instance in the system.
    pub instance: String,
}

/// Wires an enforcer into `system`, the document that `program` was built from. Several contracts give one composite
/// enforcer, in which an event passes them in order. A contract with clocks gives a composite too, which holds its delays.
pub fn export(
    automata: &[Automaton],
    system: &mut Element,
    program: &Program,
    library: &Library,
) -> Result<Export, Diagnostic> {
    let flat = program.flat();
    if let Some(paced) = automata.iter().find(|automaton| automaton.is_paced()) {
        let message = format!("{} is paced, and no ordinary block can tell when a chain has ended", paced.name);
        return Err(
            Diagnostic::new(Code::Integration, &paced.at, message).help("put it in force with `waterbear enforce`")
        );
    } else if let Some(problem) = automata.iter().find_map(|automaton| automaton.straddles(program)) {
        let help = "an ordinary block runs on one resource; put the contract in force with `waterbear enforce`";
        return Err(Diagnostic { code: Code::Integration, ..problem }.help(help));
    }
    let automata: Vec<Automaton> = automata.iter().map(|automaton| with_bystanders(automaton, flat)).collect();
    let mut seen = HashSet::new();
    let events: Vec<Port> = automata.iter().flat_map(Automaton::events).filter(|port| seen.insert(*port)).collect();
    let data: Vec<Port> = automata.iter().flat_map(Automaton::data).filter(|port| seen.insert(*port)).collect();
    let ports = [&events[..], &data[..]].concat();
    let stems = stems(flat, &ports);

    let mut namer = Namer::default();
    let mut unused_name = |wish: &str| loop {
        let name = namer.name(wish);
        if library.scope("").block(&name, &Location::default()).is_err() {
            break name;
        }
    };
    let mut types = Vec::new();
    for automaton in &automata {
        let ty = Synthesis::block(automaton, &unused_name(&automaton.name), false, &stems, program, library);
        types.push((ty, format!("Enforces the contract {}", automaton.name)));
    }
    let at = automata.first().map(|automaton| automaton.at.clone()).unwrap_or_default();
    let clocks: Vec<Vec<Clock>> = types.iter().map(|(ty, _)| Clock::all_of(ty)).collect();
    if automata.len() != 1 || !clocks[0].is_empty() {
        let with = |event: &Port| {
            data.iter()
                .copied()
                .filter(|port| automata.iter().any(|automaton| automaton.data_of(*event).contains(port)))
                .collect()
        };
        let events: Vec<(Port, Vec<Port>)> = events.iter().map(|event| (*event, with(event))).collect();
        let parts: Vec<(&Automaton, &str)> = automata.iter().zip(types.iter().map(|(ty, _)| &*ty.name)).collect();
        let mut network = chain(&parts, &ports, &stems);
        for (position, clock) in
            clocks.iter().enumerate().flat_map(|(position, clocks)| clocks.iter().map(move |clock| (position, clock)))
        {
            let owner = network.instances[position].name.clone();
            let dealer =
                (clock.slots > 1).then(|| dealer(&unused_name(&format!("Dealer{}", clock.slots)), clock.slots, &at));
            add_delays(&mut network, &owner, clock, dealer.as_ref().map(|ty| &*ty.name));
            types.extend(dealer.map(|ty| (ty, "Starts delays in turn".to_owned())));
        }
        let (interface, body) = (interface(&events, &data, &stems, program, &at), Body::Composite(network));
        types.push((
            BlockType { enforcer: true, ..BlockType::new(&unused_name("Enforcers"), interface, body, &at) },
            "Composite enforcer".to_owned(),
        ));
    }
    let outermost = types.last().map(|(ty, _)| ty.name.as_str()).unwrap_or_default();
    let wiring: Vec<(Port, &str)> = ports.iter().map(|port| (*port, &*stems[port])).collect();
    let instance = integrate(system, outermost, &wiring, program, &at)?;
    let with_file = |(ty, comment): (BlockType, String)| {
        let element = type_element(&ty, &comment);
        (ty, element)
    };
    Ok(Export { types: types.into_iter().map(with_file).collect(), instance })
}

/// An input has one source, so once a value goes through the enforcer, every event that sends it must go through too.
fn with_bystanders(automaton: &Automaton, flat: &FlatSystem) -> Automaton {
    let mut extended = automaton.clone();
    let read: HashSet<Port> = flat
        .blocks
        .iter()
        .flat_map(|block| &block.inputs)
        .filter_map(|input| Some(input.source.as_ref()?.output))
        .collect();
    let shared: Vec<Port> = automaton.data().into_iter().filter(|port| read.contains(port)).collect();
    for event in shared.iter().flat_map(|port| flat.carriers(*port)) {
        if !extended.events().any(|known| known == event) {
            extended.events.push((event, flat.with(event).filter(|port| shared.contains(port)).collect()));
            let pass = |state| Rule {
                from: state,
                to: state,
                event,
                guard: None,
                kind: Kind::Forward,
                at: automaton.at.clone(),
            };
            extended.rules.extend((0..automaton.states.len()).map(pass));
        }
    }
    extended
}

/// Leads each port through the enforcers that have it.
fn chain(parts: &[(&Automaton, &str)], ports: &[Port], stems: &HashMap<Port, String>) -> Network {
    let instance = |(_, ty): &(&Automaton, &str)| Instance {
        name: format!("{ty}_1"),
        kind: InstanceKind::Typed((*ty).to_owned()),
        parameters: Vec::new(),
        at: Location::default(),
    };
    let mut network = Network { instances: parts.iter().map(instance).collect(), connections: Vec::new() };
    for port in ports {
        let (stem, kind) =
            (&stems[port], if port.kind.is_event() { ConnectionKind::Event } else { ConnectionKind::Data });
        let mut source = format!("{stem}_I");
        for ((automaton, _), instance) in parts.iter().zip(&network.instances) {
            if automaton.events().chain(automaton.data()).any(|named| named == *port) {
                network.connections.push(Connection::new(kind, source, format!("{}.{stem}_I", instance.name)));
                source = format!("{}.{stem}_O", instance.name);
            }
        }
        network.connections.push(Connection::new(kind, source, format!("{stem}_O")));
    }
    network
}
