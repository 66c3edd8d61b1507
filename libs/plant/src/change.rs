//! The difference between two configurations of one plant, worked out before the switch so that the switch is short.

use std::sync::Arc;

use waterbear_enforce::Enforcer;
use waterbear_engine::{Departure, Machine, Observer, Program};

use crate::configuration::Configuration;

/// The difference between two configurations of one plant, worked out beforehand so that the switch is short.
pub struct Change {
    /// The enforcers that start afresh in the new configuration.
    pub added: Vec<Enforcer>,
    /// The enforcers of the old configuration that do not go on.
    pub removed: Vec<Enforcer>,
    program: Arc<Program>,
    origins: Vec<Option<usize>>,
    departures: Vec<Departure>,
}

impl Change {
    /// Works out the change from `old` to `new`. Monitors keep their state, and so does an enforcer that is in both and
    /// keeps its place in the order.
    pub fn between(old: &Configuration, new: &Configuration) -> Change {
        let monitors = new.program.attachments().count() - new.enforcers.len();
        let mut origins: Vec<Option<usize>> = (0..monitors).map(Some).collect();
        let (mut added, mut next) = (Vec::new(), 0);
        for enforcer in &new.enforcers {
            let kept =
                old.enforcers[next..].iter().position(|earlier| earlier.hash == enforcer.hash).map(|at| next + at);
            next = kept.map_or(next, |at| at + 1);
            added.extend(kept.is_none().then(|| enforcer.clone()));
            origins.push(kept.map(|at| monitors + at));
        }
        let (mut removed, mut departures, mut stage) = (Vec::new(), Vec::new(), monitors);
        for (position, enforcer) in (monitors..).zip(&old.enforcers) {
            match origins.iter().position(|origin| *origin == Some(position)) {
                Some(at) => stage = at + 1,
                None => {
                    removed.push(enforcer.clone());
                    departures.push(Departure { position, stage });
                }
            }
        }
        Change { added, removed, program: new.program.clone(), origins, departures }
    }

    /// The enforcers that come or go.
    pub fn enforcers(&self) -> impl Iterator<Item = &Enforcer> {
        self.added.iter().chain(&self.removed)
    }

    /// The devices on which something changes.
    pub fn devices(&self) -> Vec<&str> {
        let mut devices: Vec<&str> = self.enforcers().flat_map(Enforcer::devices).collect();
        devices.sort_unstable();
        devices.dedup();
        devices
    }

    /// Switches a machine that runs the old configuration and is between two chains. Returns its old program.
    pub fn apply(&self, machine: &mut Machine, observer: &mut impl Observer) -> Arc<Program> {
        machine.switch(self.program.clone(), &self.origins, &self.departures, observer)
    }
}
