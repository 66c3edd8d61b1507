//! Carries reports from the engine's thread to a manager, which files them.
//!
//! Violations, faults and all else each have a task, so that no kind queues behind another.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};
use waterbear_membership::{Error, Peers};
use waterbear_proto::intake_client::IntakeClient;
use waterbear_proto::{DeviceRequest, IncidentKind, MemberRole, ReportRequest, TaskTiming, Timings, TimingsRequest};

use crate::reports::{Reports, Topic};

/// The time between two reports on one topic doubles from the first of these to the second, for as long as it keeps
/// coming up in one configuration. The count goes on meanwhile.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(60)];
/// For how long faults leave the repository to the fix of a new violation.
const FIX_TIME: Duration = Duration::from_millis(500);
const MAX_MARKS: usize = 1024;
const CALL_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Queue {
    Violations,
    Others,
    Faults,
}

impl Queue {
    const ALL: [Queue; 3] = [Queue::Violations, Queue::Others, Queue::Faults];

    fn of(kind: IncidentKind) -> Queue {
        match kind {
            IncidentKind::Goal => Queue::Violations,
            IncidentKind::Fault => Queue::Faults,
            _ => Queue::Others,
        }
    }
}

/// The time for which a topic that has been filed is not reported again.
#[derive(Clone, Copy)]
struct Pause {
    length: Duration,
    end: Instant,
    generation: u64,
}

#[derive(Default)]
struct Contents {
    /// A report stays here until it has been filed.
    reports: Reports,
    pauses: BTreeMap<Topic, Pause>,
    faults_wait_until: Option<Instant>,
    /// The generation in which each topic has last begun an incident, unless it has been relieved since.
    marked: BTreeMap<Topic, u64>,
    /// When those began that the recorder has not been told of.
    marks_us: Vec<u64>,
}

impl Contents {
    /// The pause of a report's topic, if that has been filed lately.
    fn pause(&self, topic: &Topic, report: &ReportRequest) -> Option<Pause> {
        let pause = self.pauses.get(topic).filter(|pause| pause.generation == report.generation);
        pause.filter(|pause| Instant::now() < pause.end + pause.length).copied()
    }

    /// The topics of a queue that may be sent now, and the time at which the next of the others may.
    fn due(&mut self, queue: Queue) -> (Vec<Topic>, Option<Instant>) {
        let now = Instant::now();
        self.pauses.retain(|_, pause| now < pause.end + pause.length);
        let mut due = Vec::new();
        let mut next = None;
        for (topic, report) in self.reports.0.iter().filter(|((kind, _), _)| Queue::of(*kind) == queue) {
            match self.pause(topic, report).filter(|pause| pause.end > now) {
                Some(pause) => next = Some(next.map_or(pause.end, |next| pause.end.min(next))),
                None => due.push(topic.clone()),
            }
        }
        (due, next)
    }

    /// Notes the time of a report that is about to be posted, if it will begin an incident.
    fn mark(&mut self, topic: &Topic, report: &ReportRequest) {
        let is_first = report.count > 0 && self.reports.0.get(topic).is_none_or(|waiting| waiting.count == 0);
        if is_first && self.marked.insert(topic.clone(), report.generation) != Some(report.generation) {
            self.marks_us.extend((self.marks_us.len() < MAX_MARKS).then_some(report.first_us));
        }
        if !report.relief.is_empty() {
            self.marked.remove(topic);
        }
    }

    /// A link's pause is always short, so that its return is seen at once.
    fn filed(&mut self, topic: Topic, report: &ReportRequest) {
        let length = match self.pause(&topic, report) {
            Some(pause) if topic.0 != IncidentKind::Link => PAUSES[1].min(2 * pause.length),
            _ => PAUSES[0],
        };
        self.reports.subtract(&topic, report);
        self.pauses.insert(topic, Pause { length, end: Instant::now() + length, generation: report.generation });
    }
}

#[derive(Default)]
pub(crate) struct Mailbox {
    contents: Mutex<Contents>,
    posted: [Notify; Queue::ALL.len()],
}

impl Mailbox {
    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Never waits. Returns whether `reports` is now empty.
    pub(crate) fn try_post(&self, reports: &mut Reports) -> bool {
        if !reports.0.is_empty()
            && let Ok(mut contents) = self.contents.try_lock()
        {
            for (topic, report) in std::mem::take(&mut reports.0) {
                let queue = Queue::of(topic.0);
                let is_fresh = contents.pause(&topic, &report).is_none();
                contents.mark(&topic, &report);
                let is_first = contents.reports.merge(report);
                if is_first && is_fresh && queue == Queue::Violations {
                    contents.faults_wait_until = Some(Instant::now() + FIX_TIME);
                }
                if is_first || is_fresh {
                    self.posted[queue as usize].notify_one();
                }
            }
        }
        reports.0.is_empty()
    }

