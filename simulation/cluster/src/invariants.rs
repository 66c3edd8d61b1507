//! What must hold once the faults have stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::{Instant, sleep};
use waterbear_administration::check_trail;
use waterbear_catalog::{Catalog, contracts};
use waterbear_membership::{Keys, Repository, Role, Stored, Tally, Voter};
use waterbear_proto::*;

use crate::plant::{DEVICES, GOAL, HOPELESS_GOAL};
use crate::workload::{COUNTER, Notebook, Operator, WRITTEN};

/// How long each thing may take that must happen. It is longer than the longest wait between two attempts at a plan.
const PATIENCE: Duration = Duration::from_secs(400);
/// How long a prepared fix may take, on machines that take turns. It is far less than the budget of any search.
const FIX_TIME: Duration = Duration::from_secs(5);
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

async fn at_rest(operator: &Operator) -> anyhow::Result<StatusResponse> {
    let status = operator.status().await?;
    if let Some(record) = status.plans.first() {
        bail!("a plan stays at {:?}", record.steps.last());
    } else if let Some(open) = status
        .incidents
        .iter()
        .find(|incident| matches!(incident.state(), IncidentState::Open | IncidentState::Unresolved))
    {
        bail!("incident {} ({}) stays at {:?}", open.id, open.message, open.steps.last());
    } else if let Some(device) = status.devices.iter().find(|device| !device.unreachable.is_empty() || device.fenced) {
        bail!("a device is away: {device:?}");
    }
    ensure!(status.arrangement.is_empty(), "the plant stays without a device");
    Ok(status)
}

/// The cluster finishes what it has begun, takes an operator's change, and mends a new violation.
pub(crate) async fn adaptation_resumes(operator: &Operator, versions: &[Project; 2]) -> anyhow::Result<()> {
    const FAILURE: &str = "adaptation does not resume";
    let enacted = async |(plan, _): (u64, String)| match plan {
        0 => Ok(()),
        _ => Some(operator.follow(plan).await?)
            .filter(|record| record.state() != PlanState::Enacted)
            .map_or(Ok(()), |record| bail!("{}", record.reason)),
    };
    let running = eventually(FAILURE, || at_rest(operator)).await?.configuration.unwrap_or_default().project;
    let other = &versions[usize::from(waterbear_membership::hash(&versions[0]) == running)];
    eventually(FAILURE, || async { enacted(operator.apply(other.clone()).await?).await }).await?;
    eventually(FAILURE, || async { enacted(operator.disarm().await?).await }).await?;
    eventually(FAILURE, || async { Ok(operator.violate().await?) }).await?;
    let mended = || async {
        let status = at_rest(operator).await?;
        ensure!(is_guarded(&status) && status.devices[0].goals.get(GOAL) == Some(&false), "the goal stays violated");
        Ok(())
    };
    eventually(FAILURE, mended).await
}

fn is_guarded(status: &StatusResponse) -> bool {
    status.configuration.iter().flat_map(|current| &current.contracts).any(|contract| contract.goal == GOAL)
}

/// Leaves the goal unguarded, with its fix prepared.
pub(crate) async fn a_fix_is_prepared(operator: &Operator) -> anyhow::Result<()> {
    let prepared = || async {
        operator.disarm().await?;
        let status = at_rest(operator).await?;
        let is_for_goal = |prepared: &Prepared| prepared.plan.as_ref().is_some_and(|plan| plan.goal == GOAL);
        ensure!(!is_guarded(&status) && status.prepared.iter().any(is_for_goal), "nothing is prepared");
        Ok(())
    };
    eventually("no fix is prepared", prepared).await
}

