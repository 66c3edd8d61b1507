//! Judges a change of configuration.
//!
//! The plant goes on running while a plan is voted on, so the switch may happen in any state that the old configuration
//! can reach, from its cold start or from the state it is in now. The new configuration is explored from all of those.

use std::sync::Arc;

use waterbear_enforce::{Enforcer, Goal};
use waterbear_engine::Machine;
use waterbear_model::{BlockId, Port};
use waterbear_reconfigure::{Change, Configuration, Plant};

use crate::cone::Influence;
use crate::deadlock;
use crate::space::{Origin, Recorder, Space, Step, tell_run};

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
    let touched: Vec<Port> = change.enforcers().flat_map(|enforcer| touched(plant, enforcer)).collect();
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

fn touched<'a>(plant: &'a Plant, enforcer: &'a Enforcer) -> impl Iterator<Item = Port> + 'a {
    enforcer.automaton.events().filter(|event| enforcer.automaton.touches(*event, &plant.program, plant.library()))
}

/// The refusal for the first of these enforcers that touches an event which it may not.
pub(crate) fn trespass(plant: &Plant, enforcers: &[Enforcer], cause: Cause) -> Option<Review> {
    let mut events = enforcers.iter().flat_map(|enforcer| touched(plant, enforcer).map(move |event| (enforcer, event)));
    events.find_map(|(enforcer, event)| {
        let kind = match cause {
            _ if plant.policy.protected.contains(&event) => "protected",
            Cause::Goal(_) if !plant.policy.controllable.contains(&event) => "not controllable",
            _ => return None,
        };
        let reason = format!("{} touches {}, which is {kind}", enforcer.name(), plant.flat().short_name(event));
        Some(Review { verdict: Verdict::Invalid, reason, states: 0 })
    })
}

/// What must be checked, and the blocks that it takes.
struct Question<'a> {
    plant: &'a Plant,
    device: Option<&'a str>,
    /// The goals that the change can affect, each with whether it must hold even if it did not before.
    goals: Vec<(&'a Goal, bool)>,
    /// The blocks that both lead to the changed enforcers and depend on them, and so can wait on them in a circle.
    waiting: Vec<BlockId>,
    kept: Vec<bool>,
}

impl<'a> Question<'a> {
    fn new(
        plant: &'a Plant,
        device: Option<&'a str>,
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
        for goal in plant.policy.goals.iter().filter(|goal| device.is_none_or(|device| goal.devices(flat) == [device]))
        {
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
        let new_slice = new.program.slice(&self.kept, &names, []);
        let old_slice = old.program.slice(&self.kept, &names, new_slice.variables(self.plant.flat()));
        let steps = Step::all(&old.program, &old_slice, &self.kept)?;
        let (mut before, mut after) =
            (Space::new(old.program.clone(), &old_slice, limits), Space::new(new.program.clone(), &new_slice, limits));

        present.map(|memory| before.resume(memory)).transpose()?;
        let mut entries = vec![(before.start(self.device)?, after.start(self.device)?, Origin::ColdStart)];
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
        let mut findings = Vec::new();
        for (goal, strict) in &self.goals {
            match after.violation(&goal.name) {
                None => findings.push(format!("{} holds", goal.name)),
                Some(_) if !strict && before.violation(&goal.name).is_some() => {
                    findings.push(format!("{} can be violated, as before", goal.name))
                }
                Some(origin) => {
                    let reason = format!(
                        "goal {} can be violated: {}",
                        goal.name,
                        tell_run([&before, &after], origin, [(self.plant.flat(), steps); 2])
                    );
                    return Review { verdict: Verdict::Invalid, reason, states };
                }
            }
        }
        if let Some((block, origin)) = deadlock::find(&mut before, &mut after, entries, &self.waiting) {
            let name = &self.plant.flat().block(block).name;
            let reason = format!(
                "it introduces a deadlock, in which {name} waits for good: {}",
                tell_run([&before, &after], origin, [(self.plant.flat(), steps); 2])
            );
            return Review { verdict: Verdict::Invalid, reason, states };
        }
        findings.push(format!("no new deadlock ({states} states)"));
        Review { verdict: Verdict::Valid, reason: findings.join(", "), states }
    }
}
