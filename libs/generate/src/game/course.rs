//! The runs of the plant under some way of answering: to find deadlocks, and to show why a game is lost.

use std::collections::HashSet;

use indexmap::IndexSet;
use waterbear_model::{BlockId, FlatSystem, Port};
use waterbear_verify::{Move, Obstacle, Passage, Start, in_words};

use super::solver::{LOST, Solver};

/// Ways to begin that the enforcer cannot tell apart, and their position.
pub(super) struct Root {
    pub(super) starts: Vec<Start>,
    pub(super) position: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Policy {
    /// The best answer.
    Best,
    /// Each answer that does not lose.
    Any,
    /// In positions that are lost, refuse all that can be refused.
    Desperate,
}

/// What the enforcer did in a chain.
#[derive(Clone, Default)]
struct Conduct {
    refused: Vec<Port>,
    /// Its last choice and the answer to that.
    last: Option<(usize, usize)>,
}

#[derive(Default)]
pub(super) struct Course {
    /// Each is a position and a state between two chains.
    nodes: IndexSet<(usize, u32)>,
    /// The passage by which each node was first reached.
    arrivals: Vec<usize>,
    passages: Vec<Passage>,
    conducts: Vec<Conduct>,
    /// The first chain that violates a goal, and that goal.
    violation: Option<(Start, Conduct, usize)>,
}

impl Course {
    /// Breadth first from each root in turn, up to any violation.
    pub(super) fn walk(solver: &mut Solver, roots: &[Root], policy: Policy) -> Result<Course, Obstacle> {
        let (mut course, mut from) = (Course::default(), 0);
        for Root { starts, position } in roots {
            if !solver.wins(*position)? && policy != Policy::Desperate {
                continue;
            }
            for start in starts {
                let first = solver.arena.enter(*start)?;
                course.follow(solver, policy, *start, first, *position)?;
            }
            while let Some(&(position, state)) =
                course.nodes.get_index(from as usize).filter(|_| course.violation.is_none())
            {
                for (step, first) in solver.arena.steps(state)?.iter() {
                    course.follow(solver, policy, Start::Step { from, step: *step }, *first, position)?;
                }
                from += 1;
            }
        }
        Ok(course)
    }

    /// Adds each way in which one chain can go.
    fn follow(
        &mut self,
        solver: &mut Solver,
        policy: Policy,
        start: Start,
        first: Move,
        position: usize,
    ) -> Result<(), Obstacle> {
        let mut pending = vec![(first, position, Conduct::default())];
        while let Some((next, position, conduct)) = pending.pop() {
            solver.spend(1)?;
            match next {
                Move::Violates { goal, .. } => drop(self.violation.get_or_insert((start, conduct, goal))),
                Move::Ends { state, senders } => {
                    let (to, new) = self.nodes.insert_full((position, state));
                    self.arrivals.extend(new.then_some(self.passages.len()));
                    self.passages.push(Passage { start, senders, to: to as u32 });
                    self.conducts.push(conduct);
                }
                Move::Asks(ask) => {
                    let letter = solver.alphabet.letter(solver.arena.ask(ask));
                    let Some(&choice) = solver.positions[position].choices.get(&letter) else { continue };
                    for (answer, target) in answers(solver, choice, policy)? {
                        let (decision, mut refused) = (&solver.choices[choice], conduct.refused.clone());
                        refused.extend(
                            Some(decision.event).filter(|event| !decision.answers[answer].0.contains(&(*event).into())),
                        );
                        let next = solver.arena.answer(ask, &decision.answers[answer].0)?;
                        pending.push((next, target, Conduct { refused, last: Some((choice, answer)) }));
                    }
                }
            }
        }
        Ok(())
    }

    /// The passages that leave one of these blocks waiting for good, each with that block.
    pub(super) fn deadlocks(&self, solver: &mut Solver, blocks: &[BlockId]) -> Vec<(BlockId, usize)> {
        let states: Vec<u32> = self.nodes.iter().map(|node| node.1).collect();
        solver.arena.deadlocks(blocks, &states, &self.passages)
    }

