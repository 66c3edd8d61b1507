//! A block type's function: sample the event's inputs, run the ECC, and pass on what it sends.

use std::collections::HashMap;
use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I16, I64};
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use cranelift_frontend::Variable;

use super::boundary::{Context, Executable, status};
use super::emitter::{Emitter, Frame, build};
use super::rules::Outbox;
use super::statement::compile_routines;
use super::{BEGUN, DIVERTED, HOOKED, NativeType, RULE_SHIFT, hook};
use crate::attachment::reported_rule;
use crate::compile::{Behaviour, BlockCode, Chart, DURATION, State};
use crate::machine::{FUEL, TRANSITION_FUEL};
use crate::program::Program;

/// After this many states in one activation the interpreter takes over, so that native code sends a bounded number.
const MAX_HOPS: usize = 32;
/// The most words of one call's records, which must fit in 24 bits of its result.
const MAX_RECORD_WORDS: usize = 1 << 20;

/// More than any input event's position.
const SEVERAL: i64 = u32::MAX as i64;

/// The most states that one activation can enter, if that is at most [`MAX_HOPS`].
fn longest_path(chart: &Chart) -> Option<usize> {
    let mut reached: Vec<u32> = (0..chart.states.len() as u32).collect();
    (1..=MAX_HOPS).find(|_| {
        let transitions = reached.iter().flat_map(|state| &chart.states[*state as usize].transitions);
        reached =
            transitions.filter(|transition| transition.event.is_none()).map(|transition| transition.target).collect();
        reached.sort_unstable();
        reached.dedup();
        reached.is_empty()
    })
}

/// What is known of a block's outputs when its code is made.
#[derive(Clone, Copy)]
pub(super) enum Sending<'a> {
    /// Nothing. The value says whether to record every event and leave the inputs alone.
    Any(Value),
    /// None is hooked or diverted.
    Direct,
    /// They are those of a program from this position on, and none is diverted. The enforcers have these functions.
    Hooked(&'a Program, &'a [Option<Executable>], u32),
    /// The block is an enforcer of rules, whose inputs have been sampled.
    Rules(&'a Outbox<'a>),
}

/// A block's links, in the order of [`super::Native::links`].
#[derive(Clone, Copy)]
pub(super) enum Links<'a> {
    /// The code serves many blocks, and finds them at this address.
    At(Value),
    Known(&'a [u32]),
}

/// Where inlined code goes on once an activation has ended with nothing left to do.
#[derive(Clone, Copy)]
pub(super) struct Onward<'a> {
    pub(super) next: Block,
    /// In place of `next`, by the input event that was queued last.
    pub(super) shortcuts: &'a HashMap<u32, Block>,
    /// The same by the output that was sent last, for an input event that is known only when the code runs. That is then
    /// in the variable, unless the output had no target or several, for which it holds [`SEVERAL`].
    pub(super) chained: (&'a [Block], Variable),
}

pub(super) struct Function<'a> {
    code: &'a BlockCode,
    chart: &'a Chart,
    frame: Frame<'a>,
    links: Links<'a>,
    /// Where each state is entered.
    states: Vec<Block>,
    /// Whether events are being recorded, and the words recorded so far.
    diverted: Variable,
    pub(super) recorded: Variable,
    /// The states entered so far, where that is not bounded anyway.
    hops: Option<Variable>,
    /// Loops or calls can use the fuel up.
    metered: bool,
    sending: Sending<'a>,
    /// In place of leaving with a status.
    onward: Option<Onward<'a>>,
}

pub(super) fn compile(code: &BlockCode, chart: &Chart) -> Option<NativeType> {
    let path = (!code.ty.signature.event_inputs.is_empty()).then(|| longest_path(chart))?;
    let outputs = |state: &State| state.actions.iter().filter(|action| action.output.is_some()).count();
    let emissions = path.unwrap_or(MAX_HOPS + 1) * chart.states.iter().map(outputs).max()?;
    let record = |event: &waterbear_model::EventPort| {
        1 + event.with.iter().map(|at| code.outputs[*at].ty.words() as usize).sum::<usize>()
    };
    let record_words = emissions * code.ty.signature.event_outputs.iter().map(record).max().unwrap_or(0);
    let routines: Vec<Executable> =
        (record_words <= MAX_RECORD_WORDS).then(|| compile_routines(&chart.code, code.initial.len()))??;
    let function = build(5, |emitter, arguments| {
        let [block, links, event, tail, record_all] = *arguments else { return };
        let (place, sending) = ((block, Links::At(links)), Sending::Any(record_all));
        let Some(function) = Function::new(emitter, code, &routines, place, sending) else { return };
        emitter.builder.def_var(emitter.tail, tail);
        let starts: Vec<Block> = code.ty.signature.event_inputs.iter().map(|_| emitter.block()).collect();
        emitter.choose(event, &starts.iter().copied().enumerate().collect::<Vec<_>>());
        let outcome = function.emit(emitter, &starts);
        emitter.return_tail(outcome);
    })?;
    Some(NativeType { function, routines, emissions, record_words })
}

