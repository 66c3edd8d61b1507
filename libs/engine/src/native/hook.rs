//! Native code for one output that has an enforcer or monitors, with their charts inlined.
//!
//! It covers what happens nearly every time: the enforcer holds no event and takes one transition that sends at most
//! one, and no monitor changes its verdict. Anything else it leaves to the function of an enforcer of rules, or to the
//! interpreter, before it has changed what matters.

use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use waterbear_st::ir::{Condition, Expr, Statement};

use super::boundary::{Context, Executable};

use super::emitter::{Emitter, Frame, build};
use super::is_local;
use crate::attachment::{Attached, BUFFER_COUNT};
use crate::compile::{Behaviour, Chart, State};
use crate::program::{Program, span};

/// What a hook returns above the queue's tail. From `FIRST_OUTPUT` on, it gives the position of an output whose data it
/// has published, and whose monitors and receivers are still to be told. Beyond the outputs, it gives the position of an
/// enforcer that has handed its records over.
pub(super) const PASSED: usize = 0;
pub(super) const DECLINED: usize = 1;
pub(super) const FIRST_OUTPUT: usize = 2;

/// An enforcer with more states is left to the interpreter.
const MAX_STATES: usize = 2000;

pub(super) struct Hook<'a> {
    pub(super) program: &'a Program,
    /// As [`super::Native::servers`].
    pub(super) servers: &'a [Option<Executable>],
    pub(super) memory: Value,
}

/// Whether an event that an enforcer sends meets no other enforcer, and needs nothing but places in the queue.
pub(super) fn is_alone(program: &Program, index: u32) -> bool {
    is_local(program, index) && program.outputs[index as usize].enforcers().len() == 1
}

fn is_pure(condition: &Condition) -> bool {
    condition.prelude.is_empty() && !condition.value.may_fault()
}

fn is_plain(statement: &Statement) -> bool {
    match statement {
        Statement::Store(place, value) => place.indexes.is_empty() && !value.may_fault(),
        Statement::Copy { to, from, conversion, .. } => {
            *conversion == waterbear_st::Conversion::Same && to.indexes.is_empty() && from.indexes.is_empty()
        }
        _ => false,
    }
}

/// The state that `state` leads straight on to, if entering it cannot fault and sends at most one event.
fn simple_step(chart: &Chart, state: &State) -> Option<u32> {
    let onward =
        state.transitions.first().filter(|transition| transition.event.is_none() && transition.guard.is_none())?.target;
    let next = &chart.states[onward as usize];
    let plain = state
        .actions
        .iter()
        .filter_map(|action| action.algorithm)
        .all(|algorithm| chart.algorithms[algorithm as usize].iter().all(is_plain));
    let waits = next.actions.is_empty() && next.transitions.iter().all(|transition| transition.event.is_some());
    // With an empty buffer, there is nothing for the next state to release.
    (plain && (waits || chart.overflow.is_some()) && state.actions.len() <= 1).then_some(onward)
}

/// Takes the context and the queue's tail.
pub(super) fn compile(program: &Program, servers: &[Option<Executable>], index: u32) -> Option<Executable> {
    match *program.outputs[index as usize].enforcers() {
        [] => {}
        [(position, _)] if chart_of(program, &program.attached[position as usize]).is_some() => {}
        _ => return None,
    }
    build(1, |emitter, arguments| {
        emitter.builder.def_var(emitter.tail, arguments[0]);
        let answer = inline(emitter, program, servers, index);
        emitter.return_tail(answer);
    })
}

/// Calls the hook at this position, and gives its answer.
pub(super) fn call(emitter: &mut Emitter, position: Value) -> Value {
    let hooks = emitter.field(offset_of!(Context, hooks));
    let hook = emitter.element(hooks, position, size_of::<Executable>() as i64);
    let (hook, tail) = (emitter.load(I64, hook, 0), emitter.builder.use_var(emitter.tail));
    let result = emitter.call(hook, &[emitter.context, tail]);
    take_answer(emitter, result)
}

/// Splits what a hook or an enforcer's function has returned, and gives the answer.
fn take_answer(emitter: &mut Emitter, result: Value) -> Value {
    let shift = emitter.constant(32);
    emitter.builder.def_var(emitter.tail, result);
    emitter.builder.ins().ushr(result, shift)
}

