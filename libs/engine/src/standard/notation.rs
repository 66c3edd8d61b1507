//! Reads the short notation in which built-in types are written. `blocks.txt` explains it.

use waterbear_model::*;

fn variables(text: &str) -> Vec<VariableDeclaration> {
    let declare = |(name, ty): (&str, &str)| VariableDeclaration {
        name: name.trim().into(),
        ty: ty.trim().into(),
        ..Default::default()
    };
    text.split(',').filter_map(|item| item.split_once(':')).map(declare).collect()
}

fn events(text: &str) -> Vec<EventDeclaration> {
    let declare = |item: &str| {
        let mut words = item.split(['(', ')', ' ']).filter(|word| !word.is_empty()).map(str::to_owned);
        Some(EventDeclaration { name: words.next()?, with: words.collect(), at: Location::default() })
    };
    text.split(',').filter_map(declare).collect()
}

fn reaction(basic: &mut Basic, text: &str) {
    let (condition, rest) = text.split_once(" => ").unwrap_or((text, ""));
    let (outputs, code) = rest.split_once('|').unwrap_or((rest, ""));
    let mut actions = Vec::new();
    if !code.is_empty() {
        let name = format!("A{}", basic.algorithms.len());
        actions.push(Action { algorithm: Some(name.clone()), ..Action::default() });
        basic.algorithms.push(Algorithm { name, source: Location::default().source(code) });
    }
    actions
        .extend(outputs.split_whitespace().map(|output| Action { output: Some(output.into()), ..Action::default() }));
    basic.add_reaction(condition, actions, &Location::default());
}

pub(super) fn read(name: &str, text: &str) -> BlockType {
    let (mut interface, mut basic, mut network) = (Interface::default(), Basic::default(), Network::default());
    let (mut body, mut name) = (None, name);
    for (keyword, rest) in
        text.replace("\n    ", " ").lines().map(|line| line.trim().split_once(' ').unwrap_or((line.trim(), "")))
    {
        let (first, second) = rest.split_once(';').unwrap_or((rest, ""));
        match keyword {
            "type" => name = text.split_whitespace().find(|own| own.eq_ignore_ascii_case(name)).unwrap_or(name),
            "in" => (interface.event_inputs, interface.inputs) = (events(first), variables(second)),
            "out" => (interface.event_outputs, interface.outputs) = (events(first), variables(second)),
            "socket" => interface.sockets = variables(rest),
            "var" => basic.variables = variables(rest),
            "on" => reaction(&mut basic, rest),
            "use" => network.instances.extend(variables(rest).into_iter().map(
                |VariableDeclaration { name, ty, at, .. }| Instance {
                    name,
                    kind: InstanceKind::Typed(ty),
                    parameters: Vec::new(),
                    at,
                },
            )),
            "wire" => network.connections.extend(
                rest.split(',')
                    .filter_map(|wire| wire.split_once('>'))
                    .map(|(from, to)| Connection::new(ConnectionKind::Unstated, from.trim(), to.trim())),
            ),
            "adapter" => body = Some(Body::Adapter),
            "cycle" => body = Some(Body::Service(Service::Cycle)),
            "delay" => body = Some(Body::Service(Service::Delay)),
            "restartable" => body = Some(Body::Service(Service::RestartableDelay)),
            "restart" => body = Some(Body::Service(Service::Restart)),
            "needs" => body = Some(Body::Opaque(format!("it needs {rest}"))),
            _ => {}
        }
    }
    let body = body.unwrap_or(if basic.states.is_empty() { Body::Composite(network) } else { Body::Basic(basic) });
    BlockType { name: name.to_owned(), interface, body, enforcer: false, at: Location::default() }
}
