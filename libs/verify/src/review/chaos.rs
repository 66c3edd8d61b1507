//! Questions that assume nothing of the application: its blocks may send any event at any time.

use std::collections::BTreeSet;

use waterbear_enforce::{Enforcer, Form, Goal, Keeping};
use waterbear_explore::{Limits, Scope, Verdict};
use waterbear_model::Port;
use waterbear_plant::Change;

use super::contract::Question;
use super::trial::{Moment, Yielding};
use super::{Cause, Review};

impl<'a> Question<'a> {
    fn added_events(&self) -> Vec<Port> {
        let [old, new] = self.configurations;
        Change::between(old, new).added.iter().flat_map(|enforcer| enforcer.automaton.events()).collect()
    }

    /// Whether `goals` hold when the events that enforcers could keep them by, and the enforcers' own, come at any
    /// time.
    fn in_chaos(&self, goals: Vec<&'a Goal>) -> Question<'a> {
        let (flat, policy, new) = (self.plant.flat(), &self.plant.policy, self.configurations[1]);
        let mut events: BTreeSet<Port> = goals.iter().flat_map(|goal| policy.guarded(goal).events(flat)).collect();
        events.extend(self.added_events());
        let involved: Vec<&Enforcer> = new
            .enforcers
            .iter()
            .filter(|enforcer| enforcer.automaton.events().any(|event| events.contains(&event)))
            .collect();
        events.extend(involved.iter().flat_map(|enforcer| enforcer.automaton.events()));
        let mut achievements = self.achievements.clone();
        achievements.retain(|achievement| events.contains(&achievement.deed.event));
        let scope =
            Scope::chaos(&new.program, events.into_iter().collect(), goals.iter().flat_map(|goal| goal.events(flat)));
        let goals = goals.into_iter().map(|goal| (goal, true)).collect();
        Question { goals, waiting: Vec::new(), achievements, scope, cause: Cause::Operator, ..self.clone() }
    }

    /// For a change that is made in advance: whether its goal holds whatever the blocks send. One that
    /// `has_several` contracts must do that for the goals of each.
    pub(super) fn under_faults(&self, has_several: bool) -> Option<Question<'a>> {
        let Cause::Foreseen(name) = self.cause else { return None };
        let meant = self.goals.iter().filter(|(goal, is_strict)| goal.name == name || has_several && *is_strict);
        Some(Vec::from_iter(meant.map(|(goal, _)| *goal)))
            .filter(|goals| !goals.is_empty())
            .map(|goals| self.in_chaos(goals))
    }

    /// Whether what a goal reads is what its guarded form reads, at the moment when that is sent. It is not if an input
    /// can also be sampled at other times, or an event waits on its way.
    fn is_faithful(&self, goal: &Goal) -> bool {
        goal.ports() == self.plant.policy.guarded(goal).ports()
    }

    /// A question that needs no model of the application, and whose yes is a yes to this one. There is one if no loop
    /// leads through the change, and no earlier enforcer sees its events.
    fn regardless(&self) -> Option<Question<'a>> {
        let (flat, goals): (_, Vec<&Goal>) = (self.plant.flat(), self.goals.iter().map(|stake| stake.0).collect());
        let events: Vec<Port> = goals.iter().flat_map(|goal| goal.events(flat)).chain(self.added_events()).collect();
        let is_apart = |enforcer: &Enforcer| enforcer.automaton.events().all(|event| !events.contains(&event));
        let simple = self.waiting.is_empty() && self.configurations[0].enforcers.iter().all(is_apart);
        let watched = self.consulted.iter().all(|consulted| goals.iter().any(|goal| goal.name == consulted.name));
        (simple && watched && goals.iter().all(|goal| self.is_faithful(goal))).then(|| self.in_chaos(goals))
    }

    pub(super) fn prove_regardless(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        Some(self.with_progress(self.prove_goals_regardless(moment, limits)?, moment, limits))
    }

    /// For a change that adds a ramp, whose histories no search can cover. The goals that are no ramp's are proved on the
    /// other rules, whatever those are sent.
    pub(super) fn prove_beside_ramps(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        let (plant, [old, new]) = (self.plant, self.configurations);
        let added = Change::between(old, new).added;
        let plainer = |enforcer: &Enforcer| {
            added.iter().find(|other| other.hash == enforcer.hash)?.without_ramps(&plant.program, plant.library())
        };
        added.iter().find_map(plainer)?;
        let enforcers = new.enforcers.iter().map(|enforcer| plainer(enforcer).unwrap_or_else(|| enforcer.clone()));
        let stand_in = plant.equip(enforcers.collect(), self.device).ok()?;
        let (yielding, goals): (Vec<_>, _) = self.goals.iter().partition(|(goal, _)| {
            goal.keeping(&new.enforcers, &new.program) == Keeping::ButForWithdrawals
                && self.yielding(goal) != Yielding::Never
        });
        let consulted = self.consulted.iter().copied().filter(|goal| !matches!(goal.form, Some(Form::Number { .. })));
        let question = Question {
            configurations: [old, &stand_in],
            goals,
            consulted: consulted.collect(),
            waiting: Vec::new(),
            ..self.clone()
        };
        let mut proof = question.prove_goals_regardless(moment, limits)?;
        for (goal, _) in yielding {
            proof.reason += &format!("; {} holds by its rules, but gives way to a goal that switches off", goal.name);
        }
        Some(self.with_progress(proof, moment, limits))
    }

    fn prove_goals_regardless(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        // A memory of the application is no state of a model without it.
        let anywhere = if let Moment::Any(_) = moment { Moment::Any(None) } else { moment };
        let (proof, gap) = self.regardless()?.try_on_samples(anywhere, limits).ok()?;
        let reason = format!("whatever the blocks send, {}", proof.reason);
        (proof.verdict == Verdict::Valid && gap.is_none()).then_some(Review { reason, is_robust: true, ..proof })
    }
}
