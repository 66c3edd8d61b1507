//! A machine with its tasks, its links and a switch that may be under way. Every call ends between two chains.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_enforce::Enforcer;
use waterbear_engine::{Fault, FaultKind, Machine, Observer, Program, SETTLE, Scheduler, Stimulus, Task, Time, Timing};
use waterbear_model::BlockId;
use waterbear_plant::Change;
use waterbear_reconfigure::Stage;

use crate::abort::Abort;
use crate::chains::{Chain, Chains, Waiter};
use crate::coordinator::{Arrival, Coordinator, Tokens};
use crate::message::{Message, Note, Word, digest};
use crate::share::{Routes, Share};
use crate::switch::Switch;
use crate::testimony::Testimony;
use crate::wiring::{Surroundings, Traffic, Wiring};

type Clock = Box<dyn FnMut() -> Time + Send>;

/// All that a switch acts on.
pub(crate) struct Core {
    pub(crate) name: String,
    pub(crate) incarnation: u64,
    pub(crate) machine: Machine,
    pub(crate) traffic: Traffic,
    scheduler: Scheduler<Clock>,
    routes: Arc<Routes>,
}

impl Core {
    fn drive<S: Surroundings, T>(
        &mut self,
        surroundings: &mut S,
        job: impl FnOnce(&mut Machine, &mut Scheduler<Clock>, &mut Wiring<S>) -> T,
    ) -> T {
        job(
            &mut self.machine,
            &mut self.scheduler,
            &mut Wiring { surroundings, routes: &self.routes, traffic: &mut self.traffic },
        )
    }

    fn finish_chain(&mut self, outside: &mut impl Surroundings) {
        self.drive(outside, |machine, scheduler, wiring| scheduler.finish_chain(machine, wiring));
    }

    /// Lets an enforcer send what it has become free to send, in a chain that nobody waits for.
    pub(crate) fn settle(&mut self, position: usize, outside: &mut impl Surroundings) {
        self.drive(outside, |machine, _, wiring| machine.prompt(position, SETTLE, wiring));
        self.finish_chain(outside);
    }

    pub(crate) fn now(&mut self) -> Time {
        self.scheduler.now()
    }

    pub(crate) fn run_urgent(&mut self, count: usize, outside: &mut impl Surroundings) {
        self.drive(outside, |machine, scheduler, wiring| scheduler.run_urgent(count, machine, wiring));
    }

    pub(crate) fn hold(&mut self, blocks: Option<Arc<[bool]>>) {
        self.machine.hold_timers(blocks.clone());
        (self.traffic.held, self.traffic.stirred) = (blocks, false);
    }

    /// `next` is left with what the device has no more use for.
    pub(crate) fn commit(&mut self, stage: &mut Stage, next: &mut Share, outside: &mut impl Surroundings) {
        std::mem::swap(&mut self.routes, &mut next.routes);
        self.scheduler.replace(std::mem::take(&mut next.tasks));
        self.scheduler.forget_timings(|task| stage.migration().changes_task(&task.name));
        self.hold(None);
        self.drive(outside, |machine, _, wiring| stage.commit(machine, wiring));
        self.traffic.testimony.follow(next.circles.as_deref(), &self.machine, false);
    }
}

/// One device of a plant: a machine with its tasks, its links and any switch that is under way.
pub struct Device {
    core: Core,
    chains: Chains,
    switch: Option<Box<Switch>>,
    /// The plan of the latest switch, and how that ended, for a peer that has missed it.
    concluded: Option<(u64, Note)>,
    /// One for each contract that spans devices, and the number that the latest has drawn.
    coordinators: Vec<Coordinator>,
    latest_id: u64,
    /// The latest plan that another device has switched for, while this one had no switch for it.
    switched_elsewhere: Option<u64>,
    is_started: bool,
}

