//! The only unsafe code in Waterbear: calls into generated code and the C library, and the helpers that are called back.
//!
//! Generated code is sound to call because of how it is made and what it is given:
//!
//! - Its addresses are constants from the type checker, links from [`super::Native`], or array indices that it checks.
//!   All were computed for the program whose memory it gets, and [`Native::context`] checks that memory's size.
//! - It writes at most `queue_room` events, `record_words` words in each of two records, and `MAX_REPORTS` reports. Room
//!   for all is made before each call.
//! - The pointers into lowered code that it hands to helpers point into the `BlockCode` that owns the machine code, or
//!   into an attachment of the program that owns the hook. The dispatch loop points into the tables of the `Native` that
//!   owns it. None of these changes once it is built.
#![allow(unsafe_code)]

use memmap2::{Mmap, MmapMut};
use waterbear_st::ir::{Code, Expr, Statement};
use waterbear_st::{Fault, Interpreter};

use super::{CALLED, INTERPRETED, Native};
use crate::machine::State;
use crate::program::Program;

/// What generated code reads through its first argument.
#[repr(C)]
pub(super) struct Context {
    pub(super) memory: *mut u64,
    pub(super) temporary: *mut u64,
    pub(super) queue: *mut u32,
    /// The queue's size, less one.
    pub(super) mask: u64,
    pub(super) counts: *mut u32,
    pub(super) targets: *const u32,
    pub(super) hooks: *const Executable,
    pub(super) record: *mut u64,
    /// Where an enforcer of rules records, while the block whose event it has got may go on to record too.
    pub(super) spare_record: *mut u64,
    pub(super) reports: *mut Report,
    pub(super) reported: u64,
    pub(super) paused: *const bool,
    pub(super) paused_length: u64,
    /// The position up to which the dispatch loop has taken events.
    pub(super) head: u64,
    pub(super) now: u64,
    /// Passed to and from routines, and to the interpreter.
    pub(super) fuel: u64,
    /// A faulting index, or the state in which the interpreter is to go on.
    pub(super) value: u64,
    pub(super) handover: Handover,
}

/// The most reports that wait until native code is left.
pub(super) const MAX_REPORTS: usize = 256;

/// An intervention of an enforcer of rules, of which the observer is still to be told.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Report {
    /// The enforcer's position among the attachments.
    pub(crate) position: usize,
    pub(crate) rule: usize,
    /// Is 1 for a withdrawal.
    pub(crate) withdraws: usize,
}

/// How far an enforcer of rules has come, when the interpreter is to pass on the rest of what it has recorded.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Handover {
    /// What a [`Function`] returns above the tail.
    pub(super) outcome: u64,
    pub(super) event: u64,
    /// The words of the record that have been dealt with.
    pub(crate) passed: usize,
    /// The context's fields of these names, which the sending block may change afterwards.
    pub(super) fuel: u64,
    pub(super) value: u64,
}

impl Handover {
    /// How the chart of the enforcer at this block has ended.
    pub(crate) fn exit(&self, block: u32) -> Exit {
        let outcome = match (self.outcome & 0xff) as i64 {
            status::DIVISION_BY_ZERO => Outcome::Fault(Fault::DivisionByZero),
            status::INDEX => Outcome::Fault(Fault::Index(self.value as i64)),
            status::RUNAWAY => Outcome::Fault(Fault::Runaway),
            status::NOT_A_VALUE => Outcome::Fault(Fault::NotAValue),
            status::YIELDED => Outcome::Yielded { state: self.value as u32, fuel: self.fuel as u32 },
            status::DECLINED => Outcome::Declined { event: self.event as u32 },
            _ => Outcome::Done,
        };
        Exit { block, recorded: (self.outcome >> 8) as usize, outcome }
    }
}

/// Takes the block's memory, its links, the event, the queue's tail, and whether to record every event and leave the
/// inputs alone. Returns the new tail, the status in the next byte, and above that the number of words recorded.
pub(super) type Function = unsafe extern "C" fn(*mut Context, *mut u64, *const u32, u64, u64, u64) -> u64;

/// Takes the queue's head and tail, the head at which to stop, and the greatest length that leaves room for one call.
/// Returns what the last [`Function`] would have.
pub(super) type Dispatch = unsafe extern "C" fn(*mut Context, u64, u64, u64, u64) -> u64;