/// While every search is endless, an incident's and an operator's are begun. The prepared fix must pass both.
pub(crate) async fn a_prepared_fix_waits_for_no_search(operator: &Operator) -> anyhow::Result<()> {
    const FAILURE: &str = "a prepared fix is delayed by a search";
    let is_searching = |status: &StatusResponse| {
        status
            .incidents
            .iter()
            .any(|incident| incident.subject == HOPELESS_GOAL && incident.state() == IncidentState::Open)
    };
    operator.violate_the_hopeless_goal().await?;
    operator.enforce("contract Last\ninitial S\nS -> S forward Near.EO1").await?;
    sleep(FIX_TIME / 2).await;
    let status = operator.status().await?;
    ensure!(is_searching(&status) && status.plans.len() == 1, "no search is under way: {status:?}");
    operator.violate().await?;
    let began = Instant::now();
    loop {
        let status = operator.status().await?;
        if is_guarded(&status) && status.devices[0].goals.get(GOAL) == Some(&false) {
            ensure!(is_searching(&status), "the search has ended first: {status:?}");
            return Ok(());
        }
        ensure!(began.elapsed() < FIX_TIME, "{FAILURE}: {:?}", status.incidents.last());
        sleep(POLL).await;
    }
}

pub(crate) async fn devices_run_what_is_committed(operator: &Operator, repository: &Repository) -> anyhow::Result<()> {
    let catalog = Catalog::new(repository.clone());
    let check = || async {
        let StatusResponse { configuration, devices, .. } = at_rest(operator).await?;
        let current = configuration.unwrap_or_default();
        let plant = catalog.plant(&current.project).await?;
        for (name, device) in DEVICES.iter().zip(&devices) {
            let due = plant.configure(&contracts(&current)?, Some(name))?;
            let due: BTreeSet<&str> = due.enforcers.iter().map(|enforcer| enforcer.name()).collect();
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
        let due: BTreeSet<u64> = stored.values().copied().filter(|revision| *revision > since).collect();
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
            notes.counts.last().is_none_or(|count| *count <= counter),
            "{LOST}: the counter has gone back to {counter}"
        );
        for (id, summary) in &notes.plans {
            let found: Vec<u64> = plans
                .iter()
                .flat_map(|record| &record.plan)
                .filter(|plan| plan.summary == *summary)
                .map(|plan| plan.id)
                .collect();
            ensure!(found == [*id], "{LOST}: the proposal that became plan {id} is now {found:?}");
        }
    }
    eventually("a watch misses or repeats a change", watched).await
}

/// Counted here too, so that a fault in the product's own count shows.
fn agrees(role: Role, voters: &[Voter], plan: &Plan, votes: &[Vote]) -> usize {
    let alone = |voter: &&Voter| {
        let cast: Vec<Vote> =
            votes.iter().filter(|vote| vote.voter == voter.name && vote.verdict() == Verdict::Valid).cloned().collect();
        !cast.is_empty() && Tally::count(role, std::slice::from_ref(voter), plan, &cast).passed()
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
    for (record, plan) in plans.iter().filter_map(|record| Some((record, record.plan.as_ref()?))) {
        if record.steps.iter().any(|step| step.name == "committed") {
            let devices: Vec<Voter> = view
                .devices(&plan.plant)
                .iter()
                .filter(|voter| plan.devices.iter().any(|change| change.device == voter.name))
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
    committed.sort_by_key(|commit| commit.0.generation);
    let mut reached: Vec<Configuration> = committed.first().map(|commit| commit.0.clone()).into_iter().collect();
    // A device that loses power before it has stored a switch starts in the old version, and the plan may be rolled back.
    let passing: Vec<Configuration> = committed.iter().map(|commit| commit.1.clone()).collect();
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
    match ran.iter().find(|(configuration, stored)| {
        !reached.contains(configuration) && (*stored || !passing.contains(configuration))
    }) {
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
            .filter(|node| node.leader == node.id)
            .max_by_key(|node| node.term)
            .cloned()
            .context("none leads")?;
        nodes.retain(|node| leader.voters.contains(&node.id));
        let same = nodes.iter().all(|node| (node.revision, &node.digest) == (leader.revision, &leader.digest));
        ensure!(same && nodes.len() == leader.voters.len(), "{nodes:?}");
        Ok(nodes.iter().filter(|node| node.log_entries + 1 < node.revision).count())
    };
    let trail: Vec<AuditEntry> = repository.list(Keys::AUDIT).await?;
    check_trail(&trail, &[]).map_err(|found| anyhow::anyhow!("the audit trail is broken: {found}"))?;
    eventually("the nodes do not reach one state", check).await
}
