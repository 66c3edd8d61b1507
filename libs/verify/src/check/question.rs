//! What is asked: which blocks it takes, what to write down, and how to judge the result.

use std::collections::BTreeSet;

use waterbear_enforce::Goal;
use waterbear_engine::Program;
use waterbear_explore::{Data, Influence, Lens, Mark, Obstacle, Origin, Scope, Sight, Space, letters};
use waterbear_model::BlockId;

use super::stepping::step_variables;
use super::{Waits, deadlock, livelock};
use crate::logic::{Formula, Kripke, Logic, Property, Trail, branching, linear};

pub(super) enum Kind<'a> {
    Invariant(&'a Property, &'a Formula),
    Temporal(&'a Property),
    /// The lens's monitor never says that its goal is violated.
    Alarm,
    /// The lens's first monitor says what its second does.
    Agreement,
    Deadlock,
    /// With whether a loop leads through a delay that may be 0, so that durations matter.
    Livelock(bool),
}

pub(crate) struct Question<'a> {
    pub(super) title: String,
    pub(super) kind: Kind<'a>,
    pub(crate) scope: Scope,
}

#[derive(Default)]
pub(super) struct Judgement {
    /// What goes wrong, and the run in which it does.
    pub(super) failure: Option<(String, Trail)>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn trail_to(space: &Space, last: Origin) -> Trail {
    Trail { steps: space.path(last).1, ..Trail::default() }
}

/// Whether the first monitor's verdicts in one chain depart from the second's, and how.
fn disagreement(chain: &[Mark]) -> Option<&'static str> {
    let verdicts = |monitor| {
        let said = chain.iter().filter_map(move |mark| {
            if let Mark::Verdict(at, verdict) = mark { (*at == monitor).then_some(*verdict) } else { None }
        });
        said.map(Some).chain([None])
    };
    Some(match verdicts(0).zip(verdicts(1)).find(|(said, due)| said != due)? {
        (_, Some(true)) => "the monitor misses a violation",
        (_, Some(false)) => "the monitor keeps its alarm up after the goal holds again",
        (Some(true), None) => "the monitor raises a false alarm",
        _ => "the monitor takes its alarm back while the goal is violated",
    })
}

impl<'a> Question<'a> {
    fn new(title: String, kind: Kind<'a>, lens: Lens, seeds: Vec<BlockId>, program: &Program) -> Self {
        let kept = Influence::new([program; 2]).upstream(seeds);
        Question { title, kind, scope: Scope { kept, lens, ..Scope::default() } }
    }

    pub(crate) fn temporal(title: String, property: &'a Property, program: &Program) -> Self {
        let kind =
            property.invariant().map_or(Kind::Temporal(property), |invariant| Kind::Invariant(property, invariant));
        let (served, blind) = (matches!(kind, Kind::Temporal(_)), property.ignores_other_steps());
        let mut seeds: Vec<BlockId> =
            if blind { property.atoms.blocks().collect() } else { program.flat().ids().collect() };
        // A chain that never ends would starve the blocks that the property is about.
        if served {
            seeds.extend(Influence::new([program; 2]).loops(program));
        }
        let sight = if blind { Sight::Changes } else { Sight::Steps };
        Question::new(
            title,
            kind,
            Lens { sight, atoms: property.atoms.clone(), served, ..Lens::default() },
            seeds,
            program,
        )
    }

    /// For the monitors with these names, which are of `goal`.
    pub(super) fn monitors(title: String, kind: Kind<'a>, goal: &Goal, goals: Vec<String>, program: &Program) -> Self {
        let seeds = goal.events(program.flat()).into_iter().map(|event| event.block).collect();
        Question::new(title, kind, Lens { goals, ..Lens::default() }, seeds, program)
    }

    pub(crate) fn alarm(title: String, goal: &Goal, monitor: String, program: &Program) -> Self {
        Question::monitors(title, Kind::Alarm, goal, vec![monitor], program)
    }

    /// For these blocks, and all that they depend on.
    pub(super) fn deadlock(blocks: Vec<BlockId>, program: &Program) -> Self {
        let lens = Lens { sight: Sight::Raisers, ..Lens::default() };
        let mut question = Question::new("no deadlock".to_owned(), Kind::Deadlock, lens, blocks, program);
        let looped = Waits::new(program).loops().into_iter().flatten();
        let variables = |block| step_variables(program, block).into_iter().map(move |offset| (block, offset));
        question.scope.needed = looped.filter(|block| question.scope.kept[block.index()]).flat_map(variables).collect();
        question
    }

