//! Finds the guards that keep a hazard away: for each move that can be held back, the states in which it must be.
//!
//! The game is played on the hazard's neighbourhood, with all other latches on the plant's side. That is safe, and the
//! neighbourhood grows until its guards stay as they are.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use waterbear_circuit::{Budget, Circuit, Diagrams, Exhausted, Hazard, Lit, Neighbourhood, Set, Sum};

use crate::cover::{Case, Term, Vocabulary, Word};
use crate::image::{Relation, States};
use crate::memory::key;
use crate::neighbours::{Neighbours, Parts};

/// A move that can be held back.
#[derive(Clone, Copy, Debug)]
pub struct Lever {
    /// The move's position in the circuit.
    pub step: usize,
    /// The condition under which the move does anything. Elsewhere it makes no difference whether it is held.
    pub effect: Lit,
}

/// For some levers, by their positions, the cases in which each must be held back.
pub type Guards = BTreeMap<usize, Vec<Case>>;

/// Why there are no guards.
#[derive(Clone, Debug)]
pub enum Loss {
    /// The hazard can be reached although every lever is held back.
    Unavoidable,
    /// The search has given up on the latches at these positions.
    Unknown(Exhausted, Vec<usize>),
}

/// A circuit, the moves of it that can be held back, and the terms that guards may read, the most readable first.
pub struct Game<'a> {
    neighbours: Neighbours<'a>,
    levers: &'a [Lever],
    terms: &'a [Term],
    /// The latches that each term reads.
    readings: Vec<Vec<usize>>,
    /// What each board has given, by its hash.
    solved: RefCell<HashMap<String, Solution>>,
}

/// A board's guards if it has any, and the effort that they took. Levers and terms are given by their positions on it.
type Solution = Option<(Guards, usize)>;

/// The game on one neighbourhood. Its literals and its moves are those of the small circuit.
struct Board {
    near: Neighbourhood,
    /// Each hazard, with the position of the lever in whose move it happens.
    hazards: Vec<(Lit, Option<usize>)>,
    /// Each lever's move if that changes a latch here, and its effect.
    levers: Vec<(Option<usize>, Lit)>,
    terms: Vec<Term>,
    /// Each lever must stay possible, where it is without guards.
    keeps_going: bool,
}

