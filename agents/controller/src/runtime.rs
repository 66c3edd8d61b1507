//! The engine's thread: it runs a device by the clock, and does jobs for others between two event chains.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{broadcast, mpsc, oneshot, watch};
use waterbear_device::{Conclusion, Device, Message, Surroundings};
use waterbear_drivers::{DeviceJob, DeviceLoop, Field, LiveDevice, Notice};
use waterbear_engine::{Boundary, Defect, Defects, Fault, Intervention, Observer, Sent, Stimulus, Time};
use waterbear_membership::Error;
use waterbear_model::BlockId;
use waterbear_platform::{Jobs, now_us};
use waterbear_proto::IncidentKind;
use waterbear_realtime::Scheduling;
use waterbear_recording::{Entry, Kind};

use crate::admission::Version;
use crate::equipment::Equipment;
use crate::fence::Fence;
use crate::interventions::Interventions;
use crate::links::Links;
use crate::mailbox::Mailbox;
use crate::meters::Meters;
use crate::reel::Reel;
use crate::reports::Reports;
use crate::statistics::Sampler;
use crate::trace::TRACE_BACKLOG;

/// Jobs that may wait for the engine.
const BACKLOG: usize = 1024;
/// How soon to try again when the mailbox was in use.
const MAILBOX_RETRY: Duration = Duration::from_millis(1);

pub(crate) type Job = DeviceJob<Engine>;

pub(crate) struct Engine {
    pub(crate) device: Device,
    pub(crate) listener: Listener,
    /// While it is closed, no job may start a chain.
    pub(crate) fence: Arc<Fence>,
    /// The cold start waits for the first lease.
    pub(crate) started: bool,
    pub(crate) mailbox: Arc<Mailbox>,
    /// A simulation has cut its power.
    pub(crate) dead: bool,
}

pub(crate) struct Listener {
    /// What the device runs.
    pub(crate) version: watch::Sender<Arc<Version>>,
    /// What its switch leads to.
    pub(crate) next: Option<Arc<Version>>,
    pub(crate) switched_us: u64,
    pub(crate) links: Links,
    /// Those who wait for a trigger's chain to end.
    callers: BTreeMap<u64, oneshot::Sender<Vec<String>>>,
    last_caller: u64,
    conclusions: mpsc::UnboundedSender<Conclusion>,
    reports: Reports,
    interventions: Interventions,
    trace: broadcast::Sender<String>,
    traced: bool,
    /// Whether the trace's lines have the time of day, by which those of several devices are put in order.
    is_dated: bool,
    /// The input events that people have sent since the trace's last line. They go into the next.
    untraced: Vec<serde_json::Value>,
    pub(crate) reel: Reel,
    sampler: Sampler,
    pub(crate) meters: Meters,
    pub(crate) equipment: Equipment,
    /// What a simulation has broken, by name and for the version that runs.
    defects: (Vec<Defect>, Defects),
    /// A simulation's equipment, which is told of each event that is sent and of each request to a pin.
    pub(crate) bystander: Option<Box<dyn Observer + Send>>,
}

impl Listener {
    pub(crate) fn new(
        version: watch::Sender<Arc<Version>>,
        links: Links,
        conclusions: mpsc::UnboundedSender<Conclusion>,
        sampler: Sampler,
        meters: Meters,
        equipment: Equipment,
    ) -> Listener {
        Listener {
            version,
            next: None,
            switched_us: 0,
            links,
            callers: BTreeMap::new(),
            last_caller: 0,
            conclusions,
            reports: Reports::default(),
            interventions: Interventions::default(),
            trace: broadcast::Sender::new(TRACE_BACKLOG),
            traced: false,
            is_dated: false,
            untraced: Vec::new(),
            reel: Reel::default(),
            sampler,
            meters,
            equipment,
            defects: Default::default(),
            bystander: None,
        }
    }

    pub(crate) fn subscribe(&mut self) -> broadcast::Receiver<String> {
        let version = self.version.borrow();
        self.traced = true;
        self.is_dated = version.plant.flat().resources.iter().any(|resource| resource.device != version.device);
        self.untraced.retain(|_| self.trace.receiver_count() > 0);
        self.trace.subscribe()
    }

    pub(crate) fn set_defects(&mut self, defects: Vec<Defect>) {
        let bound = Defects::new(&defects, &self.version.borrow().plant.program);
        self.defects = (defects, bound);
    }

