//! Runs enforcers and monitors at the moment an event is sent.

use waterbear_model::{Port, PortKind};

use super::activation::Activation;
use crate::attachment::{Alarm, Attached, ENTER, Role};
use crate::compile::Behaviour;
use crate::observer::{Observer, Substitute};
use crate::program::span;

impl<O: Observer> Activation<'_, O> {
    /// Sends a block's event through its enforcers. Its connections see nothing until it has passed them all.
    pub(super) fn intercept(&mut self, index: u32) {
        let start = self.state.staged.len();
        for own in span(&self.program.moves, &self.program.outputs[index as usize].publish) {
            self.state.staged.extend_from_slice(&self.state.memory[own.from as usize..][..own.from_words as usize]);
        }
        self.offer(index, start, 0, false);
        self.state.staged.truncate(start);
    }

    /// Hands an event, with its data at `start` in `staged`, to its first enforcer from `stage` on, or to its receivers.
    pub(super) fn offer(&mut self, index: u32, start: usize, stage: u32, carries: bool) {
        let output = &self.program.outputs[index as usize];
        let Some(&(position, event)) = output.enforcers().iter().find(|(position, _)| *position >= stage) else {
            for (at, word) in Self::sent_words(self.program, output).zip(&self.state.staged[start..]) {
                self.state.memory[at] = *word;
            }
            return self.distribute(index, carries || output.carries);
        };
        let mut from = start;
        for &(input, _, words) in &self.program.attached[position as usize].events[event as usize].data {
            self.state.memory[input..input + words].copy_from_slice(&self.state.staged[from..from + words]);
            from += words;
        }
        let position = position as usize;
        match self.observer.decide(position, output.port, &self.state.staged[start..from]) {
            Some(events) => self.enforce(position, carries, |own| own.stand_in(position, &events)),
            None => self.enforce(position, carries, |own| own.collect(position, event)),
        }
    }

    /// Passes on what `emit` adds to `emitted`. When an enforcer sends several events at once, each carries its data,
    /// or the last would overwrite the others'.
    fn enforce(&mut self, position: usize, carries: bool, emit: impl FnOnce(&mut Self)) {
        let (first, staged) = (self.state.emitted.len(), self.state.staged.len());
        emit(self);
        let last = self.state.emitted.len();
        for at in first..last {
            let (index, start) = self.state.emitted[at];
            self.offer(index, start, position as u32 + 1, carries || last - first > 1);
        }
        self.state.emitted.truncate(first);
        self.state.staged.truncate(staged);
    }

    /// Runs an enforcer, and adds what it sends to `emitted`.
    pub(super) fn collect(&mut self, position: usize, event: u32) {
        let attached = &self.program.attached[position];
        let Behaviour::Chart(chart) = &self.program.blocks[attached.block as usize].code.behaviour else { return };
        self.execute(attached.block, chart, event, |activation, output| {
            let (tap, state) = (&attached.events[output as usize], &mut *activation.state);
            state.emitted.push((tap.output, state.staged.len()));
            for &(_, output, words) in &tap.data {
                state.staged.extend_from_slice(&state.memory[output..output + words]);
            }
        });
    }

    /// Adds some of an enforcer's events to `emitted`, with the data that it last got or began with.
    fn stand_in(&mut self, position: usize, events: &[Substitute]) {
        let (program, state) = (self.program, &mut *self.state);
        for own in events {
            let output = program.event_index(own.event);
            let Some(tap) = program.attached[position].events.iter().find(|tap| tap.output == output) else { continue };
            state.emitted.push((output, state.staged.len()));
            for (at, &(input, _, words)) in tap.data.iter().enumerate() {
                let source = if own.withdraws(at) { &program.initial } else { &state.memory };
                state.staged.extend_from_slice(&source[input..input + words]);
            }
        }
    }

    /// Tells a monitor of an event, or without one that it is put in place.
    pub(super) fn watch(&mut self, position: usize, event: Option<Port>) {
        let attached = &self.program.attached[position];
        let Behaviour::Chart(chart) = &self.program.blocks[attached.block as usize].code.behaviour else { return };
        let Some(wiring) = &attached.attachment.wiring else {
            attached.samples.iter().for_each(|own| own.apply(&mut self.state.memory));
            return self.execute(attached.block, chart, 0, |activation, output| {
                activation.observer.goal(activation.state.now, &attached.attachment.name, output == 0);
            });
        };
        let signature = &self.program.blocks[attached.block as usize].code.ty.signature;
        let triggered = wiring.triggers.iter().filter(|own| Some(own.0) == event).map(|own| own.1);
        for input in triggered.chain(wiring.init.filter(|_| event.is_none())) {
            let samples = attached.samples.iter().zip(&wiring.inputs);
            for (sample, _) in samples.filter(|own| signature.event_inputs[input].with.contains(own.1)) {
                sample.apply(&mut self.state.memory);
            }
            self.execute(attached.block, chart, input as u32, |activation, output| {
                activation.hear_monitor(attached, wiring.alarm, output as usize)
            });
        }
    }

    /// A wired monitor sends an output event, which may change its verdict.
    fn hear_monitor(&mut self, attached: &Attached, alarm: Alarm, event: usize) {
        let (block, memory) = (&self.program.blocks[attached.block as usize], &mut self.state.memory);
        let violated = match alarm {
            Alarm::Output(output) if block.code.ty.signature.event_outputs[event].with.contains(&output) => {
                memory[(block.base + block.code.outputs[output].offset) as usize] != 0
            }
            Alarm::Events { raise, clear } if raise == event || clear == Some(event) => raise == event,
            _ => return,
        };
        if std::mem::replace(&mut memory[(block.base + attached.alarm) as usize], violated.into())
            != u64::from(violated)
        {
            self.observer.goal(self.state.now, &attached.attachment.name, violated);
        }
    }

    pub(super) fn event_named(&self, position: usize, name: &str) -> Option<u32> {
        let block = &self.program.blocks[self.program.attached[position].block as usize];
        block.code.ty.signature.find(PortKind::EventInput, name).map(|event| event as u32)
    }

    /// Lets a new attachment see the plant's present values. Later ones enter first, as they get what earlier ones send.
    pub(super) fn enter(&mut self, position: usize) {
        let attached = &self.program.attached[position];
        if attached.silent {
            return;
        } else if attached.attachment.role == Role::Monitor {
            return self.watch(position, None);
        }
        attached.samples.iter().for_each(|own| own.apply(&mut self.state.memory));
        if let Some(event) = self.event_named(position, ENTER) {
            self.enforce(position, false, |own| own.collect(position, event));
        }
    }

    /// As [`Self::enter`], in a plant that is already running.
    pub(super) fn resume(&mut self, position: usize) {
        let (program, attached) = (self.program, &self.program.attached[position]);
        let resumption = &attached.attachment.resumption;
        for monitor in resumption.rearms.iter().filter_map(|goal| Some(&program.attached[program.monitor(goal)?])) {
            let alarm = (program.blocks[monitor.block as usize].base + monitor.alarm) as usize;
            if monitor.attachment.wiring.as_ref().is_some_and(|own| own.rearmable)
                && std::mem::take(&mut self.state.memory[alarm]) != 0
            {
                self.observer.goal(self.state.now, &monitor.attachment.name, false);
            }
        }
        let Some(state) = resumption.state(program, &self.state.memory) else { return self.enter(position) };
        attached.samples.iter().for_each(|own| own.apply(&mut self.state.memory));
        self.state.memory[program.blocks[attached.block as usize].base as usize] = state;
    }
}