impl<'a> Game<'a> {
    /// Sets a game up.
    pub fn new(circuit: &'a Circuit, levers: &'a [Lever], terms: &'a [Term]) -> Game<'a> {
        let readings = terms.iter().map(|term| circuit.latches_of(term.sum.lits())).collect();
        Game { neighbours: Neighbours::new(circuit), levers, terms, readings, solved: RefCell::default() }
    }

    /// Plays on some latches. Boards that are built alike are solved once.
    fn play(
        &self,
        latches: &[usize],
        hazards: &[Hazard],
        keeps_going: bool,
        budget: Budget,
    ) -> Result<Solution, Exhausted> {
        let writers = latches.iter().flat_map(|latch| &self.neighbours.writers[*latch]).copied();
        let moves = BTreeSet::from_iter(writers.chain(hazards.iter().filter_map(|hazard| hazard.during)));
        let levers = Vec::from_iter(self.levers.iter().enumerate().filter(|(_, lever)| moves.contains(&lever.step)));
        let is_here =
            |read: &Vec<usize>| !read.is_empty() && read.iter().all(|latch| latches.binary_search(latch).is_ok());
        let terms = Vec::from_iter((0..self.terms.len()).filter(|term| is_here(&self.readings[*term])));
        let roots = hazards.iter().map(|hazard| hazard.lit).chain(levers.iter().map(|(_, lever)| lever.effect));
        let roots = Vec::from_iter(roots.chain(terms.iter().flat_map(|term| self.terms[*term].sum.lits())));
        let near = self.neighbours.around(latches, &roots);

        let mut copies = near.roots.clone().into_iter();
        let lever_of = |hazard: &Hazard| levers.iter().position(|(_, lever)| Some(lever.step) == hazard.during);
        let local = |lever: &Lever| near.moves.binary_search(&lever.step).ok();
        let board = Board {
            hazards: hazards.iter().zip(&mut copies).map(|(hazard, lit)| (lit, lever_of(hazard))).collect(),
            levers: levers.iter().zip(&mut copies).map(|((_, lever), effect)| (local(lever), effect)).collect(),
            terms: Vec::from_iter(terms.iter().map(|at| {
                let term = &self.terms[*at];
                let lever = term.lever.map(|owner| levers.iter().take_while(|(at, _)| *at != owner).count());
                let parts = term.sum.parts.iter().zip(&mut copies).map(|((_, weight), lit)| (lit, *weight)).collect();
                Term { sum: Sum { parts, ..term.sum }, lever, ..*term }
            })),
            near,
            keeps_going,
        };
        let key = key(&(&board.near.circuit, &board.hazards, &board.levers, &board.terms, keeps_going));
        let known = self.solved.borrow().get(&key).cloned();
        let solution = known.map_or_else(|| board.solve_patiently(budget), Ok)?;
        self.solved.borrow_mut().insert(key, solution.clone());
        let in_the_game = |(lever, mut cases): (usize, Vec<Case>)| {
            cases.iter_mut().flatten().for_each(|(term, _)| *term = terms[*term]);
            (levers[lever].0, cases)
        };
        Ok(solution.map(|(guards, effort)| (guards.into_iter().map(in_the_game).collect(), effort)))
    }

    /// The latches of some parts that the hazards depend on. A term that reads one of them is there as a whole.
    fn latches(&self, parts: &Parts, roots: &[Lit]) -> Vec<usize> {
        let latches = self.neighbours.latches(parts, roots);
        let is_begun = |read: &&Vec<usize>| {
            read.iter().any(|latch| latches.binary_search(latch).is_ok())
                && read.iter().all(|latch| self.neighbours.part(*latch) == self.neighbours.part(read[0]))
        };
        let more = self.readings.iter().filter(is_begun).flatten().map(|latch| Circuit::lit(*latch));
        self.neighbours.latches(parts, &Vec::from_iter(roots.iter().copied().chain(more)))
    }

    /// The most permissive guards that keep some hazards away, as far as the terms can say them.
    pub fn guards(&self, hazards: &[Hazard], budget: Budget) -> Result<Guards, Loss> {
        let roots = Vec::from_iter(hazards.iter().map(|hazard| hazard.lit));
        let mut parts = self.neighbours.parts_of(&roots);
        let mut best: Option<Guards> = None;
        let mut effort = budget.effort;
        loop {
            let latches = self.latches(&parts, &roots);
            match (self.play(&latches, hazards, false, Budget { effort, ..budget }), &best) {
                (Ok(Some((guards, _))), Some(earlier)) if guards == *earlier => return Ok(guards),
                (Ok(Some((guards, _))), _) if guards.is_empty() => return Ok(guards),
                (Ok(Some((guards, used))), _) => {
                    // Guards that are safe already are worth only a little more work.
                    effort = budget.effort.min(8 * used);
                    best = Some(guards);
                }
                (Ok(None), _) => {}
                (Err(Exhausted::Effort), Some(earlier)) => return Ok(earlier.clone()),
                (Err(exhausted), _) => return Err(Loss::Unknown(exhausted, latches)),
            }
            if !self.neighbours.widen(&mut parts, &latches) {
                return best.ok_or(Loss::Unavoidable);
            }
        }
    }

    /// Guards for all hazards together, under which each lever stays possible where it is so without guards.
    pub fn lively_guards(&self, hazards: &[Hazard], budget: Budget) -> Result<Guards, Loss> {
        let effects = self.levers.iter().map(|lever| lever.effect);
        let roots = Vec::from_iter(hazards.iter().map(|hazard| hazard.lit).chain(effects));
        let parts = (0..self.neighbours.circuit.latches.len()).map(|latch| self.neighbours.part(latch)).collect();
        let latches = self.latches(&parts, &roots);
        match self.play(&latches, hazards, true, budget) {
            Ok(solution) => solution.map(|(guards, _)| guards).ok_or(Loss::Unavoidable),
            Err(exhausted) => Err(Loss::Unknown(exhausted, latches)),
        }
    }
}

/// A board's sets of states.
struct Play<'a> {
    board: &'a Board,
    states: &'a States<'a>,
    relations: Vec<Relation>,
    /// The relations of the moves that cannot be held back.
    forced: Vec<Relation>,
    /// The states that can be reached with no guards, or else all states.
    known: Set,
}

