//! Native code for one output that has an enforcer or monitors, with their charts inlined.
//!
//! It covers what happens nearly every time: the enforcer takes one transition that sends at most one event, or one of
//! rules holds a command or releases it after the event, and no monitor changes its verdict. Anything else it leaves to
//! the function of an enforcer of rules, or to the interpreter, before it has changed what matters.

use std::mem::offset_of;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::I64;
use cranelift_codegen::ir::{Block, InstBuilder, Value};
use waterbear_st::ir::{Area, Condition, Expr, Statement};

use super::boundary::{Context, Executable};

use super::emitter::{Emitter, Frame, build};
use super::is_local;
use super::rules::{report, room_for_report};
use crate::attachment::{Attached, BUFFER_COUNT, Request, Tap};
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
/// Each of a contract's hooks would have the code for all its releases, so more than this are left to its function.
const MAX_RELEASES: usize = 5;

pub(super) struct Hook<'a> {
    pub(super) program: &'a Program,
    /// As [`super::Native::servers`].
    pub(super) servers: &'a [Option<Executable>],
    pub(super) memory: Value,
}

/// An enforcer that has got an event.
#[derive(Clone, Copy)]
struct Run<'a> {
    /// Its position among the attachments.
    position: usize,
    chart: &'a Chart,
    frame: Frame<'a>,
    event: u32,
    /// Where the hook goes while nothing has been changed, if it cannot do what is needed.
    declined: Block,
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

/// The algorithm of a state that has at most one action.
fn statements<'a>(chart: &'a Chart, state: &State) -> &'a [Statement] {
    state.actions.first().and_then(|action| action.algorithm).map_or(&[], |at| &chart.algorithms[at as usize])
}

fn output_of(state: &State) -> Option<u32> {
    state.actions.first()?.output
}

/// The state that `state` leads straight on to, if entering it cannot fault and sends at most one event.
fn onward(chart: &Chart, state: &State) -> Option<u32> {
    let transition =
        state.transitions.first().filter(|transition| transition.event.is_none() && transition.guard.is_none())?;
    (state.actions.len() <= 1 && statements(chart, state).iter().all(is_plain)).then_some(transition.target)
}

/// The same, if the chart then waits for its next event.
fn simple_step(chart: &Chart, state: &State) -> Option<u32> {
    let onward = onward(chart, state)?;
    let next = &chart.states[onward as usize];
    let waits = next.actions.is_empty() && next.transitions.iter().all(|transition| transition.event.is_some());
    // With an empty buffer, there is nothing for the next state to release.
    (waits || chart.overflow.is_some()).then_some(onward)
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
        _ if attached.pace.is_some() => None,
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
                let (run, state) =
                    (Run { position, chart, frame, event, declined }, &chart.states[transition.target as usize]);
                self.overtake(emitter, run, state, &mut sending);
                let onward = self.step(emitter, run, state, &mut sending);
                emitter.jump_then(onward.unwrap_or(declined), next);
            }
            answer(emitter, PASSED);
        }
        for (tap, block) in attached.events.iter().zip(sending).filter_map(|(tap, block)| Some((tap, block?))) {
            emitter.builder.switch_to_block(block);
            self.publish(emitter, tap);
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

    fn publish(&self, emitter: &mut Emitter, tap: &Tap) {
        let copies = span(&self.program.moves, &self.program.outputs[tap.output as usize].publish);
        copies
            .iter()
            .zip(&tap.data)
            .for_each(|(copy, (_, output, _))| self.copy(emitter, *output as u32, copy.to, copy.to_words));
    }

    /// The tap of an output event, if native code can pass that on.
    fn tap(&self, run: Run, output: u32) -> Option<&Tap> {
        self.program.attached[run.position].events.get(output as usize).filter(|tap| is_alone(self.program, tap.output))
    }

    /// Enters `state` and gives the block to go on in, unless that takes the interpreter.
    fn step(&self, emitter: &mut Emitter, run: Run, state: &State, sending: &mut [Option<Block>]) -> Option<Block> {
        let (attached, chart) = (&self.program.attached[run.position], run.chart);
        let (onward, mut sent) = (simple_step(chart, state)?, output_of(state));
        let is_copy =
            |statement: &Statement| matches!(statement, Statement::Store(_, Expr::Load(_)) | Statement::Copy { .. });
        let forwards = sent == Some(run.event) && statements(chart, state).iter().all(is_copy);
        let reports = match sent.and_then(|output| attached.requests[output as usize]) {
            Some(Request::Report { withdraws }) if attached.rule.is_some() => sent.take().map(|_| withdraws),
            _ => None,
        };
        (sent.is_none_or(|output| self.tap(run, output).is_some()) && (forwards || !attached.watched)).then_some(())?;
        let room = reports.map(|_| room_for_report(emitter, run.declined));
        emitter.algorithm(statements(chart, state), run.frame);
        if let Some((room, withdraws)) = room.zip(reports) {
            report(emitter, room, (run.position, attached, run.frame.block), withdraws);
        }
        let (onward, passed) = (emitter.constant(onward.into()), emitter.constant(PASSED as i64));
        emitter.store(onward, run.frame.block, 0);
        emitter.builder.def_var(emitter.status, passed);
        Some(sent.map_or(emitter.leave, |event| *sending[event as usize].get_or_insert_with(|| emitter.block())))
    }

    /// For a state of an enforcer of rules that passes the event on, and leads to one that may release a command. Where
    /// none is released or a monitor is stirred, it goes on with the enforcer's memory as it was.
    fn overtake(&self, emitter: &mut Emitter, run: Run, state: &State, sending: &mut [Option<Block>]) -> Option<()> {
        let Run { chart, frame, .. } = run;
        self.program.attached[run.position].rule?;
        let (retry, first) = (&chart.states[onward(chart, state)? as usize], self.tap(run, output_of(state)?)?);
        (retry.actions.is_empty() && !retry.rests() && retry.transitions.len() <= MAX_RELEASES + 1).then_some(())?;
        let stored = |statement: &Statement| match statement {
            Statement::Store(place, _) if place.area == Area::Block => Some(place.offset),
            _ => None,
        };
        let offsets: Vec<u32> = statements(chart, state).iter().map(stored).collect::<Option<_>>()?;
        let saved: Vec<Value> = offsets.iter().map(|offset| emitter.load(I64, frame.block, *offset)).collect();
        let undo = emitter.block();
        emitter.algorithm(statements(chart, state), frame);
        for transition in &retry.transitions {
            let Some(guard) = transition.guard.as_ref().filter(|guard| transition.event.is_none() && is_pure(guard))
            else {
                break;
            };
            let release = &chart.states[transition.target as usize];
            let second = output_of(release).and_then(|output| self.tap(run, output));
            let holds = emitter.condition(guard, frame);
            if simple_step(chart, release).is_none() || second.is_none_or(|second| second.overlaps(first)) {
                emitter.branch(holds, undo);
                continue;
            }
            let (fails, next) = (emitter.test(IntCC::Equal, holds, 0), emitter.block());
            emitter.branch(fails, next);
            self.publish(emitter, first);
            self.tell_receivers(emitter, first.output, undo);
            let onward = self.step(emitter, run, release, sending)?;
            emitter.jump_then(onward, next);
        }
        emitter.jump_then(undo, undo);
        offsets.into_iter().zip(saved).for_each(|(offset, value)| emitter.store(value, frame.block, offset));
        Some(())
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
