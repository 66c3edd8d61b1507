//! Native code for an enforcer of rules that has more to do than its hooks can, such as a withdrawal.
//!
//! Its chart runs to the end and records what it sends. Those events are then passed on in their order. Whatever native
//! code cannot do, such as starting a clock, makes it hand the remaining records over to the interpreter.

use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use cranelift_frontend::Variable;

use super::boundary::{Context, Executable, Handover, MAX_REPORTS, Report};
use super::chart::{Function, Links, Sending};
use super::emitter::{Emitter, build};
use super::hook::{FIRST_OUTPUT, Hook, PASSED, is_alone};
use crate::attachment::{Attached, Request};
use crate::compile::Behaviour;
use crate::program::{Program, span};

/// Gives the number of reports that wait, or goes to `full` if no further one fits.
pub(super) fn room_for_report(emitter: &mut Emitter, full: Block) -> Value {
    let reported = emitter.field(offset_of!(Context, reported));
    let is_full = emitter.test(IntCC::Equal, reported, MAX_REPORTS as i64);
    emitter.branch(is_full, full);
    reported
}

/// Adds a report to those that wait, for the enforcer at this position, which has its memory at `block`.
pub(super) fn report(
    emitter: &mut Emitter,
    reported: Value,
    (position, attached, block): (usize, &Attached, Value),
    withdraws: bool,
) {
    let reports = emitter.field(offset_of!(Context, reports));
    let report = emitter.element(reports, reported, size_of::<Report>() as i64);
    let fields = [
        (offset_of!(Report, position), emitter.constant(position as i64)),
        (offset_of!(Report, rule), emitter.load(I64, block, attached.rule.unwrap_or_default())),
        (offset_of!(Report, withdraws), emitter.constant(withdraws.into())),
    ];
    fields.into_iter().for_each(|(offset, value)| emitter.store(value, report, offset as u32 / 8));
    let reported = emitter.add(reported, 1);
    emitter.set_field(offset_of!(Context, reported), reported);
}

/// Knows, while an enforcer's chart runs, whether native code can pass on all that it has sent.
pub(super) struct Outbox<'a> {
    program: &'a Program,
    position: usize,
    /// A bit for each event that has been sent.
    sent: Variable,
    /// Is not 0 once the interpreter has to pass the events on.
    unusual: Variable,
}

impl Outbox<'_> {
    fn attached(&self) -> &Attached {
        &self.program.attached[self.position]
    }

    fn mark(emitter: &mut Emitter, variable: Variable, bits: Value) {
        let before = emitter.builder.use_var(variable);
        let after = emitter.builder.ins().bor(before, bits);
        emitter.builder.def_var(variable, after);
    }

    /// Notes an output event of the chart at `block`. It goes on at `done` if the event needs no record.
    pub(super) fn note(&self, emitter: &mut Emitter, output: usize, block: Value, done: Block) {
        let attached = self.attached();
        if let Some(Request::Report { withdraws }) = attached.requests[output] {
            let full = emitter.block();
            emitter.builder.set_cold_block(full);
            let room = room_for_report(emitter, full);
            report(emitter, room, (self.position, attached, block), withdraws);
            emitter.jump_then(done, full);
        }
        let Some(tap) = attached.events.get(output).filter(|tap| is_alone(self.program, tap.output)) else {
            let yes = emitter.constant(1);
            return emitter.builder.def_var(self.unusual, yes);
        };
        let overwritten = attached.events.iter().enumerate().filter(|(_, other)| other.overlaps(tap));
        let overwritten = emitter.constant(overwritten.map(|(at, _)| 1 << at).fold(0, |all, bit| all | bit));
        let sent = emitter.builder.use_var(self.sent);
        let (clash, bit) = (emitter.builder.ins().band(sent, overwritten), emitter.constant(1 << output));
        Self::mark(emitter, self.unusual, clash);
        Self::mark(emitter, self.sent, bit);
    }

    /// Passes the recorded events on, from the word in `at` up to `recorded`. It goes to `stuck` at one that stirs a
    /// monitor.
    fn pass_on(&self, emitter: &mut Emitter, hook: &Hook, (at, recorded): (Variable, Value), stuck: Block) {
        let (next, done) = (emitter.block(), emitter.block());
        emitter.jump_then(next, next);
        let position = emitter.builder.use_var(at);
        let is_done = emitter.builder.ins().icmp(IntCC::Equal, position, recorded);
        emitter.branch(is_done, done);
        let records = emitter.field(offset_of!(Context, spare_record));
        let record = emitter.element(records, position, 8);
        let taps = self.attached().events.iter().enumerate().filter(|(_, tap)| is_alone(self.program, tap.output));
        let cases: Vec<(usize, Block)> = taps.map(|(output, _)| (output, emitter.block())).collect();
        let output = emitter.load(I64, record, 0);
        emitter.choose(output, &cases);
        for (output, block) in cases {
            emitter.builder.switch_to_block(block);
            let (index, mut words) = (self.attached().events[output].output, 1);
            for copy in span(&self.program.moves, &self.program.outputs[index as usize].publish) {
                emitter.copy((record, words), (hook.memory, copy.to), copy.to_words);
                words += copy.to_words;
            }
            hook.tell_receivers(emitter, index, stuck);
            let following = emitter.add(position, words.into());
            emitter.builder.def_var(at, following);
            emitter.builder.ins().jump(next, &[]);
        }
        emitter.builder.switch_to_block(done);
    }
}

