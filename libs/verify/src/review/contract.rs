//! What must be checked when contracts change, and the blocks that it takes.

use std::collections::BTreeSet;
use std::sync::Arc;

use waterbear_enforce::{Enforcer, Form, Goal, Keeping};
use waterbear_engine::{Machine, Resumption, goal_word};
use waterbear_explore::{
    Assumption, Influence, Lens, Limits, Model, Obstacle, Origin, Recipe, Scope, Sight, Space, Verdict,
};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Change, Configuration, Plant};

use super::duty::{Achievement, Duty, achievements};
use super::trial::{Entry, Moment, Stake, Standard, Transition, Trial, Yielding};
use super::{Cause, Review, running};

/// In a model of more blocks than this, random runs choose what the search for a stop of production looks at.
pub(super) const MANY_BLOCKS: usize = 48;
/// The most parts of such a plant that are then searched.
const SEARCHED_SUSPECTS: usize = 6;

#[derive(Clone)]
pub(super) struct Question<'a> {
    pub(super) plant: &'a Plant,
    pub(super) device: Option<&'a str>,
    pub(super) configurations: [&'a Configuration; 2],
    pub(super) cause: Cause<'a>,
    /// The goals that the change can affect, each with whether it must hold even if it did not before.
    pub(super) goals: Vec<(&'a Goal, bool)>,
    /// The goals that rules keep by the way they work. They are not among the others.
    pub(super) evident: Vec<&'a Goal>,
    /// The goals whose monitors a new enforcer reads, rearms or takes its clocks from at the switch.
    pub(super) consulted: Vec<&'a Goal>,
    /// The blocks that both lead to the changed enforcers and depend on them, and so can wait on them in a circle.
    pub(super) waiting: Vec<BlockId>,
    /// What the change could make impossible.
    pub(super) achievements: Vec<Achievement>,
    pub(super) scope: Scope,
    /// What [`named_goals`] gives for the new configuration.
    pub(super) named: Arc<BTreeSet<String>>,
}

/// The goals that contracts say they have rules for, as contracts spell them and in upper case.
pub(super) fn named_goals(enforcers: &[Enforcer]) -> BTreeSet<String> {
    let names = enforcers.iter().flat_map(|enforcer| enforcer.automaton.goals()).flatten();
    names.map(|name| name.to_uppercase()).collect()
}

impl<'a> Question<'a> {
    pub(super) fn new(
        plant: &'a Plant,
        device: Option<&'a str>,
        configurations @ [old, new]: [&'a Configuration; 2],
        touched: &[Port],
        strict: impl Fn(&Goal) -> bool,
    ) -> Self {
        let (flat, change) = (plant.flat(), Change::between(old, new));
        let influence = Influence::new([&old.program, &new.program]);
        let sources = || change.enforcers().flat_map(|enforcer| enforcer.automaton.events()).map(|event| event.block);
        let (affected, upstream) = (influence.downstream(touched), influence.upstream(sources()));
        let waiting: Vec<BlockId> = flat.ids().filter(|id| affected[id.index()] && upstream[id.index()]).collect();
        let mut goals = Vec::new();
        for goal in plant.policy.goals.iter().filter(|goal| device.is_none_or(|device| goal.devices(flat) == [device]))
        {
            let (events, strict) = (goal.events(flat), strict(goal));
            let depends = influence.upstream(events.iter().map(|event| event.block));
            let indirect = events.iter().any(|event| affected[event.block.index()])
                || touched.iter().any(|event| depends[event.block.index()]);
            goals.extend((strict || indirect).then_some((goal, strict)));
        }
        let is_evident =
            |stake: &mut (&Goal, bool)| stake.0.keeping(&new.enforcers, &new.program) >= Keeping::ButForFirstValue;
        let evident: Vec<&Goal> = goals.extract_if(.., is_evident).map(|stake| stake.0).collect();
        // The state that an enforcer starts in can depend on any block and any goal's monitor.
        let resumptions = || change.added.iter().map(|enforcer| &enforcer.attachment.resumption);
        let needed: Vec<(BlockId, u32)> = resumptions().flat_map(Resumption::words).collect();
        let monitors = resumptions().flat_map(Resumption::goals).filter_map(|word| new.program.monitor(word));
        let consulted: BTreeSet<&String> =
            monitors.filter_map(|at| new.program.attachments().nth(at)).map(|monitor| &monitor.name).collect();
        let lends_a_clock = |goal: &Goal| {
            new.program.attachments().any(|attachment| attachment.name == goal.name)
                && change.added.iter().any(|enforcer| enforcer.attachment.shares_a_clock_with(&goal.monitor))
        };
        let consulted: Vec<&Goal> =
            plant.policy.goals.iter().filter(|goal| consulted.contains(&goal.name) || lends_a_clock(goal)).collect();
        let watched = goals.iter().map(|stake| &stake.0).chain(&consulted).flat_map(|goal| goal.events(flat));
        let read = watched.map(|port| port.block).chain(sources()).chain(needed.iter().map(|variable| variable.0));
        let scope = Scope { kept: influence.upstream(read), needed, ends_at_long_chains: true, ..Scope::default() };
        let mut achievements = achievements(plant);
        achievements.retain(|achievement| {
            touched.contains(&achievement.deed.event) || affected[achievement.deed.event.block.index()]
        });
        Question {
            plant,
            device,
            configurations,
            cause: Cause::Operator,
            goals,
            evident,
            consulted,
            waiting,
            achievements,
            scope,
            named: Arc::new(named_goals(&new.enforcers)),
        }
    }

    /// The number of blocks that the goals and the enforcers depend on.
    pub(super) fn size(&self) -> usize {
        self.scope.kept.iter().filter(|is_kept| **is_kept).count()
    }

    /// Whether a contract that is in force afterwards says that it has rules for a goal.
    pub(super) fn is_named(&self, goal: &Goal) -> bool {
        self.named.contains(&goal_word(&goal.name).to_uppercase())
    }

    /// The scope, with the goals and the achievements at their positions in its lens.
    pub(super) fn focused(&self) -> Scope {
        let others = self.consulted.iter().filter(|goal| self.goals.iter().all(|stake| stake.0.name != goal.name));
        let goals = self.goals.iter().map(|stake| &stake.0).chain(others).map(|goal| goal.name.clone()).collect();
        let deeds = self.achievements.iter().map(|achievement| achievement.deed).collect();
        Scope { lens: Lens { sight: Sight::Raisers, goals, deeds, ..Lens::default() }, ..self.scope.clone() }
    }

    /// A goal can give way only where a contract has rules for it and for another goal on one event.
    pub(super) fn yielding(&self, goal: &Goal) -> Yielding {
        let is_for_it =
            |rule: &(Port, Option<&str>)| rule.1.is_some_and(|word| word.eq_ignore_ascii_case(&goal_word(&goal.name)));
        let is_shared = |enforcer: &Enforcer| {
            let (its, others): (Vec<_>, Vec<_>) = enforcer.automaton.rules().partition(is_for_it);
            others.iter().any(|other| other.1.is_some() && its.iter().any(|rule| rule.0 == other.0))
        };
        match (&goal.form, goal.may_yield() && self.configurations[1].enforcers.iter().any(is_shared)) {
            (_, false) => Yielding::Never,
            (Some(Form::Response { .. }), true) => Yielding::ToAHold,
            (_, true) => Yielding::ToAWithdrawal,
        }
    }

    fn trial<'b>(&'b self, moment: Moment<'b>, limits: &'b Limits) -> Trial<'b> {
        let stake = |(goal, strict): &(&Goal, bool)| Stake {
            name: goal.name.clone(),
            standard: if *strict { Standard::Never } else { Standard::AsBefore },
            yielding: self.yielding(goal),
            to_cure: goal.never.is_some() && self.cause.goal() == Some(&goal.name),
        };
        let loops = self.waiting.iter().map(|block| Duty::of_loop(self.plant, [*block; 2]));
        let duties = loops
            .chain(self.achievements.iter().enumerate().map(|(at, achievement)| achievement.duty(at, false)))
            .collect();
        let (stakes, generated) = (self.goals.iter().map(stake).collect(), matches!(self.cause, Cause::Goal(_)));
        Trial { transition: self, device: self.device, moment, stakes, duties, generated, retimed: false, limits }
    }

    /// The review, and the reason why some numbers from outside were not tried, if a valid one has that gap.
    pub(super) fn try_on_samples(
        &self,
        moment: Moment,
        limits: &Limits,
    ) -> Result<(Review, Option<Obstacle>), Obstacle> {
        self.trial(moment, limits).conduct()
    }

    /// The goals come first, with what their part of the plant can achieve. The rest gets a smaller search of its own,
    /// so that it cannot cost the verdict.
    pub(super) fn answer(&self, moment: Moment, limits: &Limits) -> Result<Review, Obstacle> {
        let (program, scope) = (&self.configurations[1].program, self.focused());
        let slice = program.slice(&scope.kept, &Vec::from_iter(scope.lens.goals.iter().map(String::as_str)), []);
        let is_near = |achievement: &&Achievement| {
            let is_read =
                |port| self.goals.iter().any(|goal| goal.0.ports().contains(&port)) || slice.depends_on(program, port);
            scope.kept[achievement.deed.event.block.index()] && achievement.deed.setting.port().is_none_or(is_read)
        };
        let achievements: Vec<Achievement> = self.achievements.iter().filter(is_near).cloned().collect();
        let is_settled = achievements.len() == self.achievements.len() && slice.timers.is_empty();
        match (Question { achievements, ..self.clone() }).try_on_samples(moment, limits)? {
            (_, Some(gap)) => Err(gap),
            (review, None) if is_settled => Ok(review),
            (review, None) => Ok(self.with_progress(review, moment, limits)),
        }
    }

    /// The review of a change whose goals are all evident, so that only its progress is left to look at.
    pub(super) fn without_search(&self, moment: Moment, limits: &Limits) -> Option<Review> {
        let kept = || Review::valid("no other goal depends on the change".to_owned());
        (self.goals.is_empty() && !self.evident.is_empty()).then(|| self.with_progress(kept(), moment, limits))
    }

    /// Adds to a valid review what the change does to all of the plant's achievements, with its real timing. Timers
    /// that fire in any order can let a command through that their durations never would.
    pub(super) fn with_progress(&self, review: Review, moment: Moment, limits: &Limits) -> Review {
        if review.verdict != Verdict::Valid || self.achievements.is_empty() && self.waiting.is_empty() {
            return review;
        }
        let (flat, programs) = (self.plant.flat(), self.configurations.map(|side| &*side.program));
        let near = flat.ids().filter(|id| self.scope.kept[id.index()]);
        let far = self.achievements.iter().map(|achievement| achievement.deed.event.block);
        let scope = Scope { kept: Influence::new(programs).upstream(near.chain(far)), ..self.scope.clone() };
        let question = Question { goals: Vec::new(), scope, ..self.clone() };
        let suspects =
            (question.size() > MANY_BLOCKS).then(|| question.suspects(&question.focused(), moment, limits)).flatten();
        let Some(suspects) = suspects else { return review.and(question.search_progress(moment, limits)) };
        let influence = Influence::new(programs);
        let mut review = review.and(Review { assumptions: vec![Assumption::Progress], ..Review::valid(String::new()) });
        let mut open = Vec::from_iter(
            self.achievements.iter().zip(suspects).filter(|(_, is_suspect)| *is_suspect).map(|(one, _)| one.clone()),
        );
        for _ in 0..SEARCHED_SUSPECTS {
            let Some(first) = open.first() else { break };
            let kept = influence.upstream([first.deed.event.block]);
            let achievements = open.extract_if(.., |achievement| kept[achievement.deed.event.block.index()]).collect();
            let waiting = self.waiting.iter().copied().filter(|block| kept[block.index()]).collect();
            let scope = Scope { kept, ..question.scope.clone() };
            review = review
                .and(Question { achievements, waiting, scope, ..question.clone() }.search_progress(moment, limits));
        }
        review
    }

    fn search_progress(&self, moment: Moment, limits: &Limits) -> Review {
        let mut trial = self.trial(moment, limits);
        // No generator looks at durations, so a loop that stops only by its timing is for a person to weigh.
        for duty in trial.duties.iter_mut().filter(|duty| duty.binding) {
            (duty.name, duty.binding) = (format!("the work of {}", duty.name), false);
        }
        trial.check_progress()
    }
}

