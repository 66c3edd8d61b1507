//! Judges a change of configuration.
//!
//! The plant goes on running while a plan is voted on, so the switch may happen in any state that the old configuration
//! can reach, from its cold start or from the state it is in now. The new configuration is explored from all of those.

mod aftermath;
mod arena;
mod chaos;
mod deadlock;
mod threat;
mod version;

use std::collections::BTreeSet;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_engine::{Machine, Resumption};
use waterbear_model::{BlockId, Port};
use waterbear_reconfigure::{Change, Configuration, Plant};

pub use self::arena::{Arena, Move, Passage, Start, World};
pub use self::threat::threat;
pub use self::version::{goals_at_stake, review_migration, review_monitors};
use crate::check::Verdict;
use crate::cone::Influence;
use crate::limits::Limits;
use crate::space::stepper::ENDLESS;
use crate::space::{Data, Lens, Mark, Model, Origin, Scope, Sight, Space};

/// The most steps of a run that a reason spells out.
const SHOWN_STEPS: usize = 12;

const TOO_LATE: &str = "comes too late";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Review {
    pub verdict: Verdict,
    /// The evidence for a valid change, and otherwise what stands in its way.
    pub reason: String,
    /// The states explored, in both configurations.
    pub states: usize,
}

impl Review {
    /// Valid, and no switch can come too late.
    pub fn is_flawless(&self) -> bool {
        self.verdict == Verdict::Valid && !self.reason.contains(TOO_LATE)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Cause<'a> {
    Operator,
    /// The change was generated to keep this goal.
    Goal(&'a str),
    /// The same in advance of a fault, so it must keep the goal whatever the blocks send.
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

/// `old` and `new` are the configurations of one device or of all, and `present` is the memory of the old, if it runs.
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
    let strict = |goal: &Goal| {
        cause.goal() == Some(&goal.name) || goal.events(plant.flat()).iter().any(|event| touched.contains(event))
    };
    let generated = matches!(cause, Cause::Goal(_));
    let question = Question { generated, ..Question::new(plant, device, [old, new], &change, &touched, strict) };
    if question.goals.is_empty() && question.waiting.is_empty() {
        let reason = "no goal depends on the change, and no loop leads through it".to_owned();
        return Review { verdict: Verdict::Valid, reason, states: 0 };
    }
    let answer = |question: &Question, present| {
        question.answer([old, new], Moment::Any(present), &limits).unwrap_or_else(unknown)
    };
    let nominal = answer(&question, present);
    if nominal.verdict == Verdict::Unknown {
        return question.prove_regardless([old, new], &change, Moment::Any(None), &limits).unwrap_or(nominal);
    }
    let Some(faulty) = question.under_faults(new, &change, cause).filter(|_| nominal.verdict == Verdict::Valid) else {
        return nominal;
    };
    let Review { verdict, reason, states } = answer(&faulty, None);
    let reason = format!("{}; if blocks send anything at any time, {reason}", nominal.reason);
    Review { verdict, reason, states: nominal.states + states }
}

/// As [`review`] for generated contracts that are there from the cold start, and so are never switched in. They must keep
/// `goals`, and whatever goal held without them. A chain that no longer ends makes them invalid.
pub fn review_start(plant: &Plant, [old, new]: [&Configuration; 2], goals: &[&Goal], limits: Limits) -> Review {
    let change = Change::between(old, new);
    let strict = |goal: &Goal| goals.iter().any(|own| own.name == goal.name);
    goals.first().and_then(|goal| trespass(plant, &change.added, Cause::Goal(&goal.name))).unwrap_or_else(|| {
        let question = Question::new(plant, None, [old, new], &change, &touched_by(plant, &change), strict);
        let proof = || question.prove_regardless([old, new], &change, Moment::ColdStart, &limits);
        let answer = question.answer([old, new], Moment::ColdStart, &limits);
        answer.unwrap_or_else(|reason| proof().unwrap_or_else(|| unknown(reason)))
    })
}

/// The blocks that a review of this change checks for deadlock.
pub fn waiting_blocks(plant: &Plant, [old, new]: [&Configuration; 2]) -> Vec<BlockId> {
    let change = Change::between(old, new);
    Question::new(plant, None, [old, new], &change, &touched_by(plant, &change), |_| false).waiting
}

fn unknown(reason: String) -> Review {
    Review { verdict: Verdict::Unknown, reason, states: 0 }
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
        Some(Review { verdict: Verdict::Invalid, reason, states: 0 })
    })
}

/// When the new configuration takes over.
enum Moment {
    ColdStart,
    /// Also in any state that the old one can reach, from its cold start or from this memory.
    Any(Option<Vec<u64>>),
}

/// What must be checked, and the blocks that it takes.
struct Question<'a> {
    plant: &'a Plant,
    device: Option<&'a str>,
    /// The goals that the change can affect, each with whether it must hold even if it did not before.
    goals: Vec<(&'a Goal, bool)>,
    /// The goals whose monitors a new enforcer reads or rearms at the switch.
    consulted: Vec<&'a Goal>,
    /// The blocks that both lead to the changed enforcers and depend on them, and so can wait on them in a circle.
    waiting: Vec<BlockId>,
    scope: Scope,
    /// The change is a fix for a goal, and so is better late than never.
    generated: bool,
}