impl Board {
    /// The guards, and the effort that they took. A number that counts on and on has too many values to be reached one by
    /// one, so each effort is also tried on all states.
    fn solve_patiently(&self, budget: Budget) -> Result<Solution, Exhausted> {
        for (budget, reaches) in budget.stages().flat_map(|budget| [(budget, true), (budget, false)]) {
            match self.solve(reaches, budget) {
                Err(Exhausted::Effort) => {}
                outcome => return Ok(outcome?.map(|guards| (guards, budget.effort))),
            }
        }
        Err(Exhausted::Effort)
    }

    fn solve(&self, reaches: bool, budget: Budget) -> Result<Option<Guards>, Exhausted> {
        let circuit = &self.near.circuit;
        let mut latches = circuit.latches.iter().enumerate();
        if !reaches && latches.all(|(at, _)| circuit.place(Circuit::lit(at).node()).digit.is_none()) {
            return Err(Exhausted::Effort);
        }
        let mut states = States::new(circuit, Diagrams::new(circuit, &self.near.roots, budget))?;
        let (relations, known) =
            if reaches { states.explore()? } else { (states.relations()?, states.diagrams.constant(true)) };
        let is_forced = |position: &usize| self.levers.iter().all(|(step, _)| *step != Some(*position));
        let forced = (0..relations.len()).filter(is_forced).map(|position| relations[position].clone()).collect();
        let play = Play { board: self, states: &states, relations, forced, known };
        let mut lost = play.states.leading_to(&play.endangered(None)?, &play.forced, &play.known)?;
        if self.keeps_going {
            lost = play.with_standstills(lost)?;
        }
        match states.diagrams.and(&states.initial()?, &lost)?.is_empty() {
            true => play.guards(&lost, reaches).map(Some),
            false => Ok(None),
        }
    }
}

