//! One device: what it runs, what it has promised, and the switch from one to the other.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use prost::Message;
use tokio::sync::Mutex;
use tonic::Status;
use waterbear_cluster::{Catalog, Keys, Role, SecretKey, Transaction, blocking, hash, unbundle, write_private};
use waterbear_enforce::Goal;
use waterbear_engine::Machine;
use waterbear_proto::*;
use waterbear_realtime::Scheduling;
use waterbear_reconfigure::{Change, Plant};

use crate::admission::{Built, admit, check_certificate};
use crate::checkpoint::{Copies, restore};
use crate::reports::Mailbox;
use crate::runtime::Runtime;

const RECORD_FILE: &str = "device.pb";
const PROJECT_FILE: &str = "project.pb";
const CHECKPOINT_FILE: &str = "checkpoint.pb";
/// A checkpoint is at most this much older than the state, plus the time that two writes take.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(500);
/// How often a device that has voted yes asks for the decision.
const ASKING: Duration = Duration::from_millis(500);

struct State {
    running: Built,
    /// The plan that it has voted for, and what that leads to.
    promised: Option<(Plan, Built)>,
    /// The file on disk is behind, and must be written again.
    unsaved: bool,
    pause: Duration,
}

pub struct Controller {
    pub(crate) name: String,
    pub(crate) plant: Arc<Plant>,
    pub(crate) catalog: Catalog,
    pub(crate) runtime: Runtime,
    /// The latest triggers' ids and faults.
    pub(crate) triggers: Mutex<VecDeque<(String, Vec<String>)>>,
    key: SecretKey,
    folder: PathBuf,
    state: Mutex<State>,
}

fn read<M: Message + Default>(path: &Path) -> anyhow::Result<Option<M>> {
    match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        bytes => bytes
            .map_err(anyhow::Error::from)
            .and_then(|bytes| Ok(Some(M::decode(&bytes[..])?)))
            .with_context(|| format!("cannot read {}", path.display())),
    }
}

/// What a device that has nothing on its disk starts with. It believes the repository only as far as its keys go.
async fn first_record(catalog: &Catalog) -> anyhow::Result<(Project, DeviceRecord)> {
    let repository = catalog.repository();
    let directory = &repository.peers.directory;
    let running = loop {
        match repository.configuration().await {
            Ok(stored) => break stored.value,
            Err(status) if status.code() == tonic::Code::Unavailable => {
                tracing::warn!("waiting for the repository: {}", status.message())
            }
            Err(status) => return Err(anyhow!("the repository refuses this device: {}", status.message())),
        }
        tokio::time::sleep(ASKING).await;
    };
    ensure!(running.project == directory.project, "the plant runs another project than this device was enrolled for");
    if !running.contracts.is_empty() {
        let record: PlanRecord = repository.record(Keys::PLANS, running.plan).await?.value;
        let plan = record
            .plan
            .filter(|plan| plan.to.as_ref() == Some(&running))
            .context("no plan leads to the current configuration")?;
        check_certificate(directory, &plan, &record.validator_votes)
            .map_err(|reason| anyhow!("the current configuration is refused: {reason}"))?;
    }
    Ok((catalog.project(&running.project).await?, DeviceRecord { running: Some(running), promised: None }))
}

