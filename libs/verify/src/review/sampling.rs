//! Finds out which of a large plant's achievements a change may end, by long random runs on the engine.
//!
//! A search that is cut short sees only the first step or two of such a plant. A run takes time in proportion to its size,
//! and leaves the search only those achievements that it has stopped doing.

use std::collections::HashMap;

use waterbear_engine::{Machine, Observer, Progress, Sent};
use waterbear_explore::{Deed, Limits, Model, NOW, Queues, Recipe, Scope, Step};
use waterbear_model::Port;
use waterbear_plant::Change;

use super::contract::Question;
use super::running;
use super::trial::Moment;

/// The steps of one stretch, for each step that the model has.
const STEPS: usize = 25;
/// The events of one chain, after which a run is given up.
const CHAIN: u64 = 100_000;

struct Tally {
    /// The deeds of each event, with their positions.
    deeds: HashMap<Port, Vec<(usize, Deed)>>,
    done: Vec<bool>,
}

impl Observer for Tally {
    fn sent(&mut self, event: &Sent) {
        for (position, deed) in self.deeds.get(&event.port).into_iter().flatten() {
            self.done[*position] |= deed.is_done(event);
        }
    }

    fn sampled(&mut self, event: &Sent) {
        self.sent(event);
    }
}

impl Tally {
    /// Takes random steps, and returns the deeds that they have done.
    fn stretch(&mut self, model: &Model, machine: &mut Machine, random: &mut fastrand::Rng) -> Option<Vec<bool>> {
        self.done.fill(false);
        for _ in 0..STEPS * model.steps.len() {
            (machine.run(CHAIN, self) == Progress::Idle).then_some(())?;
            match random.choice(&model.steps)? {
                Step::Timer(timer) => machine.expire(*timer, self),
                Step::Environment(_, stimulus) => machine.stimulate(stimulus, self),
            }
        }
        (machine.run(CHAIN, self) == Progress::Idle).then(|| self.done.clone())
    }

    fn start(&mut self, model: &Model) -> Machine {
        let mut machine = Machine::new(model.program.clone());
        machine.rewind(NOW);
        machine.start(None, self);
        machine
    }
}

impl Question<'_> {
    /// For each achievement, whether a run of the old configuration still does it after a while, and one of the new does not.
    pub(super) fn suspects(&self, scope: &Scope, moment: Moment, limits: &Limits) -> Option<Vec<bool>> {
        let [old, new] = self.configurations;
        let model = |program| Model::new(program, scope, Recipe::untimed(Queues::Absent)).ok();
        let (earlier, later) = (model(&old.program)?, model(&new.program)?);
        let mut tally = Tally { deeds: HashMap::new(), done: vec![false; self.achievements.len()] };
        for (position, achievement) in self.achievements.iter().enumerate() {
            tally.deeds.entry(achievement.deed.event).or_default().push((position, achievement.deed));
        }
        let mut random = fastrand::Rng::with_seed(1);
        let mut last_stretch = |tally: &mut Tally, model: &Model, machine: &mut Machine| {
            limits.ask_watch(0, 0).ok()?;
            tally.stretch(model, machine, &mut random)?;
            tally.stretch(model, machine, &mut random)
        };
        let [mut before, mut after] = [&earlier, &later].map(|model| tally.start(model));
        let usual = last_stretch(&mut tally, &earlier, &mut before)?;
        let mut done = last_stretch(&mut tally, &later, &mut after)?;
        if let Moment::Any(_) = moment {
            Change::between(&running(old, &earlier), &running(new, &later)).apply(&mut before, &mut tally);
            done.iter_mut()
                .zip(last_stretch(&mut tally, &later, &mut before)?)
                .for_each(|(done, again)| *done &= again);
        }
        Some(usual.into_iter().zip(done).map(|(is_usual, is_done)| is_usual && !is_done).collect())
    }
}
