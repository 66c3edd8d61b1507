//! One move of a plant as gates: it delivers events, and runs the blocks that get them.
//!
//! The queue has every event that may be in it, each with the condition under which it is. Those that really are keep the
//! engine's order.

use std::collections::VecDeque;

use foldhash::HashSet;
use waterbear_circuit::Lit;
use waterbear_engine::Program;
use waterbear_engine::anatomy::Move;
use waterbear_explore::{Model, Setting};
use waterbear_model::{BlockId, Body, Port, PortKind, Service};
use waterbear_st::Elementary;
use waterbear_st::ir::Area;

use crate::Grain;
use crate::memory::{Cell, Changes, Memory, Passage};
use crate::word::{Word, number};

/// Where an event that was sent goes next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Way {
    Queue,
    /// It starts a chain of its own once the queue is empty.
    Inbox,
    /// An enforcer has let it go, and it is still to pass the later ones.
    Onward,
}

/// An event that may have been sent.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) way: Way,
    pub(crate) event: Port,
    pub(crate) guard: Lit,
    /// The output event whose values are `data`, if it may carry those, and the condition under which it does.
    pub(crate) source: Option<Port>,
    pub(crate) carries: Lit,
    pub(crate) data: Vec<Word>,
}

/// A moment within a move at which the goals are looked at.
pub(crate) struct Moment {
    pub(crate) when: Lit,
    pub(crate) words: Changes,
    /// The watched cells that have just changed.
    pub(crate) changed: Vec<Cell>,
}

/// What is the same for all moves of a translation.
pub(crate) struct Plan<'a> {
    pub(crate) model: &'a Model,
    pub(crate) grain: Grain,
    /// The cells that goals read.
    pub(crate) watched: HashSet<Cell>,
    /// For each attachment, when it is in force.
    pub(crate) in_force: Vec<Lit>,
}

pub(crate) struct Chain<'a> {
    pub(crate) plan: &'a Plan<'a>,
    pub(crate) program: &'a Program,
    pub(crate) memory: Memory<'a>,
    /// What the present activation has sent so far.
    pub(crate) outbox: Vec<Item>,
    pub(crate) moments: Vec<Moment>,
    /// The conditions under which an assumption is broken.
    pub(crate) breaches: Vec<Lit>,
    /// The conditions under which an output pin leaves its equipment with another value than its own.
    pub(crate) lapses: Vec<(BlockId, Lit)>,
    /// The conditions under which a block does something.
    pub(crate) effects: Vec<Lit>,
    pub(crate) deeds: Vec<(usize, Lit)>,
    /// The event that enforcers are deciding on, with its data and the condition under which they have passed it on.
    pub(crate) offer: Option<(Port, Vec<Word>, Lit)>,
}

