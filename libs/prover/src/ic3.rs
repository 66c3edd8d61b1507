//! Decides a hazard by IC3, which learns clauses that hold after ever more moves until they hold for good.
//!
//! Only a move that changes one of a cube's latches can lead into it, so each question is about one small move.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use waterbear_circuit::{Budget, Circuit, Exhausted, Lit, Solver};
use waterbear_proof::Invariant;

use crate::trace::{Answer, Trace};

/// So many states that stand in the way of a shorter clause are ruled out, before that is given up.
const MAX_OBSTACLES: usize = 3;

/// In the place of a frame's position: after any number of moves.
const FOR_GOOD: usize = usize::MAX;

/// The states in which all of these literals of latches are true. They are sorted.
type Cube = Vec<Lit>;

/// States from which the hazard can be reached.
struct Obligation {
    cube: Cube,
    inputs: BTreeSet<u32>,
    /// The move to make with those inputs, and the position of the obligation that it leads to.
    onward: Option<(usize, usize)>,
}

enum Entry {
    /// No move leads into the cube, nor into this larger one.
    Closed(Cube),
    /// This move leads into it, from the state that the solver has found.
    Open(usize),
}

struct Frame {
    switch: Lit,
    /// The cubes that are not reached within as many moves as the frame's position, and are in no later frame.
    cubes: Vec<Cube>,
}

struct Search<'a> {
    circuit: &'a Circuit,
    solver: Solver<'a>,
    writers: Vec<Vec<usize>>,
    frames: Vec<Frame>,
    /// The cubes that are never reached.
    never: Vec<Cube>,
    /// How many clauses each latch has been in.
    activity: Vec<u32>,
}

fn latch(lit: Lit) -> usize {
    lit.node() as usize - 1
}

fn includes(larger: &Cube, smaller: &Cube) -> bool {
    larger.len() <= smaller.len() && larger.iter().all(|lit| smaller.binary_search(lit).is_ok())
}

pub(crate) fn search(circuit: &Circuit, hazard: Lit, budget: Budget) -> Result<Answer, Exhausted> {
    let solver = Solver::new(&circuit.aig, budget);
    let activity = vec![0; circuit.latches.len()];
    let mut search =
        Search { circuit, solver, writers: circuit.writers(), frames: Vec::new(), never: Vec::new(), activity };
    search.add_frame();
    for (position, latch) in circuit.latches.iter().enumerate() {
        search.solver.add(&[!search.frames[0].switch, Circuit::lit(position).equals(latch.initial)]);
    }
    loop {
        let last = search.frames.len() - 1;
        while search.solver.solve(&[search.frames[last].switch, hazard])? {
            if let Some(trace) = search.refute(search.obligation(vec![hazard], None))? {
                return Ok(Answer::Unsafe(trace));
            }
        }
        search.add_frame();
        if let Some(invariant) = search.propagate()? {
            return Ok(Answer::Safe(invariant));
        }
    }
}

