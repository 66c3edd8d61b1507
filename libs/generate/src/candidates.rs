//! The contracts that can keep a goal, best first.

use std::sync::Arc;

use waterbear_enforce::{Contract, Form, Goal};
use waterbear_model::{Code, Diagnostic, Diagnostics, Location, Port};
use waterbear_plant::{Configuration, Plant};
use waterbear_verify::{Arena, Cause, Limits, Watch, certify};

use crate::conditions::Conditions;
use crate::game::{Solution, in_chaos, on_model};
use crate::groups::{contract_name, groups, line_limit, linked, named};
use crate::guards::{self, Design};
use crate::rules::{self, needs_rules, spans_devices};
use crate::spanning::take_overruled;
use crate::supervisor::{Recovery, Supervisor};
use crate::text;

const METHODS: [(Recovery, &str); 2] =
    [(Recovery::Withdraw, "hold commands back, and withdraw those in effect"), (Recovery::Wait, "hold commands back")];

/// The method of a contract that cannot hold events.
pub(crate) const DISCARDING: &str = "drop events, because holding them would take too many states";
/// An automaton is tried before guards for at most so many commands, and on at most so many states.
const FEW_COMMANDS: usize = 6;
const FEW_STATES: usize = 5_000;

/// What a contract is generated for: a plant, with what is in force in it now.
pub struct Situation<'a> {
    /// The plant whose goals are to be kept.
    pub plant: &'a Plant,
    /// The contracts that are in force.
    pub contracts: &'a [Contract],
    /// The memory of all devices under the contracts in force, if the plant runs.
    pub present: Option<Vec<u64>>,
    /// The devices that must get no enforcer.
    pub excluded: &'a [String],
}

/// A generated contract that can keep a goal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// The name of the contract. It is always the same for a goal, so that a new contract replaces the old.
    pub name: String,
    /// The text of the contract.
    pub text: String,
    /// How the contract keeps the goal, as a short phrase for people.
    pub method: String,
    /// Whether the contract keeps the goal whatever any block sends.
    pub robust: bool,
}

/// Which candidates a search looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    /// Only the robust candidates if nothing can be more permissive than they are, and else all.
    Quick,
    /// Only the robust candidates, which take no search of the application's model.
    Robust,
    /// The robust candidates, and the one from the application's model.
    All,
}

impl Situation<'_> {
    /// Whether an enforcer may go to the device that sends an event.
    pub(crate) fn admits(&self, event: Port) -> bool {
        !self.excluded.iter().any(|device| device == self.plant.flat().device_of(event.block))
    }

    /// Whether a generated contract may hold, change or send an event.
    pub(crate) fn may_touch(&self, event: Port) -> bool {
        self.admits(event) && self.plant.policy.controllable.contains(&event)
    }

    /// The events that send a port's value, and that a generated contract may touch.
    pub(crate) fn levers(&self, port: Port) -> Vec<Port> {
        self.plant.flat().carriers(port).filter(|event| self.may_touch(*event)).collect()
    }

    /// The contracts in force, with a new one in the place of its namesake or else at the end.
    pub(crate) fn with(&self, text: &str) -> Result<Vec<Contract>, Diagnostic> {
        let mut contracts = self.contracts.to_vec();
        for new in Contract::parse(text, "generated").map_err(first_error)? {
            match contracts.iter_mut().find(|contract| contract.name.eq_ignore_ascii_case(&new.name)) {
                Some(old) => *old = new,
                None => contracts.push(new),
            }
        }
        Ok(contracts)
    }

    /// All devices under the contracts in force, and perhaps a new one.
    pub(crate) fn configure(&self, text: Option<&str>) -> Result<Configuration, Diagnostic> {
        let contracts = text.map(|text| self.with(text)).transpose()?;
        self.plant.configure(contracts.as_deref().unwrap_or(self.contracts), None).map_err(first_error)
    }
}

fn first_error(problems: Diagnostics) -> Diagnostic {
    let first = problems.iter().find(|problem| problem.is_error()).cloned();
    first.unwrap_or_else(|| Diagnostic::new(Code::Contract, &Location::default(), problems.to_string()))
}

fn candidate(goals: &[&Goal], text: String, method: &str, robust: bool) -> Candidate {
    Candidate { name: contract_name(goals), text, method: method.to_owned(), robust }
}

/// The contracts that can keep a goal, best first. There is at least one. Otherwise the error has the run that shows
/// why none exists.
pub fn enforcers(situation: &Situation, goal: &str, depth: Depth) -> Result<Vec<Candidate>, Diagnostic> {
    watched_enforcers(situation, goal, depth, None)
}

