//! Samples the manifest's signals.

use std::time::{Duration, Instant};

use waterbear_drivers::Readings;
use waterbear_field::Address;
use waterbear_model::Port;
use waterbear_plant::{Plant, Signal};
use waterbear_recording::Entry;

/// Values that come without a longer pause than this belong to one sample, which is at most the second time long.
const QUIET: Duration = Duration::from_millis(3);
const GATHERING: Duration = Duration::from_millis(20);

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
    /// The longest time between two polls.
    pub(crate) period: Duration,
}

/// The signal that a port is, or whose change it stands for, if that has a source.
pub(crate) fn signal_of(plant: &Plant, port: Port) -> Option<&Signal> {
    let is_change = |signal: &Signal| signal.is_named && plant.flat().carriers(signal.port).any(|event| event == port);
    plant.signals.iter().find(|signal| signal.source.is_some() && (signal.port == port || is_change(signal)))
}

impl Signals {
    pub(crate) fn open(plant: &Plant, ports: &[Port], mut readings: Readings) -> std::io::Result<Signals> {
        let (mut sources, mut period) = (Vec::<Source>::new(), Duration::ZERO);
        for signal in ports.iter().filter_map(|port| signal_of(plant, *port)) {
            let Some((address, shape)) = &signal.source else { continue };
            if sources.iter().any(|source| source.port == signal.port) {
                continue;
            }
            let mut lifetime = signal.stale.map(|stale| Duration::from_nanos(stale.0));
            if let Address::Modbus(address) = address {
                period = period.max(address.period);
                lifetime = lifetime.or(Some(2 * address.period + Duration::from_millis(250)));
            }
            readings.add(&signal.name, address.clone(), shape)?;
            let change = plant.flat().carriers(signal.port).next().filter(|_| signal.is_named);
            sources.push(Source { port: signal.port, change, lifetime, value: None });
        }
        Ok(Signals { readings, sources, deferred: None, period })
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
                if std::mem::replace(&mut is_quiet, true) || began.elapsed() > GATHERING {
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
