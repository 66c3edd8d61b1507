//! One device's word: what it runs, what it has promised, and the step from one to the other.

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Role, SecretKey, blocking};
use waterbear_proto::*;

use crate::admission::{Admitted, Version, admit, check_certificate};
use crate::storage::Storage;
use crate::target::{Decision, Target};
use crate::upkeep::repeat;

struct State {
    running: Arc<Version>,
    promised: Option<Admitted>,
    failure: Option<Failure>,
    /// The file on disk is behind, and must be written again.
    unsaved: bool,
}

pub struct Controller {
    pub name: String,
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

impl Controller {
    /// `storage` and `running` are what [`Storage::open`] gave, and `target` runs that.
    pub async fn start(
        key: SecretKey,
        (storage, running): (Storage, Arc<Version>),
        target: Arc<dyn Target>,
        catalog: Catalog,
    ) -> anyhow::Result<Arc<Controller>> {
        let (record, mut promised) = (storage.record()?.unwrap_or_default(), None);
        if let Some(plan) = record.promised.clone() {
            let plant = catalog.compile(&storage.project(plan.to.as_ref().map_or("", |to| &to.project))?).await?;
            let admitted = Admitted { restarted: true, ..admit(&running, plan, plant).map_err(anyhow::Error::msg)? };
            target.prepare(&admitted).await.map_err(anyhow::Error::msg)?;
            promised = Some(admitted);
        }
        let (name, failure) = (running.device.clone(), record.failure.clone());
        let (state, saved) =
            (Mutex::new(State { running, promised, failure, unsaved: false }), watch::Sender::new(record));
        let controller = Arc::new(Controller { name, target, catalog, key, storage, state, saved });
        let waits = |own: &Controller, cause: &str| tracing::debug!("{} still waits for a decision: {cause}", own.name);
        repeat(&controller, (), |own, ()| async move { own.settle().await }, waits);
        if controller.target.native().is_none() {
            // Asking a foreign runtime how it is also puts the version back on one that has lost it.
            let warn = |own: &Controller, cause: &str| tracing::warn!("{}: {cause}", own.name);
            let _ = controller.status().await;
            repeat(&controller, (), |own, ()| async move { own.status().await.map(drop) }, warn);
        }
        Ok(controller)
    }

    async fn save(&self, state: &mut State) -> Result<(), Status> {
        let record = DeviceRecord {
            running: Some(state.running.record.clone()),
            promised: state.promised.as_ref().map(|own| own.plan.clone()),
            enrolled: self.catalog.repository().peers.directory.project.clone(),
            failure: state.failure.clone(),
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
            Err(status) => (Verdict::Invalid, status.message().to_owned()),
        };
        self.key.vote(Role::Device, &self.name, &plan, verdict, reason)
    }

    /// The promise is on the disk before the vote is sent.
    async fn promise(&self, plan: &Plan, certificate: &[Vote]) -> Result<(), Status> {
        let (directory, veto) =
            (&self.catalog.repository().peers.directory, |reason: String| Status::failed_precondition(reason));
        check_certificate(directory, plan, certificate).map_err(veto)?;
        if plan.plant != directory.plant {
            return Err(veto("it is for another plant".to_owned()));
        }
        let _ = self.settle().await;
        let mut state = self.state.lock().await;
        match &state.promised {
            Some(promised) if promised.plan == *plan && !state.unsaved => return Ok(()),
            Some(promised) => return Err(veto(format!("it awaits the decision on plan {}", promised.plan.id))),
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
        let (running, own) = (state.running.clone(), plan.clone());
        let admitted = blocking(move || admit(&running, own, plant)).await?.map_err(veto)?;
        self.target.prepare(&admitted).await.map_err(veto)?;
        state.promised = Some(admitted);
        self.save(&mut state).await
    }

    /// Reads the decision on the promised plan from the repository, and acts on it. Callers must not be cancelled.
    pub(crate) async fn settle(&self) -> Result<(), Status> {
        let promised = self.state.lock().await.promised.as_ref().map(|own| own.plan.clone());
        let mut unread = Ok(());
        let decided = match &promised {
            Some(plan) => match self.catalog.repository().record(Keys::PLANS, plan.id).await {
                Ok(record) => decision(record.value, plan),
                // Other devices may have settled it all the same.
                Err(status) => {
                    unread = Err(status);
                    Decision::Open
                }
            },
            None => Decision::Open,
        };
        let (mut state, void) = (self.state.lock().await, matches!(decided, Decision::Void(_)));
        if let Some(admitted) = state.promised.clone().filter(|own| Some(&own.plan) == promised.as_ref())
            && let Some(outcome) = self.target.settle(decided).await?
        {
            match outcome {
                Ok(()) => state.running = admitted.next,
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

    pub(crate) async fn status(&self) -> Result<DeviceStatus, Status> {
        let DeviceRecord { running, failure, .. } = self.saved.borrow().clone();
        let generation = running.map_or(0, |running| running.generation);
        Ok(DeviceStatus { device: self.name.clone(), generation, failure, ..self.target.status().await? })
    }
}
