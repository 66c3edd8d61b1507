//! What a device has to tell the manager: violations, faults, lost links and restarts.
//!
//! Reports about one subject are merged, so their number is bounded, and none is lost while the repository is away.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use waterbear_drivers::Notice;
use waterbear_platform::now_us;
use waterbear_proto::{IncidentKind, ReportRequest};

use crate::admission::Version;

/// What a report is about.
pub(crate) type Topic = (IncidentKind, String);

#[derive(Default)]
pub(crate) struct Reports(pub(crate) BTreeMap<Topic, ReportRequest>);

/// A report of this moment that counts nothing yet.
pub(crate) fn blank(kind: IncidentKind, subject: String, version: &Version) -> ReportRequest {
    let now = now_us();
    ReportRequest {
        kind: kind.into(),
        subject,
        first_us: now,
        last_us: now,
        project: version.record.project.clone(),
        generation: version.record.generation,
        ..ReportRequest::default()
    }
}

impl Reports {
    pub(crate) fn note(&mut self, kind: IncidentKind, subject: &str, message: String, version: &Version) {
        self.merge(ReportRequest { message, count: 1, ..blank(kind, subject.to_owned(), version) });
    }

    pub(crate) fn note_field(&mut self, notice: Notice, version: &Version) {
        match notice {
            Notice::Fault { subject, message } => self.note(IncidentKind::Fault, &subject, message, version),
            Notice::Down { subject, message } => self.note(IncidentKind::Link, &subject, message, version),
            Notice::Up { subject, message: relief, .. } => {
                self.merge(ReportRequest { relief, ..blank(IncidentKind::Link, subject, version) });
            }
        }
    }

    /// Adds a report that is later than any here on its topic. Returns whether it is the first on that.
    pub(crate) fn merge(&mut self, mut report: ReportRequest) -> bool {
        let earlier = match self.0.entry((report.kind(), report.subject.clone())) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                place.insert(report);
                return true;
            }
        };
        if report.count == 0 {
            report.message = std::mem::take(&mut earlier.message);
        }
        if earlier.count > 0 {
            report.first_us = earlier.first_us;
        }
        *earlier = ReportRequest { count: earlier.count + report.count, ..report };
        false
    }

    /// Takes out what has been filed, and keeps what was added to the report meanwhile.
    pub(crate) fn subtract(&mut self, topic: &Topic, filed: &ReportRequest) {
        match self.0.get_mut(topic) {
            Some(report) if report != filed => {
                report.count = report.count.saturating_sub(filed.count);
                report.first_us = report.last_us;
            }
            _ => drop(self.0.remove(topic)),
        }
    }
}