/// Emits, in place, a hook that [`compile`] accepts, and gives its answer.
pub(super) fn inline(emitter: &mut Emitter, program: &Program, servers: &[Option<Executable>], index: u32) -> Value {
    let (output, answered) = (&program.outputs[index as usize], emitter.block());
    let leave = std::mem::replace(&mut emitter.leave, answered);
    let hook = Hook { program, servers, memory: emitter.field(offset_of!(Context, memory)) };
    match output.enforcers().first() {
        Some(&(position, event)) => hook.enforce(emitter, index, position as usize, event),
        None => {
            span(&program.moves, &output.publish)
                .iter()
                .for_each(|copy| hook.copy(emitter, copy.from, copy.to, copy.to_words));
            hook.distribute(emitter, index);
        }
    }
    emitter.leave = leave;
    emitter.builder.switch_to_block(answered);
    emitter.builder.use_var(emitter.status)
}

fn chart_of<'a>(program: &'a Program, attached: &Attached) -> Option<&'a Chart> {
    match &program.blocks[attached.block as usize].code.behaviour {
        Behaviour::Chart(chart) if chart.states.len() <= MAX_STATES && !chart.reads_clock() => Some(chart),
        _ => None,
    }
}

fn answer(emitter: &mut Emitter, answer: usize) {
    let answer = emitter.constant(answer as i64);
    emitter.leave_with(answer);
}

impl<'a> Hook<'a> {
    fn copy(&self, emitter: &mut Emitter, from: u32, to: u32, words: u32) {
        emitter.copy((self.memory, from), (self.memory, to), words);
    }

