//! Compiles one block type: the layout of its memory and its behaviour.
//!
//! A block's first word is its ECC state, or a timer's deadline. Inputs, outputs and internal variables follow. Each
//! output has a second place that holds the value last sent, which is what its connections read.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use waterbear_model::{
    Basic, Body, Code, DataPort, Diagnostic, Diagnostics, Library, Location, PortKind, ResolvedType, Service,
    Signature, triggers,
};
use waterbear_st::ast::Routine;
use waterbear_st::flow::Flow;
use waterbear_st::ir::{self, Condition, Statement};
use waterbear_st::{
    CLOCK, Compiler, Elementary, MAX_WORDS, Type, Value, Variable, declared_type, parse_algorithm, parse_routines,
};

use crate::attachment::BUFFER_FULL;
use crate::native::NativeType;

/// The start of the name by which code reads a member pin. No identifier of the standard has two underscores.
const MEMBER_PIN: &str = "Member__";
/// The words before the first variable: the state, and a duration.
const HEADER_WORDS: usize = 2;
/// The most words of one type's variables.
const MAX_TYPE_WORDS: usize = 4 * MAX_WORDS as usize;
/// The offset of that duration: a cycle's period, or the time now for a chart that reads it.
pub(crate) const DURATION: u32 = 1;

#[derive(Debug)]
pub(crate) struct BlockCode {
    pub(crate) ty: Arc<ResolvedType>,
    pub(crate) inputs: Vec<Variable>,
    pub(crate) outputs: Vec<Variable>,
    /// The offset of each output's last sent value.
    pub(crate) sent: Vec<u32>,
    pub(crate) internals: Vec<Variable>,
    pub(crate) initial: Vec<u64>,
    pub(crate) behaviour: Behaviour,
    pub(crate) diagnostics: Diagnostics,
    /// Made when it is first needed, and only once this is behind an `Arc`, because it points into `behaviour`.
    pub(crate) native: OnceLock<Option<NativeType>>,
    pub(crate) fingerprint: OnceLock<u64>,
}

#[derive(Debug)]
pub(crate) enum Behaviour {
    Chart(Chart),
    Service(Service),
    Inert,
}

/// A basic block's ECC and algorithms, compiled.
#[derive(Debug, Default)]
pub struct Chart {
    /// The ECC's states. The first is the initial one.
    pub states: Vec<State>,
    /// The statements of each algorithm.
    pub algorithms: Vec<Vec<Statement>>,
    /// The routines and constants that the algorithms and guards share.
    pub code: ir::Code,
    /// The variable that an enforcer sets when its buffer is full.
    pub(crate) overflow: Option<u32>,
    /// The offsets of the block's variables whose values its code uses.
    pub(crate) reads: BTreeSet<u32>,
    /// Whether the chart has errors, so that it faults when it gets an event.
    pub broken: bool,
}

/// A compiled ECC state.
#[derive(Debug, Default)]
pub struct State {
    /// The actions that run, in order, when the state is entered.
    pub actions: Vec<Action>,
    /// The transitions out of the state, in the order in which they are tried.
    pub transitions: Vec<Transition>,
}

/// A compiled action, which runs an algorithm and then sends an event.
#[derive(Clone, Copy, Debug)]
pub struct Action {
    /// The position in [`Chart::algorithms`] of the algorithm to run, if there is one.
    pub algorithm: Option<u32>,
    /// The position of the output event to send, if there is one.
    pub output: Option<u32>,
}

/// A compiled ECC transition.
#[derive(Debug)]
pub struct Transition {
    /// The position of the input event that the transition waits for, or `None` if it needs no event.
    pub event: Option<u32>,
    /// The condition that must hold, if there is one.
    pub guard: Option<Condition>,
    /// The position in [`Chart::states`] of the state that the transition enters.
    pub target: u32,
}

impl State {
    /// Whether an activation can end here.
    pub fn rests(&self) -> bool {
        !self.transitions.iter().any(|transition| transition.event.is_none() && transition.guard.is_none())
    }
}

