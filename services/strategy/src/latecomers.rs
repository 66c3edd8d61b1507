//! Strategies that arrive after their incident has gone ahead with others.
//!
//! Each slow generator's best becomes a plan once the others have had their turn. That plan goes through if they have
//! all failed, and is otherwise dismissed as outdated.

use std::time::Duration;

use tokio::task::JoinSet;
use waterbear_adaptation::IncidentId;
use waterbear_catalog::Catalog;
use waterbear_enactment::Proposal;
use waterbear_membership::{Error, PlanName};
use waterbear_proto::{Incident, IncidentState, PlanRecord, Situation};

use crate::pool::{Answer, rank};

/// How long a late strategy waits for its incident's other plans to end.
const PATIENCE: Duration = Duration::from_secs(300);

pub(crate) fn follow(catalog: Catalog, mut calls: JoinSet<Answer>, situation: Situation, incident: IncidentId) {
    tokio::spawn(async move {
        while let Some(Ok(answer)) = calls.join_next().await {
            if let Ok(Err(error)) =
                tokio::time::timeout(PATIENCE, propose(&catalog, answer, &situation, incident)).await
            {
                tracing::debug!("a late strategy for incident {incident} was not proposed: {error}");
            }
        }
    });
}

async fn propose(catalog: &Catalog, answer: Answer, situation: &Situation, incident: IncidentId) -> Result<(), Error> {
    let repository = catalog.repository();
    let Some(strategy) = rank(catalog, situation, vec![answer]).await?.strategies.into_iter().next() else {
        return Ok(());
    };
    let mut watcher = repository.watch(repository.keys.numbered::<Incident>(incident.0).as_str(), 0);
    let state = loop {
        match repository.load::<Incident>(incident.0).await?.value.state() {
            IncidentState::Open => watcher.changed(Duration::from_secs(1)).await,
            state => break state,
        }
    };
    // An incident can also end by itself, and then needs no plan.
    if state == IncidentState::Resolved && situation.configuration == Some(repository.configuration().await?.value) {
        return Ok(());
    }
    let request = repository.named::<PlanRecord>(PlanName::Late(incident, &strategy.generator)).await?;
    let generator = strategy.generator.clone();
    let proposal = Proposal::following(catalog, situation, strategy).await?;
    let summary = format!("{}, as generator {generator} has it", proposal.summary);
    Proposal { incident: incident.0, summary, ..proposal }.record(catalog, &request).await.map(drop)
}
