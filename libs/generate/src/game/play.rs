//! Solves a game for safety and then for deadlock, or says why it is lost.

use indexmap::IndexSet;
use waterbear_model::{BlockId, Code, Diagnostic};
use waterbear_verify::{Arena, Obstacle, Start, waiting_blocks};

use super::course::{Course, Policy, Root};
use super::outlook::Outlook;
use super::solver::Solver;
use super::{Game, Solution};

impl Game<'_> {
    /// Which blocks a validator checks for deadlock depends on the contract. So that is written first, and written
    /// again for as long as it leaves one of them waiting.
    pub(super) fn play(&self, mut solver: Solver) -> Result<Solution, Diagnostic> {
        let (plant, solver, unknown) =
            (self.situation.plant, &mut solver, |obstacle: Obstacle| self.unknown(obstacle.to_string()));
        let mut roots = vec![root(solver, vec![Start::Cold]).map_err(unknown)?];
        if solver.positions[roots[0].position].lost {
            return Err(self.hopeless(solver, &roots));
        }
        let outlook = Outlook::new(&solver.arena, self.goals, self.cone, self.device());
        for starts in outlook.sights.values() {
            roots.push(root(solver, starts.clone()).map_err(unknown)?);
        }
        let mut watched = Vec::new();
        loop {
            let solution = self.write(solver, &roots, &outlook)?;
            if self.is_chaos() || solution.idle {
                return Ok(solution);
            }
            let waiting = waiting_blocks(plant, [self.old, &self.situation.configure(Some(&solution.text))?]);
            let course = Course::walk(solver, &roots, Policy::Best).map_err(unknown)?;
            let deadlocks = course.deadlocks(solver, &waiting);
            let Some(&(block, passage)) = deadlocks.iter().min_by_key(|deadlock| deadlock.1) else {
                return Ok(solution);
            };
            let (name, run) = (&plant.flat().block(block).name, course.tell(solver, plant.flat(), passage));
            watched.extend(deadlocks.iter().map(|deadlock| deadlock.0).collect::<IndexSet<_>>());
            // What deadlocks however the enforcer goes on is ruled out first. What is left may be the fault of its greed.
            let problem = if !unblock(solver, &mut roots, &watched, Policy::Any).map_err(unknown)? {
                let message = format!(
                    "no enforcer can keep {} without a deadlock: {name} would wait for good after this run: {run}",
                    self.goals[0].name
                );
                Diagnostic::new(Code::NoEnforcer, &self.goals[0].at, message)
            } else if !unblock(solver, &mut roots, &watched, Policy::Best).map_err(unknown)? {
                self.unknown(format!(
                    "each that was tried has a deadlock, such as that of {name} after this run: {run}"
                ))
            } else {
                continue;
            };
            return self.ignoring(&watched).ok_or(problem);
        }
    }

    /// A block that merely gets no more events is not deadlocked, unless the contract watches it or what it leads to.
    /// So this plays again without the first of `blocks` that can be left out.
    fn ignoring(&self, blocks: &[BlockId]) -> Option<Solution> {
        let cones: Vec<Vec<BlockId>> = self.events.iter().map(|event| Arena::cone(self.old, &[*event])).collect();
        let smaller = blocks.iter().map(|block| {
            let events = self.events.iter().zip(&cones).filter(|(_, cone)| !cone.contains(block));
            Game { events: events.map(|pair| *pair.0).collect(), ..*self }
        });
        let mut smaller =
            smaller.filter(|game| game.events.len() < self.events.len() && !game.controllable().is_empty());
        smaller.next()?.holding_if_possible().ok()
    }

    fn hopeless(&self, solver: &mut Solver, roots: &[Root]) -> Diagnostic {
        let (plant, course) = (self.situation.plant, Course::walk(solver, roots, Policy::Desperate));
        let violation = course.map(|course| course.violation(solver, plant.flat()));
        let (name, run) = match violation {
            Ok(Some(violation)) => violation,
            Ok(None) => return self.unknown("the game is lost, but no run shows it"),
            Err(reason) => return self.unknown(reason),
        };
        let goal = self.goals.iter().find(|goal| goal.name == name).unwrap_or(&self.goals[0]);
        let mut others: Vec<&str> =
            self.goals.iter().map(|other| &*other.name).chain([&*name]).filter(|other| *other != goal.name).collect();
        others.dedup();
        let also = if others.is_empty() { String::new() } else { format!(" along with {}", others.join(" and ")) };
        let faults = if self.is_chaos() { " whatever the blocks send" } else { "" };
        let message = format!("no enforcer can keep {}{also}{faults}: nothing may stop this run: {run}", goal.name);
        Diagnostic::new(Code::NoEnforcer, &goal.at, message).help(match self.situation.excluded {
            [] => "list an event that comes in that run as `controllable` under [adaptation]".to_owned(),
            devices => format!("no enforcer may go to {}", devices.join(" or ")),
        })
    }
}

fn root(solver: &mut Solver, starts: Vec<Start>) -> Result<Root, Obstacle> {
    let moves = starts.iter().map(|start| solver.arena.enter(*start)).collect::<Result<Vec<_>, _>>()?;
    let position = solver.position(&moves, Vec::new());
    solver.wins(position)?;
    Ok(Root { starts, position })
}

/// Rules out answers until none of `blocks` can be left waiting under a policy. Returns whether the cold start still
/// wins.
fn unblock(solver: &mut Solver, roots: &mut [Root], blocks: &[BlockId], policy: Policy) -> Result<bool, Obstacle> {
    while solver.wins(roots[0].position)? {
        let course = Course::walk(solver, roots, policy)?;
        let deadlocks = course.deadlocks(solver, blocks);
        if deadlocks.is_empty() {
            return Ok(true);
        }
        deadlocks.into_iter().for_each(|(_, passage)| course.forbid(solver, roots, passage));
    }
    Ok(false)
}
