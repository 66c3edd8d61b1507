//! Proves or refutes a hazard on as small a neighbourhood as will do.

use std::collections::{BTreeSet, VecDeque};

use foldhash::HashMap;
use waterbear_circuit::{Aig, Budget, Circuit, Exhausted, Lit, Neighbourhood, Solver};
use waterbear_proof::{Flaw, Invariant, Lemma, Proof, check};

use crate::memory::{Archive, key, recall, remember};
use crate::neighbours::{Neighbours, Parts};
use crate::trace::{Answer, State, Trace};
use crate::{ic3, reach};

/// IC3 is tried before decision diagrams if a number has more bits than this, or one that is free has more than that.
const WIDE: u32 = 16;
const NARROW: u32 = 8;
/// So many neighbourhoods may be too hard for one effort, before the next effort is tried.
const MAX_SETBACKS: usize = 2;
/// After so many counterexamples, a neighbourhood grows faster than they suggest.
const PATIENCE: usize = 6;
/// So many lemmas are tried on a hazard before it gets a search of its own.
const RECENT: usize = 4;

/// What was found out about a hazard.
pub enum Outcome {
    /// It cannot be reached, by this lemma.
    Holds(Lemma),
    /// This run of the whole circuit reaches it.
    Fails(Trace),
    /// The search has given up on the latches at these positions.
    Unknown(Exhausted, Vec<usize>),
}

/// Decides the hazards of one circuit.
pub struct Prover<'a> {
    neighbours: Neighbours<'a>,
    archive: Option<&'a dyn Archive>,
    /// The greatest effort that was too little, for each neighbourhood's key.
    setbacks: HashMap<String, usize>,
    /// The circuit's gates, and those of the lemmas in `recent`.
    gates: Aig,
    /// The last lemmas, each with its latches and its invariant as a literal.
    recent: VecDeque<(Lemma, Vec<usize>, Lit)>,
    /// The number of neighbourhoods that had to be searched, because nothing was known of them.
    pub searches: usize,
}