impl<'a> Chain<'a> {
    pub(crate) fn new(plan: &'a Plan<'a>, memory: Memory<'a>) -> Chain<'a> {
        let (outbox, moments, breaches, lapses, effects, deeds, offer) = Default::default();
        Chain { plan, program: &plan.model.program, memory, outbox, moments, breaches, lapses, effects, deeds, offer }
    }

    pub(crate) fn only_if(&mut self, condition: Lit, work: impl FnOnce(&mut Self)) {
        match condition.constant() {
            Some(true) => work(self),
            Some(false) => {}
            None => {
                self.memory.open(condition);
                work(self);
                let changes = self.memory.close();
                self.memory.join(condition, changes);
            }
        }
    }

    pub(crate) fn read(&self, address: u32, count: u32) -> Vec<Word> {
        (address..address + count).map(|address| self.memory.read(Cell::Word(address))).collect()
    }

    /// Writes a variable of a block, if it can matter. Returns the watched cells that this changes.
    pub(crate) fn write(&mut self, block: BlockId, address: u32, words: Vec<Word>) -> Vec<Cell> {
        let matters = self.plan.model.slice.keeps(block, Area::Block, address - self.program.base(block));
        let mut changed = Vec::new();
        for (cell, word) in (address..).map(Cell::Word).zip(words).filter(|_| matters) {
            changed.extend((self.plan.watched.contains(&cell) && self.memory.read(cell) != word).then_some(cell));
            self.memory.write(cell, word);
        }
        changed
    }

    /// Lets the goals look at the plant, if something that they read has changed.
    pub(crate) fn look(&mut self, changed: Vec<Cell>) {
        if !changed.is_empty() {
            let watched = self.memory.written().filter(|cell| self.plan.watched.contains(cell));
            let words = watched.map(|cell| (cell, self.memory.read(cell))).collect();
            self.moments.push(Moment { when: self.memory.context(), words, changed });
        }
    }

    pub(crate) fn post(&mut self, way: Way, event: Port, source: Option<(Port, Lit, Vec<Word>)>) {
        let (source, carries, data) =
            source.map_or((None, Lit::FALSE, Vec::new()), |(port, lit, data)| (Some(port), lit, data));
        self.outbox.push(Item { way, event, guard: self.memory.context(), source, carries, data });
    }

    /// One more of an event is under way.
    pub(crate) fn set_off(&mut self, passage: Passage, event: Port) {
        let is_waiting = self.memory.read(Cell::Waiting(passage, event));
        self.memory.write(Cell::Crowded(passage, event), is_waiting);
        self.memory.write(Cell::Waiting(passage, event), Word::Fixed(1));
    }

    /// One of an event arrives. Returns the condition under which one was under way.
    pub(crate) fn take(&mut self, passage: Passage, event: Port) -> Lit {
        let [is_waiting, is_crowded] =
            [Cell::Waiting(passage, event), Cell::Crowded(passage, event)].map(|cell| self.memory.flag(cell));
        self.memory.builder.part = event.block.0;
        let has_more = self.memory.builder.inputs(1)[0];
        let stays_crowded = self.memory.builder.and(is_crowded, has_more);
        self.memory.write(Cell::Waiting(passage, event), Word::flag(is_crowded));
        self.memory.write(Cell::Crowded(passage, event), Word::flag(stays_crowded));
        is_waiting
    }

    /// Delivers what has been sent, and all that this leads to. With the finer grain, it only sets those events off.
    pub(crate) fn finish(&mut self) {
        if self.plan.grain == Grain::Activations {
            for item in std::mem::take(&mut self.outbox) {
                self.only_if(item.guard, |chain| chain.set_off(Passage::Queue, item.event));
            }
            return;
        }
        let [mut queue, mut inbox] = [VecDeque::new(), VecDeque::new()];
        let mut causes = Vec::new();
        for _ in 0..64 + 8 * self.memory.stamina * self.program.block_count() {
            for item in self.outbox.drain(..).filter(|item| item.guard != Lit::FALSE) {
                if item.way == Way::Inbox { &mut inbox } else { &mut queue }.push_back((item, causes.clone()));
            }
            let Some((item, earlier)): Option<(Item, Vec<Port>)> = queue.pop_front().or_else(|| inbox.pop_front())
            else {
                return;
            };
            causes = earlier;
            if causes.iter().filter(|cause| **cause == item.event).count() > self.memory.stamina {
                self.memory.overrun(item.guard);
            } else if !self.memory.is_spent() {
                causes.push(item.event);
                self.only_if(item.guard, |chain| chain.receive(item.event, Some(&item)));
            }
        }
        self.memory.capacity = 0;
    }

    /// An input event is delivered, or a block sends the output event that answers a request.
    pub(crate) fn receive(&mut self, event: Port, item: Option<&Item>) {
        self.memory.builder.part = event.block.0;
        if !event.kind.is_input() {
            return self.send(event);
        }
        let (program, flat) = (self.program, self.program.flat());
        let earlier = self.pin_words(event.block);
        let is_guarded = !program.enforcers_of(event).is_empty();
        // A value from outside has been written before its event arrives.
        let is_new =
            |cell: &Cell| self.plan.watched.contains(cell) && self.memory.read(*cell) != self.memory.ground.read(*cell);
        let open = flat.with(event).filter(|port| flat.block(port.block).inputs[port.index].source.is_none());
        let open = open.flat_map(|port| (program.address(port)..).take(program.type_of(port).words() as usize));
        let mut changed = Vec::from_iter(open.map(Cell::Word).filter(is_new));
        for port in flat.with(event) {
            let address = program.address(port);
            if let Some(copy) = program.moves(event).iter().find(|copy| copy.to == address && copy.from != copy.to)
                && self.plan.model.slice.keeps(port.block, Area::Block, address - program.base(port.block))
            {
                let words = self.sample(port, copy, item);
                match is_guarded {
                    true => self.write_entrance(port, words),
                    false => changed.extend(self.write(port.block, address, words)),
                }
            }
        }
        if is_guarded {
            return self.request(event);
        }
        self.look(changed);
        self.reach(event, Lit::TRUE, earlier);
    }

    /// Writes a value that comes from outside, or that an enforcer at a pin is to get in the place of the pin.
    pub(crate) fn write_entrance(&mut self, port: Port, words: Vec<Word>) {
        let address = self.program.entrance(port) as u32;
        if address == self.program.variable_address(port) {
            self.write(port.block, address, words);
        } else {
            (address..).zip(words).for_each(|(address, word)| self.memory.write(Cell::Word(address), word));
        }
    }

    /// The value that an input gets from its connection.
    fn sample(&mut self, input: Port, copy: &Move, item: Option<&Item>) -> Vec<Word> {
        let (program, flat) = (self.program, self.program.flat());
        let Some(output) = flat.block(input.block).inputs[input.index].source.as_ref().map(|source| source.output)
        else {
            return self.read(copy.to, copy.to_words);
        };
        let may_be_carried = || {
            flat.block(output.block).resource != flat.block(input.block).resource
                || flat.carriers(output).any(|event| program.carries(event) || !program.enforcers_of(event).is_empty())
        };
        if flat.device_of(output.block) != flat.device_of(input.block)
            || self.plan.grain == Grain::Activations && may_be_carried()
        {
            return self.memory.anything(program.type_of(input));
        }
        let mut words = self.read(copy.from, copy.from_words.min(copy.to_words));
        if let Some(item @ Item { source: Some(source), .. }) = item {
            for (address, carried) in self.addresses(*source).zip(&item.data) {
                if let Some(word) = address.checked_sub(copy.from).and_then(|at| words.get_mut(at as usize)) {
                    *word = self.memory.builder.select(item.carries, carried, word);
                }
            }
        }
        if copy.negated {
            return vec![Word::flag(!self.memory.builder.truth(&words[0]))];
        }
        self.memory.converted(words, copy.conversion)
    }

    /// The address of each word of the values that an event is WITH, as its receivers have them.
    pub(crate) fn addresses(&self, event: Port) -> impl Iterator<Item = u32> + use<'a> {
        let program = self.program;
        program
            .flat()
            .with(event)
            .flat_map(|port| (program.address(port)..).take(program.type_of(port).words() as usize))
    }