    /// Reports an input event that a person has sent, if proofs take it that only equipment sends events.
    pub(crate) fn note_trigger(&mut self, stimulus: &Stimulus) {
        let version = self.version.borrow();
        let (program, input) = (&version.plant.program, stimulus.events.iter().find(|event| event.kind.is_input()));
        if let Some(input) =
            input.filter(|_| program.boundary().sealed && !program.boundary().set_up.contains(stimulus))
        {
            let name = program.flat().short_name(*input);
            let message =
                format!("{name} was triggered, although the manifest assumes that only equipment sends events");
            self.reports.note(IncidentKind::Assumption, Boundary::ONLY_EQUIPMENT, message, &version);
        }
    }

    /// The number for a trigger, and where its faults will arrive.
    pub(crate) fn add_caller(&mut self) -> (u64, oneshot::Receiver<Vec<String>>) {
        let (sender, receiver) = oneshot::channel();
        self.callers.retain(|_, caller| !caller.is_closed());
        self.last_caller += 1;
        self.callers.insert(self.last_caller, sender);
        (self.last_caller, receiver)
    }
}

impl Observer for Listener {
    fn watching(&self) -> bool {
        self.reel.wants_all()
            || self.traced
            || self.sampler.is_wanted()
            || self.meters.need_events()
            || self.bystander.is_some()
    }

    fn defects(&mut self) -> Option<&mut Defects> {
        Some(&mut self.defects.1).filter(|defects| !defects.is_empty())
    }

    fn sent(&mut self, event: &Sent) {
        self.sampler.note(event.port);
        self.meters.note(event);
        self.bystander.iter_mut().for_each(|bystander| bystander.sent(event));
        if self.reel.wants_all() {
            self.reel.note(event);
        }
        if self.traced {
            let mut line = event.json();
            if self.is_dated {
                line["utc_us"] = now_us().into();
            }
            if !self.untraced.is_empty() {
                line["before"] = std::mem::take(&mut self.untraced).into();
            }
            let _ = self.trace.send(line.to_string());
        }
    }

    fn imported(&mut self, event: &Sent) {
        self.reel.note(event);
    }

    fn sampled(&mut self, event: &Sent) {
        self.reel.note_sampling(event);
    }

    fn requested(&mut self, event: &Sent) {
        self.bystander.iter_mut().for_each(|bystander| bystander.requested(event));
        self.reel.note_input(event);
        self.equipment.request(event);
    }

    fn fault(&mut self, fault: Fault) {
        self.reports.note(IncidentKind::Fault, &fault.block, fault.to_string(), &self.version.borrow());
    }

    fn goal(&mut self, time: Time, name: &str, violated: bool) {
        self.meters.note_goal(time, name, violated);
        if violated {
            self.reports.note(IncidentKind::Goal, name, format!("goal {name} is violated"), &self.version.borrow());
        }
    }

    fn intervened(&mut self, time: Time, intervention: Intervention) {
        self.interventions.note(time, intervention, &self.version.borrow(), &mut self.reports);
    }

    fn unwritten(&mut self, event: &Sent) {
        let message =
            format!("{} has come without QI or INIT, and the equipment has another value than the pin", event.name());
        self.reports.note(IncidentKind::Assumption, Boundary::WRITTEN, message, &self.version.borrow());
    }

    fn assumption(&mut self, _: Time, name: &str, broken: bool) {
        if broken {
            let message = format!("assumption {name} is broken");
            self.reports.note(IncidentKind::Assumption, name, message, &self.version.borrow());
        }
    }
}

impl Surroundings for Listener {
    fn post(&mut self, device: &str, message: Message) -> bool {
        self.links.post(device, message)
    }

    fn triggering(&mut self, time: Time, stimulus: &Stimulus) {
        self.reel.note_stimulus(time, Kind::Trigger, stimulus);
        if self.traced
            && self.untraced.len() < TRACE_BACKLOG
            && stimulus.events.iter().any(|event| event.kind.is_input())
        {
            let mut entry = Entry::new(time, Kind::Trigger);
            entry.events.clone_from(&stimulus.events);
            stimulus.values.iter().for_each(|(port, value)| entry.set(*port, &value.words));
            self.untraced.push(entry.json(&self.version.borrow().plant.program));
        }
    }

    fn injecting(&mut self, time: Time, stimulus: &Stimulus) {
        if !self.reel.wants_all() && stimulus.events.len() == 1 {
            self.reel.note_stimulus(time, Kind::Event, stimulus);
        }
    }

    fn ended(&mut self, caller: u64, faults: Vec<String>) {
        self.callers.remove(&caller).map(|caller| caller.send(faults));
    }

