//! Keeps a resource's machine in step with its design.
//!
//! The program is built anew when a request needs it, on that request's thread, and the machine then moves over to it.
//! Changes to blocks that have not been started pile up until then, so a deployment builds once.

use std::collections::HashSet;
use std::sync::Arc;

use waterbear_engine::{Effort, Program, Stimulus, release_free_memory};
use waterbear_field::terminals;
use waterbear_model::{BlockId, Body, Code, Diagnostics, FlatSystem, Location, Port, PortKind, Service};
use waterbear_st::{Type, Value};

use crate::design::{Design, Name, State, key};
use crate::inspection::{Reading, read_named, read_port};
use crate::reply::{Reason, Refusal, Reply};
use crate::request::{Command, Request};
use crate::runner::Runner;
use crate::server::STACK_BYTES;
use crate::types::{Kind, Types};

const DATA: [PortKind; 2] = [PortKind::Input, PortKind::Output];
const EVENTS: [PortKind; 2] = [PortKind::EventInput, PortKind::EventOutput];

pub(crate) struct Resource {
    pub(crate) ty: String,
    pub(crate) state: State,
    design: Design,
    forced: HashSet<Name>,
    /// What the machine runs.
    program: Arc<Program>,
    /// The design has changed since the program was built.
    stale: bool,
    runner: Runner,
}

fn literal(types: &Types, text: &str, ty: &Type) -> Result<Value, Refusal> {
    let value = types.library.scope("").literal(&Location::default().source(text), ty);
    value.map_err(|problem| Reason::BadParameters.given(&problem))
}

/// Runs `work` on a thread of its own. Its many short-lived allocations then do not lie between lasting ones, where
/// they could never be handed back.
fn apart<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, Refusal> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work);
        let result = thread.map_err(|error| Reason::Overflow.because(error.to_string()))?.join();
        result.map_err(|_| Reason::InvalidObject.because("the program could not be built"))
    })
}

/// What a request's name stands for.
enum Place {
    Port(Port),
    /// The full name, which may be that of an internal variable or of a port inside a composite.
    Named(String),
}

impl Resource {
    pub(crate) fn new(ty: String, runner: Runner, types: &mut Types) -> Result<Resource, Refusal> {
        let (mut design, forced, program) = <(Design, _, _)>::default();
        design.add_block("START", types.kind("E_RESTART")?)?;
        Ok(Resource { ty, state: State::Idle, design, forced, program, stale: true, runner })
    }

    /// The types of its blocks.
    pub(crate) fn kinds(&self) -> impl Iterator<Item = &Kind> {
        self.design.blocks.values().map(|block| &*block.kind)
    }

    pub(crate) fn execute(&mut self, request: Request, types: &mut Types) -> Result<Reply, Refusal> {
        match request {
            Request::CreateBlock { name, ty } => {
                self.design.add_block(&name, types.kind(&ty)?)?;
                self.stale = true;
            }
            Request::DeleteBlock(name) => {
                self.design.remove_block(&name)?;
                self.forced.retain(|port| self.design.owner(port).is_ok());
                self.stale = true;
            }
            Request::Connect { from, to } => {
                let ends = self.design.connect(&from, &to, types)?;
                self.rewired(ends, types).inspect_err(|_| drop(self.design.disconnect(&from, &to)))?;
            }
            Request::Disconnect { from, to } => {
                let ends = self.design.disconnect(&from, &to)?;
                self.rewired(ends, types)?;
            }
            Request::Command(command, Some(block)) => self.command_block(command, &block, types)?,
            Request::Command(command, None) => self.command(command, types)?,
            Request::Write { port, value } => self.write(&port, &value, types)?,
            Request::Force { port, value } => self.force(&port, &value, types)?,
            Request::Unforce(port) => {
                self.port(&port, &DATA, types)?;
                self.stale |= self.forced.remove(&key(&port));
                self.refresh(types)?;
            }
            Request::Trigger(port) => self.trigger(&port, types)?,
            Request::ResetCount(port) => {
                let event = self.port(&port, &EVENTS, types)?;
                self.runner.change(move |machine, _| machine.forget_occurrences(event))?;
            }
            query => return self.query(query),
        }
        Ok(Reply::Done)
    }

