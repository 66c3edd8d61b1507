//! Joins a device's steps of a sequence to those of the other devices.

use std::collections::BTreeSet;

use waterbear_coordinate::{Rota, Step, TurnNote};
use waterbear_enforce::{Flag, Sequence};
use waterbear_engine::Time;

use crate::hands::Hands;
use crate::message::Word;
use crate::wiring::Surroundings;

/// A step that has waited for this long has come out of turn, and has not just overtaken the word of it.
const LATE: Time = Time(500_000_000);
/// How often one call lets a step go. Blocks that answer each step with the next get no more at once.
const PASSES: usize = 64;

/// Where one of a device's steps stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Turn {
    /// It may go.
    Due,
    /// It has come, and waits for its turn.
    Early,
}

pub(crate) struct Sequencer {
    /// The position of its sequence in the contract.
    position: usize,
    pub(crate) topic: u64,
    devices: Vec<String>,
    /// The positions of this device's steps, each with the time at which its wait is to be reported.
    steps: Vec<(usize, Option<Time>)>,
    rota: Rota,
    is_unfinished: bool,
}

impl Sequencer {
    /// `None` if the device has no step. `life` is a random number.
    pub(crate) fn new(
        (position, sequence): (usize, &Sequence),
        device: &str,
        topic: u64,
        life: u64,
    ) -> Option<Sequencer> {
        let devices = Vec::from_iter(BTreeSet::from_iter(sequence.steps.iter().map(|step| step.device.clone())));
        let place = |name: &str| devices.iter().position(|other| other == name);
        let steps =
            sequence.steps.iter().map(|step| Some(Step { device: place(&step.device)?, is_held: step.is_held }));
        let rota = Rota::new(steps.collect::<Option<_>>()?, place(device)?, life);
        let steps = (0..sequence.steps.len()).filter(|step| sequence.steps[*step].device == device);
        let steps = steps.map(|step| (step, None)).collect();
        Some(Sequencer { position, topic, devices, steps, rota, is_unfinished: false })
    }

    /// Goes on from a sequencer of the contract that this one's replaces, if that has the same steps.
    pub(crate) fn succeed(&mut self, sequences: &[Sequence], (earlier, its): (&Sequencer, &[Sequence])) {
        let key = |sequence: &Sequence| Vec::from_iter(sequence.steps.iter().map(|step| step.name.clone()));
        if key(&sequences[self.position]) == key(&its[earlier.position]) {
            self.rota.succeed(earlier.rota.clone());
        }
    }

    pub(crate) fn hear(&mut self, from: &str, note: TurnNote) {
        self.devices.iter().position(|device| device == from).into_iter().for_each(|from| self.rota.hear(from, note));
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        let reports = self.steps.iter().filter_map(|(_, report)| report.filter(|time| time.0 != u64::MAX));
        reports.chain(self.is_unfinished.then_some(Time(0))).min()
    }

    pub(crate) fn advance<S: Surroundings>(&mut self, now: Time, hands: &mut Hands<S>) {
        let sequence = &hands.place.coordination.sequences[self.position];
        self.is_unfinished = (0..PASSES).all(|_| self.pass(sequence, hands));
        hands.set_word(Flag::Count(self.position), self.rota.count().map_or(0, |count| count.saturating_add(1)));
        hands.set(Flag::Astray(self.position), self.rota.has_slipped());
        for (step, report) in &mut self.steps {
            let flag = sequence.steps[*step].flag;
            *report = hands.flag(Flag::Wants(flag)).then(|| report.unwrap_or(Time(now.0.saturating_add(LATE.0))));
            if let Some(time) = report.as_mut().filter(|time| **time <= now) {
                *time = Time(u64::MAX);
                hands.report_hold(flag);
            }
        }
    }

    /// Returns whether the enforcer has been told anything.
    fn pass<S: Surroundings>(&mut self, sequence: &Sequence, hands: &mut Hands<S>) -> bool {
        let has_come = |step: &usize| hands.flag(Flag::Used(sequence.steps[*step].flag));
        let mut come = Vec::from_iter(self.steps.iter().map(|(step, _)| *step).filter(has_come));
        come.sort_by_key(|step| self.rota.distance(*step));
        for step in come {
            hands.set(Flag::Used(sequence.steps[step].flag), false);
            self.rota.take(step);
            sequence.steps[step].pins.iter().for_each(|pin| hands.outside.follow(*pin));
        }
        self.speak(sequence, hands);
        let testimony = &hands.core.traffic.testimony;
        if let Some(step) = self.rota.needs_beginning().and_then(|since| testimony.due(&sequence.name, since)) {
            self.rota.begin(step);
            self.speak(sequence, hands);
        }
        let mut is_told = false;
        for (step, _) in self.steps.iter().filter(|(step, _)| sequence.steps[*step].is_held) {
            let (flag, is_away) = (Flag::Away(sequence.steps[*step].flag), self.rota.due() != Some(*step));
            is_told |= hands.flag(flag) != is_away;
            hands.set(flag, is_away);
        }
        if is_told {
            hands.settle();
        }
        is_told
    }

    fn speak<S: Surroundings>(&mut self, sequence: &Sequence, hands: &mut Hands<S>) {
        let stamp = hands.core.traffic.testimony.stamp(hands.core.machine.now());
        let pins = |step: &usize| &sequence.steps[*step].pins;
        let written =
            Vec::from_iter(self.rota.unconfirmed().iter().copied().filter(|step| hands.are_written(pins(step))));
        if written.iter().flat_map(pins).any(|pin| hands.outside.has_missed(*pin)) {
            self.rota.retract();
        }
        for (device, note) in self.rota.advance(stamp, |step| written.contains(&step) || pins(&step).is_empty()) {
            hands.post(&self.devices[device], self.topic, Word::Turn(note));
        }
    }

    /// Each of this device's steps that is due or waits, by its name.
    pub(crate) fn turns<'a>(&'a self, sequences: &'a [Sequence]) -> impl Iterator<Item = (String, Turn)> {
        self.steps.iter().filter_map(|(position, report)| {
            let step = &sequences[self.position].steps[*position];
            let turn = if self.rota.due() == Some(*position) { Turn::Due } else { report.map(|_| Turn::Early)? };
            step.is_held.then(|| (step.name.clone(), turn))
        })
    }
}
