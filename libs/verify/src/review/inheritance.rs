//! Tells a violation that a new version inherits from one that it brings in.
//!
//! That the old version can violate a goal somehow is no excuse for every violation. The old version must be able to do
//! so when its environment does what the new one's has done. Timers and messages may come as they like in between.

use std::collections::{HashMap, HashSet, VecDeque};

use indexmap::IndexSet;
use waterbear_explore::{Limits, Mark, Model, Obstacle, Origin, Space, Step};

use super::aftermath::leads_to;
use super::trial::Spaces;

/// For each step of a model, its line if it brings news from the environment. A mere confirmation brings none.
fn lines(model: &Model) -> Vec<Option<&str>> {
    let handshakes = &model.program.boundary().handshakes;
    let confirms = |step: &Step| {
        step.writes().next().is_none() && handshakes.iter().any(|handshake| step.events() == [handshake.confirmation])
    };
    model
        .steps
        .iter()
        .map(
            |step| if let Step::Environment(line, _) = step { Some(&**line).filter(|_| !confirms(step)) } else { None },
        )
        .collect()
}

fn event_of(line: &str) -> &str {
    line.split(' ').next().unwrap_or(line)
}

/// The states that the old version can be in, for as long as it cannot have violated the goal.
struct Shadow<'a> {
    space: &'a Space<'a>,
    violation: Mark,
    lines: Vec<Option<&'a str>>,
    sets: IndexSet<Vec<u32>>,
    known: HashMap<(usize, &'a str), Option<usize>>,
    effort: usize,
}

impl<'a> Shadow<'a> {
    fn line(&self, edge: usize) -> Option<&'a str> {
        self.lines.get(self.space.labels[edge].step as usize).copied().flatten()
    }

    /// The set of these states and of those that they lead to by themselves. `None` if the goal is violated on the way.
    fn closure(&mut self, mut pending: Vec<u32>) -> Option<usize> {
        let (graph, mut reached) = (&self.space.graph, HashSet::new());
        while let Some(state) = pending.pop() {
            if reached.insert(state) {
                self.effort += 1;
                for edge in graph.edges(state).filter(|edge| self.line(*edge).is_none()) {
                    (!self.space.chain(edge).contains(&self.violation)).then_some(())?;
                    pending.push(graph.targets[edge]);
                }
            }
        }
        let mut set = Vec::from_iter(reached);
        set.sort_unstable();
        Some(self.sets.insert_full(set).0)
    }

    /// The set that follows another when the environment acts. What the old version has no event for leaves it alone.
    fn after(&mut self, set: usize, line: &'a str) -> Option<usize> {
        if !self.known.contains_key(&(set, line)) {
            let exact = self.lines.contains(&Some(line));
            let fits = |other: &str| if exact { other == line } else { event_of(other) == event_of(line) };
            let edges = self.sets[set].iter().flat_map(|state| self.space.graph.edges(*state));
            let edges: Vec<usize> = edges.filter(|edge| self.line(*edge).is_some_and(fits)).collect();
            let next = match edges.iter().any(|edge| self.space.chain(*edge).contains(&self.violation)) {
                true => None,
                false if edges.is_empty() => Some(set),
                false => self.closure(edges.into_iter().map(|edge| self.space.graph.targets[edge]).collect()),
            };
            self.known.insert((set, line), next);
        }
        self.known[&(set, line)]
    }
}

/// A chain of the new version that violates the goal at this position, in a run in which the old one would not have.
pub(super) fn new_violation(spaces: &Spaces, goal: usize, limits: &Limits) -> Result<Option<Origin>, Obstacle> {
    let (Spaces { before, after, entries, present }, violation) = (spaces, Mark::Verdict(goal, true));
    let [threatened_before, threatened] = [before, after].map(|space| leads_to(space, violation.clone()));
    let violates = |space: &Space, origin| {
        space.roots.iter().any(|root| root.0 == origin && space.chains[root.1 as usize].contains(&violation))
    };
    let is_tainted = |origin| origin == Origin::ColdStart && violates(before, origin);
    let at_once: Vec<Origin> = after
        .roots
        .iter()
        .filter(|root| after.chains[root.1 as usize].contains(&violation))
        .map(|root| root.0)
        .collect();
    let mut fresh = entries.iter().filter(|entry| !threatened_before[entry.from as usize] && !is_tainted(entry.origin));
    if let Some(entry) = fresh.find(|entry| at_once.contains(&entry.origin)) {
        return Ok(Some(entry.origin));
    }
    let (news, (sets, known, effort)) = (lines(after.model), Default::default());
    let mut shadow =
        Shadow { space: before, violation: violation.clone(), lines: lines(before.model), sets, known, effort };
    let is_followed =
        |from: u32, origin| origin == Origin::ColdStart || Some(from) == *present || !threatened_before[from as usize];
    let mut pending = VecDeque::new();
    for entry in entries.iter().filter(|entry| is_followed(entry.from, entry.origin) && !is_tainted(entry.origin)) {
        let (safe, mut machine) =
            (!threatened_before[entry.from as usize], waterbear_engine::Machine::new(before.model.program.clone()));
        before.load(entry.from, &mut machine);
        if machine.goals().any(|verdict| verdict == (&*before.model.lens.goals[goal], true)) {
            continue;
        }
        match shadow.closure(if safe { Vec::new() } else { vec![entry.from] }) {
            Some(_) if at_once.contains(&entry.origin) => return Ok(Some(entry.origin)),
            set => pending.extend(set.map(|set| (entry.to, set))),
        }
    }
    let mut seen: HashSet<(u32, usize)> = pending.iter().copied().collect();
    while let Some((from, set)) = pending.pop_front() {
        for edge in after.graph.edges(from) {
            let (step, to) = (after.labels[edge].step, after.graph.targets[edge]);
            let next = news.get(step as usize).copied().flatten().map_or(Some(set), |line| shadow.after(set, line));
            match next {
                Some(_) if after.chain(edge).contains(&violation) => return Ok(Some(Origin::Step { from, step })),
                Some(next) if threatened[to as usize] && seen.insert((to, next)) => pending.push_back((to, next)),
                _ => {}
            }
        }
        limits.check(seen.len(), 0, 32 * seen.len() + 8 * shadow.effort)?;
    }
    Ok(None)
}
