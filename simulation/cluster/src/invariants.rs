//! What must hold once the faults have stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::{Instant, sleep};
use waterbear_administration::check_trail;
use waterbear_catalog::{Catalog, contracts};
use waterbear_membership::{Keys, Repository, Role, Stored, Tally, Voter};
use waterbear_proto::*;

use crate::plant::{DEVICES, GOAL};
use crate::workload::{COUNTER, Desk, Notebook, WRITTEN};

/// How long each thing may take that must happen. It is longer than the longest wait between two attempts at a plan.
const PATIENCE: Duration = Duration::from_secs(400);
const POLL: Duration = Duration::from_millis(250);

async fn eventually<T, F: Future<Output = anyhow::Result<T>>>(
    what: &str,
    attempt: impl Fn() -> F,
) -> anyhow::Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < PATIENCE => sleep(POLL).await,
            result => return result.with_context(|| what.to_owned()),
        }
    }
}

async fn at_rest(desk: &Desk) -> anyhow::Result<StatusResponse> {
    let status = desk.status().await?;
    if let Some(record) = status.plans.first() {
        bail!("a plan stays at {:?}", record.steps.last());
    } else if let Some(open) =
        status.incidents.iter().find(|own| matches!(own.state(), IncidentState::Open | IncidentState::Unresolved))
    {
        bail!("incident {} ({}) stays at {:?}", open.id, open.message, open.steps.last());
    } else if let Some(device) = status.devices.iter().find(|own| !own.unreachable.is_empty() || own.fenced) {
        bail!("a device is away: {device:?}");
    }
    ensure!(status.arrangement.is_empty(), "the plant stays without a device");
    Ok(status)
}

/// The cluster finishes what it has begun, takes an operator's change, and mends a new violation.
pub(crate) async fn adaptation_resumes(desk: &Desk, versions: &[Project; 2]) -> anyhow::Result<()> {
    const FAILURE: &str = "adaptation does not resume";
    let enacted = async |(plan, _): (u64, String)| match plan {
        0 => Ok(()),
        _ => Some(desk.follow(plan).await?)
            .filter(|own| own.state() != PlanState::Enacted)
            .map_or(Ok(()), |own| bail!("{}", own.reason)),
    };
    let running = eventually(FAILURE, || at_rest(desk)).await?.configuration.unwrap_or_default().project;
    let other = &versions[usize::from(waterbear_membership::hash(&versions[0]) == running)];
    eventually(FAILURE, || async { enacted(desk.apply(other.clone()).await?).await }).await?;
    eventually(FAILURE, || async { enacted(desk.disarm().await?).await }).await?;
    eventually(FAILURE, || async { Ok(desk.violate().await?) }).await?;
    let mended = || async {
        let status = at_rest(desk).await?;
        let guarded = status.configuration.iter().flat_map(|own| &own.contracts).any(|own| own.goal == GOAL);
        ensure!(guarded && status.devices[0].goals.get(GOAL) == Some(&false), "the goal stays violated");
        Ok(())
    };
    eventually(FAILURE, mended).await
}

pub(crate) async fn devices_run_what_is_committed(desk: &Desk, repository: &Repository) -> anyhow::Result<()> {
    let catalog = Catalog::new(repository.clone());
    let check = || async {
        let StatusResponse { configuration, devices, .. } = at_rest(desk).await?;
        let current = configuration.unwrap_or_default();
        let plant = catalog.plant(&current.project).await?;
        for (name, device) in DEVICES.iter().zip(&devices) {
            let due = plant.configure(&contracts(&current)?, Some(name))?;
            let due: BTreeSet<&str> = due.enforcers.iter().map(|own| own.name()).collect();
            ensure!(device.project == current.project, "{name} runs another project");
            ensure!(device.enforcers.keys().eq(&due), "{name} has the enforcers {:?}, not {due:?}", device.enforcers);
        }
        Ok(())
    };
    eventually("a device does not end on the committed configuration", check).await
}

