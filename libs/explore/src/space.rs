//! Breadth-first exploration of the states that a [`Model`] can reach. The result is the same on any number of threads.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use foldhash::fast::FixedState;
use indexmap::IndexSet;
use waterbear_engine::{Machine, Time};
use waterbear_model::{Port, PortKind};

use crate::graph::{Graph, NONE};
use crate::grounds::Obstacle;
use crate::lens::{Mark, Recorder};
use crate::limits::Limits;
use crate::model::{Data, Model, Queues};
use crate::point::{DUE, NOW, Point};
use crate::stepper::{CUT, Stop};
use crate::store::Store;
use crate::walker::{Outcome, Walker};

/// The most states of a model with a ramp. It has every history of a number, so only a short search can find anything.
const RAMP_STATES: usize = 500;
/// About how many steps the threads take between two merges, and the fewest that are worth a thread.
const BATCH_STEPS: usize = 1 << 16;
const THREAD_STEPS: usize = 1 << 9;
/// The watch of the limits can end a search after every so many states.
const WATCHED_STATES: u32 = 32;
/// Room for the deepest nesting of code that the stated limits allow.
const STACK_BYTES: usize = 64 << 20;

pub(crate) type Chains = IndexSet<Vec<Mark>, FixedState>;

/// The state space that a verdict is from.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// The number of states that were found.
    pub states: usize,
    /// The memory that the search took, in bytes.
    pub bytes: usize,
    /// The number of blocks in the model.
    pub blocks: usize,
    /// How much of the blocks' data the model had.
    pub data: Data,
    /// Whether timers fired by their durations, if there were any.
    pub timed: Option<bool>,
}

/// Where a chain starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// With the plant's cold start.
    ColdStart,
    /// In the state of the running plant.
    Present,
    /// By switching over in this state of the old configuration.
    Switch(u32),
    /// With a step from another state.
    Step {
        /// The number of that state.
        from: u32,
        /// The number of the step.
        step: u32,
    },
}

#[derive(Clone, Copy)]
pub struct Label {
    pub step: u32,
    /// A position in [`Space::chains`].
    pub chain: u32,
}

/// An outcome on its way from a thread into the space.
struct Arrival {
    from: u32,
    /// Its chain is a position among the thread's.
    label: Label,
    /// The state's number if it had one when the batch began, and else its hash and its bytes.
    to: Result<u32, (u64, Range<usize>)>,
    stop: Stop,
}

struct Worker<'a> {
    walker: Walker<'a>,
    harvest: Harvest,
}

#[derive(Default)]
struct Harvest {
    chains: Chains,
    /// The position that each of those has in the space.
    merged: Vec<u32>,
    arrivals: Vec<Arrival>,
    bytes: Vec<u8>,
    failure: Option<Obstacle>,
}

impl Harvest {
    fn add(&mut self, from: u32, Outcome { step, state, chain, stop }: Outcome, known: &Store, all: bool) {
        let (hash, seen) = (Store::hash(state), self.chains.get_index_of(chain));
        let to = known.find(hash, state).ok_or_else(|| {
            self.bytes.extend(state);
            (hash, self.bytes.len() - state.len()..self.bytes.len())
        });
        if all || to.is_err() || seen.is_none() {
            let chain = seen.unwrap_or_else(|| self.chains.insert_full(chain.to_vec()).0) as u32;
            self.arrivals.push(Arrival { from, label: Label { step, chain }, to, stop });
        }
    }
}

impl Worker<'_> {
    /// Collects the successors of some states. `go_on` is asked now and then, since slow chains can make that take
    /// minutes.
    fn expand(&mut self, states: Range<u32>, known: &Store, all: bool, go_on: &impl Fn() -> Result<(), Obstacle>) {
        let Worker { walker, harvest } = self;
        let mut expand = |from: u32| {
            if from.is_multiple_of(WATCHED_STATES) {
                go_on()?;
            }
            walker.successors(known.get(from), |outcome| harvest.add(from, outcome, known, all))
        };
        harvest.failure = states.into_iter().try_for_each(&mut expand).err();
    }
}

