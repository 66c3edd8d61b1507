//! Decides claims on a circuit. A run of the circuit counts only once the engine has made it too.

use std::collections::{HashMap, HashSet};

use waterbear_circuit::{Budget, Exhausted, Hazard};
use waterbear_engine::Route;
use waterbear_explore::{Assumption, InternalStep, Limits, Model, Queues, Recipe, Scope, Step};
use waterbear_proof::{Lemma, Proof};
use waterbear_prover::{Archive, Outcome, Prover, Trace};
use waterbear_translate::Cause;

use super::{Blueprint, Claim, Subject};
use crate::check::Counterexample;

/// How large a proof on a circuit is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    /// The number of neighbourhoods, each of which has an inductive invariant.
    pub lemmas: usize,
    /// The number of blocks in the largest of them.
    pub blocks: usize,
    /// The number of neighbourhoods that had to be searched, because none like them was known.
    pub searches: usize,
}

pub(crate) enum Answer {
    Holds(Evidence, Vec<Assumption>),
    Fails(Counterexample),
    /// More effort might settle it, or this advice.
    Hard(String),
    /// The circuit cannot settle it, for this reason.
    Beyond(String),
    Stopped(String),
}

/// So many states of a search's limit allow one unit of effort.
const STATES_PER_EFFORT: usize = 15_000;

/// The effort that some limits allow, up to `most`. Whoever bounds the search also wants no long wait for a proof.
pub(crate) fn effort_of(limits: &Limits, most: usize) -> usize {
    (limits.states / STATES_PER_EFFORT).clamp(1, most)
}

/// What lets the watch of some limits end a solver's work.
pub(crate) fn watch_of(limits: &Limits) -> impl Fn() -> Result<(), String> + Sync {
    || limits.ask_watch(0, 0).map_err(String::from)
}

pub(crate) struct Inquiry<'a> {
    pub(crate) subject: &'a Subject<'a>,
    pub(crate) budget: Budget<'a>,
    pub(crate) archive: Option<&'a dyn Archive>,
    /// A run counts even if the timers' durations do not allow it.
    pub(crate) untimed: bool,
    /// The optional enforcers may be out of force at any time.
    pub(crate) switches: bool,
}

fn undecided(blueprint: &Blueprint, exhausted: Exhausted, latches: Vec<usize>) -> Answer {
    match exhausted {
        Exhausted::Stopped(reason) => Answer::Stopped(reason),
        Exhausted::Effort => Answer::Hard(blueprint.advice(latches)),
    }
}

/// The answer if the engine does not make a run of the circuit.
fn unreplayed(blueprint: &Blueprint) -> Answer {
    Answer::Beyond(match blueprint.names(blueprint.translation.guesses()) {
        names if names.is_empty() => {
            "the circuit has a run against it, but leaves out durations and the order of some events".to_owned()
        }
        names => format!("the circuit has a run against it, but does not follow all values in {names}"),
    })
}

impl<'a> Inquiry<'a> {
    pub(crate) fn new(subject: &'a Subject<'a>, budget: Budget<'a>) -> Inquiry<'a> {
        Inquiry { subject, budget, archive: None, untimed: false, switches: false }
    }

    /// An answer for each claim, and the proof of those that hold.
    pub(crate) fn conduct(&self) -> (Vec<Answer>, Proof) {
        let all =
            |answer: &dyn Fn() -> Answer| (self.subject.claims.iter().map(|_| answer()).collect(), Proof::default());
        let mut reason = String::new();
        'circuits: for blueprint in self.subject.blueprints() {
            let Ok(mut blueprint) = blueprint.map_err(|untranslatable| reason = untranslatable.to_string()) else {
                continue;
            };
            if !self.switches && !self.subject.optional.is_empty() {
                blueprint.enforced();
            }
            let mut prover = Prover::new(blueprint.translation.circuit(), self.archive);
            let mut proof = Proof { circuit: blueprint.recipe, lemmas: Vec::new() };
            for premise in blueprint.premises() {
                match prover.decide(premise, self.budget) {
                    Outcome::Holds(lemma) => proof.lemmas.push(lemma),
                    Outcome::Fails(_) => {
                        reason = "a loop may go on for long, or an output pin may not be written".to_owned();
                        continue 'circuits;
                    }
                    Outcome::Unknown(exhausted, latches) => {
                        return all(&|| undecided(&blueprint, exhausted.clone(), latches.clone()));
                    }
                }
            }
            let positions: HashMap<&str, usize> =
                blueprint.translation.circuit().latches.iter().map(|latch| &*latch.name).zip(0..).collect();
            let size = |lemma: &Lemma| blueprint.blocks(lemma.latches.iter().map(|name| positions[&**name])).len();
            let mut answers = Vec::new();
            for (claim, hazards) in self.subject.claims.iter().zip(&blueprint.hazards) {
                let searches = prover.searches;
                answers.push(match self.decide(&blueprint, &mut prover, claim, &hazards.concat()) {
                    Ok(lemmas) => {
                        let blocks = lemmas.iter().map(size).max().unwrap_or(0);
                        let evidence = Evidence { lemmas: lemmas.len(), blocks, searches: prover.searches - searches };
                        proof.lemmas.extend(lemmas);
                        Answer::Holds(evidence, blueprint.model.assumptions.clone())
                    }
                    Err(answer) => answer,
                });
            }
            let mut seen = HashSet::new();
            proof.lemmas.retain(|lemma| seen.insert(lemma.clone()));
            return (answers, proof);
        }
        all(&|| Answer::Beyond(reason.clone()))
    }

