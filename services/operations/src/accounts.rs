//! Works out what each incident has cost, stores that once it is final, and keeps the manager's metrics.

use std::collections::BTreeSet;

use waterbear_catalog::{Catalog, charge, class_name, is_charged, milestones, phase_edges, phase_losses};
use waterbear_membership::{Error, Repository, Transaction, word};
use waterbear_plant::Plant;
use waterbear_proto::{Incident, IncidentState, Loss, PlanRecord, PlanState, Resilience};
use waterbear_resilience::{PHASES, seconds};
use waterbear_telemetry::metrics::{self, Publisher, Readings};

use crate::recorder::{Records, SharedRecords};

/// A gauge of quality is its mean over at least this long.
const GAUGE_US: u64 = 1_000_000;

pub(crate) struct Accounts {
    /// The incidents up to this one have been looked at, and of those the `open` ones have no loss stored yet.
    seen: Option<u64>,
    open: BTreeSet<u64>,
    /// Charged incidents with a loss stored, as far as they bound the share of an open or a future one.
    settled: Vec<Incident>,
    /// Up to when quality has been counted in the metrics.
    counted_us: Option<u64>,
    publisher: Publisher,
}

fn count(plant: &str, incident: &Incident, loss: &Loss) {
    PHASES
        .iter()
        .zip(phase_losses(loss))
        .for_each(|(phase, seconds)| metrics::INCIDENT_LOSS.add(&[plant, phase], seconds));
    if let Some(class) = class_name(loss.class()) {
        metrics::ADAPTATIONS.add(&[plant, class], 1.0);
        metrics::RESTART_LOSS.add(&[plant], loss.restart_s);
        for (phase, edges) in PHASES.iter().zip(phase_edges(incident).windows(2)) {
            metrics::ADAPTATION_TIME.add(&[plant, phase], seconds(edges[1] - edges[0]));
        }
    }
}

impl Accounts {
    pub(crate) fn new(plant: &str) -> Accounts {
        for metric in [metrics::INCIDENT_LOSS, metrics::ADAPTATION_TIME] {
            PHASES.iter().for_each(|phase| metric.add(&[plant, phase], 0.0));
        }
        let classes = [Resilience::Prevention, Resilience::Survival, Resilience::Recovery].into_iter();
        classes.filter_map(class_name).for_each(|class| metrics::ADAPTATIONS.add(&[plant, class], 0.0));
        ["enacted", "refused", "rolled_back"].iter().for_each(|outcome| metrics::PLANS.add(&[plant, outcome], 0.0));
        [metrics::LOSS, metrics::RESTART_LOSS].iter().for_each(|metric| metric.add(&[plant], 0.0));
        let publisher = Publisher(format!("accounts of {plant}"));
        Accounts { seen: None, open: BTreeSet::new(), settled: Vec::new(), counted_us: None, publisher }
    }

    /// Those that may yet get a loss, and their settled neighbours. One from before `start_us` gets none, since its quality
    /// is not known.
    async fn open_incidents(&mut self, repository: &Repository, start_us: u64) -> Result<Vec<Incident>, Error> {
        let last = repository.read(&repository.keys.last::<Incident>()).await?.value;
        match self.seen {
            Some(seen) => self.open.extend(seen + 1..=last),
            None => self.open.extend(repository.load_latest::<Incident>().await?.iter().map(|incident| incident.id)),
        }
        self.seen = Some(last);
        let mut incidents = self.settled.clone();
        for id in &self.open {
            match repository.load::<Incident>(*id).await {
                Err(Error::NotFound(_)) => {}
                record => incidents.push(record?.value),
            }
        }
        incidents.retain(|incident| match (incident.loss.is_some(), is_charged(incident)) {
            (true, charged) => charged,
            (_, true) => milestones(incident).detected >= start_us,
            (_, false) => incident.state() == IncidentState::Open || milestones(incident).fixed.is_some(),
        });
        incidents.sort_by_key(|incident| incident.id);
        self.open = incidents.iter().filter(|incident| incident.loss.is_none()).map(|incident| incident.id).collect();
        let runs = incidents.chunk_by(|one, next| one.loss.is_some() && next.loss.is_some());
        let ends = runs.flat_map(|run| run.first().into_iter().chain(run[1..].last()));
        self.settled = ends.filter(|incident| incident.loss.is_some()).cloned().collect();
        Ok(incidents)
    }

