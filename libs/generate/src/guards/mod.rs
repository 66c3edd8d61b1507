//! Contracts that have a guard for each command, and look ahead as far as events that cannot be held make that necessary.
//!
//! Each goal is solved on its own neighbourhood, and a command waits while any goal's guard holds it.

mod terms;

use std::collections::BTreeMap;
use std::fmt::Write;

use indexmap::{IndexMap, IndexSet};
use waterbear_circuit::{Budget, Exhausted};
use waterbear_enforce::Goal;
use waterbear_engine::goal_word;
use waterbear_explore::listed;
use waterbear_model::{Code, Diagnostic, Port};
use waterbear_plant::Plant;
use waterbear_prover::{Case, Game, Guards, Lever, Loss, Range};
use waterbear_translate::Cause;
use waterbear_verify::{Arena, Blueprint, Limits, Verdict, Watch, review_start, threat};

use self::terms::Terms;
use crate::candidates::Situation;
use crate::groups::{contract_name, line_limit, named};

const EFFORT: usize = 64;
/// The effort for all goals together, with a look at what can stop.
const JOINT_EFFORT: usize = 8;

/// Some goals, and the cases in which a command waits for them.
type Rule<'a> = (Vec<&'a Goal>, Vec<Case>);

/// The guards for some goals, before they are written.
pub(crate) struct Design<'a> {
    situation: &'a Situation<'a>,
    name: String,
    commands: Vec<Port>,
    blueprint: Blueprint,
    levers: Vec<Lever>,
    terms: Terms,
    /// Each goal that can be kept, with its position in the blueprint and its guards.
    kept: Vec<(&'a Goal, usize, Guards)>,
    /// The other goals, each with the reason.
    pub(crate) lost: Vec<(&'a Goal, Diagnostic)>,
}

/// The controllable events that lead to some goals, and that one paced contract can hold.
pub(crate) fn commands(situation: &Situation, goals: &[&Goal]) -> Result<Vec<Port>, Diagnostic> {
    let (plant, flat) = (situation.plant, situation.plant.flat());
    let events = named(plant, goals);
    let cone = Arena::cone(&situation.configure(None)?, &events);
    let can_wait = |event: &Port| {
        cone.contains(&event.block)
            && situation.admits(*event)
            && flat.with(*event).all(|port| !plant.program.boundary().measurements.contains(&port))
    };
    let mut commands =
        Vec::from_iter(IndexSet::<Port>::from_iter(plant.policy.controllable.iter().copied().filter(can_wait)));
    let resource = |event: &Port| flat.block(event.block).resource;
    let home = commands.iter().find(|command| events.iter().any(|event| resource(event) == resource(command)));
    let home = home.or(commands.first()).map(resource);
    commands.retain(|command| Some(resource(command)) == home);
    Ok(commands)
}

fn unknown(goal: &Goal, reason: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::new(
        Code::Limit,
        &goal.at,
        format!("it is unknown whether an enforcer can keep {}: {reason}", goal.name),
    )
}

/// A contract of this name that holds each of some commands while a condition is true.
fn holding(plant: &Plant, (name, commands): (&str, &[Port]), condition: &str) -> String {
    let holds =
        commands.iter().map(|command| format!("hold {} while {condition}\n", plant.flat().short_name(*command)));
    format!("contract {name}\ndeferred\n{}", String::from_iter(holds))
}

/// The error for a goal that the circuit can violate although every command waits. The circuit has runs to spare, so the engine
/// must make one too. There is no error if the goal holds by itself.
fn unavoidable(situation: &Situation, contract: (&str, &[Port]), goal: &Goal, limits: &Limits) -> Option<Diagnostic> {
    let run_under = |text: Option<&str>| {
        let configuration = situation.configure(text).map_err(|problem| problem.message)?;
        threat(situation.plant, &configuration, &goal.name, None, limits.clone()).map_err(|reason| reason.to_string())
    };
    Some(match run_under(Some(&holding(situation.plant, contract, "TRUE"))) {
        Ok(Some(run)) => {
            let message = format!(
                "no guard can keep {}: it can be violated although every command waits; nothing may stop this run: {run}",
                goal.name
            );
            Diagnostic::new(Code::NoEnforcer, &goal.at, message)
                .help("list an event that leads to it as `controllable` under [adaptation]")
        }
        Ok(None) if run_under(None) == Ok(None) => return None,
        Ok(None) => unknown(goal, "the circuit leaves out values or an order of events that its guards would need"),
        Err(reason) => unknown(goal, reason),
    })
}

impl<'a> Design<'a> {
    /// Finds the guards of each goal.
    pub(crate) fn new(
        situation: &'a Situation<'a>,
        goals: &[&'a Goal],
        watch: Option<&Watch>,
    ) -> Result<Design<'a>, Diagnostic> {
        let (plant, name) = (situation.plant, contract_name(goals));
        let others =
            Vec::from_iter(situation.contracts.iter().filter(|other| !other.name.eq_ignore_ascii_case(&name)).cloned());
        let without = Situation { contracts: &others, present: None, ..*situation };
        let commands = Some(commands(&without, goals)?).filter(|commands| !commands.is_empty());
        let commands = commands.ok_or_else(|| unknown(goals[0], "no command leads to it that a guard can hold"))?;
        let open = without.configure(Some(&holding(plant, (&name, &commands), "FALSE")))?;
        // The goals are kept as they are written, and not at the sources of what they read.
        let stated =
            |goal: &&'a Goal| plant.policy.goals.iter().find(|stated| stated.name == goal.name).unwrap_or(goal);
        let goals = Vec::from_iter(goals.iter().map(stated));
        let mut blueprint = Blueprint::new(plant, &open, &goals).map_err(|reason| unknown(goals[0], reason))?;
        let terms = Terms::new(plant, &goals, &commands, &mut blueprint);
        let own = open.program.attachments().count() - 1;
        let releases = blueprint.translation.labels.iter().enumerate();
        let releases =
            releases.filter(|(_, label)| matches!(label.cause, Cause::Release(position, _) if position == own));
        let levers = releases.map(|(step, label)| Lever { step, effect: label.effect }).collect();
        let mut design =
            Design { situation, name, commands, blueprint, levers, terms, kept: Vec::new(), lost: Vec::new() };

        let limits = Limits { watch: watch.cloned(), ..Limits::default() };
        let watch = || watch.map_or(Ok(()), |watch| watch(0, 0));
        let game = Game::new(design.blueprint.translation.circuit(), &design.levers, &design.terms.terms);
        let mut outcomes = Vec::new();
        for groups in &design.blueprint.hazards {
            outcomes.push(groups.iter().try_fold(Guards::new(), |mut all, hazards| {
                for (lever, cases) in game.guards(hazards, Budget { effort: EFFORT, watch: &watch })? {
                    all.entry(lever).or_default().extend(cases);
                }
                Ok(all)
            }));
        }
        for ((position, goal), outcome) in goals.into_iter().enumerate().zip(outcomes) {
            match outcome {
                Ok(guards) => design.kept.push((goal, position, guards)),
                Err(Loss::Unavoidable) => design.lost.extend(
                    unavoidable(&without, (&design.name, &design.commands), goal, &limits)
                        .map(|problem| (goal, problem)),
                ),
                Err(Loss::Unknown(Exhausted::Stopped(reason), _)) => design.lost.push((goal, unknown(goal, reason))),
                Err(Loss::Unknown(Exhausted::Effort, latches)) => {
                    design.lost.push((
                        goal,
                        unknown(goal, "its neighbourhood is too large").help(design.blueprint.advice(latches)),
                    ));
                }
            }
        }
        Ok(design)
    }

    /// The goals that the guards keep.
    pub(crate) fn goals(&self) -> Vec<&'a Goal> {
        self.kept.iter().map(|(goal, ..)| *goal).collect()
    }

    /// Whether any command ever has to wait.
    pub(crate) fn is_needed(&self) -> bool {
        self.kept.iter().any(|(.., guards)| !guards.is_empty())
    }

    /// The first contract that is valid from a cold start, or else the one with a look at what can stop, if that is better.
    pub(crate) fn best_text(&self, watch: Option<&Watch>) -> Result<String, Diagnostic> {
        let judged = |text: String| {
            let [old, new] = [None, Some(&*text)].map(|text| self.situation.configure(text).ok());
            let limits = Limits { watch: watch.cloned(), ..Limits::default() };
            let review = review_start(self.situation.plant, [&old?, &new?], &self.goals(), limits);
            (review.verdict != Verdict::Invalid).then_some((review.lost.len(), text))
        };
        let plain = judged(self.text(false)).or_else(|| judged(self.text(true)));
        let lively =
            plain.as_ref().is_none_or(|(lost, _)| *lost > 0).then(|| judged(self.lively_text(watch)?)).flatten();
        let best = plain.into_iter().chain(lively).min_by_key(|(lost, _)| *lost);
        best.map(|(_, text)| text).ok_or_else(|| unknown(self.kept[0].0, "its guards do not pass the review"))
    }

    /// A contract whose guards also keep the plant from states in which a command can never go again.
    pub(crate) fn lively_text(&self, watch: Option<&Watch>) -> Option<String> {
        let hazards =
            Vec::from_iter(self.kept.iter().flat_map(|(_, position, _)| self.blueprint.hazards[*position].concat()));
        let game = Game::new(self.blueprint.translation.circuit(), &self.levers, &self.terms.terms);
        let watch = || watch.map_or(Ok(()), |watch| watch(0, 0));
        let guards = game.lively_guards(&hazards, Budget { effort: JOINT_EFFORT, watch: &watch }).ok()?;
        let rules = guards.iter().map(|(lever, cases)| (*lever, vec![(self.goals(), cases.clone())]));
        Some(self.write(rules.collect(), false, ", or leave the plant where it cannot go on"))
    }

    /// The contract. If it is `deferred`, every command waits for the end of its chain, as the guards have assumed.
    pub(crate) fn text(&self, is_deferred: bool) -> String {
        let mut rules = BTreeMap::<usize, Vec<Rule>>::new();
        for (goal, _, guards) in &self.kept {
            guards.iter().for_each(|(lever, cases)| rules.entry(*lever).or_default().push((vec![goal], cases.clone())));
        }
        let text = self.write(rules.clone(), is_deferred, "");
        if text.lines().count() <= line_limit(rules.len()) {
            return text;
        }
        let merge = |rules: Vec<Rule<'a>>| {
            let (goals, cases): (Vec<_>, Vec<_>) = rules.into_iter().unzip();
            vec![(goals.concat(), cases.concat())]
        };
        self.write(rules.into_iter().map(|(lever, rules)| (lever, merge(rules))).collect(), is_deferred, "")
    }

    fn condition(&self, cases: &[Case]) -> String {
        // Two cases that leave out one value of a number say that it differs.
        let other_side = |case: &Case| match case[..] {
            [(term, Range::Between(None, Some(below)))] => Some(vec![(term, Range::Between(Some(below + 2), None))]),
            _ => None,
        };
        let joined = Vec::from_iter(cases.iter().filter_map(other_side).filter(|above| cases.contains(above)));
        let case = |case: &Case| {
            if let Some([(term, Range::Between(Some(above), _))]) =
                other_side(case).filter(|above| joined.contains(above)).as_deref()
            {
                return self.terms.spellings[*term].differs_from(above - 1);
            }
            let parts = Vec::from_iter(case.iter().flat_map(|(term, range)| self.terms.spellings[*term].within(range)));
            if parts.is_empty() { "TRUE".to_owned() } else { parts.join(" AND ") }
        };
        Vec::from_iter(IndexSet::<String>::from_iter(cases.iter().filter(|case| !joined.contains(case)).map(case)))
            .join(" OR ")
    }

    fn write(&self, rules: BTreeMap<usize, Vec<Rule>>, is_deferred: bool, besides: &str) -> String {
        let name = |lever: usize| self.situation.plant.flat().short_name(self.commands[lever]);
        let mut text = format!("contract {}\n", self.name);
        text += match is_deferred {
            true => "# Each command is judged when its chain has ended.\ndeferred\n",
            false => "# One command goes out in a chain. Any other is judged when that has ended.\npaced\n",
        };
        for lever in (0..self.commands.len()).filter(|lever| is_deferred && !rules.contains_key(lever)) {
            let _ = writeln!(text, "hold {} while FALSE", name(lever));
        }
        let mut sections = IndexMap::<Vec<&str>, String>::new();
        for (lever, (goals, cases)) in
            rules.iter().flat_map(|(lever, rules)| rules.iter().map(move |rule| (*lever, rule)))
        {
            let names = listed(goals.iter().map(|goal| goal.name.clone())).unwrap_or_default();
            let section = sections.entry(goals.iter().map(|goal| &*goal.name).collect()).or_default();
            let _ =
                writeln!(section, "# {} waits while it could lead to a violation of {names}{besides}.", name(lever));
            let _ = writeln!(section, "hold {} while {}", name(lever), self.condition(cases));
        }
        for (goals, section) in sections {
            let _ = write!(text, "goal {}\n{section}", Vec::from_iter(goals.into_iter().map(goal_word)).join(", "));
        }
        text
    }
}