    pub(super) fn livelock(program: &Program) -> Self {
        let loops = Influence::new([program; 2]).loops(program);
        let kind = Kind::Livelock(loops.iter().any(|block| program.is_timer(*block)));
        Question::new("no livelock".to_owned(), kind, Lens::default(), loops, program)
    }

    /// Whether what holds on a model with more runs also holds on the plant.
    pub(super) fn is_universal(&self) -> bool {
        match self.kind {
            Kind::Temporal(property) => property.formula.is_universal(),
            Kind::Deadlock | Kind::Livelock(true) => false,
            _ => true,
        }
    }

    pub(super) fn needs_edges(&self) -> bool {
        matches!(self.kind, Kind::Temporal(_) | Kind::Deadlock | Kind::Livelock(_))
    }

    /// What is wrong with one chain, where that settles the question.
    pub(super) fn flaw(&self, chain: &[Mark]) -> Option<&'static str> {
        match self.kind {
            Kind::Invariant(_, formula) => letters(chain).any(|letter| !formula.holds(letter)).then_some(""),
            Kind::Alarm => chain.contains(&Mark::Verdict(0, true)).then_some(""),
            Kind::Agreement => disagreement(chain),
            _ => None,
        }
    }

    /// `explored` is how the search has ended.
    pub(super) fn judge(&self, space: &Space, explored: Result<(), Obstacle>) -> Result<Judgement, Obstacle> {
        let flawed =
            space.chains.iter().zip(&space.firsts).find_map(|(chain, first)| Some((self.flaw(chain)?, *first)));
        let mut judgement = match (flawed, &self.kind, space.runaway, explored) {
            (Some((flaw, first)), ..) => {
                Judgement { failure: Some((flaw.to_owned(), trail_to(space, first))), warnings: Vec::new() }
            }
            (_, Kind::Livelock(_), Some(last), Err(reason)) => {
                Judgement { failure: Some((reason.to_string(), trail_to(space, last))), warnings: Vec::new() }
            }
            (.., Err(reason)) => return Err(reason),
            (_, Kind::Invariant(property, formula), ..) => {
                let seen: BTreeSet<u64> = space.chains.iter().flat_map(|chain| letters(chain)).collect();
                let warnings =
                    vacuity(property, formula, |variant| Ok(seen.iter().all(|letter| variant.holds(*letter))));
                Judgement { failure: None, warnings }
            }
            (_, Kind::Temporal(property), ..) => temporal(space, property)?,
            (_, Kind::Deadlock, ..) => deadlock::judge(space),
            (_, Kind::Livelock(_), ..) => livelock::judge(space),
            (_, Kind::Alarm | Kind::Agreement, ..) => Judgement::default(),
        };
        if space.model.data == Data::Exact {
            let faults = space
                .chains
                .iter()
                .flatten()
                .filter_map(|mark| if let Mark::Fault(text) = mark { Some(text) } else { None });
            judgement.warnings.extend(faults.collect::<BTreeSet<_>>().into_iter().take(5).cloned());
        }
        if judgement.failure.is_none() && space.is_contradicted() {
            judgement
                .warnings
                .push("the plant's own timers can break an assumption, and no such run was followed".to_owned());
        }
        Ok(judgement)
    }
}

/// For a formula that holds, the warning that it would do so whatever some of its atoms did.
fn vacuity(property: &Property, formula: &Formula, holds: impl Fn(&Formula) -> Result<bool, Obstacle>) -> Vec<String> {
    let mut idle = Vec::new();
    for (atom, text) in property.atoms.texts.iter().enumerate() {
        match Some(formula.without(atom)).filter(|variant| variant != formula).map(|variant| holds(&variant)) {
            Some(Ok(true)) => idle.push(format!("`{text}`")),
            Some(Err(reason)) => return vec![format!("it is not known whether it holds vacuously: {reason}")],
            _ => {}
        }
    }
    Vec::from_iter(
        (!idle.is_empty())
            .then(|| format!("it holds vacuously: the verdict does not depend on {}", idle.join(", nor on "))),
    )
}

fn temporal(space: &Space, property: &Property) -> Result<Judgement, Obstacle> {
    let kripke = Kripke::new(space)?;
    let violation = |formula: &Formula| match property.logic {
        Logic::Ltl => linear::violation(space, &kripke, property, formula),
        Logic::Ctl => branching::violation(space, &kripke, property, formula),
    };
    if !property.fair.is_empty() && !kripke.has_fair_run(property) {
        return Err("no run meets the assumptions of fairness".into());
    }
    Ok(match violation(&property.formula)? {
        Some(trail) => Judgement { failure: Some((String::new(), trail)), warnings: Vec::new() },
        None => Judgement {
            failure: None,
            warnings: vacuity(property, &property.formula, |variant| Ok(violation(variant)?.is_none())),
        },
    })
}
