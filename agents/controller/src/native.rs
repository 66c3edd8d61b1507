//! Waterbear's own engine as a controller's target.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, OnceCell, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};
use tonic::Status;
use waterbear_catalog::Catalog;
use waterbear_device::{Conclusion, Device, Share, Switch};
use waterbear_drivers::Drivers;
use waterbear_engine::{Defect, Machine, Observer};
use waterbear_membership::Error;
use waterbear_plant::Change;
use waterbear_platform::{blocking, is_simulated, now_us, random_number};
use waterbear_proto::*;
use waterbear_realtime::Scheduling;
use waterbear_reconfigure::Migration;
use waterbear_resilience::Curve;
use waterbear_st::Value;

use crate::admission::{Admitted, Version};
use crate::checkpoint::restore;
use crate::equipment::{self, Equipment};
use crate::fence::Fence;
use crate::interventions::enforcer_states;
use crate::journal::Journal;
use crate::lease::Standby;
use crate::links::{Inboxes, Links};
use crate::mailbox::report_timings;
use crate::meters::Meters;
use crate::recovery::Recovery;
use crate::reel::Script;
use crate::runtime::{Engine, Listener, Runtime};
use crate::statistics::{GoalStates, Sampler};
use crate::storage::Storage;
use crate::target::{Decision, Target};
use crate::upkeep::repeat;
use crate::veto::Veto;

/// How many triggers a device remembers, to recognise one that is sent again.
const REMEMBERED_TRIGGERS: usize = 1024;
/// How long a trigger waits for a switch to end, and for its chain to end on other devices.
const TRIGGER_LIMIT: Duration = Duration::from_secs(10);
/// How long one call waits for a switch that is under way. It is longer than a switch takes to give up.
const SWITCH_LIMIT: Duration = Duration::from_secs(8);

/// How soon an event tries again to get past the fence.
pub(crate) const FENCE_RETRY: Duration = Duration::from_millis(20);

/// What the device has voted for.
enum Pending {
    /// With the plan's number.
    Contracts(Change, Arc<Version>, u64),
    /// The engine has the switch. With whether this device begins it, or else waits for another to have switched.
    Migration(bool),
}

struct Switching {
    running: Share,
    pending: Option<(Share, Pending)>,
    conclusions: mpsc::UnboundedReceiver<Conclusion>,
}

type Triggered = Arc<OnceCell<Result<Vec<String>, Error>>>;

/// Waterbear's engine on its own thread, with the device's links, drivers and lease.
pub struct Native {
    pub(crate) runtime: Runtime,
    execution: Execution,
    drivers: Drivers,
    pub(crate) inboxes: Inboxes,
    switching: Mutex<Switching>,
    pause_ns: AtomicU64,
    /// The latest triggers' ids and results.
    triggers: Mutex<VecDeque<(String, Triggered)>>,
    goal_states: GoalStates,
    pub(crate) recovery: Recovery,
    pub(crate) journal: Journal,
    pub(crate) catalog: Catalog,
    pub(crate) fence: Arc<Fence>,
    pub(crate) standby: Standby,
}

/// How a device runs its blocks. Native code saves no virtual time, and cannot have defects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Execution {
    /// Blocks run as native code where the processor allows.
    Compiled,
    /// Blocks run in the interpreter.
    Interpreted,
}

impl Execution {
    fn of(self, share: Share) -> Share {
        if self == Execution::Compiled { share.accelerated() } else { share }
    }
}

/// What the flight recorder is to keep of a version. A simulation has no use for one.
fn script(version: &Version) -> Option<Arc<Script>> {
    (!is_simulated()).then(|| Script::of_engine(&version.plant, &version.device))
}

fn timings(device: &Device) -> Vec<TaskTiming> {
    let timings = device.timings().map(|(task, timing)| TaskTiming {
        source: task.name.clone(),
        period_ns: task.period.0,
        runs: timing.runs,
        misses: timing.misses,
        mean_execution_ns: timing.total_execution / timing.runs.max(1),
        worst_execution_ns: timing.worst_execution,
        worst_response_ns: timing.worst_response,
    });
    timings.collect()
}

