//! Judges a change of configuration.
//!
//! The plant goes on running while a plan is voted on, so the switch may happen in any state that the old configuration
//! can reach, from its cold start or from the state it is in now. The new configuration is explored from all of those.

mod aftermath;
mod alone;
mod arena;
mod chaos;
mod circuit;
mod contract;
mod duty;
mod habit;
mod inheritance;
mod pairing;
mod progress;
mod roaming;
mod sampling;
mod stranding;
mod stroll;
mod threat;
mod trial;
mod version;

use std::collections::BTreeSet;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_engine::goal_word;
use waterbear_explore::{Assumption, CONTINUE, Influence, Limits, Model, Obstacle, Origin, Space, Verdict, listed};
use waterbear_model::{BlockId, Port};
use waterbear_plant::{Change, Configuration, Plant};
use waterbear_proof::Proof;

pub(crate) use self::alone::{kept_by_rules, written};
pub use self::arena::{Arena, Move, Passage, Start, World};
use self::contract::{MANY_BLOCKS, Question, named_goals};
pub use self::pairing::removed_goals;
pub use self::stranding::stranded_commands;
pub use self::threat::{goals_relying_on, threat};
use self::trial::Moment;
pub use self::version::{goals_at_stake, is_harmless, review_migration, review_monitors};

/// The most steps of a run that a reason spells out.
const SHOWN_STEPS: usize = 12;
/// With more blocks than this, a search in which they send anything at any time is not the first resort.
const FEW_BLOCKS: usize = 4;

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
    /// Whether the goals have been shown to hold whatever the blocks send.
    pub is_robust: bool,
}

impl Review {
    /// A valid review with this evidence, and with no assumptions.
    pub fn valid(reason: String) -> Review {
        let (states, assumptions, obstacle, late, lost, conflicts, is_robust) = Default::default();
        Review { verdict: Verdict::Valid, reason, states, assumptions, obstacle, late, lost, conflicts, is_robust }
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

    /// With what a valid review takes for granted about the `added` enforcers that span devices. Those take a contract up one
    /// after another, and the model has them do so at once. A proof by the rules alone also knows of no restart.
    fn across_devices(self, added: &[Enforcer]) -> Review {
        let spanning = || added.iter().filter_map(|enforcer| Some((enforcer, enforcer.automaton.coordination()?)));
        if self.verdict != Verdict::Valid || spanning().next().is_none() {
            return self;
        }
        let is_said = self.assumptions.iter().any(|assumption| matches!(assumption, Assumption::NoLoneRestart(_)));
        let steady = spanning().filter(|(_, coordination)| coordination.needs_steady_devices() && !is_said);
        let devices = BTreeSet::from_iter(steady.flat_map(|(enforcer, _)| enforcer.devices().map(str::to_owned)));
        let restarts = listed(devices.into_iter()).map(Assumption::NoLoneRestart);
        let assumptions = restarts.into_iter().chain([Assumption::Switch]).collect();
        self.and(Review { assumptions, ..Review::valid(String::new()) })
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
}

/// What must be checked about a change of contracts.
///
/// A generated change must keep the goals that it is there for, and an operator's those whose events it touches. Any other
/// goal must only fare as before, so one that cannot be kept leaves the others their fix.
fn question<'a>(
    plant: &'a Plant,
    device: Option<&'a str>,
    ends: [&'a Configuration; 2],
    cause: Cause<'a>,
) -> Question<'a> {
    let change = Change::between(ends[0], ends[1]);
    let (touched, named) = (touched_by(plant, &change), named_goals(&change.added));
    let is_strict = |goal: &Goal| match cause.goal() {
        Some(name) => name == goal.name || named.contains(&goal_word(&goal.name).to_uppercase()),
        None => goal.events(plant.flat()).iter().any(|event| touched.contains(event)),
    };
    Question { cause, ..Question::new(plant, device, ends, &touched, is_strict) }
}

impl Question<'_> {
    /// Tries a short search, then the arguments that need none, and then the whole search.
    fn climb(&self, moment: Moment, limits: &Limits) -> Review {
        if let Some(proof) = self.without_search(moment, limits).or_else(|| self.prove_beside_ramps(moment, limits)) {
            return proof;
        }
        let (quick, is_large) = (limits.quick(self.size(), 2), self.size() > MANY_BLOCKS);
        let by_rules = |is_due: bool| is_due.then(|| self.prove_by_rules(moment, limits)).flatten();
        if let Some(proof) = by_rules(is_large) {
            return proof;
        }
        let obstacle = match self.answer(moment, &quick) {
            Ok(review) => return review,
            Err(obstacle) => obstacle,
        };
        let is_worth_more = matches!(obstacle, Obstacle::States(_)) && quick.states < limits.states;
        let shortcut = by_rules(!is_large).or_else(|| self.prove_regardless(moment, &quick));
        shortcut.or_else(|| self.prove_on_circuit(moment, limits)).unwrap_or_else(|| {
            let searched = if is_worth_more { self.answer(moment, limits) } else { Err(obstacle) };
            searched
                .unwrap_or_else(|obstacle| self.prove_regardless(moment, limits).unwrap_or(Review::unknown(obstacle)))
        })
    }
}