    fn query(&self, request: Request) -> Result<Reply, Refusal> {
        let blocks = &self.design.blocks;
        Ok(match request {
            Request::ListBlocks => {
                Reply::Blocks(blocks.iter().map(|(name, block)| (name.to_string(), block.kind.name.clone())).collect())
            }
            Request::ListConnections => Reply::Connections(self.design.connections().collect()),
            Request::Status(block) => Reply::Status(blocks[self.design.position(&block)?].state.to_string()),
            _ => return Err(Reason::UnsupportedCommand.because("a resource does not take this request")),
        })
    }

    fn rewired(&mut self, ends: [usize; 2], types: &mut Types) -> Result<(), Refusal> {
        self.stale = true;
        let live = ends.iter().any(|end| self.design.blocks[*end].state != State::Idle);
        if live { self.refresh(types) } else { Ok(()) }
    }

    /// Builds the program if the design has changed, and moves the machine over to it.
    fn refresh(&mut self, types: &mut Types) -> Result<(), Refusal> {
        if !self.stale {
            return Ok(());
        }
        let mut diagnostics = Diagnostics::default();
        let mut program =
            apart(|| types.build(types.flatten(self.design.network(), &mut diagnostics), &mut diagnostics))?;
        let terminals = terminals(&program, &types.library, (None, false), &mut diagnostics).all;
        if !terminals.is_empty() {
            self.runner.drivers.start().map_err(|error| Reason::Overflow.because(error.to_string()))?;
        }
        program.forget_wiring();
        let flat = program.flat();
        let mut starts: Vec<u32> = flat.ids().filter(|id| !flat.block(*id).enclosed).map(|id| id.0).collect();
        starts.push(flat.blocks.len() as u32);
        for problem in diagnostics.iter().filter(|problem| problem.is_error()) {
            if problem.code == Code::Limit || starts.len() != self.design.blocks.len() + 1 {
                return Err(Reason::Overflow.given(problem));
            }
            // Generic ports may not fit each other until all of them have been written or connected.
            tracing::warn!("{}", problem.message);
        }
        let (mut origins, mut halted) = (Vec::with_capacity(program.flat().blocks.len()), Vec::new());
        for (block, ends) in self.design.blocks.values_mut().zip(starts.windows(2)) {
            let mut earlier = std::mem::replace(&mut block.placed, ends[0]..ends[1]).map(BlockId);
            halted.extend(block.placed.clone().filter(|_| block.state != State::Running).map(BlockId));
            // A block that has got or lost a member pin begins anew.
            let inputs = |program: &Program, id| program.flat().block(id).inputs.len();
            let is_same = |old: &BlockId, new| inputs(&self.program, *old) == inputs(&program, BlockId(new));
            origins.extend(block.placed.clone().map(|new| earlier.next().filter(|old| is_same(old, new))));
        }
        let forced = self.forced.iter().filter_map(|name| self.find(program.flat(), name, &DATA).ok());
        forced.collect::<Vec<Port>>().into_iter().for_each(|port| program.freeze(port));
        program.accelerate(Effort::Thorough);
        (self.program, self.stale) = (Arc::new(program), false);
        // The old program is dropped here, not while the machine stands still.
        let program = self.program.clone();
        drop(self.runner.change(move |machine, reporter| {
            reporter.field.follow(terminals.iter(), |_| false, false);
            let old = machine.migrate(program, &origins);
            halted.into_iter().for_each(|block| machine.pause(block));
            old
        })?);
        release_free_memory();
        Ok(())
    }

    fn place(&self, flat: &FlatSystem, name: &str, kinds: &[PortKind]) -> Result<Place, Refusal> {
        let (owner, rest) = self.design.owner(name)?;
        let block = BlockId(self.design.blocks[owner].placed.start);
        Ok(flat
            .own_port(block, rest, kinds)
            .map_or_else(|| Place::Named(format!("{}.{rest}", flat.block(block).name)), Place::Port))
    }

    fn find(&self, flat: &FlatSystem, name: &str, kinds: &[PortKind]) -> Result<Port, Refusal> {
        match self.place(flat, name, kinds)? {
            Place::Port(port) => Ok(port),
            Place::Named(full) => {
                flat.port(&full, kinds).map_err(|error| Reason::NoSuchObject.because(error.to_string()))
            }
        }
    }

