//! Clocks: the timers that an enforcer or a monitor has for itself.
//!
//! A clock's deadlines lie in its attachment's words, so they go wherever that goes. Each is a timer with a [`BlockId`]
//! of its own, which no block has. So a model checker treats it as it does any timer.

use std::ops::Range;

use waterbear_model::{Basic, BlockId, BlockType, Body, EventDeclaration, Interface, PortKind, VariableDeclaration};

use crate::attachment::{Attachment, Role};
use crate::compile::BlockCode;
use crate::observer::Time;
use crate::program::Program;

/// Marks a [`BlockId`] that is a position in [`Program::clock_slots`].
const SLOT: u32 = 1 << 31;

/// What a clock's end means, which decides whether it comes before or after all else that happens at that instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClockKind {
    /// Something is allowed from then on.
    Rest,
    /// Something is allowed until then. If the duration is 0, that is until the end of the chain.
    Deadline,
    /// Something is allowed until all else that is due at that instant has happened.
    Grace,
}

/// The order of the timers that are due at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precedence {
    /// A monitor learns that a rest is over.
    MonitorRest,
    /// An enforcer learns that a rest is over, or that a chain is.
    EnforcerRest,
    /// A monitor learns that a chain is over.
    ChainEnd,
    /// The plant's own timers.
    Plant,
    /// An enforcer's deadline, which the plant has had its chance to keep.
    EnforcerDeadline,
    /// A monitor's deadline, which comes even after the events from outside.
    Last,
}

impl Precedence {
    /// Whether the timer's place among the others depends on which task or device gets there first.
    pub fn may_race(self) -> bool {
        matches!(self, Precedence::Plant | Precedence::EnforcerDeadline)
    }
}

/// A clock, as an attachment's block type declares it. Each of its ports and variables is named `NAME_…`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Clock {
    /// The start of the names of the clock's ports and variables.
    pub name: String,
    /// What the clock's end means.
    pub kind: ClockKind,
    /// How long after each start the clock is due.
    pub duration: Time,
    /// How many deadlines can be pending. A further start takes the place of the earliest.
    pub slots: u32,
    /// What the clock measures: by the ports that it reads, and by the sources of those. An enforcer that is switched in
    /// goes on from a clock with the same key.
    pub keys: [String; 2],
    /// What the clock counts, if it does, whatever its duration and its slots are.
    pub counted: Option<String>,
}

impl Clock {
    /// The output event that adds a deadline.
    pub const START: &str = "START";
    /// The output event that drops all deadlines.
    pub const STOP: &str = "STOP";
    /// The input event that comes at each deadline.
    pub const DUE: &str = "DUE";
    /// The output that holds the duration.
    pub const DURATION: &str = "DT";
    /// The Boolean variable that is set, if there is one, when nobody knows what the clock has missed.
    pub const UNKNOWN: &str = "Unknown";
    /// The array, if there is one, in which a clock keeps a number's value for each deadline.
    pub const VALUES: &str = "Values";
    /// The variable that holds the count, in a clock that has one.
    pub(crate) const STATE: &str = "State";
    const DEADLINES: &str = "Deadlines";
    const NEXT_SLOT: &str = "NextSlot";

    /// The name of one of the clock's ports or variables.
    pub fn part(&self, suffix: &str) -> String {
        format!("{}_{suffix}", self.name)
    }

    /// Adds the clock's ports to a block type, and the constants that describe it.
    pub fn declare(&self, interface: &mut Interface, basic: &mut Basic) {
        let event = |suffix, with| EventDeclaration { name: self.part(suffix), with, ..Default::default() };
        let variable = |suffix, ty: &str, initial| VariableDeclaration {
            name: self.part(suffix),
            ty: ty.to_owned(),
            initial: Some(initial),
            ..Default::default()
        };
        interface.event_inputs.push(event(Self::DUE, Vec::new()));
        interface.event_outputs.push(event(Self::START, vec![self.part(Self::DURATION)]));
        interface.event_outputs.push(event(Self::STOP, Vec::new()));
        interface.outputs.push(variable(Self::DURATION, "TIME", format!("T#{}", self.duration)));
        basic.constants.extend([
            variable("Kind", "DINT", (self.kind as u8).to_string()),
            variable("Slots", "DINT", self.slots.to_string()),
            variable("Key", "STRING", format!("'{}'", self.keys[0])),
            variable("Source", "STRING", format!("'{}'", self.keys[1])),
        ]);
        basic
            .constants
            .extend(self.counted.iter().map(|counted| variable("Counted", "STRING", format!("'{counted}'"))));
    }

