//! The thread that takes the samples.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use waterbear_controller::{Sampling, Version, Witness};
use waterbear_drivers::{LinkState, Notice, Readings};
use waterbear_engine::Time;
use waterbear_model::Port;
use waterbear_proto::FieldLink;
use waterbear_recording::Entry;

use crate::agenda::Agenda;
use crate::signals::{Signals, signal_of};
use crate::target::Sources;
use crate::watches::Watches;

pub(crate) enum Order {
    /// A signal has news.
    Wake,
    Follow(Arc<Version>),
    /// All watches are removed, and then the sender is dropped.
    Suspend(oneshot::Sender<()>),
    End,
}

/// The sampling of one version.
struct Round {
    version: Arc<Version>,
    agenda: Agenda,
    /// The ports that goals read.
    essential: BTreeSet<Port>,
    devices: Vec<Watches>,
    signals: Signals,
    /// The named events that the witness has been told are not heard. There is none before it has been told anything.
    deaf: Option<Vec<Port>>,
    /// The trouble that each FORTE device was last reported to have.
    troubles: BTreeMap<String, Option<String>>,
    period: Duration,
    due: Instant,
}

impl Round {
    fn open(version: Arc<Version>, sources: &Sources, orders: Sender<Order>) -> std::io::Result<Round> {
        let plant = &version.plant;
        let address = |port: Port| {
            let is_watched = signal_of(plant, port).is_none() && !plant.is_signal_block(port.block);
            sources.address(plant.flat().device_of(port.block)).filter(|_| is_watched)
        };
        let agenda = Agenda::of(&version, |port| signal_of(plant, port).is_some() || address(port).is_some());
        let mut ports = BTreeMap::<&str, Vec<Port>>::new();
        agenda
            .ports
            .iter()
            .filter_map(|port| Some((address(*port)?, *port)))
            .for_each(|(address, port)| ports.entry(address).or_default().push(port));
        let devices =
            ports.into_iter().map(|(address, ports)| Watches::new(plant.clone(), address, ports.into_iter())).collect();
        let readings = Readings::new(sources.drivers.clone(), move || _ = orders.send(Order::Wake));
        let signals = Signals::open(plant, &agenda.ports, readings)?;
        let period = Duration::from_nanos(plant.sampling_period().0);
        let mut essential = BTreeSet::from_iter(plant.policy.goals.iter().flat_map(|goal| goal.ports()));
        essential.extend(&agenda.named);
        Ok(Round {
            version,
            agenda,
            essential,
            devices,
            signals,
            deaf: None,
            troubles: BTreeMap::new(),
            period,
            due: Instant::now(),
        })
    }

    /// Tells the witness whenever the events that can be heard are others. A goal about one that cannot is unknown.
    fn tell_columns(&mut self, witness: &Witness) {
        let is_heard = |event: Port| self.signals.hears(event) || self.devices.iter().any(|device| device.hears(event));
        let deaf = Vec::from_iter(self.agenda.named.iter().copied().filter(|event| !is_heard(*event)));
        if self.deaf.as_ref() != Some(&deaf) {
            let is_column = |port: &Port| !deaf.contains(port) && (!port.kind.is_event() || is_heard(*port));
            let columns = self.agenda.ports.iter().copied().filter(is_column).collect();
            let (period, watchlist) =
                (Time(self.period.max(self.signals.period).as_nanos() as u64), self.agenda.watchlist.clone());
            if let Err(errors) = witness.begin(Sampling { version: self.version.clone(), period, columns, watchlist }) {
                tracing::error!("the goals of {} cannot be judged: {errors}", self.version.device);
            }
            self.deaf = Some(deaf);
        }
    }

    fn tell_links(&mut self, witness: &Witness) {
        let (mut notices, mut links) = (self.signals.readings.notices(), self.signals.readings.links());
        for device in &self.devices {
            let (subject, trouble) =
                (format!("forte://{}", device.address), device.trouble(|port| self.essential.contains(&port)));
            links.insert(subject.clone(), LinkState { blocks: device.count() as u32, trouble: trouble.clone() });
            let earlier = self.troubles.insert(subject.clone(), trouble.clone());
            if earlier.as_ref().is_none_or(|earlier| earlier.is_some() != trouble.is_some()) {
                notices.push(match trouble {
                    Some(cause) => Notice::Down { message: format!("the link of {subject} is down: {cause}"), subject },
                    None => Notice::Up {
                        message: format!("the link of {subject} is up"),
                        subject,
                        first: earlier.is_none(),
                    },
                });
            }
        }
        let link = |(peer, link): (String, LinkState)| FieldLink {
            peer,
            blocks: link.blocks,
            trouble: link.trouble.unwrap_or_default(),
        };
        witness.note_links(links.into_iter().map(link).collect(), notices, &self.version);
    }

    fn sample(&mut self, witness: &Witness) {
        let (mut sample, mut missed) = (Entry::default(), 0);
        if Instant::now() >= self.due {
            missed = self.devices.iter_mut().map(|device| device.sample(&mut sample)).sum();
            self.due = (self.due + self.period).max(Instant::now() + self.period / 2);
        }
        self.signals.sample(&mut sample);
        self.tell_columns(witness);
        self.tell_links(witness);
        witness.take(&sample, missed);
    }

    fn rest(&self) -> Duration {
        if self.signals.has_more() { Duration::ZERO } else { self.due.saturating_duration_since(Instant::now()) }
    }
}

pub(crate) fn run(witness: &Witness, sources: &Sources, sender: &Sender<Order>, orders: &Receiver<Order>) {
    let mut round: Option<Round> = None;
    loop {
        match orders.recv_timeout(round.as_ref().map_or(Duration::MAX, Round::rest)) {
            Ok(Order::Wake) | Err(RecvTimeoutError::Timeout) => {}
            Ok(Order::Follow(version)) => {
                witness.suspend();
                drop(round.take());
                let failed = |error: &std::io::Error| tracing::error!("{} cannot be observed: {error}", version.device);
                round = Round::open(version.clone(), sources, sender.clone()).inspect_err(failed).ok();
                round.take_if(|round| round.agenda.ports.is_empty() && !version.plant.is_observed());
            }
            Ok(Order::Suspend(_done)) => {
                witness.suspend();
                round = None;
            }
            Ok(Order::End) | Err(RecvTimeoutError::Disconnected) => return,
        }
        round.iter_mut().for_each(|round| round.sample(witness));
    }
}
