//! Measures the figures of merit that are this device's, on the engine's thread.

use std::sync::Arc;

use waterbear_engine::{Machine, Sent, Time, json};
use waterbear_model::Port;
use waterbear_plant::{Gauge, Merit};
use waterbear_platform::now_us;
use waterbear_recording::Entry;
use waterbear_resilience::{Curve, Meter};
use waterbear_st::Value;

use crate::admission::Version;
use crate::fence::Fence;

struct Figure {
    name: String,
    gauge: Gauge,
    /// Those that change it.
    events: Vec<Port>,
    meter: Meter,
}

/// Their clock is the fence's, which goes on while the device stands still.
pub(crate) struct Meters {
    figures: Vec<Figure>,
    fence: Arc<Fence>,
    halted: bool,
    /// The figures have not seen the values that this version has begun with.
    fresh: bool,
}

fn level(value: &Value, worst: f64, best: f64) -> f64 {
    let value = json(value);
    (value.as_bool().map(f64::from).or(value.as_f64()).unwrap_or(worst) - worst) / (best - worst)
}

impl Meters {
    pub(crate) fn new(version: &Version, fence: Arc<Fence>) -> Meters {
        let mut meters = Meters { figures: Vec::new(), fence, halted: false, fresh: false };
        meters.follow(version);
        meters
    }

    /// A figure that keeps its name and its period goes on.
    pub(crate) fn follow(&mut self, version: &Version) {
        let (mut known, flat, now) = (std::mem::take(&mut self.figures), version.plant.flat(), self.fence.uptime_us());
        for Merit { name, gauge, .. } in
            version.plant.policy.merits.iter().filter(|merit| merit.device == version.device)
        {
            let events = match *gauge {
                Gauge::Rate { event, .. } => vec![event],
                Gauge::Level { output, .. } => flat.carriers(output).collect(),
                Gauge::Goal(_) => Vec::new(),
            };
            let kept = known.iter().position(|figure| figure.name == *name && figure.gauge.period() == gauge.period());
            let fresh = || Meter::new(now, gauge.period().map(Time::microseconds));
            let mut meter = kept.map_or_else(fresh, |at| known.swap_remove(at).meter);
            meter.halt(now, self.halted);
            self.figures.push(Figure { name: name.clone(), gauge: gauge.clone(), events, meter });
        }
        self.fresh = true;
    }

    /// Between two chains.
    pub(crate) fn attend(&mut self, machine: &Machine, runs: bool) {
        if std::mem::replace(&mut self.halted, !runs) == runs {
            self.figures.iter_mut().for_each(|figure| figure.meter.halt(self.fence.uptime_us(), !runs));
        }
        if std::mem::take(&mut self.fresh) {
            let now = self.fence.uptime_us();
            for Figure { gauge, meter, .. } in &mut self.figures {
                match &*gauge {
                    Gauge::Level { output, worst, best } => {
                        meter.set(now, level(&machine.read(*output), *worst, *best))
                    }
                    Gauge::Goal(name) => meter.set(now, (!machine.goals().any(|goal| goal == (name, true))).into()),
                    Gauge::Rate { .. } => {}
                }
            }
        }
    }

    pub(crate) fn need_events(&self) -> bool {
        self.figures.iter().any(|figure| !figure.events.is_empty())
    }

    pub(crate) fn note(&mut self, event: &Sent) {
        for Figure { gauge, meter, .. } in self.figures.iter_mut().filter(|figure| figure.events.contains(&event.port))
        {
            let now = self.fence.uptime_at(event.time);
            match *gauge {
                Gauge::Rate { period, slack, .. } => meter.count(now, period.microseconds(), slack.microseconds()),
                Gauge::Level { output, worst, best } => meter.set(now, level(&event.value(output), worst, best)),
                Gauge::Goal(_) => {}
            }
        }
    }

    /// A row of samples, which `machine` has taken.
    pub(crate) fn note_row(&mut self, row: &Entry, machine: &Machine) {
        let now = self.fence.uptime_at(row.time);
        for Figure { gauge, meter, .. } in &mut self.figures {
            match *gauge {
                Gauge::Rate { event, period, slack } => {
                    let came = row.events.iter().filter(|came| **came == event);
                    came.for_each(|_| meter.count(now, period.microseconds(), slack.microseconds()));
                }
                Gauge::Level { output, worst, best } => {
                    if let Some((_, words)) = row.values().find(|(port, words)| *port == output && !words.is_empty()) {
                        let value = Value { ty: machine.program().type_of(output).clone(), words: words.to_vec() };
                        meter.set(now, level(&value, worst, best));
                    }
                }
                Gauge::Goal(_) => {}
            }
        }
    }

    pub(crate) fn note_goal(&mut self, time: Time, goal: &str, violated: bool) {
        let watching =
            self.figures.iter_mut().filter(|figure| matches!(&figure.gauge, Gauge::Goal(name) if name == goal));
        watching.for_each(|figure| figure.meter.set(self.fence.uptime_at(time), (!violated).into()));
    }

    /// By the time of day. It ends at `now`, where the machine's time stands, since a timer that is due may yet send a part.
    pub(crate) fn read(&mut self, since_us: u64, now: Time) -> Vec<(String, Curve)> {
        let offset = now_us().saturating_sub(self.fence.uptime_us());
        let end = if self.halted { self.fence.uptime_us() } else { self.fence.uptime_at(now) };
        let read = |figure: &mut Figure| {
            let curve = figure.meter.read(since_us.saturating_sub(offset), end);
            (
                figure.name.clone(),
                Curve::new(curve.points().iter().map(|point| (point.0 + offset, point.1)), end + offset),
            )
        };
        self.figures.iter_mut().map(read).collect()
    }
}
