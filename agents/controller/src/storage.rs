//! A device's folder: what it runs and has promised, the projects of both, and its checkpoint.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use prost::Message;
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Repository, blocking, hash, write_private};
use waterbear_proto::{Checkpoint, Configuration, DeviceRecord, PlanRecord, Project};

use crate::admission::{Version, check_certificate};

const RECORD_FILE: &str = "device.pb";
const CHECKPOINT_FILE: &str = "checkpoint.pb";
/// Each file in it is named by its hash.
const PROJECTS_FOLDER: &str = "projects";
const RETRY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Storage(PathBuf);

fn read<M: Message + Default>(path: &Path) -> anyhow::Result<Option<M>> {
    match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        bytes => bytes
            .map_err(anyhow::Error::from)
            .and_then(|bytes| Ok(Some(M::decode(&bytes[..])?)))
            .with_context(|| format!("cannot read {}", path.display())),
    }
}

async fn write(path: PathBuf, message: &impl Message) -> Result<(), Status> {
    let bytes = message.encode_to_vec();
    blocking(move || write_private(&path, &bytes))
        .await?
        .map_err(|error| Status::internal(format!("it cannot write its disk: {error}")))
}

/// What a device that has nothing on its disk starts with. It believes the repository only as far as its keys go.
async fn first_configuration(catalog: &Catalog) -> anyhow::Result<Configuration> {
    let repository = catalog.repository();
    let running = loop {
        match repository.configuration().await {
            Ok(stored) => break stored.value,
            Err(status) if status.code() == tonic::Code::Unavailable => {
                tracing::warn!("waiting for the repository: {}", status.message())
            }
            Err(status) => return Err(anyhow!("the repository refuses this device: {}", status.message())),
        }
        tokio::time::sleep(RETRY).await;
    };
    if running.project != repository.peers.directory.project || !running.contracts.is_empty() {
        check_origin(repository, &running).await?;
    }
    Ok(running)
}

/// Whether a certified plan has led to the current configuration.
pub(crate) async fn check_origin(repository: &Repository, current: &Configuration) -> anyhow::Result<()> {
    ensure!(current.plan != 0, "the plant runs another project than this device was enrolled for");
    let record: PlanRecord = repository.record(Keys::PLANS, current.plan).await?.value;
    // A rollback comes back to a configuration under a new generation.
    let leads_here = |to: &Configuration| Configuration { generation: current.generation, ..to.clone() } == *current;
    let plan = record.plan.filter(|plan| plan.to.as_ref().is_some_and(leads_here));
    let plan = plan.context("no plan leads to the current configuration")?;
    check_certificate(&repository.peers.directory, &plan, &record.validator_votes)
        .map_err(|reason| anyhow!("the current configuration is refused: {reason}"))
}

impl Storage {
    /// Also gives the last configuration that the device ran, unless that is older than the generation `earliest`. Only
    /// without one is the repository needed.
    pub async fn open(
        folder: &Path,
        device: &str,
        catalog: &Catalog,
        earliest: u64,
    ) -> anyhow::Result<(Storage, Arc<Version>)> {
        let (storage, enrolled) = (Storage(folder.to_owned()), &catalog.repository().peers.directory.project);
        let stored = storage.record()?.filter(|record| record.enrolled == *enrolled).and_then(|record| record.running);
        let running = match stored.filter(|running| running.generation >= earliest) {
            Some(running) => running,
            None => {
                let running = first_configuration(catalog).await?;
                storage.keep_project(&catalog.project(&running.project).await?).await?;
                storage
                    .save(&DeviceRecord {
                        running: Some(running.clone()),
                        enrolled: enrolled.clone(),
                        ..Default::default()
                    })
                    .await?;
                running
            }
        };
        let plant = catalog.compile(&storage.project(&running.project)?).await?;
        plant.deployable()?;
        let version = Version::new(plant, device, running).map_err(anyhow::Error::msg)?;
        Ok((storage, Arc::new(version)))
    }

    pub(crate) fn record(&self) -> anyhow::Result<Option<DeviceRecord>> {
        read(&self.0.join(RECORD_FILE))
    }

    /// Also removes the projects that the record has no use for.
    pub(crate) async fn save(&self, record: &DeviceRecord) -> Result<(), Status> {
        write(self.0.join(RECORD_FILE), record).await?;
        let promised = record.promised.iter().flat_map(|plan| &plan.to);
        let needed: Vec<&str> = record.running.iter().chain(promised).map(|own| &*own.project).collect();
        let files = std::fs::read_dir(self.0.join(PROJECTS_FOLDER)).into_iter().flatten().flatten();
        files
            .filter(|file| !needed.iter().any(|name| file.file_name() == *name))
            .for_each(|file| _ = std::fs::remove_file(file.path()));
        Ok(())
    }

    pub(crate) fn project(&self, name: &str) -> anyhow::Result<Project> {
        let path = self.0.join(PROJECTS_FOLDER).join(name);
        read(&path)?
            .filter(|project| hash(project) == name)
            .with_context(|| format!("{} is missing or damaged", path.display()))
    }

    pub(crate) async fn keep_project(&self, project: &Project) -> Result<(), Status> {
        write(self.0.join(PROJECTS_FOLDER).join(hash(project)), project).await
    }

    pub(crate) fn checkpoint(&self) -> anyhow::Result<Checkpoint> {
        Ok(read(&self.0.join(CHECKPOINT_FILE))?.unwrap_or_default())
    }

    pub(crate) async fn keep_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), Status> {
        write(self.0.join(CHECKPOINT_FILE), checkpoint).await
    }
}
