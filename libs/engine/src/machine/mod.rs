//! A program's state, and the ways to drive it.

mod activation;
mod actuation;
mod clocks;
mod exploration;
mod interception;
mod management;
mod queue;
mod remote;
mod replay;
mod retention;
mod scheduler;
mod spanning;
mod succession;
mod switch;
mod transit;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use waterbear_model::{BlockId, Port, Service};
use waterbear_st::Value;

use self::activation::Activation;
pub(crate) use self::activation::{FUEL, TRANSITION_FUEL};
use self::queue::Queue;
pub use self::retention::STATE_VARIABLE;
pub use self::scheduler::{Scheduler, Task, Timing};
pub use self::succession::Successor;
pub use self::switch::Departure;
pub use self::transit::Transit;
use crate::attachment::Role;
use crate::clock::Precedence;
use crate::compile::Behaviour;
use crate::native::{Handover, Report};
use crate::observer::{FaultKind, Observer, Time};
use crate::program::{ANSWER, CARRIED, Program};
use crate::stimulus::Stimulus;

/// A machine's totals of events since it was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// The events that have been put on their way to an input, one for each receiver.
    pub queued: u64,
    /// The events that have reached their input.
    pub delivered: u64,
    /// Events that a full queue or a full buffer had no room for. Each was reported as a fault.
    pub overflowed: u64,
}

/// Whether a machine has more to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Nothing is left to do for now.
    Idle,
    /// Events are still queued.
    Busy,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct State {
    pub(crate) now: Time,
    /// The scheduler's time when the chain began. It is later than `now` while overdue timers are being fired.
    real_time: Time,
    /// What the clock that blocks read showed when the machine started.
    epoch: u64,
    pub(crate) memory: Vec<u64>,
    pub(crate) temporary: Vec<u64>,
    /// Positions in [`Program::inputs`]. For each one marked [`CARRIED`], `carried` holds its output and its data.
    pub(crate) queue: Queue,
    carried: VecDeque<u64>,
    /// Events from other resources, each of which starts a chain: the input, then as in `carried`. One that is marked
    /// [`ANSWER`] has the assignments that go with it.
    inbox: VecDeque<(u32, Vec<u64>)>,
    /// The deadline and address of each running timer. The deadlines are in `memory` too.
    timers: BTreeSet<(u64, u32)>,
    /// The blocks whose timers do not fire for now.
    gate: Option<Arc<[bool]>>,
    /// Events on their way through enforcers: the output and the position of its data in `staged`.
    emitted: Vec<(u32, usize)>,
    staged: Vec<u64>,
    offer: Option<interception::Offer>,
    /// What an output pin that can be inhibited had, before it sampled the request that is being delivered.
    earlier_output: Vec<u64>,
    /// How many blocks are running on an enforcer's own request.
    nesting: u8,
    transit: Transit,
    /// How often an assumption has been broken.
    breaches: u64,
    /// The present chain has overflowed the queue, which was reported.
    overflowing: bool,
    pub(crate) counters: Counters,
    /// How often each input event has arrived, and then how often each output event was passed on.
    pub(crate) counts: Vec<u32>,
    /// Events that native code has left to be sent: each is a word and then its data.
    pub(crate) record: Vec<u64>,
    /// The same for an attachment, which runs while those of a block are being sent.
    pub(crate) spare_record: Vec<u64>,
    pub(crate) handover: Handover,
    /// Room for the interventions of native code, and how many it has noted there.
    pub(crate) reports: Vec<Report>,
    pub(crate) reported: usize,
    /// Which blocks' events are being held. It ends with the last such block, so it is usually empty.
    pub(crate) paused: Vec<bool>,
    held: BTreeMap<u32, VecDeque<management::Held>>,
    /// Blocks that have been started again and are still to get their held events.
    resuming: VecDeque<u32>,
}

impl State {
    /// The time that blocks read.
    pub(crate) fn clock(&self) -> u64 {
        self.epoch.saturating_add(self.now.0)
    }

    fn drop_chain(&mut self) {
        self.queue.head = self.queue.tail;
        self.carried.clear();
        self.inbox.clear();
    }

    /// An enforcer's clock can start a chain at any of the enforcer's events.
    fn is_held(&self, program: &Program, timer: u32) -> bool {
        self.gate.as_ref().is_some_and(|held| match program.clock_of(BlockId(timer)) {
            Some((position, _)) => {
                program.attached[position].attachment.events.iter().any(|event| held[event.block.index()])
            }
            None => held[timer as usize],
        })
    }
}

/// A program with its state. Inputs only queue events; [`Machine::run`] delivers them.
#[derive(Clone, Debug)]
pub struct Machine {
    program: Arc<Program>,
    state: State,
}

