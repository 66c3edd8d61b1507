//! The machines of one cluster, which take turns to run for a few milliseconds each.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, bail};
use fastrand::Rng;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinHandle;
use tonic::service::Routes;
use waterbear_catalog::Installation;
use waterbear_host::{ADMIN, Founding, Host, NODE_ROLES, Setup};
use waterbear_knowledge::{OnDisk, Tuning};
use waterbear_membership::{Credentials, Peers, hash};
use waterbear_platform::simulate;
use waterbear_proto::{Member, MemberRole, Project};
use waterbear_simulation::hardware::{Adapter, Endpoint, Health, Net};

use crate::machine::Machine;

const PLANT: &str = "plant";
pub(crate) const CLIENTS: usize = 2;

#[derive(Clone, Debug)]
pub(crate) struct Layout {
    pub(crate) devices: &'static [&'static str],
    /// Those that the repository begins with, and whether one more can be added.
    pub(crate) nodes: u64,
    pub(crate) spare: bool,
    /// The managers have machines of their own.
    pub(crate) split: bool,
    pub(crate) step: Duration,
    pub(crate) tuning: Tuning,
    /// Where the members keep real files, with raft-engine and sled.
    pub(crate) folder: Option<PathBuf>,
}

/// A machine, and what runs on it.
pub(crate) struct Seat {
    pub(crate) machine: Machine,
    pub(crate) member: Member,
    pub(crate) credentials: Credentials,
    pub(crate) endpoint: Endpoint,
    /// Asks its process for a graceful shutdown.
    pub(crate) stop: Arc<Notify>,
    /// How its process has ended by itself.
    exit: Arc<Mutex<Option<anyhow::Result<()>>>>,
    /// When to start it again.
    pub(crate) restart: Duration,
}

pub(crate) struct World {
    /// The nodes, the devices, and then the clients' machines.
    pub(crate) seats: Vec<Seat>,
    pub(crate) net: Net,
    pub(crate) now: Duration,
    pub(crate) rng: Rng,
    pub(crate) layout: Layout,
    pub(crate) lost_writes: usize,
    project: Project,
}

fn members(layout: &Layout, project: &Project) -> anyhow::Result<Vec<(Member, Credentials)>> {
    let (mut founding, keepers) = (Founding::new(PLANT, &hash(project)), layout.nodes + u64::from(layout.spare));
    let roles = if layout.split { &NODE_ROLES[..3] } else { &NODE_ROLES };
    (1..=keepers).for_each(|id| founding.node(&format!("node-{id}"), roles));
    (keepers + 1..=keepers + 2)
        .filter(|_| layout.split)
        .for_each(|id| founding.node(&format!("node-{id}"), &[MemberRole::Manager]));
    layout.devices.iter().for_each(|name| founding.device(name, &format!("device-{name}")));
    let mut members = founding.finish(|member, _| {
        member.keys = vec![member.name.clone()];
        Ok(())
    })?;
    for (member, credentials) in &mut members {
        credentials.founders.retain(|id| (*id).max(member.node) <= layout.nodes);
    }
    Ok(members)
}

async fn process(setup: Setup, peers: Peers, adapter: (Net, Endpoint), stop: Arc<Notify>) -> anyhow::Result<()> {
    let mut host = Host::open(setup, &peers, Routes::default())?;
    let server = (adapter.1, tokio::runtime::Handle::current(), Arc::downgrade(&host.gate));
    adapter.0.wires().servers.insert(peers.directory.name.clone(), server);
    host.start().await?;
    tokio::select! { error = host.failure() => return Err(error), () = stop.notified() => {} }
    host.stop().await;
    Ok(())
}

impl World {
    pub(crate) fn new(mut rng: Rng, layout: Layout, project: Project) -> anyhow::Result<World> {
        let workshop = Machine::new("workshop", rng.fork(), false);
        let mut members = simulate(workshop.hardware.clone(), || members(&layout, &project))?;
        let admin = members.pop().filter(|member| member.0.name == ADMIN).context("there is no admin")?;
        let clients = (1..=CLIENTS).map(|at| (format!("client-{at}"), admin.clone()));
        let seat = |(name, (member, credentials)): (String, _)| {
            let endpoint = Endpoint::new(&name);
            let (machine, (stop, exit, restart)) =
                (Machine::new(&name, rng.fork(), layout.folder.is_some()), Default::default());
            Seat { machine, member, credentials, endpoint, stop, exit, restart }
        };
        let mut seats: Vec<Seat> =
            members.into_iter().map(|member| (member.0.name.clone(), member)).chain(clients).map(seat).collect();
        seats.iter_mut().rev().take(CLIENTS).try_for_each(|seat| seat.machine.boot())?;
        Ok(World { seats, net: Net::new(rng.fork()), now: Duration::ZERO, rng, layout, lost_writes: 0, project })
    }

