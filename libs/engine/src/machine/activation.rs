//! Delivers events and runs the blocks that get them.

use waterbear_model::{BlockId, Service};
use waterbear_st::Interpreter;

use super::{Progress, State};
use crate::compile::{Behaviour, Chart, DURATION};
use crate::observer::{Fault, FaultKind, Observer, Sent};
use crate::program::{Block, CARRIED, Output, Program, span};

/// The most events that may wait in the queue, and the most that may wait to enter it from other resources.
const QUEUE_CAPACITY: usize = 1 << 20;
/// The most words of data that queued events may carry (128 MiB).
const CARRIED_CAPACITY: usize = 1 << 24;
/// Loop rounds, calls and ECC transitions in one activation.
const FUEL: u32 = 10_000_000;
/// What one ECC transition costs, so that a runaway chart is stopped before it floods the queue.
const TRANSITION_FUEL: u32 = 100;
/// A timer's first input event. The other stops it.
const START: u32 = 0;

pub(super) struct Activation<'a, O> {
    pub(super) program: &'a Program,
    pub(super) state: &'a mut State,
    pub(super) observer: &'a mut O,
}

impl<O: Observer> Activation<'_, O> {
    pub(super) fn run(&mut self, budget: u64) -> Progress {
        for _ in 0..budget {
            if let Some(entry) = self.state.queue.pop_front() {
                self.deliver(entry);
                continue;
            }
            self.state.overflowing = false;
            let Some((input, data)) = self.state.inbox.pop_front() else { return Progress::Idle };
            self.state.carried.extend(data);
            self.deliver(input);
        }
        if self.state.queue.is_empty() && self.state.inbox.is_empty() { Progress::Idle } else { Progress::Busy }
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
    fn deliver(&mut self, entry: u32) {
        let program = self.program;
        let input = &program.inputs[(entry & !CARRIED) as usize];
        self.state.counters.delivered += 1;
        let sample = |memory: &mut [u64]| span(&program.moves, &input.samples).iter().for_each(|own| own.apply(memory));
        if entry & CARRIED == 0 {
            sample(&mut self.state.memory);
        } else {
            // The connections show the event's own data for as long as it is being sampled.
            let output = &program.outputs[self.state.carried.pop_front().unwrap_or_default() as usize];
            self.swap_carried(output);
            sample(&mut self.state.memory);
            let words = self.swap_carried(output);
            self.state.carried.drain(..words);
        }
        let block = &program.blocks[input.block as usize];
        match &block.code.behaviour {
            Behaviour::Chart(chart) => {
                self.execute(input.block, chart, input.event, |activation, output| {
                    activation.send(block.first_output + output)
                });
            }
            Behaviour::Relay(outputs) => self.send(block.first_output + outputs[input.event as usize]),
            Behaviour::Service(service) => self.timer(input.block, *service, input.event),
            Behaviour::Inert => {}
        }
    }

    /// The addresses of the sent values that an event is WITH.
    pub(super) fn sent_words<'p>(program: &'p Program, output: &Output) -> impl Iterator<Item = usize> + use<'p, O> {
        span(&program.moves, &output.publish).iter().flat_map(|own| own.to as usize..(own.to + own.to_words) as usize)
    }

    fn swap_carried(&mut self, output: &Output) -> usize {
        let pairs = Self::sent_words(self.program, output).zip(self.state.carried.iter_mut());
        pairs.map(|(at, carried)| std::mem::swap(&mut self.state.memory[at], carried)).count()
    }

    /// Runs a chart until no transition is open. After a fault it is back in the state where the event found it.
    #[inline]
    pub(super) fn execute(&mut self, id: u32, chart: &Chart, event: u32, mut send: impl FnMut(&mut Self, u32)) {
        let block = &self.program.blocks[id as usize];
        let before = self.state.memory[block.base as usize];
        if chart.reads_clock {
            self.state.memory[(block.base + DURATION) as usize] = self.state.now.0;
        }
        if let Err(fault) = self.transitions(block, chart, event, &mut send) {
            self.state.memory[block.base as usize] = before;
            self.fault(id, fault.into());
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
        event: u32,
        send: &mut impl FnMut(&mut Self, u32),
    ) -> Result<(), waterbear_st::Fault> {
        let (mut event, mut fuel) = (Some(event), FUEL);
        let mut state = &chart.states[self.state.memory[block.base as usize] as usize];
        'chart: loop {
            for transition in &state.transitions {
                if transition.event.is_some() && transition.event != event {
                    continue;
                }
                if let Some(guard) = &transition.guard
                    && !self.interpreter(block, chart, &mut fuel).test(guard)?
                {
                    continue;
                }
                fuel = fuel.checked_sub(TRANSITION_FUEL).ok_or(waterbear_st::Fault::Runaway)?;
                (event, state) = (None, &chart.states[transition.target as usize]);
                self.state.memory[block.base as usize] = transition.target.into();
                for action in &state.actions {
                    if let Some(algorithm) = action.algorithm {
                        self.interpreter(block, chart, &mut fuel).run(&chart.algorithms[algorithm as usize])?;
                    }
                    if let Some(output) = action.output {
                        send(self, output);
                    }
                }
                continue 'chart;
            }
            return Ok(());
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
        let output = &self.program.outputs[index as usize];
        self.observer.raised(output.port);
        if !output.enforcers.is_empty() {
            return self.intercept(index);
        }
        span(&self.program.moves, &output.publish).iter().for_each(|own| own.apply(&mut self.state.memory));
        self.distribute(index, output.carries);
    }

    /// Tells everyone of an event whose data has been published.
    #[inline]
    pub(super) fn distribute(&mut self, index: u32, carries: bool) {
        let program = self.program;
        let output = &program.outputs[index as usize];
        if !output.inner {
            self.observer.sent(&Sent { time: self.state.now, port: output.port, program, memory: &self.state.memory });
        }
        output.monitors.iter().for_each(|monitor| self.watch(*monitor as usize));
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
        if self.state.queue.len() >= QUEUE_CAPACITY {
            return self.overflow(sender);
        }
        self.state.counters.queued += 1;
        self.state.queue.push_back(input);
    }

    fn enqueue_with_data(&mut self, target: u32, index: u32) {
        let (output, state) = (&self.program.outputs[index as usize], &mut *self.state);
        if state.queue.len().max(state.inbox.len()) >= QUEUE_CAPACITY || state.carried.len() >= CARRIED_CAPACITY {
            return self.overflow(output.port.block.0);
        }
        state.counters.queued += 1;
        let data =
            std::iter::once(index.into()).chain(Self::sent_words(self.program, output).map(|at| state.memory[at]));
        if target & CARRIED == 0 {
            state.carried.extend(data);
            state.queue.push_back(target | CARRIED);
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
    fn set_deadline(&mut self, id: u32, deadline: Option<u64>) -> Option<u64> {
        let deadline = deadline.map(|deadline| deadline.min(u64::MAX - 1));
        let word = &mut self.state.memory[self.program.blocks[id as usize].base as usize];
        let old = std::mem::replace(word, deadline.map_or(0, |deadline| deadline + 1)).checked_sub(1);
        if let Some(old) = old {
            self.state.timers.remove(&(old, id));
        }
        self.state.timers.extend(deadline.map(|deadline| (deadline, id)));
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
        let block = &self.program.blocks[id as usize];
        let Some(deadline) = self.set_deadline(id, None) else { return };
        if matches!(block.code.behaviour, Behaviour::Service(Service::Cycle)) {
            self.set_deadline(id, Some(deadline.saturating_add(self.state.memory[(block.base + DURATION) as usize])));
        }
        self.send(block.first_output);
    }
}
