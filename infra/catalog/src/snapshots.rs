//! The state that the devices are in, put together as that of one machine.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tonic::Status;
use waterbear_enforce::Contract;
use waterbear_membership::{Error, cause, within};
use waterbear_model::Diagnostics;
use waterbear_plant::Plant;
use waterbear_platform::{blocking, joined};
use waterbear_proto::{Configuration, Situation, SnapshotResponse};

use crate::catalog::{Catalog, contracts};

const SNAPSHOT_LIMIT: Duration = Duration::from_secs(5);
/// How long a device may take whose state only helps to make and to rank strategies.
const NEIGHBOUR_LIMIT: Duration = Duration::from_secs(1);

/// Snapshots of devices, each with its device's name.
pub type Snapshots = Vec<(String, SnapshotResponse)>;

/// A situation in compiled form, as strategies are made and ranked for it.
pub struct CompiledSituation {
    /// The plant of the situation's project.
    pub plant: Arc<Plant>,
    /// The contracts that are in force.
    pub contracts: Vec<Contract>,
    /// The configuration of all devices under those contracts.
    pub configuration: waterbear_plant::Configuration,
    /// The configuration's memory, if the devices were asked for theirs and have given it.
    pub present: Option<Vec<u64>>,
}

/// Puts snapshots together as the memory of `whole`, which is `current` compiled for the devices that the snapshots are
/// of. Returns `None` if a device is behind.
pub fn present(
    plant: &Plant,
    current: &Configuration,
    whole: &waterbear_plant::Configuration,
    snapshots: Snapshots,
) -> Result<Option<Vec<u64>>, Diagnostics> {
    let mut parts = Vec::new();
    for (device, snapshot) in &snapshots {
        let record = snapshot.configuration.clone().unwrap_or_default();
        let running = (record.project == current.project).then(|| plant.configure(&contracts(&record)?, Some(device)));
        match running.transpose()?.filter(|running| running.hashes(device) == whole.hashes(device)) {
            Some(running) => parts.push(running),
            None => return Ok(None),
        }
    }
    let parts =
        snapshots.iter().zip(&parts).map(|((device, snapshot), part)| (&**device, part, snapshot.memory.clone()));
    Ok(whole.assemble(parts.collect()))
}

impl Catalog {
    /// Asks these devices at once, apart from those that run FORTE, and gives each `limit(device)` to answer.
    async fn ask_for_snapshots(
        &self,
        plant: &Plant,
        devices: Vec<&str>,
        limit: impl Fn(&str) -> Duration,
    ) -> Vec<(String, Result<SnapshotResponse, Status>)> {
        let mut calls = JoinSet::new();
        for device in devices.into_iter().filter(|device| !plant.is_sampled(device)) {
            let agent = self.repository().peers.agent(device);
            let limit = limit(device);
            let device = device.to_owned();
            calls.spawn(async move {
                let silent =
                    |status| Error::Unavailable(format!("{device} does not answer: {}", cause(&status))).into();
                let answer = match agent {
                    Ok((mut agent, request)) => within(limit, agent.snapshot(request)).await.map_err(silent),
                    Err(status) => Err(status),
                };
                (device, answer)
            });
        }
        let mut answers = joined(calls).await;
        answers.sort_by(|(one, _), (other, _)| one.cmp(other));
        answers
    }

    /// Asks these devices for their snapshots. Fails with UNAVAILABLE if one of them does not answer.
    pub async fn snapshots(&self, plant: &Plant, devices: Vec<&str>) -> Result<Snapshots, Status> {
        let answers = self.ask_for_snapshots(plant, devices, |_| SNAPSHOT_LIMIT).await;
        answers.into_iter().map(|(device, answer)| Ok((device, answer?))).collect()
    }

    /// The snapshots of the `needed` devices, and of those that are linked to them as far as they answer. There are
    /// none if a needed one does not.
    async fn snapshots_around(&self, plant: &Plant, needed: Vec<&str>) -> Option<Snapshots> {
        let limit = |device: &str| if needed.contains(&device) { SNAPSHOT_LIMIT } else { NEIGHBOUR_LIMIT };
        let mut answers = self.ask_for_snapshots(plant, plant.linked_devices(&needed), limit).await;
        answers.retain(|(device, answer)| answer.is_ok() || needed.contains(&&**device));
        answers.into_iter().map(|(device, answer)| Some((device, answer.ok()?))).collect()
    }

    /// Compiles a situation, with the present state of the devices that its goal depends on.
    pub async fn compile_situation(&self, situation: &Situation) -> Result<CompiledSituation, Status> {
        self.compile_with_state(situation, false).await
    }

    /// The released name of [`Self::compile_situation`].
    #[doc(hidden)]
    pub async fn standing(&self, situation: &Situation) -> Result<CompiledSituation, Status> {
        self.compile_situation(situation).await
    }

    /// Compiles a situation, with the present state of every device, whatever the goal.
    pub async fn compile_whole_situation(&self, situation: &Situation) -> Result<CompiledSituation, Status> {
        self.compile_with_state(situation, true).await
    }

    async fn compile_with_state(&self, situation: &Situation, is_whole: bool) -> Result<CompiledSituation, Status> {
        let record = situation.configuration.clone().unwrap_or_default();
        let plant = self.plant(&record.project).await?;
        let devices = match plant.policy.goals.iter().find(|goal| goal.name == situation.goal) {
            _ if is_whole => plant.present_devices(),
            goal => goal.map(|goal| goal.devices(plant.flat())).unwrap_or_default(),
        };
        let snapshots = self.snapshots_around(&plant, devices).await.filter(|snapshots| !snapshots.is_empty());
        let compile = move || {
            let contracts = contracts(&record)?;
            let configuration = plant.configure(&contracts, None)?;
            let present =
                snapshots.map(|snapshots| present(&plant, &record, &configuration, snapshots)).transpose()?.flatten();
            Ok(CompiledSituation { plant, contracts, configuration, present })
        };
        blocking(compile).await?.map_err(|errors: Diagnostics| Error::Broken(errors.to_string()).into())
    }
}
