//! Clocks for other runtimes, made of the standard's `E_DELAY`.

use waterbear_engine::Clock;
use waterbear_model::{
    Action, Basic, BlockType, Body, Connection, ConnectionKind, EventDeclaration, Instance, InstanceKind, Interface,
    Location, Network, State, Transition,
};

const NEXT: &str = "NEXT";

/// A block that sends each `NEXT` to the next of its outputs, in a ring.
pub(crate) fn dealer(name: &str, outputs: u32, at: &Location) -> BlockType {
    let event = |name: String| EventDeclaration { name, ..Default::default() };
    let state = |number: u32| {
        let actions =
            (number > 0).then(|| Action { algorithm: None, output: Some(format!("EO{number}")), at: at.clone() });
        State { name: format!("Sent{number}"), actions: Vec::from_iter(actions), at: at.clone() }
    };
    let transition = |number: u32| Transition {
        source: format!("Sent{number}"),
        destination: format!("Sent{}", number % outputs + 1),
        condition: NEXT.to_owned(),
        at: at.clone(),
    };
    let interface = Interface {
        event_inputs: vec![event(NEXT.to_owned())],
        event_outputs: (1..=outputs).map(|number| event(format!("EO{number}"))).collect(),
        ..Interface::default()
    };
    let (states, transitions) = ((0..=outputs).map(state).collect(), (0..=outputs).map(transition).collect());
    BlockType::new(name, interface, Body::Basic(Basic { states, transitions, ..Basic::default() }), at)
}

/// Gives a clock of the block `owner` one delay for each of its slots. `dealer` is the type that starts them in turn.
pub(crate) fn add_delays(network: &mut Network, owner: &str, clock: &Clock, dealer: Option<&str>) {
    let mut add = |name: String, ty: &str| {
        let kind = InstanceKind::Typed(ty.to_owned());
        network.instances.push(Instance { name: name.clone(), kind, parameters: Vec::new(), at: Location::default() });
        name
    };
    let port = |suffix| format!("{owner}.{}", clock.part(suffix));
    let dealer = dealer.map(|ty| add(format!("{owner}_{}", clock.part("Dealer")), ty));
    let mut events = Vec::from_iter(dealer.iter().map(|dealer| [port(Clock::START), format!("{dealer}.{NEXT}")]));
    let delays =
        Vec::from_iter((1..=clock.slots).map(|slot| add(format!("{owner}_{}{slot}", clock.part("Delay")), "E_DELAY")));
    for (slot, delay) in (1..).zip(delays) {
        let start = dealer.as_ref().map_or(port(Clock::START), |dealer| format!("{dealer}.EO{slot}"));
        events.extend([
            [start, format!("{delay}.START")],
            [port(Clock::STOP), format!("{delay}.STOP")],
            [format!("{delay}.EO"), port(Clock::DUE)],
        ]);
        network.connections.push(Connection::new(ConnectionKind::Data, port(Clock::DURATION), format!("{delay}.DT")));
    }
    network.connections.extend(events.into_iter().map(|[from, to]| Connection::new(ConnectionKind::Event, from, to)));
}
