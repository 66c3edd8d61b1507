//! Carries violations and faults from the engine's thread to the repository.
//!
//! Reports about one subject are merged, so their number is bounded, and none is lost while the repository is away.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tonic::Status;
use waterbear_cluster::{Keys, Repository, Transaction, now_us, step};
use waterbear_proto::{Configuration, Incident, IncidentKind, IncidentState, Step};

use crate::admission::Version;

/// The least time between two rounds of writes, so that a fault in every cycle does not flood the log.
const PAUSE: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Report {
    message: String,
    count: u64,
    first_us: u64,
    last_us: u64,
    /// The configuration that was running the last time.
    version: Arc<Version>,
}

#[derive(Default)]
pub(crate) struct Reports(BTreeMap<(IncidentKind, String), Report>);

impl Reports {
    pub(crate) fn note(&mut self, kind: IncidentKind, subject: &str, message: String, version: &Arc<Version>) {
        let now = now_us();
        self.merge(
            (kind, subject.to_owned()),
            Report { message, count: 1, first_us: now, last_us: now, version: version.clone() },
        );
    }

    fn merge(&mut self, key: (IncidentKind, String), report: Report) {
        let merged = match self.0.remove(&key) {
            Some(other) => {
                let (count, first_us) = (other.count + report.count, other.first_us.min(report.first_us));
                Report { count, first_us, ..if other.last_us > report.last_us { other } else { report } }
            }
            None => report,
        };
        self.0.insert(key, merged);
    }
}

#[derive(Default)]
pub(crate) struct Mailbox {
    reports: Mutex<Reports>,
    posted: Notify,
}

impl Mailbox {
    /// Never waits. Returns whether `reports` is now empty.
    pub(crate) fn try_post(&self, reports: &mut Reports) -> bool {
        if !reports.0.is_empty()
            && let Ok(mut posted) = self.reports.try_lock()
        {
            std::mem::take(&mut reports.0).into_iter().for_each(|(key, report)| posted.merge(key, report));
            self.posted.notify_one();
        }
        reports.0.is_empty()
    }

    /// Runs for ever.
    pub(crate) async fn deliver(self: Arc<Self>, repository: Repository, device: String) {
        let posted = || self.reports.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            self.posted.notified().await;
            let reports = std::mem::take(&mut posted().0);
            for ((kind, subject), report) in reports {
                if let Err(status) = file(&repository, &device, kind, &subject, &report).await {
                    tracing::debug!("an incident waits for the repository: {}", status.message());
                    posted().merge((kind, subject), report);
                    self.posted.notify_one();
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

/// Opens an incident, or counts the report towards the latest one about its subject if that has not been dealt with.
async fn file(
    repository: &Repository,
    device: &str,
    kind: IncidentKind,
    subject: &str,
    report: &Report,
) -> Result<(), Status> {
    let Configuration { project, generation, .. } = &report.version.record;
    let latest = repository.alias(Keys::INCIDENTS, &format!("{}/{device}/{subject}", kind as i32)).await?;
    if let Some(id) = latest.id() {
        let known: Incident = repository.record(Keys::INCIDENTS, id).await?.value;
        if known.project == *project && (known.state() != IncidentState::Resolved || *generation < known.generation) {
            let count = |incident: &mut Incident| {
                if incident.last_seen_us != report.last_us {
                    incident.occurrences += report.count;
                }
                (incident.last_seen_us, incident.message) = (report.last_us, report.message.clone());
                Ok(Transaction::default())
            };
            return repository.update(Keys::INCIDENTS, id, count).await.map(|_| ());
        }
    }
    tracing::warn!("{device}: {}", report.message);
    let make = |id| Incident {
        id,
        kind: kind.into(),
        device: device.to_owned(),
        subject: subject.to_owned(),
        message: report.message.clone(),
        state: if kind == IncidentKind::Goal { IncidentState::Open } else { IncidentState::Reported }.into(),
        occurrences: report.count,
        last_seen_us: report.last_us,
        steps: vec![
            Step { time_us: report.first_us, ..step("detected", format!("{} on {device}", report.message)) },
            step("reported", format!("incident {id}")),
        ],
        project: project.clone(),
        ..Incident::default()
    };
    repository.append(&latest, kind == IncidentKind::Fault, make).await.map(|_| ())
}
