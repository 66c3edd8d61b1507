//! What a search writes down about each chain.

use waterbear_engine::{Fault, FaultKind, Intervention, Observer, Program, Sent, Stimulus, Time};
use waterbear_model::{BlockId, FlatSystem, Port};

use crate::atoms::{Atoms, View};
use crate::stepper::Witness;

/// One thing that a search writes down about a chain.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Mark {
    /// One step of a run, with a bit for each atom that holds at it.
    Letter(u64),
    /// This output event is sent.
    Event(Port),
    /// This block sends an event.
    Sender(BlockId),
    /// The deed at this position in [`Lens::deeds`] is done.
    Done(usize),
    /// The monitor at this position in [`Lens::goals`] now says that its goal is violated, or that it is not.
    Verdict(usize, bool),
    /// A timer has fired, or was stopped or started anew, or a lane has delivered. See `Point::debts`.
    Served(usize),
    /// A fault, in the words of a warning.
    Fault(String),
    /// The event queue overflows.
    Overflow,
    /// This output pin has left its equipment with another value than its own.
    Unwritten(BlockId),
    /// An enforcer withdraws a command.
    Withdrawal,
    /// A lane holds more than the model follows exactly.
    Crowded,
}

impl Mark {
    /// The activity that a mark stands for. The order and the number of such marks in a chain mean nothing.
    pub fn activity(&self) -> Option<Activity> {
        match self {
            Mark::Sender(block) => Some(Activity::Sends(*block)),
            Mark::Done(deed) => Some(Activity::Does(*deed)),
            _ => None,
        }
    }
}

/// Something that a plant should be able to go on with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Activity {
    /// This block sends any event.
    Sends(BlockId),
    /// A position in [`Lens::deeds`].
    Does(usize),
}

/// What an event must carry to count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setting {
    /// Any values will do.
    Any,
    /// Neither FALSE nor 0 on this port.
    On(Port),
    /// FALSE or 0 on this port.
    Off(Port),
}

impl Setting {
    /// The port whose value counts, if one does.
    pub fn port(self) -> Option<Port> {
        match self {
            Setting::Any => None,
            Setting::On(port) | Setting::Off(port) => Some(port),
        }
    }
}

/// An event that gets past all enforcers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deed {
    /// The event that is sent, or that reaches a pin.
    pub event: Port,
    /// What the event must carry.
    pub setting: Setting,
}

impl Deed {
    /// Whether an event that has got past all enforcers is this deed.
    pub fn is_done(&self, event: &Sent) -> bool {
        self.event == event.port
            && match self.setting {
                Setting::Any => true,
                Setting::On(port) => event.value(port).words[0] != 0,
                Setting::Off(port) => event.value(port).words[0] == 0,
            }
    }

    /// Whether to lose this deed says all that there is to say about losing the other.
    pub fn covers(&self, other: &Deed) -> bool {
        self.event == other.event && (self.setting == Setting::Any || self.setting.port() == other.setting.port())
    }
}

/// How much of a chain is written down, besides faults and verdicts.
#[derive(Clone, Default, PartialEq, Eq)]
pub enum Sight {
    /// No events and no letters.
    #[default]
    Nothing,
    /// A letter for each step at which an event atom holds or a condition changes, and for the end of the chain.
    Changes,
    /// A letter for every step.
    Steps,
    /// The traced events of these blocks.
    Events(Vec<bool>),
    /// The blocks that send any event, whatever an enforcer makes of it, and the deeds that are done.
    Raisers,
}

/// What a search writes down about each chain.
#[derive(Clone, Default)]
pub struct Lens {
    /// How much of each chain is written down.
    pub sight: Sight,
    /// The events and conditions that letters are made of.
    pub atoms: Atoms,
    /// The names of the monitors that matter.
    pub goals: Vec<String>,
    /// The deeds that are marked when they are done.
    pub deeds: Vec<Deed>,
    /// Whether each chain gets its [`Mark::Served`], which fairness needs.
    pub served: bool,
}

impl Lens {
    /// The variables that it reads, each as a block and an offset.
    pub(crate) fn variables<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = (BlockId, u32)> + 'a {
        let values = self.deeds.iter().filter_map(|deed| deed.setting.port());
        values.map(|port| (port.block, program.address(port) - program.base(port.block))).chain(self.atoms.variables())
    }

    /// The input events that it must be told of.
    pub(crate) fn samplings<'a>(&'a self, flat: &'a FlatSystem) -> impl Iterator<Item = Port> + 'a {
        let sampling = self.atoms.inputs.iter().flat_map(|input| flat.carriers(*input));
        let deeds = self.deeds.iter().map(|deed| deed.event).filter(|event| event.kind.is_input());
        sampling.chain(self.atoms.arrivals.iter().copied()).chain(deeds)
    }

    pub(crate) fn names(&self, event: Port) -> bool {
        self.atoms.of_event(event) != 0 || self.deeds.iter().any(|deed| deed.event == event)
    }
}

