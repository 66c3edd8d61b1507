//! One device's word: what it runs, what it has promised, and the step from one to the other.

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tonic::Status;
use waterbear_catalog::Catalog;
use waterbear_membership::{Error, Repository, Role, SecretKey};
use waterbear_platform::blocking;
use waterbear_proto::*;

use crate::admission::{Admitted, Version, admit, catch_up, check_certificate};
use crate::storage::{Storage, check_origin};
use crate::target::{Decision, Target};
use crate::upkeep::repeat;

/// How many plans that are certified in advance a device keeps ready.
const MAX_REHEARSED: usize = 16;

struct State {
    running: Arc<Version>,
    promised: Option<Admitted>,
    /// As in [`DeviceRecord`].
    origin: Option<PlanRecord>,
    certificate: Vec<Vote>,
    /// Prepared plans that start from what it runs, by what validators sign of them.
    rehearsed: Vec<(String, Admitted)>,
    failure: Option<Failure>,
    /// The file on disk is behind, and must be written again.
    unsaved: bool,
}

/// One device's agent: it votes on plans, keeps its promises, and switches its target.
pub struct Controller {
    /// The device's name.
    pub name: String,
    /// What runs the device's blocks.
    pub target: Arc<dyn Target>,
    pub(crate) catalog: Catalog,
    key: SecretKey,
    storage: Storage,
    /// Held throughout a vote or a switch.
    state: Mutex<State>,
    /// What is on the disk. Others are told no more than that.
    saved: watch::Sender<DeviceRecord>,
}

fn decision(record: PlanRecord, plan: &Plan) -> Decision {
    match record.state() {
        _ if record.plan.as_ref() != Some(plan) => Decision::Void("another plan has its number".to_owned()),
        PlanState::Refused | PlanState::RolledBack => Decision::Void(record.reason),
        PlanState::Committed if !record.switched => Decision::Committed,
        PlanState::Committed | PlanState::Enacted => Decision::Switched,
        _ => Decision::Open,
    }
}

async fn read_decision(repository: &Repository, plan: &Plan) -> Result<Decision, Error> {
    // A stale record only makes it wait, as an earlier read would have.
    let key = repository.keys.numbered::<PlanRecord>(plan.id);
    let mut record = repository.relaxed().read(&key).await?;
    if record.revision == 0 && repository.read(&repository.keys.last::<PlanRecord>()).await?.value >= plan.id {
        // A plan that a device still had to switch for would not have been removed.
        record = repository.read(&key).await?;
    } else if record.revision == 0 {
        return Ok(Decision::Open);
    }
    Ok(decision(record.value, plan))
}

impl Controller {
    /// Starts an agent. `storage` and `running` are what [`Storage::open`] gave, and `target` runs that.
    pub async fn start(
        key: SecretKey,
        (storage, running): (Storage, Arc<Version>),
        target: Arc<dyn Target>,
        catalog: Catalog,
    ) -> anyhow::Result<Arc<Controller>> {
        let (record, mut promised) = (storage.record()?.unwrap_or_default(), None);
        if let Some(plan) = record.promised.clone() {
            let plant = catalog.compile(&storage.project(plan.to.as_ref().map_or("", |to| &to.project))?).await?;
            let admitted = Admitted { restarted: true, ..admit(&running, plan, plant)? };
            target.prepare(&admitted).await.map_err(anyhow::Error::msg)?;
            promised = Some(admitted);
        }
        let (name, DeviceRecord { failure, origin, certificate, .. }) = (running.device.clone(), record.clone());
        let (state, saved) = (
            Mutex::new(State {
                running,
                promised,
                origin,
                certificate,
                rehearsed: Vec::new(),
                failure,
                unsaved: false,
            }),
            watch::Sender::new(record),
        );
        let controller = Arc::new(Controller { name, target, catalog, key, storage, state, saved });
        let waits = |controller: &Controller, cause: &str| {
            tracing::debug!("{} still waits for a decision: {cause}", controller.name)
        };
        repeat(&controller, (), |controller, ()| async move { controller.settle().await }, waits);
        let behind = |controller: &Controller, cause: &str| {
            tracing::debug!("{} cannot tell whether it is behind: {cause}", controller.name)
        };
        repeat(&controller, (), |controller, ()| async move { controller.rejoin().await }, behind);
        if controller.target.native().is_none() {
            // Asking a foreign runtime how it is also puts the version back on one that has lost it.
            let warn = |controller: &Controller, cause: &str| tracing::warn!("{}: {cause}", controller.name);
            let _ = controller.status().await;
            repeat(&controller, (), |controller, ()| async move { Ok(controller.status().await.map(drop)?) }, warn);
        }
        Ok(controller)
    }

