//! Enforcers and monitors whose ports lie on several devices, and which are therefore driven from outside the machine.

use waterbear_model::{Port, PortKind};

use super::Machine;
use crate::attachment::{GATHER, Role, SETTLE, TOGGLE};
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
        self.state.memory[address] = value.into();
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
        let attached = &self.program.attached[position];
        let sample = attached.samples.get(attached.attachment.data.iter().position(|other| *other == port)?)?;
        Some(self.state.memory[sample.to as usize..][..sample.to_words as usize].to_vec())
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
