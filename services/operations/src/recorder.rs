//! Each plant's quality, which the manager in office gathers from the devices and keeps in memory. A successor gets it back
//! from them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::task::JoinSet;
use waterbear_catalog::{decode_curve, encode_curve};
use waterbear_membership::{Peers, within};
use waterbear_plant::Plant;
use waterbear_platform::{joined, now_us};
use waterbear_proto::{Figure, Loss, MeasureRequest, MeasureResponse, QualityRequest, QualityResponse};
use waterbear_resilience::{Recording, weighted_mean};

const CALL_LIMIT: Duration = Duration::from_secs(1);
const MAX_POINTS: u32 = 10_000;
/// Room for all that a device keeps of as many figures as a plant may have.
const MAX_ANSWER_BYTES: usize = 8 << 20;

/// What the manager in office knows of one plant's quality.
#[derive(Default)]
pub struct Records {
    /// The figures of merit over time.
    pub recording: Recording,
    /// The time up to which the devices have been asked, in microseconds since 1970. It is 0 until they have been.
    pub asked_us: u64,
    /// The loss so far of each incident whose loss still grows.
    pub losses: BTreeMap<u64, Loss>,
}

type Shared = Arc<Mutex<Records>>;

/// Holds each plant's quality records, but only while this process's manager is in office.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<BTreeMap<String, Weak<Mutex<Records>>>>>);

/// One plant's records for one time in office.
pub(crate) struct SharedRecords(Shared);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Recorder {
    pub(crate) fn begin(&self, plant: &str) -> SharedRecords {
        let (records, mut all) = (Shared::default(), lock(&self.0));
        all.retain(|_, records| records.strong_count() > 0);
        all.insert(plant.to_owned(), Arc::downgrade(&records));
        SharedRecords(records)
    }

    /// Looks at a plant's records. There are none unless this process's manager is in office.
    pub fn look<T>(&self, plant: &str, look: impl FnOnce(&Records) -> T) -> Option<T> {
        Some(self.shared(plant)?.with(|records| look(records)))
    }

    fn shared(&self, plant: &str) -> Option<SharedRecords> {
        lock(&self.0).get(plant)?.upgrade().map(SharedRecords)
    }

    pub(crate) fn answer(&self, request: &QualityRequest) -> Option<QualityResponse> {
        let shared = self.shared(&request.plant)?;
        let lock = lock(&shared.0);
        let Records { recording, asked_us, losses } = &*lock;
        let end = if request.until_us == 0 { *asked_us } else { request.until_us.min(*asked_us) };
        let (mut curves, losses) = (recording.figures(end.saturating_sub(request.length_us)..end), losses.clone());
        let names: Vec<String> = recording.tracks.iter().map(|track| track.name.clone()).collect();
        drop(lock);
        let points = if request.points == 0 { MAX_POINTS } else { request.points.min(MAX_POINTS) } as usize;
        curves.iter_mut().for_each(|figure| figure.1 = figure.1.coarse(points));
        let quality = (!curves.is_empty()).then(|| encode_curve(&weighted_mean(&curves).coarse(points)));
        let figure = |(name, (weight, curve))| Figure { name, weight, curve: Some(encode_curve(&curve)) };
        Some(QualityResponse { quality, figures: names.into_iter().zip(curves).map(figure).collect(), losses })
    }
}

impl SharedRecords {
    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Records) -> T) -> T {
        work(&mut lock(&self.0))
    }

    /// Asks each device that measures a figure for what is new.
    pub(crate) async fn gather(&self, peers: &Peers, plant: &Plant) {
        let (merits, mut calls, began_us) = (&plant.policy.merits, JoinSet::new(), now_us());
        self.with(|records| records.recording.follow(merits.iter().map(|merit| (&*merit.name, merit.weight))));
        for device in merits.iter().map(|merit| merit.device.clone()).collect::<BTreeSet<_>>() {
            let since_us = self.with(|records| {
                let here = records.recording.tracks.iter().zip(merits).filter(|figure| figure.1.device == device);
                here.map(|figure| figure.0.end()).min().unwrap_or(0)
            });
            if let Ok((agent, target)) = peers.agent(&device) {
                let mut agent = agent.max_decoding_message_size(MAX_ANSWER_BYTES);
                let request = MeasureRequest { target: Some(target), since_us };
                calls.spawn(async move { Some((device, within(CALL_LIMIT, agent.measure(request)).await.ok()?)) });
            }
        }
        let answers: BTreeMap<String, MeasureResponse> = joined(calls).await.into_iter().flatten().collect();
        self.with(|records| {
            for (track, merit) in records.recording.tracks.iter_mut().zip(merits) {
                match answers.get(&merit.device).map(|answer| answer.curves.get(&merit.name).map(decode_curve)) {
                    // A clock that is ahead must not keep the later readings out.
                    Some(Some(reading)) => track.absorb(&reading.slice(0..now_us())),
                    Some(None) => {}
                    None => track.miss(began_us),
                }
            }
            records.asked_us = began_us;
        });
    }
}