/// Finds contracts as [`enforcers`] does, with a watch that can end the search. The candidates that were found until
/// then still count.
pub fn watched_enforcers(
    situation: &Situation,
    goal: &str,
    depth: Depth,
    watch: Option<&Watch>,
) -> Result<Vec<Candidate>, Diagnostic> {
    let group = groups(situation.plant).into_iter().find(|group| group.iter().any(|member| member.name == goal));
    let mut goals = group
        .ok_or_else(|| Diagnostic::new(Code::NoEnforcer, &Location::default(), format!("no goal is named {goal}")))?;
    if let Some((_, problem)) = take_overruled(situation, &mut goals).into_iter().find(|(lost, _)| lost.name == goal) {
        return Err(problem);
    }
    let goals = &goals;
    let outcome = for_group(situation, (goal, goals), depth, watch);
    // Goals that cannot be kept even by themselves must not cost the others their fix.
    match &outcome {
        Ok(candidates) if candidates[0].robust || !goals.iter().copied().any(needs_rules) => outcome,
        _ => for_keepable(situation, (goal, goals), depth, watch).unwrap_or(outcome),
    }
}

/// The best contract for each group of `never` goals that rules keep whatever the blocks send, with its first goal's name.
pub fn plain_fixes<'a>(situation: &Situation<'a>) -> Vec<(&'a str, Candidate)> {
    let is_plain = |goals: &Vec<&Goal>| {
        !goals.iter().copied().any(needs_rules)
            && named(situation.plant, goals).into_iter().all(|event| situation.admits(event))
            && rules::can_say(situation, goals)
    };
    let fix = |goals: Vec<&'a Goal>| Some((&*goals[0].name, by_rules(situation, &goals).ok()?.into_iter().next()?));
    groups(situation.plant)
        .into_iter()
        .filter(is_plain)
        .filter_map(fix)
        .filter(|(_, candidate)| candidate.robust)
        .collect()
}

/// A proof that a contract keeps its goals, for validators to check. There is none if they need no long search anyway.
pub fn proof(situation: &Situation, goal: &str, contract: &str, watch: &Watch) -> Option<String> {
    let new = situation
        .configure(Some(contract))
        .ok()
        .filter(|new| new.enforcers.iter().any(|one| one.automaton.is_paced()))?;
    let limits = Limits { watch: Some(watch.clone()), ..Limits::default() };
    certify(situation.plant, [&situation.configure(None).ok()?, &new], Cause::Goal(goal), limits)
}

/// The candidates for those of a group's goals that each can be kept, if that is not all of them. For one that cannot, it is
/// the reason.
fn for_keepable(
    situation: &Situation,
    (goal, goals): (&str, &[&Goal]),
    depth: Depth,
    watch: Option<&Watch>,
) -> Option<Result<Vec<Candidate>, Diagnostic>> {
    let (mut keepable, mut own_problem) = (Vec::new(), None);
    for member in goals.iter().filter(|_| goals.len() > 1) {
        match for_group(
            situation,
            (&member.name, &[member]),
            if depth == Depth::All { Depth::Quick } else { depth },
            watch,
        ) {
            Ok(_) => keepable.push(*member),
            Err(problem) if member.name == goal => own_problem = Some(problem),
            Err(_) => {}
        }
    }
    let is_less = !keepable.is_empty() && keepable.len() < goals.len();
    own_problem.map(Err).or_else(|| is_less.then(|| for_group(situation, (goal, &keepable), depth, watch)))
}

/// What the game gives if the plant is small and a person can read the result. Where it gives nothing, guards come first.
pub(crate) fn on_small_model(
    situation: &Situation,
    goals: &[&Goal],
    watch: Option<&Watch>,
) -> Option<Result<Solution, Diagnostic>> {
    let commands = guards::commands(situation, goals).map_or(0, |commands| commands.len());
    // No guard can read the state of a goal's monitor, which an automaton can follow.
    let has_memory = goals.iter().any(|goal| goal.never.is_none());
    let outer = watch.cloned();
    let brief: Watch = Arc::new(move |states, bytes| match states > FEW_STATES {
        true => Err(String::new()),
        false => outer.as_ref().map_or(Ok(()), |watch| watch(states, bytes)),
    });
    let is_fit = |outcome: &Result<Solution, Diagnostic>| match outcome {
        Ok(solution) => has_memory || !solution.discards && solution.text.lines().count() <= line_limit(commands),
        Err(problem) => problem.code != Code::Limit,
    };
    (has_memory || commands <= FEW_COMMANDS).then(|| on_model(situation, goals, Some(&brief))).filter(is_fit)
}

/// The contracts of guards that keep a goal, together with the others that need a look ahead at the same commands.
fn by_guards(
    situation: &Situation,
    (goal, group): (&str, &[&Goal]),
    watch: Option<&Watch>,
) -> Result<Vec<Candidate>, Diagnostic> {
    let (plant, bare) = (situation.plant, situation.plant.configure(&[], None).map_err(first_error)?);
    let is_own = |goals: &[&Goal]| goals.iter().any(|member| member.name == goal);
    let looks_ahead = |goals: &Vec<&Goal>| {
        goals.iter().all(|one| one.never.is_some() && !needs_rules(one)) && !rules::can_say(situation, goals)
    };
    let all = groups(plant).into_iter().map(|goals| if is_own(&goals) { group.to_vec() } else { goals });
    let open = Vec::from_iter(all.filter(|goals| is_own(goals) || looks_ahead(goals)));
    let cluster = linked(&open, |goals| levers(plant, &bare, goals))
        .into_iter()
        .find(|cluster| cluster.iter().any(|goals| is_own(goals)));
    let goals = Vec::from_iter(cluster.into_iter().flatten().flatten().copied());
    let design = Design::new(situation, &goals, watch)?;
    if let Some((_, problem)) = design.lost.iter().find(|(lost, _)| lost.name == goal) {
        return Err(problem.clone());
    }
    let method = "hold each command back while it could lead to a violation";
    let text = design.is_needed().then(|| design.best_text(watch)).transpose()?;
    Ok(Vec::from_iter(text.map(|text| candidate(&goals, text, method, false))))
}