impl<'a> Prover<'a> {
    /// Makes a prover, which may keep its lemmas in an archive.
    pub fn new(circuit: &'a Circuit, archive: Option<&'a dyn Archive>) -> Prover<'a> {
        let (setbacks, recent) = Default::default();
        Prover {
            neighbours: Neighbours::new(circuit),
            archive,
            setbacks,
            gates: circuit.aig.clone(),
            recent,
            searches: 0,
        }
    }

    /// A lemma that has been found for another hazard, has most of this one's latches, and rules it out too.
    fn shared(&self, hazard: Lit, budget: Budget) -> Option<Lemma> {
        let read = self.neighbours.circuit.latches_of([hazard]);
        let serves = |(_, latches, invariant): &&(Lemma, Vec<usize>, Lit)| {
            4 * read.iter().filter(|latch| latches.binary_search(latch).is_ok()).count() > 3 * read.len()
                && Solver::new(&self.gates, Budget { effort: 1, ..budget }).solve(&[*invariant, hazard]) == Ok(false)
        };
        self.recent.iter().find(serves).map(|(lemma, ..)| lemma.clone())
    }

    fn keep(&mut self, lemma: &Lemma, latches: Vec<usize>) {
        let (gates, lit) = (&mut self.gates, |latch: usize| Circuit::lit(latches[latch]));
        let invariant = match &lemma.invariant {
            Invariant::Clauses(clauses) => clauses.iter().fold(Lit::TRUE, |all, clause| {
                let clause = gates.any(clause.iter().map(|(latch, value)| lit(*latch).equals(*value)));
                gates.and(all, clause)
            }),
            Invariant::Diagram(nodes) => {
                let mut lits = vec![Lit::FALSE, Lit::TRUE];
                nodes.iter().for_each(|[latch, then, otherwise]| {
                    lits.push(gates.select(lit(*latch), lits[*then], lits[*otherwise]))
                });
                lits[lits.len() - 1]
            }
        };
        self.recent.push_front((lemma.clone(), latches, invariant));
        self.recent.truncate(RECENT);
    }

    /// Finds out whether the circuit can reach a state in which some inputs make `hazard` true.
    pub fn decide(&mut self, hazard: Lit, budget: Budget) -> Outcome {
        self.decide_nearby(hazard, usize::MAX, budget)
    }

    /// As [`Self::decide`], but it gives up on a neighbourhood that has so many `more` latches than the hazard reads.
    pub fn decide_nearby(&mut self, hazard: Lit, more: usize, budget: Budget) -> Outcome {
        let most = more.saturating_add(self.neighbours.circuit.latches_of([hazard]).len());
        if let Some(lemma) = self.shared(hazard, budget) {
            return Outcome::Holds(lemma);
        }
        let mut hardest = Vec::new();
        for budget in budget.stages() {
            let mut parts = self.neighbours.parts_of(&[hazard]);
            let mut setbacks = 0;
            for round in 0usize.. {
                let latches = self.neighbours.latches(&parts, &[hazard]);
                if latches.len() > most {
                    return Outcome::Unknown(Exhausted::Effort, latches);
                }
                let near = self.neighbours.around(&latches, &[hazard]);
                match self.solve(&near, budget) {
                    Ok(Answer::Safe(invariant)) => {
                        let lemma = Lemma {
                            latches: near.circuit.latches.into_iter().map(|latch| latch.name).collect(),
                            invariant,
                        };
                        self.keep(&lemma, latches);
                        return Outcome::Holds(lemma);
                    }
                    Ok(Answer::Unsafe(trace)) => {
                        let culprits = match self.repeat(&near, &trace, hazard) {
                            Ok(trace) => return Outcome::Fails(trace),
                            Err(culprits) => culprits,
                        };
                        let is_news = !culprits.is_subset(&parts);
                        parts.extend(culprits);
                        if !is_news && !self.neighbours.widen(&mut parts, &latches) {
                            return Outcome::Unknown(Exhausted::Effort, latches);
                        }
                        for _ in PATIENCE..round {
                            let latches = self.neighbours.latches(&parts, &[hazard]);
                            self.neighbours.widen(&mut parts, &latches);
                        }
                    }
                    Err(Exhausted::Effort) => {
                        setbacks += 1;
                        if setbacks == 1 {
                            hardest.clone_from(&latches);
                        }
                        if setbacks == MAX_SETBACKS || !self.neighbours.widen(&mut parts, &latches) {
                            break;
                        }
                    }
                    Err(stopped) => {
                        return Outcome::Unknown(stopped, if hardest.is_empty() { latches } else { hardest });
                    }
                }
            }
        }
        Outcome::Unknown(Exhausted::Effort, hardest)
    }

    fn solve(&mut self, near: &Neighbourhood, budget: Budget) -> Result<Answer, Exhausted> {
        budget.go_on()?;
        let key = key(&(&near.circuit, &near.roots));
        if self.setbacks.get(&key).is_some_and(|effort| *effort >= budget.effort) {
            return Err(Exhausted::Effort);
        } else if let Some(answer) = recall(&key) {
            return Ok(answer);
        }
        let answer = match self.archived(&key, near, budget) {
            Some(answer) => answer,
            None => {
                self.searches += 1;
                let answer = search(near, budget).and_then(|answer| checked(near, answer, budget));
                let answer = answer.inspect_err(|_| _ = self.setbacks.insert(key.clone(), budget.effort))?;
                self.archive.into_iter().for_each(|archive| archive.store(&key, &archive_text(&answer)));
                answer
            }
        };
        remember(key, answer.clone());
        Ok(answer)
    }

    /// The invariant that the archive has for a neighbourhood, if the checker accepts it.
    fn archived(&self, key: &str, near: &Neighbourhood, budget: Budget) -> Option<Answer> {
        let invariant = Proof::parse(&self.archive?.load(key)?).ok()?.lemmas.pop()?.invariant;
        checked(near, Answer::Safe(invariant), budget).ok()
    }

    /// Lets the whole circuit make a neighbourhood's run. If it cannot, the error has the parts that are in its way.
    fn repeat(&self, near: &Neighbourhood, trace: &Trace, hazard: Lit) -> Result<Trace, Parts> {
        let circuit = self.neighbours.circuit;
        let outer = |leaf: u32| near.leaves[leaf as usize - 1];
        let real = |inputs: &BTreeSet<u32>| {
            BTreeSet::from_iter(inputs.iter().map(|leaf| outer(*leaf)).filter(|leaf| circuit.latch(*leaf).is_none()))
        };
        let mut whole = State::initial(circuit);
        let mut part = State::initial(&near.circuit);
        let mut culprits = Parts::new();
        let mut is_faithful = true;
        let mut demand = |state: &State, demands: Vec<Lit>, inputs: &BTreeSet<u32>| {
            let value = state.evaluate(circuit, demands.clone(), inputs);
            let unmet = Vec::from_iter(demands.into_iter().filter(|demand| !value(*demand)));
            is_faithful &= unmet.is_empty();
            let reasons = circuit.aig.justify(unmet, &value).into_iter().filter_map(|lit| circuit.latch(lit.node()));
            culprits.extend(reasons.map(|latch| self.neighbours.part(latch)));
        };
        let mut moves = Vec::new();
        for (position, inputs) in &trace.moves {
            let (step, real_inputs) = (&circuit.moves[near.moves[*position]], real(inputs));
            part.advance(&near.circuit, &near.circuit.moves[*position], inputs);
            let changed = near.circuit.moves[*position]
                .next
                .iter()
                .map(|(latch, _)| (outer(Circuit::lit(*latch).node()) as usize - 1, part.0[*latch]));
            let wanted: HashMap<usize, bool> = changed.collect();
            let results = step.next.iter().filter_map(|(latch, next)| Some(next.equals(*wanted.get(latch)?)));
            demand(&whole, results.chain([step.guard]).collect(), &real_inputs);
            whole.advance(circuit, step, &real_inputs);
            wanted.into_iter().for_each(|(latch, value)| whole.0[latch] = value);
            moves.push((near.moves[*position], real_inputs));
        }
        let last = real(&trace.last);
        demand(&whole, vec![hazard], &last);
        if is_faithful { Ok(Trace { moves, last }) } else { Err(culprits) }
    }
}

