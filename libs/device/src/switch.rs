//! A device's part in a migration.
//!
//! The devices that are involved hold the chains that can reach a stopped block, and exchange markers until no event
//! of those is on a link. Then they hand state over, do their operations, and switch once all are ready. Other chains
//! run on throughout. A device that is alone does all of this in one go, between two chains.

use std::sync::Arc;

use waterbear_enforce::Enforcer;
use waterbear_engine::Time;
use waterbear_plant::Action;
use waterbear_reconfigure::{Legacy, Migration, Stage, Target};

use crate::abort::Abort;
use crate::agreement::Agreement;
use crate::device::Core;
use crate::message::{Message, Note};
use crate::share::Share;
use crate::wiring::Surroundings;

/// How long to wait for the others to learn of the decision. Nothing is held meanwhile.
const ARMING_LIMIT: Time = Time(5_000_000_000);
/// How long chains may be held before the switch is given up.
const HOLDING_LIMIT: Time = Time(2_000_000_000);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Progress {
    /// The plan is not known to be committed.
    Prepared,
    Arming,
    /// With whether this device's latest marker was quiet.
    Draining(bool),
    AwaitingParcels,
    Ready,
    /// With the view that it has announced.
    Stuck(Option<u64>),
}

/// One device's part in a migration, from its vote until it has switched or given up.
pub struct Switch {
    pub(crate) plan: u64,
    stage: Stage,
    next: Share,
    /// For each step, how many of the most urgent tasks may run before it.
    urgent: Vec<usize>,
    done: usize,
    agreement: Agreement,
    progress: Progress,
    /// The device has restarted since it voted, so it does not know what it has said.
    restarted: bool,
    held_since: Option<Time>,
    /// What absent devices have left for the blocks that this one takes over.
    legacies: Vec<(String, Arc<Legacy>)>,
    pub(crate) deadline: Option<Time>,
}

/// How a switch has ended. It also holds the memory that the device no longer needs.
pub struct Conclusion {
    /// The number of the plan that the switch was for.
    pub plan: u64,
    /// For how long chains were held, or why the old version still runs.
    pub outcome: Result<Time, String>,
    /// The reason of a failed `outcome`, as a type.
    pub abort: Option<Abort>,
    _leftovers: Box<Switch>,
}

fn urgent(stage: &Stage, running: &Share) -> Vec<usize> {
    let (migration, tasks) = (stage.migration(), &running.tasks);
    if migration.active.len() > 1 {
        return vec![tasks.iter().take_while(|task| !migration.held[task.timer.index()]).count(); stage.steps().len()];
    }
    let (ceilings, mut count) = (migration.ceilings(tasks), tasks.len());
    let before = |operation: &waterbear_reconfigure::Operation| {
        let ceiling = match (operation.action, operation.target) {
            (Action::Stop, Target::OldBlock(unit)) => ceilings.get(&unit).copied(),
            _ => None,
        };
        let lowered = ceiling.map_or(count, |ceiling| ceiling.min(count));
        std::mem::replace(&mut count, lowered)
    };
    stage.steps().map(before).collect()
}

impl Switch {
    /// Prepares a switch, with all the work that can be done beforehand, on any thread. `next` must have been laid out
    /// by the migration.
    pub fn new(
        plan: u64,
        migration: Arc<Migration>,
        device: &str,
        running: &Share,
        next: Share,
        restarted: bool,
    ) -> Box<Switch> {
        let involved = migration.active.iter().any(|active| active == device);
        let peers = migration.active.iter().filter(|other| involved && *other != device).cloned();
        let stage = Stage::new(migration.clone(), Some(device), [&running.configuration, &next.configuration]);
        Box::new(Switch {
            plan,
            urgent: urgent(&stage, running),
            stage,
            next,
            done: 0,
            agreement: Agreement::new(peers),
            progress: Progress::Prepared,
            restarted,
            held_since: None,
            legacies: Vec::new(),
            deadline: None,
        })
    }