    /// The clocks that a block type declares.
    pub fn all_of(ty: &BlockType) -> Vec<Clock> {
        let Body::Basic(basic) = &ty.body else { return Vec::new() };
        let read = |event: &EventDeclaration| {
            let name = event.name.strip_suffix(Self::DUE)?.strip_suffix('_')?;
            let value = |suffix: &str| {
                let mut declarations = basic.constants.iter().chain(&ty.interface.outputs);
                declarations.find(|declared| declared.name == format!("{name}_{suffix}"))?.initial.clone()
            };
            let key = |suffix| Some(value(suffix)?.trim_matches('\'').to_owned());
            Some(Clock {
                name: name.to_owned(),
                kind: *[ClockKind::Rest, ClockKind::Deadline, ClockKind::Grace]
                    .get(value("Kind")?.parse::<usize>().ok()?)?,
                duration: Time::parse(&value(Self::DURATION)?)?,
                slots: value("Slots")?.parse().ok().filter(|slots| *slots > 0)?,
                keys: [key("Key")?, key("Source")?],
                counted: key("Counted"),
            })
        };
        ty.interface.event_inputs.iter().filter_map(read).collect()
    }

    /// The variables in which the machine keeps the deadlines, as a ring, and the slot that comes next. A deadline is 0
    /// while its slot is free, and otherwise one more than its time.
    pub(crate) fn bookkeeping(&self) -> [VariableDeclaration; 2] {
        [(Self::DEADLINES, format!("ARRAY[1..{}] OF LINT", self.slots)), (Self::NEXT_SLOT, "UINT".to_owned())]
            .map(|(suffix, ty)| VariableDeclaration { name: self.part(suffix), ty, ..Default::default() })
    }

    fn precedence(&self, role: Role) -> Precedence {
        match (self.kind, self.duration, role) {
            (ClockKind::Rest, _, Role::Monitor) => Precedence::MonitorRest,
            (ClockKind::Rest, _, Role::Enforcer) | (ClockKind::Deadline, Time(0), Role::Enforcer) => {
                Precedence::EnforcerRest
            }
            (ClockKind::Deadline, Time(0), Role::Monitor) => Precedence::ChainEnd,
            (ClockKind::Deadline, _, Role::Enforcer) => Precedence::EnforcerDeadline,
            (ClockKind::Deadline | ClockKind::Grace, ..) => Precedence::Last,
        }
    }
}

/// A clock of an attached block. Its offsets count from that block's first word.
#[derive(Clone, Debug)]
pub(crate) struct BoundClock {
    pub(crate) clock: Clock,
    pub(crate) precedence: Precedence,
    /// The position of its input event.
    pub(crate) due: u32,
    /// The position of its first slot in [`Program::clock_slots`].
    first_slot: u32,
    pub(crate) deadlines: u32,
    pub(crate) next_slot: u32,
    pub(crate) unknown: Option<u32>,
    /// The words of each of its variables, by the end of the variable's name.
    pub(crate) variables: Vec<(String, Range<usize>)>,
}

impl BoundClock {
    /// The timer of a slot, counted round the ring.
    pub(crate) fn timer(&self, slot: u32) -> BlockId {
        BlockId(SLOT | (self.first_slot + slot % self.clock.slots))
    }

    /// The offset of the clock's count, if it keeps one.
    pub(crate) fn count(&self) -> Option<usize> {
        let state = self.variables.iter().find(|(name, _)| self.clock.counted.is_some() && name == Clock::STATE);
        state.map(|(_, words)| words.start)
    }

