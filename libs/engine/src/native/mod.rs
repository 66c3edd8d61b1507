//! Native code for a program, made with Cranelift.
//!
//! Each block type is one function that samples, runs the ECC, publishes and queues. What differs between two blocks
//! of a type is in a table of links. The small types are also inlined into one loop over the queue. The interpreter
//! stays in charge of everything else: an event that native code cannot pass on by itself is recorded and sent
//! afterwards, and a chart that goes on for long is handed back.

mod boundary;
mod chart;
mod dispatch;
mod emitter;
mod expression;
mod hook;
mod rules;
mod statement;
mod unroll;

use std::sync::Arc;

use waterbear_st::Conversion;

use self::boundary::Executable;
pub use self::boundary::release_free_memory;
pub(crate) use self::boundary::{Exit, Handover, Outcome, Report};
use crate::compile::{Behaviour, BlockCode};
use crate::program::{Block, CARRIED, Program, span};

/// In place of an output's number of targets: the second link is the position of a hook.
const HOOKED: u32 = u32::MAX - 1;
/// In place of an output's number of targets: it must be recorded.
const DIVERTED: u32 = u32::MAX;
/// Marks a record that a hook has begun with. It is the position of an output in the program whose data has been
/// published, or beyond those, the position of an enforcer that has left a [`Handover`].
pub(crate) const BEGUN: u64 = 1 << 63;

/// The record of an enforcer's report has its rule above this bit, since a later report may name another.
pub(crate) const RULE_SHIFT: u32 = 32;

/// How long compiling may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Compiling takes about a millisecond for each type.
    Quick,
    /// A small program also gets code for each block, at some tenths of a millisecond each.
    Thorough,
}

/// One block type's machine code.
#[derive(Debug)]
pub(crate) struct NativeType {
    function: Executable,
    /// The functions and methods that it calls.
    routines: Vec<Executable>,
    /// The most events that one call sends.
    emissions: usize,
    /// The most words that one call records.
    record_words: usize,
}

/// In place of a case of the dispatch loop: the type's own function takes the event.
const CALLED: u32 = u32::MAX - 1;
/// In place of a case: the interpreter must sample the inputs or run the block.
const INTERPRETED: u32 = u32::MAX;

/// What it takes to deliver one input event. The dispatch loop reads the fields by their positions.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
struct Entry {
    case: u32,
    base: u32,
    links: u32,
    block: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Native {
    /// For each of the program's input events.
    entries: Vec<Entry>,
    /// For each block: the position of its first output's count; for each output event, its number of targets and the
    /// only one or the position of the first; and for each input, the address that it samples.
    links: Vec<u32>,
    /// For each block that has native code, where its links start.
    starts: Vec<Option<u32>>,
    hooks: Vec<Executable>,
    /// For each attachment, the function that its hooks call if it is an enforcer of rules.
    servers: Vec<Option<Executable>>,
    dispatch: Option<Executable>,
    /// The most events that one call queues, and the most words that it records.
    queue_room: usize,
    record_words: usize,
}

impl BlockCode {
    fn native(&self) -> Option<&NativeType> {
        let compile = || match &self.behaviour {
            Behaviour::Chart(chart) if chart.overflow.is_none() && !chart.broken => chart::compile(self, chart),
            _ => None,
        };
        self.native.get_or_init(compile).as_ref()
    }
}

impl Program {
    /// Compiles the program to native code, if this processor is one that is supported. That belongs on another
    /// thread than the engine's.
    pub fn accelerate(&mut self, effort: Effort) {
        if !cfg!(all(target_arch = "x86_64", unix)) {
            return;
        }
        let mut native = Native::default();
        native.entries.reserve_exact(self.inputs.len());
        native.starts.reserve_exact(self.blocks.len());
        native.servers = (0..self.attached.len()).map(|position| rules::compile(self, position)).collect();
        let widths = self.outputs.iter().map(|output| output.targets.len());
        let served = self.attached.iter().zip(&native.servers).filter(|(_, server)| server.is_some());
        let widest = widths.chain(served.map(|(attached, _)| rules::most_queued(self, attached))).fold(1, usize::max);
        for (id, block) in (0..).zip(&self.blocks[..self.flat().blocks.len()]) {
            let code = (!self.frozen.contains(&id)).then(|| block.code.native()).flatten();
            let links = native.links.len() as u32;
            native.starts.push(code.map(|_| links));
            let plain = code.is_some() && native.link(self, block);
            let entry = Entry { case: if plain { CALLED } else { INTERPRETED }, base: block.base, links, block: id };
            native.entries.extend(std::iter::repeat_n(entry, block.code.ty.signature.event_inputs.len()));
            native.queue_room = native.queue_room.max(code.map_or(0, |code| code.emissions * widest));
            native.record_words = native.record_words.max(code.map_or(0, |code| code.record_words));
        }
        for attached in &self.attached {
            // A block of the project's own may say by its data that a goal is violated, so it stays interpreted.
            let is_generated = attached.rule.is_some() || !attached.clocks.is_empty();
            let code = is_generated.then(|| self.blocks[attached.block as usize].code.native()).flatten();
            native.starts.push(code.map(|_| native.links.len() as u32));
            // Every event is recorded, so no link is followed.
            let signature = &self.blocks[attached.block as usize].code.ty.signature;
            let links = 1 + 2 * signature.event_outputs.len() + signature.inputs.len();
            native.links.extend(std::iter::repeat_n(0, code.map_or(0, |_| links)));
            native.record_words = native.record_words.max(code.map_or(0, |code| code.record_words));
        }
        native.links.shrink_to_fit();
        dispatch::compile(self, &mut native, effort);
        self.native = Some(Arc::new(native));
    }

