//! `rollout`, `rollouts` and `abort`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use clap::{ArgGroup, Args, value_parser};
use serde_json::{Value, json};
use tonic::Code;
use waterbear_catalog::bundle;
use waterbear_engine::Time;
use waterbear_membership::{ClusterClient, hash, word};
use waterbear_model::{Files, read_text};
use waterbear_platform::random_id;
use waterbear_proto::rollout_change::Change;
use waterbear_proto::*;

use crate::arguments::time;
use crate::client::{steps_json, utc};
use crate::offline::{load, read_transformation};
use crate::output::{Outcome, rounded, table};

/// For how long the cluster may be away while a roll-out is followed.
const PATIENCE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Args)]
#[command(group = ArgGroup::new("plants").required(true))]
pub struct Start {
    /// A contract's file, or a project's folder or system file
    #[arg(value_name = "CONTRACT|PROJECT")]
    change: PathBuf,
    /// The plants whose labels match, as in site=lyon,tier!=test
    #[arg(long, short = 'l', value_name = "LABELS", group = "plants", value_parser = selector)]
    select: Option<String>,
    /// Every plant that you may change
    #[arg(long, group = "plants")]
    all: bool,
    /// So many plants must pass before any other is changed
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..))]
    canaries: u32,
    /// The canaries are those of the plants whose labels match this too
    #[arg(long, value_name = "LABELS", conflicts_with = "canaries", value_parser = selector)]
    canary: Option<String>,
    /// So many are changed at a time after that; by default a quarter, and at most 50
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    batch: Option<u32>,
    /// For how long each plant is watched before the next are changed
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = time)]
    soak: Time,
    /// How much of that time a plant may lose beyond what it lost before
    #[arg(long, value_name = "PERCENT", default_value_t = 1.0, value_parser = percent)]
    tolerance: f64,
    /// So many plants may refuse the change, or be away, before it halts
    #[arg(long, value_name = "N", default_value_t = 0)]
    refusals: u32,
    /// Structured Text that renames blocks and turns old state into new
    #[arg(long, value_name = "FILE")]
    transform: Option<PathBuf>,
    /// Go ahead even though the new version drops state
    #[arg(long)]
    drop_state: bool,
    /// Go ahead even though a FORTE device could lose events
    #[arg(long)]
    allow_event_loss: bool,
    /// Return once it has started
    #[arg(long)]
    detach: bool,
    /// Print the roll-out as JSON at the end
    #[arg(long)]
    json: bool,
}

/// An empty one, as from a variable that is not set, must not stand for all plants.
fn selector(text: &str) -> Result<String, String> {
    waterbear_membership::Selector::parse(if text.is_empty() { " " } else { text }).map(|_| text.to_owned())
}

fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim_end_matches('%').trim().parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
    number.ok_or_else(|| "expected a number from 0 to 100".to_owned())
}

fn state(rollout: &Rollout) -> String {
    word(rollout.state().as_str_name(), "ROLLOUT_STATE_")
}

fn target_state(target: &RolloutTarget) -> String {
    word(target.state().as_str_name(), "TARGET_STATE_")
}

fn rollout_json(rollout: &Rollout) -> Value {
    let (text, id) =
        (|text: &String| Some(text.clone()).filter(|text| !text.is_empty()), |id| Some(id).filter(|id| *id != 0));
    let target = |target: &RolloutTarget| {
        json!({
            "plant": target.plant,
            "state": target_state(target),
            "canary": target.canary,
            "plan": id(target.plan),
            "undoing_plan": id(target.undoing_plan),
            "loss_before_s": rounded(target.loss_before_s),
            "loss_s": rounded(target.loss_s),
            "detail": text(&target.detail),
        })
    };
    json!({
        "id": rollout.id,
        "state": state(rollout),
        "summary": rollout.summary,
        "author": rollout.author,
        "selector": rollout.selector,
        "reason": text(&rollout.reason),
        "plants": rollout.targets.iter().map(target).collect::<Value>(),
        "steps": steps_json(&rollout.steps),
    })
}