pub(super) mod status {
    pub(in crate::native) const DONE: i64 = 0;
    pub(in crate::native) const DIVISION_BY_ZERO: i64 = 1;
    pub(in crate::native) const INDEX: i64 = 2;
    pub(in crate::native) const RUNAWAY: i64 = 3;
    pub(in crate::native) const NOT_A_VALUE: i64 = 4;
    pub(in crate::native) const YIELDED: i64 = 5;
    pub(in crate::native) const DECLINED: i64 = 6;
}

/// Machine code in memory that can be run but not written.
#[derive(Debug)]
#[repr(C)]
pub(super) struct Executable {
    /// First, because generated code reads it from a table of these.
    pub(super) address: usize,
    mapping: Mmap,
}

impl Executable {
    pub(super) fn new(code: &[u8]) -> Option<Executable> {
        let mut mapping = MmapMut::map_anon(code.len()).ok()?;
        mapping.copy_from_slice(code);
        let mapping = mapping.make_exec().ok()?;
        Some(Executable { address: mapping.as_ptr() as usize, mapping })
    }

    pub(super) fn len(&self) -> usize {
        self.mapping.len()
    }

    /// Only for the code of a block type. The program that holds the result also holds this.
    pub(super) fn function(&self) -> Function {
        // SAFETY: `chart::compile` gave this code that signature.
        unsafe { std::mem::transmute::<usize, Function>(self.address) }
    }
}

pub(crate) enum Outcome {
    Done,
    Fault(Fault),
    /// The interpreter is to go on from this state, with this much fuel. The block's memory still has the old state.
    Yielded {
        state: u32,
        fuel: u32,
    },
    /// The block is in a state that native code does not start from, so the interpreter is to take the event.
    Declined {
        event: u32,
    },
}

/// How a call ended, when something is left to do.
pub(crate) struct Exit {
    pub(crate) block: u32,
    /// The words in [`State::record`] that hold the events still to be sent.
    pub(crate) recorded: usize,
    pub(crate) outcome: Outcome,
}

fn exit(result: u64, context: &Context, block: u32, event: u32) -> Exit {
    Handover { outcome: result >> 32, event: event.into(), passed: 0, fuel: context.fuel, value: context.value }
        .exit(block)
}

impl Native {
    fn context(&self, program: &Program, state: &mut State) -> Context {
        assert!(state.memory.len() == program.initial.len() && state.temporary.len() >= program.temporary_words);
        assert!(state.counts.len() == program.inputs.len() + program.outputs.len());
        for record in [&mut state.record, &mut state.spare_record] {
            if record.len() < self.record_words {
                record.resize(self.record_words, 0);
            }
        }
        if state.reports.is_empty() && !self.servers.is_empty() {
            state.reports.resize(MAX_REPORTS, Report::default());
        }
        Context {
            memory: state.memory.as_mut_ptr(),
            temporary: state.temporary.as_mut_ptr(),
            queue: state.queue.slots.as_mut_ptr(),
            mask: state.queue.slots.len() as u64 - 1,
            counts: state.counts.as_mut_ptr(),
            targets: program.targets.as_ptr(),
            hooks: self.hooks.as_ptr(),
            record: state.record.as_mut_ptr(),
            spare_record: state.spare_record.as_mut_ptr(),
            reports: state.reports.as_mut_ptr(),
            reported: 0,
            paused: state.paused.as_ptr(),
            paused_length: state.paused.len() as u64,
            head: 0,
            now: state.clock(),
            fuel: 0,
            value: 0,
            handover: Handover::default(),
        }
    }

