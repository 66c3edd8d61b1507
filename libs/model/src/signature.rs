//! A type's ports, with data types resolved and adapters spelt out.

use std::collections::HashMap;

use waterbear_st::{Generic, Type, Value};

use crate::data_types::named_values;
use crate::definition::{BlockType, Body, EventDeclaration, VariableDeclaration};
use crate::diagnostic::{Code, Diagnostic, Diagnostics, Location};
use crate::library::Scope;
use crate::names::PortKind;

/// An input event or an output event of a type.
#[derive(Clone, Debug)]
pub struct EventPort {
    /// The event's name.
    pub name: String,
    /// The positions of the data ports on the same side that the event is WITH.
    pub with: Vec<usize>,
    /// Whether this is the inner end of a composite's port. Only the composite's own network sees that.
    pub inner: bool,
}

/// A data input or a data output of a type.
#[derive(Clone, Debug)]
pub struct DataPort {
    /// The port's name.
    pub name: String,
    /// The initial value, and with it the declared type.
    pub initial: Value,
    /// For an output, the position of the input that is the same variable.
    pub shares: Option<usize>,
    /// Whether this is the inner end of a composite's port. Only the composite's own network sees that.
    pub inner: bool,
    /// Where the port is declared.
    pub at: Location,
}

#[derive(Clone, Debug)]
pub(crate) struct AdapterPort {
    pub(crate) name: String,
    pub(crate) ty: String,
    pub(crate) plug: bool,
    /// The adapter's ports as a plug has them.
    pub(crate) ports: Vec<(PortKind, String)>,
}

/// A type's resolved ports. An adapter `adp` appears as the ports `adp.REQ`, `adp.DATA` and so on. A composite has each
/// port a second time, as the inner end of the opposite direction; these follow the outer ones, in the same order.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    /// The input events.
    pub event_inputs: Vec<EventPort>,
    /// The output events.
    pub event_outputs: Vec<EventPort>,
    /// The data inputs.
    pub inputs: Vec<DataPort>,
    /// The data outputs.
    pub outputs: Vec<DataPort>,
    pub(crate) adapters: Vec<AdapterPort>,
    /// Ports by kind, by whether they are inner ends, and by upper-case name.
    index: HashMap<(PortKind, bool, String), usize>,
}

impl Signature {
    pub(crate) fn new(ty: &BlockType, scope: Scope, diagnostics: &mut Diagnostics) -> Signature {
        let mut signature = Signature::default();
        let interface = &ty.interface;
        for (kind, declarations) in [(PortKind::Input, &interface.inputs), (PortKind::Output, &interface.outputs)] {
            for declaration in declarations.iter().chain(&interface.in_outs) {
                // What a block that cannot be run does with a vendor's data type is of no concern.
                let unknown = |problem: Diagnostic| {
                    (ty.body.is_inert() && problem.code == Code::UnknownName)
                        .then(|| Value::initial(&Type::Generic(Generic::Any)))
                        .ok_or(problem)
                };
                let Some(initial) = diagnostics.take(scope.initial_value(declaration).or_else(unknown)) else {
                    continue;
                };
                let in_out =
                    kind == PortKind::Output && interface.in_outs.iter().any(|in_out| in_out.name == declaration.name);
                let shares = signature.find(PortKind::Input, &declaration.name).filter(|_| in_out);
                let port = DataPort {
                    name: declaration.name.clone(),
                    initial,
                    shares,
                    inner: false,
                    at: declaration.at.clone(),
                };
                diagnostics.extend(signature.duplicate(kind, &port.name, &port.at));
                signature.add_data(kind, port);
            }
        }
        let complete = !diagnostics.has_errors();
        for (kind, events) in
            [(PortKind::EventInput, &interface.event_inputs), (PortKind::EventOutput, &interface.event_outputs)]
        {
            for event in events {
                diagnostics.extend(signature.duplicate(kind, &event.name, &event.at));
                diagnostics.extend(signature.declare_event(kind, event, &ty.name).into_iter().filter(|_| complete));
            }
        }
        if !matches!(ty.body, Body::Adapter) {
            let adapters = interface
                .plugs
                .iter()
                .map(|plug| (plug, true))
                .chain(interface.sockets.iter().map(|socket| (socket, false)));
            adapters.for_each(|(declaration, plug)| signature.declare_adapter(declaration, plug, scope, diagnostics));
        }
        if matches!(ty.body, Body::Composite(_)) {
            signature.add_inner_ends();
        }
        signature
    }

    /// The position of an outer port among those of its kind.
    pub fn find(&self, kind: PortKind, name: &str) -> Option<usize> {
        self.find_end(kind, false, name)
    }

    pub(crate) fn find_end(&self, kind: PortKind, inner: bool, name: &str) -> Option<usize> {
        self.index.get(&(kind, inner, name.to_uppercase())).copied()
    }

    /// The names of the outer ports of a kind.
    pub fn names(&self, kind: PortKind) -> Vec<&str> {
        match kind {
            PortKind::EventInput | PortKind::EventOutput => {
                self.events(kind).iter().filter(|port| !port.inner).map(|port| &*port.name).collect()
            }
            PortKind::Input | PortKind::Output => {
                self.data(kind).iter().filter(|port| !port.inner).map(|port| &*port.name).collect()
            }
        }
    }