    /// Adds what absent devices have left for the blocks that this device takes over, by the name of each device.
    pub fn inheriting(mut self: Box<Self>, legacies: Vec<(String, Arc<Legacy>)>) -> Box<Switch> {
        self.legacies = legacies;
        self
    }

    /// The enforcers of the version that it leads to.
    pub(crate) fn enforcers(&self) -> &[Enforcer] {
        &self.next.configuration.enforcers
    }

    pub(crate) fn memory_words(&self) -> usize {
        self.stage.program().memory_words()
    }

    fn announce(&self, note: Note, outside: &mut impl Surroundings) {
        for peer in self.agreement.peers() {
            outside.post(peer, Message::Switch { plan: self.plan, note: note.clone() });
        }
    }

    /// The plan is committed.
    pub(crate) fn begin(&mut self, core: &mut Core, outside: &mut impl Surroundings) {
        if self.progress == Progress::Prepared && self.restarted {
            self.progress = Progress::Stuck(None);
        } else if self.progress == Progress::Prepared {
            (self.progress, self.deadline) = (Progress::Arming, Some(Time(core.now().0 + ARMING_LIMIT.0)));
            self.announce(Note::Armed, outside);
        }
    }

    /// It is known from elsewhere that a device has switched, or that one has given up.
    pub(crate) fn learn(&mut self, verdict: Result<(), Abort>) {
        self.agreement.verdict.get_or_insert(verdict);
    }

    pub(crate) fn hear(&mut self, (from, incarnation): (&str, u64), note: Note, core: &mut Core) {
        match note {
            Note::Parcel { words, now } if !self.restarted => {
                if let Err(reason) = self.stage.receive(from, &words, [now, core.now()]) {
                    self.learn(Err(Abort::BadState(reason)));
                }
            }
            note => self.agreement.hear(from, incarnation, note),
        }
    }

    /// Goes as far as it can. Returns whether the device is to switch, once that is settled.
    pub(crate) fn advance(&mut self, core: &mut Core, outside: &mut impl Surroundings) -> Option<Result<(), Abort>> {
        loop {
            if let Some(verdict) = self.agreement.verdict.take() {
                return Some(verdict);
            }
            let before = self.progress;
            let late = self.deadline.is_some_and(|deadline| core.now() >= deadline);
            self.agreement.verdict = self.next_step(late, core, outside);
            if self.progress == before && self.agreement.verdict.is_none() && !self.can_end_round() {
                return None;
            }
        }
    }

    fn can_end_round(&self) -> bool {
        matches!(self.progress, Progress::Draining(_)) && self.agreement.unmarked().is_none()
    }

    fn next_step(&mut self, late: bool, core: &mut Core, outside: &mut impl Surroundings) -> Option<Result<(), Abort>> {
        let stuck = self.agreement.stuck_peer().map(str::to_owned);
        let failure = |reason: Abort| Some(Err(reason));
        match self.progress {
            Progress::Stuck(announced) => {
                let view = self.agreement.view(core.incarnation);
                if announced != Some(view) {
                    self.announce(Note::Stuck { view }, outside);
                    self.progress = Progress::Stuck(Some(view));
                }
                if self.agreement.all_stuck(view) {
                    return failure(Abort::Interrupted(None));
                }
            }
            Progress::Ready if self.agreement.all_ready() => return Some(Ok(())),
            Progress::Ready if late || stuck.is_some() => {
                (self.progress, self.deadline) = (Progress::Stuck(None), None)
            }
            Progress::Prepared if self.restarted && stuck.is_some() => self.progress = Progress::Stuck(None),
            _ if stuck.is_some() => return failure(Abort::Interrupted(stuck)),
            Progress::Prepared | Progress::Ready => {}
            Progress::Arming => match self.agreement.unarmed() {
                Some(peer) if late => {
                    return failure(Abort::Silent { peer: peer.to_owned(), device: core.name.clone() });
                }
                Some(_) => {}
                None => self.hold(core, outside),
            },
            Progress::Draining(_) if late => {
                return failure(match self.agreement.unmarked() {
                    Some(peer) => Abort::Undrained { peer: peer.to_owned(), device: core.name.clone() },
                    None => Abort::Circling,
                });
            }
            Progress::Draining(quiet) if self.agreement.unmarked().is_none() => {
                if !(self.agreement.end_round() && quiet) {
                    self.mark(!std::mem::take(&mut core.traffic.stirred), outside);
                } else if let Err(reason) = self.hand_over(core, outside) {
                    return failure(reason);
                }
            }
            Progress::Draining(_) => {}
            Progress::AwaitingParcels if !self.stage.awaits_parcels() => {
                if let Err(reason) = self.perform(|_| true, core, outside) {
                    return failure(reason);
                }
                self.progress = Progress::Ready;
                self.announce(Note::Ready, outside);
            }
            Progress::AwaitingParcels if late => return failure(Abort::NoState(core.name.clone())),
            Progress::AwaitingParcels => {}
        }
        None
    }