    /// Takes out the times at which incidents have begun, in microseconds since 1970.
    pub(crate) fn take_marks(&self) -> Vec<u64> {
        std::mem::take(&mut self.contents().marks_us)
    }

    /// The reports that have not been filed. Unless `all` are wanted, those that only add to a recent count are left out.
    pub(crate) fn unsent(&self, all: bool) -> Vec<ReportRequest> {
        let contents = self.contents();
        let wanted = contents.reports.0.iter().filter(|(topic, report)| all || contents.pause(topic, report).is_none());
        wanted.map(|(_, report)| report.clone()).collect()
    }

    /// Starts the tasks that deliver a device's reports for ever.
    pub(crate) fn deliver(self: &Arc<Self>, peers: &Peers, device: &str) {
        for queue in Queue::ALL {
            tokio::spawn(self.clone().serve(queue, peers.clone(), device.to_owned()));
        }
    }

    async fn serve(self: Arc<Self>, queue: Queue, peers: Peers, device: String) {
        loop {
            let (due, next) = self.contents().due(queue);
            let posted = self.posted[queue as usize].notified();
            match next {
                _ if !due.is_empty() => {}
                Some(time) => drop(timeout_at(time, posted).await),
                None => posted.await,
            }
            for topic in due {
                let held_until =
                    self.contents().faults_wait_until.filter(|time| queue == Queue::Faults && *time > Instant::now());
                if let Some(time) = held_until {
                    sleep_until(time).await;
                }
                if let Err(error) = self.send(&peers, &device, topic).await {
                    tracing::debug!("an incident waits for the repository: {error}");
                    sleep(PAUSES[0]).await;
                }
            }
        }
    }

    /// A report that the manager refuses for good counts as filed.
    async fn send(&self, peers: &Peers, device: &str, topic: Topic) -> Result<(), Error> {
        let Some(report) = self.contents().reports.0.get(&topic).cloned() else { return Ok(()) };
        let request = &ReportRequest { source: source(peers, device), ..report.clone() };
        let call = |link| async move { IntakeClient::new(link).report(request.clone()).await };
        match peers.of(MemberRole::Manager).any(CALL_LIMIT, call).await.map_err(Error::from) {
            Ok(_) => {}
            Err(Error::Denied(reason) | Error::Invalid(reason)) => {
                tracing::error!("a report is refused ({reason}): {}", report.message)
            }
            Err(error) => return Err(error),
        }
        self.contents().filed(topic, &report);
        Ok(())
    }
}

fn source(peers: &Peers, device: &str) -> Option<DeviceRequest> {
    Some(DeviceRequest { plant: peers.directory.plant.clone(), device: device.to_owned() })
}

pub(crate) async fn report_timings(peers: &Peers, device: &str, tasks: Vec<TaskTiming>) -> Result<(), Error> {
    let request = &TimingsRequest { source: source(peers, device), timings: Some(Timings { tasks }) };
    let call = |link| async move { IntakeClient::new(link).report_timings(request.clone()).await };
    Ok(peers.of(MemberRole::Manager).any(CALL_LIMIT, call).await.map(drop)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a topic is filed that comes up all the time. The configuration changes after 200 s.
    async fn filings(kind: IncidentKind) -> Vec<f64> {
        let (mut contents, began, mut times) = (Contents::default(), Instant::now(), Vec::new());
        while began.elapsed() <= Duration::from_secs(201) {
            let generation = began.elapsed().as_secs() / 200;
            contents.reports.merge(ReportRequest { kind: kind.into(), count: 1, generation, ..Default::default() });
            for topic in contents.due(Queue::of(kind)).0 {
                let report = contents.reports.0[&topic].clone();
                contents.filed(topic, &report);
                times.push(began.elapsed().as_secs_f64());
            }
            tokio::time::advance(Duration::from_millis(250)).await;
        }
        times
    }

    #[tokio::test(start_paused = true)]
    async fn a_lasting_fault_is_reported_ever_less_often_until_the_configuration_changes() {
        let expected = [0.0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5, 63.5, 123.5, 183.5, 200.0, 200.5];
        assert_eq!(filings(IncidentKind::Fault).await, expected);
        assert_eq!(filings(IncidentKind::Link).await[..4], [0.0, 0.5, 1.0, 1.5]);
    }
}