impl Native {
    /// Starts a version cold, with what the device's checkpoint holds.
    pub fn start(
        version: Arc<Version>,
        storage: Storage,
        catalog: Catalog,
        execution: Execution,
        drivers: Drivers,
    ) -> anyhow::Result<Arc<Native>> {
        equipment::prepare(&drivers, &version)?;
        let equipment = Equipment::new(drivers.clone(), &version);
        let name = version.device.clone();
        let plant = &version.plant;
        let (journal, script) = (Journal::new(&name, storage.folder()), script(&version));
        let (recovery, checkpoint) = Recovery::open(storage, &version);
        let running = execution.of(Share::new(plant, &name, version.local.clone()));
        let mut machine = Machine::new(running.configuration.program.clone());
        restore(&checkpoint, &mut machine, plant, &name, &version.local.enforcers);
        machine.set_epoch(now_us() * 1000);
        let (fence, incarnation, limits) = (Arc::new(Fence::new()), random_number(), plant.manifest.limits(&name));
        let clock = fence.clone();
        let device = Device::new(&name, incarnation, &running, machine, move || clock.clock());
        let (concluded, conclusions) = mpsc::unbounded_channel();
        let mailbox = recovery.mailbox.clone();
        let (version, goal_states) = (watch::Sender::new(version), GoalStates::default());
        let sampler = Sampler::start(version.subscribe(), mailbox.clone(), goal_states.clone())?;
        let links = Links::new(&name, incarnation, catalog.repository().peers.clone());
        let meters = Meters::new(&version.borrow(), fence.clone());
        let mut listener = Listener::new(version, links, concluded, sampler, meters, equipment);
        script.into_iter().for_each(|script| listener.reel.begin(script));
        let scheduling = Scheduling { priority: limits.priority, cpu: limits.cpu };
        let runtime = Runtime::start(
            Engine { device, listener, fence: fence.clone(), started: false, mailbox: mailbox.clone(), dead: false },
            scheduling,
        )?;
        mailbox.deliver(&catalog.repository().peers, &name);
        let switching = Mutex::new(Switching { running, pending: None, conclusions });
        let (inboxes, pause_ns, triggers, standby) = Default::default();
        let native = Arc::new(Native {
            execution,
            drivers,
            runtime,
            inboxes,
            switching,
            pause_ns,
            triggers,
            goal_states,
            recovery,
            journal,
            catalog,
            fence,
            standby,
        });
        native.keep_lease();
        let warn = |native: &Native, cause: &str| {
            tracing::warn!("{} cannot keep a checkpoint: {cause}", native.version().device)
        };
        repeat(&native, (), |native, ()| async move { native.keep_checkpoint().await }, warn);
        repeat(&native, (), |native, ()| async move { native.recovery.keep_reports(false).await }, |_, _| {});
        let warn = |native: &Native, cause: &str| {
            tracing::warn!("{} cannot keep its recordings: {cause}", native.version().device)
        };
        repeat(&native, (), |native, ()| async move { native.keep_recordings(false).await }, warn);
        repeat(&native, Vec::new(), Native::report_times, |_, _| {});
        Ok(native)
    }

    pub(crate) fn version(&self) -> Arc<Version> {
        self.runtime.version.borrow().clone()
    }

