//! Removes the history that is older than the retention setting, and the projects that only it has used.

use std::collections::BTreeSet;

use waterbear_adaptation::StepKind;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Keys, Numbered, Repository, Stored, Transaction};
use waterbear_platform::now_us;
use waterbear_proto::{Configuration, Incident, IncidentKind, IncidentState, PlanRecord, Rollback};

/// The most deletions in one Raft entry.
const BATCH: usize = 500;
/// Records are removed once this share of the setting is over, so that most rounds read little.
const SLACK: u64 = 10;
/// A fault lasts if it has been seen within this time. That is longer than a device waits between two reports of it.
const LASTING_US: u64 = 180_000_000;

/// Each record goes only if it is still as it was read.
async fn remove(repository: &Repository, records: Vec<Stored<()>>) -> Result<(), Error> {
    for batch in records.chunks(BATCH) {
        let delete = |transaction: Transaction, record: &Stored<()>| transaction.unchanged(record).delete(&record.key);
        repository.transact(batch.iter().fold(Transaction::default(), delete)).await?;
    }
    Ok(())
}

/// The first id of a series that is kept, if it is time to remove those before it.
async fn horizon<M: Numbered>(repository: &Repository) -> Result<Option<u64>, Error> {
    let (keys, kept) = (&repository.keys, repository.peers.view().retention().history);
    let first = (repository.read(&keys.last::<M>()).await?.value + 1).saturating_sub(kept);
    let from = keys.numbered::<M>(first.saturating_sub(kept / SLACK + 1));
    let oldest = repository.first_keys(&keys.all_numbered::<M>(), 1).await?;
    Ok(oldest.first().is_some_and(|record| *record.key <= *from.as_str()).then_some(first))
}

/// Removes the records before `first` that are not `needed`, with their aliases. Returns whether there were any.
async fn cut<M: Numbered>(repository: &Repository, first: u64, needed: BTreeSet<u64>) -> Result<bool, Error> {
    let keys = &repository.keys;
    let key = |id: u64| keys.numbered::<M>(id).as_str().to_owned();
    let needed_keys: BTreeSet<String> = needed.iter().copied().map(key).collect();
    let mut old = repository.first_keys(&keys.all_numbered::<M>(), 20 * BATCH + needed.len()).await?;
    old.retain(|record| record.key < key(first) && !needed_keys.contains(&record.key));
    let any = !old.is_empty();
    let aliases = repository.read_stored(&keys.all_names::<M>()).await?;
    let stale = aliases.into_iter().filter(|alias| alias.value < first && !needed.contains(&alias.value));
    let bare = |alias: Stored<u64>| Stored { key: alias.key, value: (), revision: alias.revision };
    remove(repository, stale.map(bare).chain(old).collect()).await.map(|()| any)
}

/// This plant gives a project up. It goes if no other plant uses it, or begins to meanwhile.
async fn release(repository: &Repository, project: &str, transaction: Transaction) -> Result<Transaction, Error> {
    let (users_key, user_key) = (Keys::users_mark(project), repository.keys.user_mark(project));
    let users = repository.read(&users_key).await?;
    let marks = repository.first_keys(&Keys::all_user_marks(project), 2).await?;
    let is_shared = marks.iter().any(|user| user.key != user_key.as_str());
    // The first plant's records may be older than the list of users.
    let first = Keys::new(&repository.peers.directory.home);
    let in_first =
        first.plant() != repository.keys.plant() && repository.read(&first.use_mark(project)).await?.revision != 0;
    // The last two users must not each leave it to the other.
    let released = transaction.unchanged(&users).remove(&user_key);
    Ok(if is_shared || in_first {
        released.set(&users_key, &())
    } else {
        released.remove(&users_key).remove(&Keys::stored_project(project))
    })
}

