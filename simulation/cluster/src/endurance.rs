//! Many adaptations in a row on three nodes with real files, raft-engine and sled, to see whether anything grows.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use fastrand::Rng;
use waterbear_knowledge::Tuning;
use waterbear_membership::Repository;
use waterbear_proto::PlanState;

use crate::plant::smallest;
use crate::workload::Operator;
use crate::world::{Layout, World};

const ROUND_LIMIT: Duration = Duration::from_secs(600);

/// What a cluster takes up at one point of a long run.
pub struct Sample {
    /// How many adaptations there have been.
    pub adaptations: u64,
    /// Of all members together, and of the simulation. Known on Linux only.
    pub resident_bytes: Option<u64>,
    /// The size of all members' files.
    pub disk_bytes: u64,
    /// Of the first node.
    pub state_bytes: u64,
    /// How many entries the Raft log has.
    pub log_entries: u64,
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

fn disk_bytes(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.len()),
    }
}

/// A violation that the cluster mends by itself, and an operator's plan that lifts the fix again.
async fn round(operator: Operator, repository: Repository) -> anyhow::Result<()> {
    let mut watcher = repository.watch(&repository.keys.agenda(), 0);
    operator.set(&[true, true]).await?;
    let guard = loop {
        let (guard, agenda) = (repository.configuration().await?.value.contracts.pop(), repository.keys.agenda());
        match guard {
            Some(guard) if repository.list::<u64>(&agenda).await?.is_empty() => break guard,
            _ => watcher.changed(ROUND_LIMIT).await,
        }
    };
    operator.set(&[false, false]).await?;
    let lifted = operator.follow(operator.lift(&guard.name).await?.0).await?;
    ensure!(lifted.state() == PlanState::Enacted, "the fix was not lifted: {}", lifted.reason);
    Ok(())
}

/// Gives a sample after every `interval` adaptations.
pub fn endure(adaptations: u64, interval: u64, mut observe: impl FnMut(Sample)) -> anyhow::Result<()> {
    let (folder, step, tuning) = (tempfile::tempdir()?, Duration::from_millis(10), Tuning::default());
    let layout = Layout {
        devices: &crate::plant::DEVICES,
        nodes: 3,
        spare: false,
        split: false,
        step,
        tuning,
        folder: Some(folder.path().to_owned()),
    };
    let mut world = World::new(Rng::with_seed(0), layout, smallest()?)?;
    let at = world.servers().end;
    let (operator, repository) = (Operator::new(&world.peers(at, at)?), Repository::new(&world.peers(at, 0)?));
    let starting = world.spawn(at, async { tokio::time::sleep(Duration::from_secs(5)).await })?;
    world.finish(starting, ROUND_LIMIT)?;
    for done in 1..=adaptations {
        let task = world.spawn(at, round(operator.clone(), repository.clone()))?;
        world.finish(task, ROUND_LIMIT)?.context("an adaptation never ends")??;
        if done % interval == 0 {
            let peers = repository.peers.clone();
            let task = world.spawn(at, async move { peers.describe_nodes().await.into_iter().next() })?;
            let node = world.finish(task, ROUND_LIMIT)?.flatten().context("no node answers")?;
            let (state_bytes, log_entries, disk_bytes) =
                (node.state_bytes, node.log_entries, disk_bytes(folder.path()));
            observe(Sample {
                adaptations: done,
                resident_bytes: resident_bytes(),
                disk_bytes,
                state_bytes,
                log_entries,
            });
        }
    }
    Ok(())
}
