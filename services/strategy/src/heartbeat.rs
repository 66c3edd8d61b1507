//! Watches which devices answer, and opens an incident when those are not the ones that the plant is arranged for. Also
//! raises the alarms that devices cannot report themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::Catalog;
use waterbear_enactment::dismiss;
use waterbear_membership::{Error, IncidentName, Repository, cause, step};
use waterbear_office::{Alarms, Pace, new_incident};
use waterbear_plant::Plant;
use waterbear_platform::{joined, now_us};
use waterbear_proto::*;
use waterbear_telemetry::metrics::{self, Publisher};

use crate::escalator;
use crate::facts::Case;

/// How long a device that this manager has never heard from may take to start.
const START: Duration = Duration::from_secs(15);
/// Each loss of a device within this time doubles the wait for its return, up to a limit.
const MEMORY_US: u64 = 3_600_000_000;
const MAX_DOUBLINGS: usize = 6;
/// Devices are asked so many times within `silence` while all is well, and otherwise at this interval.
const BEATS: u32 = 4;
const CLOSE_WATCH: Duration = Duration::from_millis(200);
/// A device that has answered for this long has had the time to connect to the others again.
const STEADY: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Pulse {
    /// Since when it has been as it is.
    since: Instant,
    /// Why it counts as silent. Empty while it answers.
    trouble: String,
    heard: bool,
    /// What it has said of its links and its disk when it last answered.
    cut_links: BTreeMap<String, String>,
    disk_trouble: String,
}

struct Heartbeat {
    cuts: Alarms,
    disks: Alarms,
    publisher: Publisher,
    pulses: BTreeMap<String, Pulse>,
    /// The absent devices and the generation for which the incidents are known to be in order.
    settled: Option<(BTreeSet<String>, u64)>,
}

fn names<'a>(devices: impl Iterator<Item = &'a String>) -> String {
    devices.map(String::as_str).collect::<Vec<_>>().join(" and ")
}

fn link_name(from: &str, to: &str) -> String {
    format!("{from} to {to}")
}

pub(crate) async fn keep_up(catalog: &Catalog) -> Infallible {
    let repository = catalog.repository();
    let mut pace = Pace::default();
    let mut heartbeat = Heartbeat {
        cuts: Alarms::new(repository, IncidentKind::Cut),
        disks: Alarms::new(repository, IncidentKind::Disk),
        publisher: Publisher(format!("heartbeat of {}", repository.peers.directory.plant)),
        pulses: BTreeMap::new(),
        settled: None,
    };
    loop {
        pace.after(heartbeat.beat(catalog).await).await;
    }
}

impl Heartbeat {
    /// An absent device counts as silent until it runs what the others do.
    async fn listen(&mut self, repository: &Repository, current: &Configuration, plant: &Plant, limit: Duration) {
        let (mut calls, began, absent) = (JoinSet::new(), Instant::now(), &plant.arrangement.absent);
        self.pulses.retain(|device, _| plant.devices().contains(&&**device));
        for device in plant.devices() {
            let (peers, device) = (repository.peers.clone(), device.to_owned());
            calls.spawn(async move { (peers.describe(&device, limit).await, device) });
        }
        for (answer, device) in joined(calls).await {
            let trouble = match &answer {
                Err(status) => cause(status),
                Ok(status) if absent.contains(&device) && status.project != current.project => {
                    "it is behind".to_owned()
                }
                Ok(status) if status.fenced => "it has no lease".to_owned(),
                Ok(_) => String::new(),
            };
            let pulse = self.pulses.entry(device).or_insert_with(|| Pulse {
                since: began,
                trouble: trouble.clone(),
                heard: false,
                cut_links: BTreeMap::new(),
                disk_trouble: String::new(),
            });
            if let Ok(status) = answer {
                pulse.cut_links = status.cut_links;
                pulse.disk_trouble = status.disk_trouble;
            }
            if pulse.trouble.is_empty() != trouble.is_empty() {
                pulse.since = began;
            }
            pulse.heard |= trouble.is_empty();
            pulse.trouble = trouble;
        }
        if metrics::are_wanted() {
            let name = &repository.peers.directory.plant;
            let up = |device| metrics::DEVICE_UP.reading(&[name, device], self.pulses[device].trouble.is_empty());
            self.publisher.publish(plant.devices().into_iter().map(up).collect());
        }
    }

    /// How often an absent device has been lost lately.
    async fn losses(repository: &Repository, device: &String) -> Result<usize, Error> {
        let mut incidents: Vec<Incident> = repository.load_latest::<Incident>().await?;
        incidents.retain(|incident| {
            incident.kind() == IncidentKind::Device && incident.last_seen_us.abs_diff(now_us()) < MEMORY_US
        });
        let absences: Vec<bool> =
            [false].into_iter().chain(incidents.iter().map(|incident| incident.absent.contains(device))).collect();
        Ok(absences.windows(2).filter(|pair| *pair == [false, true]).count())
    }

