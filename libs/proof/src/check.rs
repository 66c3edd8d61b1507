//! Checks a proof, one lemma and one move at a time.

use std::collections::HashMap;

use waterbear_circuit::{Budget, Circuit, Diagrams, Exhausted, Lit, Neighbourhood, Set, Solver};

use crate::{Invariant, Lemma};

/// Why a proof is not accepted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    /// It is no proof at all.
    #[error("it is not well formed")]
    Malformed,
    /// It is about a latch that the circuit does not have.
    #[error("it speaks of {0}, which the model does not have")]
    Stranger(String),
    /// The lemma at this position is false in the initial state.
    #[error("its lemma {} is false at the cold start", .0 + 1)]
    FalseAtFirst(usize),
    /// A move can make the lemma at this position false.
    #[error("a step of the plant can make its lemma {} false", .0 + 1)]
    NotInductive(usize),
    /// No lemma rules out the hazard at this position.
    #[error("its lemmas do not rule a violation out")]
    Insufficient(usize),
    /// The check could not be finished.
    #[error(transparent)]
    Unchecked(#[from] Exhausted),
}

const TOO_HARD: Flaw = Flaw::Unchecked(Exhausted::Effort);

/// What is found of one lemma.
struct Findings {
    holds_at_first: bool,
    is_inductive: bool,
    /// For each root of its neighbourhood, whether the lemma rules that out.
    excludes: Vec<bool>,
}

/// A question that takes too much work gets the answer that proves nothing.
fn unless_too_hard(answer: Result<bool, Exhausted>) -> Result<bool, Exhausted> {
    answer.or_else(|exhausted| if exhausted == Exhausted::Effort { Ok(false) } else { Err(exhausted) })
}

/// Whether no move of a circuit can make a condition false.
fn stays_by_solver(circuit: &Circuit, condition: Lit, budget: Budget) -> Result<bool, Exhausted> {
    let mut aig = circuit.aig.clone();
    let parts = aig.conjuncts(condition);
    let mut escapes = Vec::new();
    for step in &circuit.moves {
        let next: HashMap<u32, Lit> =
            step.next.iter().map(|(latch, value)| (Circuit::lit(*latch).node(), *value)).collect();
        let after = aig.substituted(&parts, |leaf| next.get(&leaf).copied());
        escapes.extend(
            after.iter().zip(&parts).filter(|(after, part)| after != part).map(|(after, _)| [step.guard, !*after]),
        );
    }
    let mut solver = Solver::new(&aig, budget);
    solver.add(&[condition]);
    escapes.iter().try_fold(true, |stays, escape| Ok(stays && !solver.solve(escape)?))
}

/// Whether no move of a circuit leads out of a set.
fn stays_by_diagrams(circuit: &Circuit, diagrams: &Diagrams, set: &Set) -> Result<bool, Exhausted> {
    for (step, functions) in circuit.moves.iter().zip(diagrams.of_moves(circuit)?) {
        let variables =
            Vec::from_iter(step.next.iter().map(|(latch, _)| diagrams.variable(Circuit::lit(*latch).node())));
        let spare =
            variables.iter().map(|variable| diagrams.cube([(variable + 1, true)])).collect::<Result<Vec<_>, _>>()?;
        let effects = spare.iter().zip(&functions[1..]).map(|(next, function)| diagrams.agree(next, function));
        let effect = diagrams.and(&diagrams.all(&effects.collect::<Result<Vec<_>, _>>()?)?, &functions[0])?;
        let arrives = diagrams.composed(set, variables.into_iter().zip(spare).collect())?;
        if !diagrams.without(&diagrams.and(set, &effect)?, &arrives)?.is_empty() {
            return Ok(false);
        }
    }
    Ok(true)
}

fn examine_clauses(mut near: Neighbourhood, clauses: &[Vec<(usize, bool)>], budget: Budget) -> Result<Findings, Flaw> {
    let circuit = &mut near.circuit;
    if clauses.iter().flatten().any(|(latch, _)| *latch >= circuit.latches.len()) {
        return Err(Flaw::Malformed);
    }
    let mut invariant = Lit::TRUE;
    for clause in clauses {
        let clause = circuit.aig.any(clause.iter().map(|(latch, value)| Circuit::lit(*latch).equals(*value)));
        invariant = circuit.aig.and(invariant, clause);
    }
    let is_initial = |(latch, value): &(usize, bool)| circuit.latches[*latch].initial == *value;
    let excludes = |root: &Lit| {
        unless_too_hard(Solver::new(&circuit.aig, budget).solve(&[invariant, *root]).map(|possible| !possible))
    };
    Ok(Findings {
        holds_at_first: clauses.iter().all(|clause| clause.iter().any(is_initial)),
        is_inductive: stays_by_solver(circuit, invariant, budget)?,
        excludes: near.roots.iter().map(excludes).collect::<Result<_, _>>()?,
    })
}

