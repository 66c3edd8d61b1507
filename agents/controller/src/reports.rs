//! Carries violations, faults and lost links from the engine's thread to a manager, which files them.
//!
//! Reports about one subject are merged, so their number is bounded, and none is lost while the repository is away.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tonic::{Code, Status};
use waterbear_cluster::Peers;
use waterbear_drivers::Notice;
use waterbear_platform::now_us;
use waterbear_proto::intake_client::IntakeClient;
use waterbear_proto::{DeviceRequest, IncidentKind, MemberRole, ReportRequest, TaskTiming, Timings, TimingsRequest};

use crate::admission::Version;

/// The least time between two rounds of writes, so that a fault in every cycle does not flood the log.
const PAUSE: Duration = Duration::from_millis(500);
const CALL_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
struct Report {
    message: String,
    count: u64,
    first_us: u64,
    last_us: u64,
    /// How a link's trouble has ended, if that is the latest news.
    relief: String,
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
            Report { message, count: 1, first_us: now, last_us: now, relief: String::new(), version: version.clone() },
        );
    }

    pub(crate) fn note_field(&mut self, notice: Notice, version: &Arc<Version>) {
        match notice {
            Notice::Fault { subject, message } => self.note(IncidentKind::Fault, &subject, message, version),
            Notice::Down { subject, message } => self.note(IncidentKind::Link, &subject, message, version),
            Notice::Up { subject, message: relief, .. } => {
                let now = now_us();
                let report = Report {
                    message: String::new(),
                    count: 0,
                    first_us: now,
                    last_us: now,
                    relief,
                    version: version.clone(),
                };
                self.merge((IncidentKind::Link, subject), report);
            }
        }
    }

    fn merge(&mut self, key: (IncidentKind, String), report: Report) {
        let merged = match self.0.remove(&key) {
            Some(other) => {
                let (count, first_us) = (other.count + report.count, other.first_us.min(report.first_us));
                let (earlier, later) = if other.last_us > report.last_us { (report, other) } else { (other, report) };
                let first_us = if earlier.count == 0 { later.first_us } else { first_us };
                Report {
                    count,
                    first_us,
                    message: if later.count == 0 { earlier.message } else { later.message },
                    ..later
                }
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
    pub(crate) async fn deliver(self: Arc<Self>, peers: Peers, device: String) {
        let posted = || self.reports.lock().unwrap_or_else(PoisonError::into_inner);
        loop {
            self.posted.notified().await;
            let reports = std::mem::take(&mut posted().0);
            for ((kind, subject), report) in reports {
                match file(&peers, &device, kind, &subject, &report).await {
                    Ok(()) => {}
                    Err(status) if matches!(status.code(), Code::PermissionDenied | Code::InvalidArgument) => {
                        tracing::error!("a report is refused ({}): {}", status.message(), report.message)
                    }
                    Err(status) => {
                        tracing::debug!("an incident waits for the repository: {}", status.message());
                        posted().merge((kind, subject), report);
                        self.posted.notify_one();
                    }
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }
}

fn source(peers: &Peers, device: &str) -> Option<DeviceRequest> {
    Some(DeviceRequest { plant: peers.directory.plant.clone(), device: device.to_owned() })
}

async fn file(peers: &Peers, device: &str, kind: IncidentKind, subject: &str, report: &Report) -> Result<(), Status> {
    let (&Report { count, first_us, last_us, .. }, running) = (report, &report.version.record);
    let request = &ReportRequest {
        source: source(peers, device),
        kind: kind.into(),
        subject: subject.to_owned(),
        message: report.message.clone(),
        count,
        first_us,
        last_us,
        project: running.project.clone(),
        generation: running.generation,
        relief: report.relief.clone(),
    };
    let call = |link| async move { IntakeClient::new(link).report(request.clone()).await };
    peers.of(MemberRole::Manager).any(CALL_LIMIT, call).await.map(drop)
}

pub(crate) async fn report_timings(peers: &Peers, device: &str, tasks: Vec<TaskTiming>) -> Result<(), Status> {
    let request = &TimingsRequest { source: source(peers, device), timings: Some(Timings { tasks }) };
    let call = |link| async move { IntakeClient::new(link).report_timings(request.clone()).await };
    peers.of(MemberRole::Manager).any(CALL_LIMIT, call).await.map(drop)
}