    /// The name of the port at this position among those of its kind.
    pub fn name(&self, kind: PortKind, position: usize) -> &str {
        if kind.is_event() { &self.events(kind)[position].name } else { &self.data(kind)[position].name }
    }

    /// The events on the same side as `kind`.
    pub fn events(&self, kind: PortKind) -> &[EventPort] {
        if kind.is_input() { &self.event_inputs } else { &self.event_outputs }
    }

    /// The data ports on the same side as `kind`.
    pub fn data(&self, kind: PortKind) -> &[DataPort] {
        if kind.is_input() { &self.inputs } else { &self.outputs }
    }

    /// Whether this has every port that `other` has.
    pub(crate) fn covers(&self, other: &Signature) -> bool {
        other.index.keys().all(|key| self.index.contains_key(key))
    }

    fn duplicate(&self, kind: PortKind, name: &str, at: &Location) -> Option<Diagnostic> {
        self.find(kind, name)
            .map(|_| Diagnostic::new(Code::DuplicateName, at, format!("there are two {kind}s named {name}")))
    }

    fn add_data(&mut self, kind: PortKind, port: DataPort) {
        let ports = if kind.is_input() { &mut self.inputs } else { &mut self.outputs };
        self.index.insert((kind, port.inner, port.name.to_uppercase()), ports.len());
        ports.push(port);
    }

    fn add_event(&mut self, kind: PortKind, port: EventPort) {
        let ports = if kind.is_input() { &mut self.event_inputs } else { &mut self.event_outputs };
        self.index.insert((kind, port.inner, port.name.to_uppercase()), ports.len());
        ports.push(port);
    }

    fn declare_event(&mut self, kind: PortKind, event: &EventDeclaration, owner: &str) -> Vec<Diagnostic> {
        let (mut with, mut problems) = (Vec::new(), Vec::new());
        for name in &event.with {
            match self.find(kind.data(), name) {
                Some(port) if with.contains(&port) => {}
                Some(port) => with.push(port),
                None => problems.push(self.unknown(owner, kind.data(), name, &event.at)),
            }
        }
        self.add_event(kind, EventPort { name: event.name.clone(), with, inner: false });
        problems
    }

    pub(crate) fn unknown(&self, owner: &str, kind: PortKind, name: &str, at: &Location) -> Diagnostic {
        Diagnostic::new(Code::UnknownPort, at, format!("{owner} has no {kind} named {name}")).suggest(
            name,
            &format!("its {kind}s are"),
            self.names(kind),
        )
    }

    /// An adapter type is drawn as its socket sees it from outside: a socket sends the type's inputs.
    fn declare_adapter(
        &mut self,
        declaration: &VariableDeclaration,
        plug: bool,
        scope: Scope,
        diagnostics: &mut Diagnostics,
    ) {
        let Some(adapter) = diagnostics.take(scope.adapter(&declaration.ty, &declaration.at)) else { return };
        diagnostics.extend(adapter.diagnostics.iter().cloned());
        let (mut ports, values) = (Vec::new(), diagnostics.take(named_values(declaration)).unwrap_or_default());
        let is_port = |name: &str| {
            [PortKind::Input, PortKind::Output].iter().any(|kind| adapter.signature.find(*kind, name).is_some())
        };
        for (name, _) in values.iter().filter(|(name, _)| !is_port(name)) {
            diagnostics.push(adapter.signature.unknown(&declaration.name, PortKind::Output, name, &declaration.at));
        }
        for side in [PortKind::EventInput, PortKind::EventOutput] {
            let block_side = if plug { side } else { side.opposite() };
            let first = self.data(block_side).len();
            for port in adapter.signature.data(side) {
                ports.push((side.data(), port.name.clone()));
                let given = values.iter().find(|(name, _)| name.eq_ignore_ascii_case(&port.name));
                let given = given.and_then(|(_, value)| diagnostics.take(scope.literal(value, &port.initial.ty)));
                let (name, initial) =
                    (format!("{}.{}", declaration.name, port.name), given.unwrap_or(port.initial.clone()));
                self.add_data(block_side.data(), DataPort { name, initial, shares: None, ..port.clone() });
            }
            for port in adapter.signature.events(side) {
                ports.push((side, port.name.clone()));
                let with = port.with.iter().map(|at| first + at).collect();
                self.add_event(
                    block_side,
                    EventPort { name: format!("{}.{}", declaration.name, port.name), with, inner: false },
                );
            }
        }
        self.adapters.push(AdapterPort {
            name: declaration.name.clone(),
            ty: adapter.definition.name.clone(),
            plug,
            ports,
        });
    }

    fn add_inner_ends(&mut self) {
        let outer = self.clone();
        for port in &outer.event_inputs {
            self.add_event(PortKind::EventOutput, EventPort { name: port.name.clone(), with: Vec::new(), inner: true });
        }
        for port in &outer.event_outputs {
            let with = port.with.iter().map(|at| outer.inputs.len() + at).collect();
            self.add_event(PortKind::EventInput, EventPort { name: port.name.clone(), with, inner: true });
        }
        for (at, port) in outer.outputs.iter().enumerate() {
            self.outputs[at].shares = Some(self.inputs.len());
            self.add_data(PortKind::Input, DataPort { shares: None, inner: true, ..port.clone() });
        }
        for (at, port) in outer.inputs.iter().enumerate() {
            self.add_data(PortKind::Output, DataPort { shares: Some(at), inner: true, ..port.clone() });
        }
    }
}
