//! What the equipment gets, and whether that is safe. It knows nothing of goals, monitors or enforcers.

use waterbear_engine::{Observer, Sent};

use crate::plants::Hazard;

pub const PINS: [&str; 2] = ["A", "B"];

pub struct Equipment {
    hazard: Hazard,
    on: [bool; 2],
    level: u64,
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
        let (on, level, owed, starts, accidents, unasked) = Default::default();
        Equipment { hazard, on, level, owed, starts, accidents, unasked }
    }

    pub fn is_hazardous(&self) -> bool {
        let [a, b] = self.on;
        match self.hazard {
            Hazard::BothOn => a && b,
            Hazard::BWithoutA => b && !a,
            Hazard::Overfill => a && self.level > 80,
        }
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
        (self.on, self.owed, self.level) = Default::default();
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
            self.change(|state| state.on[pin] = on);
        }
    }
}