/// How many of its plants have the change and are done with.
fn tally(rollout: &Rollout) -> String {
    let done =
        rollout.targets.iter().filter(|target| matches!(target.state(), TargetState::Passed | TargetState::Unchanged));
    format!("{}/{}", done.count(), rollout.targets.len())
}

fn news(target: &RolloutTarget, policy: RolloutPolicy) -> Option<String> {
    let detail = if target.detail.is_empty() { String::new() } else { format!(": {}", target.detail) };
    let what = match target.state() {
        TargetState::Waiting => return None,
        TargetState::Changing | TargetState::Undoing if detail.is_empty() => return None,
        TargetState::Soaking => {
            format!("has it by plan {}, and is watched for {}", target.plan, Time(policy.soak_us * 1000))
        }
        TargetState::Passed => {
            format!("has passed, with {:.3} s lost against {:.3} s before", target.loss_s, target.loss_before_s)
        }
        TargetState::Unchanged => "had it already".to_owned(),
        TargetState::Undone => "is as it was before".to_owned(),
        TargetState::Refused => "stays as it is".to_owned(),
        TargetState::Worse => "has not passed".to_owned(),
        _ => format!("is {}", target_state(target)),
    };
    Some(format!("{} {what}{detail}", target.plant))
}

fn tell_progress(known: &Rollout, now: &Rollout) {
    let changed = now.targets.iter().enumerate().filter(|(at, target)| {
        known.targets.get(*at).is_none_or(|before| (before.state, &before.detail) != (target.state, &target.detail))
    });
    let (is_new, runs) = (known.id == 0, now.state() == RolloutState::Running);
    let changed = changed.filter(|target| runs || target.1.state() != TargetState::Soaking);
    // What has led to the plants' states comes before them, and what follows from those comes after.
    let earlier =
        now.steps.iter().take_while(|step| is_new && ["started", "canary", "batch"].contains(&&*step.name)).count();
    let tell_step = |step: &Step| tell!("{:<11} {}", step.name, step.detail);
    now.steps[..earlier].iter().for_each(tell_step);
    changed
        .filter_map(|target| news(target.1, now.policy.unwrap_or_default()))
        .for_each(|line| tell!("{:<11} {line}", tally(now)));
    now.steps.iter().skip(known.steps.len().max(earlier)).for_each(tell_step);
}

/// With nothing `known`, it returns at once.
async fn fetch(api: &ClusterClient, id: u64, known: &Rollout) -> anyhow::Result<Rollout> {
    let (request, began) = (FollowRolloutRequest { id, known: hash(known) }, Instant::now());
    loop {
        match api
            .fleet(request.clone(), |mut client, request| async move { client.follow_rollout(request).await })
            .await
        {
            Err(status) if known.id != 0 && status.code() == Code::Unavailable => match began.elapsed() < PATIENCE {
                true => tokio::time::sleep(RETRY).await,
                false => {
                    bail!("lost track of roll-out {id}, which goes on once the cluster is back: {}", status.message())
                }
            },
            answer => return Ok(answer?),
        }
    }
}

async fn follow(api: &ClusterClient, mut rollout: Rollout) -> anyhow::Result<Rollout> {
    tell_progress(&Rollout::default(), &rollout);
    while matches!(rollout.state(), RolloutState::Running | RolloutState::RollingBack) {
        let next = fetch(api, rollout.id, &rollout).await?;
        tell_progress(&rollout, &next);
        rollout = next;
    }
    Ok(rollout)
}

/// It has gone well if it has ended in the state that was `wanted`.
fn conclude(rollout: &Rollout, wanted: RolloutState, as_json: bool) -> Outcome {
    let name = format!("roll-out {} ({})", rollout.id, rollout.summary);
    let last = rollout.steps.last().map_or("", |step| &step.detail);
    let line = match rollout.state() {
        RolloutState::Completed => format!("{name} is complete: {last}"),
        RolloutState::RolledBack => format!("{name} is rolled back: {}", rollout.reason),
        RolloutState::Failed => format!("{name} has halted, but {last}: {}", rollout.reason),
        _ => format!("{name} has started; follow it with `waterbear rollouts {}`", rollout.id),
    };
    if as_json {
        say!("{:#}", rollout_json(rollout));
    }
    if rollout.state() != wanted {
        tell!("error: {line}");
        return Outcome::Failed;
    } else if !as_json {
        say!("{line}");
    }
    Outcome::Done
}

