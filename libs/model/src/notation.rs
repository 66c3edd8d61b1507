//! A short notation for block types, in which the built-in ones are written.
//!
//! ```text
//! in / out   EVENT(WITH …), … ; NAME: TYPE, …   the interface
//! socket     NAME: TYPE, …
//! var        NAME: TYPE, …                      internal variables
//! on         CONDITION => OUTPUT … | code       runs the code, then sends the outputs; the first that fits is taken
//! state      NAME => OUTPUT … | code             an ECC state with its actions; the first is the initial one
//! go         FROM > TO: CONDITION                a transition between two of those
//! use        NAME: TYPE, …                      a composite's blocks,
//! set        NAME.INPUT := value                one of their parameters,
//! wire, data FROM > TO, …                       and its event and data connections
//! is         adapter, or a service of the engine
//! needs      what is missing                    an interface without behaviour
//! ```
//!
//! A line that is indented by four spaces continues the one before.

use crate::definition::*;
use crate::diagnostic::Location;

fn variables(text: &str) -> Vec<VariableDeclaration> {
    let declare = |(name, ty): (&str, &str)| VariableDeclaration {
        name: name.trim().into(),
        ty: ty.trim().into(),
        ..Default::default()
    };
    let mut depth = 0;
    let between_items = |c| {
        depth += i32::from(c == '[') - i32::from(c == ']');
        c == ',' && depth == 0
    };
    text.split(between_items).filter_map(|item| item.split_once(':')).map(declare).collect()
}

fn events(text: &str) -> Vec<EventDeclaration> {
    let declare = |item: &str| {
        let mut words = item.split(['(', ')', ' ']).filter(|word| !word.is_empty()).map(str::to_owned);
        Some(EventDeclaration { name: words.next()?, with: words.collect(), at: Location::default() })
    };
    text.split(',').filter_map(declare).collect()
}

/// Reads `HEAD => OUTPUT … | code`, and adds the code to the algorithms.
fn actions<'a>(basic: &mut Basic, text: &'a str) -> (&'a str, Vec<Action>) {
    let (head, rest) = text.split_once(" =>").unwrap_or((text, ""));
    let (outputs, code) = rest.split_once('|').unwrap_or((rest, ""));
    let mut actions = Vec::new();
    if !code.is_empty() {
        let name = format!("A{}", basic.algorithms.len());
        actions.push(Action { algorithm: Some(name.clone()), ..Action::default() });
        basic.algorithms.push(Algorithm { name, source: Location::default().source(format!("{}\n", code.trim())) });
    }
    actions
        .extend(outputs.split_whitespace().map(|output| Action { output: Some(output.into()), ..Action::default() }));
    (head, actions)
}

fn chart_line(basic: &mut Basic, keyword: &str, text: &str) -> Option<()> {
    let (at, (head, actions)) = (Location::default(), actions(basic, text));
    match keyword {
        "on" => basic.add_reaction(head, actions, &at),
        "state" => basic.states.push(State { name: head.trim().into(), actions, at }),
        _ => {
            let (ends, condition) = head.split_once(':')?;
            let (source, destination) = ends.split_once('>')?;
            let [source, destination, condition] = [source, destination, condition].map(|part| part.trim().to_owned());
            basic.transitions.push(Transition { source, destination, condition, at });
        }
    }
    Some(())
}

fn network_line(network: &mut Network, keyword: &str, text: &str) -> Option<()> {
    match keyword {
        "use" => {
            network.instances.extend(variables(text).into_iter().map(|VariableDeclaration { name, ty, at, .. }| {
                Instance { name, kind: InstanceKind::Typed(ty), parameters: Vec::new(), at }
            }))
        }
        "set" => {
            let (port, value) = text.split_once(":=")?;
            let (block, name) = port.trim().split_once('.')?;
            let parameter = Parameter { name: name.into(), value: value.trim().into(), at: Location::default() };
            network.instances.iter_mut().find(|instance| instance.name == block)?.parameters.push(parameter);
        }
        "wire" | "data" => {
            let kind = if keyword == "wire" { ConnectionKind::Event } else { ConnectionKind::Data };
            let ends = text.split(',').filter_map(|wire| wire.split_once('>'));
            network.connections.extend(ends.map(|(from, to)| Connection::new(kind, from.trim(), to.trim())));
        }
        _ => return None,
    }
    Some(())
}

impl BlockType {
    /// Reads a type from the short notation of the built-in types. `None` if a line is not in that notation.
    pub fn from_notation(name: &str, text: &str) -> Option<BlockType> {
        let (mut interface, mut basic, mut network, mut body) =
            (Interface::default(), Basic::default(), Network::default(), None);
        for line in text.replace("\n    ", " ").lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (keyword, rest) = line.split_once(' ')?;
            let (first, second) = rest.split_once(';').unwrap_or((rest, ""));
            match (keyword, rest) {
                ("in", _) => (interface.event_inputs, interface.inputs) = (events(first), variables(second)),
                ("out", _) => (interface.event_outputs, interface.outputs) = (events(first), variables(second)),
                ("socket", _) => interface.sockets = variables(rest),
                ("var", _) => basic.variables = variables(rest),
                ("on" | "state" | "go", _) => chart_line(&mut basic, keyword, rest)?,
                ("is", "adapter") => body = Some(Body::Adapter),
                ("is", "cycle") => body = Some(Body::Service(Service::Cycle)),
                ("is", "delay") => body = Some(Body::Service(Service::Delay)),
                ("is", "restartable delay") => body = Some(Body::Service(Service::RestartableDelay)),
                ("is", "restart") => body = Some(Body::Service(Service::Restart)),
                ("needs", _) => body = Some(Body::Opaque(format!("it needs {rest}"))),
                _ => network_line(&mut network, keyword, rest)?,
            }
        }
        let body = body.unwrap_or(if basic.states.is_empty() { Body::Composite(network) } else { Body::Basic(basic) });
        Some(BlockType::new(name, interface, body, &Location::default()))
    }
}
