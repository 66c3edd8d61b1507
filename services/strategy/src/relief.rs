//! Lifts a generated contract once its fault has cleared, which is when the validators find that the goal holds without it.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;
use waterbear_adaptation::Generation;
use waterbear_catalog::{Catalog, milestones};
use waterbear_enactment::{Proposal, file, poll};
use waterbear_membership::{Error, PlanName};
use waterbear_proto::{Configuration, Contract, Incident, IncidentKind, PlanRecord};

/// A goal that has needed a contract more often than this under one version keeps it.
const MAX_RETURNS: usize = 3;
/// The validators are not asked again until this many times as long as they took has passed.
const REST: u32 = 20;

/// When to look at each generated contract next, by its [`key`]. `None` is never.
#[derive(Default)]
pub(crate) struct Relief(HashMap<(String, String), Option<(Instant, Duration)>>);

/// A contract's text, and for an armed one the version, which says whether it is wanted.
fn key(current: &Configuration, contract: &Contract) -> (String, String) {
    (contract.text.clone(), if contract.armed { current.project.clone() } else { String::new() })
}

impl Relief {
    /// A contract that is to be looked at now.
    pub(crate) fn due<'a>(&mut self, current: &'a Configuration) -> Option<&'a Contract> {
        self.0.retain(|known, _| current.contracts.iter().any(|contract| key(current, contract) == *known));
        let is_due = |contract: &&Contract| {
            self.0.get(&key(current, contract)).is_none_or(|next| next.is_some_and(|next| next.0 <= Instant::now()))
        };
        current.contracts.iter().filter(|contract| !contract.goal.is_empty()).find(is_due)
    }

    /// The wait doubles with each time that the goal has needed a contract. An armed one stays while it is wanted.
    async fn wait(catalog: &Catalog, current: &Configuration, contract: &Contract) -> Result<Option<Duration>, Error> {
        let (repository, plant, goal) = (catalog.repository(), catalog.plant(&current.project).await?, &contract.goal);
        if contract.armed {
            let is_wanted =
                plant.manifest.adaptation.arms() && plant.policy.goals.iter().any(|stated| stated.name == *goal);
            return Ok((!is_wanted).then_some(Duration::from_nanos(plant.policy.patience.settle.0)));
        }
        let incidents: Vec<Incident> = repository.load_latest::<Incident>().await?;
        let counts = |incident: &&Incident| {
            incident.kind() != IncidentKind::Device
                && incident.subject == *goal
                && incident.project == current.project
                && milestones(incident).fixed.is_some()
        };
        let times = incidents.iter().filter(counts).count().max(1);
        Ok((times <= MAX_RETURNS).then(|| Duration::from_nanos(plant.policy.patience.settle.0) * (1 << (times - 1))))
    }

    pub(crate) async fn look_at(
        &mut self,
        catalog: &Catalog,
        current: &Configuration,
        contract: &Contract,
    ) -> Result<(), Error> {
        let (repository, began) = (catalog.repository(), Instant::now());
        // The same contract may have gone and come back since the last look, and its wait is then another.
        let fitting = Self::wait(catalog, current, contract).await?;
        let known = self.0.get_mut(&key(current, contract)).and_then(Option::as_mut);
        let Some((next, wait)) = known.filter(|look| Some(look.1) == fitting) else {
            self.0.insert(key(current, contract), fitting.map(|wait| (began + wait, wait)));
            return Ok(());
        };
        *next = began + *wait;
        let reason = if contract.armed { "this version does not arm it" } else { "its fault has cleared" };
        let summary = format!("lift {}, since {reason}", contract.name);
        let proposal = Proposal { summary, ..Proposal::lift(current.clone(), &contract.name)? };
        let Some(plan) = proposal.plan(catalog).await? else { return Ok(()) };
        let (_, outcome) = poll(&repository.peers, &plan).await?;
        *next = (*next).max(began + REST * began.elapsed());
        if outcome.is_ok() {
            // One plan for each configuration, so that an operator who rejects it is not asked again.
            let name = PlanName::Relief(Generation(current.generation), &contract.name);
            file(catalog, &plan, None, &repository.named::<PlanRecord>(name).await?, "").await?;
        }
        Ok(())
    }
}