impl Search<'_> {
    /// A frame's switch turns those of all later frames on.
    fn add_frame(&mut self) {
        let switch = self.solver.switch();
        self.frames.last().into_iter().for_each(|earlier| self.solver.add(&[!earlier.switch, switch]));
        self.frames.push(Frame { switch, cubes: Vec::new() });
    }

    fn is_initial(&self, lit: Lit) -> bool {
        self.circuit.latches[latch(lit)].initial != lit.is_negated()
    }

    fn has_start(&self, cube: &Cube) -> bool {
        cube.iter().all(|lit| self.is_initial(*lit))
    }

    /// What must be true before a move, for a literal of a latch to be true after it.
    fn before(&self, position: usize, lit: Lit) -> Lit {
        let next = &self.circuit.moves[position].next;
        next.iter()
            .find(|(changed, _)| *changed == latch(lit))
            .map_or(lit, |(_, value)| value.equals(!lit.is_negated()))
    }

    fn demands(&self, position: usize, cube: &Cube) -> Vec<Lit> {
        let guard = self.circuit.moves[position].guard;
        [guard].into_iter().chain(cube.iter().map(|lit| self.before(position, *lit))).collect()
    }

    /// The states around the one that the solver has found, in which its inputs make all `demands` true too.
    fn obligation(&self, demands: Vec<Lit>, onward: Option<(usize, usize)>) -> Obligation {
        let reasons = self.circuit.aig.justify(demands, |lit| self.solver.value(lit));
        let (cube, inputs): (Cube, Vec<Lit>) = reasons.iter().partition(|lit| self.circuit.latch(lit.node()).is_some());
        Obligation {
            cube,
            inputs: inputs.iter().filter(|lit| !lit.is_negated()).map(|lit| lit.node()).collect(),
            onward,
        }
    }

    /// Whether a move leads into a cube from outside it, in the frame before `level`.
    fn entry(&mut self, cube: &Cube, level: usize) -> Result<Entry, Exhausted> {
        let outside = self.solver.switch();
        self.solver.add(&Vec::from_iter(cube.iter().map(|lit| !*lit).chain([!outside])));
        let mut needed = vec![false; cube.len()];
        let mut open = None;
        let frame = self.frames.get(level - 1).map_or(Lit::TRUE, |frame| frame.switch);
        for position in BTreeSet::from_iter(cube.iter().flat_map(|lit| &self.writers[latch(*lit)]).copied()) {
            let demands = self.demands(position, cube);
            if self.solver.solve(&[&[frame, outside], &demands[..]].concat())? {
                open = Some(position);
                break;
            }
            needed.iter_mut().zip(&demands[1..]).for_each(|(needed, demand)| *needed |= self.solver.is_needed(*demand));
        }
        self.solver.add(&[!outside]);
        if let Some(position) = open {
            return Ok(Entry::Open(position));
        }
        let mut larger = Cube::from_iter(cube.iter().zip(needed).filter(|(_, needed)| *needed).map(|(lit, _)| *lit));
        if self.has_start(&larger) {
            larger.extend(cube.iter().find(|lit| !self.is_initial(**lit)));
            larger.sort_unstable();
        }
        Ok(Entry::Closed(larger))
    }

    /// A larger cube than this one that is closed, if dropping what a state that leads into it lacks gives one. The
    /// literals in `kept` must stay.
    fn closed(
        &mut self,
        mut cube: Cube,
        level: usize,
        kept: &[Lit],
        may_nest: bool,
    ) -> Result<Option<Cube>, Exhausted> {
        let mut obstacles = 0;
        while !self.has_start(&cube) {
            let position = match self.entry(&cube, level)? {
                Entry::Closed(larger) => return Ok(Some(larger)),
                Entry::Open(position) => position,
            };
            let shared = Cube::from_iter(cube.iter().copied().filter(|lit| self.solver.value(*lit)));
            let obstacle = self.obligation(self.demands(position, &cube), None).cube;
            if may_nest
                && obstacles < MAX_OBSTACLES
                && level > 1
                && !self.has_start(&obstacle)
                && let Entry::Closed(larger) = self.entry(&obstacle, level - 1)?
            {
                obstacles += 1;
                self.learn(larger, level - 1, false)?;
            } else if cube.iter().any(|lit| kept.contains(lit) && !shared.contains(lit)) {
                break;
            } else {
                cube = shared;
            }
        }
        Ok(None)
    }

    /// Makes a closed cube as large as it can, and rules it out in as many frames as it can. Returns the last of those.
    fn learn(&mut self, mut cube: Cube, mut level: usize, may_nest: bool) -> Result<usize, Exhausted> {
        let mut order = cube.clone();
        order.sort_by_key(|lit| self.activity[latch(*lit)]);
        let mut kept = Vec::new();
        for lit in order {
            if cube.contains(&lit) {
                let rest = cube.iter().copied().filter(|other| *other != lit).collect();
                match self.closed(rest, level, &kept, may_nest)? {
                    Some(larger) => cube = larger,
                    None => kept.push(lit),
                }
            }
        }
        while level < self.frames.len() - 1 && matches!(self.entry(&cube, level + 1)?, Entry::Closed(_)) {
            level += 1;
        }
        cube.iter().for_each(|lit| self.activity[latch(*lit)] += 1);
        self.rule_out(cube, level);
        Ok(level)
    }

    fn rule_out(&mut self, cube: Cube, level: usize) {
        let earlier = self.frames.iter_mut().take(level.saturating_add(1));
        earlier.for_each(|frame| frame.cubes.retain(|other| !includes(&cube, other)));
        let (switch, cubes) =
            self.frames.get_mut(level).map_or((Lit::TRUE, &mut self.never), |frame| (frame.switch, &mut frame.cubes));
        self.solver.add(&Vec::from_iter(cube.iter().map(|lit| !*lit).chain([!switch])));
        cubes.push(cube);
    }

    /// Rules some states out in the last frame, or else finds a run to them.
    fn refute(&mut self, first: Obligation) -> Result<Option<Trace>, Exhausted> {
        let last = self.frames.len() - 1;
        let mut obligations = vec![first];
        let mut pending = BinaryHeap::from([(Reverse(last), 0)]);
        while let Some((Reverse(level), number)) = pending.pop() {
            let cube = obligations[number].cube.clone();
            if self.has_start(&cube) {
                let (mut trace, mut obligation) = (Trace::default(), &obligations[number]);
                while let Some((position, next)) = obligation.onward {
                    trace.moves.push((position, obligation.inputs.clone()));
                    obligation = &obligations[next];
                }
                return Ok(Some(Trace { last: obligation.inputs.clone(), ..trace }));
            }
            // A clause that is cut to fit the first frames may hold for a billion moves of a counter, and then fail.
            if self.never.iter().any(|known| includes(known, &cube)) {
                continue;
            } else if let Entry::Closed(larger) = self.entry(&cube, FOR_GOOD)? {
                self.learn(larger, FOR_GOOD, false)?;
                continue;
            }
            let is_known = |frame: &Frame| frame.cubes.iter().any(|known| includes(known, &cube));
            let reached = match self.frames[level..].iter().rposition(is_known) {
                Some(later) => level + later,
                None => match self.entry(&cube, level)? {
                    Entry::Closed(larger) => self.learn(larger, level, true)?,
                    Entry::Open(position) => {
                        obligations.push(self.obligation(self.demands(position, &cube), Some((position, number))));
                        pending.extend([(Reverse(level), number), (Reverse(level - 1), obligations.len() - 1)]);
                        continue;
                    }
                },
            };
            pending.extend((reached < last).then_some((Reverse(reached + 1), number)));
        }
        Ok(None)
    }

    /// Moves each cube on to the next frame if it can. A frame that is left empty equals the next, and so is inductive.
    fn propagate(&mut self) -> Result<Option<Invariant>, Exhausted> {
        for level in 1..self.frames.len() - 1 {
            for cube in self.frames[level].cubes.clone() {
                if self.frames[level].cubes.contains(&cube)
                    && let Entry::Closed(larger) = self.entry(&cube, level + 1)?
                {
                    self.rule_out(larger, level + 1);
                }
            }
            if self.frames[level].cubes.is_empty() {
                let clause = |cube: &Cube| cube.iter().map(|lit| (latch(*lit), lit.is_negated())).collect();
                let cubes = self.frames[level..].iter().flat_map(|frame| &frame.cubes).chain(&self.never);
                return Ok(Some(Invariant::Clauses(cubes.map(clause).collect())));
            }
        }
        Ok(None)
    }
}
