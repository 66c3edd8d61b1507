//! Judges a change of configuration.
//!
//! The plant goes on running while a plan is voted on, so the switch may happen in any state that the old configuration
//! can reach, from its cold start or from the state it is in now. The new configuration is explored from all of those.

mod aftermath;
mod arena;
mod chaos;
mod contract;
mod duty;
mod habit;
mod inheritance;
mod pairing;
mod progress;
mod stranding;
mod stroll;
mod threat;
mod trial;
mod version;

use std::collections::BTreeSet;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_explore::{Assumption, CONTINUE, Influence, Limits, Model, Obstacle, Origin, Space, Verdict};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Change, Configuration, Plant};

pub use self::arena::{Arena, Move, Passage, Start, World};
use self::contract::Question;
pub use self::pairing::removed_goals;
pub use self::stranding::stranded_commands;
pub use self::threat::{goals_relying_on, threat};
use self::trial::Moment;
pub use self::version::{goals_at_stake, is_harmless, review_migration, review_monitors};

/// The most steps of a run that a reason spells out.
const SHOWN_STEPS: usize = 12;

/// The judgement of a change of contracts or of a migration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Review {
    /// Whether the change is valid.
    pub verdict: Verdict,
    /// The evidence for a valid change, and otherwise what stands in its way.
    pub reason: String,
    /// The number of states explored, in both configurations.
    pub states: usize,
    /// What a valid verdict rests on.
    pub assumptions: Vec<Assumption>,
    /// Why the verdict is unknown.
    pub obstacle: Option<Obstacle>,
    /// Whether the switch can come too late to prevent a violation, which then passes.
    pub late: bool,
    /// The figures of merit and the commands that a valid change can make impossible.
    pub lost: Vec<String>,
    /// The goals that give way to one that switches off, each with a run in which it does.
    pub conflicts: Vec<(String, String)>,
}

impl Review {
    /// A valid review with this evidence, and with no assumptions.
    pub fn valid(reason: String) -> Review {
        let (states, assumptions, obstacle, late, lost, conflicts) = Default::default();
        Review { verdict: Verdict::Valid, reason, states, assumptions, obstacle, late, lost, conflicts }
    }

    /// A review that refuses the change for this reason.
    pub fn invalid(reason: String) -> Review {
        Review { verdict: Verdict::Invalid, ..Review::valid(reason) }
    }

    /// A review with no verdict, whose reason is the obstacle in words.
    pub fn unknown(obstacle: Obstacle) -> Review {
        Review { verdict: Verdict::Unknown, obstacle: Some(obstacle.clone()), ..Review::valid(obstacle.into()) }
    }

    /// The review of a change that must also pass `other`. This one is valid.
    fn and(mut self, other: Review) -> Review {
        if other.verdict != Verdict::Valid {
            return Review { states: self.states + other.states, ..other };
        }
        self.assumptions.extend(other.assumptions);
        self.assumptions.sort();
        self.assumptions.dedup();
        for conflict in other.conflicts {
            self.conflicts.extend(self.conflicts.iter().all(|known| known.0 != conflict.0).then_some(conflict));
        }
        for name in other.lost {
            self.lost.extend((!self.lost.contains(&name)).then_some(name));
        }
        Review { states: self.states + other.states, late: self.late || other.late, ..self }
    }

    /// With the goals that need no search at the start of its reason, and what it can make impossible at the end.
    fn worded(mut self, question: &Question) -> Review {
        for goal in question.evident.iter().rev().filter(|_| self.verdict == Verdict::Valid) {
            let new = question.configurations[1];
            let exception =
                if goal.is_kept_by_construction(&new.enforcers, &new.program) { "" } else { " after its first value" };
            self.reason = format!("{} holds by its rules{exception}, {}", goal.name, self.reason);
        }
        if !self.lost.is_empty() {
            self.reason += &format!("; it can make {} impossible", self.lost.join(" and "));
        }
        self
    }

