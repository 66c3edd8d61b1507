//! The events and conditions that formulas are made of, and their values as a machine runs.

use std::sync::Arc;

use waterbear_enforce::observed;
use waterbear_engine::Program;
use waterbear_model::{BlockId, Body, Code, Diagnostic, Location, NameError, Port, PortKind};
use waterbear_plant::Plant;
use waterbear_st::ast::Name;
use waterbear_st::{Compiler, EnumType, Interpreter, ProblemKind, Source, Type, Variable, ir, parse_expression};

use crate::model::Data;

const STATE: &str = "ECC";
/// Loop rounds and calls in one condition.
const FUEL: u32 = 100_000;

/// What one letter of a formula stands for.
#[derive(Clone)]
pub enum Atom {
    /// It holds at the step at which its event happens.
    Event,
    /// A condition on the copies of the variables that are read.
    Condition(ir::Condition),
}

/// A variable that conditions read, or at offset 0 an ECC state.
#[derive(Clone)]
pub struct Reading {
    /// The block that has the variable.
    pub block: BlockId,
    /// The variable's place in its block.
    pub offset: u32,
    /// The variable's place in the machine's memory.
    pub address: u32,
    /// Whether the variable is an input that events sample.
    pub sampled: bool,
    /// The variable's place among the copies that conditions read.
    pub copy: Variable,
}

/// The events and conditions of one formula, bound to a plant.
#[derive(Clone, Default)]
pub struct Atoms {
    /// Each atom as it was written.
    pub texts: Vec<String>,
    /// The atoms. One's position is its bit in a letter.
    pub items: Vec<Atom>,
    /// The variables that the conditions read.
    pub readings: Vec<Reading>,
    /// The routines and constants that the conditions share.
    pub code: ir::Code,
    /// The inputs that are read as they are sampled.
    pub inputs: Vec<Port>,
    /// The input events that count as they arrive.
    pub arrivals: Vec<Port>,
    words: u32,
    /// Sorted, each with the bit of an atom that it makes true.
    events: Vec<(Port, u64)>,
}

fn dotted(path: &[&Name]) -> String {
    path.iter().map(|name| &*name.text).collect::<Vec<_>>().join(".")
}

/// As in a goal, an output is what its receivers get, and an input what its block has sampled.
/// Any other name is a block's own variable or its ECC state.
fn locate(program: &Program, name: &str, at: &Location) -> Result<(BlockId, u32, Type), Diagnostic> {
    let flat = program.flat();
    // A subapplication's input stands for the first input that it leads to.
    let inner =
        flat.ports(name, &[PortKind::Input]).ok().filter(|ports| ports.len() > 1).map(|ports| flat.port_name(ports[0]));
    let name = inner.as_deref().unwrap_or(name);
    if let Ok(port) = observed(flat, name, at) {
        return Ok((port.block, program.address(port) - program.base(port.block), program.type_of(port).clone()));
    }
    let unknown = match flat.port(name, &[PortKind::Output, PortKind::Input]) {
        Ok(port) => {
            let offset = program.variable_address(port) - program.base(port.block);
            return Ok((port.block, offset, program.type_of(port).clone()));
        }
        Err(error) => error.at(Code::Property, at),
    };
    let (owner, variable) = name.rsplit_once('.').unwrap_or_default();
    let [block] = flat.blocks_named(owner).collect::<Vec<_>>()[..] else { return Err(unknown) };
    match (program.slot(block, variable), &flat.block(block).ty.definition.body) {
        (Some(slot), _) => Ok((block, slot.variable.offset, slot.variable.ty.clone())),
        (None, Body::Basic(basic)) if variable.eq_ignore_ascii_case(STATE) => {
            let values = basic.states.iter().map(|state| state.name.clone()).collect();
            Ok((block, 0, Type::Enum(Arc::new(EnumType { name: format!("the states of {owner}"), values }))))
        }
        _ => Err(flat.ports(name, &PortKind::ALL).err().map_or(unknown, |NameError { message, help }| {
            let any = |text: String| text.replace("data port", "port");
            NameError { message: any(message), help: help.map(any) }.at(Code::Property, at)
        })),
    }
}

/// Whether an event can reach an input later than it is sent, or not at all.
fn is_remote(program: &Program, input: Port) -> bool {
    let flat = program.flat();
    let mut senders = flat.ids().filter(|id| flat.block(*id).targets.iter().flatten().any(|target| *target == input));
    program.boundary().actuators.contains(&input)
        || senders.any(|sender| flat.device_of(sender) != flat.device_of(input.block))
}