    /// The positions of the machines that run members.
    pub(crate) fn servers(&self) -> std::ops::Range<usize> {
        0..self.seats.len() - CLIENTS
    }

    /// The cluster as a process on the machine at `at` reaches it, with the credentials of the one at `like`.
    pub(crate) fn peers(&self, at: usize, like: usize) -> anyhow::Result<Peers> {
        let Seat { member, credentials, .. } = &self.seats[like];
        let adapter =
            Adapter { net: self.net.clone(), endpoint: self.seats[at].endpoint.clone(), key: member.name.clone() };
        Peers::over(Arc::new(adapter), credentials)
    }

    fn start(&mut self, at: usize) -> anyhow::Result<()> {
        let seat = &mut self.seats[at];
        (seat.endpoint.alive, seat.stop, seat.exit) = (Arc::new(Semaphore::new(0)), Arc::default(), Arc::default());
        seat.machine.boot()?;
        seat.machine.hardware.switch(false);
        let (peers, Seat { machine, member, credentials, endpoint, stop, exit, .. }) =
            (self.peers(at, at)?, &self.seats[at]);
        let data = self.layout.folder.clone().unwrap_or_default().join(&member.name);
        let setup = Setup {
            execution: waterbear_host::Execution::Interpreted,
            project: (!credentials.founders.is_empty()).then(|| (self.project.clone(), Installation::First)),
            medium: if self.layout.folder.is_some() {
                Arc::new(OnDisk)
            } else {
                Arc::new(machine.hardware.drive.clone())
            },
            tuning: self.layout.tuning,
            ..Setup::new(credentials.clone(), member.roles().collect(), data)
        };
        let (process, exit) = (process(setup, peers, (self.net.clone(), endpoint.clone()), stop.clone()), exit.clone());
        machine.spawn(async move {
            let result = process.await;
            *exit.lock().unwrap_or_else(PoisonError::into_inner) = Some(result);
        });
        Ok(())
    }

    /// Ends a machine's process, and starts it again after `downtime`.
    pub(crate) fn kill(&mut self, at: usize, power_cut: bool, downtime: Duration) {
        let seat = &mut self.seats[at];
        seat.machine.halt();
        seat.endpoint.alive.close();
        seat.restart = self.now + downtime;
        self.net.wires().servers.remove(&seat.member.name);
        if power_cut {
            let mut platter = seat.machine.hardware.drive.platter();
            self.lost_writes += platter.cut_power(&mut self.rng);
            platter.health = Health::Sound;
        }
    }

    /// A process may end by itself only when it is told to, or when its disk has failed.
    fn look_after(&mut self, at: usize) -> anyhow::Result<()> {
        let seat = &self.seats[at];
        let (health, exit) = (
            seat.machine.hardware.drive.platter().health,
            seat.exit.lock().unwrap_or_else(PoisonError::into_inner).take(),
        );
        match exit {
            Some(Err(error)) if health != Health::Off && !format!("{error:#}").contains("no storage space") => {
                bail!("{} has stopped: {error:#}", seat.member.name)
            }
            _ if exit.is_some() || health == Health::Off => {
                let downtime = Duration::from_millis(self.rng.u64(..2000));
                self.kill(at, health == Health::Off, downtime)
            }
            _ if !seat.machine.is_running() && seat.restart <= self.now => self.start(at)?,
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn step(&mut self) -> anyhow::Result<()> {
        self.now += self.layout.step;
        self.net.wires().now = self.now;
        let mut order: Vec<usize> = (0..self.seats.len()).collect();
        self.rng.shuffle(&mut order);
        for at in order {
            self.seats[at].machine.run(self.layout.step, self.now);
            if self.servers().contains(&at) {
                self.look_after(at)?;
            }
        }
        Ok(())
    }

    /// Starts `work` on the machine at `at`, which must be running.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        at: usize,
        work: impl Future<Output = T> + Send + 'static,
    ) -> anyhow::Result<JoinHandle<T>> {
        self.seats[at].machine.spawn(work).context("its machine is not running")
    }

    /// Steps until `task` has ended, for at most `limit`.
    pub(crate) fn finish<T>(&mut self, task: JoinHandle<T>, limit: Duration) -> anyhow::Result<Option<T>> {
        let deadline = self.now + limit;
        while !task.is_finished() && self.now < deadline {
            self.step()?;
        }
        Ok(futures_util::FutureExt::now_or_never(task).transpose()?)
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.net.wires().servers.clear();
    }
}