    fn switching(&mut self) {
        if let Some(next) = self.next.take() {
            self.sampler.follow(&next);
            if let Some(script) = self.reel.next.take().filter(|script| Arc::ptr_eq(&script.plant, &next.plant)) {
                self.reel.begin(script);
            }
            self.meters.follow(&next);
            self.equipment.follow(&next);
            self.defects.1 = Defects::new(&self.defects.0, &next.plant.program);
            self.version.send_replace(next);
            self.switched_us = now_us();
        }
    }

    fn concluded(&mut self, conclusion: Conclusion) {
        // Triggers that were held look again, whatever the outcome.
        self.version.send_modify(|_| {});
        let _ = self.conclusions.send(conclusion);
    }

    fn is_written(&mut self, pin: BlockId) -> bool {
        self.equipment.is_written(pin)
    }

    fn follow(&mut self, pin: BlockId) {
        self.equipment.field.follow_value(pin);
    }

    fn has_missed(&mut self, pin: BlockId) -> bool {
        self.equipment.field.has_missed(pin)
    }
}

impl Engine {
    fn is_leased(&self) -> bool {
        Some(self.listener.version.borrow()).is_some_and(|version| version.plant.lease(&version.device).is_some())
    }
}

impl LiveDevice for Engine {
    fn field(&mut self) -> &mut Field {
        &mut self.listener.equipment.field
    }

    fn may_run(&mut self) -> bool {
        self.listener.traced = self.listener.trace.receiver_count() > 0;
        let runs = !self.fence.check(self.is_leased());
        self.listener.equipment.attend(runs);
        if runs && !std::mem::replace(&mut self.started, true) {
            self.device.start(&mut self.listener);
        }
        self.listener.meters.attend(self.device.machine(), runs);
        self.listener.reel.attend(self.device.machine());
        runs
    }

    fn tick(&mut self) {
        self.device.tick(&mut self.listener);
    }

    fn is_field_due(&self) -> bool {
        self.listener.equipment.field.is_due(|block| self.device.holds(block))
    }

    fn take_field_event(&mut self) -> Option<Stimulus> {
        let event = self.listener.equipment.field.next(self.device.machine(), |block| self.device.holds(block));
        // The field may have had only the news that a pin is written.
        if event.is_none() {
            self.device.coordinate(&mut self.listener);
        }
        event
    }

    fn inject(&mut self, stimulus: &Stimulus) {
        self.device.inject(stimulus, &mut self.listener);
    }

    /// The outputs must be made safe the moment that a lease ends.
    fn idle_time(&mut self) -> Duration {
        let rest = self.device.rest().map_or(Duration::MAX, |rest| Duration::from_nanos(rest.0));
        if !self.field().is_empty() && self.is_leased() { rest.min(self.fence.remaining()) } else { rest }
    }

    fn report(&mut self, notices: impl Iterator<Item = Notice>, rest: Duration) -> Duration {
        let Listener { reports, version, .. } = &mut self.listener;
        notices.for_each(|notice| reports.note_field(notice, &version.borrow()));
        if self.mailbox.try_post(reports) { rest } else { rest.min(MAILBOX_RETRY) }
    }

    fn has_ended(&self) -> bool {
        self.dead
    }
}

/// The thread ends when this is dropped.
pub(crate) struct Runtime {
    jobs: Arc<Jobs<Job>>,
    pub(crate) version: watch::Receiver<Arc<Version>>,
}

impl Runtime {
    pub(crate) fn start(engine: Engine, scheduling: Scheduling) -> std::io::Result<Runtime> {
        let version = engine.listener.version.subscribe();
        let mut kept = None;
        let make = |jobs: &Jobs<Job>| {
            // The engine must not keep itself alive.
            let jobs = Arc::downgrade(kept.insert(Arc::new(jobs.clone())));
            DeviceLoop::new(engine, move |job| drop(jobs.upgrade().map(|jobs| jobs.try_send(job))))
        };
        let jobs = Jobs::start(("engine", scheduling), BACKLOG, make)?;
        Ok(Runtime { jobs: kept.unwrap_or_else(|| Arc::new(jobs)), version })
    }

    /// Runs `job` on the engine's thread while no chain is running. While too many jobs wait, so does the caller.
    pub(crate) async fn between_chains<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        self.jobs.send(Box::new(|engine| drop(reply.send(job(engine))))).await;
        answer.await.map_err(|_| Error::Unavailable("the engine has stopped".to_owned()))
    }
}
