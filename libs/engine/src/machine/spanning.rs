//! Enforcers and monitors whose ports lie on several devices, and which are therefore driven from outside the machine.

use std::ops::Range;

use waterbear_model::{Port, PortKind};

use super::Machine;
use crate::attachment::{Attachment, GATHER, Role, SETTLE, TOGGLE};
use crate::observer::Observer;
use crate::program::Program;

impl Program {
    /// The names of an attachment's [`TOGGLE`] events.
    pub fn toggles(&self, position: usize) -> impl Iterator<Item = &str> {
        let events = self.attached[position].attachment.ty.interface.event_inputs.iter();
        let is_spanning = self.is_spanning_enforcer(position);
        events.map(|event| &*event.name).filter(move |name| is_spanning && name.starts_with(TOGGLE))
    }

    fn is_spanning_enforcer(&self, position: usize) -> bool {
        let attachment = &self.attached[position].attachment;
        attachment.role == Role::Enforcer
            && attachment.ty.interface.event_inputs.iter().any(|event| event.name == GATHER)
    }

    /// The position of the enforcer of this name, in any letter case.
    pub fn enforcer(&self, name: &str) -> Option<usize> {
        self.attachments().position(|other| other.role == Role::Enforcer && other.name.eq_ignore_ascii_case(name))
    }

    /// The position of the monitor of the `order` whose name has these letters and digits.
    pub fn order(&self, name: &str) -> Option<usize> {
        let key = |name: &str| name.replace(|c: char| !c.is_ascii_alphanumeric(), "").to_uppercase();
        let is_meant =
            |(position, other): &(usize, &Attachment)| self.is_order(*position) && key(&other.name) == key(name);
        self.attachments().enumerate().find(is_meant).map(|(position, _)| position)
    }

    /// Whether an attachment is the monitor of an `order`, whose ECC state is the position of the step that is due.
    pub fn is_order(&self, position: usize) -> bool {
        let states = self.resting_states(self.attached_block(position));
        let is_step = |(state, name): &(u64, &str)| *name == format!("Due{}", state + 1);
        self.attached[position].attachment.role == Role::Monitor && states.iter().all(is_step)
    }

    /// Where in its image the enforcer at a position has the words that a port's source has last offered to it.
    pub fn wanted_words(&self, position: usize, port: Port) -> Option<Range<usize>> {
        let attached = &self.attached[position];
        let sample = attached.samples.get(attached.attachment.data.iter().position(|other| *other == port)?)?;
        let start = (sample.to - self.base(self.attached_block(position))) as usize;
        Some(start..start + sample.to_words as usize)
    }

    /// The addresses of the words that goals read for these ports.
    fn read_words<'a>(&'a self, ports: &'a [Port]) -> impl Iterator<Item = usize> + 'a {
        ports.iter().flat_map(|port| (self.address(*port) as usize..).take(self.type_of(*port).words() as usize))
    }
}

impl Machine {
    /// Gives the enforcer at a position the input event of this name, if it has one. What it sends starts a chain.
    pub fn prompt(&mut self, position: usize, event: &str, observer: &mut impl Observer) {
        let mut activation = self.activation(observer);
        activation.event_named(position, event).into_iter().for_each(|event| activation.prompt(position, event));
    }

    /// Sets the Boolean variable at an address.
    pub fn set_flag(&mut self, address: usize, value: bool) {
        self.set_word(address, value.into());
    }

    /// Sets the variable of one word at an address.
    pub fn set_word(&mut self, address: usize, word: u64) {
        self.state.memory[address] = word;
    }

    /// Shows the attachment at a position the present values, as at a cold start.
    pub fn enter(&mut self, position: usize, observer: &mut impl Observer) {
        self.activation(observer).enter(position);
    }

    /// The words of what [`Self::read`] gives for these ports.
    pub fn words_of(&self, ports: &[Port]) -> Vec<u64> {
        self.program.read_words(ports).map(|address| self.state.memory[address]).collect()
    }

