//! Files an incident for each command that an enforcer holds and can never release.

use std::convert::Infallible;
use std::time::Duration;

use waterbear_enactment::Enactor;
use waterbear_membership::Error;
use waterbear_office::{Alarms, Pace};
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::{Configuration, IncidentKind, MemberRole, Situation};

const CALL_LIMIT: Duration = Duration::from_secs(60);
/// The pause between two looks doubles from the first of these to the second, until the configuration changes.
const PAUSES: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(30)];
/// The pause after a search that has given up. The next one starts from the state that the plant is in by then.
const LONG_PAUSE: Duration = Duration::from_secs(300);

pub(crate) async fn look_out(enactor: &Enactor) -> Infallible {
    let repository = enactor.catalog.repository();
    let mut alarms = Alarms::new(repository, IncidentKind::Held);
    loop {
        match repository.configuration().await {
            Ok(current) => _ = enactor.while_current(&current.value, watch(enactor, &current.value, &mut alarms)).await,
            Err(_) => tokio::time::sleep(PAUSES[0]).await,
        }
    }
}

async fn watch(enactor: &Enactor, current: &Configuration, alarms: &mut Alarms) -> Infallible {
    let mut pace = Pace::default();
    let mut pause = PAUSES[0];
    pace.wait(pause).await;
    loop {
        pause = PAUSES[1].min(2 * pause);
        pace.after(look(enactor, current, alarms).await.map(|wait| wait.unwrap_or(pause))).await;
    }
}

/// Gives how long to wait for the next look, if not for the usual pause.
async fn look(enactor: &Enactor, current: &Configuration, alarms: &mut Alarms) -> Result<Option<Duration>, Error> {
    let peers = &enactor.catalog.repository().peers;
    let mut stranded = Vec::new();
    if !current.contracts.is_empty() {
        let plant = peers.directory.plant.clone();
        let situation = &Situation { configuration: Some(current.clone()), plant, ..Situation::default() };
        let call = |link| async move { SelectionClient::new(link).assess(situation.clone()).await };
        // A validator or a device that is away is reported by others.
        let Ok(answer) = peers.of(MemberRole::Validator).any(CALL_LIMIT, call).await else { return Ok(None) };
        if !answer.unknown.is_empty() {
            tracing::warn!("it is unknown whether the commands that are held now can be released: {}", answer.unknown);
            return Ok(Some(LONG_PAUSE));
        }
        stranded = answer.stranded;
    }
    let is_free = |command: &str| !stranded.iter().any(|held| held == command);
    alarms.clear(|command| is_free(command).then(|| format!("{command} is no longer held for good"))).await?;
    for command in &stranded {
        alarms.raise(command, &format!("the command {command} is held, and can never be released")).await?;
    }
    Ok(None)
}
