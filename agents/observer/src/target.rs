//! What the controller asks of a device that is only observed.

use std::collections::BTreeMap;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;
use tonic::Status;
use waterbear_controller::{Admitted, Decision, Target, Version, Witness};
use waterbear_drivers::Drivers;
use waterbear_membership::Error;
use waterbear_proto::{DeviceStatus, TriggerRequest};
use waterbear_st::Value;

use crate::sampler::{self, Order};

/// Where an observer reads.
#[derive(Clone)]
pub struct Sources {
    /// The management address of each FORTE device, by its name.
    pub forte: BTreeMap<String, String>,
    /// The drivers for the manifest's signals.
    pub drivers: Drivers,
}

impl Sources {
    /// The management address of a device, if it has one.
    pub fn address(&self, device: &str) -> Option<&str> {
        self.forte.iter().find(|(name, _)| name.eq_ignore_ascii_case(device)).map(|(_, address)| &**address)
    }
}

struct Versions {
    running: Arc<Version>,
    prepared: Option<Arc<Version>>,
}

/// Samples a device until it is dropped. A new version changes only what is read, and by which goals it is judged.
pub struct Observer {
    witness: Arc<Witness>,
    orders: Sender<Order>,
    versions: Mutex<Versions>,
}

impl Observer {
    /// Starts the thread that takes a version's samples to a witness.
    pub fn start(version: Arc<Version>, witness: Arc<Witness>, sources: Sources) -> std::io::Result<Observer> {
        let (orders, received) = channel();
        let (sender, shared) = (orders.clone(), witness.clone());
        std::thread::Builder::new()
            .name("observer".to_owned())
            .spawn(move || sampler::run(&shared, &sources, &sender, &received))?;
        let observer =
            Observer { witness, orders, versions: Mutex::new(Versions { running: version.clone(), prepared: None }) };
        observer.follow(version);
        Ok(observer)
    }

    fn versions(&self) -> MutexGuard<'_, Versions> {
        self.versions.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Samples this version from now on.
    pub fn follow(&self, version: Arc<Version>) {
        self.versions().running = version.clone();
        let _ = self.orders.send(Order::Follow(version));
    }

    /// Removes the watches, and samples nothing until the next [`Self::follow`].
    pub async fn suspend(&self) {
        let (sender, done) = oneshot::channel();
        let _ = self.orders.send(Order::Suspend(sender));
        let _ = done.await;
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        let _ = self.orders.send(Order::End);
    }
}

#[tonic::async_trait]
impl Target for Observer {
    async fn prepare(&self, admitted: &Admitted) -> Result<(), String> {
        if admitted.migration.is_none() || !admitted.next.plant.is_observed() {
            return Err("the plant is only observed; to change what it does, start it with `up`".to_owned());
        }
        self.versions().prepared = Some(admitted.next.clone());
        Ok(())
    }

    async fn settle(&self, decision: Decision) -> Result<Option<Result<(), String>>, Status> {
        let prepared = self.versions().prepared.take_if(|_| decision != Decision::Open);
        Ok(match (decision, prepared) {
            (Decision::Open, _) => None,
            (Decision::Void(reason), _) => Some(Err(reason)),
            (_, None) => Some(Err("nothing is prepared".to_owned())),
            (_, Some(next)) => {
                self.follow(next);
                Some(Ok(()))
            }
        })
    }

    async fn status(&self) -> Result<DeviceStatus, Status> {
        Ok(self.witness.status())
    }

    async fn trigger(&self, _: &TriggerRequest) -> Result<Vec<String>, Status> {
        Err(Error::Refused("the plant is only observed, so nothing is sent to it".to_owned()).into())
    }

    async fn read(&self, name: &str) -> Result<Value, Status> {
        let port = self.versions().running.data_port(name)?;
        let unknown = || {
            Error::Refused(format!("{name} is not sampled, or its source does not answer; `status` shows the links"))
        };
        Ok(self.witness.value(port).ok_or_else(unknown)?)
    }

    fn witness(&self) -> Option<Arc<Witness>> {
        Some(self.witness.clone())
    }

    async fn stop(&self) -> Result<(), Status> {
        let kept = self.witness.keep(true).await;
        self.suspend().await;
        Ok(kept?)
    }
}