/// An input event happens when one that is connected to it is sent, or when the environment sends it. At a pin and
/// behind a link, it happens when it arrives.
fn event(program: &Program, source: &Source) -> Result<Option<Vec<Port>>, Diagnostic> {
    let (flat, at) = (program.flat(), Location::from(source));
    let name =
        parse_expression(source)?.path().map(|path| dotted(&path)).filter(|name| locate(program, name, &at).is_err());
    let Some((mut ports, name)) = name.and_then(|name| Some((flat.sent_events(&name).ok()?, name))) else {
        return Ok(None);
    };
    ports.retain(|port| flat.is_traced(*port));
    if flat.ports(&name, &[PortKind::EventOutput]).is_err() {
        let inputs = flat.ports(&name, &[PortKind::EventInput]).unwrap_or_default();
        if inputs.len() == 1 && is_remote(program, inputs[0]) {
            return Ok(Some(inputs));
        }
        ports.extend(inputs.iter().filter(|input| flat.entries.iter().any(|entry| entry.ports.contains(input))));
    }
    let unseen =
        || Diagnostic::new(Code::Property, &at, format!("{name} is no step of a run, since no trace shows its sender"));
    if ports.is_empty() { Err(unseen()) } else { Ok(Some(ports)) }
}

impl Atoms {
    /// There are at most 64 sources.
    pub fn bind(sources: &[Source], plant: &Plant) -> Result<Atoms, Diagnostic> {
        let events = sources.iter().map(|source| event(&plant.program, source)).collect::<Result<Vec<_>, _>>()?;
        let (mut atoms, mut variables, mut unresolved) = (Atoms::default(), Vec::new(), None);
        for (source, _) in sources.iter().zip(&events).filter(|pair| pair.1.is_none()) {
            for path in parse_expression(source)?.references() {
                match atoms.resolve(&plant.program, &path, &source.into()) {
                    Ok(variable) => variables.push(variable),
                    Err(problem) => unresolved = unresolved.or(Some(problem).filter(|_| path.len() > 1)),
                }
            }
        }
        atoms.check_states(sources, &plant.program)?;
        let scope = plant.library().scope("");
        let mut compiler = Compiler::new(&scope, &variables);
        for (at, (source, event)) in sources.iter().zip(events).enumerate() {
            atoms.events.extend(event.iter().flatten().map(|port| (*port, 1 << at)));
            atoms.items.push(event.map_or_else(|| Atom::Condition(compiler.condition(source)), |_| Atom::Event));
            atoms.texts.push(source.text.trim().to_owned());
        }
        atoms.events.sort_unstable();
        let inputs = atoms.events.iter().map(|event| event.0).filter(|port| port.kind.is_input());
        atoms.arrivals = inputs.filter(|input| is_remote(&plant.program, *input)).collect();
        let (code, problems) = compiler.finish();
        match problems.into_iter().find(|problem| problem.is_error()) {
            Some(problem) => {
                Err(unresolved.filter(|_| problem.kind == ProblemKind::UnknownName).unwrap_or(problem.into()))
            }
            None => Ok(Atoms { code, ..atoms }),
        }
    }

    /// A state that an ECC only passes through is never seen, so whatever is said of it would mislead.
    fn check_states(&self, sources: &[Source], program: &Program) -> Result<(), Diagnostic> {
        for source in sources {
            let expr = parse_expression(source)?;
            let names: Vec<String> = expr.references().iter().map(|path| dotted(path).to_uppercase()).collect();
            for reading in self
                .readings
                .iter()
                .filter(|reading| reading.offset == 0 && names.contains(&reading.copy.name.to_uppercase()))
            {
                let (Type::Enum(states), resting) = (&reading.copy.ty, program.resting_states(reading.block)) else {
                    continue;
                };
                let is_passed = |state: &&String| {
                    names.contains(&state.to_uppercase()) && resting.iter().all(|rest| rest.1 != *state)
                };
                if let Some(state) = states.values.iter().find(is_passed) {
                    let problem = Diagnostic::new(
                        Code::Property,
                        &source.into(),
                        format!("{} never waits in {state}", reading.copy.name),
                    );
                    return Err(problem.help("name an event that the state sends"));
                }
            }
        }
        Ok(())
    }

