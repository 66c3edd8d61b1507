//! Carries one change to many plants, canaries first, and takes it back if one gets worse.
//!
//! Each plant gets an ordinary plan with both votes. All that a roll-out has done is in its record, so another manager
//! can take over between any two rounds.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use waterbear_membership::{Error, Keys, Repository, Stored, Transaction, note, step, word};
use waterbear_office::{REST, Term};
use waterbear_operations::Recorder;
use waterbear_platform::joined;
use waterbear_proto::{Rollout, RolloutChange, RolloutState, RolloutTarget, Step, TargetState};

use crate::target::RolloutStep;

const PACE: Duration = Duration::from_millis(200);
/// How many finished roll-outs are kept.
const KEPT: u64 = 100;
/// How many plants a step names.
const NAMED: usize = 5;

/// What has happened in one step of a roll-out's history.
#[derive(Clone, Copy)]
pub(crate) enum Milestone {
    Started,
    Canary,
    Batch,
    Halted,
    Completed,
    RolledBack,
    Failed,
}

impl Milestone {
    pub(crate) fn step(self, detail: impl Into<String>) -> Step {
        let name = match self {
            Milestone::Started => "started",
            Milestone::Canary => "canary",
            Milestone::Batch => "batch",
            Milestone::Halted => "halted",
            Milestone::Completed => "completed",
            Milestone::RolledBack => "rolled back",
            Milestone::Failed => "failed",
        };
        step(name, detail)
    }
}

fn is_under_way(target: &RolloutTarget) -> bool {
    matches!(target.state(), TargetState::Changing | TargetState::Soaking | TargetState::Worse | TargetState::Undoing)
}

