//! Between stored records and the values that the libraries work on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, PoisonError, Weak};

use tokio::sync::Mutex;
use tonic::Status;
use waterbear_enforce::Contract;
use waterbear_membership::{Error, Keys, Repository, Stored, Transaction, Voter, hash, note};
use waterbear_model::{ARRANGEMENT, Diagnostics, Files};
use waterbear_plant::{Change, Plant};
use waterbear_platform::blocking;
use waterbear_proto::{Configuration, DeviceChange, Project, Timings};
use waterbear_reconfigure::Migration;
use waterbear_st::Source;

/// Packs a plant's files into the project that is sent and stored.
pub fn bundle(plant: &Plant) -> Project {
    Project { files: plant.project.files.contents.clone(), system: plant.system.clone(), base: String::new() }
}

/// Compiles a project's files into a plant.
pub fn unbundle(project: Project) -> Result<Plant, Diagnostics> {
    Plant::load(Files { contents: project.files, system: Some(project.system), ..Files::default() })
}

/// Returns a project without its arrangement.
pub fn base(mut project: Project) -> Project {
    project.files.remove(ARRANGEMENT);
    project
}

/// Parses the contracts of a stored configuration.
pub fn contracts(configuration: &Configuration) -> Result<Vec<Contract>, Diagnostics> {
    let parsed: Result<Vec<_>, _> =
        configuration.contracts.iter().map(|contract| Contract::parse(&contract.text, &contract.name)).collect();
    Ok(parsed?.concat())
}

/// Returns what a plan between two configurations must say about the devices: each that changes, with its enforcers
/// afterwards.
pub fn device_changes(
    plant: &Plant,
    from: &Configuration,
    to: &Configuration,
) -> Result<Vec<DeviceChange>, Diagnostics> {
    let (old, new) = (plant.configure(&contracts(from)?, None)?, plant.configure(&contracts(to)?, None)?);
    let changed = |device: &str| DeviceChange { device: device.to_owned(), enforcers: new.hashes(device) };
    Ok(Change::between(&old, &new).devices().into_iter().map(changed).collect())
}

/// Returns what a plan with a migration must say about the devices: each that is enrolled and not absent afterwards,
/// with its enforcers then.
pub fn enforcer_lists(plant: &Plant, to: &Configuration, devices: &[Voter]) -> Result<Vec<DeviceChange>, Diagnostics> {
    let configuration = plant.configure(&contracts(to)?, None)?;
    let changed =
        |voter: &Voter| DeviceChange { device: voter.name.clone(), enforcers: configuration.hashes(&voter.name) };
    Ok(devices.iter().filter(|voter| !plant.is_absent(&voter.name)).map(changed).collect())
}

/// Works out the migration between two versions that a plan stands for. `from` has the contracts.
pub fn migration(
    plants: [Arc<Plant>; 2],
    from: &Configuration,
    recipe: &waterbear_proto::Migration,
) -> Result<Arc<Migration>, Diagnostics> {
    plants[1].deployable()?;
    let source = Source { file: "transformation".into(), ..Source::new(&recipe.transformation) };
    Migration::new(plants, &contracts(from)?, &source, &recipe.measured).map(Arc::new)
}

/// How many compiled projects are kept: the two of a plan, and those of one before and after.
const KEPT: usize = 4;

/// The rule for when a project that a process starts with becomes the plant's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Installation {
    /// The project is installed only if the plant has none. Plans may have led on from it.
    First,
    /// The project replaces another, unless that would take contracts out of force.
    Careful,
    /// The project replaces another, even if that takes contracts out of force.
    Forced,
}

/// A project's hash and its plant.
type Compiled = (String, Arc<Plant>);

/// Is locked while its project is compiled.
type Slot = Arc<Mutex<Weak<Plant>>>;

/// Loads one plant's projects from the repository, compiles them, and keeps the recent ones.
#[derive(Clone)]
pub struct Catalog {
    repository: Repository,
    /// The one that was used last is first.
    recent: Arc<Mutex<VecDeque<Compiled>>>,
    /// Those that any plant's catalog has, so that plants with one project share it.
    shared: Arc<std::sync::Mutex<BTreeMap<String, Slot>>>,
}

impl Catalog {
    /// Makes a catalog for the repository's plant, with nothing compiled yet.
    pub fn new(repository: Repository) -> Catalog {
        Catalog { repository, recent: Arc::default(), shared: Arc::default() }
    }

    /// Returns a catalog for another plant. Plants with the same project share its compiled form.
    pub fn in_plant(&self, plant: &str) -> Catalog {
        Catalog { repository: self.repository.in_plant(plant), recent: Arc::default(), shared: self.shared.clone() }
    }

    /// Returns a catalog with the same compiled projects, and another way to the same repository.
    pub fn through(&self, repository: Repository) -> Catalog {
        Catalog { repository, ..self.clone() }
    }

    /// Returns the repository that the projects are read from.
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    async fn stored(&self, name: &str) -> Result<Project, Status> {
        Ok(self.repository.get(&Keys::project(name)).await?.value)
    }

    /// Reads the text of a project's arrangement, without compiling anything. The text is empty for the normal
    /// arrangement.
    pub async fn arrangement(&self, name: &str) -> Result<String, Status> {
        Ok(self
            .stored(name)
            .await?
            .files
            .get(ARRANGEMENT)
            .map(|bytes| waterbear_model::decode(bytes))
            .unwrap_or_default())
    }

