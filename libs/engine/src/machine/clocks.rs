//! Starts, stops and fires the clocks of enforcers and monitors, and hands them on to a new program.

use waterbear_model::BlockId;

use super::Machine;
use super::activation::Activation;
use crate::attachment::{Attached, DUE, RELEASE_LATCH, Role};
use crate::clock::{BoundClock, Precedence, is_clock};
use crate::observer::{Observer, Time};
use crate::program::Program;

/// Words that an enforcer starts with, each run of them with its address in the new program.
pub(super) type Inheritance = Vec<(usize, Vec<u64>)>;

/// The key and the address of each variable by which an attachment waits for a release.
fn release_latches(program: &Program, position: usize) -> impl Iterator<Item = (&str, usize)> {
    let attached = &program.attached[position];
    let block = &program.blocks[attached.block as usize];
    block.code.internals.iter().filter(|_| attached.rule.is_some()).filter_map(|variable| {
        let (key, _) = variable.name.strip_prefix(RELEASE_LATCH)?.rsplit_once('_')?;
        Some((key, (block.base + variable.offset) as usize))
    })
}

impl<O: Observer> Activation<'_, O> {
    /// An enforcer's rest counts from the real time, so that a device which is late does not shorten it.
    pub(super) fn start_clock(&mut self, position: usize, clock: usize) {
        let bound = &self.program.attached[position].clocks[clock];
        let next = &mut self.state.memory[self.program.next_slot(position, bound)];
        let slot = std::mem::replace(next, (*next + 1) % u64::from(bound.clock.slots));
        let timer = bound.timer(slot as u32);
        let is_rest = bound.precedence == Precedence::EnforcerRest && bound.clock.duration != Time(0);
        let start = if is_rest { self.state.now.max(self.state.real_time) } else { self.state.now };
        self.set_deadline(timer.0, Some(start.0.saturating_add(bound.clock.duration.0)));
    }

    pub(super) fn stop_clock(&mut self, position: usize, clock: usize) {
        let bound = &self.program.attached[position].clocks[clock];
        bound.timers().for_each(|timer| _ = self.set_deadline(timer.0, None));
        self.state.memory[self.program.next_slot(position, bound)] = 0;
    }

    /// Tells an attachment that one of a clock's timers has fired. A ring that is empty begins at its first slot again,
    /// so that equal states have equal words.
    pub(super) fn ring(&mut self, position: usize, bound: &BoundClock, timer: BlockId) {
        let following = bound.timer(timer.0 - bound.timer(0).0 + 1);
        if self.state.memory[self.program.base(following) as usize] == 0 {
            self.state.memory[self.program.next_slot(position, bound)] = 0;
        }
        let event = bound.due;
        match self.program.attached[position].attachment.role {
            Role::Enforcer => self.prompt(position, event),
            Role::Monitor => self.run_monitor(position, event),
        }
    }
}

impl Machine {
    /// Whether a timer that runs must wait for an older one of its clock. Two that are due together still end in the order
    /// in which they began, or their ring would get holes.
    pub fn is_queued(&self, timer: BlockId) -> bool {
        self.program.clock_of(timer).is_some_and(|(position, clock)| {
            let (slot, memory) = (timer.0 - clock.timer(0).0, &self.state.memory);
            let previous = clock.timer(slot + clock.clock.slots - 1);
            memory[self.program.base(previous) as usize] != 0
                && memory[self.program.next_slot(position, clock)] != u64::from(slot)
        })
    }

    /// Whether the next timer is a clock's, and is due by this time.
    pub(super) fn is_clock_next(&self, time: Time) -> bool {
        !self.program.clock_slots.is_empty()
            && self.next_timer().is_some_and(|timer| is_clock(BlockId(timer.1)) && self.due_time(timer) <= time)
    }

    /// Fires one clock that is due now and has at most this precedence. Returns whether there was one.
    pub(crate) fn ring_clock(&mut self, last: Precedence, observer: &mut impl Observer) -> bool {
        if self.program.clock_slots.is_empty() {
            return false;
        }
        let due = self.free_timers().take_while(|(deadline, _)| *deadline <= self.state.now.0);
        let clocks = due.filter(|(_, timer)| is_clock(BlockId(*timer)) && !self.is_queued(BlockId(*timer)));
        let ranked = clocks.map(|(deadline, timer)| (deadline, self.program.precedence(BlockId(timer)), timer));
        let next = ranked.filter(|(_, precedence, _)| *precedence <= last).min();
        next.map(|(.., timer)| self.activation(observer).expire(timer)).is_some()
    }