impl Chart {
    /// A composite's interface: each input event is passed on as the output event at the position given for it.
    fn relay(outputs: impl Iterator<Item = u32>) -> Chart {
        let mut states = vec![State::default()];
        for (event, output) in (0..).zip(outputs) {
            states[0].transitions.push(Transition { event: Some(event), guard: None, target: event + 1 });
            states.push(State {
                actions: vec![Action { algorithm: None, output: Some(output) }],
                transitions: vec![Transition { event: None, guard: None, target: 0 }],
            });
        }
        Chart { states, ..Chart::default() }
    }

    pub(crate) fn reads_clock(&self) -> bool {
        self.reads.contains(&DURATION)
    }

    pub(crate) fn flow(&self) -> Flow {
        let mut flow = Flow::new(&self.code);
        self.algorithms.iter().for_each(|algorithm| flow.add(algorithm));
        let transitions = self.states.iter().flat_map(|state| &state.transitions);
        transitions.filter_map(|transition| transition.guard.as_ref()).for_each(|guard| flow.add_decision(guard));
        flow
    }
}

pub(crate) fn is_generic(port: &DataPort) -> bool {
    matches!(port.initial.ty, Type::Generic(_))
}

/// The fewest words that a block of this type takes. It allocates none of them.
pub(crate) fn declared_words(library: &Library, ty: &ResolvedType) -> usize {
    let scope = library.scope(&ty.definition.at.file);
    let internals = if let Body::Basic(basic) = &ty.definition.body { &basic.variables[..] } else { &[] };
    let internals = internals
        .iter()
        .filter(|variable| Type::built_in(&variable.ty).is_none())
        .filter_map(|variable| declared_type(&variable.at.source(&variable.ty), &scope).ok());
    let inputs = ty.signature.inputs.iter().map(|port| port.initial.words.len());
    inputs.chain(internals.map(|ty| ty.words() as usize)).sum::<usize>().min(MAX_TYPE_WORDS)
}

