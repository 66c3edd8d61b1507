//! Reads a plant's unfinished work, so that the agenda's rules can say what goes first.

use std::time::Duration;

use waterbear_adaptation::agenda::{Activity, Entry, Origin, admits};
use waterbear_adaptation::{IncidentId, PlanId};
use waterbear_membership::{Error, Repository};
use waterbear_proto::{Incident, IncidentKind, IncidentState, Plan, PlanRecord, Rollback};

use crate::enactor::Enactor;
use crate::record::{age, change, stage};

/// How soon the agenda is read again, since its entries also change with time.
const RECHECK: Duration = Duration::from_millis(200);

fn incident_origin(incident: &Incident) -> Origin {
    match incident.kind() {
        IncidentKind::Risk | IncidentKind::Intervention => Origin::Risk(IncidentId(incident.id)),
        _ => Origin::Violation(IncidentId(incident.id)),
    }
}

/// For whose sake a plan has been made.
pub(crate) async fn origin(repository: &Repository, record: &PlanRecord) -> Result<Origin, Error> {
    Ok(match record.plan.as_ref().map_or(0, |plan| plan.incident) {
        0 if record.author.is_empty() => Origin::Relief,
        0 => Origin::Operator,
        id => incident_origin(&Incident { id, ..repository.read(&repository.keys.numbered(id)).await?.value }),
    })
}

async fn plans(repository: &Repository) -> Result<Vec<Entry>, Error> {
    let mut entries = Vec::new();
    for record in repository.load_unfinished::<PlanRecord>().await?.into_iter().map(|stored| stored.value) {
        let Some(plan @ Plan { id, .. }) = &record.plan else { continue };
        let activity = Activity::Plan(PlanId(*id), change(plan), stage(&record));
        entries.push(Entry { origin: origin(repository, &record).await?, activity, age: age(&record.steps) });
    }
    Ok(entries)
}

impl Enactor {
    /// All of the plant's work that is not finished.
    pub async fn agenda(&self) -> Result<Vec<Entry>, Error> {
        let repository = self.catalog.repository();
        let mut entries = Vec::new();
        // In this order, an incident that files its plan meanwhile is still seen.
        for incident in repository.load_unfinished::<Incident>().await?.into_iter().map(|stored| stored.value) {
            if incident.state() == IncidentState::Open {
                let activity = if incident.pending { Activity::Wait } else { Activity::Search };
                entries.push(Entry { origin: incident_origin(&incident), activity, age: age(&incident.steps) });
            }
        }
        if !repository.unfinished_ids::<Rollback>().await?.is_empty() {
            entries.push(Entry { origin: Origin::Operator, activity: Activity::Rollback, age: Duration::ZERO });
        }
        entries.extend(plans(repository).await?);
        Ok(entries)
    }

    /// Returns once the agenda admits a search for this origin, or the vote on `plan`.
    pub async fn await_turn(&self, origin: Origin, plan: Option<PlanId>) -> Result<(), Error> {
        let repository = self.catalog.repository();
        let pace = self.term.pace(&[&repository.keys.agenda()]);
        loop {
            // Only plans can hold up urgent work.
            let agenda = if origin.is_urgent() { plans(repository).await? } else { self.agenda().await? };
            if admits(&agenda, origin, plan) {
                return Ok(());
            }
            pace.wait(RECHECK).await;
        }
    }
}
