//! A device's folder: what it runs and has promised, the projects of both, its checkpoint, and its unsent reports.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, anyhow};
use prost::Message;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Keys, Repository, hash, read_record, record_file};
use waterbear_platform::{blocking, disk};
use waterbear_proto::{Checkpoint, Configuration, DeviceRecord, PlanRecord, Project, ReportRequest, UnsentReports};

use crate::admission::{Version, check_certificate};

const RECORD_FILE: &str = "device.pb";
const REPORTS_FILE: &str = "reports.pb";
const CHECKPOINT_FILE: &str = "checkpoint.pb";
/// Each file in it is named by its hash.
const PROJECTS_FOLDER: &str = "projects";
const RETRY: Duration = Duration::from_millis(500);

/// A device's folder.
#[derive(Clone)]
pub struct Storage {
    folder: PathBuf,
    /// The device has run before with what the folder holds.
    pub(crate) is_restart: bool,
    /// Why the latest write of each kind of file has failed, if it has.
    failures: Arc<Mutex<BTreeMap<&'static str, String>>>,
}

/// What a device that has nothing on its disk starts with, and the project of that. It believes the repository only as
/// far as its keys go.
async fn first_record(catalog: &Catalog) -> Result<(DeviceRecord, Project), Error> {
    let (repository, enrolled) = (catalog.repository(), catalog.repository().peers.directory.project.clone());
    let running = repository.configuration().await?.value;
    let is_first = running.project == enrolled && running.contracts.is_empty();
    let origin = if is_first { None } else { Some(check_origin(repository, &running).await?) };
    let project = catalog.project(&running.project).await?;
    Ok((DeviceRecord { running: Some(running), enrolled, origin, ..DeviceRecord::default() }, project))
}

/// The certified plan that has led to the current configuration.
pub(crate) async fn check_origin(repository: &Repository, current: &Configuration) -> Result<PlanRecord, Error> {
    let refusal = Error::Refused;
    if current.plan == 0 {
        return Err(refusal("the plant runs another project than this device was enrolled for".to_owned()));
    }
    let PlanRecord { plan, validator_votes, .. } = repository.record(Keys::PLANS, current.plan).await?.value;
    // A rollback comes back to a configuration under a new generation.
    let leads_here = |to: &Configuration| Configuration { generation: current.generation, ..to.clone() } == *current;
    let plan = plan.filter(|plan| plan.to.as_ref().is_some_and(leads_here));
    let plan = plan.ok_or_else(|| refusal("no plan leads to the current configuration".to_owned()))?;
    if !repository.peers.view().endorses(&plan) {
        check_certificate(&repository.peers, &plan, &validator_votes)
            .map_err(|reason| refusal(format!("the current configuration is refused: {reason}")))?;
    }
    Ok(PlanRecord { plan: Some(plan), validator_votes, ..PlanRecord::default() })
}

/// Reads a record that has something in it. An empty file would pass for one in format 1, which has no checksums.
fn read_whole<M: prost::Message + Default>(path: &Path) -> anyhow::Result<Option<M>> {
    let is_empty = disk::read(path).is_ok_and(|bytes| bytes.is_some_and(|bytes| bytes.is_empty()));
    anyhow::ensure!(!is_empty, "cannot read {}: it is damaged, for it is empty", path.display());
    read_record(path)
}

impl Storage {
    /// Opens a device's folder, and gives the last configuration that the device ran, unless that is older than the
    /// generation `earliest`. Only without one is the repository needed.
    pub async fn open(
        folder: &Path,
        device: &str,
        catalog: &Catalog,
        earliest: u64,
    ) -> anyhow::Result<(Storage, Arc<Version>)> {
        let mut storage = Storage { folder: folder.to_owned(), is_restart: false, failures: Arc::default() };
        let enrolled = &catalog.repository().peers.directory.project;
        let stored = storage.record()?.filter(|record| record.enrolled == *enrolled).and_then(|record| record.running);
        let running = match stored.filter(|running| running.generation >= earliest) {
            Some(running) => {
                storage.is_restart = true;
                running
            }
            None => storage.begin(catalog).await?,
        };
        let plant = catalog.compile(&storage.project(&running.project)?).await?;
        plant.deployable()?;
        let version = Version::new(plant, device, running)?;
        Ok((storage, Arc::new(version)))
    }