    fn hold(&mut self, core: &mut Core, outside: &mut impl Surroundings) {
        let now = core.now();
        (self.held_since, self.deadline) = (Some(now), Some(Time(now.0 + HOLDING_LIMIT.0)));
        self.legacies.iter().for_each(|(device, legacy)| self.stage.inherit(device, legacy, now));
        if self.agreement.peers().next().is_none() {
            self.progress = Progress::AwaitingParcels;
        } else {
            core.hold(Some(self.stage.migration().held.clone()));
            self.mark(false, outside);
        }
    }

    fn mark(&mut self, quiet: bool, outside: &mut impl Surroundings) {
        self.progress = Progress::Draining(quiet);
        self.announce(Note::Marker { quiet }, outside);
    }

    fn hand_over(&mut self, core: &mut Core, outside: &mut impl Surroundings) -> Result<(), Abort> {
        self.perform(|action| matches!(action, Action::Stop | Action::Read), core, outside)?;
        let now = core.now();
        for (device, words) in self.stage.parcels(&core.machine) {
            outside.post(device, Message::Switch { plan: self.plan, note: Note::Parcel { words, now } });
        }
        self.progress = Progress::AwaitingParcels;
        Ok(())
    }

    /// Does the next steps for as long as their actions are wanted. Tasks above the ceiling run in between.
    fn perform(
        &mut self,
        wanted: impl Fn(Action) -> bool,
        core: &mut Core,
        outside: &mut impl Surroundings,
    ) -> Result<(), Abort> {
        while let Some((action, target)) = self
            .stage
            .step(self.done)
            .map(|operation| (operation.action, operation.target))
            .filter(|(action, _)| wanted(*action))
        {
            core.run_urgent(self.urgent[self.done], outside);
            let result = match self.deadline {
                Some(deadline) if core.now() >= deadline => {
                    Err(format!("blocks have been stopped for {HOLDING_LIMIT}"))
                }
                _ => self.stage.perform(self.done, &core.machine),
            };
            result.map_err(|cause| Abort::Failed {
                action,
                target: self.stage.migration().name(target).to_string(),
                device: core.name.clone(),
                cause,
            })?;
            self.done += 1;
        }
        Ok(())
    }

    /// Tells the others before any event of the new version can reach them.
    pub(crate) fn conclude(
        mut self: Box<Self>,
        verdict: Result<(), Abort>,
        core: &mut Core,
        outside: &mut impl Surroundings,
    ) -> Conclusion {
        let began = self.held_since.unwrap_or_else(|| core.now());
        let worded = verdict.clone().map_err(|abort| abort.to_string());
        self.announce(worded.clone().map_or_else(Note::Aborted, |()| Note::Switched), outside);
        if verdict.is_ok() {
            // Only after a restart is anything left to do. The state is gone then, so a failure loses no more.
            self.stage.give_up_parcels();
            (self.done..self.urgent.len()).for_each(|step| _ = self.stage.perform(step, &core.machine));
            outside.switching();
            core.commit(&mut self.stage, &mut self.next, outside);
        }
        core.hold(None);
        let outcome = worded.map(|()| Time(core.now().0 - began.0));
        Conclusion { plan: self.plan, outcome, abort: verdict.err(), _leftovers: self }
    }
}