pub(crate) async fn nothing_is_lost(
    repository: &Repository,
    notebook: &Notebook,
    plans: &[PlanRecord],
) -> anyhow::Result<()> {
    const LOST: &str = "an acknowledged write is lost";
    let (stored, counter) = (repository.scan::<()>(WRITTEN, "", 0).await?, repository.get::<u64>(COUNTER).await?.value);
    let stored: BTreeMap<String, u64> =
        stored.into_iter().map(|Stored { key, revision, .. }| (key, revision)).collect();
    let watched = || async {
        let (since, seen) = notebook.notes().watched.clone();
        let due: BTreeSet<u64> = stored.values().copied().filter(|own| *own > since).collect();
        ensure!(seen.iter().eq(&due), "it has seen {seen:?}, not {due:?}");
        Ok(())
    };
    {
        let notes = notebook.notes();
        for (key, revision) in &notes.writes {
            ensure!(
                stored.get(key) == Some(revision),
                "{LOST}: {key} of revision {revision} is at {:?}",
                stored.get(key)
            );
        }
        ensure!(
            notes.counts.last().is_none_or(|own| *own <= counter),
            "{LOST}: the counter has gone back to {counter}"
        );
        for (id, summary) in &notes.plans {
            let found: Vec<u64> = plans
                .iter()
                .flat_map(|own| &own.plan)
                .filter(|own| own.summary == *summary)
                .map(|own| own.id)
                .collect();
            ensure!(found == [*id], "{LOST}: the proposal that became plan {id} is now {found:?}");
        }
    }
    eventually("a watch misses or repeats a change", watched).await
}

/// Counted here too, so that a fault in the product's own count shows.
fn agrees(role: Role, voters: &[Voter], plan: &Plan, votes: &[Vote]) -> usize {
    let alone = |voter: &&Voter| {
        let own: Vec<Vote> =
            votes.iter().filter(|own| own.voter == voter.name && own.verdict() == Verdict::Valid).cloned().collect();
        !own.is_empty() && Tally::count(role, std::slice::from_ref(voter), plan, &own).passed()
    };
    voters.iter().filter(alone).count()
}

/// `ran` is every configuration that any device has taken up, and whether it has stored that.
pub(crate) fn plans_are_in_order(
    repository: &Repository,
    plans: &[PlanRecord],
    ran: &[(Configuration, bool)],
) -> anyhow::Result<()> {
    let (view, mut committed) = (repository.peers.view(), Vec::new());
    for (record, plan) in plans.iter().filter_map(|own| Some((own, own.plan.as_ref()?))) {
        if record.steps.iter().any(|own| own.name == "committed") {
            let devices: Vec<Voter> = view
                .devices(&plan.plant)
                .iter()
                .filter(|own| plan.devices.iter().any(|change| change.device == own.name))
                .cloned()
                .collect();
            let majority =
                2 * agrees(Role::Validator, &view.validators, plan, &record.validator_votes) > view.validators.len();
            let unanimous = agrees(Role::Device, &devices, plan, &record.device_votes) == plan.devices.len();
            ensure!(majority && unanimous, "a plan is enacted without both votes: {record:?}");
            committed.push((
                plan.from.clone().unwrap_or_default(),
                plan.to.clone().unwrap_or_default(),
                record.state(),
            ));
        }
    }
    committed.sort_by_key(|own| own.0.generation);
    let mut reached: Vec<Configuration> = committed.first().map(|own| own.0.clone()).into_iter().collect();
    // A device that loses power before it has stored a switch starts in the old version, and the plan may be rolled back.
    let passing: Vec<Configuration> = committed.iter().map(|own| own.1.clone()).collect();
    for (from, to, state) in committed {
        ensure!(
            reached.last() == Some(&from),
            "two conflicting plans commit: plan {} does not follow {:?}",
            to.plan,
            reached.last()
        );
        reached.push(if state == PlanState::RolledBack {
            Configuration { generation: to.generation + 1, ..from }
        } else {
            to
        });
    }
    match ran.iter().find(|(own, stored)| !reached.contains(own) && (*stored || !passing.contains(own))) {
        Some(stray) => {
            bail!("a plan is enacted without both votes: a device ran {stray:?}, which the history does not reach")
        }
        None => Ok(()),
    }
}

/// Returns how many of them have compacted their logs.
pub(crate) async fn nodes_agree(repository: &Repository) -> anyhow::Result<usize> {
    let check = || async {
        let mut nodes = repository.peers.describe_nodes().await;
        let leader = nodes
            .iter()
            .filter(|own| own.leader == own.id)
            .max_by_key(|own| own.term)
            .cloned()
            .context("none leads")?;
        nodes.retain(|own| leader.voters.contains(&own.id));
        let same = nodes.iter().all(|own| (own.revision, &own.digest) == (leader.revision, &leader.digest));
        ensure!(same && nodes.len() == leader.voters.len(), "{nodes:?}");
        Ok(nodes.iter().filter(|own| own.log_entries + 1 < own.revision).count())
    };
    let trail: Vec<AuditEntry> = repository.list(Keys::AUDIT).await?;
    check_trail(&trail, &[]).map_err(|found| anyhow::anyhow!("the audit trail is broken: {found}"))?;
    eventually("the nodes do not reach one state", check).await
}