/// The letters among a chain's marks.
pub fn letters(chain: &[Mark]) -> impl DoubleEndedIterator<Item = u64> {
    chain.iter().filter_map(|mark| if let Mark::Letter(letter) = mark { Some(*letter) } else { None })
}

/// Writes down what a lens sees of one chain.
pub struct Recorder<'a> {
    lens: &'a Lens,
    pub(crate) view: View,
    /// What has been written down since the chain began.
    pub marks: Vec<Mark>,
}

impl<'a> Recorder<'a> {
    /// Makes a recorder that has seen nothing.
    pub fn new(lens: &'a Lens) -> Self {
        Recorder { lens, view: View::new(&lens.atoms), marks: Vec::new() }
    }

    fn spells(&self) -> bool {
        matches!(self.lens.sight, Sight::Changes | Sight::Steps)
    }

    /// A step at which no event happens, and all values are read.
    pub fn pause(&mut self, memory: &[u64]) {
        if self.spells() {
            self.view.read(&self.lens.atoms, None, memory);
            self.marks.push(Mark::Letter(self.view.conditions));
            self.note_fault();
        }
    }

    fn note_fault(&mut self) {
        if let Some((atom, fault)) = self.view.fault {
            self.marks.push(Mark::Fault(format!(
                "`{}` can fault, and then counts as false: {fault}",
                self.lens.atoms.texts[atom]
            )));
        }
    }

    /// A step for an edge that ends in the middle of a chain and would otherwise have none.
    pub(crate) fn fill(&mut self) {
        if self.spells() && letters(&self.marks).next().is_none() {
            self.marks.push(Mark::Letter(self.view.conditions));
        }
    }

    fn step(&mut self, events: &[Port], memory: &[u64]) {
        let (atoms, before) = (&self.lens.atoms, self.view.conditions);
        events.iter().for_each(|event| self.view.read(atoms, Some(event.block), memory));
        let letter = events.iter().fold(self.view.conditions, |letter, event| letter | atoms.of_event(*event));
        if letter != before || self.lens.sight == Sight::Steps {
            self.marks.push(Mark::Letter(letter));
        }
        self.note_fault();
    }

    fn note_deeds(&mut self, event: &Sent) {
        self.marks.extend(
            self.lens
                .deeds
                .iter()
                .enumerate()
                .filter(|numbered| numbered.1.is_done(event))
                .map(|numbered| Mark::Done(numbered.0)),
        );
    }

    fn sender(&mut self, block: BlockId) {
        if self.marks.last() != Some(&Mark::Sender(block)) {
            self.marks.push(Mark::Sender(block));
        }
    }
}

impl Witness for Recorder<'_> {
    /// An output event is a step once it is sent, and so is an input event whose arrival is watched.
    fn stimulated(&mut self, stimulus: &Stimulus, memory: &[u64]) {
        if self.spells() && stimulus.events.iter().all(|event| event.kind.is_input()) {
            let events = stimulus.events.iter().copied().filter(|event| !self.lens.atoms.arrivals.contains(event));
            self.step(&Vec::from_iter(events), memory);
        }
    }

    fn restarted(&mut self, memory: &[u64]) {
        self.marks.retain(|mark| !matches!(mark, Mark::Letter(_)));
        self.pause(memory);
        self.pause(memory);
    }
}

impl Observer for Recorder<'_> {
    fn raised(&mut self, port: Port) {
        if matches!(self.lens.sight, Sight::Raisers) {
            self.sender(port.block);
        }
    }

    fn sent(&mut self, event: &Sent) {
        match &self.lens.sight {
            Sight::Changes | Sight::Steps => self.step(&[event.port], event.memory()),
            Sight::Events(seen) if seen[event.port.block.index()] => self.marks.push(Mark::Event(event.port)),
            _ => self.note_deeds(event),
        }
    }

    fn sampled(&mut self, event: &Sent) {
        let (atoms, before) = (&self.lens.atoms, self.view.conditions);
        if self.spells() && atoms.arrivals.contains(&event.port) {
            self.step(&[event.port], event.memory());
        } else if self.spells() {
            self.view.read_inputs(atoms, event.port.block, event.memory());
            self.marks.extend((self.view.conditions != before).then_some(Mark::Letter(self.view.conditions)));
        }
        self.note_deeds(event);
    }

    fn unwritten(&mut self, event: &Sent) {
        self.marks.push(Mark::Unwritten(event.port.block));
    }

    fn intervened(&mut self, _: Time, intervention: Intervention) {
        self.marks.extend(intervention.withdraws.then_some(Mark::Withdrawal));
    }

    fn fault(&mut self, fault: Fault) {
        self.marks.push(if fault.kind == FaultKind::QueueFull {
            Mark::Overflow
        } else {
            Mark::Fault(format!("{} can fault: {}", fault.block.trim(), fault.kind))
        });
    }

    fn goal(&mut self, _: Time, name: &str, violated: bool) {
        self.marks
            .extend(self.lens.goals.iter().position(|goal| goal == name).map(|goal| Mark::Verdict(goal, violated)));
    }
}
