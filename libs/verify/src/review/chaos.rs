//! Questions that assume nothing of the application: its blocks may send any event at any time.

use std::collections::BTreeSet;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_model::Port;
use waterbear_reconfigure::{Change, Configuration};

use super::{Cause, Moment, Question, Review};
use crate::check::Verdict;
use crate::limits::Limits;
use crate::space::{Constants, Scope};

impl<'a> Question<'a> {
    /// Whether `goals` hold when their events and the enforcers' come at any time. `samples` gets the names of the monitors
    /// and enforcers that see those.
    fn in_chaos(
        &self,
        goals: Vec<&'a Goal>,
        (new, change): (&Configuration, &Change),
        samples: impl FnOnce(&dyn Fn(&String) -> bool) -> Option<Constants>,
    ) -> Option<Question<'a>> {
        let mut events: BTreeSet<Port> = goals.iter().flat_map(|own| own.events(self.plant.flat())).collect();
        events.extend(change.added.iter().flat_map(|own| own.automaton.events()));
        let involved: Vec<&Enforcer> =
            new.enforcers.iter().filter(|own| own.automaton.events().any(|event| events.contains(&event))).collect();
        events.extend(involved.iter().flat_map(|own| own.automaton.events()));
        let constants = samples(&|own| {
            goals.iter().any(|goal| goal.name == *own) || involved.iter().any(|other| other.name() == own)
        })?;
        Some(Question {
            goals: goals.into_iter().map(|goal| (goal, true)).collect(),
            consulted: self.consulted.clone(),
            waiting: Vec::new(),
            scope: Scope::chaos(&new.program, events.into_iter().collect(), constants),
            generated: false,
            ..*self
        })
    }

    /// For a change that is made in advance: whether its goal holds whatever the blocks send.
    pub(super) fn under_faults(&self, new: &Configuration, change: &Change, cause: Cause) -> Option<Question<'a>> {
        let Cause::Foreseen(name) = cause else { return None };
        let goal = self.goals.iter().find(|own| own.0.name == name)?.0;
        self.in_chaos(vec![goal], (new, change), |wanted| Some(Constants::attached(&new.program, wanted)))
    }

    /// A question that needs no model of the application, and whose yes is a yes to this one. There is one if no loop
    /// leads through the change, no earlier enforcer sees its events, and numbers meet nothing but thresholds.
    fn regardless(&self, [old, new]: [&Configuration; 2], change: &Change) -> Option<Question<'a>> {
        let (flat, goals): (_, Vec<&Goal>) = (self.plant.flat(), self.goals.iter().map(|own| own.0).collect());
        let added = change.added.iter().flat_map(|own| own.automaton.events());
        let events: Vec<Port> = goals.iter().flat_map(|own| own.events(flat)).chain(added).collect();
        let is_apart = |own: &Enforcer| own.automaton.events().all(|event| !events.contains(&event));
        let simple = self.waiting.is_empty() && old.enforcers.iter().all(is_apart);
        let watched = self.consulted.iter().all(|own| goals.iter().any(|goal| goal.name == own.name));
        let samples = |wanted: &dyn Fn(&String) -> bool| Constants::exhaustive(&new.program, wanted);
        (simple && watched).then(|| self.in_chaos(goals, (new, change), samples))?
    }

    pub(super) fn prove_regardless(
        &self,
        both: [&Configuration; 2],
        change: &Change,
        moment: Moment,
        limits: &Limits,
    ) -> Option<Review> {
        let proof = self.regardless(both, change)?.answer(both, moment, limits).ok()?;
        let reason = format!("whatever the blocks send, {}", proof.reason);
        (proof.verdict == Verdict::Valid).then_some(Review { reason, ..proof })
    }
}
