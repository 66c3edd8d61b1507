//! The ports that one agent samples.

use std::collections::BTreeSet;

use waterbear_controller::{Sampling, Version};
use waterbear_model::Port;
use waterbear_plant::Gauge;
use waterbear_suggest::Watchlist;

#[derive(Default)]
pub(crate) struct Agenda {
    /// Values and events. Those that matter most come first.
    pub(crate) ports: Vec<Port>,
    /// The events without which a goal cannot be judged.
    pub(crate) named: BTreeSet<Port>,
    pub(crate) watchlist: Watchlist,
}

impl Agenda {
    /// A device that is deployed from here is sampled only for its goals and its figures of merit.
    pub(crate) fn of(Version { plant, device, .. }: &Version, has_source: impl Fn(Port) -> bool) -> Agenda {
        let (flat, policy) = (plant.flat(), &plant.policy);
        let goals = policy.goals.iter().chain(&policy.assumptions).filter(|goal| Sampling::judges(plant, device, goal));
        let named = BTreeSet::from_iter(goals.clone().flat_map(|goal| goal.named_events()).map(|(event, _)| event));
        let mut ports = Vec::from_iter(goals.clone().flat_map(|goal| goal.ports()).chain(named.iter().copied()));
        // The counts of these show whether a value can have changed unseen.
        ports.extend(goals.flat_map(|goal| goal.events(flat)));
        ports.extend(policy.merits.iter().filter(|merit| merit.device == *device).filter_map(
            |merit| match merit.gauge {
                Gauge::Rate { event, .. } => Some(event),
                Gauge::Level { output, .. } => Some(output),
                Gauge::Goal(_) => None,
            },
        ));
        let is_here = |port: &Port| flat.device_of(port.block) == device;
        ports.extend(plant.signals.iter().map(|signal| signal.port).filter(is_here));
        let is_learnt =
            |port: Port| (plant.is_observed() || ports.contains(&port)) && is_here(&port) && has_source(port);
        let watchlist = Watchlist::of(plant, is_learnt);
        ports.extend(watchlist.ports());
        let mut seen = BTreeSet::new();
        ports.retain(|port| has_source(*port) && seen.insert(*port));
        Agenda { ports, named, watchlist }
    }
}
