//! Rate-monotonic scheduling of the chains that timers start.
//!
//! Of two tasks, the one with the shorter period interrupts the other between two activations. Chains that belong to
//! no task come last. Each task has a queue of its own, which takes the machine's place while it runs.

use std::collections::VecDeque;
use std::mem::swap;

use waterbear_model::BlockId;

use super::queue::Queue;
use super::{Machine, Progress};
use crate::clock::Precedence;
use crate::observer::{Fault, FaultKind, Observer, Time};

/// The most events in one chain. A longer one is taken for endless, dropped and reported.
const CHAIN_LIMIT: u64 = 10_000_000;

/// The most clocks that fire at the end of one chain, where no task can interrupt it.
const CLOCKS_IN_A_ROW: u64 = 100_000;

/// A periodic task, which is the chain of events that a timer starts.
#[derive(Clone, Debug)]
pub struct Task {
    /// The task's name, which its faults carry.
    pub name: String,
    /// The timer, each of whose events starts a run.
    pub timer: BlockId,
    /// The task's period. A run must also be over this long after the timer was due.
    pub period: Time,
}

/// What has been measured of a task, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timing {
    /// The number of runs.
    pub runs: u64,
    /// The number of runs that have missed their deadline.
    pub misses: u64,
    /// The execution time of all runs together. It leaves out the time in which other tasks ran.
    pub total_execution: u64,
    /// The longest execution time of one run.
    pub worst_execution: u64,
    /// The longest time from the moment the timer was due to the end of the chain.
    pub worst_response: u64,
}

/// The events of a chain that is not the one running.
#[derive(Default)]
struct Chain {
    queue: Queue,
    carried: VecDeque<u64>,
    inbox: VecDeque<(u32, Vec<u64>)>,
    overflowing: bool,
}

impl Chain {
    fn exchange(&mut self, Machine { state, .. }: &mut Machine) {
        swap(&mut self.queue, &mut state.queue);
        swap(&mut self.carried, &mut state.carried);
        swap(&mut self.inbox, &mut state.inbox);
        swap(&mut self.overflowing, &mut state.overflowing);
    }
}

/// Runs a machine's tasks by the clock `C`, so that one with a shorter period interrupts one with a longer.
pub struct Scheduler<C> {
    /// The most urgent is first.
    tasks: Vec<(Task, Timing, Chain)>,
    clock: C,
}

impl<C: FnMut() -> Time> Scheduler<C> {
    /// Makes a scheduler for these tasks, which reads the time from `clock`.
    pub fn new(tasks: Vec<Task>, clock: C) -> Self {
        let mut scheduler = Scheduler { tasks: Vec::new(), clock };
        scheduler.replace(tasks);
        scheduler
    }

    /// Replaces the tasks, between two chains. A task that keeps its name and period keeps its figures.
    pub fn replace(&mut self, mut tasks: Vec<Task>) {
        tasks.sort_by_key(|task| task.period);
        let entry = |task: Task| {
            let earlier = self.timings().find(|(known, _)| known.name == task.name && known.period == task.period);
            let timing = earlier.map(|(_, timing)| timing).unwrap_or_default();
            (task, timing, Chain::default())
        };
        self.tasks = tasks.into_iter().map(entry).collect();
    }

    /// Drops what has been measured of the tasks that are `outdated`.
    pub fn forget_timings(&mut self, outdated: impl Fn(&Task) -> bool) {
        for (_, timing, _) in self.tasks.iter_mut().filter(|(task, ..)| outdated(task)) {
            *timing = Timing::default();
        }
    }

    /// Runs those of the `count` most urgent tasks that are due.
    pub fn run_urgent(&mut self, count: usize, machine: &mut Machine, observer: &mut impl Observer) {
        self.interrupt(count.min(self.tasks.len()), machine, observer);
    }

    /// Reads the scheduler's clock.
    pub fn now(&mut self) -> Time {
        (self.clock)()
    }

    /// Each task with what has been measured of it, the most urgent first.
    pub fn timings(&self) -> impl Iterator<Item = (&Task, Timing)> {
        self.tasks.iter().map(|(task, timing, _)| (task, *timing))
    }

    /// Runs the queued events to the end, and in between every task that falls due.
    pub fn finish_chain(&mut self, machine: &mut Machine, observer: &mut impl Observer) {
        self.finish(self.tasks.len(), machine, observer);
    }

    /// Runs the tasks that are due. If there is none, it does what [`Machine::advance`] does.
    pub fn advance(&mut self, machine: &mut Machine, observer: &mut impl Observer) {
        let now = self.now();
        machine.state.real_time = now;
        if machine.is_clock_next(now) {
            machine.advance(now, observer);
            return;
        }
        self.interrupt(self.tasks.len(), machine, observer);
        // Other timers get their turn even when a task is always due, but never in place of that task.
        let waiting = (0..self.tasks.len()).filter_map(|rank| self.due(rank, machine, now)).min();
        machine.advance(waiting.map_or(now, |due| Time(due.0.saturating_sub(1))), observer);
    }

    fn due(&self, rank: usize, machine: &Machine, now: Time) -> Option<Time> {
        let timer = self.tasks[rank].0.timer;
        machine.image(timer)[0]
            .checked_sub(1)
            .map(Time)
            .filter(|due| *due <= now && !machine.state.is_held(&machine.program, timer.0))
    }

    /// Returns for how long the tasks above `rank` have interrupted the chain.
    fn finish(&mut self, rank: usize, machine: &mut Machine, observer: &mut impl Observer) -> u64 {
        let (step, mut interrupted) = (if rank == 0 { CHAIN_LIMIT } else { 1 }, 0);
        for _ in 0..CHAIN_LIMIT / step + CLOCKS_IN_A_ROW {
            let is_outermost = rank == self.tasks.len();
            if machine.run(step, observer) == Progress::Idle {
                if is_outermost && machine.ring_clock(Precedence::ChainEnd, observer) {
                    continue;
                }
                return interrupted;
            }
            if step == CHAIN_LIMIT {
                break;
            }
            interrupted += self.interrupt(rank, machine, observer);
        }
        machine.abandon(observer);
        interrupted
    }

    /// Runs each task above `rank` once if it is due, so an overloaded one slows the others but does not stop them.
    fn interrupt(&mut self, rank: usize, machine: &mut Machine, observer: &mut impl Observer) -> u64 {
        let mut spent = 0;
        for urgent in 0..rank {
            let began = self.now();
            let Some(due) = self.due(urgent, machine, began) else { continue };
            self.tasks[urgent].2.exchange(machine);
            machine.state.now = machine.state.now.max(due);
            machine.state.real_time = began;
            machine.expire(self.tasks[urgent].0.timer, observer);
            let interrupted = self.finish(urgent, machine, observer);
            let ended = self.now();
            let (task, timing, chain) = &mut self.tasks[urgent];
            chain.exchange(machine);
            let (elapsed, response) = (ended.0.saturating_sub(began.0), ended.0.saturating_sub(due.0));
            timing.record(elapsed.saturating_sub(interrupted), response);
            if response > task.period.0 {
                timing.misses += 1;
                observer.fault(Fault { time: ended, block: task.name.clone(), kind: FaultKind::Late(Time(response)) });
            }
            spent += elapsed;
        }
        spent
    }
}

impl Timing {
    fn record(&mut self, execution: u64, response: u64) {
        self.runs += 1;
        self.total_execution += execution;
        self.worst_execution = self.worst_execution.max(execution);
        self.worst_response = self.worst_response.max(response);
    }
}
