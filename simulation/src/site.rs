//! A plant's machines on one runtime: a node of the repository, a manager, and one for each device.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use fastrand::Rng;
use tokio::runtime::{Builder, Handle};
use tokio::time::Instant;
use tonic::service::Routes;
use waterbear_catalog::{Installation, bundle};
use waterbear_controller::{Execution, Native, Target};
use waterbear_host::{Founding, Host, NODE_ROLES, Setup};
use waterbear_membership::{Credentials, Peers, Repository, hash, prefixed};
use waterbear_plant::Plant;
use waterbear_platform::disk::Disk;
use waterbear_platform::{Simulator, simulate};
use waterbear_proto::{Member, MemberRole};

use crate::fault::CLUSTER;
use crate::hardware::{Adapter, Drive, Endpoint, Net};

/// The time of day at which every run starts.
const EPOCH_US: u64 = 1_800_000_000_000_000;
const NODE: &str = "node-1";
const MANAGER: &str = "node-2";

/// All machines share one clock and one disk, and their work takes no time.
struct SharedHardware {
    began: Instant,
    rng: RefCell<Rng>,
    files: RefCell<BTreeMap<PathBuf, Vec<u8>>>,
}

impl Disk for SharedHardware {
    fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files.borrow().get(path).cloned())
    }

    fn write(&self, path: &Path, contents: &[u8]) -> io::Result<()> {
        self.files.borrow_mut().insert(path.to_owned(), contents.to_vec());
        Ok(())
    }

    fn remove(&self, path: &Path) {
        self.files.borrow_mut().remove(path);
    }

    fn list(&self, folder: &Path) -> Vec<PathBuf> {
        self.files.borrow().keys().filter(|path| path.parent() == Some(folder)).cloned().collect()
    }
}

impl Simulator for SharedHardware {
    fn now_us(&self) -> u64 {
        EPOCH_US + self.began.elapsed().as_micros() as u64
    }

    fn fill(&self, bytes: &mut [u8]) {
        self.rng.borrow_mut().fill(bytes);
    }

    fn delay(&self) -> Duration {
        Duration::ZERO
    }
}

/// Runs `work` with a clock that jumps ahead whenever every task waits.
pub fn in_virtual_time<T>(rng: Rng, work: impl Future<Output = T>) -> io::Result<T> {
    let mut builder = Builder::new_current_thread();
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&rng.get_seed().to_be_bytes()));
    let runtime = builder.enable_time().start_paused(true).build()?;
    let hardware = SharedHardware {
        began: runtime.block_on(async { Instant::now() }),
        rng: rng.into(),
        files: RefCell::default(),
    };
    Ok(simulate(Rc::new(hardware), move || runtime.block_on(work)))
}

struct Process {
    member: Member,
    credentials: Credentials,
    running: Option<(Endpoint, Host)>,
}

/// A plant's cluster, whose devices can be switched on and off. It must be used [in virtual time](in_virtual_time).
pub struct Site {
    /// The network between the site's machines.
    pub net: Net,
    /// By their members' names, which are those of their machines.
    processes: BTreeMap<String, Process>,
    /// The events that devices had lost when they were switched off.
    lost: u64,
    /// Each has folders of its own.
    installations: usize,
}

pub(crate) fn machine(device: &str) -> String {
    prefixed("device", device)
}

impl Site {
    /// Founds a cluster for a plant, with the manager and the devices off. Returns once the repository has the plant.
    pub async fn found(plant: &Plant, rng: Rng) -> anyhow::Result<Site> {
        let mut site = Site { net: Net::new(rng), processes: BTreeMap::new(), lost: 0, installations: 0 };
        site.reinstall(plant).await.map(|()| site)
    }

    /// Puts a new cluster for this plant in place of all that there is. Its devices are off.
    pub(crate) async fn reinstall(&mut self, plant: &Plant) -> anyhow::Result<()> {
        self.net.wires().servers.clear();
        self.processes
            .values()
            .filter_map(|process| process.running.as_ref())
            .for_each(|running| running.0.alive.close());
        self.installations += 1;
        let project = bundle(plant);
        let mut founding = Founding::new(&plant.name, &hash(&project));
        founding.node(NODE, &NODE_ROLES[..3]);
        founding.node(MANAGER, &[MemberRole::Manager]);
        plant.devices().iter().for_each(|name| founding.device(name, &machine(name)));
        let members = founding.finish(|member, _| {
            member.keys = vec![member.name.clone()];
            Ok(())
        })?;
        let process =
            |(member, credentials): (Member, _)| (member.name.clone(), Process { member, credentials, running: None });
        self.processes = members.into_iter().map(process).collect();
        let (project, medium) = (Some((project, Installation::First)), Arc::new(Drive::default()));
        self.start(NODE, Routes::default(), |setup| Setup { project, medium, ..setup }).await
    }

