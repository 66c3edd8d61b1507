//! Starts the agents that a process hosts.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::bail;
use tokio::sync::Mutex;
use tonic::Status;
use waterbear_cluster::{Catalog, SecretKey, Voter};
use waterbear_controller::{AgentService, Controller, Native, Storage, Target};
use waterbear_forte::Forte;
use waterbear_reconfiguration::Enroller;

use super::enrolment::{Enrolment, file_name};

#[derive(Clone)]
pub(super) struct Agents {
    pub(super) service: AgentService,
    pub(super) catalog: Catalog,
    pub(super) data: PathBuf,
    /// The management address of each device that runs FORTE.
    pub(super) forte: BTreeMap<String, String>,
}

impl Agents {
    /// What the device has stored from before the generation `earliest` is not used.
    pub(super) async fn start(&self, name: &str, key: SecretKey, earliest: u64) -> anyhow::Result<Arc<Controller>> {
        let (storage, version) =
            Storage::open(&self.data.join(file_name("device", name)), name, &self.catalog, earliest).await?;
        let address = self.forte.iter().find(|(device, _)| device.eq_ignore_ascii_case(name)).map(|own| own.1);
        let target: Arc<dyn Target> = match (version.plant.is_forte(name), address) {
            (true, Some(address)) => Arc::new(Forte::new(address, version.clone())),
            (false, None) => Arc::new(Native::start(version.clone(), storage.clone(), self.catalog.clone())?),
            (true, None) => bail!("the manifest says that {name} runs FORTE; give its management address with --forte"),
            (false, Some(_)) => {
                bail!("--forte is given for {name}; add runtime = \"forte\" under [device.{name}] in the manifest")
            }
        };
        let controller = Controller::start(key, (storage, version), target, self.catalog.clone()).await?;
        self.service.add(controller.clone());
        Ok(controller)
    }

    /// For a process that is the whole cluster. It keeps each new device's key in `file`.
    pub(super) fn enroller(&self, enrolment: &Enrolment, file: PathBuf) -> Enroller {
        let (agents, enrolment) = (self.clone(), Arc::new(Mutex::new(enrolment.clone())));
        Box::new(move |name| {
            let (agents, enrolment, file) = (agents.clone(), enrolment.clone(), file.clone());
            let enrol = async move {
                let (mut enrolment, peers) = (enrolment.lock().await, &agents.catalog.repository().peers);
                if peers.device(&name).is_err() {
                    let key = SecretKey::generate();
                    let device = Voter {
                        name: name.clone(),
                        address: peers.directory.nodes[0].address.clone(),
                        key: key.public(),
                    };
                    enrolment.device_keys.insert(name.clone(), key.clone());
                    enrolment.cluster.devices.push(device.clone());
                    enrolment.write(&file)?;
                    agents.start(&name, key, u64::MAX).await?;
                    peers.add_device(device);
                }
                anyhow::Ok(())
            };
            Box::pin(async { enrol.await.map_err(|error| Status::internal(format!("{error:#}"))) })
        })
    }
}