impl Device {
    /// Makes a device whose `machine` runs the share's program. `incarnation` is a random number that is drawn at each
    /// start.
    pub fn new(
        name: &str,
        incarnation: u64,
        share: &Share,
        mut machine: Machine,
        clock: impl FnMut() -> Time + Send + 'static,
    ) -> Device {
        machine.reserve(2 * machine.memory().len());
        let mut testimony = Testimony::new(incarnation, machine.epoch());
        testimony.follow(share.circles.as_deref(), &machine, true);
        let core = Core {
            name: name.to_owned(),
            incarnation,
            machine,
            traffic: Traffic { testimony, ..Traffic::default() },
            scheduler: Scheduler::new(share.tasks.clone(), Box::new(clock)),
            routes: share.routes.clone(),
        };
        let (chains, (switch, concluded, coordinators, switched_elsewhere, is_started)) =
            (Chains::new(incarnation), Default::default());
        let mut device = Device {
            core,
            chains,
            switch,
            concluded,
            coordinators,
            latest_id: incarnation,
            switched_elsewhere,
            is_started,
        };
        device.add_coordinators(&share.configuration.enforcers, Arrival::ColdStart);
        device
    }

    /// Also lets those that it has find their enforcers again.
    fn add_coordinators(&mut self, enforcers: &[Enforcer], arrival: Arrival) {
        self.coordinators.iter_mut().for_each(|coordinator| coordinator.locate(self.core.machine.program()));
        for enforcer in enforcers.iter().filter(|enforcer| enforcer.automaton.coordination().is_some()) {
            self.latest_id = digest(&format!("coordinator {}", self.latest_id));
            self.coordinators.extend(Coordinator::new(enforcer, self.latest_id, arrival, &self.core.machine));
        }
    }

    /// Does what is due for the goals and the contracts that span devices. Each call that runs a chain ends with this.
    #[inline]
    pub fn coordinate(&mut self, outside: &mut impl Surroundings) {
        if self.is_started {
            self.coordinators.iter_mut().for_each(|coordinator| coordinator.advance(&mut self.core, outside));
            self.core.traffic.testimony.speak(&self.core.machine, outside);
        }
    }

    /// Each goal that the device watches, and whether it is violated. One that spans devices is left out while one of those
    /// cannot be heard.
    pub fn goals(&self) -> impl Iterator<Item = (&str, bool)> {
        self.core.machine.goals().chain(self.core.traffic.testimony.goals(self.core.machine.now()))
    }

    /// Where the tokens of each of its contracts are.
    pub fn tokens(&self) -> impl Iterator<Item = Tokens> {
        self.coordinators.iter().filter_map(|coordinator| coordinator.tokens(self.core.machine.memory()))
    }

    /// A person has confirmed that another device's equipment is off, so its tokens are free. Returns the contracts that it
    /// has a part in.
    pub fn confirm_off(&mut self, device: &str, outside: &mut impl Surroundings) -> Vec<String> {
        let contracts =
            self.coordinators.iter_mut().filter_map(|coordinator| coordinator.confirm_off(device)).collect();
        self.coordinate(outside);
        contracts
    }

    /// Performs the device's cold start, and runs the chain that it sets off.
    pub fn start(&mut self, outside: &mut impl Surroundings) {
        let name = self.core.name.clone();
        self.coordinators.iter().for_each(|coordinator| coordinator.deafen(&mut self.core.machine));
        self.core.drive(outside, |machine, _, wiring| machine.start(Some(&name), wiring));
        self.core.finish_chain(outside);
        self.is_started = true;
        self.coordinate(outside);
    }

    /// The machine that runs the device's blocks.
    pub fn machine(&self) -> &Machine {
        &self.core.machine
    }

    /// Each of the device's tasks, with what has been measured of it.
    pub fn timings(&self) -> impl Iterator<Item = (&Task, Timing)> {
        self.core.scheduler.timings()
    }

    /// The number of lost events: those of the machine, and those that a link had no room for or that fit no port.
    pub fn events_lost(&self) -> u64 {
        self.core.machine.events_lost() + self.core.traffic.lost
    }

    /// How long the device has nothing to do, unless something arrives. `None` if no deadline is pending.
    pub fn rest(&mut self) -> Option<Time> {
        let deadline = self
            .core
            .machine
            .next_deadline()
            .into_iter()
            .chain(self.switch.as_ref().and_then(|switch| switch.deadline))
            .chain(self.coordinators.iter().filter_map(|coordinator| coordinator.deadline(&self.core)))
            .chain(self.core.traffic.testimony.deadline())
            .min()?;
        Some(Time(deadline.0.saturating_sub(self.core.now().0)))
    }

