//! The resilience that a strategy is predicted to lose: the time, of the next ten seconds, that is not production.

use std::sync::Arc;

use waterbear_engine::{Delivery, Machine, Observer, Progress, Sent, Time};
use waterbear_model::Port;

use crate::change::Change;
use crate::configuration::Configuration;
use crate::merit::{Gauge, Merit};
use crate::plant::Plant;

/// The time over which a loss of resilience is predicted: ten seconds.
pub const HORIZON: Time = Time(10_000_000_000);
/// A run ends early after this many events, and the rest is taken to be like it.
const MAX_EVENTS: u64 = 50_000;
/// Two predictions that differ by fewer seconds are the same.
const TOLERANCE: f64 = 0.05;

#[derive(Default)]
struct Run {
    product: Option<Port>,
    parts: u64,
    /// For how long it ran, and for how much of that a goal was violated.
    length: u64,
    violated: u64,
}

impl Observer for Run {
    fn sent(&mut self, event: &Sent) {
        self.parts += u64::from(Some(event.port) == self.product);
    }
}

impl Run {
    /// The plant is left to itself: its timers fire, and its equipment confirms each request at once.
    fn play(&mut self, machine: &mut Machine) {
        let (start, delivered) = (machine.now().0, machine.counters().delivered);
        while self.length < HORIZON.0 && machine.counters().delivered - delivered < MAX_EVENTS {
            let stuck = machine.run(MAX_EVENTS, self) == Progress::Busy;
            let violated = stuck || machine.goals().any(|(_, violated)| violated);
            let end = Time(start.saturating_add(HORIZON.0));
            let idle = stuck || machine.advance(end, self) == Progress::Idle;
            let length = if idle { HORIZON.0 } else { machine.now().0 - start };
            self.violated += if violated { length - self.length } else { 0 };
            self.length = length;
        }
    }

    fn rate(&self) -> f64 {
        self.parts as f64 / self.length.max(1) as f64
    }
}

/// A machine that goes on from this memory, at the moment that its first timer is due.
fn resumed(configuration: &Configuration, memory: Vec<u64>) -> Option<Machine> {
    let now = Machine::resume(configuration.program.clone(), memory.clone(), Time(0))?.next_deadline();
    Machine::resume(configuration.program.clone(), memory, now.unwrap_or_default())
}

/// The predicted loss, in seconds, of a switch between two configurations of all devices. Time is lost while a goal is
/// violated, and by as much as the parts of the first figure of merit that counts any come more slowly than from a
/// plant that has just started. `present` is the plant's memory; without it, the plant has just started.
pub fn enforced_loss(plant: &Plant, [old, new]: [&Configuration; 2], present: Option<Vec<u64>>) -> f64 {
    let [old, new] = &[old, new].map(|configuration| {
        let mut connected = configuration.clone();
        Arc::make_mut(&mut connected.program).connect(Delivery::Everything);
        connected
    });
    let counted = |merit: &Merit| if let Gauge::Rate { event, .. } = merit.gauge { Some(event) } else { None };
    let product = plant.policy.merits.iter().find_map(counted);
    let [mut healthy, mut adapted] = [(); 2].map(|()| Run { product, ..Run::default() });
    let mut fresh = Machine::new(old.program.clone());
    fresh.start(None, &mut ());
    fresh.run(MAX_EVENTS, &mut ());
    let mut machine = present.and_then(|memory| resumed(old, memory)).unwrap_or_else(|| fresh.clone());
    Change::between(old, new).apply(&mut machine, &mut adapted);
    adapted.play(&mut machine);
    if product.is_some() {
        healthy.play(&mut fresh);
    }
    let output = if healthy.parts == 0 { 1.0 } else { (adapted.rate() / healthy.rate()).min(1.0) };
    let kept = 1.0 - adapted.violated as f64 / adapted.length.max(1) as f64;
    HORIZON.seconds() * (1.0 - output.min(kept))
}

/// By how many seconds a switch is predicted to lose more than doing nothing, or 0.
pub fn excess_loss(plant: &Plant, [old, new]: [&Configuration; 2], present: Vec<u64>) -> f64 {
    let [idle, adapted] =
        [old, new].map(|configuration| enforced_loss(plant, [old, configuration], Some(present.clone())));
    Some(adapted - idle).filter(|excess| *excess > TOLERANCE).unwrap_or(0.0)
}

impl Plant {
    /// The predicted loss, in seconds, under the plant's arrangement. `normal` is the same project with all its
    /// devices. Time is lost by as much as the line is slower, or else by the part of the movable blocks that nobody
    /// runs.
    pub fn arranged_loss(&self, normal: &Plant) -> f64 {
        let rate = |plant: &Plant| {
            plant.line.as_ref().map_or(1.0, |(line, routes)| line.rate(routes, &plant.arrangement.absent))
        };
        let blocks: Vec<_> = self.movables.iter().flat_map(|movable| &movable.blocks).collect();
        let down = blocks.iter().filter(|block| self.is_absent(self.flat().device_of(***block))).count();
        let running = 1.0 - down as f64 / blocks.len().max(1) as f64;
        HORIZON.seconds() * (1.0 - (rate(self) / rate(normal)).min(running))
    }
}
