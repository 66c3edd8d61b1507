//! Collects connections, then follows them through the ports of subapplications to the blocks at their ends.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use waterbear_st::Source;

use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::flat::{DataSource, FlatInput, FlatSystem, Pin};
use crate::library::ResolvedType;
use crate::names::{Port, PortKind};

/// The most input events that one event may reach.
const MAX_FAN_OUT: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum End {
    Port(Port),
    /// A subapplication, and the kind and position of its port.
    Pin(usize, PortKind, usize),
}

pub(super) struct Link {
    pub(super) source: End,
    pub(super) fields: Vec<String>,
    pub(super) negated: bool,
    pub(super) at: Location,
}

struct SubApplication {
    name: String,
    ty: Arc<ResolvedType>,
    enclosed: bool,
}

#[derive(Default)]
pub(super) struct Wires {
    subapplications: Vec<SubApplication>,
    events: HashMap<End, Vec<End>>,
    made: HashSet<(End, End)>,
    /// Each with whether an application made it.
    data: HashMap<End, (Link, bool)>,
    /// A resource's connections to inputs that an application has connected.
    shadowed: HashMap<End, Link>,
    pub(super) applications_done: bool,
    parameters: HashMap<End, Source>,
}

impl Wires {
    pub(super) fn add_subapplication(&mut self, name: &str, ty: &Arc<ResolvedType>, enclosed: bool) -> usize {
        self.subapplications.push(SubApplication { name: name.to_owned(), ty: ty.clone(), enclosed });
        let owner = self.subapplications.len() - 1;
        for declaration in &ty.definition.interface.inputs {
            if let Some((initial, index)) =
                declaration.initial.as_ref().zip(ty.signature.find(PortKind::Input, &declaration.name))
            {
                self.set_parameter(End::Pin(owner, PortKind::Input, index), declaration.at.source(initial));
            }
        }
        owner
    }

    pub(super) fn set_parameter(&mut self, end: End, value: Source) {
        self.parameters.insert(end, value);
    }

    /// A connection that is stated twice is made once.
    pub(super) fn add_event(&mut self, from: End, to: End) {
        if self.made.insert((from, to)) {
            self.events.entry(from).or_default().push(to);
        }
    }

    pub(super) fn add_data(&mut self, to: End, link: Link, destination: &str) -> Result<(), Diagnostic> {
        match self.data.get(&to) {
            // A resource feeds an input from a SUBSCRIBE block where the application's connection leaves the device.
            Some((_, true)) if self.applications_done => {
                self.shadowed.insert(to, link);
                Ok(())
            }
            Some((first, _)) if first.source != link.source || first.fields != link.fields => {
                Err(Diagnostic::new(Code::SeveralSources, &link.at, format!("{destination} already has a connection"))
                    .help(format!("an input has one source; the other connection is at {}", first.at)))
            }
            _ => {
                self.data.insert(to, (link, !self.applications_done));
                Ok(())
            }
        }
    }

    /// The input events that `start` reaches, or `None` if subapplication ports form a loop or multiply without end.
    fn reach(&self, start: End) -> Option<Vec<Port>> {
        let (mut reached, mut pending, mut steps) = (Vec::new(), vec![start], 0);
        while let Some(end) = pending.pop() {
            steps += 1;
            match end {
                _ if steps > MAX_FAN_OUT => return None,
                End::Port(port) if port.kind.is_input() => reached.push(port),
                _ => pending.extend(self.events.get(&end).into_iter().flatten().rev()),
            }
        }
        Some(reached)
    }

    /// What feeds a data input, and the subapplication ports on the way. The outermost parameter counts.
    fn trace(&self, start: End, visit: impl FnMut(End)) -> FlatInput {
        self.follow(start, |end| self.data.get(end).map(|(link, _)| link), visit)
    }

    fn follow<'a>(&self, start: End, link: impl Fn(&End) -> Option<&'a Link>, mut visit: impl FnMut(End)) -> FlatInput {
        let (mut end, mut input) = (start, FlatInput::default());
        let (mut fields, mut negated) = (Vec::new(), false);
        let mut seen = HashSet::new();
        loop {
            let link = link(&end);
            if end == start || link.is_none() {
                input.parameter = self.parameters.get(&end).cloned().or(input.parameter);
            }
            let Some(link) = link else { break };
            fields.splice(0..0, link.fields.iter().cloned());
            negated ^= link.negated;
            end = link.source;
            if let End::Port(output) = end {
                input.source = Some(DataSource { output, fields, negated, at: link.at.clone() });
                return input;
            } else if !seen.insert(end) {
                break;
            }
            visit(end);
        }
        if let Some(parameter) = input.parameter.as_mut().filter(|_| negated && self.parameters.contains_key(&end)) {
            parameter.text = format!("NOT ({})", parameter.text);
        }
        input
    }

    pub(super) fn resolve(&self, flat: &mut FlatSystem, diagnostics: &mut Diagnostics) {
        let connected: HashSet<End> = self.made.iter().map(|(_, to)| *to).collect();
        let mut behind: HashMap<End, Vec<Port>> = HashMap::new();
        for block in flat.ids() {
            for port in flat.ports_of(block, PortKind::EventOutput) {
                let Some(targets) = self.reach(End::Port(port)) else {
                    let message =
                        format!("{} runs in a circle through the ports of subapplications", flat.port_name(port));
                    return diagnostics.push(Diagnostic::new(Code::Limit, &flat.block(block).at, message));
                };
                flat.blocks[block.index()].targets[port.index] = targets;
                for end in self.events.get(&End::Port(port)).into_iter().flatten() {
                    if matches!(end, End::Pin(_, PortKind::EventOutput, _)) {
                        behind.entry(*end).or_default().push(port);
                    }
                }
            }
            for port in flat.ports_of(block, PortKind::Input) {
                let input = self.trace(End::Port(port), |pin| behind.entry(pin).or_default().push(port));
                let of_resource =
                    |end: &End| self.shadowed.get(end).or_else(|| self.data.get(end).map(|(link, _)| link));
                let other =
                    (!self.shadowed.is_empty()).then(|| self.follow(End::Port(port), of_resource, |_| {}).source);
                let differs =
                    |source: &DataSource| input.source.as_ref().is_none_or(|first| first.output != source.output);
                flat.shadowed.extend(other.flatten().filter(differs).map(|source| (port, source)));
                flat.blocks[block.index()].inputs[port.index] = input;
            }
            for port in flat.ports_of(block, PortKind::EventInput) {
                if !connected.contains(&End::Port(port)) && !flat.block(block).enclosed && !flat.event(port).inner {
                    flat.entries.push(Pin { name: flat.port_name(port), ports: vec![port] });
                }
            }
        }
        for (owner, subapplication) in self.subapplications.iter().enumerate() {
            for kind in PortKind::ALL {
                for (index, name) in subapplication.ty.signature.names(kind).into_iter().enumerate() {
                    let end = End::Pin(owner, kind, index);
                    let ports = match kind {
                        PortKind::EventInput => self.reach(end).unwrap_or_default(),
                        PortKind::Output => {
                            self.trace(end, |_| {}).source.map(|source| source.output).into_iter().collect()
                        }
                        _ => behind.remove(&end).unwrap_or_default(),
                    };
                    let pin = Pin { name: format!("{}.{name}", subapplication.name), ports };
                    if kind == PortKind::EventInput && !connected.contains(&end) && !subapplication.enclosed {
                        flat.entries.push(pin.clone());
                    }
                    flat.pins.push(pin);
                }
            }
        }
    }
}
