//! Brings a repository that was restored from a backup up to what the devices run by now.
//!
//! A device's word counts only with the certificate of the plan that led there, and if no other device of that plan
//! contradicts it. The restore's mark is true until the devices have been asked, and false while some have not answered.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Peers, Stored, Transaction, hash, note, step, within};
use waterbear_platform::joined;
use waterbear_proto::{Configuration, DeviceRecord, PlanRecord, PlanState, Project, RecountResponse};

use crate::approval::dismiss;
use crate::voting::certified;

/// How long to wait for devices that do not answer.
const PATIENCE: Duration = Duration::from_secs(30);
/// A prepared plan's number is not signed, so a device could claim any.
const MAX_MISSED_PLANS: u64 = 1_000_000_000;
const CALL_LIMIT: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(500);

type Answers = BTreeMap<String, RecountResponse>;

/// The answers, and the devices that gave none.
async fn ask(peers: &Peers, mut silent: Vec<String>, patience: Duration) -> (Answers, Vec<String>) {
    let (began, mut answers) = (Instant::now(), Answers::new());
    loop {
        let agents = silent.iter().filter_map(|device| peers.agent(device).ok());
        let calls: JoinSet<_> = agents
            .map(|(mut agent, request)| async move {
                (request.device.clone(), within(CALL_LIMIT, agent.recount(request)).await)
            })
            .collect();
        for (device, answer) in joined(calls).await {
            silent.retain(|asked| *asked != device || answer.is_err());
            answers.extend(answer.map(|recount| (device, recount)));
        }
        if silent.is_empty() || began.elapsed() >= patience {
            return (answers, silent);
        }
        sleep(RETRY).await;
    }
}

fn proven(peers: &Peers, answers: &Answers, answer: &RecountResponse) -> Option<(Configuration, PlanRecord, Project)> {
    let (origin, project) = (answer.record.as_ref()?.origin.clone()?, answer.project.clone()?);
    let (plan, to) = origin.plan.as_ref().and_then(|plan| Some((plan, plan.to.clone()?)))?;
    let has_agreed = |record: &DeviceRecord| {
        record.promised.as_ref() == Some(plan)
            || record.running.as_ref().is_some_and(|running| running.generation >= to.generation)
    };
    let mut others = plan.devices.iter().filter_map(|change| answers.get(&change.device)?.record.as_ref());
    let is_certified = peers.view().endorses(plan) || certified(peers, plan, &origin.validator_votes).is_ok();
    let holds = is_certified && plan.id != 0 && plan.id == to.plan && others.all(has_agreed);
    (holds && plan.plant == peers.directory.plant && hash(&project) == to.project).then_some((to, origin, project))
}

/// Takes up what the devices run by now, if the repository has been restored from a backup.
pub async fn after_restore(catalog: &Catalog) -> Result<(), Error> {
    let repository = catalog.repository();
    let (peers, keys) = (&repository.peers, &repository.keys);
    let mark: Stored<bool> = repository.read(&keys.restore_mark()).await?;
    if mark.revision == 0 {
        return Ok(());
    }
    let patience = if mark.value { PATIENCE } else { Duration::ZERO };
    let (answers, silent) = ask(peers, peers.devices().into_iter().map(|device| device.name).collect(), patience).await;
    let (current, last): (_, Stored<u64>) =
        (repository.configuration().await?, repository.read(&keys.last::<PlanRecord>()).await?);
    if !mark.value && current.revision > mark.revision {
        // The plant has gone on from the backup, and the other history can no longer be taken up.
        repository.transact(Transaction::default().delete(&mark.key)).await?;
        return Ok(());
    }
    let is_plausible = |id: &u64| *id <= last.value + MAX_MISSED_PLANS;
    let later = answers.values().filter_map(|answer| proven(peers, &answers, answer));
    let later =
        later.filter(|history| history.0.generation > current.value.generation && is_plausible(&history.0.plan));
    let (latest, marked) = (later.max_by_key(|history| history.0.generation), Transaction::default().unchanged(&mark));
    if !mark.value && latest.is_none() && !silent.is_empty() {
        return Ok(());
    }
    let mut transaction = if silent.is_empty() { marked.delete(&mark.key) } else { marked.put(&mark.key, &false) };
    let mut detail = format!("the repository has generation {}", current.value.generation);
    // No number that a device knows may be given to another plan.
    let mut last_plan = answers
        .values()
        .filter_map(|answer| Some(answer.record.as_ref()?.promised.as_ref()?.id))
        .filter(is_plausible)
        .max()
        .unwrap_or(0);
    if let Some((to, mut record, project)) = latest {
        catalog.store(&project).await?;
        for plan in repository.unfinished_ids::<PlanRecord>().await?.into_iter().filter(|plan| *plan < to.plan) {
            let reason = "it was under way when the backup was made, and may have been enacted before the restore";
            dismiss(repository, plan, RefusalKind::Outdated.because(reason), None).await?;
        }
        detail += &format!(", and the devices have gone on to generation {}", to.generation);
        (last_plan, record.switched) = (last_plan.max(to.plan), true);
        record.set_state(PlanState::Committed);
        record.steps.push(step(StepKind::Committed.name(), "after the backup was made, as a device has shown"));
        let filed = transaction.set(&keys.numbered::<PlanRecord>(to.plan), &record);
        transaction =
            filed.set(&keys.on_agenda::<PlanRecord>(to.plan), &to.plan).replace(&Stored { value: to, ..current });
    }
    if !silent.is_empty() {
        detail += &format!("; {} did not answer", silent.join(" and "));
    }
    let transaction = transaction.replace(&Stored { value: last.value.max(last_plan), ..last });
    if !repository.transact(transaction.noting(note(&peers.directory.name, "restore", &detail))).await? {
        return Err(Error::Conflict("the records have changed while the devices were asked".to_owned()));
    }
    tracing::warn!("the repository has been restored: {detail}");
    Ok(())
}