/// The states of a model that have been reached, numbered in the order in which they were found.
pub struct Space<'a> {
    /// The model that is explored.
    pub model: &'a Model,
    /// The bounds on the search.
    pub limits: &'a Limits,
    keeps_edges: bool,
    workers: Vec<Worker<'a>>,
    states: Store,
    /// The state and the step by which each state was first reached. For a root, [`NONE`] and its position in `roots`.
    parents: Vec<(u32, u32)>,
    /// The chains that start in no state, and those of restarts, each with its position in `chains` and the state that
    /// it leads to. A restart is no edge, since nobody can count on one to get a plant going again.
    pub roots: Vec<(Origin, u32, u32)>,
    restarts: HashSet<(u32, u32), FixedState>,
    /// The steps between the states. The graph and the labels are empty unless edges are kept.
    pub graph: Graph,
    /// The step and the chain of each edge.
    pub labels: Vec<Label>,
    /// Each different chain that was seen, as the lens has marked it.
    pub chains: Chains,
    /// Where each chain was first seen, which is at the end of a shortest run.
    pub firsts: Vec<Origin>,
    chain_bytes: usize,
    /// The states in the middle of a chain, each with the number of cuts before it.
    busy: HashMap<u32, u64, FixedState>,
    /// A chain that a device would give up on.
    pub runaway: Option<Origin>,
    /// The states that [`Self::explore_to_the_limit`] has found, but has taken no step from.
    pub frontier: Range<u32>,
}