    fn frame(&self, emitter: &mut Emitter, attached: &Attached, chart: &'a Chart) -> Frame<'a> {
        let block = &self.program.blocks[attached.block as usize];
        Frame {
            code: &chart.code,
            routines: &[],
            block: emitter.add(self.memory, 8 * i64::from(block.base)),
            words: block.code.initial.len(),
        }
    }

    /// Goes to a new block for each state in which the chart waits for an event, and to `otherwise` from any other.
    fn by_state(&self, emitter: &mut Emitter, chart: &Chart, frame: Frame, otherwise: Block) -> Vec<(usize, Block)> {
        let cases: Vec<(usize, Block)> =
            (0..chart.states.len()).filter(|at| chart.states[*at].rests()).map(|at| (at, emitter.block())).collect();
        let state = emitter.load(I64, frame.block, 0);
        emitter.select(state, &cases, otherwise);
        cases
    }

    fn enforce(&self, emitter: &mut Emitter, index: u32, position: usize, event: u32) {
        let attached = &self.program.attached[position];
        let Some(chart) = chart_of(self.program, attached) else { return answer(emitter, DECLINED) };
        let publish = span(&self.program.moves, &self.program.outputs[index as usize].publish);
        for (copy, (input, ..)) in publish.iter().zip(&attached.events[event as usize].data) {
            self.copy(emitter, copy.from, *input as u32, copy.from_words);
        }
        let (frame, declined) = (self.frame(emitter, attached, chart), emitter.block());
        let variables = &self.program.blocks[attached.block as usize].code.internals;
        if let Some(count) = variables.iter().find(|variable| variable.name == BUFFER_COUNT) {
            let held = emitter.load(I64, frame.block, count.offset);
            emitter.branch(held, declined);
        }
        let mut sending: Vec<Option<Block>> = vec![None; attached.events.len()];
        for (state, block) in self.by_state(emitter, chart, frame, declined) {
            emitter.builder.switch_to_block(block);
            for transition in chart.states[state]
                .transitions
                .iter()
                .filter(|transition| transition.event.is_none_or(|awaited| awaited == event))
            {
                let next = emitter.block();
                match &transition.guard {
                    Some(guard) if !is_pure(guard) => {
                        emitter.jump_then(declined, next);
                        break;
                    }
                    Some(guard) => {
                        let holds = emitter.condition(guard, frame);
                        let fails = emitter.test(IntCC::Equal, holds, 0);
                        emitter.branch(fails, next);
                    }
                    None => {}
                }
                let onward = self.step(emitter, attached, (chart, frame), (event, transition.target), &mut sending);
                emitter.jump_then(onward.unwrap_or(declined), next);
            }
            answer(emitter, PASSED);
        }
        for (tap, block) in attached.events.iter().zip(sending).filter_map(|(tap, block)| Some((tap, block?))) {
            emitter.builder.switch_to_block(block);
            for (copy, (_, output, _)) in
                span(&self.program.moves, &self.program.outputs[tap.output as usize].publish).iter().zip(&tap.data)
            {
                self.copy(emitter, *output as u32, copy.to, copy.to_words);
            }
            self.distribute(emitter, tap.output);
        }
        emitter.builder.switch_to_block(declined);
        let Some(server) = &self.servers[position] else { return answer(emitter, DECLINED) };
        let (server, tail) = (emitter.constant(server.address as i64), emitter.builder.use_var(emitter.tail));
        let event = emitter.constant(event.into());
        let result = emitter.call(server, &[emitter.context, tail, event]);
        let answer = take_answer(emitter, result);
        emitter.leave_with(answer);
    }

    /// Enters `target` and gives the block to go on in, unless that takes the interpreter.
    fn step(
        &self,
        emitter: &mut Emitter,
        attached: &Attached,
        (chart, frame): (&Chart, Frame),
        (event, target): (u32, u32),
        sending: &mut [Option<Block>],
    ) -> Option<Block> {
        let state = &chart.states[target as usize];
        let (onward, sent) = (simple_step(chart, state)?, state.actions.first().and_then(|action| action.output));
        let alone =
            |event: u32| attached.events.get(event as usize).is_some_and(|tap| is_alone(self.program, tap.output));
        let is_copy =
            |statement: &Statement| matches!(statement, Statement::Store(_, Expr::Load(_)) | Statement::Copy { .. });
        let mut algorithms = state.actions.iter().filter_map(|action| action.algorithm);
        let forwards = sent == Some(event) && algorithms.all(|at| chart.algorithms[at as usize].iter().all(is_copy));
        (sent.is_none_or(alone) && (forwards || !attached.watched)).then_some(())?;
        state
            .actions
            .iter()
            .filter_map(|action| action.algorithm)
            .for_each(|algorithm| emitter.algorithm(&chart.algorithms[algorithm as usize], frame));
        let (onward, passed) = (emitter.constant(onward.into()), emitter.constant(PASSED as i64));
        emitter.store(onward, frame.block, 0);
        emitter.builder.def_var(emitter.status, passed);
        Some(sent.map_or(emitter.leave, |event| *sending[event as usize].get_or_insert_with(|| emitter.block())))
    }

    /// For an output whose data has been published.
    fn distribute(&self, emitter: &mut Emitter, index: u32) {
        let stirred = emitter.block();
        self.tell_receivers(emitter, index, stirred);
        answer(emitter, PASSED);
        emitter.builder.switch_to_block(stirred);
        answer(emitter, FIRST_OUTPUT + index as usize);
    }

    /// Counts and queues an output whose data has been published, or goes to `stirred` if a monitor might react to it.
    pub(super) fn tell_receivers(&self, emitter: &mut Emitter, index: u32, stirred: Block) {
        let output = &self.program.outputs[index as usize];
        output
            .monitors()
            .iter()
            .for_each(|monitor| self.watch(emitter, &self.program.attached[*monitor as usize], stirred));
        let position = emitter.constant(self.program.inputs.len() as i64 + i64::from(index));
        emitter.count(position);
        for target in span(&self.program.targets, &output.targets) {
            let target = emitter.constant((*target).into());
            emitter.enqueue(target);
        }
    }

    /// Goes to `stirred` if the monitor might take a transition.
    fn watch(&self, emitter: &mut Emitter, attached: &Attached, stirred: Block) {
        let calm = emitter.block();
        let pure = |chart: &&Chart| {
            chart
                .states
                .iter()
                .flat_map(|state| &state.transitions)
                .all(|transition| transition.guard.as_ref().is_some_and(is_pure))
        };
        let Some(chart) =
            chart_of(self.program, attached).filter(pure).filter(|_| attached.attachment.wiring.is_none())
        else {
            return emitter.jump_then(stirred, calm);
        };
        attached.samples.iter().for_each(|sample| self.copy(emitter, sample.from, sample.to, sample.to_words));
        let frame = self.frame(emitter, attached, chart);
        for (state, block) in self.by_state(emitter, chart, frame, stirred) {
            emitter.builder.switch_to_block(block);
            for guard in chart.states[state].transitions.iter().filter_map(|transition| transition.guard.as_ref()) {
                let holds = emitter.condition(guard, frame);
                emitter.branch(holds, stirred);
            }
            emitter.builder.ins().jump(calm, &[]);
        }
        emitter.builder.switch_to_block(calm);
    }
}
