//! Judges, reports and records the samples of a device whose blocks run elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::broadcast;
use waterbear_catalog::Catalog;
use waterbear_drivers::Notice;
use waterbear_enforce::Goal;
use waterbear_engine::Time;
use waterbear_membership::Error;
use waterbear_model::{Diagnostics, Port};
use waterbear_plant::Plant;
use waterbear_proto::{DeviceStatus, FieldLink, IncidentKind, Observation, ReportRequest};
use waterbear_recording::{Doubt, Entry, Finding, Frame, Judge, Kind, Preamble};
use waterbear_resilience::Curve;
use waterbear_st::Value;
use waterbear_suggest::Watchlist;

use crate::admission::Version;
use crate::fence::Fence;
use crate::journal::Journal;
use crate::meters::Meters;
use crate::recovery::Recovery;
use crate::reel::{Reel, Script};
use crate::reports::{Reports, blank};
use crate::storage::Storage;
use crate::trace::{Subscription, TRACE_BACKLOG};
use crate::upkeep::repeat;

/// A sample may take so much longer than twice its period, before nobody knows when its changes came.
const LEEWAY: Time = Time(50_000_000);
/// Once the last sample is so much too old, no goal is known to hold.
const STALENESS: Time = Time(1_000_000_000);

/// What is sampled of a version.
#[derive(Clone)]
pub struct Sampling {
    /// The version.
    pub version: Arc<Version>,
    /// The longest time between two samples of a value.
    pub period: Time,
    /// The values that have a source, and the events that are heard at present.
    pub columns: Vec<Port>,
    /// The ports that are learnt about.
    pub watchlist: Watchlist,
}

impl Sampling {
    /// Whether a device's agent is the one that judges a goal or an assumption.
    pub fn judges(plant: &Plant, device: &str, goal: &Goal) -> bool {
        goal.devices(plant.flat()).first().copied().or_else(|| plant.devices().first().copied()) == Some(device)
    }

    /// By how much a time that is measured on the samples may be wrong.
    fn slack(&self) -> Time {
        Time(2 * self.period.0 + LEEWAY.0)
    }
}

/// A version that is being sampled.
struct Hearing {
    sampling: Sampling,
    script: Arc<Script>,
    judge: Judge,
}

struct State {
    hearing: Option<Hearing>,
    /// The values that are known.
    values: BTreeMap<Port, Vec<u64>>,
    sampled: Time,
    missed: u64,
    events: u64,
    links: Vec<FieldLink>,
    /// The goals that have been reported to hold since their last violation.
    relieved: BTreeSet<String>,
    /// The goals that earlier judges have had.
    judged: BTreeSet<String>,
    reports: Reports,
    meters: Meters,
    reel: Reel,
}

fn start(values: &BTreeMap<Port, Vec<u64>>, time: Time) -> Entry {
    let mut start = Entry::new(time, Kind::Start);
    values.iter().for_each(|(port, words)| start.set(*port, words));
    start
}

impl State {
    fn end_hearing(&mut self) -> Option<Hearing> {
        let hearing = self.hearing.take()?;
        self.judged.extend(hearing.judge.standings().filter(|goal| goal.was_judged).map(|goal| goal.name.to_owned()));
        Some(hearing)
    }

    /// Reports what the judge has found.
    fn report(&mut self) {
        let Some(Hearing { sampling: Sampling { version, .. }, judge, .. }) = &mut self.hearing else { return };
        let mut holding = Vec::<String>::new();
        for finding in judge.findings() {
            let Finding::Verdict { time, name, is_assumption, is_violated } = finding else { continue };
            if !is_assumption {
                self.meters.note_goal(time, &name, is_violated);
                holding.retain(|other| **other != *name);
            }
            match (is_assumption, is_violated) {
                (true, true) => {
                    self.reports.note(IncidentKind::Assumption, &name, format!("assumption {name} is broken"), version)
                }
                (true, false) => {}
                (false, true) => {
                    self.relieved.remove(&*name);
                    self.reports.note(IncidentKind::Goal, &name, format!("goal {name} is violated"), version);
                }
                (false, false) => holding.push(name.to_string()),
            }
        }
        let is_news = |name: &str| !self.relieved.contains(name);
        let standings =
            judge.standings().filter(|goal| !goal.is_assumption && goal.is_violated == Ok(false) && is_news(goal.name));
        holding.extend(standings.map(|goal| goal.name.to_owned()));
        for name in holding {
            if self.relieved.insert(name.clone()) {
                let relief = format!("{name} holds again");
                self.meters.note_goal(self.sampled, &name, false);
                self.reports.merge(ReportRequest { relief, ..blank(IncidentKind::Goal, name, version) });
            }
        }
    }
}

