//! Brings a repository that was restored from a backup up to what the devices run by now.
//!
//! A device's word counts only with the certificate of the plan that led there.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Peers, Stored, Transaction, hash, note, step, within};
use waterbear_proto::{Configuration, PlanRecord, PlanState, Project, RecountResponse};

use crate::enactment::certified;

/// How long to wait for devices that do not answer.
const PATIENCE: Duration = Duration::from_secs(30);
const CALL_LIMIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);

/// The answers, and the devices that gave none.
async fn ask(peers: &Peers, mut silent: Vec<String>) -> (Vec<RecountResponse>, Vec<String>) {
    let (began, mut answers) = (Instant::now(), Vec::new());
    loop {
        let agents = silent.iter().filter_map(|device| peers.agent(device).ok());
        let calls: JoinSet<_> = agents
            .map(|(mut agent, request)| async move {
                (request.device.clone(), within(CALL_LIMIT, agent.recount(request)).await)
            })
            .collect();
        for (device, answer) in calls.join_all().await {
            silent.retain(|own| *own != device || answer.is_err());
            answers.extend(answer);
        }
        if silent.is_empty() || began.elapsed() > PATIENCE {
            return (answers, silent);
        }
        sleep(RETRY).await;
    }
}

fn proven(peers: &Peers, answer: &RecountResponse) -> Option<(Configuration, PlanRecord, Project)> {
    let (origin, project) = (answer.record.as_ref()?.origin.clone()?, answer.project.clone()?);
    let (plan, to) = origin.plan.as_ref().and_then(|plan| Some((plan, plan.to.clone()?)))?;
    let holds = peers.view().endorses(plan) || certified(peers, plan, &origin.validator_votes).is_ok();
    (holds && plan.plant == peers.directory.plant && hash(&project) == to.project).then_some((to, origin, project))
}

pub(crate) async fn after_restore(catalog: &Catalog) -> Result<(), Status> {
    let repository = catalog.repository();
    let (peers, keys) = (&repository.peers, &repository.keys);
    if !repository.get::<bool>(&keys.restored()).await?.value {
        return Ok(());
    }
    let (answers, silent) = ask(peers, peers.devices().into_iter().map(|own| own.name).collect()).await;
    let (current, mut transaction) =
        (repository.configuration().await?, Transaction::default().delete(&keys.restored()));
    let latest = answers.iter().filter_map(|own| proven(peers, own)).max_by_key(|own| own.0.generation);
    let mut detail = format!("the backup has generation {}", current.value.generation);
    // No number that a device knows may be given to another plan.
    let mut last_plan =
        answers.iter().filter_map(|own| Some(own.record.as_ref()?.promised.as_ref()?.id)).max().unwrap_or(0);
    if let Some((to, mut record, project)) = latest.filter(|own| own.0.generation > current.value.generation) {
        catalog.store(&project).await?;
        detail += &format!(", and the devices have gone on to generation {}", to.generation);
        (last_plan, record.switched) = (last_plan.max(to.plan), true);
        record.set_state(PlanState::Committed);
        record.steps.push(step("committed", "after the backup was made, as a device has shown"));
        let filed = transaction.put(&keys.record(Keys::PLANS, to.plan), &record);
        transaction = filed
            .put(&keys.unfinished_record(Keys::PLANS, to.plan), &to.plan)
            .replace(&Stored { value: to, ..current });
    }
    if !silent.is_empty() {
        detail += &format!("; {} did not answer", silent.join(" and "));
    }
    let last: Stored<u64> = repository.get(&keys.last_id(Keys::PLANS)).await?;
    let transaction = transaction.replace(&Stored { value: last.value.max(last_plan), ..last });
    if !repository.transact(transaction.noting(note(&peers.directory.name, "restore", &detail))).await? {
        return Err(Status::aborted("the records have changed while the devices were asked"));
    }
    tracing::warn!("the repository has been restored: {detail}");
    Ok(())
}