/// The most events that one call of an enforcer's function queues. It passes each of its events on at most once.
pub(super) fn most_queued(program: &Program, attached: &Attached) -> usize {
    let outputs = attached.events.iter().filter_map(|tap| program.outputs.get(tap.output as usize));
    outputs.map(|output| output.targets.len()).sum()
}

/// The function of the enforcer at this position, if it is one of rules that a hook can call. It takes the context, the
/// queue's tail and the input event, and answers as a hook does.
pub(super) fn compile(program: &Program, position: usize) -> Option<Executable> {
    let attached = &program.attached[position];
    let block = &program.blocks[attached.block as usize];
    let Behaviour::Chart(chart) = &block.code.behaviour else { return None };
    let is_hooked = attached.events.iter().any(|tap| is_alone(program, tap.output));
    let fits = attached.events.len() <= u64::BITS as usize && chart.code.routines.is_empty();
    // The type's own function says how much room the records need.
    (attached.rule.is_some() && attached.pace.is_none() && is_hooked && fits).then(|| block.code.native())??;
    build(2, |emitter, arguments| {
        let [tail, event] = *arguments else { return };
        let [sent, unusual, at] = [I64; 3].map(|ty| emitter.builder.declare_var(ty));
        let zero = emitter.constant(0);
        for (variable, value) in [(sent, zero), (unusual, zero), (at, zero), (emitter.tail, tail)] {
            emitter.builder.def_var(variable, value);
        }
        let hook = Hook { program, servers: &[], memory: emitter.field(offset_of!(Context, memory)) };
        let outbox = Outbox { program, position, sent, unusual };
        let place = (emitter.add(hook.memory, 8 * i64::from(block.base)), Links::Known(&[]));
        let Some(function) = Function::new(emitter, &block.code, &[], place, Sending::Rules(&outbox)) else { return };
        let starts: Vec<Block> = attached.events.iter().map(|_| emitter.block()).collect();
        emitter.choose(event, &starts.iter().copied().enumerate().collect::<Vec<_>>());
        let outcome = function.emit(emitter, &starts);

        let (stuck, status) = (emitter.block(), emitter.builder.use_var(emitter.status));
        emitter.builder.set_cold_block(stuck);
        Outbox::mark(emitter, unusual, status);
        let is_unusual = emitter.builder.use_var(unusual);
        emitter.branch(is_unusual, stuck);
        let recorded = emitter.builder.use_var(function.recorded);
        outbox.pass_on(emitter, &hook, (at, recorded), stuck);
        let passed = emitter.constant(PASSED as i64);
        emitter.return_tail(passed);

        emitter.builder.switch_to_block(stuck);
        let fields = [
            (offset_of!(Handover, outcome), outcome),
            (offset_of!(Handover, event), event),
            (offset_of!(Handover, passed), emitter.builder.use_var(at)),
            (offset_of!(Handover, fuel), emitter.field(offset_of!(Context, fuel))),
            (offset_of!(Handover, value), emitter.field(offset_of!(Context, value))),
        ];
        fields.into_iter().for_each(|(offset, value)| emitter.set_field(offset_of!(Context, handover) + offset, value));
        let answer = emitter.constant((FIRST_OUTPUT + program.outputs.len() + position) as i64);
        emitter.return_tail(answer);
    })
}