fn names<'a>(targets: impl Iterator<Item = &'a RolloutTarget>) -> String {
    let names: Vec<&str> = targets.map(|target| &*target.plant).collect();
    match names.split_at_checked(NAMED) {
        Some((first, rest)) if !rest.is_empty() => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

pub(crate) fn halt(rollout: &mut Rollout, reason: String) {
    rollout.set_state(RolloutState::RollingBack);
    rollout.steps.push(Milestone::Halted.step(&*reason));
    rollout.reason = reason;
}

fn count(rollout: &Rollout, state: TargetState) -> usize {
    rollout.targets.iter().filter(|target| target.state() == state).count()
}

fn end(rollout: &mut Rollout, state: RolloutState, milestone: Milestone, detail: String) {
    rollout.set_state(state);
    rollout.steps.push(milestone.step(detail));
}

/// Halts, takes the next plants, or ends. A plant that has refused, or had the change before, is no canary.
fn go_forward(rollout: &mut Rollout) {
    let (policy, passed) = (rollout.policy.unwrap_or_default(), count(rollout, TargetState::Passed));
    let first = |state| rollout.targets.iter().filter(move |target| target.state() == state);
    let culprit = first(TargetState::Worse)
        .chain(first(TargetState::Stuck))
        .next()
        .or(first(TargetState::Refused).nth(policy.refusals as usize));
    if let Some(RolloutTarget { plant, detail, .. }) = culprit {
        return halt(rollout, format!("in {plant}, {}", detail.lines().next().unwrap_or_default()));
    } else if rollout.targets.iter().any(is_under_way) {
        return;
    } else if count(rollout, TargetState::Waiting) == 0 {
        let detail = format!("{passed} of {} plants were changed", rollout.targets.len());
        return end(rollout, RolloutState::Completed, Milestone::Completed, detail);
    }
    let canaries = (policy.canaries as usize).saturating_sub(passed);
    let waiting = rollout.targets.iter_mut().filter(|target| target.state() == TargetState::Waiting);
    for target in waiting.take(if canaries > 0 { canaries } else { policy.batch as usize }) {
        target.set_state(TargetState::Changing);
        target.canary = canaries > 0;
    }
    let changing = names(rollout.targets.iter().filter(|target| is_under_way(target)));
    rollout.steps.push(if canaries > 0 { Milestone::Canary } else { Milestone::Batch }.step(changing));
}

fn go_back(rollout: &mut Rollout) {
    if rollout.targets.iter().any(|target| is_under_way(target) || target.state() == TargetState::Passed) {
        return;
    }
    let those = |state| names(rollout.targets.iter().filter(|target| target.state() == state));
    match (those(TargetState::Stuck), those(TargetState::Undone)) {
        (stuck, _) if !stuck.is_empty() => {
            end(rollout, RolloutState::Failed, Milestone::Failed, format!("the change stays in {stuck}"))
        }
        (_, undone) if undone.is_empty() => {
            end(rollout, RolloutState::RolledBack, Milestone::RolledBack, "no plant was changed".to_owned())
        }
        (_, undone) => end(rollout, RolloutState::RolledBack, Milestone::RolledBack, undone),
    }
}

/// What goes with its record when it has changed its state.
async fn noted(repository: &Repository, rollout: &Rollout) -> Result<Transaction, Error> {
    let (keys, Rollout { id, summary, .. }) = (&repository.keys, rollout);
    let (state, detail) =
        (word(rollout.state().as_str_name(), "ROLLOUT_STATE_"), rollout.steps.last().map_or("", |step| &step.detail));
    let detail = format!("{id} ({summary}) is {}: {detail}", state.replace('_', " "));
    let noted = Transaction::default().noting(note(&repository.peers.directory.name, "rollout", &detail));
    if rollout.state() == RolloutState::RollingBack {
        return Ok(noted);
    }
    let (aliases, open) =
        (repository.read_stored(&keys.all_names::<Rollout>()).await?, repository.unfinished_ids::<Rollout>().await?);
    let old = aliases.into_iter().filter(|alias| alias.value + KEPT <= *id && !open.contains(&alias.value));
    let ended = noted.remove(&keys.on_agenda::<Rollout>(*id)).remove(&Keys::rollout_change(*id));
    Ok(old.fold(ended, |transaction, alias| {
        transaction.delete(&alias.key).remove(&keys.numbered::<Rollout>(alias.value))
    }))
}

async fn advance(
    term: &Term,
    recorder: &Recorder,
    mut stored: Stored<Rollout>,
    change: Arc<RolloutChange>,
) -> Result<(), Error> {
    let (repository, before) = (term.repository.of_fleet(), stored.value.clone());
    let (rollout_step, rollout) = (
        Arc::new(RolloutStep { term: term.clone(), recorder: recorder.clone(), rollout: before.clone(), change }),
        &mut stored.value,
    );
    let watched = before
        .targets
        .iter()
        .cloned()
        .enumerate()
        .filter(|(_, target)| is_under_way(target) || target.state() == TargetState::Passed);
    let steps: JoinSet<_> = watched
        .zip(std::iter::repeat(rollout_step))
        .map(|((at, target), rollout_step)| async move { (at, rollout_step.advance(target).await) })
        .collect();
    joined(steps).await.into_iter().for_each(|(at, target)| rollout.targets[at] = target);
    if rollout.state() == RolloutState::Running {
        go_forward(rollout)
    } else {
        go_back(rollout)
    }
    if *rollout != before {
        let transaction =
            if rollout.state == before.state { Transaction::default() } else { noted(&repository, rollout).await? };
        repository.transact(transaction.replace(&stored)).await?;
    }
    Ok(())
}

/// The plants may have gone on since the backup, so what its roll-outs say of them cannot be acted on.
async fn end_after_restore(repository: &Repository) -> Result<(), Error> {
    let mark = repository.read(&repository.keys.restore_mark()).await?;
    if !mark.value {
        return Ok(());
    }
    let mut outdated = repository.load_unfinished::<Rollout>().await?;
    outdated.retain(|record| record.revision <= mark.revision);
    for mut stored in outdated {
        "the repository has been restored from a backup".clone_into(&mut stored.value.reason);
        end(
            &mut stored.value,
            RolloutState::Failed,
            Milestone::Failed,
            "only `plants` can tell where the change is".to_owned(),
        );
        repository.transact(noted(repository, &stored.value).await?.replace(&stored)).await?;
    }
    repository.transact(Transaction::default().delete(&mark.key)).await?;
    Ok(())
}

async fn round(
    term: &Term,
    recorder: &Recorder,
    changes: &mut BTreeMap<u64, Arc<RolloutChange>>,
) -> Result<Duration, Error> {
    let repository = term.repository.of_fleet();
    end_after_restore(&repository).await?;
    let open = repository.load_unfinished::<Rollout>().await?;
    changes.retain(|id, _| open.iter().any(|rollout| rollout.value.id == *id));
    let wait = if open.is_empty() { REST } else { PACE };
    for stored in open {
        let id = stored.value.id;
        let change = match changes.get(&id) {
            Some(change) => change.clone(),
            None => Arc::new(repository.read(&Keys::rollout_change(id)).await?.value),
        };
        changes.insert(id, change.clone());
        advance(term, recorder, stored, change).await?;
    }
    Ok(wait)
}

/// Keeps every roll-out moving for one term of office. `recorder` has the plants' quality.
pub async fn carry_out(term: &Term, recorder: &Recorder) -> Infallible {
    let mut pace = term.pace(&[&Keys::fleet().agenda()]);
    let mut changes = BTreeMap::new();
    loop {
        pace.after(round(term, recorder, &mut changes).await).await;
    }
}