impl Machine {
    /// Makes a machine in the program's initial state, at time 0. Nothing is sent until [`Self::start`].
    pub fn new(program: Arc<Program>) -> Machine {
        let state = State {
            memory: program.initial.clone(),
            temporary: vec![0; program.temporary_words],
            counts: vec![0; program.inputs.len() + program.outputs.len()],
            transit: Transit::quiet(&program, &program.initial, |_| false),
            ..State::default()
        };
        Machine { program, state }
    }

    fn activation<'a, O: Observer>(&'a mut self, observer: &'a mut O) -> Activation<'a, O> {
        Activation { program: &self.program, state: &mut self.state, observer }
    }

    /// The program that the machine runs.
    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    /// The machine's present time.
    pub fn now(&self) -> Time {
        self.state.now
    }

    /// Sets what blocks read as the time at the start. With one epoch for all devices, a block can move between them.
    pub fn set_epoch(&mut self, nanoseconds: u64) {
        self.state.epoch = nanoseconds;
    }

    /// What blocks read as the time at the start.
    pub fn epoch(&self) -> u64 {
        self.state.epoch
    }

    /// The machine's totals of queued, delivered and dropped events.
    pub fn counters(&self) -> Counters {
        self.state.counters
    }

    /// The number of events that were sent but have not arrived and never will.
    pub fn events_lost(&self) -> u64 {
        let Counters { queued, delivered, overflowed } = self.state.counters;
        let held: usize = self.state.held.values().map(VecDeque::len).sum();
        queued + overflowed - delivered - (self.state.queue.len() + self.state.inbox.len() + held) as u64
    }

    /// Performs the cold start of one device, or of all.
    pub fn start(&mut self, device: Option<&str>, observer: &mut impl Observer) {
        let program = self.program.clone();
        let mut activation = self.activation(observer);
        let here = |position: &usize| device.is_none_or(|device| program.runs_on(*position, device));
        let positions = (0..program.attached.len()).filter(here);
        positions.rev().for_each(|attached| activation.enter(attached));
        for (id, block) in program.flat().ids().zip(&program.blocks) {
            let here = device.is_none_or(|device| program.flat().device_of(id) == device);
            if here && matches!(block.code.behaviour, Behaviour::Service(Service::Restart)) {
                activation.send(block.first_output);
            }
        }
    }

    /// Writes a stimulus's values, and then queues its input events or sends its output event.
    pub fn stimulate(&mut self, stimulus: &Stimulus, observer: &mut impl Observer) {
        for (port, value) in &stimulus.values {
            let at = self.program.entrance(*port);
            self.state.memory[at..at + value.words.len()].copy_from_slice(&value.words);
        }
        let mut activation = self.activation(observer);
        for event in &stimulus.events {
            let index = activation.program.event_index(*event);
            activation.program.lane_of(*event).and_then(|lane| activation.state.transit.lanes[lane].pop_front());
            if event.kind.is_input() { activation.enqueue(index, event.block.0) } else { activation.send(index) }
        }
    }

    /// Delivers at most `budget` events.
    pub fn run(&mut self, budget: u64, observer: &mut impl Observer) -> Progress {
        self.activation(observer).run(budget)
    }

    /// Gives up on a chain that does not end: drops what is queued, and reports it.
    pub fn abandon(&mut self, observer: &mut impl Observer) {
        if let Some(input) = self.state.queue.front().or(self.state.inbox.front().map(|(input, _)| *input)) {
            let block = match input & ANSWER {
                0 => self.program.inputs[(input & !CARRIED) as usize].block,
                _ => self.program.outputs[(input & !ANSWER) as usize].port.block.0,
            };
            self.activation(observer).fault(block, FaultKind::EndlessChain);
        }
        self.state.drop_chain();
    }

    /// The deadline and block of each running timer that is not held, the earliest first.
    fn free_timers(&self) -> impl Iterator<Item = (u64, u32)> {
        let timers = self.state.timers.iter().map(|(deadline, address)| (*deadline, self.program.timer_at(*address)));
        timers.filter(|(_, block)| !self.state.is_held(&self.program, *block))
    }

    /// The deadline and block of the next timer to fire.
    fn next_timer(&self) -> Option<(u64, u32)> {
        let mut timers = self.free_timers();
        let first = timers.next()?;
        let tied = timers.take_while(|timer| !self.program.clock_slots.is_empty() && timer.0 == first.0);
        [first]
            .into_iter()
            .chain(tied)
            .min_by_key(|timer| (self.program.precedence(BlockId(timer.1)), self.is_queued(BlockId(timer.1))))
    }

    /// A monitor's deadline is over only once time has moved past it.
    fn due_time(&self, (deadline, timer): (u64, u32)) -> Time {
        Time(deadline + u64::from(self.program.precedence(BlockId(timer)) == Precedence::Last))
    }

