//! Between stored records and the values that the libraries work on.

use std::sync::Arc;

use tokio::sync::Mutex;
use tonic::Status;
use waterbear_enforce::Contract;
use waterbear_model::{Diagnostics, Files};
use waterbear_proto::{Configuration, DeviceChange, Project};
use waterbear_reconfigure::{Change, Plant};

use crate::records::{Keys, hash};
use crate::repository::{Repository, Stored, Transaction};

/// Runs work that takes a while away from the threads that serve requests.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

pub fn bundle(plant: &Plant) -> Project {
    Project { files: plant.project.files.contents.clone(), system: plant.system.clone() }
}

pub fn unbundle(project: Project) -> Result<Plant, Diagnostics> {
    Plant::load(Files { contents: project.files, system: Some(project.system), ..Files::default() })
}

pub fn contracts(configuration: &Configuration) -> Result<Vec<Contract>, Diagnostics> {
    let parsed: Result<Vec<_>, _> =
        configuration.contracts.iter().map(|own| Contract::parse(&own.text, &own.name)).collect();
    Ok(parsed?.concat())
}

/// What a plan between two configurations must say about the devices.
pub fn device_changes(
    plant: &Plant,
    from: &Configuration,
    to: &Configuration,
) -> Result<Vec<DeviceChange>, Diagnostics> {
    let (old, new) = (plant.configure(&contracts(from)?, None)?, plant.configure(&contracts(to)?, None)?);
    let changed = |device: &str| DeviceChange { device: device.to_owned(), enforcers: new.hashes(device) };
    Ok(Change::between(&old, &new).devices().into_iter().map(changed).collect())
}

/// A project's hash and its plant.
type Compiled = (String, Arc<Plant>);

/// Projects from the repository, compiled. The last one is kept.
#[derive(Clone)]
pub struct Catalog {
    repository: Repository,
    last: Arc<Mutex<Option<Compiled>>>,
}

impl Catalog {
    pub fn new(repository: Repository) -> Catalog {
        Catalog { repository, last: Arc::default() }
    }

    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    pub async fn project(&self, name: &str) -> Result<Project, Status> {
        let project: Project = self.repository.get(&Keys::project(name)).await?.value;
        if hash(&project) == name {
            Ok(project)
        } else {
            Err(Status::not_found(format!("the repository does not hold project {name}")))
        }
    }

    pub async fn plant(&self, name: &str) -> Result<Arc<Plant>, Status> {
        let mut last = self.last.lock().await;
        if let Some((_, plant)) = last.as_ref().filter(|(known, _)| known == name) {
            return Ok(plant.clone());
        }
        let project = self.project(name).await?;
        let plant = Arc::new(
            blocking(|| unbundle(project)).await?.map_err(|errors| Status::failed_precondition(errors.to_string()))?,
        );
        *last = Some((name.to_owned(), plant.clone()));
        Ok(plant)
    }

    /// Makes `project` the plant's, with no contracts, unless it already is. If that would take contracts out of force,
    /// it is done only with `replace`.
    pub async fn install(&self, project: &Project, replace: bool) -> Result<(), Status> {
        let name = hash(project);
        loop {
            let mut current: Stored<Configuration> = self.repository.get(&self.repository.keys.configuration()).await?;
            if current.value.project == name {
                return Ok(());
            } else if !current.value.contracts.is_empty() && !replace {
                let names: Vec<&str> = current.value.contracts.iter().map(|contract| &*contract.name).collect();
                return Err(Status::failed_precondition(format!(
                    "another version of this plant has contracts in force: {}",
                    names.join(", ")
                )));
            }
            current.value = Configuration {
                project: name.clone(),
                generation: current.value.generation + 1,
                ..Configuration::default()
            };
            self.repository
                .transact(Transaction::default().replace(&current).put(&Keys::project(&name), project))
                .await?;
        }
    }
}
