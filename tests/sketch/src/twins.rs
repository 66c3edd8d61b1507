//! Holds native code to what the interpreter does.

use std::sync::Arc;

use waterbear_engine::{Effort, Fault, Machine, Observer, Progress, Stimulus, Time};
use waterbear_plant::{Configuration, Plant};

use crate::{Log, start, stimulus};

/// Hears of faults and goals but not of events, so native code passes those on by itself.
#[derive(Default)]
struct Unwatching(Log);

impl Observer for Unwatching {
    fn watching(&self) -> bool {
        false
    }

    fn fault(&mut self, fault: Fault) {
        self.0.fault(fault);
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        self.0.goal(time, name, violated);
    }
}

/// One configuration, interpreted, and as native code with and without someone watching.
pub struct Twins {
    /// The machine that the interpreter runs, which the others must agree with.
    pub interpreted: Machine,
    /// The machine that runs native code with an observer of every event.
    pub watched: Machine,
    /// One for each effort.
    unwatched: [Machine; 2],
}

fn run<O: Observer + Default>(machine: &mut Machine, stimulus: &Stimulus) -> O {
    let mut observer = O::default();
    machine.stimulate(stimulus, &mut observer);
    assert_eq!(machine.run(10_000_000, &mut observer), Progress::Idle);
    observer
}

/// Processors differ in which NaN an operation gives.
fn same_word(a: u64, b: u64) -> bool {
    a == b || (f64::from_bits(a).is_nan() && f64::from_bits(b).is_nan() && (a ^ b) << 1 == 0)
}

impl Twins {
    /// Starts all machines for a configuration.
    pub fn start(configuration: Configuration) -> Twins {
        let interpreted = start(&configuration);
        let unwatched = [Effort::Quick, Effort::Thorough].map(|effort| {
            let mut configuration = configuration.clone();
            Arc::make_mut(&mut configuration.program).accelerate(effort);
            start(&configuration)
        });
        Twins { interpreted, watched: unwatched[0].clone(), unwatched }
    }

    /// Sends a line to every machine as [`crate::send`] does, and fails if the machines differ afterwards.
    pub fn send(&mut self, plant: &Plant, line: &str) -> Result<Vec<String>, String> {
        let stimulus = stimulus(plant, line);
        let Log(expected) = run(&mut self.interpreted, &stimulus);
        let Log(watched) = run(&mut self.watched, &stimulus);
        let heard = self.unwatched.each_mut().map(|machine| run::<Unwatching>(machine, &stimulus).0.0);
        let notable = |line: &&String| line.starts_with("fault ") || line.starts_with("violated ");
        if watched != expected
            || !heard.iter().all(|events| events.iter().filter(notable).eq(expected.iter().filter(notable)))
        {
            return Err(format!("after {line}, expected {expected:?}, but got {watched:?}, and unwatched {heard:?}"));
        }
        for machine in self.unwatched.iter().chain([&self.watched]) {
            let (actual, right) = (machine.memory(), self.interpreted.memory());
            if let Some(at) = (0..actual.len()).find(|at| !same_word(actual[*at], right[*at])) {
                return Err(format!("after {line}, word {at} is {:#x}, not {:#x}", actual[at], right[at]));
            } else if machine.counters() != self.interpreted.counters() {
                return Err(format!("after {line}: {:?}, not {:?}", machine.counters(), self.interpreted.counters()));
            }
        }
        Ok(expected)
    }
}