    /// Delivers queued events for as long as native code can do all that they need, and takes them off `budget`.
    pub(crate) fn burst(&self, program: &Program, state: &mut State, budget: &mut u64) -> Option<Exit> {
        let longest = state.queue.make_room(self.queue_room)? as u32;
        let mut context = self.context(program, state);
        let (first, last) = (state.queue.head, state.queue.tail);
        let (mut head, mut tail, mask) = (first, last, context.mask as u32);
        let end = first.wrapping_add((*budget).min(u32::MAX.into()) as u32);
        let (mut left, paused) = (None, &state.paused[..]);
        // The second test fails for an empty queue too.
        while head != end && tail.wrapping_sub(head).wrapping_sub(1) < longest {
            // SAFETY: the mask keeps the position inside the queue.
            let input = unsafe { *context.queue.add((head & mask) as usize) } as usize;
            let Some(entry) = self.entries.get(input) else { break };
            if entry.case == INTERPRETED || paused.get(entry.block as usize) == Some(&true) {
                break;
            }
            // SAFETY: see the module's description. `dispatch::compile` gave its code that signature, and there is a
            // count for each entry.
            let result = unsafe {
                if let Some(code) = self.dispatch.as_ref().filter(|_| entry.case != CALLED) {
                    let stop = u64::from(head) + u64::from(end.wrapping_sub(head));
                    let dispatch = std::mem::transmute::<usize, Dispatch>(code.address);
                    let result = dispatch(&raw mut context, head.into(), tail.into(), stop, longest.into());
                    head = context.head as u32;
                    result
                } else {
                    let Some(code) = program.blocks[entry.block as usize].code.native() else { break };
                    head = head.wrapping_add(1);
                    *context.counts.add(input) = (*context.counts.add(input)).wrapping_add(1);
                    let (block, links) =
                        (context.memory.add(entry.base as usize), self.links.as_ptr().add(entry.links as usize));
                    let event = program.inputs[input].event.into();
                    code.function.function()(&raw mut context, block, links, event, tail.into(), 0)
                }
            };
            tail = result as u32;
            if result >> 32 != 0 {
                // The room that was made keeps the last event's slot from being written over.
                let last = &program.inputs[state.queue.slots[(head.wrapping_sub(1) & mask) as usize] as usize];
                left = Some(exit(result, &context, last.block, last.event));
                state.handover = context.handover;
                break;
            }
        }
        (state.queue.head, state.queue.tail) = (head, tail);
        state.reported = context.reported as usize;
        state.counters.delivered += u64::from(head.wrapping_sub(first));
        state.counters.queued += u64::from(tail.wrapping_sub(last));
        *budget -= u64::from(head.wrapping_sub(first));
        left
    }

    /// Runs a block whose inputs have been sampled, and records every event that it sends. `None` if it has no code.
    pub(crate) fn activate(&self, program: &Program, state: &mut State, id: u32, event: u32) -> Option<Exit> {
        let (links, block) = ((*self.starts.get(id as usize)?)?, &program.blocks[id as usize]);
        let (function, mut context) = (block.code.native()?.function.function(), self.context(program, state));
        // SAFETY: see the module's description. With the last argument set, it does not touch the queue.
        let result = unsafe {
            let (block, links) = (context.memory.add(block.base as usize), self.links.as_ptr().add(links as usize));
            function(&raw mut context, block, links, event.into(), 0, 1)
        };
        Some(exit(result, &context, id, event))
    }
}

/// Applies an operation that has no machine instruction. It is never one that can fault.
pub(super) unsafe extern "C" fn apply(operation: *const Expr, left: u64, right: u64) -> u64 {
    // SAFETY: see the module's description.
    unsafe { &*operation }.apply(left, right).unwrap_or(0)
}

/// Interprets a statement on strings or arrays, and returns a status.
pub(super) unsafe extern "C" fn interpret(
    context: *mut Context,
    block: *mut u64,
    words: usize,
    code: *const Code,
    statement: *const Statement,
) -> i64 {
    // SAFETY: see the module's description. The caller holds no reference to either memory.
    let (context, code, statement) = unsafe { (&mut *context, &*code, &*statement) };
    let (block, temporary) = unsafe {
        (
            std::slice::from_raw_parts_mut(block, words),
            std::slice::from_raw_parts_mut(context.temporary, code.temporary_words as usize),
        )
    };
    match (Interpreter { code, block, temporary, fuel: &mut 0 }).run(std::slice::from_ref(statement)) {
        Ok(()) => status::DONE,
        Err(Fault::DivisionByZero) => status::DIVISION_BY_ZERO,
        Err(Fault::Runaway) => status::RUNAWAY,
        Err(Fault::NotAValue) => status::NOT_A_VALUE,
        Err(Fault::Index(index)) => {
            context.value = index as u64;
            status::INDEX
        }
    }
}

/// Hands the memory that building a program has freed back to the system. glibc would otherwise keep it.
pub fn release_free_memory() {
    // SAFETY: it touches only what the allocator already owns.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    unsafe {
        libc::malloc_trim(0);
    }
}