    /// Runs `job` between two chains, and also gives the version that was running then.
    pub async fn look<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Machine, &Version) -> T + Send + 'static,
    ) -> Result<(T, Arc<Version>), Status> {
        let job = |engine: &mut Engine| {
            let version = engine.listener.version.borrow().clone();
            (job(engine.device.machine(), &version), version)
        };
        Ok(self.runtime.between_chains(job).await?)
    }

    /// The device's figures of merit by their names, from a time of day on.
    pub async fn measure(&self, since_us: u64) -> Result<Vec<(String, Curve)>, Status> {
        Ok(self
            .runtime
            .between_chains(move |engine| engine.listener.meters.read(since_us, engine.device.machine().now()))
            .await?)
    }

    /// For a simulation: the device's blocks have these defects from now on, and no others.
    pub async fn inflict(&self, defects: Vec<Defect>) -> Result<(), Status> {
        Ok(self.runtime.between_chains(|engine| engine.listener.set_defects(defects)).await?)
    }

    /// For a simulation: `equipment` is told of each event that is sent from now on, and of each request to a pin.
    pub async fn wire_to(&self, equipment: Box<dyn Observer + Send>) -> Result<(), Status> {
        Ok(self.runtime.between_chains(|engine| engine.listener.bystander = Some(equipment)).await?)
    }

    /// For a simulation: the device's engine stops for good.
    pub async fn cut_power(&self) -> Result<(), Status> {
        Ok(self.runtime.between_chains(|engine| engine.dead = true).await?)
    }

    /// Tells the repository whenever the tasks are others, or one's worst execution time has grown by a tenth.
    async fn report_times(self: Arc<Self>, reported: Vec<TaskTiming>) -> Result<Vec<TaskTiming>, Error> {
        if reported.is_empty() && self.version().plant.policy.tasks.is_empty() {
            return Ok(reported);
        }
        let mut tasks = self.runtime.between_chains(|engine| timings(&engine.device)).await?;
        tasks.retain(|task| task.runs > 0);
        let alike = |(now, then): (&TaskTiming, &TaskTiming)| {
            let worst = then.worst_execution_ns;
            now.source == then.source && (worst..=worst + worst / 10).contains(&now.worst_execution_ns)
        };
        if tasks.len() == reported.len() && tasks.iter().zip(&reported).all(alike) {
            return Ok(reported);
        }
        report_timings(&self.catalog.repository().peers, &self.version().device, tasks.clone()).await?;
        Ok(tasks)
    }

    pub(crate) async fn snapshot(&self) -> Result<SnapshotResponse, Error> {
        let (memory, version) = self.look(|machine, _| machine.snapshot()).await?;
        Ok(SnapshotResponse { configuration: Some(version.record.clone()), memory })
    }

    /// An event whose chain a switch holds waits, and is then looked up in the version that runs.
    async fn send(&self, request: &TriggerRequest) -> Result<Vec<String>, Error> {
        let (mut versions, began) = (self.runtime.version.clone(), Instant::now());
        loop {
            let version = versions.borrow_and_update().clone();
            let stimulus = version.stimulus(request)?;
            let job = move |Engine { device, listener, fence, .. }: &mut Engine| {
                if fence.is_closed() {
                    return Sending::Fenced;
                }
                let current = Arc::ptr_eq(&version, &listener.version.borrow());
                let (caller, ended) = listener.add_caller();
                if !current || !device.trigger(&stimulus, caller, listener) {
                    return Sending::Held;
                }
                listener.note_trigger(&stimulus);
                Sending::Sent(ended)
            };
            match self.runtime.between_chains(job).await? {
                Sending::Sent(ended) => {
                    let faults = timeout(TRIGGER_LIMIT, ended).await.ok().and_then(Result::ok);
                    return faults.ok_or_else(|| {
                        Error::Late(
                            "the event was sent, but its chain has not ended on another device; see `status`"
                                .to_owned(),
                        )
                    });
                }
                Sending::Fenced if began.elapsed() > TRIGGER_LIMIT / 5 => {
                    return Err(Error::Conflict(
                        "the event was not sent, because its device has no lease and stands still".to_owned(),
                    ));
                }
                Sending::Fenced => tokio::time::sleep(FENCE_RETRY).await,
                Sending::Held => {
                    if !matches!(timeout(TRIGGER_LIMIT, versions.changed()).await, Ok(Ok(()))) {
                        return Err(Error::Conflict(
                            "the event was not sent, because a switch holds its chain; see `status`".to_owned(),
                        ));
                    }
                }
            }
        }
    }
}

