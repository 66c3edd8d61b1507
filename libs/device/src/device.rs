//! A machine with its tasks, its links and a switch that may be under way. Every call ends between two chains.

use std::sync::Arc;

use waterbear_engine::{Fault, FaultKind, Machine, Observer, Program, Scheduler, Stimulus, Task, Time, Timing};
use waterbear_model::BlockId;
use waterbear_plant::Change;
use waterbear_reconfigure::Stage;

use crate::abort::Abort;
use crate::chains::{Chain, Chains, Waiter};
use crate::message::{Message, Note};
use crate::share::{Routes, Share};
use crate::switch::Switch;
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
    }
}

/// One device of a plant: a machine with its tasks, its links and any switch that is under way.
pub struct Device {
    core: Core,
    chains: Chains,
    switch: Option<Box<Switch>>,
    /// The plan of the latest switch, and how that ended, for a peer that has missed it.
    concluded: Option<(u64, Note)>,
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
        let core = Core {
            name: name.to_owned(),
            incarnation,
            machine,
            traffic: Traffic::default(),
            scheduler: Scheduler::new(share.tasks.clone(), Box::new(clock)),
            routes: share.routes.clone(),
        };
        Device { core, chains: Chains::new(incarnation), switch: None, concluded: None }
    }

    /// Performs the device's cold start, and runs the chain that it sets off.
    pub fn start(&mut self, outside: &mut impl Surroundings) {
        let name = self.core.name.clone();
        self.core.drive(outside, |machine, _, wiring| machine.start(Some(&name), wiring));
        self.core.finish_chain(outside);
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
            .min()?;
        Some(Time(deadline.0.saturating_sub(self.core.now().0)))
    }

    /// Runs the tasks that are due, and the chain of at most one other timer.
    pub fn tick(&mut self, outside: &mut impl Surroundings) {
        self.core.drive(outside, |machine, scheduler, wiring| scheduler.advance(machine, wiring));
        self.core.finish_chain(outside);
        self.advance(outside);
    }

    /// Starts a chain, and tells the surroundings when it has ended. Returns false, and does nothing, while a switch
    /// holds such chains.
    #[must_use]
    pub fn trigger(&mut self, stimulus: &Stimulus, caller: u64, outside: &mut impl Surroundings) -> bool {
        if stimulus.events.iter().any(|event| self.holds(event.block)) {
            return false;
        }
        self.chain(Some(Waiter::Caller(caller)), outside, |machine, wiring| machine.stimulate(stimulus, wiring));
        true
    }

    /// Whether a switch holds the chains that start at a block.
    pub fn holds(&self, block: BlockId) -> bool {
        self.core.traffic.held.as_ref().is_some_and(|held| held[block.index()])
    }

    /// Runs a chain that nobody waits for. It must not be one that is held.
    pub fn inject(&mut self, stimulus: &Stimulus, outside: &mut impl Surroundings) {
        self.chain(None, outside, |machine, wiring| machine.stimulate(stimulus, wiring));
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
            Message::Switch { plan, note } => match (&mut self.switch, &self.concluded) {
                (Some(switch), _) if switch.plan == plan => {
                    switch.hear(from, note, &mut self.core);
                    self.advance(outside);
                }
                (_, Some((last, verdict))) if *last == plan && matches!(note, Note::Stuck { .. }) => {
                    outside.post(from.0, Message::Switch { plan, note: verdict.clone() });
                }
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
        (pause, old)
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
            let conclusion = switch.conclude(verdict, &mut self.core, outside);
            self.concluded =
                Some((conclusion.plan, conclusion.outcome.clone().map_or_else(Note::Aborted, |_| Note::Switched)));
            outside.concluded(conclusion);
            self.core.finish_chain(outside);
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
