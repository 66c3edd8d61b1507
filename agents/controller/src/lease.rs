//! Keeps two devices from running the same blocks.
//!
//! A device with movable blocks runs only while it has a lease. It gets one from the repository, unless a plan there does
//! without it, or else from all its standbys together. A standby that is to take blocks over does so for a plan that is in
//! the repository: it grants no further lease, and waits until the last one from either source has run out.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use waterbear_engine::Time;
use waterbear_membership::{Error, Keys, Stored, within};
use waterbear_model::Arrangement;
use waterbear_platform::joined;
use waterbear_proto::lease_request::Image;
use waterbear_proto::{LeaseRequest, PlanRecord};
use waterbear_reconfigure::{Legacy, Migration};

use crate::admission::Version;
use crate::native::Native;
use crate::runtime::Engine;
use crate::veto::Veto;

/// How often a lease is renewed within its time.
const RENEWALS: u32 = 4;
/// A standby waits this much longer than a lease, for clocks that differ in speed and for a chain that has just begun.
const MARGIN: f64 = 1.25;

/// A device's part as the standby of others.
#[derive(Default)]
pub(crate) struct Standby(Mutex<Wards>);

#[derive(Default)]
struct Wards {
    legacies: BTreeMap<String, Arc<Legacy>>,
    /// Those whose blocks it is about to take.
    shunned: BTreeSet<String>,
}

fn lease(version: &Version) -> Duration {
    Duration::from_nanos(version.plant.policy.patience.lease.0)
}

impl Standby {
    fn wards(&self) -> MutexGuard<'_, Wards> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `version` gives what this device runs.
    pub(crate) fn grant(&self, request: LeaseRequest, version: impl FnOnce() -> Arc<Version>) -> Result<(), Error> {
        let (LeaseRequest { holder, project, images, now_ns, .. }, mut wards) = (request, self.wards());
        // A switch changes the version before it stops shunning.
        let version = version();
        let outrun = version.plant.is_absent(&holder) && project != version.record.project;
        if !outrun && !images.is_empty() && version.plant.standbys(&holder).contains(&*version.device) {
            let images = images.into_iter().map(|(name, image)| (name, image.words)).collect();
            wards.legacies.insert(holder.clone(), Arc::new(Legacy { images, now: Time(now_ns) }));
        }
        match outrun || wards.shunned.contains(&holder) {
            true => Err(Error::Refused(format!("{} takes over from {holder}", version.device))),
            false => Ok(()),
        }
    }

    /// Returns once the devices whose blocks this one takes in a migration have stopped, and gives what they have left.
    /// A device that has `restarted` since its vote has waited before, and may have nothing.
    pub(crate) async fn take_over(
        &self,
        running: &Version,
        migration: &Migration,
        restarted: bool,
    ) -> Result<Vec<(String, Arc<Legacy>)>, Veto> {
        let (old, orphans): (_, Vec<_>) = (&migration.old.program, migration.orphans(&running.device).collect());
        let owners: BTreeSet<String> = orphans.iter().map(|block| old.flat().device_of(*block).to_owned()).collect();
        let known =
            |block| self.wards().legacies.get(old.flat().device_of(block)).is_some_and(|legacy| legacy.has(old, block));
        if let Some(block) = orphans.into_iter().find(|block| !restarted && !known(*block)) {
            let device = old.flat().device_of(block).to_owned();
            return Err(Veto::NoCheckpoint { block: old.flat().block(block).name.to_string(), device });
        }
        self.wards().shunned = owners.clone();
        if !owners.is_empty() && !restarted {
            sleep(lease(running).mul_f64(MARGIN)).await;
        }
        Ok(self.wards().legacies.clone().into_iter().filter(|legacy| owners.contains(&legacy.0)).collect())
    }

    /// The migration is over, one way or the other.
    pub(crate) fn stand_down(&self) {
        self.wards().shunned.clear();
    }
}

impl Native {
    /// Runs for as long as the device exists.
    pub(crate) fn keep_lease(self: &Arc<Self>) {
        let (native, mut versions) = (Arc::downgrade(self), self.runtime.version.clone());
        tokio::spawn(async move {
            while let Some(native) = native.upgrade() {
                let version = versions.borrow_and_update().clone();
                let leased = version.plant.lease(&version.device).is_some();
                let pause = if leased { lease(&version) / RENEWALS } else { Duration::from_secs(3600) };
                // A source that is slow to fail holds up neither the other nor the next round.
                let (first, second, other) = (native.clone(), native, version.clone());
                if leased {
                    tokio::spawn(async move { first.ask_repository(&version).await });
                    tokio::spawn(async move { second.ask_standbys(&other).await });
                }
                if let Ok(Err(_engine_has_stopped)) = timeout(pause, versions.changed()).await {
                    break;
                }
            }
        });
    }

    async fn renewed(&self, asked: Instant, version: &Version) {
        self.fence.renew(asked, lease(version));
        if self.fence.is_closed() {
            // Any job wakes the engine.
            let _ = self.runtime.between_chains(|_| ()).await;
        }
    }

    /// A plan is unfinished until after its configuration is the current one, so reading them in this order misses none.
    async fn is_written_off(&self, version: &Version) -> Result<bool, Error> {
        let repository = self.catalog.repository();
        let plans: Vec<Stored<PlanRecord>> = repository.unfinished(Keys::PLANS).await?;
        let configurations = plans
            .into_iter()
            .filter_map(|record| record.value.plan?.to)
            .chain([repository.configuration().await?.value]);
        for configuration in configurations.filter(|configuration| configuration.project != version.record.project) {
            let arrangement = Arrangement::parse(&self.catalog.arrangement(&configuration.project).await?);
            if arrangement.ok().is_none_or(|arranged| arranged.absent.contains(&version.device)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) async fn ask_repository(&self, version: &Version) {
        let asked = Instant::now();
        if let Ok(Ok(false)) = timeout(lease(version), self.is_written_off(version)).await {
            self.renewed(asked, version).await;
        }
    }

    /// Each also gets the state of the movable blocks.
    async fn ask_standbys(&self, version: &Arc<Version>) -> Option<()> {
        let (asked, leased) = (Instant::now(), version.clone());
        let contents = Legacy::contents(&version.plant, &version.device, &version.local);
        let take = move |Engine { device, listener, started, .. }: &mut Engine| {
            let current = Arc::ptr_eq(&leased, &listener.version.borrow());
            current.then(|| if *started { Legacy::take(contents, device.machine()) } else { Legacy::default() })
        };
        let Legacy { images, now } = self.runtime.between_chains(take).await.ok()??;
        let request = LeaseRequest {
            target: None,
            holder: version.device.clone(),
            project: version.record.project.clone(),
            images: images.into_iter().map(|(name, words)| (name, Image { words })).collect(),
            now_ns: now.0,
        };
        let (mut calls, limit) = (JoinSet::new(), lease(version));
        for standby in version.plant.standbys(&version.device) {
            let (mut agent, target) = self.catalog.repository().peers.agent(standby).ok()?;
            let request = LeaseRequest { target: Some(target), ..request.clone() };
            calls.spawn(async move { within(limit, agent.lease(request)).await });
        }
        joined(calls).await.iter().all(Result::is_ok).then_some(())?;
        self.renewed(asked, version).await;
        Some(())
    }
}
