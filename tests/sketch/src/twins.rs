//! Holds native code to what the interpreter does.

use std::sync::Arc;

use waterbear_engine::{Effort, Fault, Intervention, Machine, Observer, Progress, Sent, Time};
use waterbear_plant::{Configuration, Plant};

use crate::{Log, start, stimulus};

/// Hears of faults, goals and interventions. Unless it also watches events, native code passes those on by itself.
#[derive(Default)]
struct Witness {
    watches: bool,
    log: Log,
    interventions: Vec<String>,
}

impl Observer for Witness {
    fn watching(&self) -> bool {
        self.watches
    }

    fn sent(&mut self, event: &Sent) {
        self.log.sent(event);
    }

    fn fault(&mut self, fault: Fault) {
        self.log.fault(fault);
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        self.log.goal(time, name, violated);
    }

    fn intervened(&mut self, time: Time, intervention: Intervention) {
        self.interventions.push(format!("{intervention:?} at {time}"));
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

fn run(machine: &mut Machine, watches: bool, begin: &impl Fn(&mut Machine, &mut Witness)) -> Witness {
    let mut witness = Witness { watches, ..Witness::default() };
    begin(machine, &mut witness);
    assert_eq!(machine.run(10_000_000, &mut witness), Progress::Idle);
    witness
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
        self.compare(line, |machine, witness| machine.stimulate(&stimulus, witness))
    }

    /// As [`Self::send`], for letting the time pass.
    pub fn wait(&mut self, until: Time) -> Result<Vec<String>, String> {
        self.compare(&format!("waiting until {until}"), |machine, witness| {
            while machine.advance(until, witness) == Progress::Busy {
                machine.run(10_000_000, witness);
            }
        })
    }

    fn compare(&mut self, line: &str, begin: impl Fn(&mut Machine, &mut Witness)) -> Result<Vec<String>, String> {
        let Witness { log: Log(expected), interventions, .. } = run(&mut self.interpreted, true, &begin);
        let watched = run(&mut self.watched, true, &begin);
        let unwatched = self.unwatched.each_mut().map(|machine| run(machine, false, &begin));
        if let Some(other) = unwatched.iter().chain([&watched]).find(|other| other.interventions != interventions) {
            return Err(format!("after {line}, expected {interventions:?}, but got {:?}", other.interventions));
        }
        let (watched, heard) = (watched.log.0, unwatched.map(|witness| witness.log.0));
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