    /// Reads the project whose hash is `name`, with the files of its base. Fails with NOT_FOUND if it is not stored.
    pub async fn project(&self, name: &str) -> Result<Project, Status> {
        let mut project = self.stored(name).await?;
        if !project.base.is_empty() {
            project.files.extend(self.stored(&std::mem::take(&mut project.base)).await?.files);
        }
        if hash(&project) == name {
            Ok(project)
        } else {
            Err(Error::NotFound(format!("the repository does not hold project {name}")).into())
        }
    }

    /// Returns the compiled plant of the stored project whose hash is `name`.
    pub async fn plant(&self, name: &str) -> Result<Arc<Plant>, Status> {
        self.compiled(name, self.project(name)).await
    }

    /// Compiles a project that need not be in the repository.
    pub async fn compile(&self, project: &Project) -> Result<Arc<Plant>, Status> {
        self.compiled(&hash(project), async { Ok(project.clone()) }).await
    }

    async fn shared(
        &self,
        name: &str,
        project: impl Future<Output = Result<Project, Status>>,
    ) -> Result<Arc<Plant>, Status> {
        let slot = {
            let mut slots = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
            slots.retain(|_, slot| {
                Arc::strong_count(slot) > 1 || slot.try_lock().is_ok_and(|plant| plant.strong_count() > 0)
            });
            slots.entry(name.to_owned()).or_default().clone()
        };
        let mut slot = slot.lock().await;
        if let Some(plant) = slot.upgrade() {
            return Ok(plant);
        }
        let project = project.await?;
        let plant = blocking(|| unbundle(project)).await?.map_err(|errors| Error::Refused(errors.to_string()))?;
        let plant = Arc::new(plant);
        *slot = Arc::downgrade(&plant);
        Ok(plant)
    }

    async fn compiled(
        &self,
        name: &str,
        project: impl Future<Output = Result<Project, Status>>,
    ) -> Result<Arc<Plant>, Status> {
        let mut recent = self.recent.lock().await;
        let plant = match recent.iter().position(|(known, _)| known == name).and_then(|at| recent.remove(at)) {
            Some((_, plant)) => plant,
            None => self.shared(name, project).await?,
        };
        recent.push_front((name.to_owned(), plant.clone()));
        recent.truncate(KEPT);
        Ok(plant)
    }

    /// Tells retention that this plant uses a project and its base.
    fn mark(&self, name: &str, base: &str) -> Transaction {
        let keys = &self.repository.keys;
        let claim = |marked: Transaction, name| marked.put(&Keys::users(name), &()).put(&keys.user_of(name), &());
        BTreeSet::from([name, base])
            .into_iter()
            .fold(Transaction::default().put(&keys.use_of(name), &base.to_owned()), claim)
    }

    /// Puts a project into the repository unless it is there, and returns its name. All arrangements of a project share
    /// its other files.
    pub async fn store(&self, project: &Project) -> Result<String, Status> {
        let (name, base) = (hash(project), base(project.clone()));
        let arranged = project.files.get_key_value(ARRANGEMENT).map(|(file, text)| Project {
            files: [(file.clone(), text.clone())].into(),
            system: project.system.clone(),
            base: hash(&base),
        });
        // Marking it first keeps retention from removing what is found to be there.
        self.repository.transact(self.mark(&name, &hash(&base))).await?;
        for (name, record) in [(hash(&base), base)].into_iter().chain(arranged.map(|arranged| (name.clone(), arranged)))
        {
            if self.repository.get::<()>(&Keys::project(&name)).await?.revision == 0 {
                self.repository.transact(Transaction::default().put(&Keys::project(&name), &record)).await?;
            }
        }
        Ok(name)
    }

    /// Returns the worst execution time that has been reported for each task, in nanoseconds, by the task's source.
    pub async fn measured(&self) -> Result<BTreeMap<String, u64>, Status> {
        let (devices, mut measured) =
            (self.repository.scan::<Timings>(&self.repository.keys.timings(""), "", 0).await?, BTreeMap::new());
        let enrolled: Vec<String> =
            self.repository.peers.devices().iter().map(|device| self.repository.keys.timings(&device.name)).collect();
        for task in devices
            .into_iter()
            .filter(|entry| enrolled.contains(&entry.key))
            .flat_map(|device| device.value.tasks)
            .filter(|task| task.runs > 0)
        {
            let worst: &mut u64 = measured.entry(task.source).or_default();
            *worst = task.worst_execution_ns.max(*worst);
        }
        Ok(measured)
    }

    /// Returns the transaction that makes `project` the plant's in place of `current`, with no contracts.
    pub fn installing(&self, project: &Project, current: &Stored<Configuration>) -> Transaction {
        let name = hash(project);
        let stored = self.mark(&name, &name).put(&Keys::project(&name), project).unchanged(current);
        let generation = current.value.generation + 1;
        stored.put(&current.key, &Configuration { project: name, generation, ..Configuration::default() })
    }

    /// Makes `project` the plant's, with no contracts, unless it already is. Returns the configuration afterwards.
    pub async fn install(&self, project: &Project, installation: Installation) -> Result<Configuration, Status> {
        let name = hash(project);
        loop {
            let current: Stored<Configuration> = self.repository.get(&self.repository.keys.configuration()).await?;
            if current.value.project == name || (installation == Installation::First && current.revision != 0) {
                return Ok(current.value);
            } else if !current.value.contracts.is_empty() && installation != Installation::Forced {
                let names: Vec<&str> = current.value.contracts.iter().map(|contract| &*contract.name).collect();
                return Err(Error::Refused(format!(
                    "another version of this plant has contracts in force: {}",
                    names.join(", ")
                ))
                .into());
            }
            let noted = note(&self.repository.peers.directory.name, "install", &format!("project {name:.12}"));
            self.repository.transact(self.installing(project, &current).noting(noted)).await?;
        }
    }
}
