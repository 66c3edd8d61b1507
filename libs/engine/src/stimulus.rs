//! An event from outside, with the values that go with it.

use waterbear_model::{Code, Diagnostic, FlatSystem, Library, Location, Port, PortKind};
use waterbear_st::{Source, Value};

use crate::program::Program;

const EVENTS: [PortKind; 2] = [PortKind::EventInput, PortKind::EventOutput];

/// An event from outside, with the values that go with it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stimulus {
    /// Input events to deliver, or one output event for its block to send.
    pub events: Vec<Port>,
    /// The values that are written to the block's variables before the events.
    pub values: Vec<(Port, Value)>,
}

/// A stimulus whose ports are known, but whose values are still text.
#[derive(Clone, Debug, Default)]
pub(crate) struct Named {
    pub(crate) events: Vec<Port>,
    pub(crate) values: Vec<(Port, Source)>,
}

impl Named {
    pub(crate) fn new(
        flat: &FlatSystem,
        event: &str,
        assignments: &[String],
        at: &Location,
    ) -> Result<Named, Diagnostic> {
        let mut events = flat.ports(event, &EVENTS).map_err(|error| error.at(Code::Input, at))?;
        let kind = events[0].kind;
        if !kind.is_input() {
            events.truncate(1);
        }
        let mut values = Vec::new();
        for assignment in assignments {
            let (name, text) = assignment.split_once('=').ok_or_else(|| {
                Diagnostic::new(Code::Input, at, format!("expected NAME=VALUE, found `{assignment}`"))
            })?;
            let name = name.trim().trim_end_matches(':').trim();
            // The value belongs to the event's adapter or subapplication if it has one, and otherwise to its block.
            let beside = event
                .rsplit_once('.')
                .and_then(|(owner, _)| flat.ports(&format!("{owner}.{name}"), &[kind.data()]).ok());
            let of_block = |block| {
                let index = flat.block(block).ty.signature.find(kind.data(), name);
                index.map(|index| vec![Port { block, kind: kind.data(), index }])
            };
            let via_pin = !flat.port_name(events[0]).to_uppercase().ends_with(&event.trim().to_uppercase());
            let ports =
                if via_pin { beside.or(of_block(events[0].block)) } else { of_block(events[0].block).or(beside) };
            // With a dot, it may be another block's or subapplication's.
            let elsewhere = || flat.ports(name, &[kind.data()]).ok().filter(|_| name.contains('.'));
            let ports =
                ports.or_else(elsewhere).ok_or_else(|| {
                    let block = flat.block(events[0].block);
                    Diagnostic::new(Code::Input, at, format!("{} has no {} named {name}", block.name, kind.data()))
                        .suggest(name, &format!("its {}s are", kind.data()), block.ty.signature.names(kind.data()))
                })?;
            values.extend(ports.into_iter().map(|port| (port, at.source(text.trim()))));
        }
        Ok(Named { events, values })
    }

    /// Reads `EVENT NAME=VALUE …`. A value may hold spaces.
    pub(crate) fn parse(flat: &FlatSystem, text: &str, at: &Location) -> Result<Named, Diagnostic> {
        let (event, rest) = text.trim().split_once(char::is_whitespace).unwrap_or((text.trim(), ""));
        Named::new(flat, event, &assignments(rest), at)
    }

    pub(crate) fn typed(&self, program: &Program, library: &Library) -> Result<Stimulus, Diagnostic> {
        let typed = |(port, text): &(Port, Source)| {
            // Structured Text has no literal for NaN or infinity, but a sensor can send them.
            let real = program.type_of(*port).elementary().filter(|ty| ty.is_real());
            if let Some((ty, value)) = real.zip(text.text.parse::<f64>().ok().filter(|value| !value.is_finite())) {
                return Ok((*port, Value::scalar(ty, value.to_bits())));
            }
            let scope = library.scope(&program.flat().block(port.block).at.file);
            let value = scope.literal(text, program.type_of(*port)).map_err(|problem| Diagnostic {
                code: Code::Input,
                message: format!("bad value for {}: {}", program.flat().data(*port).name, problem.message),
                ..problem
            });
            Ok((*port, value?))
        };
        Ok(Stimulus {
            events: self.events.clone(),
            values: self.values.iter().map(typed).collect::<Result<_, Diagnostic>>()?,
        })
    }
}

/// Splits before each name that is followed by `=` outside quotes and brackets.
fn assignments(text: &str) -> Vec<String> {
    let (mut starts, mut quote, mut depth, mut escaped) = (vec![0], None, 0i32, false);
    for (at, c) in text.char_indices() {
        match (quote, c) {
            (Some(_), _) if std::mem::take(&mut escaped) => {}
            (Some(_), '$') => escaped = true,
            (Some(open), _) if open == c => quote = None,
            (None, '\'' | '"') => quote = Some(c),
            (None, '(' | '[') => depth += 1,
            (None, ')' | ']') => depth -= 1,
            (None, '=') if depth == 0 => {
                let name = text[..at].trim_end_matches(':').trim_end();
                starts.push(name.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_' || c == '.').len());
            }
            _ => {}
        }
    }
    starts.push(text.len());
    let parts = starts.windows(2).map(|ends| text[ends[0]..ends[1]].trim().trim_end_matches([',', ';']));
    parts.filter(|part| !part.is_empty()).map(str::to_owned).collect()
}

impl Stimulus {
    /// Reads `EVENT NAME=VALUE …`.
    pub fn parse(program: &Program, library: &Library, text: &str, at: &Location) -> Result<Stimulus, Diagnostic> {
        Named::parse(program.flat(), text, at)?.typed(program, library)
    }

    /// The event of this name, with assignments of the form `NAME=VALUE`.
    pub fn new(
        program: &Program,
        library: &Library,
        event: &str,
        assignments: &[String],
    ) -> Result<Stimulus, Diagnostic> {
        Named::new(program.flat(), event, assignments, &Location::default())?.typed(program, library)
    }
}
