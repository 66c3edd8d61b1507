//! One loop over the queue, with the code of the program's small types inlined.
//!
//! It finds an event's code by comparisons. A call through a table would cost several times as much as a small block's
//! own work, and more still where the system has turned off the prediction of indirect branches.
//!
//! A small program can have code for each block. Its addresses are then constants, and a block that has queued the only
//! event jumps straight to that event's code, so that the processor need not wait for one table after another. Shared
//! code hands that event on in a register, and first tries the type that its output most often leads to.

use std::collections::HashMap;
use std::mem::offset_of;
use std::ops::Range;
use std::sync::Arc;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{Block, InstBuilder, MemFlagsData, Value};
use cranelift_frontend::Variable;

use super::boundary::Context;
use super::chart::{Function, Links, Onward, Sending};
use super::emitter::{Emitter, build};
use super::{CALLED, Effort, Entry, HOOKED, Native};
use crate::program::Program;

/// A type with more machine code has enough work of its own for a call not to matter. Hooks do not count.
const MAX_TYPE_BYTES: usize = 2 << 10;
/// Bounds the time that the loop takes to compile.
const MAX_LOOP_BYTES: usize = 64 << 10;

/// Blocks that share their inlined code. They have one type, and a block with hooks is alone.
struct Group {
    blocks: Vec<u32>,
    hooked: bool,
    bytes: usize,
}

impl Group {
    fn alone(&self) -> Option<usize> {
        (self.blocks.len() == 1).then(|| self.blocks[0] as usize)
    }
}

/// The groups that fit in the loop. Those with the most blocks get in first.
fn groups(program: &Program, native: &Native, effort: Effort) -> Vec<Group> {
    let (mut groups, mut shared) = (Vec::new(), HashMap::new());
    for (id, (block, links)) in (0..).zip(program.blocks[..program.flat().blocks.len()].iter().zip(&native.starts)) {
        let signature = &block.code.ty.signature;
        let called = !signature.event_inputs.is_empty() && native.entries[block.first_input as usize].case == CALLED;
        let Some((links, code)) = links.filter(|_| called).and_then(|at| Some((at, block.code.native()?))) else {
            continue;
        };
        let outputs = || native.links[links as usize + 1..].chunks(2).take(signature.event_outputs.len());
        let hooks: usize =
            outputs().filter(|link| link[0] == HOOKED).map(|link| native.hooks[link[1] as usize].len()).sum();
        let group = Group { blocks: Vec::new(), hooked: hooks > 0, bytes: code.function.len() + hooks };
        if code.function.len() > MAX_TYPE_BYTES || outputs().any(|link| link[0] > HOOKED) {
            continue;
        }
        let key = (Arc::as_ptr(&block.code), group.hooked.then_some(id));
        let position = *shared.entry(key).or_insert_with(|| {
            groups.push(group);
            groups.len() - 1
        });
        groups[position].blocks.push(id);
    }
    let bytes_apart: usize = groups.iter().map(|group| group.blocks.len() * group.bytes).sum();
    if effort == Effort::Thorough && bytes_apart <= MAX_LOOP_BYTES {
        let alone = |group: &Group, block: u32| Group { blocks: vec![block], ..*group };
        return groups.iter().flat_map(|group| group.blocks.iter().map(move |block| alone(group, *block))).collect();
    }
    groups.sort_by_key(|group| std::cmp::Reverse(group.blocks.len()));
    let mut room = MAX_LOOP_BYTES;
    groups.retain(|group| room.checked_sub(group.bytes).map(|left| room = left).is_some());
    groups
}

/// Adds the loop, and gives each input event that it takes its case.
pub(super) fn compile(program: &Program, native: &mut Native, effort: Effort) {
    let groups = groups(program, native, effort);
    if groups.is_empty() {
        return;
    }
    native.dispatch = build(4, |emitter, arguments| emit(emitter, program, native, &groups, arguments));
    let mut first = 0;
    for group in groups.iter().filter(|_| native.dispatch.is_some()) {
        let events = program.blocks[group.blocks[0] as usize].code.ty.signature.event_inputs.len();
        for block in &group.blocks {
            let entries = &mut native.entries[program.blocks[*block as usize].first_input as usize..][..events];
            entries.iter_mut().zip(first..).for_each(|(entry, case)| entry.case = case);
        }
        first += events as u32;
    }
}

/// For each group and each of its output events, the group that the output most often leads to.
fn likely_successors(program: &Program, native: &Native, groups: &[Group]) -> Vec<Vec<usize>> {
    let mut group_of = vec![None; program.blocks.len()];
    for (at, group) in groups.iter().enumerate() {
        group.blocks.iter().for_each(|block| group_of[*block as usize] = Some(at));
    }
    let likeliest = |group: &Group, output: usize| {
        let mut votes = vec![0; groups.len()];
        for start in group.blocks.iter().filter_map(|block| native.starts[*block as usize]) {
            if let [1, input, ..] = native.links[start as usize + 1 + 2 * output..] {
                group_of[native.entries[input as usize].block as usize].inspect(|at| votes[*at] += 1);
            }
        }
        (0..groups.len()).max_by_key(|at| votes[*at]).unwrap_or(0)
    };
    let outputs = |group: &Group| match group.alone() {
        Some(_) => 0,
        None => program.blocks[group.blocks[0] as usize].code.ty.signature.event_outputs.len(),
    };
    groups.iter().map(|group| (0..outputs(group)).map(|output| likeliest(group, output)).collect()).collect()
}

