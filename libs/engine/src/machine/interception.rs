//! Runs enforcers and monitors at the moment an event is sent.

use std::ops::Range;

use waterbear_model::{BlockId, Port, PortKind};

use super::activation::Activation;
use crate::attachment::{Alarm, Attached, ENTER, Request, Role, Tap};
use crate::compile::Behaviour;
use crate::native::{Exit, Outcome, RULE_SHIFT, Report};
use crate::observer::{Intervention, Observer, Substitute};
use crate::program::{AT_INPUT, span};

/// An event that its enforcers are deciding on.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    /// As [`crate::Program::tap_index`] gives it.
    pub(super) event: u32,
    /// The position of its data in `staged`.
    pub(super) start: usize,
    /// They have passed it on, in some form.
    pub(super) passed: bool,
}

impl<O: Observer> Activation<'_, O> {
    /// Sends a block's event through its enforcers. Its connections see nothing until it has passed them all.
    pub(super) fn intercept(&mut self, index: u32) {
        let start = self.state.staged.len();
        for copy in span(&self.program.moves, &self.program.outputs[index as usize].publish) {
            self.state.staged.extend_from_slice(&self.state.memory[copy.from as usize..][..copy.from_words as usize]);
        }
        self.submit(Offer { event: index, start, passed: false }, |activation| {
            activation.offer(index, start, 0, false)
        });
    }

    /// Returns whether the enforcers have passed the event on while `decide` ran. Its measurements go on even if they have not.
    pub(super) fn submit(&mut self, offer: Offer, decide: impl FnOnce(&mut Self)) -> bool {
        let outer = self.state.offer.replace(offer);
        decide(self);
        let passed = self.state.offer.is_some_and(|offer| offer.passed);
        if !passed && offer.event & AT_INPUT == 0 && !self.program.outputs[offer.event as usize].measured().is_empty() {
            self.pass_on(offer.event, None, false);
        }
        self.state.staged.truncate(offer.start);
        self.state.offer = outer;
        passed
    }

    /// Publishes and distributes an output event. Its commands are at `commands` in `staged`, or else stay as they were.
    /// Its measurements are the newest that its block has sent.
    fn pass_on(&mut self, index: u32, commands: Option<usize>, carries: bool) {
        let (output, state, mut offset) = (&self.program.outputs[index as usize], &mut *self.state, 0);
        let offer = state.offer.as_mut().filter(|offer| offer.event == index);
        let measurements = offer.map(|offer| (offer.passed = true, offer.start).1);
        for (at, copy) in span(&self.program.moves, &output.publish).iter().enumerate() {
            let (measured, words) = (output.measured().get(at) == Some(&true), copy.to_words as usize);
            if let Some(start) = if measured { measurements } else { commands } {
                state.memory[copy.to as usize..][..words].copy_from_slice(&state.staged[start + offset..][..words]);
            }
            offset += words;
        }
        self.distribute(index, carries || output.carries);
    }

    /// Hands an event, with its data at `start` in `staged`, to its first enforcer from `stage` on, or to its receivers.
    pub(super) fn offer(&mut self, index: u32, start: usize, stage: u32, carries: bool) {
        let (port, listeners) = match index & AT_INPUT {
            0 => (self.program.outputs[index as usize].port, &self.program.outputs[index as usize].attached),
            _ => {
                let input = &self.program.inputs[(index & !AT_INPUT) as usize];
                let (block, index) = (BlockId(input.block), input.event as usize);
                (Port { block, kind: PortKind::EventInput, index }, &input.attached)
            }
        };
        let next = listeners.iter().flat_map(|listeners| &listeners.enforcers).find(|(position, _)| *position >= stage);
        let Some(&(position, event)) = next else {
            return match index & AT_INPUT {
                0 => self.pass_on(index, Some(start), carries),
                _ => self.actuate(index & !AT_INPUT, start),
            };
        };
        let mut from = start;
        for &(input, _, words) in &self.program.attached[position as usize].events[event as usize].data {
            self.state.memory[input..input + words].copy_from_slice(&self.state.staged[from..from + words]);
            from += words;
        }
        let position = position as usize;
        match self.observer.decide(position, port, &self.state.staged[start..from]) {
            Some(events) => self.enforce(position, carries, |activation| activation.stand_in(position, &events)),
            None => self.enforce(position, carries, |activation| {
                let first = activation.state.emitted.len();
                activation.collect(position, event);
                let Attached { watched, attachment, .. } = &activation.program.attached[position];
                if *watched && !activation.is_passed_alone(first, index, start..from) {
                    let (contract, event) = (&*attachment.name, Some(port));
                    let intervention = Intervention { contract, rule: None, event, withdraws: false };
                    activation.observer.intervened(activation.state.now, intervention);
                }
            }),
        }
    }

    /// Whether `emitted` has nothing from `first` on but this event, with the data that lies at `data` in `staged`.
    fn is_passed_alone(&self, first: usize, index: u32, data: Range<usize>) -> bool {
        let staged = &self.state.staged;
        matches!(self.state.emitted[first..], [(event, at)] if event == index && staged[at..] == staged[data])
    }

    /// Gives an enforcer an input event that is none of the system's, and passes on what it sends.
    pub(super) fn prompt(&mut self, position: usize, event: u32) {
        self.enforce(position, false, |activation| activation.collect(position, event));
    }

    /// When a chain has ended, lets one command go that waits in a paced enforcer. Returns whether one has gone.
    #[inline]
    pub(super) fn settle(&mut self) -> bool {
        !self.program.paced.is_empty() && self.serve_one()
    }

    #[cold]
    fn serve_one(&mut self) -> bool {
        let program = self.program;
        let paced = program.paced.iter().filter_map(|&position| {
            let attached = &program.attached[position];
            let (pace, base) = (attached.pace.as_ref()?, program.base(BlockId(attached.block)));
            Some((position, attached.settle?, [pace.has_passed, pace.held].map(|offset| (base + offset) as usize)))
        });
        paced.clone().for_each(|(.., [has_passed, _])| self.state.memory[has_passed] = 0);
        for (position, event, [has_passed, held]) in paced {
            if self.state.memory[held] != 0 {
                self.prompt(position, event);
            }
            if self.state.memory[has_passed] != 0 {
                return true;
            }
        }
        false
    }

    /// Passes on what `emit` adds to `emitted`. When an enforcer sends several events at once, each carries its data,
    /// or the last would overwrite the others'. Those of rules do so only if they have a value in common.
    fn enforce(&mut self, position: usize, carries: bool, emit: impl FnOnce(&mut Self)) {
        let (first, staged) = (self.state.emitted.len(), self.state.staged.len());
        emit(self);
        let (last, attached) = (self.state.emitted.len(), &self.program.attached[position]);
        let carries = carries || last - first > 1 && (attached.rule.is_none() || self.overlap(attached, first));
        for at in first..last {
            let (index, start) = self.state.emitted[at];
            self.offer(index, start, position as u32 + 1, carries);
        }
        self.state.emitted.truncate(first);
        self.state.staged.truncate(staged);
    }

    /// Whether any two of the events in `emitted`, from `first` on, overlap.
    fn overlap(&self, attached: &Attached, first: usize) -> bool {
        let tap = |(index, _): &(u32, usize)| attached.events.iter().find(|tap| tap.output == *index);
        let taps = |from: usize| self.state.emitted[from..].iter().filter_map(tap);
        taps(first).zip(first + 1..).any(|(earlier, next)| taps(next).any(|later| later.overlaps(earlier)))
    }

    /// Goes on with an enforcer of rules where its native code has stopped.
    pub(super) fn take_over(&mut self, position: usize) {
        let handover = self.state.handover;
        let exit = handover.exit(self.program.attached[position].block);
        self.go_on(position, exit, handover.passed);
    }

    /// Passes on what an enforcer has recorded after the first words, and what it goes on to send.
    pub(super) fn go_on(&mut self, position: usize, exit: Exit, passed: usize) {
        self.enforce(position, false, |activation| activation.collect_rest(position, exit, passed));
    }

    /// Whether an enforcer is one of rules, and may be run without asking the observer first.
    pub(super) fn has_native_rules(&self, position: usize) -> bool {
        let attached = &self.program.attached[position];
        self.program.native.is_some() && attached.rule.is_some() && attached.pace.is_none() && !self.observer.watching()
    }

    /// Whether an enforcer's native code has ended after sending this one event.
    pub(super) fn has_sent_only(&self, exit: &Exit, event: u32, tap: &Tap) -> bool {
        matches!(exit.outcome, Outcome::Done)
            && exit.recorded == 1 + tap.data.iter().map(|(.., words)| words).sum::<usize>()
            && self.state.spare_record[0] == u64::from(event)
    }

    /// Tells the observer of the interventions that native code has noted.
    #[inline]
    pub(super) fn pass_reports_on(&mut self) {
        for at in 0..std::mem::take(&mut self.state.reported) {
            let Report { position, rule, withdraws } = self.state.reports[at];
            let contract = &self.program.attached[position].attachment.name;
            let intervention = Intervention { contract, rule: Some(rule), event: None, withdraws: withdraws != 0 };
            self.observer.intervened(self.state.now, intervention);
        }
    }

    /// Runs an attachment as far as its native code goes, which records its events in `spare_record`.
    #[inline]
    pub(super) fn start_attached(&mut self, position: usize, event: u32) -> Exit {
        let (program, block) = (self.program, self.program.attached[position].block);
        for (probe, copy) in program.probes(position) {
            let word = self.state.memory[(program.base(probe.block) + probe.offset) as usize];
            self.state.memory[(program.base(BlockId(block)) + copy) as usize] = word;
        }
        let exit = program.native.as_ref().and_then(|native| {
            std::mem::swap(&mut self.state.record, &mut self.state.spare_record);
            let exit = native.activate(program, self.state, block, event);
            std::mem::swap(&mut self.state.record, &mut self.state.spare_record);
            exit
        });
        exit.unwrap_or(Exit { block, recorded: 0, outcome: Outcome::Declined { event } })
    }

    /// Goes through an attachment's records from the word `at` on, and interprets what native code has left. `send` gets
    /// each output event that is not meant for the machine. Its data is in the block's outputs, or else at the given
    /// position in `spare_record`.
    fn finish_attached(
        &mut self,
        position: usize,
        (exit, mut at): (Exit, usize),
        mut send: impl FnMut(&mut Self, usize, Option<usize>),
    ) {
        let (program, attached) = (self.program, &self.program.attached[position]);
        let code = &program.blocks[attached.block as usize].code;
        let Behaviour::Chart(chart) = &code.behaviour else { return };
        let mut deliver = |activation: &mut Self, output: u32, recorded| match attached.requests[output as usize] {
            Some(request) => activation.grant(position, request, recorded),
            None => send(activation, output as usize, recorded),
        };
        while at < exit.recorded {
            let output = self.state.spare_record[at] as u32;
            deliver(self, output, Some(at + 1));
            let with = code.ty.signature.event_outputs[output as usize].with.iter();
            at += 1 + with.map(|data| code.outputs[*data].ty.words() as usize).sum::<usize>();
        }
        let interpreted = |activation: &mut Self, output| deliver(activation, output, None);
        match exit.outcome {
            Outcome::Done => {}
            Outcome::Fault(fault) => self.fault(attached.block, fault.into()),
            Outcome::Declined { event } => self.execute(attached.block, chart, event, interpreted),
            Outcome::Yielded { state, fuel } => self.proceed(attached.block, chart, (state, None, fuel), interpreted),
        }
    }

    /// `recorded` is the position that follows the request in `spare_record`, if it is there.
    fn grant(&mut self, position: usize, request: Request, recorded: Option<usize>) {
        match request {
            Request::Start(clock) => self.start_clock(position, clock),
            Request::Stop(clock) => self.stop_clock(position, clock),
            Request::Report { withdraws } => {
                let Attached { attachment, block, rule, .. } = &self.program.attached[position];
                let base = self.program.blocks[*block as usize].base;
                let rule = rule.map(|offset| match recorded {
                    Some(at) => (self.state.spare_record[at - 1] >> RULE_SHIFT) as usize,
                    None => self.state.memory[(base + offset) as usize] as usize,
                });
                let intervention = Intervention { contract: &attachment.name, rule, event: None, withdraws };
                self.observer.intervened(self.state.now, intervention);
            }
        }
    }

    /// Runs an enforcer, and adds what it sends to `emitted`.
    pub(super) fn collect(&mut self, position: usize, event: u32) {
        let exit = self.start_attached(position, event);
        self.collect_rest(position, exit, 0);
    }

    fn collect_rest(&mut self, position: usize, exit: Exit, passed: usize) {
        let attached = &self.program.attached[position];
        self.finish_attached(position, (exit, passed), |activation, output, mut recorded| {
            let (Some(tap), state) = (attached.events.get(output), &mut *activation.state) else { return };
            state.emitted.push((tap.output, state.staged.len()));
            for &(_, output, words) in &tap.data {
                let data = recorded.map_or(&state.memory[output..], |at| &state.spare_record[at..]);
                state.staged.extend_from_slice(&data[..words]);
                recorded = recorded.map(|at| at + words);
            }
        });
    }

    /// Adds some of an enforcer's events to `emitted`, with the data that it last got or began with.
    fn stand_in(&mut self, position: usize, events: &[Substitute]) {
        let (program, state) = (self.program, &mut *self.state);
        for substitute in events {
            let output = program.tap_index(substitute.event);
            let Some(tap) = program.attached[position].events.iter().find(|tap| tap.output == output) else { continue };
            state.emitted.push((output, state.staged.len()));
            for (at, &(input, _, words)) in tap.data.iter().enumerate() {
                let source = if substitute.withdraws(at) { &program.initial } else { &state.memory };
                state.staged.extend_from_slice(&source[input..input + words]);
            }
        }
    }

    /// Tells a monitor of an event, or without one that it is put in place.
    pub(super) fn watch(&mut self, position: usize, event: Option<Port>) {
        let attached = &self.program.attached[position];
        let Behaviour::Chart(chart) = &self.program.blocks[attached.block as usize].code.behaviour else { return };
        let Some(wiring) = &attached.attachment.wiring else {
            attached.samples.iter().for_each(|sample| sample.apply(&mut self.state.memory));
            return self.execute(attached.block, chart, 0, |activation, output| {
                activation.announce(attached, output == 0);
            });
        };
        let signature = &self.program.blocks[attached.block as usize].code.ty.signature;
        let triggered = wiring.triggers.iter().filter(|trigger| Some(trigger.0) == event).map(|trigger| trigger.1);
        for input in triggered.chain(wiring.init.filter(|_| event.is_none())) {
            let samples = attached.samples.iter().zip(&wiring.inputs);
            for (sample, _) in samples.filter(|(_, target)| signature.event_inputs[input].with.contains(target)) {
                sample.apply(&mut self.state.memory);
            }
            self.run_monitor(position, input as u32);
        }
    }

    /// Gives a wired monitor an input event.
    pub(super) fn run_monitor(&mut self, position: usize, event: u32) {
        let attached = &self.program.attached[position];
        let Some(wiring) = &attached.attachment.wiring else { return };
        let exit = self.start_attached(position, event);
        self.finish_attached(position, (exit, 0), |activation, output, _| {
            activation.hear_monitor(attached, wiring.alarm, output)
        });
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
            self.announce(attached, violated);
        }
    }

    fn announce(&mut self, monitor: &Attached, violated: bool) {
        let (now, name) = (self.state.now, &monitor.attachment.name);
        self.state.breaches += u64::from(monitor.assumed && violated);
        if monitor.assumed {
            self.observer.assumption(now, name, violated)
        } else {
            self.observer.goal(now, name, violated)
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
        attached.samples.iter().for_each(|sample| sample.apply(&mut self.state.memory));
        if let Some(event) = self.event_named(position, ENTER) {
            self.prompt(position, event);
        }
    }

    /// As [`Self::enter`], in a plant that is already running.
    pub(super) fn resume(&mut self, position: usize) {
        let (program, attached) = (self.program, &self.program.attached[position]);
        let resumption = &attached.attachment.resumption;
        for monitor in resumption.rearms.iter().filter_map(|goal| Some(&program.attached[program.monitor(goal)?])) {
            let alarm = (program.blocks[monitor.block as usize].base + monitor.alarm) as usize;
            if monitor.attachment.wiring.as_ref().is_some_and(|wiring| wiring.rearmable)
                && std::mem::take(&mut self.state.memory[alarm]) != 0
            {
                self.announce(monitor, false);
            }
        }
        let Some(state) = resumption.state(program, &self.state.memory) else { return self.enter(position) };
        attached.samples.iter().for_each(|sample| sample.apply(&mut self.state.memory));
        self.state.memory[program.blocks[attached.block as usize].base as usize] = state;
    }
}