/// Queues an output's targets, given its two links, and says in `only` which it was.
fn enqueue_all(emitter: &mut Emitter, targets: Value, first: Value, only: Option<Variable>) {
    let queued = emitter.block();
    let (several, fan_out) = (emitter.test(IntCC::NotEqual, targets, 1), emitter.block());
    emitter.builder.set_cold_block(fan_out);
    emitter.branch(several, fan_out);
    emitter.enqueue(first);
    only.into_iter().for_each(|only| emitter.builder.def_var(only, first));
    emitter.jump_then(queued, fan_out);
    let several = emitter.constant(SEVERAL);
    only.into_iter().for_each(|only| emitter.builder.def_var(only, several));
    let table = emitter.field(offset_of!(Context, targets));
    let table = emitter.element(table, first, 4);
    emitter.repeat(targets, |emitter, index| {
        let slot = emitter.element(table, index, 4);
        let target = emitter.load_link(slot, 0);
        emitter.enqueue(target);
    });
    emitter.jump_then(queued, queued);
}

impl<'a> Function<'a> {
    /// For the block that has its memory at this address, and these links. `None` unless it has a chart.
    pub(super) fn new(
        emitter: &mut Emitter,
        code: &'a BlockCode,
        routines: &'a [Executable],
        (block, links): (Value, Links<'a>),
        sending: Sending<'a>,
    ) -> Option<Self> {
        let Behaviour::Chart(chart) = &code.behaviour else { return None };
        Some(Function {
            code,
            chart,
            frame: Frame { code: &chart.code, routines, block, words: code.initial.len() },
            links,
            states: chart.states.iter().map(|_| emitter.block()).collect(),
            diverted: emitter.builder.declare_var(I64),
            recorded: emitter.builder.declare_var(I64),
            hops: longest_path(chart).is_none().then(|| emitter.builder.declare_var(I64)),
            metered: !chart.code.routines.is_empty()
                || chart.algorithms.iter().flatten().any(|statement| statement.loops()),
            sending,
            onward: None,
        })
    }

    /// As [`Self::emit`], but goes straight on where it is plain that nothing is left to do.
    pub(super) fn inline(self, emitter: &mut Emitter, starts: &[Block], onward: Onward<'a>) -> Value {
        Function { onward: matches!(self.sending, Sending::Direct).then_some(onward), ..self }.emit(emitter, starts)
    }

    fn link(&self, emitter: &mut Emitter, index: usize) -> Value {
        match self.links {
            Links::At(address) => emitter.load_link(address, index),
            Links::Known(links) => emitter.constant(links[index].into()),
        }
    }

    /// The input event that an output goes to, if it is known to have exactly one.
    fn only_target(&self, output: usize) -> Option<u32> {
        let Links::Known(links) = self.links else { return None };
        (links[1 + 2 * output] == 1).then(|| links[2 + 2 * output])
    }

    /// Fills in a block for each input event. It ends in the emitter's `leave`, and gives the status and the number of
    /// words recorded as [`super::boundary::Function`] returns them above the tail.
    pub(super) fn emit(&self, emitter: &mut Emitter, starts: &[Block]) -> Value {
        let declined = emitter.block();
        emitter.builder.set_cold_block(declined);
        for (event, block) in starts.iter().enumerate() {
            emitter.builder.switch_to_block(*block);
            self.begin(emitter);
            self.sample(emitter, event);
            self.dispatch(emitter, event as u32, declined);
        }
        for (position, block) in self.states.iter().enumerate() {
            emitter.builder.switch_to_block(*block);
            self.enter(emitter, position);
        }
        emitter.builder.switch_to_block(declined);
        let status = emitter.constant(status::DECLINED);
        emitter.leave_with(status);

        emitter.builder.switch_to_block(emitter.leave);
        let (status, recorded) = (emitter.builder.use_var(emitter.status), emitter.builder.use_var(self.recorded));
        emitter.element(status, recorded, 256)
    }

    fn begin(&self, emitter: &mut Emitter) {
        let (zero, fuel) = (emitter.constant(0), emitter.constant(FUEL.into()));
        let diverted = if let Sending::Any(record_all) = self.sending { record_all } else { zero };
        let initial = [(emitter.fuel, fuel), (self.diverted, diverted), (self.recorded, zero)];
        for (variable, value) in initial.into_iter().chain(self.hops.map(|hops| (hops, zero))) {
            emitter.builder.def_var(variable, value);
        }
        if self.chart.reads_clock() {
            let now = emitter.field(offset_of!(Context, now));
            emitter.store(now, self.frame.block, DURATION);
        }
    }

    fn sample(&self, emitter: &mut Emitter, event: usize) {
        let signature = &self.code.ty.signature;
        if signature.event_inputs[event].with.is_empty() || matches!(self.sending, Sending::Rules(_)) {
            return;
        }
        let end = emitter.block();
        if let Sending::Any(already_done) = self.sending {
            emitter.branch(already_done, end);
        }
        let memory = emitter.field(offset_of!(Context, memory));
        for &at in &signature.event_inputs[event].with {
            let source = self.link(emitter, 1 + 2 * signature.event_outputs.len() + at);
            let (source, input) = (emitter.element(memory, source, 8), &self.code.inputs[at]);
            emitter.copy((source, 0), (self.frame.block, input.offset), input.ty.words());
        }
        emitter.jump_then(end, end);
    }

    fn dispatch(&self, emitter: &mut Emitter, event: u32, declined: Block) {
        let resting = (0..self.chart.states.len()).filter(|at| self.chart.states[*at].rests());
        let cases: Vec<(usize, Block)> = resting.map(|state| (state, emitter.block())).collect();
        let state = emitter.load(I64, self.frame.block, 0);
        emitter.select(state, &cases, declined);
        for (state, block) in cases {
            emitter.builder.switch_to_block(block);
            self.transitions(emitter, state, Some(event), None);
        }
    }

    /// Takes the first transition that is open, or else ends the activation. Only then is the state stored.
    /// `shortcut` is the one for an input event that has just been queued.
    fn transitions(&self, emitter: &mut Emitter, state: usize, event: Option<u32>, shortcut: Option<Block>) {
        for transition in self.chart.states[state]
            .transitions
            .iter()
            .filter(|transition| transition.event.is_none() || transition.event == event)
        {
            let target = self.states[transition.target as usize];
            let Some(guard) = &transition.guard else {
                let State { actions, transitions, .. } = &self.chart.states[transition.target as usize];
                let waits = actions.is_empty() && transitions.iter().all(|transition| transition.event.is_some());
                if shortcut.is_some() && waits && !self.metered && self.hops.is_none() {
                    return self.transitions(emitter, transition.target as usize, None, shortcut);
                }
                emitter.builder.ins().jump(target, &[]);
                return;
            };
            let holds = emitter.condition(guard, self.frame);
            emitter.branch(holds, target);
        }
        let (state, done) = (emitter.constant(state as i64), emitter.constant(status::DONE));
        emitter.store(state, self.frame.block, 0);
        emitter.builder.def_var(emitter.status, done);
        let next = shortcut.or(self.onward.map(|onward| onward.next)).unwrap_or(emitter.leave);
        emitter.builder.ins().jump(next, &[]);
    }

    fn enter(&self, emitter: &mut Emitter, state: usize) {
        emitter.burn(TRANSITION_FUEL, self.metered);
        for action in &self.chart.states[state].actions {
            action
                .algorithm
                .inspect(|algorithm| emitter.algorithm(&self.chart.algorithms[*algorithm as usize], self.frame));
            action.output.inspect(|output| self.send(emitter, *output as usize));
        }
        if let Some(hops) = self.hops {
            let before = emitter.builder.use_var(hops);
            let (after, too_many) =
                (emitter.add(before, 1), emitter.test(IntCC::UnsignedGreaterThanOrEqual, before, MAX_HOPS as i64));
            emitter.builder.def_var(hops, after);
            emitter.rarely(too_many, |emitter| {
                let (fuel, state, status) = (
                    emitter.builder.use_var(emitter.fuel),
                    emitter.constant(state as i64),
                    emitter.constant(status::YIELDED),
                );
                emitter.set_field(offset_of!(Context, fuel), fuel);
                emitter.set_field(offset_of!(Context, value), state);
                emitter.leave_with(status);
            });
        }
        let mut outputs = self.chart.states[state].actions.iter().filter_map(|action| action.output);
        let shortcut = outputs.next_back().zip(self.onward).and_then(|(output, onward)| match self.links {
            Links::At(_) => onward.chained.0.get(output as usize).copied(),
            Links::Known(_) => onward.shortcuts.get(&self.only_target(output as usize)?).copied(),
        });
        self.transitions(emitter, state, None, shortcut);
    }

    fn send(&self, emitter: &mut Emitter, output: usize) {
        let end = emitter.block();
        if let Sending::Rules(outbox) = self.sending {
            outbox.note(emitter, output, self.frame.block, end);
            self.record_event(emitter, output, end);
            return emitter.builder.switch_to_block(end);
        }
        let (targets, first) = (self.link(emitter, 1 + 2 * output), self.link(emitter, 2 + 2 * output));
        // Once one event is recorded, all later ones are, so that they keep their order.
        let diverted = emitter.builder.use_var(self.diverted);
        match self.sending {
            Sending::Direct | Sending::Rules(_) => {}
            Sending::Hooked(program, servers, first) if program.outputs[first as usize + output].attached.is_some() => {
                self.hook_or_record(emitter, output, diverted, end, |emitter| {
                    hook::inline(emitter, program, servers, first + output as u32)
                });
                return emitter.builder.switch_to_block(end);
            }
            Sending::Hooked(..) => emitter.rarely(diverted, |emitter| self.record_event(emitter, output, end)),
            Sending::Any(_) => {
                let divert = emitter.constant(DIVERTED.into());
                let kind = emitter.builder.ins().select(diverted, divert, targets);
                let special = emitter.test(IntCC::UnsignedGreaterThanOrEqual, kind, HOOKED.into());
                emitter.rarely(special, |emitter| {
                    let unhooked = emitter.test(IntCC::NotEqual, kind, HOOKED.into());
                    self.hook_or_record(emitter, output, unhooked, end, |emitter| hook::call(emitter, first));
                });
            }
        }
        for &at in &self.code.ty.signature.event_outputs[output].with {
            let variable = &self.code.outputs[at];
            emitter.copy(
                (self.frame.block, variable.offset),
                (self.frame.block, self.code.sent[at]),
                variable.ty.words(),
            );
        }

        if self.only_target(output).is_some() {
            emitter.enqueue(first)
        } else {
            enqueue_all(emitter, targets, first, self.onward.map(|onward| onward.chained.1))
        }
        let counts = self.link(emitter, 0);
        let position = emitter.add(counts, output as i64);
        emitter.count(position);
        emitter.jump_then(end, end);
    }

    /// `hook` emits the hook, and gives its answer.
    fn hook_or_record(
        &self,
        emitter: &mut Emitter,
        output: usize,
        unhooked: Value,
        end: Block,
        hook: impl FnOnce(&mut Emitter) -> Value,
    ) {
        let (record, published) = (emitter.block(), emitter.block());
        [record, published].into_iter().for_each(|block| emitter.builder.set_cold_block(block));
        emitter.branch(unhooked, record);
        let answer = hook(emitter);
        emitter.select(answer, &[(hook::PASSED, end), (hook::DECLINED, record)], published);

        emitter.builder.switch_to_block(published);
        let head = emitter.add(answer, (BEGUN - hook::FIRST_OUTPUT as u64) as i64);
        self.record(emitter, head, &[]);
        emitter.jump_then(end, record);
        self.record_event(emitter, output, end);
    }

    fn record_event(&self, emitter: &mut Emitter, output: usize, end: Block) {
        let mut head = emitter.constant(output as i64);
        if let Some(offset) = reported_rule(self.code, output) {
            let rule = emitter.load(I64, self.frame.block, offset);
            let rule = emitter.builder.ins().ireduce(I16, rule);
            let rule = emitter.builder.ins().uextend(I64, rule);
            head = emitter.element(head, rule, 1 << RULE_SHIFT);
        }
        self.record(emitter, head, &self.code.ty.signature.event_outputs[output].with);
        emitter.builder.ins().jump(end, &[]);
    }

    /// Records a word, and then the values of these outputs.
    fn record(&self, emitter: &mut Emitter, head: Value, outputs: &[usize]) {
        let records = match self.sending {
            Sending::Rules(_) => offset_of!(Context, spare_record),
            _ => offset_of!(Context, record),
        };
        let (records, recorded) = (emitter.field(records), emitter.builder.use_var(self.recorded));
        let (record, mut words) = (emitter.element(records, recorded, 8), 1);
        emitter.store(head, record, 0);
        for variable in outputs.iter().map(|at| &self.code.outputs[*at]) {
            emitter.copy((self.frame.block, variable.offset), (record, words), variable.ty.words());
            words += variable.ty.words();
        }
        let (recorded, yes) = (emitter.add(recorded, words.into()), emitter.constant(1));
        emitter.builder.def_var(self.recorded, recorded);
        emitter.builder.def_var(self.diverted, yes);
    }
}