    /// Whether the change is valid, and no switch can come too late.
    pub fn is_flawless(&self) -> bool {
        self.verdict == Verdict::Valid && !self.late
    }
}

/// Why a change of contracts is made, which decides what its review demands.
#[derive(Clone, Copy, Debug)]
pub enum Cause<'a> {
    /// An operator has asked for the change.
    Operator,
    /// The change was generated to keep this goal.
    Goal(&'a str),
    /// The change was generated to keep this goal in advance of a fault, so it must keep it whatever the blocks send.
    Foreseen(&'a str),
}

impl<'a> Cause<'a> {
    fn goal(self) -> Option<&'a str> {
        match self {
            Cause::Operator => None,
            Cause::Goal(name) | Cause::Foreseen(name) => Some(name),
        }
    }

    /// Whether a goal must hold under a change that touches these events, and not merely hold as before.
    fn is_strict(self, plant: &Plant, goal: &Goal, touched: &[Port]) -> bool {
        self.goal() == Some(&goal.name) || goal.events(plant.flat()).iter().any(|event| touched.contains(event))
    }
}

/// The devices whose present state a [`review`] of all devices reads. The others may be in any state, or dead.
pub fn devices_under_review<'a>(plant: &'a Plant, [old, new]: [&Configuration; 2], cause: Cause) -> BTreeSet<&'a str> {
    let flat = plant.flat();
    let touched = touched_by(plant, &Change::between(old, new));
    let question = Question::new(plant, None, [old, new], &touched, |goal| cause.is_strict(plant, goal, &touched));
    let influence = Influence::new([&old.program, &new.program]);
    let affected = influence.downstream(&touched);
    let read = influence.upstream(flat.ids().filter(|id| affected[id.index()] || question.scope.kept[id.index()]));
    flat.ids().filter(|id| read[id.index()]).map(|id| flat.device_of(id)).collect()
}

