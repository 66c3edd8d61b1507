//! Samples the manifest's signals.

use std::time::{Duration, Instant};

use waterbear_drivers::Readings;
use waterbear_field::Address;
use waterbear_model::Port;
use waterbear_plant::{Plant, Signal};
use waterbear_recording::{Entry, goal_ports};

/// Values that come without a longer pause than this belong to one sample, which is at most the second time long.
const QUIET: Duration = Duration::from_millis(3);
const GATHERING: Duration = Duration::from_millis(20);
/// An OPC UA server sends its changes this often.
const PUBLISHING: Duration = Duration::from_millis(20);

struct Source {
    port: Port,
    /// The event that stands for a named signal's change.
    change: Option<Port>,
    /// For how long a value stays known, if not for as long as its link is up.
    lifetime: Option<Duration>,
    value: Option<(Vec<u64>, Instant)>,
}

pub(crate) struct Signals {
    pub(crate) readings: Readings,
    sources: Vec<Source>,
    /// News that belongs to the next sample, since this one has a change of the same signal.
    deferred: Option<(usize, Option<Vec<u64>>)>,
    /// The time between two polls of what goals read.
    pub(crate) period: Duration,
    /// How much later one peer's news of an instant can come than another's. A sample waits that long for the rest.
    skew: Duration,
}

/// The signal that a port is, or whose change it stands for, if that has a source.
pub(crate) fn signal_of(plant: &Plant, port: Port) -> Option<&Signal> {
    let is_change = |signal: &Signal| signal.is_named && plant.flat().carriers(signal.port).any(|event| event == port);
    plant.signals.iter().find(|signal| signal.source.is_some() && (signal.port == port || is_change(signal)))
}

impl Signals {
    pub(crate) fn open(plant: &Plant, ports: &[Port], mut readings: Readings) -> std::io::Result<Signals> {
        let signals = Vec::from_iter(ports.iter().filter_map(|port| signal_of(plant, *port)));
        // A value that is older than its neighbours would make a state that the plant was never in.
        let (read, mut sources) = (goal_ports(plant), Vec::<Source>::new());
        let poll = |signal: &&Signal| match &signal.source {
            Some((Address::Modbus(address), _)) if read.contains(&signal.port) => Some(address.period),
            _ => None,
        };
        let period = signals.iter().filter_map(poll).min().unwrap_or_default();
        for signal in signals {
            let Some((mut address, shape)) = signal.source.clone() else { continue };
            if sources.iter().any(|source| source.port == signal.port) {
                continue;
            }
            let mut lifetime = signal.stale.map(|stale| Duration::from_nanos(stale.0));
            if let Address::Modbus(address) = &mut address {
                address.period = if poll(&signal).is_some() { period } else { address.period };
                lifetime = lifetime.or(Some(2 * address.period + Duration::from_millis(250)));
            }
            readings.add(&signal.name, address, &shape)?;
            let change = plant.change_of(signal.port);
            sources.push(Source { port: signal.port, change, lifetime, value: None });
        }
        let skew = if readings.links().len() > 1 { period.max(PUBLISHING) } else { Duration::ZERO };
        Ok(Signals { readings, sources, deferred: None, period, skew })
    }

    pub(crate) fn hears(&self, event: Port) -> bool {
        self.sources.iter().any(|source| source.change == Some(event) && source.value.is_some())
    }

    pub(crate) fn has_more(&self) -> bool {
        self.deferred.is_some()
    }

    /// Adds the news to a sample.
    pub(crate) fn sample(&mut self, sample: &mut Entry) {
        let (began, mut changed, mut is_quiet) = (Instant::now(), Vec::new(), true);
        loop {
            let news = self
                .deferred
                .take()
                .or_else(|| self.readings.take().map(|(at, value)| (at, value.map(|value| value.words))));
            let Some((at, words)) = news else {
                let is_awaited = !changed.is_empty() && began.elapsed() < self.skew;
                if (std::mem::replace(&mut is_quiet, true) || began.elapsed() > GATHERING) && !is_awaited {
                    break;
                }
                std::thread::sleep(QUIET);
                continue;
            };
            let source = &mut self.sources[at];
            let is_change = source.value.as_ref().map(|value| &value.0) != words.as_ref();
            if is_change && changed.contains(&at) {
                self.deferred = Some((at, words));
                break;
            } else if is_change {
                sample.set(source.port, words.as_deref().unwrap_or_default());
                sample.events.extend(source.change.filter(|_| source.value.is_some() && words.is_some()));
                changed.push(at);
                is_quiet = false;
            }
            source.value = words.map(|words| (words, Instant::now()));
        }
        for source in self.sources.iter_mut().filter(|_| self.deferred.is_none()) {
            if source
                .value
                .take_if(|(_, came)| source.lifetime.is_some_and(|lifetime| came.elapsed() > lifetime))
                .is_some()
            {
                sample.set(source.port, &[]);
            }
        }
    }
}
