//! Incidents about conditions that the manager finds, and that only a person can mend. Each lasts as long as its condition.

use std::collections::BTreeMap;

use waterbear_adaptation::StepKind;
use waterbear_membership::{Error, IncidentName, Repository, Transaction, step};
use waterbear_platform::now_us;
use waterbear_proto::{Incident, IncidentKind, IncidentState};

/// An open incident without steps, about something that has just been seen for the first time.
pub fn new_incident(id: u64, kind: IncidentKind, subject: &str, message: &str, project: &str) -> Incident {
    Incident {
        id,
        kind: kind.into(),
        subject: subject.to_owned(),
        message: message.to_owned(),
        occurrences: 1,
        last_seen_us: now_us(),
        project: project.to_owned(),
        ..Incident::default()
    }
}

/// The standing alarms of one kind in one plant. Only one loop may keep them.
pub struct Alarms {
    repository: Repository,
    kind: IncidentKind,
    /// The number of each subject's incident, once those that earlier managers have filed are known.
    standing: Option<BTreeMap<String, u64>>,
}

impl Alarms {
    /// The alarms of this kind in the repository's plant.
    pub fn new(repository: &Repository, kind: IncidentKind) -> Alarms {
        Alarms { repository: repository.clone(), kind, standing: None }
    }

    async fn standing(&mut self) -> Result<&mut BTreeMap<String, u64>, Error> {
        if self.standing.is_none() {
            let keys = &self.repository.keys;
            let mut standing = BTreeMap::new();
            for id in self.repository.read_all(&keys.number_of::<Incident>(IncidentName::Alarm(self.kind, ""))).await? {
                let incident = self.repository.read(&keys.numbered::<Incident>(id)).await?.value;
                if incident.state() == IncidentState::Reported {
                    standing.insert(incident.subject, id);
                }
            }
            self.standing = Some(standing);
        }
        Ok(self.standing.get_or_insert_default())
    }

    /// Whether any alarm stands.
    pub async fn any(&mut self) -> Result<bool, Error> {
        Ok(!self.standing().await?.is_empty())
    }

    /// Files an incident about a subject, unless one stands.
    pub async fn raise(&mut self, subject: &str, message: &str) -> Result<(), Error> {
        if self.standing().await?.contains_key(subject) {
            return Ok(());
        }
        tracing::warn!("{message}");
        let kind = self.kind;
        let latest = self.repository.named::<Incident>(IncidentName::Alarm(kind, subject)).await?;
        let project = self.repository.configuration().await?.value.project;
        let make = |id| Incident {
            state: IncidentState::Reported.into(),
            steps: vec![
                step(StepKind::Detected.name(), message),
                step(StepKind::Reported.name(), format!("incident {id}")),
            ],
            ..new_incident(id, kind, subject, message, &project)
        };
        // The write may land although it fails, so the alarms are read anew either way.
        self.standing = None;
        self.repository.append(&latest, true, make).await?;
        Ok(())
    }

    /// Resolves each standing alarm for whose subject `ending` says how it has ended.
    pub async fn clear(&mut self, ending: impl Fn(&str) -> Option<String>) -> Result<(), Error> {
        let standing = self.standing().await?.iter();
        let ended: Vec<(u64, String)> = standing.filter_map(|(subject, id)| Some((*id, ending(subject)?))).collect();
        for (id, detail) in ended {
            let resolve = |incident: &mut Incident| {
                incident.set_state(IncidentState::Resolved);
                incident.steps.push(step(StepKind::Resolved.name(), &*detail));
                Ok(Transaction::default())
            };
            self.standing = None;
            self.repository.edit(id, resolve).await?;
        }
        Ok(())
    }
}
