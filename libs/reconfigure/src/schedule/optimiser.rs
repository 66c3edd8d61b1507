//! Orders operations so that the least laxity of any task is as great as it can be, and then the sum of all.

use std::collections::BTreeMap;

/// Partial orders that the exact search may look at. This bounds its time, and unlike a clock gives everyone who
/// repeats it the same result.
const SEARCH_STEPS: usize = 100_000;

/// A block is stopped from one operation up to and including another, which depends on it, or else to the end.
#[derive(Clone, Copy, Debug)]
pub struct Suspension {
    /// The position of the operation that stops the block.
    pub from: usize,
    /// The position of the last operation during which the block is stopped. `None` means to the end.
    pub to: Option<usize>,
    /// The position of the most urgent task that needs the block.
    pub ceiling: usize,
}

/// The operations to put in order, and the tasks that they can block.
#[derive(Clone, Debug)]
pub struct Problem {
    /// Each operation's time, in nanoseconds.
    pub costs: Vec<u64>,
    /// What each operation depends on. All of that has a lower position.
    pub after: Vec<Vec<usize>>,
    /// The stretches during which blocks that tasks need are stopped.
    pub suspensions: Vec<Suspension>,
    /// Each task's laxity without the operations, the most urgent first.
    pub laxities: Vec<f64>,
}

/// Some operations in an order, and what they have cost each task.
struct Partial {
    order: Vec<u8>,
    blocking: Vec<u64>,
}

impl Problem {
    /// For how many nanoseconds this order blocks each task. Equations 4.10 to 4.12: an operation blocks a task while a
    /// block with that ceiling or a higher one is stopped.
    pub fn blocking(&self, order: &[usize]) -> Vec<u64> {
        let (mut opened, mut closed) = (vec![Vec::new(); self.costs.len()], vec![Vec::new(); self.costs.len()]);
        for suspension in &self.suspensions {
            opened[suspension.from].push(suspension.ceiling);
            suspension.to.inspect(|to| closed[*to].push(suspension.ceiling));
        }
        let (mut stopped, mut blocking) = (vec![0; self.laxities.len()], vec![0; self.laxities.len()]);
        for &at in order {
            opened[at].iter().for_each(|ceiling| stopped[*ceiling] += 1);
            charge(&mut blocking, stopped.iter().position(|count| *count > 0), self.costs[at]);
            closed[at].iter().for_each(|ceiling| stopped[*ceiling] -= 1);
        }
        blocking
    }

    /// The least laxity that this blocking leaves any task, and the sum of all laxities. The greater, the better.
    pub fn score(&self, blocking: &[u64]) -> (f64, f64) {
        let left = || self.laxities.iter().zip(blocking).map(|(laxity, blocking)| laxity - *blocking as f64);
        (left().fold(f64::INFINITY, f64::min), left().sum())
    }

    /// The best order that was found, and whether it is known to be the best there is.
    pub fn optimise(&self) -> (Vec<usize>, bool) {
        let [given, nested] = [Vec::from_iter(0..self.costs.len()), self.nested()]
            .map(|order| (self.score(&self.blocking(&order)), order));
        let (score, order) = if nested.0 > given.0 { nested } else { given };
        match self.search(score) {
            Ok(better) => (better.unwrap_or(order), true),
            Err(()) => (order, self.suspensions.is_empty()),
        }
    }

    /// Blocks each task for one stretch, which holds only the operations that the dependencies force into it. The more
    /// urgent tasks' stretches lie inside the others'. It takes linear time for each task.
    fn nested(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.costs.len()).collect();
        for ceiling in 0..self.laxities.len() {
            let suspensions = || self.suspensions.iter().filter(|suspension| suspension.ceiling <= ceiling);
            let (mut begun, mut needed) =
                (vec![false; order.len()], vec![suspensions().any(|suspension| suspension.to.is_none()); order.len()]);
            for suspension in suspensions() {
                begun[suspension.from] = true;
                suspension.to.inspect(|to| needed[*to] = true);
            }
            for at in 0..order.len() {
                begun[at] |= self.after[at].iter().any(|first| begun[*first]);
            }
            for at in (0..order.len()).rev() {
                self.after[at].iter().for_each(|first| needed[*first] |= needed[at]);
            }
            order.sort_by_key(|at| (begun[*at], begun[*at] && !needed[*at]));
        }
        order
    }

    /// Tries every order, one operation at a time, and of those with the same operations done keeps the ones that no
    /// other beats for every task. Gives one that scores more than `known` if there is one, or an error at its limit.
    fn search(&self, known: (f64, f64)) -> Result<Option<Vec<usize>>, ()> {
        let count = Some(self.costs.len()).filter(|count| *count <= 64).ok_or(())?;
        let required: Vec<u64> =
            self.after.iter().map(|dependencies| dependencies.iter().fold(0, |set, at| set | 1 << at)).collect();
        let start = Partial { order: Vec::new(), blocking: vec![0; self.laxities.len()] };
        let (mut level, mut steps) = (BTreeMap::from([(0u64, vec![start])]), SEARCH_STEPS);
        for _ in 0..count {
            let mut next: BTreeMap<u64, Vec<Partial>> = BTreeMap::new();
            for (done, partials) in &level {
                for at in (0..count).filter(|at| done >> at & 1 == 0 && required[*at] & !done == 0) {
                    let (with, has) = (done | 1 << at, |set: u64, at: usize| set >> at & 1 == 1);
                    let open = |suspension: &&Suspension| {
                        has(with, suspension.from) && !suspension.to.is_some_and(|to| has(*done, to))
                    };
                    let ceiling = self.suspensions.iter().filter(open).map(|suspension| suspension.ceiling).min();
                    for partial in partials {
                        steps = steps.checked_sub(1).ok_or(())?;
                        let mut blocking = partial.blocking.clone();
                        charge(&mut blocking, ceiling, self.costs[at]);
                        if self.score(&blocking) > known {
                            keep(
                                next.entry(with).or_default(),
                                Partial { order: [&partial.order[..], &[at as u8]].concat(), blocking },
                            );
                        }
                    }
                }
            }
            level = next;
        }
        let scored = level.into_values().flatten().map(|partial| (self.score(&partial.blocking), partial.order));
        let best = scored.reduce(|best, candidate| if candidate.0 > best.0 { candidate } else { best });
        Ok(best.map(|(_, order)| order.into_iter().map(usize::from).collect()))
    }
}

fn charge(blocking: &mut [u64], ceiling: Option<usize>, cost: u64) {
    let first = ceiling.unwrap_or(blocking.len());
    blocking[first..].iter_mut().for_each(|time| *time = time.saturating_add(cost));
}

fn keep(front: &mut Vec<Partial>, new: Partial) {
    let no_worse = |a: &Partial, b: &Partial| a.blocking.iter().zip(&b.blocking).all(|(a, b)| a <= b);
    if !front.iter().any(|kept| no_worse(kept, &new)) {
        front.retain(|kept| !no_worse(&new, kept));
        front.push(new);
    }
}