    /// Runs the tasks that are due, and the chain of at most one other timer.
    pub fn tick(&mut self, outside: &mut impl Surroundings) {
        self.core.drive(outside, |machine, scheduler, wiring| scheduler.advance(machine, wiring));
        self.core.finish_chain(outside);
        self.advance(outside);
        self.coordinate(outside);
    }

    /// Starts a chain, and tells the surroundings when it has ended. Returns false, and does nothing, while a switch
    /// holds such chains.
    #[must_use]
    pub fn trigger(&mut self, stimulus: &Stimulus, caller: u64, outside: &mut impl Surroundings) -> bool {
        if stimulus.events.iter().any(|event| self.holds(event.block)) {
            return false;
        }
        self.chain(Some(Waiter::Caller(caller)), outside, |machine, wiring| {
            wiring.surroundings.triggering(machine.now(), stimulus);
            machine.stimulate(stimulus, wiring);
        });
        true
    }

    /// Whether a switch holds the chains that start at a block.
    pub fn holds(&self, block: BlockId) -> bool {
        self.core.traffic.held.as_ref().is_some_and(|held| held[block.index()])
    }

    /// Runs a chain that nobody waits for. It must not be one that is held.
    pub fn inject(&mut self, stimulus: &Stimulus, outside: &mut impl Surroundings) {
        self.chain(None, outside, |machine, wiring| {
            wiring.surroundings.injecting(machine.now(), stimulus);
            machine.stimulate(stimulus, wiring);
        });
    }

    fn chain<S: Surroundings>(
        &mut self,
        waiter: Option<Waiter>,
        outside: &mut S,
        begin: impl FnOnce(&mut Machine, &mut Wiring<S>),
    ) {
        let traffic = &mut self.core.traffic;
        (traffic.ticket, traffic.unanswered) = (if waiter.is_some() { self.chains.ticket() } else { 0 }, 0);
        self.core.drive(outside, |machine, _, wiring| begin(machine, wiring));
        self.core.finish_chain(outside);
        let Traffic { ticket, unanswered, faults, .. } = &mut self.core.traffic;
        let (ticket, unanswered, faults) = (std::mem::take(ticket), *unanswered, std::mem::take(faults));
        report(waiter.and_then(|waiter| self.chains.add(ticket, Chain { waiter, unanswered, faults })), outside);
        self.coordinate(outside);
    }

    /// Takes the next message of the link from a device, which is given with its incarnation.
    pub fn receive(&mut self, from: (&str, u64), message: Message, outside: &mut impl Surroundings) {
        match message {
            Message::Event { key, words, ticket } => {
                let waiter = (ticket != 0).then(|| Waiter::Device(from.0.to_owned(), ticket));
                self.chain(waiter, outside, |machine, wiring| {
                    let event = wiring.routes.imports.get(&key).copied();
                    if !event.is_some_and(|event| machine.import(event, &words, wiring)) {
                        wiring.traffic.lost += 1;
                        wiring.fault(Fault {
                            time: machine.now(),
                            block: from.0.to_owned(),
                            kind: FaultKind::UnknownEvent,
                        });
                    }
                });
            }
            Message::Ended { ticket, faults } => report(self.chains.answer(ticket, faults), outside),
            Message::Goal { topic, stamp, word } => {
                let now = self.core.now();
                self.core.traffic.testimony.hear_stamp(stamp, now);
                match word {
                    Word::Sightings(stretch) => {
                        self.core.traffic.testimony.hear((from.0, topic), stretch, self.core.machine.now(), outside)
                    }
                    word => self
                        .coordinators
                        .iter_mut()
                        .for_each(|coordinator| coordinator.hear((from.0, topic), &word, now)),
                }
                self.coordinate(outside);
            }
            Message::Switch { plan, note } => match (&mut self.switch, &self.concluded) {
                (Some(switch), _) if switch.plan == plan => {
                    switch.hear(from, note, &mut self.core);
                    self.advance(outside);
                }
                (_, Some((last, verdict))) if *last == plan && matches!(note, Note::Stuck { .. }) => {
                    outside.post(from.0, Message::Switch { plan, note: verdict.clone() });
                }
                _ if note == Note::Switched => self.switched_elsewhere = self.switched_elsewhere.max(Some(plan)),
                _ => {}
            },
        }
    }