impl BlockCode {
    /// `inputs` and `outputs` give each port's type. An output that is still generic takes the type assigned to it.
    pub(crate) fn new(library: &Library, ty: &Arc<ResolvedType>, inputs: &[Type], outputs: &[Type]) -> BlockCode {
        let mut code = BlockCode {
            ty: ty.clone(),
            inputs: Vec::new(),
            outputs: Vec::new(),
            sent: Vec::new(),
            internals: Vec::new(),
            initial: vec![0; HEADER_WORDS],
            behaviour: Behaviour::Inert,
            diagnostics: Diagnostics::default(),
            native: OnceLock::new(),
            fingerprint: OnceLock::new(),
        };
        code.lay_out(inputs, outputs);
        code.behaviour = match &ty.definition.body {
            Body::Basic(basic) => Behaviour::Chart(code.chart(basic, library)),
            Body::Composite(_) => {
                let count = |kind| ty.signature.names(kind).len() as u32;
                let (inputs, outputs) = (count(PortKind::EventInput), count(PortKind::EventOutput));
                Behaviour::Chart(Chart::relay((outputs..outputs + inputs).chain(0..outputs)))
            }
            Body::Service(service) => Behaviour::Service(*service),
            _ => Behaviour::Inert,
        };
        code
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = &Variable> {
        self.inputs.iter().chain(&self.outputs).chain(&self.internals)
    }

    pub(crate) fn allocate(&mut self, name: &str, value: Value, generic: bool, at: &Location) -> Variable {
        if self.initial.len() + value.words.len() > MAX_TYPE_WORDS {
            self.diagnostics.push(Diagnostic::new(Code::Limit, at, "this type's variables take more than 128 MiB"));
            return Variable { name: name.to_owned(), ty: Type::BOOL, offset: 0, generic };
        }
        let offset = self.initial.len() as u32;
        self.initial.extend(value.words);
        Variable { name: name.to_owned(), ty: value.ty, offset, generic }
    }

    fn allocate_port(&mut self, port: &DataPort, ty: &Type) -> Variable {
        let value = if is_generic(port) { Value::initial(ty) } else { port.initial.clone() };
        self.allocate(&port.name, value, is_generic(port), &port.at)
    }

    fn lay_out(&mut self, inputs: &[Type], outputs: &[Type]) {
        let ty = self.ty.clone();
        self.inputs = ty.signature.inputs.iter().zip(inputs).map(|(port, ty)| self.allocate_port(port, ty)).collect();
        for (port, ty) in ty.signature.outputs.iter().zip(outputs) {
            let variable = match port.shares {
                Some(input) => self.inputs[input].clone(),
                None => self.allocate_port(port, ty),
            };
            // A composite's network reads the composite's inputs directly.
            let sent = if port.inner { variable.offset } else { self.allocate_port(port, &variable.ty).offset };
            self.sent.push(sent);
            self.outputs.push(variable);
        }
    }

    /// The statements that copy each member pin into its structure. `variables` gets other names for those pins, so that code
    /// which names a member means the structure's.
    fn member_pins(&self, variables: &mut [Variable]) -> String {
        let is_structure = |name: &str| self.inputs.iter().any(|input| input.name.eq_ignore_ascii_case(name));
        let pins = variables[..self.inputs.len()].iter_mut().enumerate();
        let pins = pins.filter(|(_, pin)| pin.name.split_once('.').is_some_and(|(whole, _)| is_structure(whole)));
        let copy = |(position, pin): (usize, &mut Variable)| {
            let member = std::mem::replace(&mut pin.name, format!("{MEMBER_PIN}{position}"));
            format!("{member} := {};", pin.name)
        };
        pins.map(copy).collect()
    }

    fn chart(&mut self, basic: &Basic, library: &Library) -> Chart {
        let ty = self.ty.clone();
        let (scope, mut constants, mut inner_blocks) = (library.scope(&ty.definition.at.file), Vec::new(), Vec::new());
        for declaration in &basic.constants {
            let value = self.diagnostics.take(scope.initial_value_with(declaration, &constants));
            constants.extend(value.map(|value| (&*declaration.name, value)));
        }
        for declaration in &basic.variables {
            if self.variables().any(|known| known.name.eq_ignore_ascii_case(&declaration.name)) {
                let message = format!("there are two variables named {}", declaration.name);
                self.diagnostics.push(Diagnostic::new(Code::DuplicateName, &declaration.at, message));
            } else if let Some(ty) = declaration.block_type() {
                let embedded = self.embed(declaration, ty, library);
                inner_blocks.extend(self.diagnostics.take(embedded));
            } else if let Some(value) = self.diagnostics.take(scope.initial_value_with(declaration, &constants)) {
                let variable = self.allocate(&declaration.name, value, false, &declaration.at);
                self.internals.push(variable);
            }
        }
        let clock = Variable {
            name: CLOCK.to_owned(),
            ty: Type::Elementary(Elementary::Time),
            offset: DURATION,
            generic: false,
        };
        let mut variables = Vec::from_iter(self.variables().cloned().chain([clock]));
        let copies = self.member_pins(&mut variables);
        let mut compiler = Compiler::new(&scope, &variables);
        constants.into_iter().for_each(|(name, value)| compiler.add_constant(name, value));
        inner_blocks.into_iter().for_each(|block| compiler.add_block(block));
        // An algorithm can be called like a method, which then has no arguments.
        let calls = basic
            .algorithms
            .iter()
            .flat_map(|algorithm| algorithm.source.text.split_inclusive("()"))
            .filter_map(|part| part.strip_suffix("()"));
        let called: Vec<&str> =
            calls.filter_map(|part| part.rsplit(|c: char| !c.is_alphanumeric() && c != '_').next()).collect();
        for algorithm in basic
            .algorithms
            .iter()
            .filter(|algorithm| called.iter().any(|name| name.eq_ignore_ascii_case(&algorithm.name)))
        {
            parse_algorithm(&algorithm.source)
                .into_iter()
                .for_each(|routine| compiler.add_method(Routine { name: algorithm.name.clone(), ..routine }));
        }
        for source in &basic.methods {
            self.diagnostics
                .take(parse_routines(source))
                .into_iter()
                .flatten()
                .for_each(|method| compiler.add_method(method));
        }
        let mut algorithms =
            Vec::from_iter(basic.algorithms.iter().map(|algorithm| compiler.algorithm(&algorithm.source)));
        let mut states = states(basic, &self.ty.signature, &mut compiler, &mut self.diagnostics);
        if !copies.is_empty() {
            let copies = compiler.algorithm(&ty.definition.at.source(copies));
            let guards =
                states.iter_mut().flat_map(|state| &mut state.transitions).flat_map(|transition| &mut transition.guard);
            for statements in algorithms.iter_mut().chain(guards.map(|guard| &mut guard.prelude)) {
                statements.splice(..0, copies.iter().cloned());
            }
        }
        for output in self.outputs.iter_mut().filter(|output| matches!(output.ty, Type::Generic(_))) {
            output.ty = compiler.type_of(&output.name).unwrap_or(output.ty.clone());
        }
        let (code, problems) = compiler.finish();
        self.diagnostics.extend(problems);
        let overflow =
            self.internals.iter().find(|variable| self.ty.definition.enforcer && variable.name == BUFFER_FULL);
        let chart = Chart {
            states,
            algorithms,
            code,
            overflow: overflow.map(|variable| variable.offset),
            reads: BTreeSet::new(),
            broken: self.diagnostics.has_errors(),
        };
        let reads = chart.flow().reads().filter(|root| root.0 == ir::Area::Block).map(|root| root.1).collect();
        Chart { reads, ..chart }
    }
}

/// Finds a chart's states or algorithms by name.
struct Positions<'a> {
    what: &'static str,
    names: Vec<&'a str>,
    index: HashMap<String, u32>,
}