impl Controller {
    /// Starts the last configuration that this device ran. Only a first start needs the repository.
    pub async fn start(name: &str, key: SecretKey, folder: &Path, catalog: Catalog) -> anyhow::Result<Arc<Controller>> {
        let enrolled = &catalog.repository().peers.directory.project;
        let stored = read::<Project>(&folder.join(PROJECT_FILE))?.zip(read::<DeviceRecord>(&folder.join(RECORD_FILE))?);
        let fits = |(project, record): &(Project, DeviceRecord)| {
            hash(project) == *enrolled && record.running.as_ref().is_some_and(|own| own.project == *enrolled)
        };
        let (project, record) = match stored.filter(fits) {
            Some(stored) => stored,
            None => {
                let (project, record) = first_record(&catalog).await?;
                write_private(&folder.join(PROJECT_FILE), &project.encode_to_vec())?;
                write_private(&folder.join(RECORD_FILE), &record.encode_to_vec())?;
                (project, record)
            }
        };
        let plant = Arc::new(unbundle(project)?);
        plant.deployable()?;
        let build = |record: Option<Configuration>| {
            Built::new(&plant, name, record.unwrap_or_default()).map_err(anyhow::Error::msg)
        };
        let running = build(record.running)?;
        let promised = record.promised.map(|plan| build(plan.to.clone()).map(|next| (plan, next))).transpose()?;

        let mut machine = Machine::new(running.local.program.clone());
        let checkpoint: Checkpoint = read(&folder.join(CHECKPOINT_FILE))?.unwrap_or_default();
        restore(&checkpoint, &mut machine, &plant, name, &running.local.enforcers);
        let tasks = plant.policy.tasks.iter().filter(|task| plant.flat().device_of(task.timer) == name).cloned();
        let (limits, mailbox) = (plant.manifest.limits(name), Arc::new(Mailbox::default()));
        let timing = (tasks.collect(), Scheduling { priority: limits.priority, cpu: limits.cpu });
        let runtime = Runtime::start(name.to_owned(), machine, running.record.generation, timing, mailbox.clone())?;
        tokio::spawn(mailbox.deliver(catalog.repository().clone(), name.to_owned()));
        let state = Mutex::new(State { running, promised, unsaved: false, pause: Duration::ZERO });
        let controller = Arc::new(Controller {
            name: name.to_owned(),
            plant,
            catalog,
            runtime,
            triggers: Mutex::default(),
            key,
            folder: folder.to_owned(),
            state,
        });
        tokio::spawn(Self::keep_asking(Arc::downgrade(&controller)));
        tokio::spawn(Self::keep_checkpoints(Arc::downgrade(&controller), checkpoint));
        tokio::spawn(Self::keep_reporting_times(Arc::downgrade(&controller)));
        Ok(controller)
    }

    async fn keep_checkpoints(controller: Weak<Controller>, mut saved: Checkpoint) {
        let mut failing = false;
        while let Some(controller) = controller.upgrade() {
            let failure = controller.checkpoint(&mut saved).await.err();
            if let Some(status) = failure.as_ref().filter(|_| !failing) {
                tracing::warn!("{} cannot keep a checkpoint: {}", controller.name, status.message());
            }
            failing = failure.is_some();
            drop(controller);
            tokio::time::sleep(CHECKPOINT_INTERVAL).await;
        }
    }

    /// Writes the disk only if something has changed since `saved`.
    async fn checkpoint(&self, saved: &mut Checkpoint) -> Result<(), Status> {
        let (plant, name, state) = (self.plant.clone(), self.name.clone(), self.state.lock().await);
        let copies = self.runtime.between_chains(move |engine| Copies::take(&engine.machine, &plant, &name)).await?;
        let checkpoint = copies.checkpoint(&self.plant, &self.name, &state.running.local.enforcers);
        drop(state);
        if checkpoint != *saved {
            let (path, bytes) = (self.folder.join(CHECKPOINT_FILE), checkpoint.encode_to_vec());
            blocking(move || write_private(&path, &bytes)).await??;
            *saved = checkpoint;
        }
        Ok(())
    }

    /// Tells the repository whenever a task's worst execution time has grown by a tenth.
    async fn keep_reporting_times(controller: Weak<Controller>) {
        let mut reported: Vec<u64> = Vec::new();
        while let Some(controller) = controller.upgrade().filter(|own| !own.plant.policy.tasks.is_empty()) {
            let tasks = controller.runtime.between_chains(|engine| engine.timings()).await.unwrap_or_default();
            let worst: Vec<u64> = tasks.iter().map(|task| task.worst_execution_ns).collect();
            let repository = controller.catalog.repository();
            let record = Transaction::default().put(&repository.keys.timings(&controller.name), &Timings { tasks });
            let grown = worst
                .iter()
                .zip(reported.iter().chain(std::iter::repeat(&0)))
                .any(|(now, then)| *now > then + then / 10);
            if grown && repository.transact(record).await.is_ok() {
                reported = worst;
            }
            drop(controller);
            tokio::time::sleep(ASKING).await;
        }
    }

    async fn keep_asking(controller: Weak<Controller>) {
        while let Some(controller) = controller.upgrade() {
            if let Err(status) = controller.settle().await {
                tracing::debug!("{} still waits for a decision: {}", controller.name, status.message());
            }
            drop(controller);
            tokio::time::sleep(ASKING).await;
        }
    }

    async fn save(&self, running: &Built, promised: Option<&Plan>) -> Result<(), Status> {
        let (path, record) = (
            self.folder.join(RECORD_FILE),
            DeviceRecord { running: Some(running.record.clone()), promised: promised.cloned() },
        );
        blocking(move || write_private(&path, &record.encode_to_vec()))
            .await?
            .map_err(|error| Status::internal(format!("it cannot write its disk: {error}")))
    }