impl Play<'_> {
    /// The states that have a hazard in a lever's move, or else in no lever's.
    fn endangered(&self, lever: Option<usize>) -> Result<Set, Exhausted> {
        let diagrams = &self.states.diagrams;
        let mut hazards = self.board.hazards.iter().filter(|(_, during)| *during == lever);
        hazards.try_fold(diagrams.constant(false), |any, (lit, _)| diagrams.or(&any, &self.states.possibly(*lit)?))
    }

    /// For each lever, the states in which its move is a hazard or leads to one that is `lost`.
    fn forbidden(&self, lost: &Set) -> Result<Vec<Set>, Exhausted> {
        let diagrams = &self.states.diagrams;
        let forbidden = |(lever, (step, _)): (usize, &(Option<usize>, Lit))| {
            let fatal =
                step.map_or(Ok(diagrams.constant(false)), |step| self.states.before(lost, &self.relations[step]))?;
            diagrams.and(&diagrams.without(&diagrams.or(&fatal, &self.endangered(Some(lever))?)?, lost)?, &self.known)
        };
        self.board.levers.iter().enumerate().map(forbidden).collect()
    }

    fn guarded(&self, forbidden: &[Set]) -> Result<Vec<Relation>, Exhausted> {
        let mut relations = self.relations.clone();
        for ((step, _), states) in self.board.levers.iter().zip(forbidden) {
            if let Some(step) = step {
                relations[*step] = self.states.except(&relations[*step], states)?;
            }
        }
        Ok(relations)
    }

    /// Adds the states from which guards would end a lever for good. A lever is given up if it cannot be saved together
    /// with those before it.
    fn with_standstills(&self, mut lost: Set) -> Result<Set, Exhausted> {
        let (diagrams, initial) = (&self.states.diagrams, self.states.initial()?);
        let mut saved = Vec::new();
        for (position, (.., effect)) in self.board.levers.iter().enumerate() {
            let effective = self.states.possibly(*effect)?;
            let possible = self.states.leading_to(&effective, &self.relations, &self.known)?;
            saved.push((position, effective, possible));
            let mut more = lost.clone();
            loop {
                let (earlier, forbidden) = (more.clone(), self.forbidden(&more)?);
                let (relations, safe) = (self.guarded(&forbidden)?, diagrams.without(&self.known, &more)?);
                for (lever, effective, possible) in &saved {
                    let alive =
                        self.states.leading_to(&diagrams.without(effective, &forbidden[*lever])?, &relations, &safe)?;
                    more = diagrams.or(&more, &diagrams.without(possible, &alive)?)?;
                }
                more = self.states.leading_to(&more, &self.forced, &self.known)?;
                if more == earlier {
                    break;
                }
            }
            if diagrams.and(&initial, &more)?.is_empty() { lost = more } else { drop(saved.pop()) }
        }
        Ok(lost)
    }

    /// Says what is forbidden in terms. Where those cannot tell a forbidden state from a harmless one, both are held.
    fn guards(&self, lost: &Set, reaches: bool) -> Result<Guards, Exhausted> {
        let (circuit, diagrams) = (self.states.circuit, &self.states.diagrams);
        let words = self.board.terms.iter().map(|term| Word::new(term, &circuit.aig, diagrams));
        let words = words.collect::<Result<Vec<_>, _>>()?;
        let forbidden = self.forbidden(lost)?;
        let safe = diagrams.without(&self.known, lost)?;
        let mut supervised = None;
        let mut guards = Guards::new();
        for ((lever, (_, effect)), held) in
            self.board.levers.iter().enumerate().zip(&forbidden).filter(|(_, held)| !held.is_empty())
        {
            let readable =
                words.iter().enumerate().filter(|(_, word)| word.term.lever.is_none_or(|owner| owner == lever));
            let (positions, words): (Vec<usize>, Vec<&Word>) = readable.unzip();
            let bits = words.iter().flat_map(|word| word.term.sum.lits());
            let seen = BTreeSet::from_iter(bits.filter_map(|bit| circuit.latch(bit.node())));
            let hidden = (0..circuit.latches.len()).filter(|latch| !seen.contains(latch));
            let hidden = diagrams.cube(hidden.map(|latch| (self.states.variable(latch), true)))?;
            let vocabulary = Vocabulary { diagrams, words };
            let wanted = diagrams.without(&self.states.possibly(*effect)?, held)?;
            let views = |within: &Set| {
                Ok::<_, Exhausted>([
                    diagrams.and_exists(held, within, &hidden)?,
                    diagrams.and_exists(&wanted, within, &hidden)?,
                ])
            };
            let [mut held, mut free] = views(&safe)?;
            if reaches && !diagrams.and(&held, &free)?.is_empty() {
                let within = match supervised.take() {
                    Some(within) => within,
                    None => self.states.reached(&self.guarded(&forbidden)?)?,
                };
                [held, free] = views(&within)?;
                supervised = Some(within);
            }
            let mut cases = vocabulary.cover(&held, &diagrams.without(&free, &held)?)?;
            cases.iter_mut().flatten().for_each(|(term, _)| *term = positions[*term]);
            guards.extend((!cases.is_empty()).then_some((lever, cases)));
        }
        Ok(guards)
    }
}