/// Judges, reports and records the samples of a device whose blocks run elsewhere.
pub struct Witness {
    state: Mutex<State>,
    clock: Arc<Fence>,
    recovery: Recovery,
    pub(crate) journal: Journal,
    trace: broadcast::Sender<String>,
}

impl Witness {
    /// Starts the tasks that deliver a device's reports and keep its recordings. Nothing is judged before [`Self::begin`].
    pub fn start(version: &Version, storage: Storage, catalog: &Catalog) -> Arc<Witness> {
        let (journal, clock) = (Journal::new(&version.device, storage.folder()), Arc::new(Fence::new()));
        let (recovery, meters) = (Recovery::open(storage, version).0, Meters::new(version, clock.clone()));
        recovery.mailbox.deliver(&catalog.repository().peers, &version.device);
        let (hearing, values, sampled, missed, events, links, relieved, judged, reports, reel) = Default::default();
        let state = Mutex::new(State {
            hearing,
            values,
            sampled,
            missed,
            events,
            links,
            relieved,
            judged,
            reports,
            meters,
            reel,
        });
        let witness =
            Arc::new(Witness { state, clock, recovery, journal, trace: broadcast::Sender::new(TRACE_BACKLOG) });
        let warn = |_: &Witness, cause: &str| tracing::warn!("an agent cannot keep its recordings: {cause}");
        repeat(&witness, (), |witness, ()| async move { witness.keep(false).await }, warn);
        witness
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Hands what has been recorded to the journal. If it `is_last`, all is written that the next start needs.
    pub async fn keep(&self, is_last: bool) -> Result<(), Error> {
        let _turn = self.journal.turn.lock().await;
        let pieces = {
            let State { reel, sampled, .. } = &mut *self.state();
            reel.cut(*sampled)
        };
        let filed = self.journal.take(pieces, self.recovery.mailbox.take_marks(), is_last).await;
        filed.and(self.recovery.keep_reports(is_last).await)
    }

    /// Judges the samples that follow by this version. The values stay known if it is the same as before.
    pub fn begin(&self, sampling: Sampling) -> Result<(), Diagnostics> {
        let (Version { plant, device, .. }, columns) = (&*sampling.version, Some(sampling.columns.clone()));
        let preamble = Preamble {
            slack: Some(sampling.slack()),
            columns,
            device: Some(device.clone()),
            is_mid_run: true,
            ..Preamble::default()
        };
        let mut judge = Judge::new(plant, &preamble, &[], |goal| Sampling::judges(plant, device, goal))?;
        let script = Arc::new(Script {
            plant: plant.clone(),
            preamble,
            watchlist: sampling.watchlist.clone(),
            ports: Vec::new(),
        });
        let (state, now) = (&mut *self.state(), self.clock.clock());
        if state.end_hearing().is_none_or(|old| !Arc::ptr_eq(&old.sampling.version, &sampling.version)) {
            state.values.clear();
            state.meters.follow(&sampling.version);
        }
        judge.take_over(|name| state.judged.contains(name));
        judge.take(&start(&state.values, now));
        state.reel.begin(script.clone());
        (state.hearing, state.sampled) = (Some(Hearing { sampling, script, judge }), now);
        Ok(())
    }

    /// Judges nothing until the next [`Self::begin`].
    pub fn suspend(&self) {
        self.state().end_hearing();
    }

    /// Takes a sample that has just been made. `sample` has its values and events, and `missed` more events have come.
    pub fn take(&self, sample: &Entry, missed: u64) {
        let (state, now) = (&mut *self.state(), self.clock.clock());
        let State { hearing: Some(Hearing { sampling, script, judge }), values, reel, meters, .. } = state else {
            return;
        };
        let program = &script.plant.program;
        reel.take_frame(|_| Frame::of_values(start(values, state.sampled), judge.machine().program().clone()));
        let is_late = now.0 > state.sampled.0 + sampling.slack().0;
        let mut row = Entry::new(now, if is_late { Kind::LateRow } else { Kind::Row });
        row.events.clone_from(&sample.events);
        for (port, words) in sample.values() {
            let old = if words.is_empty() { values.remove(&port) } else { values.insert(port, words.to_vec()) };
            if old.unwrap_or_default() != words {
                row.set(port, words);
            }
        }
        judge.take(&row);
        meters.attend(judge.machine(), true);
        meters.note_row(&row, judge.machine());
        if !row.is_empty() {
            reel.push(now, row.kind, &row.events, row.values());
            if self.trace.receiver_count() > 0 && script.plant.is_observed() {
                let _ = self.trace.send(row.json(program).to_string());
            }
        }
        (state.sampled, state.missed, state.events) =
            (now, state.missed + missed, state.events + row.events.len() as u64);
        state.report();
        self.recovery.mailbox.try_post(&mut state.reports);
    }

    /// Takes the state of the links to the sources, and the news about them.
    pub fn note_links(&self, links: Vec<FieldLink>, notices: Vec<Notice>, version: &Version) {
        let mut state = self.state();
        notices.into_iter().for_each(|notice| state.reports.note_field(notice, version));
        state.links = links;
    }

    /// How the device's goals and links are.
    pub fn status(&self) -> DeviceStatus {
        let (state, mut observation) = (self.state(), Observation::default());
        let mut status = DeviceStatus {
            field_links: state.links.clone(),
            events_delivered: state.events,
            ..DeviceStatus::default()
        };
        if let Some(Hearing { sampling, judge, .. }) = &state.hearing {
            let Version { plant, device, .. } = &*sampling.version;
            let is_stale = self.clock.clock().0 > state.sampled.0 + sampling.slack().0 + STALENESS.0;
            for goal in judge.standings().filter(|goal| !goal.is_assumption) {
                let doubt = match goal.is_violated {
                    _ if is_stale => "a source is slow to answer".to_owned(),
                    Err(Doubt::Unrecorded(port)) => format!("{} cannot be read", plant.name_of(port)),
                    Err(doubt) => doubt.describe(plant),
                    Ok(is_violated) => {
                        status.goals.insert(goal.name.to_owned(), is_violated);
                        continue;
                    }
                };
                observation.doubts.insert(goal.name.to_owned(), doubt);
            }
            for bound in plant.policy.bounds.iter().filter(|bound| bound.devices(plant.flat()).contains(&&**device)) {
                observation.doubts.insert(bound.name.clone(), "a probability is not estimated from samples".to_owned());
            }
            observation.period_ns = sampling.period.0;
        }
        DeviceStatus { observation: Some(Observation { events_missed: state.missed, ..observation }), ..status }
    }

    /// A port's value in the last sample, if it was known.
    pub fn value(&self, port: Port) -> Option<Value> {
        let state = self.state();
        let ty = state.hearing.as_ref()?.script.plant.program.type_of(port).clone();
        Some(Value { ty, words: state.values.get(&port)?.clone() })
    }

    pub(crate) fn measure(&self, since_us: u64) -> Vec<(String, Curve)> {
        let State { meters, sampled, .. } = &mut *self.state();
        meters.read(since_us, *sampled)
    }

    pub(crate) fn subscribe(&self) -> Subscription {
        let (state, mut fields) = (self.state(), serde_json::Map::new());
        if let Some(Hearing { script, .. }) = &state.hearing {
            let program = &script.plant.program;
            fields = script.preamble.fields(program);
            fields.insert("begins".to_owned(), start(&state.values, state.sampled).json(program)["begins"].take());
        }
        (fields, self.trace.subscribe())
    }
}