    /// How many blocks, enforcers and monitors run as native code.
    pub fn native_blocks(&self) -> usize {
        self.native.iter().flat_map(|native| &native.starts).flatten().count()
    }
}

impl Native {
    /// Adds a block's links. Returns whether native code can sample its inputs, because none is converted or watched.
    fn link(&mut self, program: &Program, block: &Block) -> bool {
        let signature = &block.code.ty.signature;
        self.links.push(program.inputs.len() as u32 + block.first_output);
        for index in (block.first_output..).take(signature.event_outputs.len()) {
            let links = self.output_links(program, index);
            self.links.extend(links);
        }
        let inputs = &program.inputs[block.first_input as usize..][..signature.event_inputs.len()];
        let samples = || inputs.iter().flat_map(|input| span(&program.moves, &input.samples));
        // An input without a connection samples itself.
        let addresses = block.code.inputs.iter().map(|input| block.base + input.offset);
        self.links
            .extend(addresses.map(|to| samples().find(|sample| sample.to == to).map_or(to, |sample| sample.from)));
        samples().all(|sample| sample.conversion == Conversion::Same && !sample.negated)
            && inputs.iter().all(|input| input.attached.is_none())
    }

    fn output_links(&mut self, program: &Program, index: u32) -> [u32; 2] {
        let output = &program.outputs[index as usize];
        match span(&program.targets, &output.targets) {
            _ if !is_local(program, index) => [DIVERTED, 0],
            _ if output.attached.is_some() => match hook::compile(program, &self.servers, index) {
                Some(hook) => {
                    self.hooks.push(hook);
                    [HOOKED, self.hooks.len() as u32 - 1]
                }
                None => [DIVERTED, 0],
            },
            [only] => [1, *only],
            targets => [targets.len() as u32, output.targets.start],
        }
    }
}

/// Whether an event is an output whose receivers get nothing but a place in the queue.
fn is_local(program: &Program, index: u32) -> bool {
    let Some(output) = program.outputs.get(index as usize) else { return false };
    !output.carries
        && output.measured().is_empty()
        && !output.exported
        && !program.frozen.contains(&output.port.block.0)
        && span(&program.targets, &output.targets).iter().all(|target| target & CARRIED == 0)
}