    /// Gives ports the words that [`Self::words_of`] gave on another machine, unless there are too few or too many.
    pub fn take_words(&mut self, ports: &[Port], words: &[u64]) {
        if self.program.read_words(ports).count() == words.len() {
            self.program.read_words(ports).zip(words).for_each(|(address, word)| self.state.memory[address] = *word);
        }
    }

    /// Tells the monitors of an event that has come on another machine.
    pub fn overhear(&mut self, event: Port, observer: &mut impl Observer) {
        let program = self.program.clone();
        let mut activation = self.activation(observer);
        program.monitors_of(event).iter().for_each(|monitor| activation.watch(*monitor as usize, Some(event)));
    }

    /// Gives an enforcer, for each port on a device, the words that its source wants. `wanted` has those.
    pub fn want(&mut self, position: usize, wanted: impl Fn(Port) -> Option<Vec<u64>>) {
        self.fill(position, PortKind::Input, wanted);
    }

    /// The words that a port's source has last offered to the enforcer at a position.
    pub fn wanted(&self, position: usize, port: Port) -> Option<Vec<u64>> {
        Some(self.image(self.program.attached_block(position))[self.program.wanted_words(position, port)?].to_vec())
    }

    /// Gives an enforcer an event as if its source had sent it with these values. What it passes on starts a chain.
    pub fn offer_again(
        &mut self,
        position: usize,
        event: Port,
        values: &[(Port, Vec<u64>)],
        observer: &mut impl Observer,
    ) {
        self.want(position, |port| values.iter().find(|(given, _)| *given == port).map(|(_, words)| words.clone()));
        if let Some(input) = self.program.attachment(position).events.iter().position(|other| *other == event) {
            self.activation(observer).prompt(position, input as u32);
        }
    }

    /// The position of the step that is due, if the attachment at a position is the monitor of an `order`.
    pub fn due(&self, position: usize) -> Option<u64> {
        self.program.is_order(position).then(|| self.image(self.program.attached_block(position))[0])
    }

    /// Makes a step due in the monitor of an `order`, and takes its alarm back without a word.
    pub fn set_due(&mut self, position: usize, step: u64) {
        let base = self.program.base(self.program.attached_block(position));
        self.state.memory[base as usize] = step;
        self.state.memory[(base + self.program.attached[position].alarm) as usize] = 0;
    }

    fn fill(&mut self, position: usize, kind: PortKind, words: impl Fn(Port) -> Option<Vec<u64>>) {
        let attached = &self.program.attached[position];
        let block = &self.program.blocks[attached.block as usize];
        let variables = if kind == PortKind::Input { &block.code.inputs } else { &block.code.outputs };
        for (port, variable) in attached.attachment.data.iter().zip(variables) {
            if let Some(words) = words(*port).filter(|words| words.len() == variable.ty.words() as usize) {
                self.state.memory[(block.base + variable.offset) as usize..][..words.len()].copy_from_slice(&words);
            }
        }
    }

    /// One device has restarted alone. The enforcers and the timed monitors that it has a part in see its new values.
    pub(super) fn notice_restart(&mut self, device: &str, observer: &mut impl Observer) {
        let program = self.program.clone();
        let is_here = |port: &Port| program.flat().device_of(port.block) == device;
        for (position, attachment) in program.attachments().enumerate() {
            if program.runs_on(position, device) || !attachment.data.iter().any(is_here) {
                continue;
            } else if attachment.role == Role::Enforcer {
                let memory = self.state.memory.clone();
                let fresh = |port| is_here(&port).then(|| program.read_words(&[port]).map(|at| memory[at]).collect());
                [PortKind::Input, PortKind::Output].into_iter().for_each(|kind| self.fill(position, kind, fresh));
                self.prompt(position, SETTLE, observer);
            } else if attachment.has_clocks() {
                self.enter(position, observer);
            }
        }
    }
}
