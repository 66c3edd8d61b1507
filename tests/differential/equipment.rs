//! What the equipment gets, and whether that is safe. It knows nothing of goals, monitors or enforcers.

use waterbear_engine::{Observer, Sent, Time};

use crate::plants::Hazard;

pub const PINS: [&str; 2] = ["A", "B"];

pub struct Equipment {
    pub hazard: Hazard,
    on: [bool; 2],
    level: u64,
    /// In nanoseconds, by the clock of the pins' device: its latest event, and when each pin has gone off and on.
    now: u64,
    changes: [[Vec<u64>; 2]; 2],
    /// Each value that A has been given, with its time.
    settings: Vec<(u64, u64)>,
    /// By when A must be off.
    deadline: Option<u64>,
    /// For each pin: the confirmations that it owes, and how often it has been switched on.
    pub owed: [usize; 2],
    pub starts: [usize; 2],
    /// How often a safe state has turned into a hazard.
    pub accidents: usize,
    /// A pin has confirmed what nobody asked of it.
    pub unasked: bool,
}

impl Equipment {
    pub fn new(hazard: Hazard) -> Equipment {
        let (on, level, now, changes, settings, deadline, owed, starts, accidents, unasked) = Default::default();
        Equipment { hazard, on, level, now, changes, settings, deadline, owed, starts, accidents, unasked }
    }

    pub fn is_hazardous(&self) -> bool {
        let [a, b] = self.on;
        match self.hazard {
            Hazard::BothOn => a && b,
            Hazard::BWithoutA => b && !a,
            Hazard::Overfill => a && self.level > 80,
            Hazard::TooHigh => self.setting(self.now) > 80,
            _ => false,
        }
    }

    /// A's value at the end of an instant.
    fn setting(&self, time: u64) -> u64 {
        self.settings[..self.settings.partition_point(|(then, _)| *then <= time)].last().map_or(0, |(_, value)| *value)
    }

    fn is_too_fast(&self, time: u64) -> bool {
        let Hazard::TooFast(period) = self.hazard else { return false };
        self.setting(time).abs_diff(time.checked_sub(period * 1_000_000).map_or(0, |then| self.setting(then))) > 30
    }

    /// Takes in the time on the pins' device.
    pub fn pass(&mut self, now: Time) {
        if let Hazard::TooFast(period) = self.hazard {
            let echoes = self.settings.iter().map(|(then, _)| then + period * 1_000_000);
            self.accidents += echoes.filter(|time| (self.now..now.0).contains(time) && self.is_too_fast(*time)).count();
        }
        self.now = now.0;
        self.accidents += usize::from(self.deadline.take_if(|deadline| *deadline < now.0).is_some());
    }

    /// Whether a pin has gone off, or on, so many times within the last milliseconds.
    fn has_changed(&self, pin: usize, on: bool, times: usize, milliseconds: u64) -> bool {
        self.changes[pin][usize::from(on)]
            .iter()
            .nth_back(times - 1)
            .is_some_and(|then| self.now - then < milliseconds * 1_000_000)
    }

    /// A pin is about to change.
    fn switch(&mut self, pin: usize, on: bool) {
        let is_too_soon = match (self.hazard, pin, on) {
            (Hazard::NoPause(time), _, true) => self.on[1 - pin] || self.has_changed(1 - pin, false, 1, time),
            (Hazard::ShortRest(time), 0, true) | (Hazard::ShortRun(time), 0, false) => {
                self.has_changed(0, !on, 1, time)
            }
            (Hazard::ManyStarts(time), 0, true) => self.has_changed(0, true, 2, time),
            (Hazard::Unpermitted, 1, true) => !self.on[0],
            _ => false,
        };
        self.deadline = match (self.hazard, pin, on) {
            (_, 0, false) => None,
            (Hazard::LongRun(time), 0, true) => Some(self.now + time * 1_000_000),
            (Hazard::LateStop(time), 1, true) if self.on[0] => self.deadline.or(Some(self.now + time * 1_000_000)),
            _ => self.deadline,
        };
        self.accidents += usize::from(is_too_soon);
        self.changes[pin][usize::from(on)].push(self.now);
    }

    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.is_hazardous();
        change(self);
        self.accidents += usize::from(!before && self.is_hazardous());
    }

    /// The pin that an event belongs to, if it has this name.
    pub fn pin(event: &str, name: &str) -> Option<usize> {
        PINS.iter().position(|pin| event == format!("App.{pin}.{name}"))
    }

    /// The outputs drop while their device is down.
    pub fn lose_power(&mut self) {
        (self.on, self.owed, self.level, self.changes, self.settings, self.deadline) = Default::default();
    }

    pub fn confirm(&mut self, pin: usize) {
        self.unasked |= self.owed[pin] == 0;
        self.owed[pin] = self.owed[pin].saturating_sub(1);
    }
}

fn value(event: &Sent, name: &str) -> u64 {
    event.data().find(|datum| datum.0 == name).unwrap().1.words[0]
}

impl Observer for Equipment {
    fn sent(&mut self, event: &Sent) {
        match &*event.name() {
            "App.Power.COLD" => self.lose_power(),
            "App.Level.IND" => self.change(|state| state.level = value(event, "IN")),
            _ => {}
        }
    }

    fn requested(&mut self, event: &Sent) {
        if let Some(pin) = Equipment::pin(&event.name(), "REQ") {
            let on = value(event, "OUT") != 0;
            self.starts[pin] += usize::from(on && !self.on[pin]);
            self.owed[pin] += usize::from(!event.is_unasked());
            self.pass(event.time);
            if on != self.on[pin] {
                self.switch(pin, on);
            }
            self.change(|state| {
                state.on[pin] = on;
                state.settings.extend((pin == 0).then_some((state.now, value(event, "OUT"))));
            });
            self.accidents += usize::from(pin == 0 && self.is_too_fast(self.now));
        }
    }
}