/// An invariant that the checker does not accept counts as none.
fn checked(near: &Neighbourhood, answer: Answer, budget: Budget) -> Result<Answer, Exhausted> {
    let Answer::Safe(invariant) = answer else { return Ok(answer) };
    let lemma = Lemma { latches: near.circuit.latches.iter().map(|latch| latch.name.clone()).collect(), invariant };
    match check(
        &near.circuit,
        std::slice::from_ref(&lemma),
        &near.roots,
        Budget { effort: 4 * budget.effort, ..budget },
    ) {
        Ok(()) => Ok(Answer::Safe(lemma.invariant)),
        Err(Flaw::Unchecked(exhausted)) => Err(exhausted),
        Err(_) => Err(Exhausted::Effort),
    }
}

/// A counterexample is quick to find again, and is stored as a proof with no lemma.
fn archive_text(answer: &Answer) -> String {
    let lemmas = match answer {
        Answer::Safe(invariant) => vec![Lemma { latches: Vec::new(), invariant: invariant.clone() }],
        Answer::Unsafe(_) => Vec::new(),
    };
    Proof { circuit: 0, lemmas }.text()
}

/// Tries both methods, the likelier first.
fn search(near: &Neighbourhood, budget: Budget) -> Result<Answer, Exhausted> {
    let is_awkward = |leaf: u32| {
        let most = if near.circuit.latch(leaf).is_some() { WIDE } else { NARROW };
        near.circuit.place(leaf).digit.is_some_and(|(_, bit)| bit >= most)
    };
    let mut methods = [reach::search, ic3::search];
    if (1..=near.leaves.len() as u32).any(is_awkward) {
        methods.reverse();
    }
    match methods[0](&near.circuit, near.roots[0], budget) {
        Err(Exhausted::Effort) => methods[1](&near.circuit, near.roots[0], budget),
        outcome => outcome,
    }
}