    async fn begin(&self, catalog: &Catalog) -> anyhow::Result<Configuration> {
        let (record, project) = loop {
            match first_record(catalog).await {
                Err(Error::Unavailable(reason)) => tracing::warn!("waiting for the repository: {reason}"),
                first => break first.map_err(|error| anyhow!("this device cannot start: {error}"))?,
            }
            tokio::time::sleep(RETRY).await;
        };
        self.keep_project(&project).await?;
        self.save(&record).await?;
        Ok(record.running.unwrap_or_default())
    }

    pub(crate) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(crate) fn record(&self) -> anyhow::Result<Option<DeviceRecord>> {
        read_whole(&self.folder.join(RECORD_FILE))
    }

    /// Also removes the projects that the record has no use for.
    pub(crate) async fn save(&self, record: &DeviceRecord) -> Result<(), Error> {
        self.write(RECORD_FILE, self.folder.join(RECORD_FILE), record_file(record)).await?;
        let promised = record.promised.iter().flat_map(|plan| &plan.to);
        let needed: Vec<&str> =
            record.running.iter().chain(promised).map(|configuration| &*configuration.project).collect();
        disk::retain(&self.folder.join(PROJECTS_FOLDER), |name| needed.contains(&name));
        Ok(())
    }

    pub(crate) fn project(&self, name: &str) -> anyhow::Result<Project> {
        let path = self.folder.join(PROJECTS_FOLDER).join(name);
        read_record(&path)?
            .filter(|project| hash(project) == name)
            .with_context(|| format!("{} is missing or damaged", path.display()))
    }

    pub(crate) async fn keep_project(&self, project: &Project) -> Result<(), Error> {
        // A record is written after each project, and ends the trouble of either.
        self.write(RECORD_FILE, self.folder.join(PROJECTS_FOLDER).join(hash(project)), project.encode_to_vec()).await
    }

    pub(crate) fn checkpoint(&self, keeps_anything: bool) -> anyhow::Result<Checkpoint> {
        let read = if keeps_anything { read_whole } else { read_record };
        Ok(read(&self.folder.join(CHECKPOINT_FILE))?.unwrap_or_default())
    }

    pub(crate) async fn keep_checkpoint(&self, checkpoint: &Checkpoint) -> Result<(), Error> {
        self.write(CHECKPOINT_FILE, self.folder.join(CHECKPOINT_FILE), record_file(checkpoint)).await
    }

    pub(crate) fn reports(&self) -> anyhow::Result<Vec<ReportRequest>> {
        Ok(read_whole::<UnsentReports>(&self.folder.join(REPORTS_FILE))?.unwrap_or_default().reports)
    }

    pub(crate) async fn keep_reports(&self, reports: Vec<ReportRequest>) -> Result<(), Error> {
        self.write(REPORTS_FILE, self.folder.join(REPORTS_FILE), record_file(&UnsentReports { reports })).await
    }

    fn failures(&self) -> MutexGuard<'_, BTreeMap<&'static str, String>> {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why the disk cannot be written. It is empty if it can.
    pub(crate) fn trouble(&self) -> String {
        self.failures().values().next().cloned().unwrap_or_default()
    }

    async fn write(&self, kind: &'static str, path: PathBuf, bytes: Vec<u8>) -> Result<(), Error> {
        let written = blocking(move || disk::write(&path, &bytes)).await?;
        match &written {
            Ok(()) => self.failures().remove(kind),
            Err(error) => self.failures().insert(kind, error.to_string()),
        };
        written.map_err(|error| Error::Broken(format!("it cannot write its disk: {error}")))
    }
}
