//! Files an incident for each command that an enforcer holds and can never release.

use std::collections::BTreeMap;
use std::time::Duration;

use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Stored, Transaction, step};
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::{Incident, IncidentKind, IncidentState, MemberRole, Situation};

use crate::intake::opened;

const CALL_LIMIT: Duration = Duration::from_secs(60);
/// The pause between two looks doubles from the first of these to the second, until the configuration changes.
const PAUSES: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(30));

#[derive(Default)]
pub(crate) struct Lookout {
    generation: u64,
    /// The rounds since the last look, and those between that and the one before.
    waited: u32,
    pause: u32,
    /// The incident of each command that was stranded at the last look.
    open: BTreeMap<String, u64>,
}

impl Lookout {
    /// Returns how long to wait for the next round.
    pub(crate) async fn round(&mut self, catalog: &Catalog) -> Result<Duration, Status> {
        let (repository, current) = (catalog.repository(), catalog.repository().configuration().await?.value);
        if std::mem::replace(&mut self.generation, current.generation) != current.generation {
            (self.waited, self.pause) = (0, 0);
        }
        self.waited += 1;
        if self.waited <= self.pause || current.contracts.is_empty() && self.open.is_empty() {
            return Ok(PAUSES.0);
        }
        (self.waited, self.pause) = (0, (2 * self.pause + 1).min(PAUSES.1.div_duration_f32(PAUSES.0) as u32));
        let (project, plant) = (current.project.clone(), repository.peers.directory.plant.clone());
        let situation = &Situation { configuration: Some(current), plant, ..Situation::default() };
        let call = |link| async move { SelectionClient::new(link).assess(situation.clone()).await };
        // A validator or a device that is away is reported by others.
        let Ok(answer) = repository.peers.of(MemberRole::Validator).any(CALL_LIMIT, call).await else {
            return Ok(PAUSES.0);
        };
        for (command, id) in self.open.clone().into_iter().filter(|own| !answer.stranded.contains(&own.0)) {
            let resolve = |incident: &mut Incident| {
                incident.set_state(IncidentState::Resolved);
                incident.steps.push(step("resolved", format!("{command} is no longer held for good")));
                Ok(Transaction::default())
            };
            repository.update(Keys::INCIDENTS, id, resolve).await?;
            self.open.remove(&command);
        }
        for command in answer.stranded {
            if !self.open.contains_key(&command) {
                self.open.insert(command.clone(), file(catalog, &command, &project).await?);
            }
        }
        Ok(PAUSES.0)
    }
}

/// The number of the command's incident, which an earlier manager may have filed.
async fn file(catalog: &Catalog, command: &str, project: &str) -> Result<u64, Status> {
    let repository = catalog.repository();
    let latest = repository.alias(Keys::INCIDENTS, &format!("held/{command}")).await?;
    if let Some(id) = latest.id() {
        let known: Stored<Incident> = repository.get(&repository.keys.record(Keys::INCIDENTS, id)).await?;
        if known.value.state() == IncidentState::Reported {
            return Ok(id);
        }
    }
    let message = format!("the command {command} is held, and can never be released");
    tracing::warn!("{message}");
    let make = |id| Incident {
        state: IncidentState::Reported.into(),
        steps: vec![step("detected", &*message), step("reported", format!("incident {id}"))],
        ..opened(id, IncidentKind::Held, command, &message, project)
    };
    repository.append(&latest, true, make).await
}
