//! One loop over the queue, with the code of the program's small types inlined.
//!
//! It finds an event's code by comparisons. A call through a table would cost several times as much as a small block's
//! own work, and more still where the system has turned off the prediction of indirect branches.
//!
//! A small program can have code for each block. Its addresses are then constants, and a block that has queued the only
//! event jumps straight to that event's code, so that the processor need not wait for one table after another. Shared
//! code at least hands that event on in a register.

use std::collections::HashMap;
use std::mem::offset_of;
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
    for (id, (block, links)) in (0..).zip(program.blocks.iter().zip(&native.starts)) {
        let signature = &block.code.ty.signature;
        let called = !signature.event_inputs.is_empty() && native.entries[block.first_input as usize].case == CALLED;
        let Some((links, code)) = links.filter(|_| called).and_then(|at| Some((at, block.code.native()?))) else {
            continue;
        };
        let outputs = || native.links[links as usize + 1..].chunks(2).take(signature.event_outputs.len());
        let hooks: usize =
            outputs().filter(|own| own[0] == HOOKED).map(|own| native.hooks[own[1] as usize].len()).sum();
        let group = Group { blocks: Vec::new(), hooked: hooks > 0, bytes: code.function.len() + hooks };
        if code.function.len() > MAX_TYPE_BYTES || outputs().any(|own| own[0] > HOOKED) {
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

/// The arguments are those of [`super::boundary::Dispatch`].
fn emit(emitter: &mut Emitter, program: &Program, native: &Native, groups: &[Group], arguments: &[Value]) {
    let (head, next, idle, exit) = (emitter.builder.declare_var(I64), emitter.block(), emitter.block(), emitter.leave);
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
    emitter.jump_then(next, next);

    let position = emitter.builder.use_var(head);
    let (input, take, chained) = (emitter.builder.declare_var(I64), emitter.block(), emitter.block());
    let first = peek(emitter, native, [position, arguments[2], arguments[3]], idle);
    emitter.builder.def_var(input, first);
    emitter.jump_then(take, chained);
    ensure_alone(emitter, (head, arguments[2]), next);
    let queued = emitter.builder.use_var(input);
    let several = emitter.test(IntCC::UnsignedGreaterThanOrEqual, queued, native.entries.len() as i64);
    emitter.branch(several, next);
    emitter.jump_then(take, take);

    let code = |group: &Group| &*program.blocks[group.blocks[0] as usize].code;
    let starts: Vec<Vec<Block>> = groups
        .iter()
        .map(|group| code(group).ty.signature.event_inputs.iter().map(|_| emitter.block()).collect())
        .collect();
    let cases: Vec<(usize, Block)> = starts.iter().flatten().copied().enumerate().collect();
    let taken = emitter.builder.use_var(input);
    let entry = entry(emitter, native, taken);
    let [case, base, links] = [0, 1, 2].map(|field| emitter.load_link(entry, field));
    let foreign = emitter.test(IntCC::UnsignedGreaterThanOrEqual, case, cases.len() as i64);
    emitter.branch(foreign, idle);
    pop(emitter, head, taken);
    let table = emitter.pointer(native.links.as_ptr());
    let (block, links) = (emitter.element(memory, base, 8), emitter.element(table, links, 4));
    emitter.choose(case, &cases);

    let mut shortcuts = HashMap::new();
    for (block, starts) in groups.iter().zip(&starts).filter_map(|(group, starts)| Some((group.alone()?, starts))) {
        for (input, start) in (program.blocks[block].first_input..).zip(starts) {
            shortcuts.insert(input, shortcut(emitter, (head, arguments[2]), input, [*start, next]));
        }
    }
    for (group, starts) in groups.iter().zip(&starts) {
        let sending = match group.hooked {
            true => Sending::Hooked(program, program.blocks[group.blocks[0] as usize].first_output),
            false => Sending::Direct,
        };
        let Some(routines) = code(group).native().map(|own| &own.routines[..]) else { continue };
        let place = match group.alone().and_then(|id| Some((own_memory[&id], native.starts[id]?))) {
            Some((own, at)) => (own, Links::Known(&native.links[at as usize..])),
            None => (block, Links::At(links)),
        };
        emitter.leave = emitter.block();
        let Some(function) = Function::new(emitter, code(group), routines, place, sending) else { continue };
        let outcome =
            function.inline(emitter, starts, Onward { next, shortcuts: &shortcuts, chained: (chained, input) });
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

/// Goes to `next` unless exactly one event is queued, no block is stopped and the head is not at its end.
fn ensure_alone(emitter: &mut Emitter, (head, end): (Variable, Value), next: Block) {
    let (position, tail) = (emitter.builder.use_var(head), emitter.builder.use_var(emitter.tail));
    let following = emitter.add(position, 1);
    let [low, tail] = [following, tail].map(|value| emitter.builder.ins().ireduce(I32, value));
    let others = emitter.builder.ins().icmp(IntCC::NotEqual, low, tail);
    emitter.branch(others, next);
    let spent = emitter.builder.ins().icmp(IntCC::Equal, position, end);
    emitter.branch(spent, next);
    let paused = emitter.field(offset_of!(Context, paused_length));
    emitter.branch(paused, next);
}

/// Takes the first queued event, which is `input`, off the queue and counts it.
fn pop(emitter: &mut Emitter, head: Variable, input: Value) {
    let position = emitter.builder.use_var(head);
    let following = emitter.add(position, 1);
    emitter.builder.def_var(head, following);
    emitter.count(input);
}

/// Code for when `input` has just been queued. It takes the event and goes to `start` if it can, and else to `next`.
fn shortcut(emitter: &mut Emitter, (head, end): (Variable, Value), input: u32, [start, next]: [Block; 2]) -> Block {
    let entry = emitter.block();
    emitter.builder.switch_to_block(entry);
    ensure_alone(emitter, (head, end), next);
    let input = emitter.constant(input.into());
    pop(emitter, head, input);
    emitter.builder.ins().jump(start, &[]);
    entry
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