    pub(crate) async fn prepare(&self, plan: Plan, certificate: &[Vote]) -> Vote {
        let (verdict, reason) = match self.promise(&plan, certificate).await {
            Ok(()) => (Verdict::Valid, "the enforcers are synthesised and fit".to_owned()),
            Err(reason) => (Verdict::Invalid, reason),
        };
        self.key.vote(Role::Device, &self.name, &plan, verdict, reason)
    }

    /// The promise is on the disk before the vote is sent.
    async fn promise(&self, plan: &Plan, certificate: &[Vote]) -> Result<(), String> {
        let directory = self.catalog.repository().peers.directory.clone();
        check_certificate(&directory, plan, certificate)?;
        let _ = self.settle().await;
        let mut state = self.state.lock().await;
        match &state.promised {
            Some((promised, _)) if promised == plan => return Ok(()),
            Some((promised, _)) => return Err(format!("it awaits the decision on plan {}", promised.id)),
            None => {}
        }
        let (plant, name, running, own) = (self.plant.clone(), self.name.clone(), state.running.clone(), plan.clone());
        let next = blocking(move || admit(&plant, &directory, &name, &running, &own))
            .await
            .map_err(|status| status.message().to_owned())??;
        state.unsaved = true;
        self.save(&state.running, Some(plan)).await.map_err(|status| status.message().to_owned())?;
        (state.promised, state.unsaved) = (Some((plan.clone(), next)), false);
        Ok(())
    }

    /// Reads the decision on the promised plan from the repository, and acts on it. Callers must not be cancelled.
    pub(crate) async fn settle(&self) -> Result<(), Status> {
        let promised = self.state.lock().await.promised.as_ref().map(|(plan, _)| plan.clone());
        let decision = match promised {
            Some(plan) => {
                Some((self.catalog.repository().record::<PlanRecord>(Keys::PLANS, plan.id).await?.value, plan))
            }
            None => None,
        };
        let mut state = self.state.lock().await;
        if let Some((record, plan)) = decision
            && let Some((_, next)) = state.promised.clone().filter(|(promised, _)| *promised == plan)
        {
            let same = record.plan.as_ref() == Some(&plan);
            if same && matches!(record.state(), PlanState::Committed | PlanState::Enacted) {
                state.pause = self.switch(&state.running, &next).await?;
                (state.running, state.promised, state.unsaved) = (next, None, true);
            } else if !same || record.state() == PlanState::Refused {
                (state.promised, state.unsaved) = (None, true);
            }
        }
        if state.unsaved {
            self.save(&state.running, state.promised.as_ref().map(|(plan, _)| plan)).await?;
            state.unsaved = false;
        }
        Ok(())
    }

    /// Returns how long the engine was paused.
    async fn switch(&self, old: &Built, new: &Built) -> Result<Duration, Status> {
        let (change, generation) = (Change::between(&old.local, &new.local), new.record.generation);
        let job = move |engine: &mut crate::runtime::Engine| {
            let began = Instant::now();
            engine.listener.generation = generation;
            let old = change.apply(&mut engine.machine, &mut engine.listener);
            // What is no longer needed is freed by the caller, not on the engine's thread.
            (began.elapsed(), old, change)
        };
        Ok(self.runtime.between_chains(job).await?.0)
    }

    /// A copy of the machine as it is between two chains.
    pub async fn machine(&self) -> Result<Machine, Status> {
        self.runtime.between_chains(|engine| engine.machine.clone()).await
    }

    pub(crate) async fn snapshot(&self) -> Result<SnapshotResponse, Status> {
        let state = self.state.lock().await;
        let memory = self.runtime.between_chains(|engine| engine.machine.memory().to_vec()).await?;
        Ok(SnapshotResponse { configuration: Some(state.running.record.clone()), memory })
    }

    pub(crate) async fn status(&self) -> Result<DeviceStatus, Status> {
        let (device, pause_ns) = (self.name.clone(), self.state.lock().await.pause.as_nanos() as u64);
        let describe = move |engine: &mut crate::runtime::Engine| {
            let states = |role| engine.machine.attachment_states(role);
            DeviceStatus {
                device,
                generation: engine.listener.generation,
                enforcers: states(waterbear_engine::Role::Enforcer)
                    .map(|(name, state)| (name.to_owned(), state.to_owned()))
                    .collect(),
                goals: states(waterbear_engine::Role::Monitor)
                    .map(|(name, state)| (name.to_owned(), state == Goal::VIOLATED))
                    .collect(),
                events_delivered: engine.machine.counters().delivered,
                events_lost: engine.machine.events_lost(),
                pause_ns,
                unreachable: String::new(),
                tasks: engine.timings(),
            }
        };
        self.runtime.between_chains(describe).await
    }
}