/// A project stays while a record names it, or if it was stored after the oldest plan that is kept.
async fn sweep_projects(repository: &Repository) -> Result<(), Error> {
    let keys = &repository.keys;
    let marks = repository.read_stored(&keys.use_mark("")).await?;
    if marks.len() <= 1 {
        return Ok(());
    }
    let (plans, prepared) = (
        repository.read_stored(&keys.all_numbered::<PlanRecord>()).await?,
        repository.read_all(&keys.preparation("")).await?,
    );
    let oldest = plans.iter().map(|record| record.revision).min().unwrap_or(0);
    let plans = plans
        .into_iter()
        .filter_map(|record| record.value.plan)
        .chain(prepared.into_iter().filter_map(|preparation| preparation.plan));
    let configurations =
        plans.flat_map(|plan| [plan.from, plan.to]).flatten().chain([repository.configuration().await?.value]);
    let named: BTreeSet<String> = configurations.map(|configuration| keys.use_of(&configuration.project)).collect();
    let (kept, unused): (Vec<_>, Vec<_>) =
        marks.into_iter().partition(|mark| named.contains(&mark.key) || mark.revision >= oldest);
    for mark in unused {
        let names = [keys.use_mark("").rest_of(&mark.key), &mark.value];
        let free =
            names.into_iter().filter(|name| !kept.iter().any(|mark| mark.value == *name || mark.key.ends_with(name)));
        let mut transaction = Transaction::default().unchanged(&mark).delete(&mark.key);
        for name in free.collect::<BTreeSet<_>>() {
            transaction = release(repository, name, transaction).await?;
        }
        repository.transact(transaction).await?;
    }
    Ok(())
}

/// Whether what an incident reports still goes on, so that it would only be filed again.
fn lasts(incident: &Incident) -> bool {
    incident.state() == IncidentState::Reported
        && match incident.kind() {
            IncidentKind::Link | IncidentKind::Held | IncidentKind::Cut | IncidentKind::Disk | IncidentKind::Member => {
                true
            }
            _ => incident.last_seen_us.abs_diff(now_us()) < LASTING_US,
        }
}

/// For each generated contract in force, the latest incident that has had a fix for its goal enacted.
fn explaining<'a>(incidents: &'a [Incident], current: &'a Configuration) -> impl Iterator<Item = &'a Incident> {
    current.contracts.iter().filter_map(|contract| {
        incidents.iter().rfind(|incident| {
            matches!(incident.kind(), IncidentKind::Goal | IncidentKind::Risk)
                && incident.subject == contract.goal
                && incident.steps.iter().any(|step| step.is(StepKind::Enacted))
        })
    })
}

pub(crate) async fn prune(catalog: &Catalog) -> Result<(), Error> {
    let repository = catalog.repository();
    let (plans, incidents, rollbacks) = tokio::try_join!(
        horizon::<PlanRecord>(repository),
        horizon::<Incident>(repository),
        horizon::<Rollback>(repository)
    )?;
    if plans.or(incidents).or(rollbacks).is_none() {
        return Ok(());
    }
    // In this order, a plan that moves on meanwhile is still found.
    let all = repository.load_all::<Incident>().await?;
    let returning = repository.load_unfinished::<Rollback>().await?;
    let under_way = repository.load_unfinished::<PlanRecord>().await?;
    let current = repository.configuration().await?.value;
    let open =
        all.iter().filter(|incident| matches!(incident.state(), IncidentState::Open | IncidentState::Unresolved));
    let spared: Vec<&Incident> = open.chain(explaining(&all, &current)).collect();
    if let Some(first) = incidents {
        let needed = spared.iter().copied().chain(all.iter().filter(|incident| lasts(incident)));
        cut::<Incident>(repository, first, needed.map(|incident| incident.id).collect()).await?;
    }
    if let Some(first) = rollbacks {
        cut::<Rollback>(repository, first, returning.iter().map(|rollback| rollback.value.id).collect()).await?;
    }
    let ends = under_way.into_iter().filter_map(|record| record.value.plan);
    let ends = ends.flat_map(|plan| [plan.id, plan.from.map_or(0, |from| from.plan)]);
    let needed = spared.iter().filter_map(|incident| incident.plans.last().copied()).chain(ends).chain([current.plan]);
    match plans {
        // A rollback needs its plans, and the project that it leads to.
        Some(first) if returning.is_empty() && cut::<PlanRecord>(repository, first, needed.collect()).await? => {
            sweep_projects(repository).await
        }
        _ => Ok(()),
    }
}