    /// Changes the contracts in force. Returns the pause, and the old program for the caller to drop where that is harmless.
    pub fn exchange(&mut self, change: &Change, outside: &mut impl Surroundings) -> (Time, Arc<Program>) {
        let began = self.core.now();
        outside.switching();
        let old = self.core.drive(outside, |machine, _, wiring| change.apply(machine, wiring));
        let pause = Time(self.core.now().0 - began.0);
        self.core.finish_chain(outside);
        let is_removed =
            |coordinator: &mut Coordinator| change.removed.iter().any(|enforcer| enforcer.hash == coordinator.hash);
        let removed = Vec::from_iter(self.coordinators.extract_if(.., is_removed));
        let kept = self.coordinators.len();
        self.add_coordinators(
            &change.added,
            if self.is_started { Arrival::SwitchedIn(began) } else { Arrival::ColdStart },
        );
        self.coordinators[kept..].iter_mut().for_each(|coordinator| coordinator.succeed(&removed));
        self.coordinate(outside);
        (pause, old)
    }

    /// Tells the other devices of the spanning contracts in a change that this one has made it, for this plan. They then follow,
    /// even if they cannot reach the repository.
    pub fn announce_exchange(&mut self, plan: u64, change: &Change, outside: &mut impl Surroundings) {
        let spanning = change.enforcers().filter_map(|enforcer| enforcer.automaton.coordination());
        for device in BTreeSet::from_iter(spanning.flat_map(|coordination| &coordination.devices)) {
            if *device != self.core.name {
                outside.post(device, Message::Switch { plan, note: Note::Switched });
            }
        }
    }

    /// Whether another device has announced that it has changed its contracts for this plan.
    pub fn has_heard_of_exchange(&self, plan: u64) -> bool {
        self.switched_elsewhere == Some(plan)
    }

    /// Takes the switch that the device has voted for, and returns any that it had before. From now on the device
    /// listens to the others.
    pub fn prepare(&mut self, switch: Box<Switch>) -> Option<Box<Switch>> {
        self.core.machine.reserve(switch.memory_words());
        self.switch.replace(switch)
    }

    /// Tells the device that the plan is committed. A device that is not among the migration's active ones waits for
    /// [`Self::learn`] instead.
    pub fn begin(&mut self, outside: &mut impl Surroundings) {
        if let Some(switch) = &mut self.switch {
            switch.begin(&mut self.core, outside);
            self.advance(outside);
        }
    }

    /// Tells the device that some device has switched, or for which reason the plan has come to nothing.
    pub fn learn(&mut self, verdict: Result<(), String>, outside: &mut impl Surroundings) {
        if let Some(switch) = &mut self.switch {
            switch.learn(verdict.map_err(Abort::Elsewhere));
            self.advance(outside);
        }
    }

    fn advance(&mut self, outside: &mut impl Surroundings) {
        let verdict = self.switch.as_mut().and_then(|switch| switch.advance(&mut self.core, outside));
        if let Some((verdict, switch)) = verdict.and_then(|verdict| Some((verdict, self.switch.take()?))) {
            let mut moved = Vec::new();
            if verdict.is_ok() {
                self.coordinators.retain_mut(|coordinator| coordinator.renew(switch.enforcers()));
                let is_new = |enforcer: &&Enforcer| {
                    enforcer.automaton.coordination().is_some()
                        && self.coordinators.iter().all(|coordinator| coordinator.hash != enforcer.hash)
                };
                moved.extend(switch.enforcers().iter().filter(is_new).cloned());
            }
            let conclusion = switch.conclude(verdict, &mut self.core, outside);
            self.concluded =
                Some((conclusion.plan, conclusion.outcome.clone().map_or_else(Note::Aborted, |_| Note::Switched)));
            outside.concluded(conclusion);
            self.core.finish_chain(outside);
            let now = self.core.now();
            self.add_coordinators(&moved, Arrival::Moved(now));
            self.coordinate(outside);
        }
    }
}

fn report(ended: Option<Chain>, outside: &mut impl Surroundings) {
    match ended {
        Some(Chain { waiter: Waiter::Caller(caller), faults, .. }) => outside.ended(caller, faults),
        Some(Chain { waiter: Waiter::Device(device, ticket), faults, .. }) => {
            outside.post(&device, Message::Ended { ticket, faults });
        }
        None => {}
    }
}