    fn port(&mut self, name: &str, kinds: &[PortKind], types: &mut Types) -> Result<Port, Refusal> {
        self.refresh(types)?;
        self.find(self.program.flat(), name, kinds)
    }

    pub(crate) fn read(&mut self, names: &[&str], types: &mut Types) -> Result<Vec<Result<Reading, Refusal>>, Refusal> {
        self.refresh(types)?;
        let flat = self.program.flat();
        let places: Vec<_> = names.iter().map(|name| self.place(flat, name, &PortKind::ALL)).collect();
        let forced: Vec<bool> = names.iter().map(|name| self.forced.contains(&key(name))).collect();
        self.runner.look(move |machine| {
            let read = |(place, forced)| match place {
                Ok(Place::Port(port)) => Ok(read_port(machine, port, forced)),
                Ok(Place::Named(name)) => read_named(machine, &name, forced),
                Err(refusal) => Err(refusal),
            };
            places.into_iter().zip(forced).map(read).collect()
        })
    }

    fn write(&mut self, name: &str, text: &str, types: &mut Types) -> Result<(), Refusal> {
        let (owner, port) = self.design.owner(name)?;
        let block = &mut self.design.blocks[owner];
        let Some(input) = block.kind.ty.signature.find(PortKind::Input, port) else {
            return self.write_member(name, text, types).unwrap_or_else(|| self.assign(name, text, types));
        };
        let declared = &block.kind.ty.signature.inputs[input].initial.ty;
        let (generic, written) = (matches!(declared, Type::Generic(_)), literal(types, text, declared)?);
        let earlier = block.set_parameter(input, Some(text.into()));
        if block.placed.is_empty() {
            return Ok(());
        }
        let port = Port { block: BlockId(block.placed.start), kind: PortKind::Input, index: input };
        self.stale |= generic && (earlier.is_none() || *self.program.type_of(port) != written.ty);
        self.assign(name, text, types).inspect_err(|_| {
            self.design.blocks[owner].set_parameter(input, earlier);
            self.stale = true;
        })
    }

    /// Writes the whole input, with one member changed. `None` unless the name is that of a member of an input.
    fn write_member(&mut self, name: &str, text: &str, types: &mut Types) -> Option<Result<(), Refusal>> {
        let (owner, rest) = self.design.owner(name).ok()?;
        let (block, (input, path)) = (&self.design.blocks[owner], rest.split_once('.')?);
        let index = block.kind.ty.signature.find(PortKind::Input, input)?;
        let initial = &block.kind.ty.signature.inputs[index].initial;
        let (ty, offset) = path.split('.').try_fold((&initial.ty, 0), |(ty, offset), name| {
            let Type::Struct(structure) = ty else { return None };
            structure.field(name).map(|field| (&field.ty, offset + field.offset as usize))
        })?;
        let port = Port { block: BlockId(block.placed.start), kind: PortKind::Input, index };
        let whole = match block.parameters.iter().find(|(input, _)| *input == index) {
            _ if !block.placed.is_empty() => self.runner.look(move |machine| machine.variable(port)),
            Some((_, parameter)) => literal(types, parameter, &initial.ty),
            None => Ok(initial.clone()),
        };
        let changed = whole.and_then(|mut whole| {
            let member = literal(types, text, ty)?;
            whole.words[offset..][..member.words.len()].copy_from_slice(&member.words);
            Ok(whole)
        });
        Some(changed.and_then(|whole| self.write(&name[..name.len() - path.len() - 1], &whole.to_string(), types)))
    }

    fn assign(&mut self, name: &str, text: &str, types: &mut Types) -> Result<(), Refusal> {
        self.refresh(types)?;
        let port = match self.find(self.program.flat(), name, &DATA) {
            Ok(port) => port,
            Err(refusal) => return self.assign_internal(name, text, types).unwrap_or(Err(refusal)),
        };
        let value = literal(types, text, self.program.type_of(port))?;
        self.runner.change(move |machine, _| machine.write(port, &value))
    }