    /// The data of an output pin that may be inhibited.
    pub(crate) fn pin_words(&self, block: BlockId) -> Option<Vec<Word>> {
        let pin = self.program.boundary().output_pins.get(&block).filter(|_| self.plan.model.gated.contains(&block))?;
        Some(
            pin.data
                .iter()
                .flat_map(|port| self.read(self.program.address(*port), self.program.type_of(*port).words()))
                .collect(),
        )
    }

    fn note_lapse(&mut self, event: Port, earlier: Vec<Word>) {
        let pin = &self.program.boundary().output_pins[&event.block];
        let kept = match &pin.safe {
            _ if event == pin.request => earlier,
            Some(safe) if Some(event) == pin.init => safe.iter().copied().map(Word::Fixed).collect(),
            _ => return,
        };
        let is_enabled = pin.enable.map_or(Lit::TRUE, |qi| self.memory.flag(Cell::Word(self.program.address(qi))));
        let mut differences = Vec::new();
        for (kept, word) in kept.iter().zip(self.pin_words(event.block).unwrap_or_default()) {
            let [kept, word] = [kept, &word].map(|word| self.memory.builder.bits(word));
            differences.push(!self.memory.builder.is_equal(&kept, &word));
        }
        let differs = self.memory.builder.any(&differences);
        let lapses = self.memory.builder.and(if pin.is_closed { Lit::TRUE } else { !is_enabled }, differs);
        self.lapses.push((event.block, self.memory.within_context(lapses)));
    }

    fn note_deeds(&mut self, event: Port) {
        for (position, deed) in self.plan.model.lens.deeds.iter().enumerate().filter(|(_, deed)| deed.event == event) {
            let is_on = deed.setting.port().map(|port| self.memory.flag(Cell::Word(self.program.address(port))));
            let is_done = is_on.map_or(Lit::TRUE, |is_on| is_on.equals(matches!(deed.setting, Setting::On(_))));
            self.deeds.push((position, self.memory.within_context(is_done)));
        }
    }