    async fn save(&self, state: &mut State) -> Result<(), Error> {
        let record = DeviceRecord {
            running: Some(state.running.record.clone()),
            promised: state.promised.as_ref().map(|admitted| admitted.plan.clone()),
            enrolled: self.catalog.repository().peers.directory.project.clone(),
            failure: state.failure.clone(),
            origin: state.origin.clone(),
            certificate: state.certificate.clone(),
        };
        state.unsaved = true;
        self.storage.save(&record).await?;
        self.saved.send_replace(record);
        state.unsaved = false;
        Ok(())
    }

    pub(crate) async fn prepare(&self, plan: Plan, certificate: &[Vote]) -> Vote {
        let (verdict, reason) = match self.promise(&plan, certificate).await {
            Ok(()) if plan.migration.is_some() => (Verdict::Valid, "the new version is built and fits".to_owned()),
            Ok(()) => (Verdict::Valid, "the enforcers are synthesised and fit".to_owned()),
            Err(Error::Refused(veto)) => (Verdict::Invalid, veto),
            Err(error) => (Verdict::Unknown, error.to_string()),
        };
        tracing::info!("{} votes on plan {}: {reason}", self.name, plan.id);
        self.key.vote(Role::Device, &self.name, &plan, verdict, reason)
    }

    fn check(&self, plan: &Plan, certificate: &[Vote]) -> Result<(), Error> {
        let peers = &self.catalog.repository().peers;
        // The validators may just have changed, which is no reason to go on without this device.
        check_certificate(peers, plan, certificate)?;
        if plan.plant == peers.directory.plant {
            Ok(())
        } else {
            Err(Error::Refused("it is for another plant".to_owned()))
        }
    }

    /// Only for a plan that changes contracts.
    pub(crate) async fn rehearse(&self, plan: Plan, certificate: &[Vote]) -> Result<(), Error> {
        self.check(&plan, certificate)?;
        let (running, digest) = (self.state.lock().await.running.clone(), Role::Validator.digest(&plan));
        let (version, plant) = (running.clone(), running.plant.clone());
        if plan.migration.is_some() {
            return Err(Error::Invalid("a migration cannot be rehearsed".to_owned()));
        }
        let admitted = blocking(move || admit(&version, plan, plant)).await??;
        let admitted = self.target.rehearse(admitted).await.map_err(Error::Refused)?;
        let mut state = self.state.lock().await;
        if Arc::ptr_eq(&state.running, &running) {
            state.rehearsed.insert(0, (digest, admitted));
            state.rehearsed.truncate(MAX_REHEARSED);
        }
        Ok(())
    }

    /// The promise is on the disk before the vote is sent.
    async fn promise(&self, plan: &Plan, certificate: &[Vote]) -> Result<(), Error> {
        self.check(plan, certificate)?;
        let _ = self.settle().await;
        let mut state = self.state.lock().await;
        match &state.promised {
            Some(promised) if promised.plan == *plan && !state.unsaved => return Ok(()),
            Some(promised) => {
                return Err(Error::Unavailable(format!("it awaits the decision on plan {}", promised.plan.id)));
            }
            None => {}
        }
        let plant = match plan.to.as_ref().filter(|_| plan.migration.is_some()) {
            Some(to) => {
                let project = self.catalog.project(&to.project).await?;
                self.storage.keep_project(&project).await?;
                self.catalog.compile(&project).await?
            }
            None => state.running.plant.clone(),
        };
        let (running, proposed, digest) = (state.running.clone(), plan.clone(), Role::Validator.digest(plan));
        let admitted = match state.rehearsed.iter().find(|(known, _)| *known == digest) {
            Some((_, rehearsed)) => rehearsed.numbered(proposed),
            None => blocking(move || admit(&running, proposed, plant)).await??,
        };
        self.target.prepare(&admitted).await.map_err(Error::Refused)?;
        (state.promised, state.certificate) = (Some(admitted), certificate.to_vec());
        self.save(&mut state).await
    }