    pub(crate) fn timers(&self) -> impl Iterator<Item = BlockId> {
        (0..self.clock.slots).map(|slot| self.timer(slot))
    }
}

/// One deadline of a clock: the positions of its attachment, and of the clock among that attachment's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockSlot {
    pub(crate) attached: u32,
    clock: u32,
}

/// Whether a timer is a clock's, and so no block.
pub fn is_clock(timer: BlockId) -> bool {
    timer.0 & SLOT != 0
}

impl Attachment {
    /// Whether the attachment has a clock.
    pub fn has_clocks(&self) -> bool {
        !Clock::all_of(&self.ty).is_empty()
    }

    /// Whether this enforcer, when it is switched in, can go on from a clock of another attachment.
    pub fn shares_a_clock_with(&self, other: &Attachment) -> bool {
        let others = Clock::all_of(&other.ty);
        Clock::all_of(&self.ty).iter().any(|clock| others.iter().any(|other| other.keys[1] == clock.keys[1]))
    }
}

impl Program {
    /// Makes timers of the clocks of the attachment that is added next, whose block will lie at `base`.
    pub(crate) fn add_clocks(
        &mut self,
        clocks: Vec<Clock>,
        code: &BlockCode,
        role: Role,
        base: u32,
    ) -> Vec<BoundClock> {
        let mut bound = Vec::new();
        for clock in clocks {
            let named = |suffix| code.internals.iter().find(|variable| variable.name == clock.part(suffix));
            let (Some(deadlines), Some(due)) =
                (named(Clock::DEADLINES), code.ty.signature.find(PortKind::EventInput, &clock.part(Clock::DUE)))
            else {
                continue;
            };
            let variables = code.internals.iter().filter_map(|variable| {
                let words = variable.offset as usize..(variable.offset + variable.ty.words()) as usize;
                Some((variable.name.strip_prefix(&clock.part(""))?.to_owned(), words))
            });
            let added = BoundClock {
                precedence: clock.precedence(role),
                due: due as u32,
                first_slot: self.clock_slots.len() as u32,
                deadlines: deadlines.offset,
                next_slot: deadlines.offset + clock.slots,
                unknown: named(Clock::UNKNOWN).map(|variable| variable.offset),
                variables: variables.collect(),
                clock,
            };
            let slot = ClockSlot { attached: self.attached.len() as u32, clock: bound.len() as u32 };
            self.clock_slots.extend(added.timers().map(|_| slot));
            self.timers.extend((base + added.deadlines..).zip(added.timers().map(|timer| timer.0)));
            bound.push(added);
        }
        bound
    }

    /// The position of a clock's attachment, and the clock. `None` for a block.
    pub(crate) fn clock_of(&self, timer: BlockId) -> Option<(usize, &BoundClock)> {
        let slot = self.clock_slots.get(is_clock(timer).then_some(timer.0 & !SLOT)? as usize)?;
        Some((slot.attached as usize, &self.attached[slot.attached as usize].clocks[slot.clock as usize]))
    }

    /// The address of a clock's deadline. `None` for a block.
    pub(crate) fn slot_address(&self, timer: BlockId) -> Option<u32> {
        let (position, clock) = self.clock_of(timer)?;
        let base = self.blocks[self.attached[position].block as usize].base;
        Some(base + clock.deadlines + (timer.0 & !SLOT) - clock.first_slot)
    }

    /// The address of the number of the slot that a clock fills next.
    pub(crate) fn next_slot(&self, position: usize, clock: &BoundClock) -> usize {
        (self.blocks[self.attached[position].block as usize].base + clock.next_slot) as usize
    }

    /// The timers of all clocks.
    pub(crate) fn clock_timers(&self) -> impl Iterator<Item = BlockId> + use<> {
        (0..self.clock_slots.len() as u32).map(|slot| BlockId(SLOT | slot))
    }

    /// The duration of a timer that is a clock's.
    pub fn clock_duration(&self, timer: BlockId) -> Option<Time> {
        Some(self.clock_of(timer)?.1.clock.duration)
    }

