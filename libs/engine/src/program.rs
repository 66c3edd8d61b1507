//! A system with every name resolved: tables of indices and addresses that a machine steps through.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use waterbear_model::{BlockId, Code, DataSource, Diagnostic, Diagnostics, FlatSystem, Library, Port, PortKind};
use waterbear_st::{Conversion, Source, Type, Variable};

use crate::attachment::{Attached, Tap};
use crate::boundary::Boundary;
use crate::clock::ClockSlot;
use crate::compile::{Behaviour, BlockCode, declared_words};
use crate::generics::{Compilations, compile_all, select};
use crate::memo::Memo;
use crate::native::Native;
use crate::network::Network;

/// The most memory that a system's blocks may take together (2 GiB).
const MAX_MEMORY_WORDS: usize = 1 << 28;
/// Marks a target that needs the event's data sent along with it.
pub(crate) const CARRIED: u32 = 1 << 31;
/// Marks a position in [`Program::outputs`] where one in [`Program::inputs`] is expected: its block is to send it.
pub(crate) const ANSWER: u32 = 1 << 30;
/// Marks a position in [`Program::inputs`] where one in [`Program::outputs`] is expected.
pub(crate) const AT_INPUT: u32 = 1 << 30;

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) code: Arc<BlockCode>,
    /// The address of its first word.
    pub(crate) base: u32,
    pub(crate) first_input: u32,
    pub(crate) first_output: u32,
}

impl Block {
    pub(crate) fn memory(&self) -> Range<usize> {
        self.base as usize..self.base as usize + self.code.initial.len()
    }
}

/// A copy from one address to another.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    /// The address that is read.
    pub from: u32,
    /// The address that is written.
    pub to: u32,
    /// The size of the source, in words.
    pub from_words: u32,
    /// The size of the target, in words.
    pub to_words: u32,
    /// How the source's words become the target's.
    pub conversion: Conversion,
    /// Whether a Boolean is inverted on its way.
    pub negated: bool,
}

impl Move {
    pub(crate) fn plain(from: u32, to: u32, words: u32) -> Move {
        Move { from, to, from_words: words, to_words: words, conversion: Conversion::Same, negated: false }
    }

    #[inline]
    pub(crate) fn apply(&self, memory: &mut [u64]) {
        let (from, to) = (self.from as usize, self.to as usize);
        let (source, target) = (from..from + self.from_words as usize, to..to + self.to_words as usize);
        match self.conversion {
            Conversion::Same if self.to_words == 1 => memory[to] = memory[from] ^ u64::from(self.negated),
            Conversion::Same => memory.copy_within(source, to),
            conversion => {
                // Places of different types never overlap.
                if let Ok([source, target]) = memory.get_disjoint_mut([source, target]) {
                    conversion.apply(source, target);
                }
            }
        }
    }
}

/// An input event.
#[derive(Clone, Debug)]
pub(crate) struct Input {
    pub(crate) block: u32,
    pub(crate) event: u32,
    /// Moves from the connections to the inputs that it is WITH.
    pub(crate) samples: Range<u32>,
    /// Few inputs have any.
    pub(crate) attached: Option<Box<Listeners>>,
}

/// An output event.
#[derive(Clone, Debug)]
pub(crate) struct Output {
    pub(crate) port: Port,
    /// Moves from the outputs that it is WITH to their sent values.
    pub(crate) publish: Range<u32>,
    pub(crate) targets: Range<u32>,
    /// Traces leave it out: it is the inner end of a composite's port, or lies inside a built-in type.
    pub(crate) inner: bool,
    /// Its data travels with it through the queue.
    pub(crate) carries: bool,
    /// It has receivers on other devices.
    pub(crate) exported: bool,
    /// Few outputs have any.
    pub(crate) attached: Option<Box<Listeners>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Listeners {
    pub(crate) enforcers: Vec<(u32, u32)>,
    pub(crate) monitors: Vec<u32>,
    /// For an output event with enforcers, which of the values that it is WITH are measurements. It is empty if none is.
    pub(crate) measured: Vec<bool>,
    /// For an input event, the outputs on other devices that it samples, each with the position of this device's copy.
    pub(crate) distant: Vec<(Port, usize)>,
    /// The input event samples and is watched, but its block does not run.
    pub(crate) deaf: bool,
}

impl Listeners {
    pub(crate) fn first_tap<'a>(&self, program: &'a Program) -> Option<&'a Tap> {
        let (position, event) = self.enforcers.first()?;
        Some(&program.attached[*position as usize].events[*event as usize])
    }
}