impl<'a> Space<'a> {
    /// Makes a space with no states. Only with `keeps_edges` does it have a graph.
    pub fn new(model: &'a Model, limits: &'a Limits, keeps_edges: bool) -> Space<'a> {
        let (workers, states, parents, roots, graph, labels, chains, firsts, chain_bytes, busy, runaway) =
            Default::default();
        Space {
            model,
            limits,
            keeps_edges,
            workers,
            states,
            parents,
            roots,
            restarts: HashSet::default(),
            graph,
            labels,
            chains,
            firsts,
            chain_bytes,
            busy,
            runaway,
            frontier: 0..0,
        }
    }

    /// Whether there is no state.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of states.
    pub fn len(&self) -> usize {
        self.states.len()
    }

    /// The memory that the space takes.
    pub fn bytes(&self) -> usize {
        self.states.bytes()
            + 8 * (self.parents.len() + self.labels.len())
            + self.graph.bytes()
            + self.chain_bytes
            + 24 * self.busy.len()
    }

    /// The size of the space, and the kind of its model.
    pub fn extent(&self) -> Extent {
        let Model { kept, data, timed, slice, .. } = self.model;
        let blocks = kept.iter().filter(|is_kept| **is_kept).count();
        let timed = (!slice.timers.is_empty()).then_some(*timed && !self.model.blurs_time);
        Extent { states: self.len(), bytes: self.bytes(), blocks, data: *data, timed }
    }

    /// Whether a state is in the middle of a chain.
    pub fn is_busy(&self, state: u32) -> bool {
        self.busy.contains_key(&state)
    }

    /// Unpacks the state with this number.
    pub fn point(&self, state: u32) -> Point {
        Point::of(self.model, self.states.get(state))
    }

    /// Puts `machine` into a state.
    pub fn load(&self, state: u32, machine: &mut Machine) {
        self.point(state).put(self.model, machine);
    }

    fn is_crowded(&self) -> bool {
        self.first_with(&Mark::Crowded).is_some()
    }

    /// Whether the way in which it treats lanes may have given it runs that the plant cannot make.
    pub fn has_extra_runs(&self) -> bool {
        self.model.loosened || !matches!(self.model.queues, Queues::Bounded(_)) && self.is_crowded()
    }

    /// Whether that may have cost it runs that the plant can make.
    pub fn lacks_runs(&self) -> bool {
        matches!(self.model.queues, Queues::Bounded(_)) && self.is_crowded()
    }

    /// A pin that is read, and whose value is not always the equipment's.
    pub fn inhibited(&self) -> Option<Obstacle> {
        let pin = self.model.gated.iter().find(|pin| self.first_with(&Mark::Unwritten(**pin)).is_some())?;
        Some(Obstacle::Inhibited(self.model.program.flat().block(*pin).name.clone()))
    }

    /// Whether a chain can come back to a state that it has been in. It needs all edges.
    pub fn goes_round(&self) -> bool {
        let components = (!self.busy.is_empty()).then(|| self.graph.components(|state| self.is_busy(state)));
        components.is_some_and(|components| self.busy.keys().any(|state| components.is_on_cycle(&self.graph, *state)))
    }

    /// Whether a step that the plant takes by itself can break an assumption.
    pub fn is_contradicted(&self) -> bool {
        self.workers.iter().any(|worker| worker.walker.contradicted)
    }

    /// The packed states, by their numbers.
    pub fn into_states(self) -> Store {
        self.states
    }

    /// The marks of an edge's chain.
    pub fn chain(&self, edge: usize) -> &[Mark] {
        &self.chains[self.labels[edge].chain as usize]
    }

    /// The chains of the cold start, and of each switch and restart.
    pub fn first_chains(&self) -> impl Iterator<Item = &[Mark]> {
        self.roots.iter().map(|root| &self.chains[root.1 as usize][..])
    }

    fn hire(&mut self, count: usize) -> Vec<Worker<'a>> {
        let (mut workers, (model, limit)) = (std::mem::take(&mut self.workers), (self.model, self.limits.chain));
        let count = workers.len().max(count);
        workers.resize_with(count, || Worker { walker: Walker::new(model, limit), harvest: Harvest::default() });
        workers
    }

    /// Lets the chain that `begin` starts run on, and adds the state after it. `begin` may exchange the machine. The
    /// timers of the `earlier` state go on running.
    pub fn enter(
        &mut self,
        origin: Origin,
        earlier: Option<(&Model, &Point)>,
        begin: impl FnMut(&mut Machine, &mut Recorder),
    ) -> Result<u32, Obstacle> {
        let mut workers = self.hire(1);
        let Worker { walker, harvest } = &mut workers[0];
        harvest.failure = walker.enter(earlier, begin, |outcome| harvest.add(NONE, outcome, &self.states, true)).err();
        self.merge(harvest, Some(origin), &|_| false)?;
        self.workers = workers;
        self.limits.check(self.len(), 0, self.bytes())?;
        Ok(self.roots.last().map_or(0, |root| root.2))
    }

    /// Adds the state after the cold start of one device, or of all.
    pub fn start(&mut self, device: Option<&str>) -> Result<u32, Obstacle> {
        self.enter(Origin::ColdStart, None, |machine, recorder| {
            recorder.pause(machine.memory());
            machine.start(device, recorder);
        })
    }

    /// Adds the state that a running machine is in.
    pub fn resume(&mut self, memory: Vec<u64>) -> Result<u32, Obstacle> {
        let present = Machine::resume(self.model.program.clone(), from_now(self.model, memory), Time(0));
        let present = present.ok_or("the device's state does not fit its configuration")?;
        self.enter(Origin::Present, None, |machine, _| {
            machine.clone_from(&present);
            machine.rewind(NOW);
        })
    }

    /// Adds every state that those already here lead to, but stops at a chain that is `sought`.
    pub fn explore(&mut self, sought: &dyn Fn(&[Mark]) -> bool) -> Result<(), Obstacle> {
        let (steps, mut next) = (self.model.steps.len().max(1), 0);
        let mut found = self.chains.iter().any(|chain| sought(chain));
        let has_ramp = self.model.slice.timers.iter().any(|timer| self.model.program.is_ramp(*timer));
        while next < self.len() && !found {
            let room = self.limits.states.saturating_sub(self.len()).clamp(4 * THREAD_STEPS, BATCH_STEPS);
            let size = (self.len() - next).min(if has_ramp { 1 } else { room.div_ceil(steps) });
            let threads = (size * steps / THREAD_STEPS).min(self.limits.threads).min(size).max(1);
            let share = |at: usize| (next + size * at / threads) as u32..(next + size * (at + 1) / threads) as u32;
            let (mut workers, known, all) = (self.hire(threads), &self.states, self.keeps_edges);
            let bytes = self.bytes();
            let limits = self.limits;
            let go_on = &|| limits.ask_watch(known.len(), bytes);
            std::thread::scope(|scope| {
                let (first, helpers) = workers[..threads].split_at_mut(1);
                for (states, helper) in (1..).map(share).zip(helpers) {
                    let builder = std::thread::Builder::new().stack_size(STACK_BYTES);
                    builder
                        .spawn_scoped(scope, move || helper.expand(states, known, all, go_on))
                        .map_err(|error| error.to_string())?;
                }
                first[0].expand(share(0), known, all, go_on);
                Ok::<(), Obstacle>(())
            })?;
            for worker in &mut workers[..threads] {
                found = found || self.merge(&mut worker.harvest, None, sought)?;
            }
            (self.workers, next) = (workers, next + size);
            self.close_up_to(next as u32);
            if !found {
                self.limits.check(self.len(), self.labels.len(), self.bytes())?;
                if has_ramp && self.len() > RAMP_STATES {
                    return Err(Obstacle::States(RAMP_STATES));
                }
            }
        }
        Ok(())
    }

    /// Adds the states that those already here lead to, as far as the limits allow. It needs all edges.
    pub fn explore_to_the_limit(&mut self) -> Result<(), Obstacle> {
        match self.explore(&|_| false) {
            Err(Obstacle::States(_) | Obstacle::Memory(_)) => {
                self.frontier = self.graph.len() as u32..self.len() as u32;
                self.close_up_to(self.len() as u32);
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn close_up_to(&mut self, state: u32) {
        while self.keeps_edges && self.graph.len() < state as usize {
            self.graph.close();
        }
    }

    /// Returns whether it has stopped at a chain that is `sought`.
    fn merge(
        &mut self,
        harvest: &mut Harvest,
        root: Option<Origin>,
        sought: &dyn Fn(&[Mark]) -> bool,
    ) -> Result<bool, Obstacle> {
        for Arrival { from, label: Label { step, chain }, to, stop } in harvest.arrivals.drain(..) {
            let (origin, marks) = (root.unwrap_or(Origin::Step { from, step }), &harvest.chains[chain as usize]);
            let restarts = root.is_none() && self.model.is_restart(step);
            let (to, new) = to.map_or_else(|(hash, at)| self.states.insert(hash, &harvest.bytes[at]), |to| (to, false));
            if new {
                self.parents.push((from, if root.is_some() { self.roots.len() as u32 } else { step }));
            }
            if chain as usize == harvest.merged.len() {
                let (position, unseen) = self.chains.insert_full(marks.clone());
                harvest.merged.push(position as u32);
                self.firsts.extend(unseen.then_some(origin));
                self.chain_bytes += 64 + size_of_val(&marks[..]) * (1 + usize::from(unseen));
                if sought(marks) {
                    return Ok(true);
                } else if marks.contains(&Mark::Overflow) {
                    self.runaway = Some(origin);
                    return Err(Obstacle::Overflow);
                }
            }
            let chain = harvest.merged[chain as usize];
            if root.is_some() || restarts && self.restarts.insert((chain, to)) {
                self.roots.push((origin, chain, to));
            } else if self.keeps_edges && !restarts {
                self.close_up_to(from);
                self.graph.targets.push(to);
                self.labels.push(Label { step, chain });
            }
            if new && stop != Stop::End {
                self.note_cut(origin, [from, to], stop)?;
            }
        }
        harvest.bytes.clear();
        harvest.failure.take().map_or(Ok(false), Err)
    }

    fn note_cut(&mut self, origin: Origin, [from, to]: [u32; 2], stop: Stop) -> Result<(), Obstacle> {
        let cuts = self.busy.get(&from).copied().unwrap_or(0) + u64::from(stop == Stop::Cut);
        self.busy.insert(to, cuts);
        if self.model.data == Data::Exact && cuts * CUT >= self.limits.chain {
            self.runaway = Some(origin);
            return Err(Obstacle::EndlessChain(self.limits.chain));
        }
        Ok(())
    }

    /// The chain by which a state was first reached.
    pub fn origin(&self, state: u32) -> Origin {
        match self.parents[state as usize] {
            (NONE, root) => self.roots[root as usize].0,
            (from, step) => Origin::Step { from, step },
        }
    }

    /// The first chain that was found to have this mark.
    pub fn first_with(&self, mark: &Mark) -> Option<Origin> {
        self.first_where(|chain| chain.contains(mark))
    }

    /// The first chain that was found whose marks pass a test.
    pub fn first_where(&self, test: impl Fn(&[Mark]) -> bool) -> Option<Origin> {
        self.chains.iter().position(|chain| test(chain)).map(|at| self.firsts[at])
    }

    /// The steps that lead up to and include `last`, and where they begin.
    pub fn path(&self, mut last: Origin) -> (Origin, Vec<u32>) {
        let mut steps = Vec::new();
        while let Origin::Step { from, step } = last {
            steps.push(step);
            last = self.origin(from);
        }
        steps.reverse();
        (last, steps)
    }
}

/// A memory does not say what time it is. So its timers count from the earliest moment that it can be, which is when
/// the first of them to be due was started.
fn from_now(model: &Model, mut memory: Vec<u64>) -> Vec<u64> {
    let program = &model.program;
    if memory.len() == program.memory_words() {
        let word = |timer| memory[program.base(timer) as usize];
        let running: Vec<_> = model.slice.timers.iter().copied().filter(|timer| word(*timer) != 0).collect();
        let duration = |block| match program.clock_duration(block) {
            Some(duration) => duration.0 as i64,
            None => (memory[program.address(Port { block, kind: PortKind::Input, index: 0 }) as usize] as i64).max(0),
        };
        let first = running.iter().map(|timer| (word(*timer), duration(*timer) as u64)).min().unwrap_or_default();
        for word in running.into_iter().map(|timer| program.base(timer) as usize) {
            memory[word] = (memory[word] - first.0).saturating_add(first.1).saturating_add(DUE);
        }
    }
    memory
}
