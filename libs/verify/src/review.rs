//! Judges a change of configuration.
//!
//! The plant goes on running while a plan is voted on, so the switch may happen in any state that the old configuration
//! can reach, from its cold start or from the state it is in now. The new configuration is explored from all of those.

use std::sync::Arc;

use waterbear_enforce::Goal;
use waterbear_engine::{Machine, Time};
use waterbear_model::{BlockId, Port};
use waterbear_reconfigure::{Change, Configuration, Plant};

use crate::cone::Influence;
use crate::deadlock;
use crate::space::{Origin, Recorder, Space, Step};

/// The most steps of a run that a reason spells out.
const SHOWN_STEPS: usize = 12;

/// Bounds on one state space. Reaching one gives [`Verdict::Unknown`].
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub states: usize,
    pub bytes: usize,
    /// Events in one chain.
    pub chain: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Limits { states: 1_000_000, bytes: 512 << 20, chain: 100_000 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Valid,
    Invalid,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Review {
    pub verdict: Verdict,
    /// The evidence for a valid change, and otherwise what stands in its way.
    pub reason: String,
    /// The states explored, in both configurations.
    pub states: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Cause<'a> {
    Operator,
    /// The change was generated to keep this goal.
    Goal(&'a str),
}

/// `old` and `new` are one device's configurations, and `present` is that device's memory, if it is running.
pub fn review(
    plant: &Plant,
    device: &str,
    [old, new]: [&Configuration; 2],
    cause: Cause,
    present: Option<Vec<u64>>,
    limits: Limits,
) -> Review {
    let change = Change::between(old, new);
    let touched = |enforcer: &waterbear_enforce::Enforcer| -> Vec<Port> {
        enforcer
            .automaton
            .events()
            .filter(|event| enforcer.automaton.touches(*event, &plant.program, plant.library()))
            .collect()
    };
    for enforcer in &change.added {
        for event in touched(enforcer) {
            let kind = match cause {
                _ if plant.policy.protected.contains(&event) => "protected",
                Cause::Goal(_) if !plant.policy.controllable.contains(&event) => "not controllable",
                _ => continue,
            };
            let reason = format!("{} touches {}, which is {kind}", enforcer.name(), plant.flat().short_name(event));
            return Review { verdict: Verdict::Invalid, reason, states: 0 };
        }
    }
    let touched: Vec<Port> = change.enforcers().flat_map(touched).collect();
    let question = Question::new(plant, device, [old, new], &change, cause, &touched);
    if question.goals.is_empty() && question.waiting.is_empty() {
        let reason = "no goal depends on the change, and no loop leads through it".to_owned();
        return Review { verdict: Verdict::Valid, reason, states: 0 };
    }
    question.answer([old, new], present, limits).unwrap_or_else(|reason| Review {
        verdict: Verdict::Unknown,
        reason,
        states: 0,
    })
}

/// What must be checked, and the blocks that it takes.
struct Question<'a> {
    plant: &'a Plant,
    device: &'a str,
    /// The goals that the change can affect, each with whether it must hold even if it did not before.
    goals: Vec<(&'a Goal, bool)>,
    /// The blocks that both lead to the changed enforcers and depend on them, and so can wait on them in a circle.
    waiting: Vec<BlockId>,
    kept: Vec<bool>,
}

impl<'a> Question<'a> {
    fn new(
        plant: &'a Plant,
        device: &'a str,
        [old, new]: [&Configuration; 2],
        change: &Change,
        cause: Cause,
        touched: &[Port],
    ) -> Self {
        let flat = plant.flat();
        let influence = Influence::new([&old.program, &new.program]);
        let sources = || change.enforcers().flat_map(|enforcer| enforcer.automaton.events()).map(|event| event.block);
        let (affected, upstream) = (influence.downstream(touched), influence.upstream(sources()));
        let waiting: Vec<BlockId> = flat.ids().filter(|id| affected[id.index()] && upstream[id.index()]).collect();
        let mut goals = Vec::new();
        for goal in plant.policy.goals.iter().filter(|goal| goal.devices(flat) == [device]) {
            let events = goal.events(flat);
            let strict = matches!(cause, Cause::Goal(name) if name == goal.name)
                || events.iter().any(|event| touched.contains(event));
            let depends = influence.upstream(events.iter().map(|event| event.block));
            let indirect = events.iter().any(|event| affected[event.block.index()])
                || touched.iter().any(|event| depends[event.block.index()]);
            goals.extend((strict || indirect).then_some((goal, strict)));
        }
        let watched = goals.iter().flat_map(|(goal, _)| goal.never.ports()).map(|port| port.block);
        Question { plant, device, kept: influence.upstream(watched.chain(sources())), goals, waiting }
    }

    fn answer(
        &self,
        configurations: [&Configuration; 2],
        present: Option<Vec<u64>>,
        limits: Limits,
    ) -> Result<Review, String> {
        let [old, new] = configurations
            .map(|own| Configuration { program: Arc::new(own.program.restricted(&self.kept)), ..own.clone() });
        let names: Vec<&str> = self.goals.iter().map(|(goal, _)| &*goal.name).collect();
        let new_slice = new.program.slice(&self.kept, &names, None);
        let old_slice = old.program.slice(&self.kept, &names, Some(&new_slice));
        let steps = Step::all(&old.program, &old_slice, &self.kept)?;
        let (mut before, mut after) =
            (Space::new(old.program.clone(), &old_slice, limits), Space::new(new.program.clone(), &new_slice, limits));

        let cold_start = |space: &mut Space, configuration: &Configuration| {
            let (mut machine, mut recorder) = (Machine::new(configuration.program.clone()), Recorder::default());
            machine.start(Some(self.device), &mut recorder);
            space.settle(&mut machine, &mut recorder, Origin::ColdStart)
        };
        if let Some(memory) = present {
            let mut machine = Machine::resume(old.program.clone(), memory, Time(0))
                .ok_or("the device's state does not fit its configuration")?;
            before.settle(&mut machine, &mut Recorder::default(), Origin::Present)?;
        }
        let mut entries = vec![(cold_start(&mut before, &old)?, cold_start(&mut after, &new)?, Origin::ColdStart)];
        before.explore(&steps)?;
        let (change, blank) = (Change::between(&old, &new), Machine::new(old.program.clone()));
        for state in 0..before.len() as u32 {
            let (mut machine, mut recorder) = (blank.clone(), Recorder::default());
            before.load(state, &mut machine);
            change.apply(&mut machine, &mut recorder);
            entries.push((
                state,
                after.settle(&mut machine, &mut recorder, Origin::Switch(state))?,
                Origin::Switch(state),
            ));
        }
        after.explore(&steps)?;
        Ok(self.judge(before, after, &entries, &steps))
    }

    fn judge(&self, mut before: Space, mut after: Space, entries: &[(u32, u32, Origin)], steps: &[Step]) -> Review {
        let states = before.len() + after.len();
        let violation =
            |space: &Space, goal: &Goal| space.violations.iter().find(|(name, _)| *name == goal.name).map(|own| own.1);
        let mut findings = Vec::new();
        for (goal, strict) in &self.goals {
            match violation(&after, goal) {
                None => findings.push(format!("{} holds", goal.name)),
                Some(_) if !strict && violation(&before, goal).is_some() => {
                    findings.push(format!("{} can be violated, as before", goal.name))
                }
                Some(origin) => {
                    let reason =
                        format!("goal {} can be violated: {}", goal.name, self.run(&before, &after, origin, steps));
                    return Review { verdict: Verdict::Invalid, reason, states };
                }
            }
        }
        if let Some((block, origin)) = deadlock::find(&mut before, &mut after, entries, &self.waiting) {
            let name = &self.plant.flat().block(block).name;
            let reason = format!(
                "it introduces a deadlock, in which {name} waits for good: {}",
                self.run(&before, &after, origin, steps)
            );
            return Review { verdict: Verdict::Invalid, reason, states };
        }
        findings.push(format!("no new deadlock ({states} states)"));
        Review { verdict: Verdict::Valid, reason: findings.join(", "), states }
    }

    /// The run that ends with the chain `last` of the new configuration, in words.
    fn run(&self, before: &Space, after: &Space, last: Origin, steps: &[Step]) -> String {
        let describe = |path: Vec<u32>| path.into_iter().map(|step| steps[step as usize].describe(self.plant.flat()));
        let (mut start, path) = after.path(last);
        let mut words = Vec::new();
        if let Origin::Switch(state) = start {
            let (origin, path) = before.path(before.origins[state as usize]);
            words.extend(describe(path).chain(["the switch".to_owned()]));
            start = origin;
        }
        words.extend(describe(path));
        if words.len() > SHOWN_STEPS {
            let skipped = words.len() - SHOWN_STEPS;
            words.splice(..skipped, [format!("{skipped} steps")]);
        }
        words.insert(
            0,
            if start == Origin::Present { "from the present state" } else { "from a cold start" }.to_owned(),
        );
        words.join(", ")
    }
}