impl Transition for Question<'_> {
    fn models(&self, recipe: Recipe) -> Result<[Model; 2], Obstacle> {
        let scope = self.focused();
        let earlier =
            |later: &Model| Scope { needed: later.slice.variables(self.plant.flat()).collect(), ..scope.clone() };
        Model::pair(self.configurations.map(|configuration| &*configuration.program), earlier, &scope, recipe)
    }

    fn keeps_goals_regardless(&self, moment: Moment, limits: &Limits) -> bool {
        Question { waiting: Vec::new(), achievements: Vec::new(), ..self.clone() }
            .prove_regardless(moment, limits)
            .is_some()
    }

    fn switch(&self, before: &Space, states: &[u32], after: &mut Space) -> Result<Vec<Entry>, Obstacle> {
        let [old, new] = self.configurations;
        let change = Change::between(&running(old, before.model), &running(new, after.model));
        let blank = Machine::new(before.model.program.clone());
        let entry = |&from: &u32| {
            let (point, origin) = (before.point(from), Origin::Switch(from));
            let to = after.enter(origin, Some((before.model, &point)), |machine, recorder| {
                machine.clone_from(&blank);
                point.put(before.model, machine);
                change.apply(machine, recorder);
            })?;
            Ok(Entry { from, to, origin })
        };
        states.iter().map(entry).collect()
    }
}