    /// When the next timer that is not held is due, if any runs.
    pub fn next_deadline(&self) -> Option<Time> {
        self.next_timer().map(|timer| self.due_time(timer))
    }

    /// Moves time on to the first deadline up to `time` and fires that timer, or, if there is none, to `time` itself.
    /// Timers that are due together fire by their [`Precedence`], and then in the order in which they lie in memory.
    pub fn advance(&mut self, time: Time, observer: &mut impl Observer) -> Progress {
        match self.next_timer().filter(|timer| self.due_time(*timer) <= time) {
            Some((deadline, block)) => {
                self.state.now = self.state.now.max(Time(deadline));
                self.activation(observer).expire(block);
                Progress::Busy
            }
            None => {
                self.state.now = self.state.now.max(time);
                Progress::Idle
            }
        }
    }

    /// Moves time on, and fires no timer.
    pub(crate) fn move_time(&mut self, time: Time) {
        self.state.now = self.state.now.max(time);
    }

    /// Fires a running timer now, whatever its deadline.
    pub fn expire(&mut self, timer: BlockId, observer: &mut impl Observer) {
        self.activation(observer).expire(timer.0);
    }

    /// An input's value, or the value that an output's receivers last got.
    pub fn read(&self, port: Port) -> Value {
        Value::read(self.program.type_of(port), &self.state.memory, self.program.address(port))
    }

    /// A port's value as [`Self::read`] gives it, except that an output which no event sends shows the block's own
    /// variable.
    pub fn inspect(&self, port: Port) -> Value {
        if port.kind.is_input() || self.program.flat().carriers(port).next().is_some() {
            return self.read(port);
        }
        self.variable(port)
    }

    /// A block's ECC state, or for a timer whether it runs.
    pub fn state_of(&self, block: BlockId) -> u64 {
        let word = self.state.memory[self.program.base(block) as usize];
        if self.program.is_timer(block) { word.min(1) } else { word }
    }

    /// The name of each attachment of a role, and of its ECC state.
    pub fn attachment_states(&self, role: Role) -> impl Iterator<Item = (&str, &str)> {
        self.program.attached.iter().filter(move |attached| attached.attachment.role == role).filter_map(|attached| {
            let waterbear_model::Body::Basic(basic) = &attached.attachment.ty.body else { return None };
            Some((
                &*attached.attachment.name,
                &*basic.states.get(self.state_of(BlockId(attached.block)) as usize)?.name,
            ))
        })
    }

    /// Each monitor's goal, and whether it is violated.
    pub fn goals(&self) -> impl Iterator<Item = (&str, bool)> {
        self.verdicts(false)
    }

    /// Each assumption, and whether it is broken.
    pub fn assumptions(&self) -> impl Iterator<Item = (&str, bool)> {
        self.verdicts(true)
    }

    fn verdicts(&self, assumed: bool) -> impl Iterator<Item = (&str, bool)> {
        let monitors = self.program.attached.iter().filter(|attached| attached.attachment.role == Role::Monitor);
        monitors.filter(move |attached| attached.assumed == assumed).map(|attached| {
            let alarm = self.program.blocks[attached.block as usize].base + attached.alarm;
            (&*attached.attachment.name, self.state.memory[alarm as usize] != 0)
        })
    }

    /// How often an assumption has been broken.
    pub fn breaches(&self) -> u64 {
        self.state.breaches
    }

    /// The machine's memory. Between two chains, this is the whole state.
    pub fn memory(&self) -> &[u64] {
        &self.state.memory
    }

    /// The state as a program that was never [arranged](Program::arrange) would have it.
    pub fn snapshot(&self) -> Vec<u64> {
        self.program.blocks.iter().flat_map(|block| &self.state.memory[block.memory()]).copied().collect()
    }

    /// A machine in the state that [`Self::memory`] gave, or `None` if that is not a state of this program.
    pub fn resume(program: Arc<Program>, memory: Vec<u64>, now: Time) -> Option<Machine> {
        let mut machine = Machine::new(program.clone());
        (memory.len() == program.initial.len()).then_some(())?;
        for block in &program.blocks {
            match (&block.code.behaviour, memory[block.base as usize]) {
                (Behaviour::Chart(chart), state) if state >= chart.states.len() as u64 => return None,
                (Behaviour::Service(_), armed @ 1..) => drop(machine.state.timers.insert((armed - 1, block.base))),
                _ => {}
            }
        }
        machine.state.transit = Transit::quiet(&program, &memory, |_| true);
        (machine.state.memory, machine.state.now) = (memory, now);
        machine.list_clocks(true);
        Some(machine)
    }
}
