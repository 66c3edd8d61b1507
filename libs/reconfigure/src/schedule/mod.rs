//! Whether each task keeps its deadline during a migration, and the order of operations that does most for that.
//!
//! The equations are 4.5 to 4.15 of Prenzel's dissertation: rate-monotonic tasks, and a priority ceiling on each block.

mod analysis;
mod costs;
mod optimiser;

use waterbear_engine::Time;

pub(crate) use self::analysis::arrange;
pub use self::optimiser::{Problem, Suspension};

/// Where a task's execution time comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// The manifest declares the time for the task, or for the task's blocks.
    Declared,
    /// The time was measured on the running plant.
    Measured,
    /// The time is a sum over the task's blocks, with a default for each that has none declared.
    Estimated,
}

/// One task's times during a migration, which say whether it keeps its deadline.
#[derive(Clone, Debug, PartialEq)]
pub struct TaskLoad {
    /// The device that runs the task.
    pub device: String,
    /// The full name of the timer event that starts the task.
    pub source: String,
    /// The time between two starts of the task, which is also its deadline.
    pub period: Time,
    /// The longest time that one run of the task takes.
    pub execution: Time,
    /// Where the execution time comes from.
    pub basis: Basis,
    /// For how long less urgent tasks can occupy blocks that this task needs.
    pub block_blocking: Time,
    /// For how long the migration keeps the task from running.
    pub change_blocking: Time,
    /// What `change_blocking` would be, had the operations been left in the heuristic order.
    pub heuristic_blocking: Time,
    /// The time that the task has to spare, in nanoseconds. It keeps its deadline if this is not negative.
    pub laxity: f64,
}

/// What a migration means for the deadline of each task.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Schedule {
    /// Each device's tasks, the most urgent first.
    pub tasks: Vec<TaskLoad>,
    /// Whether it is known that no other order of the operations is better.
    pub optimal: bool,
}

/// Equation 4.14, in nanoseconds, for each task of one device. They are in the order of their urgency.
fn set_laxities(tasks: &mut [TaskLoad]) {
    let mut preemption = 0.0;
    for (count, task) in (1..).map(f64::from).zip(tasks) {
        let (period, execution) = (task.period.0 as f64, task.execution.0 as f64);
        let bound = count * (count.recip().exp2() - 1.0);
        task.laxity =
            period * (bound - preemption) - execution - task.block_blocking.0 as f64 - task.change_blocking.0 as f64;
        preemption += execution / period;
    }
}

impl Schedule {
    /// The same schedule, for tasks that have by now been measured to take this long, if that is longer.
    pub fn remeasured(mut self, measured: impl Fn(&str) -> Option<u64>) -> Schedule {
        for task in self.tasks.iter_mut().filter(|task| task.basis != Basis::Declared) {
            if let Some(time) = measured(&task.source).filter(|time| *time > task.execution.0) {
                (task.execution, task.basis) = (Time(time), Basis::Measured);
            }
        }
        self.tasks.chunk_by_mut(|a, b| a.device == b.device).for_each(set_laxities);
        self
    }

    /// What is wrong with the task that has the least laxity, if that is negative.
    pub fn missed(&self) -> Option<String> {
        let task = self.tasks.iter().filter(|task| task.laxity < 0.0).min_by(|a, b| a.laxity.total_cmp(&b.laxity))?;
        let basis = format!("{:?}", task.basis).to_lowercase();
        Some(format!(
            "task {} could miss its deadline: its laxity is {:.2} µs, with a period of {}, an execution time of {} ({basis}) \
             and {} of blocking by the change",
            task.source,
            task.laxity / 1e3,
            task.period,
            task.execution,
            task.change_blocking
        ))
    }
}