    /// An input event has its data. Its block confirms it only if it was `asked`, and not sent by an enforcer itself.
    pub(crate) fn reach(&mut self, event: Port, asked: Lit, earlier: Option<Vec<Word>>) {
        let (program, block) = (self.program, event.block);
        earlier.into_iter().for_each(|earlier| self.note_lapse(event, earlier));
        self.note_deeds(event);
        self.tell_monitors(event);
        let confirmation = program.boundary().handshake(event).map(|handshake| handshake.confirmation);
        let output = |index| Port { block, kind: PortKind::EventOutput, index };
        match (program.chart(block), &program.flat().block(block).ty.definition.body) {
            (Some(chart), _) if chart.broken => {}
            (Some(_), _) => self.execute(block, event.index, &mut |chain, index| {
                let is_sent = if confirmation == Some(output(index)) { asked } else { Lit::TRUE };
                chain.only_if(is_sent, |chain| chain.send(output(index)));
            }),
            (None, body) => {
                self.effects.push(self.memory.context());
                match body {
                    Body::Service(service) => {
                        self.only_if(asked, |chain| chain.time(block, *service, event.index == 0))
                    }
                    _ => {
                        self.publish(event);
                        let owed = confirmation.filter(|confirmation| program.lane_of(*confirmation).is_some());
                        owed.into_iter()
                            .for_each(|owed| self.only_if(asked, |chain| chain.set_off(Passage::Equipment, owed)));
                    }
                }
            }
        }
    }

    fn time(&mut self, timer: BlockId, service: Service, starts: bool) {
        let cell = Cell::Word(self.program.base(timer));
        let runs = match (starts, service) {
            (true, Service::Cycle) => {
                let period = self.memory.read(Cell::Word(self.program.address(Port {
                    block: timer,
                    kind: PortKind::Input,
                    index: 0,
                })));
                let period = self.memory.builder.whole(Elementary::Time, &period);
                let (is_positive, runs) = (self.memory.builder.is_less(&number(0), &period), self.memory.flag(cell));
                self.memory.builder.or(runs, is_positive)
            }
            _ => starts.into(),
        };
        self.memory.write(cell, Word::flag(runs));
    }

    /// A block sends an output event.
    pub(crate) fn send(&mut self, event: Port) {
        let copies = self.program.moves(event).iter();
        let data = copies.flat_map(|copy| self.read(copy.from, copy.from_words)).collect();
        self.submit(event, data);
    }

    /// Publishes and distributes an output event. Its values are the `commands`, or else stay as they were, but for its
    /// measurements, which are the newest that its block has sent.
    pub(crate) fn pass_on(&mut self, event: Port, commands: Option<&[Word]>, carries: Lit) {
        let (program, flat) = (self.program, self.program.flat());
        let measurements = self.note_passing(event).map(|(data, _)| data);
        let is_guarded = !program.enforcers_of(event).is_empty();
        let (mut changed, mut offset) = (Vec::new(), 0);
        for (port, copy) in flat.with(event).zip(program.moves(event)) {
            let is_measured = is_guarded && program.boundary().measurements.contains(&port);
            let words = offset..offset + copy.to_words as usize;
            offset = words.end;
            if let Some(data) = if is_measured { measurements.as_deref() } else { commands } {
                changed.extend(self.write(event.block, copy.to, data[words].to_vec()));
            }
        }
        self.look(changed);
        self.note_deeds(event);
        self.tell_monitors(event);
        let carries = if program.carries(event) { Lit::TRUE } else { carries };
        for &target in &flat.block(event.block).targets[event.index] {
            let is_near = flat.block(target.block).resource == flat.block(event.block).resource;
            let carries = if is_near { carries } else { Lit::TRUE };
            if !self.plan.model.kept[target.block.index()] {
                self.effects.push(self.memory.context());
            } else if flat.device_of(target.block) != flat.device_of(event.block) {
                self.effects.push(self.memory.context());
                self.set_off(Passage::Link, target);
            } else {
                let data = || self.addresses(event).map(|address| self.memory.read(Cell::Word(address))).collect();
                let source = (carries != Lit::FALSE).then(|| (event, carries, data()));
                self.post(if is_near { Way::Queue } else { Way::Inbox }, target, source);
            }
        }
    }
}