impl Output {
    /// The enforcers that it passes through, in order, each with the position of its ports for this event.
    pub(crate) fn enforcers(&self) -> &[(u32, u32)] {
        self.attached.as_ref().map_or(&[], |listeners| &listeners.enforcers)
    }

    pub(crate) fn monitors(&self) -> &[u32] {
        self.attached.as_ref().map_or(&[], |listeners| &listeners.monitors)
    }

    pub(crate) fn measured(&self) -> &[bool] {
        self.attached.as_ref().map_or(&[], |listeners| &listeners.measured)
    }
}

/// A flat system with its blocks compiled and every name resolved, ready for a [`Machine`](crate::Machine) to run.
#[derive(Clone, Debug, Default)]
pub struct Program {
    flat: Arc<FlatSystem>,
    /// The system's blocks, then those of the attachments.
    pub(crate) blocks: Vec<Block>,
    pub(crate) inputs: Vec<Input>,
    pub(crate) outputs: Vec<Output>,
    pub(crate) moves: Vec<Move>,
    /// Positions in `inputs`. One in another resource is marked [`CARRIED`].
    pub(crate) targets: Vec<u32>,
    pub(crate) attached: Vec<Attached>,
    /// The positions of the paced enforcers among those.
    pub(crate) paced: Vec<usize>,
    pub(crate) initial: Vec<u64>,
    pub(crate) temporary_words: usize,
    /// Each timer's address and block, by address.
    pub(crate) timers: Vec<(u32, u32)>,
    /// Each deadline of each attachment's clocks.
    pub(crate) clock_slots: Vec<ClockSlot>,
    /// The blocks that have a forced output.
    pub(crate) frozen: Vec<u32>,
    /// An abstracted program has one.
    pub(crate) oracle: Option<waterbear_st::abstraction::Oracle>,
    pub(crate) boundary: Arc<Boundary>,
    /// A program that stands in for its links and drivers has one.
    pub(crate) network: Option<Arc<Network>>,
    /// A program that is searched has one.
    pub(crate) memo: Option<Arc<Memo>>,
    /// Anything that changes the tables above must clear this.
    pub(crate) native: Option<Arc<Native>>,
}

pub(crate) fn span<'a, T>(items: &'a [T], range: &Range<u32>) -> &'a [T] {
    &items[range.start as usize..range.end as usize]
}

fn append<T>(items: &mut Vec<T>, more: impl IntoIterator<Item = T>) -> Range<u32> {
    let start = items.len() as u32;
    items.extend(more);
    start..items.len() as u32
}

impl Program {
    /// Compiles a flat system. The program may be run only when no error was added to `diagnostics`. A hint is a
    /// literal that will be written to a generic port, and settles its type if nothing else does.
    pub fn build(
        flat: Arc<FlatSystem>,
        library: &Library,
        hints: &HashMap<Port, Source>,
        diagnostics: &mut Diagnostics,
    ) -> Program {
        Self::rebuild(flat, library, hints, &mut Compilations::default(), diagnostics)
    }

    /// Compiles a flat system as [`Self::build`] does, but compiles no type again that is in `compiled`.
    pub fn rebuild(
        flat: Arc<FlatSystem>,
        library: &Library,
        hints: &HashMap<Port, Source>,
        compiled: &mut Compilations,
        diagnostics: &mut Diagnostics,
    ) -> Program {
        let mut program = Program { flat: flat.clone(), ..Program::default() };
        let too_large = |at| Diagnostic::new(Code::Limit, at, "the system's blocks take more than 2 GiB");
        let (mut sizes, mut declared) = (HashMap::new(), 0);
        for block in &flat.blocks {
            declared += *sizes.entry(Arc::as_ptr(&block.ty)).or_insert_with(|| declared_words(library, &block.ty));
            if declared > MAX_MEMORY_WORDS {
                diagnostics.push(too_large(&block.at));
                return program;
            }
        }
        let count = |kind| flat.blocks.iter().map(|block| block.ty.signature.events(kind).len()).sum();
        program.blocks.reserve_exact(flat.blocks.len());
        program.inputs.reserve_exact(count(PortKind::EventInput));
        program.outputs.reserve_exact(count(PortKind::EventOutput));
        let mut reported = std::collections::HashSet::new();
        let codes = compile_all(&flat, library, hints, compiled);
        let mut words = 0;
        for (code, block) in codes.iter().zip(&flat.blocks) {
            if reported.insert(Arc::as_ptr(code)) {
                diagnostics.extend(code.diagnostics.iter().map(|problem| {
                    match code.ty.built_in || problem.at.file.is_empty() {
                        true => Diagnostic {
                            at: block.at.clone(),
                            message: format!("in {}: {}", block.name, problem.message),
                            ..problem.clone()
                        },
                        false => problem.clone(),
                    }
                }));
            }
            words += code.initial.len();
            if words > MAX_MEMORY_WORDS {
                diagnostics.push(too_large(&block.at));
                return program;
            }
        }
        program.initial.reserve_exact(words);
        for code in codes {
            program.add_block(code);
        }
        for block in flat.ids() {
            program.set_parameters(block, library, diagnostics);
            program.link(block, diagnostics);
        }
        program
    }