    /// Rules out the last thing that the enforcer did before a passage ended.
    pub(super) fn forbid(&self, solver: &mut Solver, roots: &mut [Root], passage: usize) {
        match (self.conducts[passage].last, self.passages[passage].start) {
            (Some((choice, answer)), _) => solver.strike(choice, answer),
            (None, Start::Step { from, .. }) => solver.lose(self.nodes[from as usize].0),
            (None, start) => {
                roots.iter_mut().filter(|root| root.starts.contains(&start)).for_each(|root| root.position = LOST)
            }
        }
    }

    /// The goal that is violated, and the run that does it in words.
    pub(super) fn violation(&self, solver: &Solver, flat: &FlatSystem) -> Option<(String, String)> {
        let (start, conduct, goal) = self.violation.as_ref()?;
        Some((solver.arena.goals()[*goal].clone(), self.words(solver, flat, (*start, conduct))))
    }

    /// The run that ends with a passage, in words. If that refuses nothing, it goes on to the next one that does.
    pub(super) fn tell(&self, solver: &Solver, flat: &FlatSystem, passage: usize) -> String {
        let (mut sequel, mut reached) = (passage, HashSet::from([self.passages[passage].to]));
        // Passages are in breadth-first order, so one pass finds a way on from a node that `passage` was first to reach.
        for (at, later) in self.passages.iter().enumerate().skip(passage) {
            if at == passage || matches!(later.start, Start::Step { from, .. } if reached.contains(&from)) {
                if !self.conducts[at].refused.is_empty() {
                    sequel = at;
                    break;
                }
                reached.extend((self.arrivals[later.to as usize] == at).then_some(later.to));
            }
        }
        self.words(solver, flat, (self.passages[sequel].start, &self.conducts[sequel]))
    }

    fn words(&self, solver: &Solver, flat: &FlatSystem, last: (Start, &Conduct)) -> String {
        let earlier = |(start, _): &(Start, &Conduct)| {
            let Start::Step { from, .. } = start else { return None };
            let passage = self.arrivals[*from as usize];
            Some((self.passages[passage].start, &self.conducts[passage]))
        };
        let describe = |(start, conduct): (Start, &Conduct)| {
            let refused: Vec<String> = conduct.refused.iter().map(|event| flat.short_name(*event)).collect();
            let refusal = (!refused.is_empty()).then(|| format!("with {} held back", refused.join(" and ")));
            match (start, refusal) {
                (Start::Step { step, .. }, Some(refusal)) => Some(format!("{} {refusal}", solver.arena.describe(step))),
                (Start::Step { step, .. }, None) => Some(solver.arena.describe(step)),
                (_, refusal) => refusal,
            }
        };
        let mut words: Vec<String> = std::iter::successors(Some(last), earlier).filter_map(describe).collect();
        words.reverse();
        in_words(false, words)
    }
}

/// The answers that a policy gives, each with the position that it leads to.
fn answers(solver: &mut Solver, choice: usize, policy: Policy) -> Result<Vec<(usize, usize)>, Obstacle> {
    let (best, count) = (solver.choices[choice].best, solver.choices[choice].answers.len());
    let answers = &solver.choices[choice].answers;
    if policy == Policy::Desperate {
        let lost = answers.iter().all(|answer| answer.1.is_some_and(|target| solver.positions[target].lost));
        return Ok(answers[count - 1].1.filter(|_| lost).map(|target| (count - 1, target)).into_iter().collect());
    }
    let mut targets = Vec::new();
    for answer in best..if policy == Policy::Best { best + 1 } else { count } {
        let target = solver.open(choice, answer)?;
        targets.extend(solver.wins(target)?.then_some((answer, target)));
    }
    Ok(targets)
}