    /// Returns a new process of the member of this name, and the cluster as that process reaches it.
    pub fn peers(&self, name: &str) -> anyhow::Result<(Endpoint, Peers)> {
        let (endpoint, process) = (Endpoint::new(name), self.processes.get(name).context("there is no such member")?);
        let adapter = Adapter { net: self.net.clone(), endpoint: endpoint.clone(), key: name.to_owned() };
        Ok((endpoint, Peers::over(Arc::new(adapter), &process.credentials)?))
    }

    async fn start(&mut self, name: &str, routes: Routes, adjust: impl FnOnce(Setup) -> Setup) -> anyhow::Result<()> {
        let (endpoint, peers) = self.peers(name)?;
        let Some(process) = self.processes.get_mut(name).filter(|process| process.running.is_none()) else {
            return Ok(());
        };
        let setup = Setup::new(
            process.credentials.clone(),
            process.member.roles().collect(),
            format!("{}/{name}", self.installations).into(),
        );
        let mut host = Host::open(adjust(setup), &peers, routes)?;
        self.net
            .wires()
            .servers
            .insert(name.to_owned(), (endpoint.clone(), Handle::current(), Arc::downgrade(&host.gate)));
        host.start().await?;
        process.running = Some((endpoint, host));
        Ok(())
    }

    /// Starts the real manager, unless other `routes` are to answer in its place.
    pub async fn start_manager(&mut self, routes: Option<Routes>) -> anyhow::Result<()> {
        match routes {
            Some(routes) => self.start(MANAGER, routes, |setup| Setup { roles: Vec::new(), ..setup }).await,
            None => self.start(MANAGER, Routes::default(), |setup| setup).await,
        }
    }

    /// Starts a device cold, with what it has on its disk.
    pub async fn switch_on(&mut self, device: &str, execution: Execution) -> anyhow::Result<()> {
        self.start(&machine(device), Routes::default(), |setup| Setup { execution, ..setup }).await
    }

    /// Cuts a device's power, unless it is off already.
    pub async fn switch_off(&mut self, device: &str) -> anyhow::Result<()> {
        let name = machine(device);
        let Some((endpoint, host)) = self.processes.get_mut(&name).and_then(|process| process.running.take()) else {
            return Ok(());
        };
        self.net.wires().servers.remove(&name);
        endpoint.alive.close();
        for native in host.controllers().iter().filter_map(|controller| controller.target.native()) {
            self.lost += native.status().await?.events_lost;
            native.cut_power().await?;
        }
        Ok(())
    }

    fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.processes.values().filter_map(|process| process.running.as_ref()).map(|running| &running.1)
    }

    /// Returns a device's engine, if the device is on.
    pub fn engine(&self, device: &str) -> Option<Arc<Native>> {
        self.processes.get(&machine(device))?.running.as_ref()?.1.controllers().first()?.target.native()
    }

    /// Of the devices that are on.
    pub(crate) fn engines(&self) -> Vec<Arc<Native>> {
        self.hosts().flat_map(Host::controllers).filter_map(|controller| controller.target.native()).collect()
    }

    pub(crate) fn repository(&self) -> anyhow::Result<Repository> {
        Ok(self
            .hosts()
            .find(|host| host.knowledge.is_some())
            .context("the repository is not running")?
            .repository()
            .clone())
    }

    pub(crate) async fn events_lost(&self) -> anyhow::Result<u64> {
        let mut lost = self.lost;
        for engine in self.engines() {
            lost += engine.status().await?.events_lost;
        }
        Ok(lost)
    }

    /// Returns each direction between the two ends of a link, or to and from the first if there is no second.
    pub fn ways(&self, (one, other): &(String, Option<String>)) -> Vec<(Arc<str>, Arc<str>)> {
        let machines = |end: &str| match self.processes.contains_key(&machine(end)) || end != CLUSTER {
            true => vec![machine(end)],
            false => vec![NODE.to_owned(), MANAGER.to_owned()],
        };
        let (near, listening) =
            (machines(one), self.processes.values().filter(|process| !process.member.address.is_empty()));
        let rest = listening.map(|process| process.member.name.clone()).filter(|name| !near.contains(name));
        let far = other.as_deref().map_or_else(|| rest.collect(), machines);
        let pairs = near.iter().flat_map(|a| far.iter().flat_map(move |b| [(a, b), (b, a)]));
        pairs.map(|(from, to)| (from.as_str().into(), to.as_str().into())).collect()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.net.wires().servers.clear();
    }
}
