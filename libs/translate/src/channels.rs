//! Messages from publishers to their subscribers.
//!
//! The circuit knows whether any are under way, and their values for as long as they all have the same. Once they differ, each
//! may bring any value, until none is left. A message may also have been sent where the engine would not, or be lost.

use std::collections::BTreeMap;

use waterbear_circuit::Lit;
use waterbear_engine::{Endpoint, Program};
use waterbear_explore::Model;
use waterbear_model::Port;

use crate::chain::Chain;
use crate::memory::{Cell, Passage};
use crate::word::Word;

/// The model's subscribers that have a publisher, by their events.
pub(crate) fn subscribers(model: &Model) -> BTreeMap<Port, &Endpoint> {
    let all = model.program.boundary().channels.iter().map(|channel| &channel.subscriber);
    all.filter(|end| model.kept[end.event.block.index()]).map(|end| (end.event, end)).collect()
}

/// The cells for a subscriber's output in the messages to it.
pub(crate) fn message_cells(program: &Program, output: Port) -> impl Iterator<Item = Cell> + use<> {
    (program.variable_address(output)..).take(program.type_of(output).words() as usize).map(Cell::Message)
}

impl Chain<'_> {
    /// A block without behaviour has got this event, which may be a publisher's request.
    pub(crate) fn publish(&mut self, request: Port) {
        let (model, program) = (self.plan.model, self.program);
        let channels = program.boundary().channels.iter().filter(|channel| channel.publisher.event == request);
        for channel in channels.filter(|channel| model.kept[channel.subscriber.event.block.index()]) {
            let (event, mut differences) = (channel.subscriber.event, Vec::new());
            let values =
                channel.subscriber.data.iter().enumerate().filter(|(_, to)| model.slice.depends_on(program, **to));
            for (position, to) in values {
                let from =
                    channel.publisher.data.get(position).filter(|from| program.type_of(**from) == program.type_of(*to));
                let words = match from {
                    Some(from) => self.read(program.address(*from), program.type_of(*from).words()),
                    None => self.memory.anything(program.type_of(*to)),
                };
                for (cell, word) in message_cells(program, *to).zip(words) {
                    let [earlier, later] = [&self.memory.read(cell), &word].map(|word| self.memory.builder.bits(word));
                    differences.push(!self.memory.builder.is_equal(&earlier, &later));
                    self.memory.write(cell, word);
                }
            }
            differences.push(self.memory.flag(Cell::Mixed(event)));
            let (differs, is_waiting) =
                (self.memory.builder.any(&differences), self.memory.flag(Cell::Waiting(Passage::Channel, event)));
            let is_mixed = self.memory.builder.and(is_waiting, differs);
            self.memory.write(Cell::Mixed(event), Word::flag(is_mixed));
            self.set_off(Passage::Channel, event);
        }
    }

    /// A message reaches the subscriber with this event. Returns the condition under which one was under way.
    pub(crate) fn indicate(&mut self, event: Port) -> Lit {
        let (model, program) = (self.plan.model, self.program);
        let (is_waiting, is_mixed) = (self.take(Passage::Channel, event), self.memory.flag(Cell::Mixed(event)));
        let Some(subscriber) = subscribers(model).remove(&event) else { return Lit::FALSE };
        for output in subscriber.data.iter().copied().filter(|output| model.slice.depends_on(program, *output)) {
            let mut words = self.memory.anything(program.type_of(output));
            for (word, cell) in words.iter_mut().zip(message_cells(program, output)) {
                let known = self.memory.read(cell);
                *word = self.memory.builder.select(is_mixed, word, &known);
            }
            self.write(event.block, program.variable_address(output), words);
        }
        for success in subscriber.success.iter() {
            self.write(event.block, program.variable_address(*success), vec![Word::Fixed(1)]);
        }
        self.send(event);
        is_waiting
    }
}