/// The controllable events that lead to some goals.
pub(crate) fn levers(plant: &Plant, bare: &Configuration, goals: &[&Goal]) -> Vec<Port> {
    let cone = Arena::cone(bare, &named(plant, goals));
    plant.policy.controllable.iter().copied().filter(|event| cone.contains(&event.block)).collect()
}

/// The candidates that need the application's model. There are none if it shows nothing that one could prevent.
fn modelled(
    situation: &Situation,
    (goal, goals): (&str, &[&Goal]),
    watch: Option<&Watch>,
) -> Result<Vec<Candidate>, Diagnostic> {
    let solution = match on_small_model(situation, goals, watch) {
        Some(outcome) => outcome?,
        None => match by_guards(situation, (goal, goals), watch) {
            Ok(candidates) => return Ok(candidates),
            Err(_) => on_model(situation, goals, watch)?,
        },
    };
    let method = if solution.discards {
        DISCARDING
    } else {
        "hold back the events that lead to a violation in the application's model"
    };
    Ok(Vec::from_iter((!solution.idle).then(|| candidate(goals, solution.text, method, false))))
}

fn for_group(
    situation: &Situation,
    (goal, goals): (&str, &[&Goal]),
    depth: Depth,
    watch: Option<&Watch>,
) -> Result<Vec<Candidate>, Diagnostic> {
    let robust = robust(situation, goals, watch);
    if depth == Depth::Robust
        || goals.iter().copied().any(needs_rules)
        || robust.is_ok() && goals.iter().any(|goal| spans_devices(situation.plant, goal))
        || (depth == Depth::Quick && matches!(robust, Ok((_, true))))
    {
        return robust.map(|found| found.0);
    }
    match (robust, modelled(situation, (goal, goals), watch)) {
        (Ok((robust, true)), Ok(modelled)) => Ok([robust, modelled].concat()),
        (Ok((robust, false)), Ok(modelled)) => Ok([modelled, robust].concat()),
        (Ok((robust, _)), Err(_)) => Ok(robust),
        (Err(problem), Ok(modelled)) if modelled.is_empty() => {
            let message =
                format!("{}; and the application's model shows nothing that one could prevent", problem.message);
            Err(Diagnostic { message, ..problem })
        }
        (Err(_), modelled) => modelled,
    }
}

/// At least one candidate that needs no model, and whether those refuse only events that would violate a goal at once.
pub(crate) fn robust(
    situation: &Situation,
    goals: &[&Goal],
    watch: Option<&Watch>,
) -> Result<(Vec<Candidate>, bool), Diagnostic> {
    let (plant, flat) = (situation.plant, situation.plant.flat());
    let events = named(plant, goals);
    let in_reach = |event: &Port| {
        situation.admits(*event) && flat.block(event.block).resource == flat.block(events[0].block).resource
    };
    if goals.iter().any(|goal| needs_rules(goal) || spans_devices(plant, goal))
        || events.iter().all(|event| situation.admits(*event)) && rules::can_say(situation, goals)
    {
        return Ok((by_rules(situation, goals)?, true));
    } else if !goals.iter().all(|goal| goal.never.is_some()) || !events.iter().all(in_reach) {
        let solution = in_chaos(situation, goals, watch)?;
        let method = if solution.discards { DISCARDING } else { "hold events back" };
        return Ok((vec![candidate(goals, solution.text, method, true)], solution.lenient));
    }
    let (conditions, mut candidates, mut lenient) = (Conditions::new(plant, goals)?, Vec::new(), true);
    for (recovery, method) in METHODS {
        let supervisor = Supervisor::new(&conditions, recovery)?;
        lenient &= supervisor.lenient;
        candidates.push(candidate(goals, text::write(&supervisor, &conditions), method, true));
    }
    Ok((candidates, lenient))
}

/// The contracts of rules for a group. A second leaves a violation that is in progress to the commands' sources.
pub(crate) fn by_rules(situation: &Situation, goals: &[&Goal]) -> Result<Vec<Candidate>, Diagnostic> {
    let mut candidates = Vec::<Candidate>::new();
    for (recovery, method) in METHODS {
        let rules = rules::write(situation, goals, recovery)?.ok_or_else(|| rules::out_of_reach(goals[0]))?;
        if candidates.iter().all(|earlier| earlier.text != rules.text) {
            let has_limits = goals.iter().all(|goal| matches!(goal.form, Some(Form::Number { .. })));
            let method = if has_limits { "keep commands within their limits" } else { method };
            candidates.push(candidate(goals, rules.text, method, rules.robust));
        }
    }
    Ok(candidates)
}
