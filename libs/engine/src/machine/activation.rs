//! Delivers events and runs the blocks that get them.

use waterbear_model::{BlockId, Port, PortKind, Service};
use waterbear_st::{Interpreter, Value};

use super::{Progress, State, queue};
use crate::compile::{Behaviour, Chart, DURATION};
use crate::native::{BEGUN, Exit, Outcome};
use crate::observer::{Fault, FaultKind, Observer, Sent};
use crate::program::{ANSWER, Block, CARRIED, Output, Program, span};

/// The most words of data that queued events may carry (128 MiB).
const CARRIED_CAPACITY: usize = 1 << 24;
/// Loop rounds, calls and ECC transitions in one activation.
pub(crate) const FUEL: u32 = 10_000_000;
/// What one ECC transition costs, so that a runaway chart is stopped before it floods the queue.
pub(crate) const TRANSITION_FUEL: u32 = 100;
/// A timer's first input event. The other stops it.
const START: u32 = 0;

pub(super) struct Activation<'a, O> {
    pub(super) program: &'a Program,
    pub(super) state: &'a mut State,
    pub(super) observer: &'a mut O,
}

impl<O: Observer> Activation<'_, O> {
    pub(super) fn run(&mut self, mut budget: u64) -> Progress {
        while budget > 0 {
            // An observer may have had enough in the middle of a long chain.
            let native = self.program.native.as_deref().filter(|_| !self.observer.watching());
            let exit = native.and_then(|native| native.burst(self.program, self.state, &mut budget));
            self.pass_reports_on();
            if let Some(exit) = exit {
                self.conclude(exit);
                continue;
            } else if budget == 0 {
                break;
            }
            budget -= 1;
            if let Some(entry) = self.state.queue.pop() {
                self.deliver(entry);
                continue;
            }
            self.state.overflowing = false;
            if let Some((input, data)) = self.state.inbox.pop_front() {
                if input & ANSWER != 0 {
                    self.send_answer(input, &data);
                    continue;
                }
                self.state.carried.extend(data);
                self.deliver(input);
            } else if !self.release() && !self.settle() {
                return Progress::Idle;
            }
        }
        if self.state.queue.len() + self.state.inbox.len() + self.state.resuming.len() == 0 && !self.settle() {
            Progress::Idle
        } else {
            Progress::Busy
        }
    }

    pub(super) fn fault(&mut self, block: u32, kind: FaultKind) {
        let flat = self.program.flat();
        let block = match (block as usize).checked_sub(flat.blocks.len()) {
            Some(attached) => self.program.attached[attached].attachment.name.clone(),
            None => flat.block(BlockId(block)).name.clone(),
        };
        self.observer.fault(Fault { time: self.state.now, block, kind });
    }

    #[inline]
    pub(super) fn deliver(&mut self, entry: u32) {
        let (program, index) = (self.program, entry & !CARRIED);
        let input = &program.inputs[index as usize];
        // The connections show the event's own data for as long as it is being sampled.
        let carrier =
            (entry != index).then(|| &program.outputs[self.state.carried.pop_front().unwrap_or_default() as usize]);
        carrier.map(|output| self.swap_carried(output));
        let paused = self.state.paused.get(input.block as usize) == Some(&true);
        if paused {
            self.hold(index);
        } else if let Some(listeners) = &input.attached {
            self.sample_attached(index, listeners);
        } else {
            span(&program.moves, &input.samples).iter().for_each(|sample| sample.apply(&mut self.state.memory));
        }
        if let Some(output) = carrier {
            let words = self.swap_carried(output);
            self.state.carried.drain(..words);
        }
        match &input.attached {
            _ if paused => {}
            Some(listeners) => self.arrive_attached(index, listeners),
            None => self.arrive(index),
        }
    }

    #[inline]
    pub(super) fn count_arrival(&mut self, index: u32) {
        self.state.counters.delivered += 1;
        self.state.counts[index as usize] = self.state.counts[index as usize].wrapping_add(1);
    }

    /// Runs the block of an input event whose data has been sampled.
    #[inline]
    pub(super) fn arrive(&mut self, index: u32) {
        let (program, input) = (self.program, &self.program.inputs[index as usize]);
        self.count_arrival(index);
        let block = &program.blocks[input.block as usize];
        match &block.code.behaviour {
            Behaviour::Chart(chart) if chart.broken => self.fault(input.block, FaultKind::Broken),
            Behaviour::Chart(chart) => match program
                .native
                .as_ref()
                .and_then(|native| native.activate(program, self.state, input.block, input.event))
            {
                Some(exit) => self.conclude(exit),
                None => self.execute(input.block, chart, input.event, |activation, output| {
                    activation.send(block.first_output + output)
                }),
            },
            Behaviour::Service(service) => self.timer(input.block, *service, input.event),
            Behaviour::Inert => {
                let port =
                    Port { block: BlockId(input.block), kind: PortKind::EventInput, index: input.event as usize };
                self.observer.requested(&Sent::new(self.state, program, port));
                program.network.iter().for_each(|network| self.react(network, index));
            }
        }
    }

    /// Does what native code has left: sends the events that it recorded, and then reports or goes on.
    fn conclude(&mut self, Exit { block: id, recorded, outcome }: Exit) {
        let (block, mut at) = (&self.program.blocks[id as usize], 0);
        while at < recorded {
            let head = self.state.record[at];
            if head & BEGUN != 0 {
                match (head as u32 as usize).checked_sub(self.program.outputs.len()) {
                    Some(position) => self.take_over(position),
                    None => self.distribute(head as u32, false),
                }
                at += 1;
                continue;
            }
            // The outputs have the values of that moment for as long as the event is being sent.
            let index = block.first_output + head as u32;
            self.swap_recorded(index, at + 1);
            self.send(index);
            at += 1 + self.swap_recorded(index, at + 1);
        }
        let Behaviour::Chart(chart) = &block.code.behaviour else { return };
        let send = |activation: &mut Self, output| activation.send(block.first_output + output);
        match outcome {
            Outcome::Done => {}
            Outcome::Fault(fault) => self.fault(id, fault.into()),
            Outcome::Declined { event } => self.execute(id, chart, event, send),
            Outcome::Yielded { state, fuel } => self.proceed(id, chart, (state, None, fuel), send),
        }
    }

    fn swap_recorded(&mut self, index: u32, start: usize) -> usize {
        let publish = span(&self.program.moves, &self.program.outputs[index as usize].publish);
        let words = publish.iter().flat_map(|copy| copy.from as usize..(copy.from + copy.from_words) as usize);
        words
            .zip(&mut self.state.record[start..])
            .map(|(at, recorded)| std::mem::swap(&mut self.state.memory[at], recorded))
            .count()
    }

    /// The addresses of the sent values that an event is WITH.
    pub(super) fn sent_words<'p>(program: &'p Program, output: &Output) -> impl Iterator<Item = usize> + use<'p, O> {
        span(&program.moves, &output.publish)
            .iter()
            .flat_map(|copy| copy.to as usize..(copy.to + copy.to_words) as usize)
    }

    fn swap_carried(&mut self, output: &Output) -> usize {
        let pairs = Self::sent_words(self.program, output).zip(self.state.carried.iter_mut());
        pairs.map(|(at, carried)| std::mem::swap(&mut self.state.memory[at], carried)).count()
    }

    #[inline]
    pub(super) fn execute(&mut self, id: u32, chart: &Chart, event: u32, send: impl FnMut(&mut Self, u32)) {
        let state = self.state.memory[self.program.blocks[id as usize].base as usize] as u32;
        self.proceed(id, chart, (state, Some(event), FUEL), send);
    }

    /// Runs a chart from a state, with an event and fuel, until no transition is open. Its memory has the new state only
    /// at the end, so after a fault it is still where the event found it.
    #[inline]
    pub(super) fn proceed(
        &mut self,
        id: u32,
        chart: &Chart,
        start: (u32, Option<u32>, u32),
        mut send: impl FnMut(&mut Self, u32),
    ) {
        let block = &self.program.blocks[id as usize];
        if chart.reads_clock() {
            self.state.memory[(block.base + DURATION) as usize] = self.state.clock();
        }
        match self.transitions(block, chart, start, &mut send) {
            Ok(state) => self.state.memory[block.base as usize] = state.into(),
            Err(fault) => self.fault(id, fault.into()),
        }
        if let Some(flag) = chart.overflow
            && std::mem::take(&mut self.state.memory[(block.base + flag) as usize]) != 0
        {
            self.state.counters.overflowed += 1;
            self.fault(id, FaultKind::BufferFull);
        }
    }

    #[inline]
    fn transitions(
        &mut self,
        block: &Block,
        chart: &Chart,
        (mut state, mut event, mut fuel): (u32, Option<u32>, u32),
        send: &mut impl FnMut(&mut Self, u32),
    ) -> Result<u32, waterbear_st::Fault> {
        'chart: loop {
            for transition in &chart.states[state as usize].transitions {
                if transition.event.is_some() && transition.event != event {
                    continue;
                }
                if let Some(guard) = &transition.guard
                    && !self.interpreter(block, chart, &mut fuel).test(guard)?
                {
                    continue;
                }
                fuel = fuel.checked_sub(TRANSITION_FUEL).ok_or(waterbear_st::Fault::Runaway)?;
                (event, state) = (None, transition.target);
                for action in &chart.states[state as usize].actions {
                    if let Some(algorithm) = action.algorithm {
                        let (program, code) = (self.program, &chart.algorithms[algorithm as usize]);
                        let mut interpreter = self.interpreter(block, chart, &mut fuel);
                        match &program.memo {
                            Some(memo) => memo.run((block.base, algorithm), interpreter, code)?,
                            None => interpreter.run(code)?,
                        }
                    }
                    if let Some(output) = action.output {
                        send(self, output);
                    }
                }
                continue 'chart;
            }
            return Ok(state);
        }
    }

    #[inline]
    fn interpreter<'s>(&'s mut self, block: &Block, chart: &'s Chart, fuel: &'s mut u32) -> Interpreter<'s> {
        Interpreter {
            code: &chart.code,
            block: &mut self.state.memory[block.memory()],
            temporary: &mut self.state.temporary,
            fuel,
        }
    }

    /// A block sends an event.
    #[inline]
    pub(super) fn send(&mut self, index: u32) {
        if self.observer.defects().is_some() { self.send_badly(index) } else { self.send_soundly(index) }
    }

    /// The block keeps its own values, since they may be all the state that it has.
    #[cold]
    fn send_badly(&mut self, index: u32) {
        let (program, event) = (self.program, self.program.outputs[index as usize].port);
        let Some(mut stuck) =
            self.observer.defects().and_then(|defects| (!defects.drops(event)).then(|| defects.stuck.clone()))
        else {
            return;
        };
        let swap = |memory: &mut [u64], (output, value): &mut (Port, Value)| {
            memory[program.variable_address(*output) as usize..][..value.words.len()].swap_with_slice(&mut value.words);
        };
        stuck.retain(|(output, _)| output.block == event.block);
        stuck.iter_mut().for_each(|stuck_output| swap(&mut self.state.memory, stuck_output));
        self.send_soundly(index);
        stuck.iter_mut().rev().for_each(|stuck_output| swap(&mut self.state.memory, stuck_output));
    }

    #[inline]
    fn send_soundly(&mut self, index: u32) {
        let output = &self.program.outputs[index as usize];
        self.observer.raised(output.port);
        if !output.enforcers().is_empty() {
            return self.intercept(index);
        }
        span(&self.program.moves, &output.publish).iter().for_each(|copy| copy.apply(&mut self.state.memory));
        self.distribute(index, output.carries);
    }

    /// Tells everyone of an event whose data has been published.
    #[inline]
    pub(super) fn distribute(&mut self, index: u32, carries: bool) {
        let program = self.program;
        let output = &program.outputs[index as usize];
        let count = &mut self.state.counts[program.inputs.len() + index as usize];
        *count = count.wrapping_add(1);
        let sent = Sent::new(self.state, program, output.port);
        if !output.inner {
            self.observer.sent(&sent);
        }
        if output.exported {
            self.observer.exported(&sent);
            program.network.iter().for_each(|network| self.post(network, index));
        }
        output.monitors().iter().for_each(|monitor| self.watch(*monitor as usize, Some(output.port)));
        for &target in span(&program.targets, &output.targets) {
            if target & CARRIED == 0 && !carries {
                self.enqueue(target, output.port.block.0);
            } else {
                self.enqueue_with_data(target, index);
            }
        }
    }

    #[inline]
    pub(super) fn enqueue(&mut self, input: u32, sender: u32) {
        if self.state.queue.push(input) { self.state.counters.queued += 1 } else { self.overflow(sender) }
    }

    pub(super) fn enqueue_with_data(&mut self, target: u32, index: u32) {
        let (output, state) = (&self.program.outputs[index as usize], &mut *self.state);
        if state.queue.len().max(state.inbox.len()) >= queue::CAPACITY || state.carried.len() >= CARRIED_CAPACITY {
            return self.overflow(output.port.block.0);
        }
        state.counters.queued += 1;
        let data =
            std::iter::once(index.into()).chain(Self::sent_words(self.program, output).map(|at| state.memory[at]));
        if target & CARRIED == 0 {
            state.carried.extend(data);
            state.queue.push(target | CARRIED);
        } else {
            state.inbox.push_back((target, data.collect()));
        }
    }

    #[cold]
    fn overflow(&mut self, sender: u32) {
        self.state.counters.overflowed += 1;
        if !std::mem::replace(&mut self.state.overflowing, true) {
            self.fault(sender, FaultKind::QueueFull);
        }
    }

    /// A timer's first word is 0 while it is stopped, and otherwise one more than its deadline.
    pub(super) fn set_deadline(&mut self, id: u32, deadline: Option<u64>) -> Option<u64> {
        let deadline = deadline.map(|deadline| deadline.min(u64::MAX - 1));
        let address = self.program.base(BlockId(id));
        let word = &mut self.state.memory[address as usize];
        let old = std::mem::replace(word, deadline.map_or(0, |deadline| deadline + 1)).checked_sub(1);
        if let Some(old) = old {
            self.state.timers.remove(&(old, address));
        }
        self.state.timers.extend(deadline.map(|deadline| (deadline, address)));
        old
    }

    fn timer(&mut self, id: u32, service: Service, event: u32) {
        let block = &self.program.blocks[id as usize];
        let base = block.base as usize;
        let duration = (self.state.memory[base + block.code.inputs[0].offset as usize] as i64).max(0) as u64;
        match service {
            _ if event != START => drop(self.set_deadline(id, None)),
            Service::Cycle | Service::Delay if self.state.memory[base] != 0 => {}
            Service::Cycle if duration == 0 => self.fault(id, FaultKind::Period),
            _ => {
                self.state.memory[base + DURATION as usize] = duration;
                self.set_deadline(id, Some(self.state.now.0.saturating_add(duration)));
            }
        }
    }

    /// A cycle's next deadline counts from its last one, so it does not drift.
    pub(super) fn expire(&mut self, id: u32) {
        let Some(deadline) = self.set_deadline(id, None) else { return };
        if let Some((position, clock)) = self.program.clock_of(BlockId(id)) {
            return self.ring(position, clock, BlockId(id));
        }
        let block = &self.program.blocks[id as usize];
        if matches!(block.code.behaviour, Behaviour::Service(Service::Cycle)) {
            self.set_deadline(id, Some(deadline.saturating_add(self.state.memory[(block.base + DURATION) as usize])));
        }
        self.send(block.first_output);
    }
}