/// Judges a change of contracts. `old` and `new` are the configurations of one device or of all, and `present` is the
/// memory of the old, if it runs.
pub fn review(
    plant: &Plant,
    device: Option<&str>,
    [old, new]: [&Configuration; 2],
    cause: Cause,
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Review {
    let change = Change::between(old, new);
    if let Some(refusal) = trespass(plant, &change.added, cause) {
        return refusal;
    }
    let touched = touched_by(plant, &change);
    let strict = |goal: &Goal| cause.is_strict(plant, goal, &touched);
    let question = Question { cause, ..Question::new(plant, device, [old, new], &touched, strict) };
    let moment = Moment::Any(present.as_deref());
    if let Some(proof) =
        question.without_search(moment, &limits).or_else(|| question.prove_beside_ramps(moment, &limits))
    {
        return proof.worded(&question);
    } else if question.goals.is_empty() && question.waiting.is_empty() {
        let harmless = Review::valid("no goal depends on the change, and no loop leads through it".to_owned());
        return question.with_progress(harmless, moment, &limits).worded(&question);
    }
    let nominal = match question.answer(moment, &limits) {
        Ok(nominal) => nominal,
        Err(obstacle) => {
            return question.prove_regardless(moment, &limits).unwrap_or(Review::unknown(obstacle)).worded(&question);
        }
    };
    let Some(faulty) = question.under_faults().filter(|_| nominal.verdict == Verdict::Valid) else {
        return nominal.worded(&question);
    };
    let (mut chaotic, gap) =
        faulty.try_on_samples(Moment::Any(None), &limits).unwrap_or_else(|obstacle| (Review::unknown(obstacle), None));
    chaotic.assumptions.extend(gap.map(|_| Assumption::Samples));
    let reason = format!("{}; if blocks send anything at any time, {}", nominal.reason, chaotic.reason);
    Review { reason, ..nominal.and(chaotic) }.worded(&question)
}

/// Judges, as [`review`] does, generated contracts that are there from the cold start, and so are never switched in.
/// They must keep `goals`, and whatever goal held without them. A chain that no longer ends makes them invalid.
pub fn review_start(plant: &Plant, [old, new]: [&Configuration; 2], goals: &[&Goal], limits: Limits) -> Review {
    let change = Change::between(old, new);
    let strict = |goal: &Goal| goals.iter().any(|wanted| wanted.name == goal.name);
    goals.first().and_then(|goal| trespass(plant, &change.added, Cause::Goal(&goal.name))).unwrap_or_else(|| {
        let question = Question::new(plant, None, [old, new], &touched_by(plant, &change), strict);
        let beside_ramps = || question.prove_beside_ramps(Moment::ColdStart, &limits);
        if let Some(proof) = question.without_search(Moment::ColdStart, &limits).or_else(beside_ramps) {
            return proof.worded(&question);
        }
        let proof = || question.prove_regardless(Moment::ColdStart, &limits);
        question
            .answer(Moment::ColdStart, &limits)
            .unwrap_or_else(|obstacle| proof().unwrap_or(Review::unknown(obstacle)))
            .worded(&question)
    })
}

/// The blocks that a review of this change checks for deadlock.
pub fn waiting_blocks(plant: &Plant, [old, new]: [&Configuration; 2]) -> Vec<BlockId> {
    let change = Change::between(old, new);
    Question::new(plant, None, [old, new], &touched_by(plant, &change), |_| false).waiting
}

fn touched_by(plant: &Plant, change: &Change) -> Vec<Port> {
    change.enforcers().flat_map(|enforcer| touched(plant, enforcer)).collect()
}

fn touched<'a>(plant: &'a Plant, enforcer: &'a Enforcer) -> impl Iterator<Item = Port> + 'a {
    enforcer.automaton.events().filter(|event| enforcer.automaton.touches(*event, &plant.program, plant.library()))
}

/// The refusal for the first of these enforcers that touches an event which it may not.
pub(crate) fn trespass(plant: &Plant, enforcers: &[Enforcer], cause: Cause) -> Option<Review> {
    let mut events = enforcers.iter().flat_map(|enforcer| touched(plant, enforcer).map(move |event| (enforcer, event)));
    events.find_map(|(enforcer, event)| {
        let kind = match cause {
            _ if plant.policy.protected.contains(&event) => "protected",
            Cause::Goal(_) | Cause::Foreseen(_) if !plant.policy.controllable.contains(&event) => "not controllable",
            _ => return None,
        };
        let reason = format!("{} touches {}, which is {kind}", enforcer.name(), plant.flat().short_name(event));
        Some(Review::invalid(reason))
    })
}

/// The configuration that runs a model's program.
fn running(configuration: &Configuration, model: &Model) -> Configuration {
    Configuration { program: model.program.clone(), ..configuration.clone() }
}

/// The run that ends with the chain `last` after a switch, in words.
fn tell_run([before, after]: [&Space; 2], last: Origin) -> String {
    let describe = |space: &Space, path: Vec<u32>| -> Vec<String> {
        path.into_iter().filter(|step| *step != CONTINUE).map(|step| space.model.describe(step)).collect()
    };
    let ((mut start, path), mut words) = (after.path(last), Vec::new());
    if let Origin::Switch(state) = start {
        let (origin, path) = before.path(before.origin(state));
        words = [describe(before, path), vec!["the switch".to_owned()]].concat();
        start = origin;
    }
    words.extend(describe(after, path));
    in_words(start == Origin::Present, words)
}

/// The last steps of a run, which begins in the present state or with a cold start.
pub fn in_words(from_present: bool, mut words: Vec<String>) -> String {
    if words.len() > SHOWN_STEPS {
        let skipped = words.len() - SHOWN_STEPS;
        words.splice(..skipped, [format!("{skipped} steps")]);
    }
    words.insert(0, if from_present { "from the present state" } else { "from a cold start" }.to_owned());
    words.join(", ")
}