/// What the parts of the loop share.
struct Course<'a> {
    native: &'a Native,
    head: Variable,
    /// The event that is being taken, and the first three fields of its entry.
    input: Variable,
    fields: [Variable; 3],
    /// No shortcut is taken from this position on. It is 0 while any block is stopped.
    end: Value,
    /// Looks at the queue afresh.
    next: Block,
}

impl Course<'_> {
    /// Takes the event in `input` and gives its case, if that is among `cases`. Otherwise it goes to `other`.
    fn take(&self, emitter: &mut Emitter, cases: Range<usize>, other: Block) -> Value {
        let input = emitter.builder.use_var(self.input);
        let entry = entry(emitter, self.native, input);
        let values = [0, 1, 2].map(|field| emitter.load_link(entry, field));
        let offset = emitter.add(values[0], -(cases.start as i64));
        let foreign = emitter.test(IntCC::UnsignedGreaterThanOrEqual, offset, cases.len() as i64);
        emitter.branch(foreign, other);
        self.fields.into_iter().zip(values).for_each(|(field, value)| emitter.builder.def_var(field, value));
        pop(emitter, self.head, input);
        values[0]
    }

    /// Begins code that goes to `next` unless exactly one event is queued and a shortcut may take it.
    fn if_alone(&self, emitter: &mut Emitter) -> Block {
        let entry = emitter.block();
        emitter.builder.switch_to_block(entry);
        let (position, tail) = (emitter.builder.use_var(self.head), emitter.builder.use_var(emitter.tail));
        let following = emitter.add(position, 1);
        let [low, tail] = [following, tail].map(|value| emitter.builder.ins().ireduce(I32, value));
        let others = emitter.builder.ins().icmp(IntCC::NotEqual, low, tail);
        emitter.branch(others, self.next);
        let spent = emitter.builder.ins().icmp(IntCC::UnsignedGreaterThanOrEqual, position, self.end);
        emitter.branch(spent, self.next);
        entry
    }

    /// Code for when `input` has just been queued, which goes to `start` with it if it can.
    fn shortcut(&self, emitter: &mut Emitter, input: u32, start: Block) -> Block {
        let (entry, input) = (self.if_alone(emitter), emitter.constant(input.into()));
        pop(emitter, self.head, input);
        emitter.builder.ins().jump(start, &[]);
        entry
    }

    /// The same for the event in the variable, which is likely to be one of the `cases` of the group at `door`.
    fn guess(&self, emitter: &mut Emitter, cases: Range<usize>, [door, otherwise]: [Block; 2]) -> Block {
        let (entry, input) = (self.if_alone(emitter), emitter.builder.use_var(self.input));
        let several = emitter.test(IntCC::UnsignedGreaterThanOrEqual, input, self.native.entries.len() as i64);
        emitter.branch(several, self.next);
        self.take(emitter, cases, otherwise);
        emitter.builder.ins().jump(door, &[]);
        entry
    }
}

