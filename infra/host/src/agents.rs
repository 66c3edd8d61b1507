//! Starts the agents that a process hosts.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;
use tokio::sync::Mutex;
use waterbear_catalog::Catalog;
use waterbear_controller::{AgentService, Controller, Execution, Native, Storage, Target, Witness};
use waterbear_drivers::Drivers;
use waterbear_enactment::Enroller;
use waterbear_forte::Forte;
use waterbear_membership::{Credentials, Error, SecretKey, Transaction, elector, note, prefixed};
use waterbear_observer::{Observer, Sources};
use waterbear_proto::Roster;

#[derive(Clone)]
pub(crate) struct Agents {
    pub(crate) service: AgentService,
    pub(crate) catalog: Catalog,
    pub(crate) data: PathBuf,
    pub(crate) execution: Execution,
    pub(crate) drivers: Drivers,
    /// The management address of each device that runs FORTE.
    pub(crate) forte: BTreeMap<String, String>,
}

impl Agents {
    /// What the device has stored from before the generation `earliest` is not used.
    pub(crate) async fn start(&self, name: &str, key: SecretKey, earliest: u64) -> anyhow::Result<()> {
        let (storage, version) =
            Storage::open(&self.data.join(prefixed("device", name)), name, &self.catalog, earliest).await?;
        let sources = Sources { forte: self.forte.clone(), drivers: self.drivers.clone() };
        let observer = || {
            Observer::start(version.clone(), Witness::start(&version, storage.clone(), &self.catalog), sources.clone())
        };
        let target: Arc<dyn Target> = match (version.plant.is_forte(name), sources.address(name)) {
            _ if version.plant.is_observed() => Arc::new(observer()?),
            (true, Some(address)) => Arc::new(Forte::new(address, version.clone()).observed_by(observer()?)),
            (false, None) => Arc::new(Native::start(
                version.clone(),
                storage.clone(),
                self.catalog.clone(),
                self.execution,
                self.drivers.clone(),
            )?),
            (true, None) => bail!("the manifest says that {name} runs FORTE; give its management address with --forte"),
            (false, Some(_)) => {
                bail!("--forte is given for {name}; add runtime = \"forte\" under [device.{name}] in the manifest")
            }
        };
        self.service.add(Controller::start(key, (storage, version), target, self.catalog.clone()).await?);
        Ok(())
    }

    async fn enrol(&self, name: &str, file: &Path) -> anyhow::Result<()> {
        let (repository, mut credentials) = (self.catalog.repository(), Credentials::read(file)?);
        let key = credentials.device_keys.entry(name.to_owned()).or_insert_with(SecretKey::generate).clone();
        credentials.write(file)?;
        if !self.service.controllers().iter().any(|controller| controller.name == name) {
            self.start(name, key.clone(), u64::MAX).await?;
        }
        let add = async |mut roster: Roster| {
            let this_member = roster.members.iter_mut().filter(|member| member.name == credentials.name);
            this_member.for_each(|member| member.devices.push(elector(name, &credentials.name, &key.public())));
            Ok(Some((roster, Transaction::default().noting(note(&credentials.name, "enrol", name)))))
        };
        Ok(repository.amend(add).await.map(drop)?)
    }

    /// For a process that is the whole cluster. It keeps each new device's key in `file`.
    pub(crate) fn enroller(&self, file: PathBuf) -> Enroller {
        let shared = Arc::new(Mutex::new((self.clone(), file)));
        Box::new(move |name| {
            let shared = shared.clone();
            Box::pin(async move {
                let (agents, file) = &*shared.lock().await;
                if agents.catalog.repository().peers.device(&name).is_ok() {
                    return Ok(());
                }
                agents.enrol(&name, file).await.map_err(|error| Error::Broken(format!("{error:#}")).into())
            })
        })
    }
}
