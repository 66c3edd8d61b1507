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
async fn horizon(repository: &Repository, series: &str) -> Result<Option<u64>, Error> {
    let (keys, kept) = (&repository.keys, repository.peers.view().retention().history);
    let first = (repository.get::<u64>(&keys.last_id(series)).await?.value + 1).saturating_sub(kept);
    let from = keys.record(series, first.saturating_sub(kept / SLACK + 1));
    let oldest = repository.scan::<()>(&keys.series(series), "", 1).await?;
    Ok(oldest.first().is_some_and(|record| record.key <= from).then_some(first))
}

/// Removes the records before `first` that are not `needed`, with their aliases. Returns whether there were any.
async fn cut(repository: &Repository, series: &str, first: u64, needed: BTreeSet<u64>) -> Result<bool, Error> {
    let (keys, bare) =
        (&repository.keys, |alias: Stored<u64>| Stored { key: alias.key, value: (), revision: alias.revision });
    let needed_keys: BTreeSet<String> = needed.iter().map(|id| keys.record(series, *id)).collect();
    let mut old = repository.scan::<()>(&keys.series(series), "", (20 * BATCH + needed.len()) as u32).await?;
    old.retain(|record| record.key < keys.record(series, first) && !needed_keys.contains(&record.key));
    let (aliases, any) = (repository.scan::<u64>(&keys.alias(series, ""), "", 0).await?, !old.is_empty());
    let stale = aliases.into_iter().filter(|alias| alias.value < first && !needed.contains(&alias.value));
    remove(repository, stale.map(bare).chain(old).collect()).await.map(|()| any)
}

/// This plant gives a project up. It goes if no other plant uses it, or begins to meanwhile.
async fn release(repository: &Repository, project: &str, transaction: Transaction) -> Result<Transaction, Error> {
    let (users, user_key) = (repository.get::<()>(&Keys::users(project)).await?, repository.keys.user_of(project));
    let is_shared =
        repository.scan::<()>(&format!("{}/", users.key), "", 2).await?.iter().any(|user| user.key != user_key);
    // The first plant's records may be older than the list of users.
    let first = Keys::new(&repository.peers.directory.home);
    let in_first =
        first.plant() != repository.keys.plant() && repository.get::<()>(&first.use_of(project)).await?.revision != 0;
    // The last two users must not each leave it to the other.
    let released = transaction.unchanged(&users).delete(&user_key);
    Ok(if is_shared || in_first {
        released.put(&users.key, &())
    } else {
        released.delete(&users.key).delete(&Keys::project(project))
    })
}

/// A project stays while a record names it, or if it was stored after the oldest plan that is kept.
async fn sweep_projects(repository: &Repository) -> Result<(), Error> {
    let keys = &repository.keys;
    let marks = repository.scan::<String>(&keys.use_of(""), "", 0).await?;
    if marks.len() <= 1 {
        return Ok(());
    }
    let (plans, prepared) = (
        repository.scan::<PlanRecord>(&keys.series(Keys::PLANS), "", 0).await?,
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
        let names = [mark.key.trim_start_matches(&keys.use_of("")), &mark.value];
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
        horizon(repository, PlanRecord::SERIES),
        horizon(repository, Incident::SERIES),
        horizon(repository, Rollback::SERIES)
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
        cut(repository, Incident::SERIES, first, needed.map(|incident| incident.id).collect()).await?;
    }
    if let Some(first) = rollbacks {
        cut(repository, Rollback::SERIES, first, returning.iter().map(|rollback| rollback.value.id).collect()).await?;
    }
    let ends = under_way.into_iter().filter_map(|record| record.value.plan);
    let ends = ends.flat_map(|plan| [plan.id, plan.from.map_or(0, |from| from.plan)]);
    let needed = spared.iter().filter_map(|incident| incident.plans.last().copied()).chain(ends).chain([current.plan]);
    match plans {
        // A rollback needs its plans, and the project that it leads to.
        Some(first) if returning.is_empty() && cut(repository, PlanRecord::SERIES, first, needed.collect()).await? => {
            sweep_projects(repository).await
        }
        _ => Ok(()),
    }
}
