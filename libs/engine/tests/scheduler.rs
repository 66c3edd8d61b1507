//! Tasks, on a clock that moves by a millisecond with each event that is sent.

use std::cell::Cell;

use waterbear_engine::{Fault, Observer, Scheduler, Sent, Time, Timing};
use waterbear_sketch::{Log, configure, plant, send, start};

const MILLISECOND: u64 = 1_000_000;

struct Ticking<'a>(&'a Cell<u64>, Log);

impl Observer for Ticking<'_> {
    fn sent(&mut self, event: &Sent) {
        self.0.set(self.0.get() + MILLISECOND);
        self.1.sent(event);
    }

    fn fault(&mut self, fault: Fault) {
        self.1.fault(fault);
    }
}

/// A slow task of seven events and a fast one of two, until the slow one has run once and the fast one twice.
fn play(fast_period: &str) -> (Vec<String>, Vec<Timing>) {
    let plant = plant(&format!(
        "system
use Slow: E_DELAY, Fast: E_CYCLE, F: E_MERGE, A: E_MERGE, B: E_MERGE, C: E_MERGE, D: E_MERGE, E: E_MERGE, G: E_MERGE
set Slow.DT := T#1ms
set Fast.DT := T#5ms
wire Fast.EO > F.EI1, Slow.EO > A.EI1, A.EO > B.EI1, B.EO > C.EI1, C.EO > D.EI1, D.EO > E.EI1, E.EO > G.EI1\n
manifest
[[task]]\nsource = 'Slow.EO'\nperiod = '20ms'
[[task]]\nsource = 'Fast.EO'\nperiod = '{fast_period}'"
    ));
    let (mut machine, clock) = (start(&configure(&plant, "").accelerated()), Cell::new(MILLISECOND));
    ["Slow.START", "Fast.START"].iter().for_each(|event| drop(send(&plant, &mut machine, event)));
    let mut scheduler = Scheduler::new(plant.policy.tasks.clone(), || Time(clock.get()));
    let mut observer = Ticking(&clock, Log::default());
    (0..2).for_each(|_| scheduler.advance(&mut machine, &mut observer));
    assert_eq!(machine.events_lost(), 0);
    (observer.1.0, scheduler.timings().map(|(_, timing)| timing).collect())
}

#[test]
fn the_shorter_period_interrupts_between_two_activations() {
    let (log, timings) = play("5ms");
    let order = ["Slow", "A", "B", "C", "Fast", "F", "D", "E", "G", "Fast", "F"];
    assert_eq!(log, order.map(|block| format!("{block}.EO")));
    let in_milliseconds =
        |timing: &Timing| (timing.runs, timing.worst_execution / MILLISECOND, timing.worst_response / MILLISECOND);
    assert_eq!(timings.iter().map(in_milliseconds).collect::<Vec<_>>(), [(2, 2, 2), (1, 7, 9)]);
}

#[test]
fn the_longer_period_waits() {
    let order = ["Slow", "A", "B", "C", "D", "E", "G", "Fast", "F", "Fast", "F"];
    assert_eq!(play("30ms").0, order.map(|block| format!("{block}.EO")));
}

#[test]
fn a_missed_deadline_is_counted_and_reported() {
    let (log, timings) = play("1ms");
    assert_eq!([timings[0].misses, timings[1].misses], [2, 0]);
    assert_eq!(log[6], "fault App.Fast.EO: its task missed its deadline, and ended 2ms after it was due");
}