/// What became of one attempt to send an operator's event.
enum Sending {
    /// The chain's faults arrive when it has ended.
    Sent(oneshot::Receiver<Vec<String>>),
    /// The device had no lease at that moment.
    Fenced,
    /// A switch holds the chain, or has just replaced the version.
    Held,
}

/// The device's share of the version that a plan leads to.
fn build(execution: Execution, running: &Share, Admitted { next, migration, .. }: &Admitted) -> Share {
    let local = match migration {
        Some(migration) => migration.lay_out(&running.configuration, next.local.clone()),
        None => next.local.clone().laid_out_like(&running.configuration),
    };
    execution.of(Share::new(&next.plant, &next.device, local))
}

impl Native {
    /// Hands the engine its part in a migration, with the state of the blocks that it takes over from absent devices.
    async fn stage(
        &self,
        admitted: &Admitted,
        migration: Arc<Migration>,
        [running, share]: [Share; 2],
    ) -> Result<Pending, Veto> {
        let (next, id, restarted) = (admitted.next.clone(), admitted.plan.id, admitted.restarted);
        equipment::prepare(&self.drivers, &next)?;
        let legacies = self.standby.take_over(&self.version(), &migration, restarted).await?;
        if next.plant.lease(&next.device).is_some() && !restarted {
            self.ask_repository(&next).await;
        }
        let (active, device) = (migration.active.contains(&next.device), next.device.clone());
        let pending = Pending::Migration(active || migration.active.is_empty());
        let switch =
            move || Switch::new(id, migration, &device, &running, share, restarted && active).inheriting(legacies);
        let switch = blocking(switch).await.map_err(Error::from)?;
        let (script, next) = blocking(move || (script(&next), next)).await.map_err(Error::from)?;
        let job = |Engine { device, listener, .. }: &mut Engine| {
            (std::mem::replace(&mut listener.reel.next, script), listener.next.replace(next), device.prepare(switch))
        };
        self.runtime.between_chains(job).await?;
        Ok(pending)
    }
}

#[tonic::async_trait]
impl Target for Arc<Native> {
    async fn rehearse(&self, admitted: Admitted) -> Result<Admitted, String> {
        let switching = self.switching.lock().await;
        // A migration may have ended since the plan was admitted, and its blocks then lie nowhere in what runs.
        if admitted.migration.is_none() && self.version().record.project != admitted.next.record.project {
            return Err(Veto::Outdated.to_string());
        }
        let (running, execution) = (switching.running.clone(), self.execution);
        drop(switching);
        let built = blocking(move || Admitted { share: Some(build(execution, &running, &admitted)), ..admitted });
        built.await.map_err(|status| status.message().to_owned())
    }

    async fn prepare(&self, admitted: &Admitted) -> Result<(), String> {
        let share = match &admitted.share {
            Some(share) => share.clone(),
            None => self.rehearse(admitted.clone()).await?.share.ok_or("nothing was built")?,
        };
        let mut switching = self.switching.lock().await;
        let pending = match admitted.migration.clone() {
            Some(migration) => {
                let staged = self.stage(admitted, migration, [switching.running.clone(), share.clone()]).await;
                staged.map_err(|veto| veto.to_string())?
            }
            None => Pending::Contracts(
                Change::between(&switching.running.configuration, &share.configuration),
                admitted.next.clone(),
                admitted.plan.id,
            ),
        };
        switching.pending = Some((share, pending));
        Ok(())
    }