impl<'a> Positions<'a> {
    fn new(what: &'static str, names: impl Iterator<Item = &'a str>) -> Self {
        let names: Vec<&str> = names.collect();
        let index = names.iter().enumerate().rev().map(|(at, name)| (name.to_uppercase(), at as u32)).collect();
        Self { what, names, index }
    }

    fn find(&self, name: &str, at: &Location) -> Result<u32, Diagnostic> {
        let first = self.index.get(&name.to_uppercase()).copied();
        // Older tools let two names differ in nothing but case.
        let exact = || self.names.iter().position(|known| *known == name).map(|at| at as u32);
        first.map(|first| if self.names[first as usize] == name { first } else { exact().unwrap_or(first) }).ok_or_else(
            || {
                Diagnostic::new(Code::BadChart, at, format!("there is no {} named {name}", self.what)).suggest(
                    name,
                    &format!("the {}s are", self.what),
                    self.names.iter().copied(),
                )
            },
        )
    }
}

fn states(basic: &Basic, signature: &Signature, compiler: &mut Compiler, diagnostics: &mut Diagnostics) -> Vec<State> {
    let algorithms = Positions::new("algorithm", basic.algorithms.iter().map(|algorithm| &*algorithm.name));
    let outputs = Positions::new("output event", signature.event_outputs.iter().map(|event| &*event.name));
    let positions = Positions::new("state", basic.states.iter().map(|state| &*state.name));
    let mut states = Vec::new();
    for state in &basic.states {
        let action = |action: &waterbear_model::Action| {
            let mut find =
                |among: &Positions, name: &Option<String>| diagnostics.take(among.find(name.as_ref()?, &action.at));
            Action { algorithm: find(&algorithms, &action.algorithm), output: find(&outputs, &action.output) }
        };
        states.push(State { actions: state.actions.iter().map(action).collect(), transitions: Vec::new() });
    }
    for transition in &basic.transitions {
        let [source, target] = [&transition.source, &transition.destination]
            .map(|name| diagnostics.take(positions.find(name, &transition.at)));
        for trigger in diagnostics.take(triggers(transition, signature)).into_iter().flatten() {
            let guard = trigger.guard.map(|guard| compiler.condition(&guard));
            if let Some((source, target)) = source.zip(target) {
                states[source as usize].transitions.push(Transition {
                    event: trigger.event.map(|event| event as u32),
                    guard,
                    target,
                });
            }
        }
    }
    states
}