    /// The flat system that the program was built from.
    pub fn flat(&self) -> &FlatSystem {
        &self.flat
    }

    /// Keeps only the system's [outline](FlatSystem::outline), for a program that is just to be run.
    pub fn forget_wiring(&mut self) {
        self.flat = Arc::new(self.flat.outline());
    }

    /// The type that a data port has in this program, where no port is generic.
    pub fn type_of(&self, port: Port) -> &Type {
        &self.variable(port).ty
    }

    /// The address of an input, or of the value that an output last sent.
    pub fn address(&self, port: Port) -> u32 {
        let block = &self.blocks[port.block.index()];
        block.base
            + if port.kind.is_input() { block.code.inputs[port.index].offset } else { block.code.sent[port.index] }
    }

    /// The address of the variable that the block's own code uses for a port.
    pub fn variable_address(&self, port: Port) -> u32 {
        self.blocks[port.block.index()].base + self.variable(port).offset
    }

    fn variable(&self, port: Port) -> &Variable {
        let code = &self.blocks[port.block.index()].code;
        if port.kind.is_input() { &code.inputs[port.index] } else { &code.outputs[port.index] }
    }

    /// The position of an event in `inputs` or `outputs`.
    pub(crate) fn event_index(&self, port: Port) -> u32 {
        let block = &self.blocks[port.block.index()];
        port.index as u32 + if port.kind.is_input() { block.first_input } else { block.first_output }
    }

    /// The same, marked [`AT_INPUT`] for an input event.
    pub(crate) fn tap_index(&self, event: Port) -> u32 {
        self.event_index(event) | if event.kind.is_input() { AT_INPUT } else { 0 }
    }

    pub(crate) fn listeners_mut(&mut self, event: Port) -> &mut Listeners {
        // A pin's INIT can write to the equipment too.
        let pin = self.boundary.output_pins.get(&event.block).filter(|pin| pin.request == event);
        if let Some(init) = pin.and_then(|pin| pin.enable.and(pin.init)) {
            let index = self.event_index(init) as usize;
            self.inputs[index].attached.get_or_insert_default();
        }
        let index = self.event_index(event) as usize;
        let listeners =
            if event.kind.is_input() { &mut self.inputs[index].attached } else { &mut self.outputs[index].attached };
        listeners.get_or_insert_default()
    }

    pub(crate) fn count_index(&self, event: Port) -> usize {
        self.event_index(event) as usize + if event.kind.is_input() { 0 } else { self.inputs.len() }
    }

    /// Keeps a data port's value from changing: an input is no longer sampled, and an output no longer published.
    pub fn freeze(&mut self, port: Port) {
        let address = self.address(port);
        for copy in self.moves.iter_mut().filter(|copy| copy.to == address) {
            *copy = Move::plain(address, address, copy.to_words);
        }
        self.frozen.extend((!port.kind.is_input()).then_some(port.block.0));
        self.native = None;
    }

    /// The bytes of state that a device needs for its blocks and for the attachments.
    pub fn memory_bytes(&self, device: &str) -> usize {
        let here = |(at, _): &(usize, &Block)| {
            *at >= self.flat.blocks.len() || self.flat.device_of(BlockId(*at as u32)) == device
        };
        self.blocks.iter().enumerate().filter(here).map(|(_, block)| 8 * block.code.initial.len()).sum()
    }

    pub(crate) fn add_block(&mut self, code: Arc<BlockCode>) {
        let (first_input, first_output) = self.blocks.last().map_or((0, 0), |last| {
            let signature = &last.code.ty.signature;
            (
                last.first_input + signature.event_inputs.len() as u32,
                last.first_output + signature.event_outputs.len() as u32,
            )
        });
        if let Behaviour::Chart(chart) = &code.behaviour {
            self.temporary_words = self.temporary_words.max(chart.code.temporary_words as usize);
        }
        let base = append(&mut self.initial, code.initial.iter().copied()).start;
        let id = BlockId(self.blocks.len() as u32);
        self.blocks.push(Block { code, base, first_input, first_output });
        if self.is_timer(id) {
            self.timers.push((base, id.0));
        }
    }