/// The devices whose present state a [`review`] of all devices reads. The others may be in any state, or dead.
pub fn devices_under_review<'a>(plant: &'a Plant, [old, new]: [&Configuration; 2], cause: Cause) -> BTreeSet<&'a str> {
    let flat = plant.flat();
    let touched = touched_by(plant, &Change::between(old, new));
    let question = question(plant, None, [old, new], cause);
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
    review_proven(plant, device, [old, new], (cause, ""), present, limits)
}

/// A proof that a change of contracts keeps its goals, for validators to check. There is none if they need no long search
/// anyway, or if none is found.
pub fn certify(plant: &Plant, [old, new]: [&Configuration; 2], cause: Cause, limits: Limits) -> Option<String> {
    let (question, moment) = (question(plant, None, [old, new], cause), Moment::Any(None));
    let proof = question.find_proof(moment, &limits).ok()?;
    question.answer(moment, &limits.quick(question.size(), 2)).is_err().then(|| proof.text())
}

/// Judges a change as [`review`] does. Unless its proof is empty, that is checked in the place of a search, and the change
/// is invalid if it is wrong.
pub fn review_proven(
    plant: &Plant,
    device: Option<&str>,
    [old, new]: [&Configuration; 2],
    (cause, proof): (Cause, &str),
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Review {
    let added = Change::between(old, new).added;
    if let Some(refusal) = trespass(plant, &added, cause) {
        return refusal;
    }
    // The devices' memories do not say whose turn it is in a sequence.
    let has_turns =
        |enforcer: &Enforcer| enforcer.automaton.coordination().is_some_and(|all| !all.sequences.is_empty());
    let present = present.filter(|_| !added.iter().any(has_turns));
    let (question, moment) = (question(plant, device, [old, new], cause), Moment::Any(present.as_deref()));
    let checked = match Proof::parse(proof) {
        _ if proof.is_empty() => None,
        Ok(proof) => question.check_proof(&proof, moment, &limits),
        Err(flaw) => return Review::invalid(format!("its proof is refused: {flaw}")),
    };
    let nominal = match checked {
        Some(review) => review,
        None if question.goals.is_empty() && question.evident.is_empty() && question.waiting.is_empty() => {
            let harmless = Review::valid("no goal depends on the change, and no loop leads through it".to_owned());
            question.with_progress(harmless, moment, &limits)
        }
        None => question.climb(moment, &limits),
    };
    let nominal = nominal.across_devices(&added);
    let faulty =
        (nominal.verdict == Verdict::Valid && !nominal.is_robust).then(|| question.under_faults(added.len() > 1));
    let Some(faulty) = faulty.flatten() else {
        return nominal.worded(&question);
    };
    let goals = Vec::from_iter(faulty.goals.iter().map(|(goal, _)| *goal));
    if faulty.size() > FEW_BLOCKS && !kept_by_rules(plant, new, &goals, &limits).contains(&false) {
        let reason = format!("{}; it also holds if blocks send anything at any time", nominal.reason);
        return Review { reason, ..nominal }.worded(&question);
    }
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
        question.climb(Moment::ColdStart, &limits).worded(&question)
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