    async fn settle(&mut self, repository: &Repository, plant: &Plant, shared: &SharedRecords) -> Result<(), Error> {
        let Some(start_us) = shared.with(|records| records.recording.start()) else { return Ok(()) };
        let incidents = self.open_incidents(repository, start_us).await?;
        let first = incidents
            .iter()
            .filter(|incident| incident.loss.is_none())
            .map(|incident| milestones(incident).detected)
            .min();
        let since = first.unwrap_or(u64::MAX).saturating_sub(plant.policy.pace().lookback());
        let quality = shared.with(|records| records.recording.quality(since.min(records.asked_us)..records.asked_us));
        let losses = charge(&incidents, &quality, &plant.policy);
        shared.with(|records| records.losses = losses.iter().map(|(id, loss, _)| (*id, *loss)).collect());
        for (id, loss, _) in losses.into_iter().filter(|(_, _, is_final)| *is_final) {
            let store = |incident: &mut Incident| {
                incident.loss = Some(loss);
                Ok(Transaction::default())
            };
            let incident = repository.edit(id, store).await?;
            count(&repository.peers.directory.plant, &incident, &loss);
        }
        Ok(())
    }

    fn quality_readings(&mut self, name: &str, plant: &Plant, records: &Records) -> Readings {
        let (Records { recording, asked_us: now, .. }, mut readings) = (records, Readings::new());
        let since = self.counted_us.replace(*now).unwrap_or(*now);
        metrics::LOSS.add(&[name], recording.quality(since..*now).loss(since..*now));
        let window = now.saturating_sub(plant.policy.pace().grain().max(GAUGE_US))..*now;
        let quality = recording.quality(window.clone()).mean(window.clone());
        readings.extend(quality.map(|mean| metrics::QUALITY.reading(&[name], mean)));
        for track in recording.tracks.iter().filter(|_| quality.is_some()) {
            let mean = track.curve(window.clone()).mean(window.clone());
            readings.extend(mean.map(|mean| metrics::MERIT.reading(&[name, &track.name], mean)));
        }
        readings
    }

    /// A round that fails leaves no stale readings.
    pub(crate) async fn round(&mut self, catalog: &Catalog, shared: &SharedRecords) -> Result<(), Error> {
        self.reckon(catalog, shared).await.inspect_err(|_| self.publisher.publish(Readings::new()))
    }

    async fn reckon(&mut self, catalog: &Catalog, shared: &SharedRecords) -> Result<(), Error> {
        let (repository, name) = (catalog.repository(), &*catalog.repository().peers.directory.plant);
        let plant = catalog.plant(&repository.configuration().await?.value.project).await?;
        shared.gather(&repository.peers, &plant).await;
        self.settle(repository, &plant, shared).await?;
        if metrics::are_wanted() {
            let mut readings = shared.with(|records| self.quality_readings(name, &plant, records));
            let incidents = repository.load_unfinished::<Incident>().await?;
            for state in [IncidentState::Open, IncidentState::Unresolved] {
                let count = incidents.iter().filter(|incident| incident.value.state() == state).count() as f64;
                readings.extend([
                    metrics::INCIDENTS.reading(&[name, &word(state.as_str_name(), "INCIDENT_STATE_")], count)
                ]);
            }
            let plans = repository.load_unfinished::<PlanRecord>().await?;
            let waiting = plans.iter().filter(|plan| plan.value.state() == PlanState::AwaitingApproval).count();
            readings.extend([metrics::AWAITING.reading(&[name], waiting as f64)]);
            self.publisher.publish(readings);
        }
        Ok(())
    }
}