    /// `None` unless the name is that of an internal variable or of a block's ECC state.
    fn assign_internal(&mut self, name: &str, text: &str, types: &Types) -> Option<Result<(), Refusal>> {
        let (owner, variable) = self.design.owner(name).ok()?;
        let block = BlockId(self.design.blocks[owner].placed.start);
        let (variable, sought) = (variable.to_owned(), variable.to_owned());
        let present = self.runner.look(move |machine| machine.named(block, &sought)).transpose()?;
        Some(present.and_then(|present| literal(types, text, &present.ty)).and_then(|value| {
            let written = self.runner.change(move |machine, _| machine.set_named(block, &variable, &value))?;
            written.then_some(()).ok_or_else(|| Reason::BadParameters.because(format!("{name} cannot be {text}")))
        }))
    }

    fn force(&mut self, name: &str, text: &str, types: &mut Types) -> Result<(), Refusal> {
        self.port(name, &DATA, types)?;
        self.write(name, text, types)?;
        self.stale |= self.forced.insert(key(name));
        // An event may have sampled the port before it was frozen.
        self.assign(name, text, types)
    }

    fn trigger(&mut self, name: &str, types: &mut Types) -> Result<(), Refusal> {
        let stimulus = Stimulus { events: vec![self.port(name, &EVENTS, types)?], values: Vec::new() };
        self.runner.change(move |machine, reporter| machine.stimulate(&stimulus, reporter))
    }

    fn command_block(&mut self, command: Command, name: &str, types: &mut Types) -> Result<(), Refusal> {
        let position = self.design.position(name)?;
        self.design.blocks[position].state.require(command, name)?;
        self.apply(command, &[position], types)
    }

    /// Applies to each block whose state allows it. Starting a running resource starts the blocks that are new.
    pub(crate) fn command(&mut self, command: Command, types: &mut Types) -> Result<(), Refusal> {
        let again = command == Command::Start && self.state == State::Running;
        let fits = |state: State| if again { state == State::Idle } else { state.after(command).is_some() };
        let chosen: Vec<usize> =
            (0..self.design.blocks.len()).filter(|at| fits(self.design.blocks[*at].state)).collect();
        let next =
            if again && !chosen.is_empty() { self.state } else { self.state.require(command, "the resource")? };
        self.apply(command, &chosen, types)?;
        self.state = next;
        Ok(())
    }

    fn apply(&mut self, command: Command, chosen: &[usize], types: &mut Types) -> Result<(), Refusal> {
        if command == Command::Reset {
            chosen.iter().for_each(|position| self.design.blocks[*position].restore_parameters());
            self.stale = true;
        }
        self.refresh(types)?;
        let (flat, mut blocks, mut restarts) = (self.program.flat(), Vec::new(), Stimulus::default());
        for position in chosen {
            let block = &mut self.design.blocks[*position];
            let announcement = match (command, block.state) {
                (Command::Start, State::Idle) => "COLD",
                (Command::Start, _) => "WARM",
                (Command::Stop, _) => "STOP",
                _ => "",
            };
            for id in block.placed.clone().map(BlockId) {
                let (ty, kind) = (&flat.block(id).ty, PortKind::EventOutput);
                let restart = matches!(ty.definition.body, Body::Service(Service::Restart));
                let event = restart.then(|| ty.signature.find(kind, announcement)).flatten();
                restarts.events.extend(event.map(|index| Port { block: id, kind, index }));
                blocks.push(id);
            }
            block.state = block.state.after(command).unwrap_or(block.state);
        }
        if command == Command::Stop {
            let stops = restarts.clone();
            self.runner.change(move |machine, reporter| machine.stimulate(&stops, reporter))?;
        }
        self.runner.change(move |machine, reporter| match command {
            Command::Start => {
                blocks.into_iter().for_each(|block| machine.unpause(block));
                machine.stimulate(&restarts, reporter);
            }
            Command::Stop => blocks.into_iter().for_each(|block| machine.pause(block)),
            Command::Kill | Command::Reset => {
                for block in blocks {
                    reporter.field.shut(block);
                    if command == Command::Kill { machine.pause(block) } else { machine.reset(block) }
                }
            }
        })
    }
}