    /// Takes the clocks' deadlines off the list of timers before the attachments move, or puts them back afterwards.
    pub(super) fn list_clocks(&mut self, listed: bool) {
        for address in self.program.clock_timers().map(|timer| self.program.base(timer)) {
            if let Some(deadline) = self.state.memory[address as usize].checked_sub(1) {
                let timers = &mut self.state.timers;
                if listed {
                    timers.insert((deadline, address))
                } else {
                    timers.remove(&(deadline, address))
                };
            }
        }
    }

    /// What the clocks of a `successor`'s attachment take over from this machine's, or else that they know nothing.
    pub(super) fn inheritance(&self, successor: &Program, position: usize) -> Inheritance {
        let (base, mut words) = (successor.base(successor.attached_block(position)) as usize, Vec::new());
        for clock in &successor.attached[position].clocks {
            let Some((donor, earlier)) = successor.donor(position, clock, &self.program) else {
                words.extend(self.doubt(base, clock));
                continue;
            };
            // A goal whose times have been edited has a new monitor, which has not seen what the replaced contract has.
            let heir = &successor.attached[position].attachment;
            let is_replaced = |old: &Attached| {
                old.attachment.role == Role::Enforcer && old.attachment.name == heir.name && !old.clocks.is_empty()
            };
            let image = self.image(self.program.attached_block(donor));
            for (name, place) in &clock.variables {
                let source =
                    earlier.variables.iter().find(|(other, words)| other == name && words.len() == place.len());
                words.extend(source.map(|(_, source)| (base + place.start, image[source.clone()].to_vec())));
            }
            if self.program.attached[donor].attachment.role == Role::Monitor
                && self.program.attached.iter().any(is_replaced)
            {
                words.extend(self.doubt(base, clock));
            }
        }
        words.extend(self.latches(successor, position));
        for variable in &successor.blocks[successor.attached[position].block as usize].code.internals {
            let due = variable.name.strip_prefix(DUE).and_then(|name| self.due(self.program.order(name)?));
            words.extend(due.map(|due| (base + variable.offset as usize, vec![due])));
        }
        words
    }

    /// Says that an enforcer's clock has missed something. A count then begins with the highest of those that count the
    /// same over another time.
    fn doubt(&self, base: usize, clock: &BoundClock) -> Inheritance {
        let Some(unknown) = clock.unknown else { return Vec::new() };
        let counts = self.program.attached.iter().enumerate().flat_map(|(position, attached)| {
            let alike = attached.clocks.iter().filter(|other| other.clock.counted == clock.clock.counted);
            alike.filter_map(move |other| Some(self.image(self.program.attached_block(position))[other.count()?]))
        });
        let count = clock.count().zip(counts.max()).map(|(offset, count)| (base + offset, vec![count]));
        count.into_iter().chain([(base + unknown as usize, vec![1])]).collect()
    }

    /// The latches that an attachment of a `successor` begins with, because they are set in this machine.
    fn latches(&self, successor: &Program, position: usize) -> Inheritance {
        let earlier = (0..self.program.attached.len()).flat_map(|position| release_latches(&self.program, position));
        let set = Vec::from_iter(earlier.filter(|(_, address)| self.state.memory[*address] != 0).map(|(key, _)| key));
        let inherited = release_latches(successor, position).filter(|(key, _)| set.contains(key));
        inherited.map(|(_, address)| (address, vec![1])).collect()
    }

    /// Before the machine starts: the enforcer at this position has run before, and cannot know what has happened since.
    /// So its rests begin anew.
    pub fn doubt_clocks(&mut self, position: usize) {
        let base = self.program.base(self.program.attached_block(position));
        for unknown in self.program.attached[position].clocks.iter().filter_map(|clock| clock.unknown) {
            self.state.memory[(base + unknown) as usize] = 1;
        }
    }
}