    async fn settle(&self, decision: Decision) -> Result<Option<Result<(), String>>, Status> {
        let Switching { running, pending, conclusions } = &mut *self.switching.lock().await;
        let decision = match (&*pending, decision) {
            (&Some((_, Pending::Contracts(_, _, plan))), Decision::Open)
                if self.runtime.between_chains(move |engine| engine.device.has_heard_of_exchange(plan)).await? =>
            {
                Decision::Switched
            }
            (_, decision) => decision,
        };
        let Some((share, promised)) = pending.take() else { return Ok(Some(Err("nothing is prepared".to_owned()))) };
        let outcome = match (promised, decision) {
            (Pending::Contracts(..), Decision::Void(reason)) => Err(reason),
            (Pending::Contracts(change, next, plan), Decision::Committed | Decision::Switched) => {
                // What is no longer needed is freed here, not on the engine's thread.
                let job = move |Engine { device, listener, .. }: &mut Engine| {
                    listener.next = Some(next);
                    device.announce_exchange(plan, &change, listener);
                    (device.exchange(&change, listener), change)
                };
                Ok(self.runtime.between_chains(job).await?.0.0)
            }
            (promised @ Pending::Contracts(..), Decision::Open) => {
                *pending = Some((share, promised));
                return Ok(None);
            }
            (Pending::Migration(begins), decision) => {
                let acts = decision != Decision::Open && (begins || decision != Decision::Committed);
                let job = move |Engine { device, listener, .. }: &mut Engine| match decision {
                    Decision::Committed if begins => device.begin(listener),
                    Decision::Switched => device.learn(Ok(()), listener),
                    Decision::Void(reason) => device.learn(Err(reason), listener),
                    _ => {}
                };
                self.runtime.between_chains(job).await?;
                match timeout(if acts { SWITCH_LIMIT } else { Duration::ZERO }, conclusions.recv()).await {
                    Ok(Some(conclusion)) => conclusion.outcome,
                    _ => {
                        *pending = Some((share, Pending::Migration(begins)));
                        return Ok(None);
                    }
                }
            }
        };
        self.standby.stand_down();
        Ok(Some(outcome.map(|pause| {
            *running = share;
            self.pause_ns.store(pause.0, Ordering::Relaxed);
        })))
    }

    async fn status(&self) -> Result<DeviceStatus, Status> {
        let pause_ns = self.pause_ns.load(Ordering::Relaxed);
        let describe = move |Engine { device, listener, fence, .. }: &mut Engine| DeviceStatus {
            enforcers: enforcer_states(device.machine()).collect(),
            tokens: crate::tokens::describe(device),
            goals: device.goals().map(|(name, violated)| (name.to_owned(), violated)).collect(),
            events_delivered: device.machine().counters().delivered,
            events_lost: device.events_lost() + listener.equipment.field.events_lost(),
            field_links: listener.equipment.links(),
            events_waiting: listener.links.waiting() as u64,
            cut_links: listener.links.cut(),
            pause_ns,
            switched_us: listener.switched_us,
            fenced: fence.is_closed(),
            tasks: timings(device),
            ..DeviceStatus::default()
        };
        let mut status = self.runtime.between_chains(describe).await?;
        self.goal_states.add_to(&mut status);
        Ok(status)
    }

    async fn trigger(&self, request: &TriggerRequest) -> Result<Vec<String>, Status> {
        // A request that belongs elsewhere is not remembered, since the port may come here.
        self.version().stimulus(request)?;
        let mut triggers = self.triggers.lock().await;
        let known = triggers
            .iter()
            .find(|(id, _)| !id.is_empty() && *id == request.request_id)
            .map(|trigger| trigger.1.clone());
        let result = known.unwrap_or_else(|| {
            triggers.truncate(REMEMBERED_TRIGGERS - 1);
            triggers.push_front((request.request_id.clone(), Triggered::default()));
            triggers[0].1.clone()
        });
        drop(triggers);
        Ok(result.get_or_init(|| self.send(request)).await.clone()?)
    }

    async fn read(&self, name: &str) -> Result<Value, Status> {
        loop {
            let version = self.version();
            let port = version.data_port(name)?;
            let read =
                move |machine: &Machine, now: &Version| std::ptr::eq(now, &*version).then(|| machine.inspect(port));
            if let (Some(value), _) = self.look(read).await? {
                return Ok(value);
            }
        }
    }

    fn native(&self) -> Option<Arc<Native>> {
        Some(self.clone())
    }
}