    /// Reads the decision on the promised plan from the repository, and acts on it. Callers must not be cancelled.
    pub(crate) async fn settle(&self) -> Result<(), Error> {
        let promised = self.state.lock().await.promised.as_ref().map(|admitted| admitted.plan.clone());
        let mut unread = Ok(());
        let decided = match &promised {
            Some(plan) => match read_decision(self.catalog.repository(), plan).await {
                Ok(decision) => decision,
                // Other devices may have settled it all the same.
                Err(error) => {
                    unread = Err(error);
                    Decision::Open
                }
            },
            None => Decision::Open,
        };
        let (mut state, void) = (self.state.lock().await, matches!(decided, Decision::Void(_)));
        if let Some(admitted) = state.promised.clone().filter(|admitted| Some(&admitted.plan) == promised.as_ref())
            && let Some(outcome) = self.target.settle(decided).await?
        {
            let validator_votes = std::mem::take(&mut state.certificate);
            match outcome {
                Ok(()) => {
                    tracing::info!("{} has switched for plan {}", self.name, admitted.plan.id);
                    state.origin =
                        Some(PlanRecord { plan: Some(admitted.plan), validator_votes, ..Default::default() });
                    (state.running, state.rehearsed) = (admitted.next, Vec::new())
                }
                Err(_) if void => {}
                Err(reason) => state.failure = Some(Failure { plan: admitted.plan.id, reason }),
            }
            (state.promised, state.unsaved) = (None, true);
        }
        if state.unsaved {
            self.save(&mut state).await?;
        }
        unread
    }

    /// Takes up the arrangement in which the plant has gone on without this device. It then runs none of the blocks that
    /// have moved, and can vote for the plan that brings it back.
    async fn rejoin(&self) -> Result<(), Error> {
        let (repository, running) = (self.catalog.repository(), self.state.lock().await.running.clone());
        if !running.plant.is_flexible() {
            return Ok(());
        }
        let current = repository.configuration().await?.value;
        if current.project == running.record.project || current.generation <= running.record.generation {
            return Ok(());
        }
        let plant = self.catalog.plant(&current.project).await?;
        let state = repository.load::<PlanRecord>(current.plan).await?.value.state();
        if !plant.is_absent(&self.name) || state != PlanState::Enacted {
            return Ok(());
        }
        let origin = Some(check_origin(repository, &current).await?);
        let (project, version) = (self.catalog.project(&current.project).await?, running.clone());
        let admitted = blocking(move || catch_up(&version, current, plant)).await??;
        let mut state = self.state.lock().await;
        if state.promised.is_some() || !Arc::ptr_eq(&state.running, &running) {
            return Ok(());
        }
        self.storage.keep_project(&project).await?;
        self.target.prepare(&admitted).await.map_err(Error::Refused)?;
        self.target
            .settle(Decision::Switched)
            .await?
            .unwrap_or_else(|| Err("it has not switched".to_owned()))
            .map_err(Error::Refused)?;
        tracing::info!("{} has caught up with the plant, which went on without it", self.name);
        (state.running, state.rehearsed, state.origin) = (admitted.next, Vec::new(), origin);
        self.save(&mut state).await
    }

    /// The device's record as it is on its disk.
    pub fn record(&self) -> DeviceRecord {
        self.saved.borrow().clone()
    }

    pub(crate) async fn recount(&self) -> Result<RecountResponse, Error> {
        let (_state, record) = (self.state.lock().await, self.record());
        let project = self.storage.project(record.running.as_ref().map_or("", |running| &running.project));
        let project = project.map_err(|error| Error::Broken(format!("{error:#}")))?;
        Ok(RecountResponse { record: Some(record), project: Some(project) })
    }

    /// How the device is now.
    pub async fn status(&self) -> Result<DeviceStatus, Status> {
        let DeviceRecord { running, failure, .. } = self.record();
        let Configuration { generation, project, .. } = running.unwrap_or_default();
        let disk_trouble = self.storage.trouble();
        Ok(DeviceStatus {
            device: self.name.clone(),
            generation,
            project,
            failure,
            disk_trouble,
            ..self.target.status().await?
        })
    }
}