    /// Whether a timer is one of those by which an enforcer ramps a number.
    pub fn is_ramp(&self, timer: BlockId) -> bool {
        self.clock_of(timer).is_some_and(|(position, bound)| {
            self.attached[position].attachment.role == Role::Enforcer
                && bound.variables.iter().any(|(name, _)| name == Clock::VALUES)
        })
    }

    /// A timer's place among those that are due at the same instant.
    pub fn precedence(&self, timer: BlockId) -> Precedence {
        self.clock_of(timer).map_or(Precedence::Plant, |(_, clock)| clock.precedence)
    }

    /// A timer in words: the name of its block, or whose clock it is.
    pub fn timer_name(&self, timer: BlockId) -> String {
        match self.clock_of(timer) {
            Some((position, bound)) => {
                let Attachment { name, role, .. } = &self.attached[position].attachment;
                let owner = if *role == Role::Monitor { "goal" } else { "contract" };
                format!("the {} of {owner} {}", bound.clock.duration, name.trim())
            }
            None => self.flat().block(timer).name.clone(),
        }
    }

    /// The clock of an `earlier` program that one of this program's goes on from: its namesake's, or else that of any
    /// attachment which measures the same.
    pub(crate) fn donor<'a>(
        &self,
        position: usize,
        clock: &BoundClock,
        earlier: &'a Program,
    ) -> Option<(usize, &'a BoundClock)> {
        let heir = &self.attached[position].attachment;
        let candidates = earlier.attached.iter().enumerate().filter(|(_, attached)| !attached.silent);
        let clocks = candidates.flat_map(|(at, attached)| attached.clocks.iter().map(move |other| (at, other)));
        let likeness = |(at, other): (usize, &'a BoundClock)| {
            let donor = &earlier.attached[at].attachment;
            let is_namesake = (&donor.name, donor.role) == (&heir.name, heir.role);
            let is_itself = is_namesake
                && other.clock.name == clock.clock.name
                && earlier.fingerprint(earlier.attached_block(at)) == self.fingerprint(self.attached_block(position));
            let [same_ports, same_sources] = [0, 1].map(|key| other.clock.keys[key] == clock.clock.keys[key]);
            (is_itself || same_sources).then_some(((!is_itself, !same_ports, !is_namesake), (at, other)))
        };
        clocks.filter_map(likeness).min_by_key(|(rank, _)| *rank).map(|(_, donor)| donor)
    }

    /// The timer of an `earlier` program whose deadline this one has after a switch, among that program's `timers`.
    pub fn earlier_timer(&self, timer: BlockId, earlier: &Program, timers: &[BlockId]) -> Option<usize> {
        let Some((position, clock)) = self.clock_of(timer) else {
            let name = &self.flat().block(timer).name;
            return timers.iter().position(|other| !is_clock(*other) && earlier.flat().block(*other).name == *name);
        };
        let origin = self.donor(position, clock, earlier)?.1.timer((timer.0 & !SLOT) - clock.first_slot);
        timers.iter().position(|other| *other == origin)
    }

    /// Makes the image of a block that has come from another device count by this device's time. `clocks` are the time
    /// there when it was copied, and the time here. If the image `is_stale`, an enforcer takes its rests to begin anew.
    pub fn retime(&self, block: BlockId, image: &mut [u64], [theirs, ours]: [Time; 2], is_stale: bool) {
        let position = block.index().checked_sub(self.flat().blocks.len());
        let clocks = position.iter().flat_map(|position| &self.attached[*position].clocks);
        let deadlines = clocks.clone().flat_map(|clock| clock.deadlines..clock.deadlines + clock.clock.slots);
        for offset in deadlines.chain(self.is_timer(block).then_some(0)) {
            if let word @ 1.. = &mut image[offset as usize] {
                *word = word.saturating_add(ours.0).saturating_sub(theirs.0).max(1);
            }
        }
        clocks.filter_map(|clock| clock.unknown).for_each(|unknown| image[unknown as usize] |= u64::from(is_stale));
    }
}