/// The arguments are those of [`super::boundary::Dispatch`].
fn emit(emitter: &mut Emitter, program: &Program, native: &Native, groups: &[Group], arguments: &[Value]) {
    let [head, input, case, base, links] = [I64; 5].map(|ty| emitter.builder.declare_var(ty));
    let ([next, take, idle], exit) = ([(); 3].map(|()| emitter.block()), emitter.leave);
    emitter.builder.def_var(head, arguments[0]);
    emitter.builder.def_var(emitter.tail, arguments[1]);
    for field in [
        offset_of!(Context, queue),
        offset_of!(Context, mask),
        offset_of!(Context, counts),
        offset_of!(Context, memory),
    ] {
        emitter.pin(field);
    }
    let memory = emitter.field(offset_of!(Context, memory));
    let address = |id: usize| (id, emitter.add(memory, 8 * i64::from(program.blocks[id].base)));
    let own_memory: HashMap<usize, Value> = groups.iter().filter_map(Group::alone).map(address).collect();
    let (paused, zero) = (emitter.field(offset_of!(Context, paused_length)), emitter.constant(0));
    let end = emitter.builder.ins().select(paused, zero, arguments[2]);
    let course = Course { native, head, input, fields: [case, base, links], end, next };
    emitter.jump_then(next, next);

    let position = emitter.builder.use_var(head);
    let first = peek(emitter, native, [position, arguments[2], arguments[3]], idle);
    emitter.builder.def_var(input, first);
    emitter.jump_then(take, take);

    // A group's door leads on to the start for each of its input events, which have the cases in its range.
    let code = |group: &Group| &*program.blocks[group.blocks[0] as usize].code;
    let (mut doors, mut ranges, mut starts) = (Vec::new(), Vec::new(), Vec::new());
    for group in groups {
        let first = starts.len();
        starts.extend(code(group).ty.signature.event_inputs.iter().map(|_| emitter.block()));
        doors.push((first, emitter.block()));
        ranges.push(first..starts.len());
    }
    let taken = course.take(emitter, 0..starts.len(), idle);
    emitter.choose_range(taken, &doors);

    let mut shortcuts = HashMap::new();
    for (block, range) in groups.iter().zip(&ranges).filter_map(|(group, range)| Some((group.alone()?, range))) {
        for (input, start) in (program.blocks[block].first_input..).zip(&starts[range.clone()]) {
            shortcuts.insert(input, course.shortcut(emitter, input, *start));
        }
    }
    for (at, (group, successors)) in groups.iter().zip(likely_successors(program, native, groups)).enumerate() {
        let guess = |likely: usize| course.guess(emitter, ranges[likely].clone(), [doors[likely].1, take]);
        let guesses: Vec<Block> = successors.into_iter().map(guess).collect();
        let sending = match group.hooked {
            true => Sending::Hooked(program, &native.servers, program.blocks[group.blocks[0] as usize].first_output),
            false => Sending::Direct,
        };
        let Some(routines) = code(group).native().map(|native_type| &native_type.routines[..]) else { continue };
        emitter.builder.switch_to_block(doors[at].1);
        let [case, base, links] = course.fields.map(|field| emitter.builder.use_var(field));
        let place = match group.alone().and_then(|id| Some((own_memory[&id], native.starts[id]?))) {
            Some((block_memory, at)) => (block_memory, Links::Known(&native.links[at as usize..])),
            None => {
                let table = emitter.pointer(native.links.as_ptr());
                (emitter.element(memory, base, 8), Links::At(emitter.element(table, links, 4)))
            }
        };
        emitter.choose(case, &ranges[at].clone().map(|case| (case, starts[case])).collect::<Vec<_>>());
        emitter.leave = emitter.block();
        let Some(function) = Function::new(emitter, code(group), routines, place, sending) else { continue };
        let onward = Onward { next, shortcuts: &shortcuts, chained: (&guesses, input) };
        let outcome = function.inline(emitter, &starts[ranges[at].clone()], onward);
        emitter.builder.def_var(emitter.status, outcome);
        emitter.builder.ins().brif(outcome, exit, &[], next, &[]);
    }

    emitter.builder.switch_to_block(idle);
    let nothing = emitter.constant(0);
    emitter.builder.def_var(emitter.status, nothing);
    emitter.jump_then(exit, exit);
    let (position, outcome) = (emitter.builder.use_var(head), emitter.builder.use_var(emitter.status));
    emitter.set_field(offset_of!(Context, head), position);
    emitter.return_tail(outcome);
}

/// Takes the first queued event, which is `input`, off the queue and counts it.
fn pop(emitter: &mut Emitter, head: Variable, input: Value) {
    let position = emitter.builder.use_var(head);
    let following = emitter.add(position, 1);
    emitter.builder.def_var(head, following);
    emitter.count(input);
}

/// The address of an input event's entry.
fn entry(emitter: &mut Emitter, native: &Native, input: Value) -> Value {
    let entries = emitter.pointer(native.entries.as_ptr());
    emitter.element(entries, input, size_of::<Entry>() as i64)
}

/// Gives the first queued input, or goes to `idle` if the loop may not take it.
fn peek(emitter: &mut Emitter, native: &Native, [head, end, longest]: [Value; 3], idle: Block) -> Value {
    let spent = emitter.builder.ins().icmp(IntCC::Equal, head, end);
    emitter.branch(spent, idle);
    // This test fails for an empty queue too.
    let tail = emitter.builder.use_var(emitter.tail);
    let length = emitter.builder.ins().isub(tail, head);
    let others = emitter.add(length, -1);
    let [others, longest] = [others, longest].map(|value| emitter.builder.ins().ireduce(I32, value));
    let crowded = emitter.builder.ins().icmp(IntCC::UnsignedGreaterThanOrEqual, others, longest);
    emitter.branch(crowded, idle);

    let slot = emitter.slot(head);
    let input = emitter.load_link(slot, 0);
    let carried = emitter.test(IntCC::UnsignedGreaterThanOrEqual, input, native.entries.len() as i64);
    emitter.branch(carried, idle);

    let (running, known) = (emitter.block(), emitter.field(offset_of!(Context, paused_length)));
    emitter.rarely(known, |emitter| {
        let entry = entry(emitter, native, input);
        let block = emitter.load_link(entry, 3);
        let beyond = emitter.builder.ins().icmp(IntCC::UnsignedGreaterThanOrEqual, block, known);
        emitter.branch(beyond, running);
        let flags = emitter.field(offset_of!(Context, paused));
        let flag = emitter.element(flags, block, 1);
        let paused = emitter.builder.ins().uload8(I64, MemFlagsData::trusted(), flag, 0);
        emitter.builder.ins().brif(paused, idle, &[], running, &[]);
    });
    emitter.jump_then(running, running);
    input
}