fn examine_diagram(
    near: &Neighbourhood,
    nodes: &[[usize; 3]],
    budget: Budget,
    is_last: bool,
) -> Result<Findings, Flaw> {
    let circuit = &near.circuit;
    let mut diagrams = Diagrams::new(circuit, &near.roots, budget);
    let variables =
        Vec::from_iter((0..circuit.latches.len()).map(|latch| diagrams.variable(Circuit::lit(latch).node())));
    let variable = |latch: usize| variables[latch];
    let mut sets = vec![diagrams.constant(false), diagrams.constant(true)];
    for &[latch, then, otherwise] in nodes {
        if latch >= circuit.latches.len() || then.max(otherwise) >= sets.len() {
            return Err(Flaw::Malformed);
        }
        sets.push(diagrams.branch(variable(latch), &sets[then], &sets[otherwise])?);
    }
    let invariant = &sets[sets.len() - 1];
    // Every question is about states of the invariant, so a bit of a number that it fixes need not be varied.
    for (leaf, latch) in (0..).map(|latch| Circuit::lit(latch).node()).zip(&circuit.latches) {
        if circuit.place(leaf).digit.is_some() && diagrams.always_has(invariant, leaf, latch.initial)? {
            diagrams.fixed.insert(leaf, latch.initial);
        }
    }
    let initial = diagrams.cube(circuit.latches.iter().enumerate().map(|(at, latch)| (variable(at), latch.initial)))?;
    let excludes = |root: &Lit| Ok(diagrams.and(invariant, &diagrams.of(&circuit.aig, &[*root])?[0])?.is_empty());
    // Another lemma may be meant for a hazard that is too hard for this one.
    let excludes = |root: &Lit| if is_last { unless_too_hard(excludes(root)) } else { excludes(root) };
    Ok(Findings {
        holds_at_first: diagrams.without(&initial, invariant)?.is_empty(),
        is_inductive: stays_by_diagrams(circuit, &diagrams, invariant)?,
        excludes: near.roots.iter().map(excludes).collect::<Result<_, _>>()?,
    })
}

/// Makes sure that all lemmas are true of a circuit, and that no state which it can reach has one of the hazards.
pub fn check(circuit: &Circuit, lemmas: &[Lemma], hazards: &[Lit], budget: Budget) -> Result<(), Flaw> {
    let positions: HashMap<&str, usize> = circuit.latches.iter().map(|latch| &*latch.name).zip(0..).collect();
    let writers = circuit.writers();
    let mut open = Vec::from_iter(hazards.iter().map(|hazard| circuit.latches_of([*hazard])).enumerate());
    for (number, Lemma { latches, invariant }) in lemmas.iter().enumerate() {
        let position = |name: &String| positions.get(&**name).copied().ok_or_else(|| Flaw::Stranger(name.clone()));
        let latches = latches.iter().map(position).collect::<Result<Vec<usize>, Flaw>>()?;
        if !latches.is_sorted_by(|earlier, later| earlier < later) {
            return Err(Flaw::Malformed);
        }
        let concerned = open.iter().filter(|(_, read)| read.iter().any(|latch| latches.binary_search(latch).is_ok()));
        let concerned = Vec::from_iter(concerned.map(|(hazard, _)| *hazard));
        let roots = Vec::from_iter(concerned.iter().map(|hazard| hazards[*hazard]));
        let near = circuit.around(&latches, &writers, &roots);
        let findings = match invariant {
            Invariant::Clauses(clauses) => examine_clauses(near, clauses, budget)?,
            Invariant::Diagram(nodes) => {
                let mut attempts =
                    budget.stages().map(|stage| examine_diagram(&near, nodes, stage, stage.effort == budget.effort));
                attempts.find(|attempt| !matches!(attempt, Err(TOO_HARD))).unwrap_or(Err(TOO_HARD))?
            }
        };
        if !findings.holds_at_first {
            return Err(Flaw::FalseAtFirst(number));
        } else if !findings.is_inductive {
            return Err(Flaw::NotInductive(number));
        }
        open.retain(|(hazard, _)| !concerned.binary_search(hazard).is_ok_and(|at| findings.excludes[at]));
    }
    for (hazard, _) in open {
        if Solver::new(&circuit.aig, budget).solve(&[hazards[hazard]])? {
            return Err(Flaw::Insufficient(hazard));
        }
    }
    Ok(())
}

/// Whether no move can make a condition on the latches false, in any state at all.
pub fn is_preserved(circuit: &Circuit, condition: Lit, budget: Budget) -> Result<bool, Exhausted> {
    let by_diagrams = |budget| {
        let diagrams = Diagrams::new(circuit, &[condition], budget);
        stays_by_diagrams(circuit, &diagrams, &diagrams.of(&circuit.aig, &[condition])?[0])
    };
    // A solver is quick on comparisons and on reals, and diagrams are on sums.
    let mut answers =
        budget.stages().flat_map(|budget| [(true, budget), (false, budget)]).map(|(is_solver, budget)| {
            if is_solver { stays_by_solver(circuit, condition, budget) } else { by_diagrams(budget) }
        });
    answers.find(|answer| *answer != Err(Exhausted::Effort)).unwrap_or(Err(Exhausted::Effort))
}
