//! Decides a hazard by working out all states that a circuit can reach, as a decision diagram.

use std::collections::BTreeSet;

use foldhash::HashMap;
use waterbear_circuit::{Budget, Circuit, Diagrams, Exhausted, Lit, Set};
use waterbear_proof::Invariant;

use crate::image::{Relation, States};
use crate::trace::{Answer, Trace};

pub(crate) fn search(circuit: &Circuit, hazard: Lit, budget: Budget) -> Result<Answer, Exhausted> {
    let mut states = States::new(circuit, Diagrams::new(circuit, &[hazard], budget))?;
    let (relations, reached) = states.explore()?;
    let bad = states.exactly(hazard)?;
    if !states.diagrams.and(&reached, &bad)?.is_empty() {
        return trace(&states, &relations, &bad).map(Answer::Unsafe);
    }
    let mut numbers = HashMap::from_iter([(states.diagrams.constant(false), 0), (states.diagrams.constant(true), 1)]);
    let mut nodes = Vec::new();
    list(&states, &reached, &mut numbers, &mut nodes);
    Ok(Answer::Safe(Invariant::Diagram(nodes)))
}

/// Adds a set's nodes to a list, and returns the number of its root.
fn list(states: &States, set: &Set, numbers: &mut HashMap<Set, usize>, nodes: &mut Vec<[usize; 3]>) -> usize {
    if let Some((variable, then, otherwise)) = set.split().filter(|_| !numbers.contains_key(set)) {
        let latch = states.diagrams.leaves()[variable as usize / 2] as usize - 1;
        let node = [latch, list(states, &then, numbers, nodes), list(states, &otherwise, numbers, nodes)];
        nodes.push(node);
        numbers.insert(set.clone(), nodes.len() + 1);
    }
    numbers[set]
}

/// A run to a hazard that is known to be reachable. The moves take turns, and each adds a layer of states.
fn trace(states: &States, relations: &[Relation], bad: &Set) -> Result<Trace, Exhausted> {
    let (circuit, diagrams) = (states.circuit, &states.diagrams);
    let mut reached = states.initial()?;
    let mut layers = Vec::new();
    let mut found = diagrams.and(&reached, bad)?;
    for (position, relation) in relations.iter().enumerate().cycle() {
        if !found.is_empty() {
            break;
        }
        let more = diagrams.or(&reached, &states.after(&reached, relation)?)?;
        if more != reached {
            layers.push((position, std::mem::replace(&mut reached, more)));
            found = diagrams.and(&reached, bad)?;
        }
    }
    let inputs = |assignment: &[bool]| {
        let is_true = |leaf: &u32| circuit.latch(*leaf).is_none() && assignment[diagrams.variable(*leaf) as usize];
        BTreeSet::from_iter(diagrams.leaves().iter().copied().filter(is_true))
    };
    let mut assignment = found.pick().ok_or(Exhausted::Effort)?;
    let mut trace = Trace { moves: Vec::new(), last: inputs(&assignment) };
    for (position, earlier) in layers.into_iter().rev() {
        if earlier.contains(&assignment) {
            continue;
        }
        let step = &circuit.moves[position];
        let value = |latch: usize| assignment[states.variable(latch) as usize];
        let unchanged =
            (0..circuit.latches.len()).filter(|latch| step.next.iter().all(|(changed, _)| changed != latch));
        let unchanged = diagrams.cube(unchanged.map(|latch| (states.variable(latch), value(latch))))?;
        let demands = step.next.iter().map(|(latch, next)| next.equals(value(*latch))).chain([step.guard]);
        let demands = diagrams.of(&circuit.aig, &Vec::from_iter(demands))?;
        let sources =
            demands.iter().try_fold(diagrams.and(&earlier, &unchanged)?, |all, one| diagrams.and(&all, one))?;
        assignment = sources.pick().ok_or(Exhausted::Effort)?;
        trace.moves.push((position, inputs(&assignment)));
    }
    trace.moves.reverse();
    Ok(trace)
}
