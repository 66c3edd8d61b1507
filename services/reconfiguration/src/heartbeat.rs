//! Watches which devices answer, and opens an incident when those are not the ones that the plant is arranged for.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Repository, Transaction, cause, step};
use waterbear_platform::now_us;
use waterbear_proto::*;
use waterbear_reconfigure::Plant;
use waterbear_telemetry::metrics::{self, Board};

use crate::enactment::dismiss;
use crate::intake::opened;

/// How long a device that this manager has never heard from may take to start.
const START: Duration = Duration::from_secs(15);
/// Each loss of a device within this time doubles the wait for its return, up to a limit.
const MEMORY_US: u64 = 3_600_000_000;
const MAX_DOUBLINGS: usize = 6;
/// Devices are asked so many times within `silence` while all is well, and otherwise at this interval.
const BEATS: u32 = 4;
const CLOSE_WATCH: Duration = Duration::from_millis(200);

#[derive(Clone)]
struct Pulse {
    /// Since when it has been as it is.
    since: Instant,
    /// Why it counts as silent. Empty while it answers.
    trouble: String,
    heard: bool,
}

pub(crate) struct Heartbeat {
    board: Board,
    pulses: BTreeMap<String, Pulse>,
    /// The absent devices and the generation for which the incidents are known to be in order.
    settled: Option<(BTreeSet<String>, u64)>,
}

fn names<'a>(devices: impl Iterator<Item = &'a String>) -> String {
    devices.map(String::as_str).collect::<Vec<_>>().join(" and ")
}

impl Heartbeat {
    pub(crate) fn new(plant: &str) -> Heartbeat {
        Heartbeat { board: Board(format!("heartbeat of {plant}")), pulses: BTreeMap::new(), settled: None }
    }

    /// An absent device counts as silent until it runs what the others do.
    async fn listen(&mut self, repository: &Repository, current: &Configuration, plant: &Plant, limit: Duration) {
        let (mut calls, began, absent) = (JoinSet::new(), Instant::now(), &plant.arrangement.absent);
        self.pulses.retain(|device, _| plant.devices().contains(&&**device));
        for device in plant.devices() {
            let (peers, device) = (repository.peers.clone(), device.to_owned());
            calls.spawn(async move { (peers.describe(&device, limit).await, device) });
        }
        for (answer, device) in calls.join_all().await {
            let trouble = match answer {
                Err(status) => cause(&status),
                Ok(status) if absent.contains(&device) && status.project != current.project => {
                    "it is behind".to_owned()
                }
                Ok(status) if status.fenced => "it has no lease".to_owned(),
                Ok(_) => String::new(),
            };
            let pulse =
                self.pulses.entry(device).or_insert(Pulse { since: began, trouble: trouble.clone(), heard: false });
            if pulse.trouble.is_empty() != trouble.is_empty() {
                pulse.since = began;
            }
            pulse.heard |= trouble.is_empty();
            pulse.trouble = trouble;
        }
        if metrics::are_wanted() {
            let name = &repository.peers.directory.plant;
            let up = |device| metrics::DEVICE_UP.reading(&[name, device], self.pulses[device].trouble.is_empty());
            self.board.publish(plant.devices().into_iter().map(up).collect());
        }
    }

    /// How often an absent device has been lost lately.
    async fn losses(repository: &Repository, device: &String) -> Result<usize, Status> {
        let mut incidents: Vec<Incident> = repository.latest(Keys::INCIDENTS).await?;
        incidents.retain(|own| own.kind() == IncidentKind::Device && own.last_seen_us.abs_diff(now_us()) < MEMORY_US);
        let absences: Vec<bool> =
            [false].into_iter().chain(incidents.iter().map(|own| own.absent.contains(device))).collect();
        Ok(absences.windows(2).filter(|pair| *pair == [false, true]).count())
    }

    /// Gives how long to wait until the next.
    pub(crate) async fn beat(&mut self, catalog: &Catalog) -> Result<Duration, Status> {
        let (repository, current) = (catalog.repository(), &catalog.repository().configuration().await?.value);
        let plant = catalog.plant(&current.project).await?;
        let [silence, settle] =
            [plant.policy.patience.silence, plant.policy.patience.settle].map(|own| Duration::from_nanos(own.0));
        self.listen(repository, current, &plant, silence).await;
        let mut wanted = BTreeSet::new();
        for (device, Pulse { since, trouble, heard }) in &self.pulses {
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
        if self.settled != state && self.reconcile(repository, current, [&plant.arrangement.absent, &wanted]).await? {
            self.settled = state.clone();
        }
        let is_well =
            self.settled == state && wanted.is_empty() && self.pulses.values().all(|own| own.trouble.is_empty());
        Ok(if is_well && plant.arrangement.absent.is_empty() { CLOSE_WATCH.max(silence / BEATS) } else { CLOSE_WATCH })
    }

    /// Returns whether the incidents are in order now.
    async fn reconcile(
        &self,
        repository: &Repository,
        current: &Configuration,
        [absent, wanted]: [&BTreeSet<String>; 2],
    ) -> Result<bool, Status> {
        let alias = repository.alias(Keys::INCIDENTS, "devices").await?;
        let latest = match alias.id() {
            Some(id) => Some(repository.record::<Incident>(Keys::INCIDENTS, id).await?.value),
            None => None,
        };
        match latest.filter(|own| own.state() != IncidentState::Resolved) {
            _ if repository.configuration().await?.value != *current => return Ok(false),
            Some(open) if open.absent.iter().eq(wanted) => return Ok(true),
            // Its plan has just been committed.
            Some(open) if open.pending && open.absent.iter().eq(absent) && absent == wanted => return Ok(false),
            Some(open) => overtake(repository, &open, wanted).await?,
            None => {}
        }
        if absent == wanted {
            return Ok(true);
        }
        let lost = wanted.difference(absent).map(|own| format!("{own} does not answer ({})", self.pulses[own].trouble));
        let back = absent.difference(wanted).map(|own| format!("{own} answers again"));
        let (message, subject) =
            (lost.chain(back).collect::<Vec<_>>().join(", and "), names(absent.symmetric_difference(wanted)));
        tracing::warn!("{message}");
        let make = |id| Incident {
            steps: vec![step("detected", &*message)],
            absent: wanted.iter().cloned().collect(),
            ..opened(id, IncidentKind::Device, &subject, &message, &current.project)
        };
        repository.append(&alias, false, make).await.map(|_| true)
    }
}

/// Ends an incident that is about other devices than those which are away now, and its plan if that awaits approval.
async fn overtake(repository: &Repository, incident: &Incident, wanted: &BTreeSet<String>) -> Result<(), Status> {
    let back = names(incident.absent.iter().filter(|own| !wanted.contains(*own)));
    let reason = match back.is_empty() {
        true => format!(
            "it is overtaken by the loss of {}",
            names(wanted.iter().filter(|own| !incident.absent.contains(own)))
        ),
        false => format!("{back} is back"),
    };
    if let Some(plan) = incident.plans.last().filter(|_| incident.pending) {
        dismiss(repository, *plan, (Refusal::Outdated, reason.clone())).await?;
    }
    let end = |own: &mut Incident| {
        own.steps.push(step("resolved", &*reason));
        own.set_state(IncidentState::Resolved);
        (own.pending, own.strategies) = Default::default();
        Ok(Transaction::default().delete(&repository.keys.unfinished_record(Keys::INCIDENTS, own.id)))
    };
    crate::traces::incident_changed(repository, &repository.update(Keys::INCIDENTS, incident.id, end).await?);
    Ok(())
}