    fn set_parameters(&mut self, block: BlockId, library: &Library, diagnostics: &mut Diagnostics) {
        let flat = self.flat.clone();
        for (port, input) in flat.ports_of(block, PortKind::Input).zip(&flat.block(block).inputs) {
            let Some(parameter) = &input.parameter else { continue };
            let value = library.scope(&parameter.file).literal(parameter, self.type_of(port));
            // Nothing reads a parameter of a block that cannot be run, and it may name a constant of the vendor's.
            // Nor does anything read one that a connection overrides.
            let unread = value.is_err() && input.source.is_some()
                || value.as_ref().is_err_and(|problem| problem.code == Code::UnknownName)
                    && flat.block(block).ty.definition.body.is_inert();
            if let Some(value) = (!unread).then(|| diagnostics.take(value)).flatten() {
                let at = self.address(port) as usize;
                self.initial[at..at + value.words.len()].copy_from_slice(&value.words);
            }
        }
    }

    fn link(&mut self, id: BlockId, diagnostics: &mut Diagnostics) {
        let flat = self.flat.clone();
        let block = flat.block(id);
        let connect = |(port, input): (Port, &waterbear_model::FlatInput)| {
            self.connection(input.source.as_ref()?, port, diagnostics)
        };
        let connections: Vec<Option<Move>> =
            flat.ports_of(id, PortKind::Input).zip(&block.inputs).map(connect).collect();
        for (event, port) in (0..).zip(&block.ty.signature.event_inputs) {
            let samples = append(&mut self.moves, port.with.iter().filter_map(|input| connections[*input]));
            self.inputs.push(Input { block: id.0, event, samples, attached: None });
        }
        for (port, targets) in flat.ports_of(id, PortKind::EventOutput).zip(&block.targets) {
            let publish =
                |data| Move::plain(self.variable_address(data), self.address(data), self.type_of(data).words());
            let publish: Vec<Move> = flat.with(port).map(publish).collect();
            let target = |to: &Port| {
                self.event_index(*to) | if flat.block(to.block).resource == block.resource { 0 } else { CARRIED }
            };
            let targets: Vec<u32> = targets.iter().map(target).collect();
            self.outputs.push(Output {
                port,
                publish: append(&mut self.moves, publish),
                targets: append(&mut self.targets, targets),
                inner: !flat.is_traced(port),
                carries: block.ty.definition.enforcer,
                exported: false,
                attached: None,
            });
        }
    }

    fn connection(&self, source: &DataSource, input: Port, diagnostics: &mut Diagnostics) -> Option<Move> {
        let (whole, to) = (self.type_of(source.output), self.type_of(input));
        let name = |port| self.flat.port_name(port);
        let mut refuse = |message: String| {
            diagnostics.push(Diagnostic::new(Code::IncompatibleConnection, &source.at, message));
            None
        };
        let Some((from, offset)) = select(whole, &source.fields) else {
            return refuse(format!(
                "{} is {whole}, which has no member {}",
                name(source.output),
                source.fields.join(".")
            ));
        };
        if source.negated && (from, to) != (&Type::BOOL, &Type::BOOL) {
            return refuse("only a connection between Booleans can be negated".to_owned());
        }
        let declared = &self.flat.data(input).initial.ty;
        let exact = self.variable(source.output).generic
            || from.elementary().zip(to.elementary()).is_none_or(|(from, to)| from.widens_to(to));
        let tolerable = from
            .elementary()
            .zip(to.elementary())
            .is_some_and(|(a, b)| (a.is_whole() && b.is_whole()) || (a.is_number() && b.is_real()));
        let Some(conversion) = Conversion::between(from, to).filter(|_| exact || tolerable) else {
            // The type of a generic output that nothing computes was only guessed.
            let guessed = self.variable(source.output).generic
                && self.flat.block(source.output.block).ty.definition.body.is_inert();
            (!guessed).then_some(())?;
            return refuse(format!("{} is {from}, but {} is {declared}", name(source.output), name(input)));
        };
        if !exact {
            let message =
                format!("{} is converted from {from} to {to}, which may change its value", name(source.output));
            diagnostics.push(
                Diagnostic::new(Code::Narrowing, &source.at, message)
                    .help(format!("put an F_{from}_TO_{to} between the two")),
            );
        }
        let (from_words, to_words) = (from.words(), to.words());
        Some(Move {
            from: self.address(source.output) + offset,
            to: self.address(input),
            from_words,
            to_words,
            conversion,
            negated: source.negated,
        })
    }
}