    fn decide(
        &self,
        blueprint: &Blueprint,
        prover: &mut Prover,
        claim: &Claim,
        hazards: &[Hazard],
    ) -> Result<Vec<Lemma>, Answer> {
        let mut lemmas = Vec::new();
        for hazard in hazards {
            match prover.decide(hazard.lit, self.budget) {
                Outcome::Holds(lemma) => lemmas.extend((!lemmas.contains(&lemma)).then_some(lemma)),
                Outcome::Fails(trace) => {
                    return Err(self
                        .replay(blueprint, claim, hazard, trace)
                        .map_or_else(|| unreplayed(blueprint), Answer::Fails));
                }
                Outcome::Unknown(exhausted, latches) => return Err(undecided(blueprint, exhausted, latches)),
            }
        }
        Ok(lemmas)
    }

    /// Lets the engine take the steps of the environment and the timers that a run of the circuit has.
    fn replay(&self, blueprint: &Blueprint, claim: &Claim, hazard: &Hazard, trace: Trace) -> Option<Counterexample> {
        let Blueprint { model, translation, .. } = blueprint;
        let moves = trace.moves.into_iter().chain(hazard.during.map(|position| (position, trace.last)));
        let moves = Vec::from_iter(moves.map(|(position, inputs)| {
            (&translation.labels[position].cause, translation.step(model, position, &inputs))
        }));
        let steps = Vec::from_iter(
            moves.iter().filter(|(cause, step)| step.is_some() || matches!(cause, Cause::Restart | Cause::Message(_))),
        );
        let extra = steps
            .iter()
            .flat_map(|(_, step)| step)
            .filter(|step| matches!(step, Step::Environment(..)))
            .cloned()
            .collect();
        let question = claim.question(String::new(), self.subject.program);
        let scope = Scope { kept: model.kept.clone(), extra, leaves_values_open: true, ..question.scope.clone() };
        let model = Model::new(self.subject.program, &scope, Recipe::untimed(Queues::Bounded(steps.len() + 1))).ok()?;
        let mut extras = (model.steps.len() - scope.extra.len()) as u32..;
        let internal = |is_meant: &dyn Fn(&InternalStep) -> bool| {
            let mut all = (model.steps.len() as u32..).map_while(|number| Some((number, model.internal_step(number)?)));
            all.find(|(_, step)| is_meant(step)).map(|(number, _)| number)
        };
        let number = |(cause, step): &&(&Cause, Option<Step>)| match (step, cause) {
            (Some(Step::Timer(timer)), _) => {
                model.slice.timers.iter().position(|other| other == timer).map(|at| at as u32)
            }
            (Some(Step::Environment(..)), _) => extras.next(),
            (None, Cause::Message(subscriber)) => internal(&|step| {
                let lane =
                    if let InternalStep::Deliver(lane) = step { Some(&model.program.lanes()[*lane]) } else { None };
                lane.is_some_and(|lane| {
                    !matches!(lane.route, Route::Link { .. }) && lane.receivers.contains(subscriber)
                })
            }),
            (None, _) => internal(&|step| *step == InternalStep::Restart(None)),
        };
        let run = Counterexample::replayed(&model, &question, &steps.iter().map(number).collect::<Option<Vec<u32>>>()?);
        run.filter(|run| run.replays || self.untimed)
    }
}