impl<'a> Question<'a> {
    fn new(
        plant: &'a Plant,
        device: Option<&'a str>,
        [old, new]: [&Configuration; 2],
        change: &Change,
        touched: &[Port],
        strict: impl Fn(&Goal) -> bool,
    ) -> Self {
        let flat = plant.flat();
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
        // The state that an enforcer starts in can depend on any block and any goal's monitor.
        let resumptions = || change.added.iter().map(|own| &own.attachment.resumption);
        let needed: Vec<(BlockId, u32)> = resumptions().flat_map(Resumption::words).collect();
        let monitors = resumptions().flat_map(Resumption::goals).filter_map(|word| new.program.monitor(word));
        let consulted: BTreeSet<&String> =
            monitors.filter_map(|at| new.program.attachments().nth(at)).map(|own| &own.name).collect();
        let consulted: Vec<&Goal> = plant.policy.goals.iter().filter(|goal| consulted.contains(&goal.name)).collect();
        let watched = goals.iter().map(|own| &own.0).chain(&consulted).flat_map(|goal| goal.events(flat));
        let read = watched.map(|port| port.block).chain(sources()).chain(needed.iter().map(|own| own.0));
        let scope = Scope { kept: influence.upstream(read), needed, ..Scope::default() };
        Question { plant, device, goals, consulted, waiting, scope, generated: false }
    }

    /// The scope, with the goals at their positions in its lens.
    fn focused(&self) -> Scope {
        let others = self.consulted.iter().filter(|goal| self.goals.iter().all(|own| own.0.name != goal.name));
        let names = self.goals.iter().map(|own| &own.0).chain(others).map(|goal| goal.name.clone()).collect();
        Scope { lens: Lens { sight: Sight::Raisers, goals: names, ..Lens::default() }, ..self.scope.clone() }
    }

    fn answer(&self, [old, new]: [&Configuration; 2], moment: Moment, limits: &Limits) -> Result<Review, String> {
        let mut scope = self.focused();
        let (mut later, new) = model(new, &scope)?;
        scope.needed = later.slice.variables(self.plant.flat()).collect();
        let (earlier, old) = model(old, &scope)?;
        later.steps = earlier.steps.clone();
        let (mut before, mut after) = (Space::new(&earlier, limits, true), Space::new(&later, limits, true));

        let live = matches!(moment, Moment::Any(_));
        if let Moment::Any(Some(memory)) = moment {
            before.resume(memory)?;
        }
        let mut entries = vec![(before.start(self.device)?, after.start(self.device)?, Origin::ColdStart)];
        before.explore(&|_| false)?;
        let (change, blank) = (Change::between(&old, &new), Machine::new(old.program.clone()));
        for state in before.graph.nodes().filter(|_| live) {
            let switched = after.enter(Origin::Switch(state), |machine, recorder| {
                machine.clone_from(&blank);
                before.load(state, machine);
                change.apply(machine, recorder);
            });
            entries.push((state, switched?, Origin::Switch(state)));
        }
        match after.explore(&|_| false) {
            Ok(()) => Ok(self.judge([&before, &after], &entries)),
            Err(reason) if !live && (after.runaway.is_some() || reason.starts_with(ENDLESS)) => {
                Ok(Review { verdict: Verdict::Invalid, reason, states: before.len() + after.len() })
            }
            Err(reason) => Err(reason),
        }
    }

    fn judge(&self, [before, after]: [&Space; 2], entries: &[(u32, u32, Origin)]) -> Review {
        let states = before.len() + after.len();
        let mut findings = Vec::new();
        for (at, (goal, strict)) in self.goals.iter().enumerate() {
            match after.first_with(&Mark::Verdict(at, true)) {
                None => findings.push(format!("{} holds", goal.name)),
                Some(_) if !strict && before.first_with(&Mark::Verdict(at, true)).is_some() => {
                    findings.push(format!("{} can be violated, as before", goal.name))
                }
                Some(origin) if self.generated && aftermath::passes(before, after, entries, at) => {
                    let run = tell_run([before, after], origin);
                    findings.push(format!("{} holds, except for a while if the switch {TOO_LATE} ({run})", goal.name));
                }
                Some(origin) => {
                    let reason = format!("goal {} can be violated: {}", goal.name, tell_run([before, after], origin));
                    return Review { verdict: Verdict::Invalid, reason, states };
                }
            }
        }
        if let Some((block, origin)) = deadlock::find(before, after, entries, &self.waiting) {
            let name = &self.plant.flat().block(block).name;
            let reason = format!(
                "it introduces a deadlock, in which {name} waits for good: {}",
                tell_run([before, after], origin)
            );
            return Review { verdict: Verdict::Invalid, reason, states };
        }
        findings.extend((!self.scope.alone).then(|| format!("no new deadlock ({states} states)")));
        Review { verdict: Verdict::Valid, reason: findings.join(", "), states }
    }
}

/// The model that a validator explores, which is exact and untimed, and the configuration that runs its program.
fn model(configuration: &Configuration, scope: &Scope) -> Result<(Model, Configuration), String> {
    let model = Model { follows_chains: false, ..Model::new(&configuration.program, scope, Data::Exact, false)? };
    let program = model.program.clone();
    Ok((model, Configuration { program, ..configuration.clone() }))
}

/// The run that ends with the chain `last` after a switch, in words.
fn tell_run([before, after]: [&Space; 2], last: Origin) -> String {
    let describe = |space: &Space, path: Vec<u32>| -> Vec<String> {
        path.into_iter().map(|step| space.model.steps[step as usize].describe(space.model.program.flat())).collect()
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