fn read_change(Start { change: path, transform, drop_state, allow_event_loss, .. }: &Start) -> anyhow::Result<Change> {
    let name = path.to_string_lossy().into_owned();
    if !path.is_dir() && !Files::belongs(&name) {
        let is_plain = transform.is_none() && !drop_state && !allow_event_loss;
        ensure!(is_plain, "--transform, --drop-state and --allow-event-loss go with a project");
        return Ok(Change::Enforce(ContractFile { text: read_text(path)?, path: name }));
    }
    let (plant, transformation) = (load(path)?, read_transformation(transform.as_deref())?.text);
    plant.deployable()?;
    let migration = Migration {
        transformation,
        drop_state: *drop_state,
        allow_event_loss: *allow_event_loss,
        ..Default::default()
    };
    Ok(Change::Apply(NewVersion { project: Some(bundle(&plant)), migration: Some(migration) }))
}

pub(super) async fn start(api: &ClusterClient, arguments: Start) -> anyhow::Result<Outcome> {
    let change = Some(RolloutChange { change: Some(read_change(&arguments)?) });
    let Start { select, canaries, canary, batch, soak, tolerance, refusals, detach, json, .. } = arguments;
    let (batch, soak_us, tolerance) = (batch.unwrap_or(0), soak.microseconds(), tolerance / 100.0);
    let request = StartRolloutRequest {
        request_id: random_id(),
        change,
        selector: select.unwrap_or_default(),
        policy: Some(RolloutPolicy { canaries, batch, soak_us, tolerance, refusals }),
        canary_selector: canary.unwrap_or_default(),
    };
    let rollout = api.fleet(request, |mut client, request| async move { client.start_rollout(request).await }).await?;
    if detach {
        return Ok(conclude(&rollout, rollout.state(), json));
    }
    tell!("roll-out {0} goes on without this command; `waterbear abort {0}` takes it back", rollout.id);
    Ok(conclude(&follow(api, rollout).await?, RolloutState::Completed, json))
}

pub(super) async fn show(api: &ClusterClient, id: Option<u64>, as_json: bool) -> anyhow::Result<Outcome> {
    if let Some(id) = id {
        let rollout = fetch(api, id, &Rollout::default()).await?;
        return Ok(match as_json {
            true => conclude(&rollout, rollout.state(), true),
            false => conclude(&follow(api, rollout).await?, RolloutState::Completed, false),
        });
    }
    let all = api
        .fleet(ListRolloutsRequest {}, |mut client, request| async move { client.list_rollouts(request).await })
        .await?
        .rollouts;
    let row = |rollout: &Rollout| {
        let hold_up = rollout
            .targets
            .iter()
            .filter(|target| matches!(target.state(), TargetState::Changing | TargetState::Undoing));
        let remark = hold_up.map(|target| &target.detail).find(|detail| !detail.is_empty()).unwrap_or(&rollout.reason);
        let began = utc(rollout.steps.first().map_or(0, |step| step.time_us));
        [
            rollout.id.to_string(),
            began,
            rollout.author.clone(),
            rollout.summary.clone(),
            tally(rollout),
            state(rollout).replace('_', " "),
            remark.clone(),
        ]
    };
    match &all[..] {
        _ if as_json => say!("{:#}", all.iter().map(rollout_json).collect::<Value>()),
        [] => say!("no roll-outs so far"),
        _ => table(["id", "started", "by", "change", "plants", "state", ""], all.iter().map(row)),
    }
    Ok(Outcome::Done)
}

pub(super) async fn abort(api: &ClusterClient, id: u64) -> anyhow::Result<Outcome> {
    let rollout = api
        .fleet(AbortRolloutRequest { id }, |mut client, request| async move { client.abort_rollout(request).await })
        .await?;
    if rollout.state() != RolloutState::RollingBack {
        tell!("it had ended already");
        return Ok(conclude(&rollout, RolloutState::RolledBack, false));
    }
    Ok(conclude(&follow(api, rollout).await?, RolloutState::RolledBack, false))
}