    /// The variable that the longest head of `path` names. The rest may select a field.
    fn resolve(&mut self, program: &Program, path: &[&Name], at: &Location) -> Result<Variable, Diagnostic> {
        let head = |length: usize| locate(program, &dotted(&path[..length]), at).map(|found| (length, found));
        let shorter = |problem| (2..path.len()).rev().find_map(|length| head(length).ok()).ok_or(problem);
        let (length, (block, offset, ty)) = head(path.len()).or_else(shorter)?;
        let known = self.readings.iter().find(|reading| (reading.block, reading.offset) == (block, offset));
        let place = known.map_or(self.words, |reading| reading.copy.offset);
        let copy = Variable { name: dotted(&path[..length]), ty, offset: place, generic: false };
        if known.is_none() {
            self.words += copy.ty.words();
            let (flat, address) = (program.flat(), program.base(block) + offset);
            let input = flat.ports_of(block, PortKind::Input).find(|port| program.address(*port) == address);
            let input = input.filter(|port| flat.carriers(*port).next().is_some());
            self.inputs.extend(input);
            self.readings.push(Reading { block, offset, address, sampled: input.is_some(), copy: copy.clone() });
        }
        Ok(copy)
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = (BlockId, u32)> {
        self.readings.iter().map(|reading| (reading.block, reading.offset))
    }

    /// The blocks whose events or variables the atoms name.
    pub fn blocks(&self) -> impl Iterator<Item = BlockId> {
        self.readings.iter().map(|reading| reading.block).chain(self.events.iter().map(|event| event.0.block))
    }

    /// The name of a variable that a model with this much data does not have.
    pub(crate) fn beyond(&self, data: Data) -> Option<&str> {
        let has = |reading: &&Reading| {
            reading.offset == 0 || data == Data::Exact || (data == Data::Booleans && reading.copy.ty == Type::BOOL)
        };
        self.readings.iter().find(|reading| !has(reading)).map(|reading| &*reading.copy.name)
    }

    /// A bit for each atom that is an event.
    pub fn all_events(&self) -> u64 {
        self.events.iter().fold(0, |bits, entry| bits | entry.1)
    }

    /// The bits of the atoms that an event makes true.
    pub fn of_event(&self, event: Port) -> u64 {
        self.events.iter().filter(|entry| entry.0 == event).fold(0, |bits, entry| bits | entry.1)
    }
}

/// The values that conditions see. A block's variables are read at its events and at the end of a chain, its inputs
/// when it samples them, and its ECC state only at the end.
#[derive(Clone)]
pub(crate) struct View {
    words: Vec<u64>,
    temporary: Vec<u64>,
    /// A bit for each condition that holds. One that faults does not.
    pub(crate) conditions: u64,
    /// The first that faults, and how.
    pub(crate) fault: Option<(usize, waterbear_st::Fault)>,
}

impl View {
    pub(crate) fn new(atoms: &Atoms) -> View {
        let temporary = vec![0; atoms.code.temporary_words as usize];
        let mut view = View { words: vec![0; atoms.words as usize], temporary, conditions: 0, fault: None };
        view.evaluate(atoms);
        view
    }

    pub(crate) fn words(&self) -> &[u64] {
        &self.words
    }

    pub(crate) fn copy(&mut self, other: &View) {
        self.words.copy_from_slice(&other.words);
        (self.conditions, self.fault) = (other.conditions, other.fault);
    }

    pub(crate) fn take_up(&mut self, atoms: &Atoms, words: &[u64]) {
        self.words.copy_from_slice(words);
        self.evaluate(atoms);
    }

    /// Reads one block's variables except its sampled inputs, or else everything.
    pub(crate) fn read(&mut self, atoms: &Atoms, block: Option<BlockId>, memory: &[u64]) {
        self.update(atoms, memory, |reading| {
            block.is_none_or(|block| block == reading.block && reading.offset != 0 && !reading.sampled)
        });
    }

    pub(crate) fn read_inputs(&mut self, atoms: &Atoms, block: BlockId, memory: &[u64]) {
        self.update(atoms, memory, |reading| reading.block == block && reading.sampled);
    }

    fn update(&mut self, atoms: &Atoms, memory: &[u64], wanted: impl Fn(&Reading) -> bool) {
        let mut changed = false;
        for reading in atoms.readings.iter().filter(|reading| wanted(reading)) {
            let copies = &mut self.words[reading.copy.offset as usize..][..reading.copy.ty.words() as usize];
            for (copy, word) in copies.iter_mut().zip(&memory[reading.address as usize..]) {
                changed |= std::mem::replace(copy, *word) != *word;
            }
        }
        if changed {
            self.evaluate(atoms);
        }
    }

    fn evaluate(&mut self, atoms: &Atoms) {
        (self.conditions, self.fault) = (0, None);
        for (at, atom) in atoms.items.iter().enumerate() {
            let (block, temporary, fuel) = (&mut self.words[..], &mut self.temporary[..], &mut { FUEL });
            let mut interpreter = Interpreter { code: &atoms.code, block, temporary, fuel };
            match if let Atom::Condition(condition) = atom { interpreter.test(condition) } else { Ok(false) } {
                Ok(holds) => self.conditions |= u64::from(holds) << at,
                Err(fault) => self.fault = self.fault.or(Some((at, fault))),
            }
        }
    }
}