    /// A link counts as cut only while both its ends have answered for a while, since a device that is away has an incident
    /// of its own.
    async fn sound_alarms(&mut self) -> Result<(), Error> {
        let pulses = &self.pulses;
        let is_steady = |device: &str| {
            pulses.get(device).is_some_and(|pulse| pulse.trouble.is_empty() && pulse.since.elapsed() >= STEADY)
        };
        for (device, pulse) in pulses.iter().filter(|(device, _)| is_steady(device)) {
            for (other, reason) in pulse.cut_links.iter().filter(|(other, _)| is_steady(other)) {
                let link = link_name(device, other);
                self.cuts.raise(&link, &format!("the link from {link} is cut, and keeps its events: {reason}")).await?;
            }
            if !pulse.disk_trouble.is_empty() {
                self.disks.raise(device, &format!("{device} cannot write its disk: {}", pulse.disk_trouble)).await?;
            }
        }
        if pulses.values().any(|pulse| !pulse.heard) {
            return Ok(());
        }
        let cut = pulses.iter().flat_map(|(device, pulse)| {
            pulse.cut_links.keys().filter(|other| pulses.contains_key(*other)).map(|other| link_name(device, other))
        });
        let cut: BTreeSet<String> = cut.collect();
        self.cuts.clear(|link| (!cut.contains(link)).then(|| format!("the link from {link} is back"))).await?;
        let is_sound = |device: &str| pulses.get(device).is_none_or(|pulse| pulse.disk_trouble.is_empty());
        self.disks.clear(|device| is_sound(device).then(|| format!("{device} writes its disk again"))).await
    }

    /// Gives how long to wait until the next.
    async fn beat(&mut self, catalog: &Catalog) -> Result<Duration, Error> {
        let (repository, current) = (catalog.repository(), &catalog.repository().configuration().await?.value);
        let plant = catalog.plant(&current.project).await?;
        let [silence, settle] =
            [plant.policy.patience.silence, plant.policy.patience.settle].map(|time| Duration::from_nanos(time.0));
        self.listen(repository, current, &plant, silence).await;
        let mut wanted = BTreeSet::new();
        for (device, Pulse { since, trouble, heard, .. }) in &self.pulses {
            let absent = match (plant.is_absent(device), trouble.is_empty()) {
                (false, answers) => !answers && since.elapsed() >= if *heard { silence } else { silence.max(START) },
                (true, true) if since.elapsed() >= settle => {
                    let doublings = Self::losses(repository, device).await?.saturating_sub(1).min(MAX_DOUBLINGS);
                    since.elapsed() < settle * (1 << doublings)
                }
                (true, _) => true,
            };
            wanted.extend(absent.then(|| device.clone()));
        }
        let state = Some((wanted.clone(), current.generation));
        if self.settled != state && self.reconcile(catalog, current, [&plant.arrangement.absent, &wanted]).await? {
            self.settled = state.clone();
        }
        self.sound_alarms().await?;
        let is_well =
            self.settled == state && wanted.is_empty() && self.pulses.values().all(|pulse| pulse.trouble.is_empty());
        Ok(if is_well && plant.arrangement.absent.is_empty() { CLOSE_WATCH.max(silence / BEATS) } else { CLOSE_WATCH })
    }

    /// Returns whether the incidents are in order now.
    async fn reconcile(
        &self,
        catalog: &Catalog,
        current: &Configuration,
        [absent, wanted]: [&BTreeSet<String>; 2],
    ) -> Result<bool, Error> {
        let repository = catalog.repository();
        let alias = repository.named::<Incident>(IncidentName::Devices).await?;
        let latest = match alias.id() {
            Some(id) => Some(repository.load::<Incident>(id).await?.value),
            None => None,
        };
        match latest.filter(|incident| incident.state() != IncidentState::Resolved) {
            _ if repository.configuration().await?.value != *current => return Ok(false),
            Some(open) if open.absent.iter().eq(wanted) => return Ok(true),
            // Its plan has just been committed.
            Some(open) if open.pending && open.absent.iter().eq(absent) && absent == wanted => return Ok(false),
            Some(open) => overtake(catalog, Case::new(catalog, open, current.clone()), wanted).await?,
            None => {}
        }
        if absent == wanted {
            return Ok(true);
        }
        let lost = wanted
            .difference(absent)
            .map(|device| format!("{device} does not answer ({})", self.pulses[device].trouble));
        let back = absent.difference(wanted).map(|device| format!("{device} answers again"));
        let (message, subject) =
            (lost.chain(back).collect::<Vec<_>>().join(", and "), names(absent.symmetric_difference(wanted)));
        tracing::warn!("{message}");
        let make = |id| Incident {
            steps: vec![step(StepKind::Detected.name(), &*message)],
            absent: wanted.iter().cloned().collect(),
            ..new_incident(id, IncidentKind::Device, &subject, &message, &current.project)
        };
        repository.append(&alias, false, make).await?;
        Ok(true)
    }
}

/// Ends an incident that is about other devices than those which are away now, and its plan if that awaits approval.
async fn overtake(catalog: &Catalog, case: Case, wanted: &BTreeSet<String>) -> Result<(), Error> {
    let incident = &case.record;
    let back = names(incident.absent.iter().filter(|device| !wanted.contains(*device)));
    let reason = match back.is_empty() {
        true => format!(
            "it is overtaken by the loss of {}",
            names(wanted.iter().filter(|device| !incident.absent.contains(device)))
        ),
        false => format!("{back} is back"),
    };
    if let Some(plan) = incident.plans.last().filter(|_| incident.pending) {
        dismiss(catalog.repository(), *plan, RefusalKind::Outdated.because(&reason), None).await?;
    }
    escalator::overtake(catalog, case, reason).await
}
