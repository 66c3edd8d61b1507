//! Enforcers and monitors within a move, as the engine runs them at the moment an event is sent or arrives.
//!
//! A paced enforcer is not run. A command that waits in it may go at any time between two chains, if its rules allow that.

use waterbear_circuit::Lit;
use waterbear_engine::{Alarm, Attachment, ENTER, HAS_PASSED, RULE, Role};
use waterbear_model::{Port, PortKind};

use crate::chain::{Chain, Way};
use crate::memory::Cell;
use crate::word::Word;

impl<'a> Chain<'a> {
    fn attachment(&self, position: usize) -> &'a Attachment {
        self.program.attachment(position)
    }

    /// The address of an attachment's input or output at a position among those.
    fn own_address(&self, position: usize, kind: PortKind, index: usize) -> u32 {
        let block = self.program.attached_block(position);
        let slot = self.program.slots(block).filter(|slot| slot.kind == Some(kind)).nth(index);
        self.program.base(block) + slot.map_or(0, |slot| slot.variable.offset)
    }

    /// The addresses of an enforcer's own words for the data of an event.
    fn tap(&self, position: usize, event: Port, kind: PortKind) -> Vec<u32> {
        let words = |port: Port| {
            let index = self.attachment(position).data.iter().position(|other| *other == port).unwrap_or_default();
            (self.own_address(position, kind, index)..).take(self.program.type_of(port).words() as usize)
        };
        self.program.flat().with(event).flat_map(words).collect()
    }

    fn tapped(&self, position: usize, event: Port, kind: PortKind) -> Vec<Word> {
        self.tap(position, event, kind).into_iter().map(|address| self.memory.read(Cell::Word(address))).collect()
    }

    /// Sends an event through its enforcers, and returns when they have passed it on. Its measurements go on even if they
    /// have not.
    pub(crate) fn submit(&mut self, event: Port, data: Vec<Word>) -> Lit {
        if self.program.enforcers_of(event).is_empty() {
            self.pass_on(event, Some(&data), Lit::FALSE);
            return Lit::TRUE;
        }
        let outer = self.offer.replace((event, data.clone(), Lit::FALSE));
        self.hand_on(event, data, 0, Lit::FALSE);
        let is_passed = self.offer.as_ref().map_or(Lit::FALSE, |offer| offer.2);
        let mut ports = self.program.flat().with(event);
        if !event.kind.is_input() && ports.any(|port| self.program.boundary().measurements.contains(&port)) {
            self.only_if(!is_passed, |chain| chain.pass_on(event, None, Lit::FALSE));
        }
        self.offer = outer;
        is_passed
    }

    /// An event gets past its enforcers. If it is the one that they are deciding on, this returns the data that it came
    /// with, and when it had got past them before.
    pub(crate) fn note_passing(&mut self, event: Port) -> Option<(Vec<Word>, Lit)> {
        let (_, data, is_passed) = self.offer.as_mut().filter(|offer| offer.0 == event)?;
        let (context, before) = (self.memory.context(), *is_passed);
        *is_passed = self.memory.builder.or(before, context);
        Some((data.clone(), before))
    }

    /// A request to a pin that has enforcers has arrived, and the first of them has its data.
    pub(crate) fn request(&mut self, event: Port) {
        let first = self.program.enforcers_of(event)[0].0 as usize;
        let is_passed = self.submit(event, self.tapped(first, event, PortKind::Input));
        if let Some(handshake) = self.program.boundary().handshake(event) {
            self.only_if(!is_passed, |chain| chain.post(Way::Inbox, handshake.confirmation, None));
        }
    }

    /// Hands an event to its first enforcer from the position `stage` on, or else to its receivers.
    fn hand_on(&mut self, event: Port, data: Vec<Word>, stage: usize, carries: Lit) {
        let mut enforcers =
            self.program.enforcers_of(event).iter().map(|(position, index)| (*position as usize, *index as usize));
        let Some((position, index)) = enforcers.find(|(position, _)| *position >= stage) else {
            return if event.kind.is_input() {
                self.actuate(event, data)
            } else {
                self.pass_on(event, Some(&data), carries)
            };
        };
        for (address, word) in self.tap(position, event, PortKind::Input).into_iter().zip(data) {
            self.memory.write(Cell::Word(address), word);
        }
        if self.program.is_paced(position) {
            let [is_free, is_due] = self.judge(position, index);
            let passes = self.memory.builder.and(is_free, is_due);
            let passes = self.memory.builder.or(passes, !self.plan.in_force[position]);
            self.memory.write(Cell::Held(position, event), Word::flag(!passes));
            self.only_if(passes, |chain| chain.let_go(position, event, carries));
        } else {
            self.enforce(position, index, carries);
        }
    }

    fn actuate(&mut self, event: Port, data: Vec<Word>) {
        let earlier = self.pin_words(event.block);
        let (mut changed, mut words) = (Vec::new(), data.into_iter());
        for port in self.program.flat().with(event) {
            let value = words.by_ref().take(self.program.type_of(port).words() as usize).collect();
            changed.extend(self.write(port.block, self.program.address(port), value));
        }
        self.look(changed);
        let asked = self.note_passing(event).map_or(Lit::FALSE, |(_, was_passed)| !was_passed);
        self.reach(event, asked, earlier);
    }

    pub(crate) fn has_passed(&self, position: usize) -> Option<Cell> {
        let block = self.program.attached_block(position);
        Some(Cell::Word(self.program.base(block) + self.program.slot(block, HAS_PASSED)?.variable.offset))
    }

    /// For a command of a paced enforcer: whether no rule holds it, and whether it is its turn.
    fn judge(&mut self, position: usize, index: usize) -> [Lit; 2] {
        let (program, block) = (self.program, self.program.attached_block(position));
        let Some(chart) = program.chart(block) else { return [Lit::FALSE; 2] };
        self.memory.open(Lit::TRUE);
        for (probe, copy) in program.probes(position) {
            let word = self.memory.read(Cell::Word(program.base(probe.block) + probe.offset));
            self.memory.write(Cell::Word(program.base(block) + copy), word);
        }
        // A task's chain ends in the middle of another.
        if let Some(cell) = self.has_passed(position).filter(|_| !self.plan.model.surroundings.tasks.is_empty()) {
            let is_set = self.memory.builder.inputs(1)[0];
            self.memory.write(cell, Word::flag(is_set));
        }
        let transitions =
            chart.states[0].transitions.iter().filter(|transition| transition.event == Some(index as u32));
        let test = |guard| self.with_frame(block, chart, |chain, frame| chain.memory.test(frame, guard));
        let mut outcomes = Vec::from_iter(transitions.flat_map(|transition| &transition.guard).map(test));
        self.memory.close();
        let is_due = outcomes.pop().map_or(Lit::FALSE, |[is_true, _]| is_true);
        [!self.memory.builder.any(outcomes.as_flattened()), is_due]
    }

    fn let_go(&mut self, position: usize, event: Port, carries: Lit) {
        self.has_passed(position).into_iter().for_each(|cell| self.memory.write(cell, Word::Fixed(1)));
        self.hand_on(event, self.tapped(position, event, PortKind::Input), position + 1, carries);
    }

    /// Lets a command go that waits in a paced enforcer. Returns the condition under which it can.
    pub(crate) fn release(&mut self, position: usize, index: usize) -> Lit {
        let event = self.attachment(position).events[index];
        let [is_free, _] = self.judge(position, index);
        let is_free = self.memory.builder.or(is_free, !self.plan.in_force[position]);
        let is_held = self.memory.flag(Cell::Held(position, event));
        self.memory.write(Cell::Held(position, event), Word::Fixed(0));
        self.effects.extend(self.program.flat().with(event).next().map(|_| Lit::TRUE));
        self.let_go(position, event, Lit::FALSE);
        self.memory.builder.and(is_held, is_free)
    }

    /// Runs an enforcer, and passes on what it sends. Several events at once carry their data. Those of rules do so only
    /// if they have a value in common.
    pub(crate) fn enforce(&mut self, position: usize, input: usize, mut carries: Lit) {
        let (flat, events) = (self.program.flat(), &self.attachment(position).events);
        let block = self.program.attached_block(position);
        let earlier = std::mem::take(&mut self.outbox);
        self.execute(block, input, &mut |chain, output| {
            if let Some(&event) = events.get(output) {
                chain.post(
                    Way::Onward,
                    event,
                    Some((event, Lit::TRUE, chain.tapped(position, event, PortKind::Output))),
                );
            }
        });
        let emitted = std::mem::replace(&mut self.outbox, earlier);
        let has_rules = self.program.slot(block, RULE).is_some();
        let overlap = |one: Port, other: Port| {
            !has_rules || one == other || flat.with(one).any(|port| flat.with(other).any(|same| same == port))
        };
        for (at, later) in emitted.iter().enumerate() {
            let earlier = emitted[..at].iter().filter(|earlier| overlap(earlier.event, later.event));
            let builder = &mut *self.memory.builder;
            let is_second = builder.aig().any(earlier.map(|earlier| earlier.guard));
            let is_second = builder.and(is_second, later.guard);
            carries = builder.or(carries, is_second);
        }
        for item in emitted {
            if !self.memory.is_spent() {
                self.only_if(item.guard, |chain| chain.hand_on(item.event, item.data, position + 1, carries));
            }
        }
    }

    /// Gives an attachment the present values of those of its data that it wants.
    fn show(&mut self, position: usize, wants: impl Fn(usize) -> bool) {
        let attachment = self.attachment(position);
        for (at, port) in attachment.data.iter().enumerate() {
            let input = attachment.wiring.as_ref().map_or(at, |wiring| wiring.inputs[at]);
            if wants(input) {
                let words = self.read(self.program.address(*port), self.program.type_of(*port).words());
                self.write(
                    self.program.attached_block(position),
                    self.own_address(position, PortKind::Input, input),
                    words,
                );
            }
        }
    }

    /// Puts an attachment in place at a cold start.
    pub(crate) fn enter(&mut self, position: usize) {
        let attachment = self.attachment(position);
        if attachment.role == Role::Monitor {
            self.watch(position, None);
        } else if !self.program.is_paced(position) {
            self.show(position, |_| true);
            let enter = attachment.ty.interface.event_inputs.iter().position(|event| event.name == ENTER);
            enter.into_iter().for_each(|event| self.enforce(position, event, Lit::FALSE));
        }
    }

    pub(crate) fn tell_monitors(&mut self, event: Port) {
        self.program.monitors_of(event).iter().for_each(|position| self.watch(*position as usize, Some(event)));
    }

    fn watch(&mut self, position: usize, event: Option<Port>) {
        let (attachment, block) = (self.attachment(position), self.program.attached_block(position));
        let Some(wiring) = &attachment.wiring else {
            self.show(position, |_| true);
            return self.execute(block, 0, &mut |chain, output| chain.announce(position, (output == 0).into()));
        };
        let signature = self.program.signature(block);
        let triggered = wiring.triggers.iter().filter(|(trigger, _)| Some(*trigger) == event).map(|(_, input)| *input);
        for input in triggered.chain(wiring.init.filter(|_| event.is_none())) {
            self.show(position, |data| signature.event_inputs[input].with.contains(&data));
            self.execute(block, input, &mut |chain, output| {
                let is_violated = match wiring.alarm {
                    Alarm::Output(data) if signature.event_outputs[output].with.contains(&data) => {
                        chain.memory.flag(Cell::Word(chain.own_address(position, PortKind::Output, data)))
                    }
                    Alarm::Events { raise, clear } if raise == output || clear == Some(output) => {
                        (raise == output).into()
                    }
                    _ => return,
                };
                let alarm = chain.program.alarm(position);
                let was_violated = chain.memory.flag(Cell::Word(alarm));
                let changed = chain.write(block, alarm, vec![Word::flag(is_violated)]);
                chain.look(changed);
                let begins = chain.memory.builder.and(is_violated, !was_violated);
                chain.announce(position, begins);
            });
        }
    }

    fn announce(&mut self, position: usize, is_violated: Lit) {
        if self.program.boundary().assumptions.contains(&self.attachment(position).name) {
            self.breaches.push(self.memory.within_context(is_violated));
        }
    }
}
