//! Every metric, and this process's values of them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use prometheus::{TextEncoder, proto};

/// The definition of a metric. By Prometheus's convention, a metric whose name ends in `_total` is a counter.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Metric {
    /// The name in Prometheus, which begins with `waterbear_`.
    pub name: &'static str,
    /// The names of the labels, of which the first is `plant`.
    pub labels: &'static [&'static str],
    /// The text that says what the metric measures.
    pub help: &'static str,
}

macro_rules! metrics {
    ($($constant:ident $name:literal [$($label:ident),*] $help:literal)*) => {
        $(#[doc = concat!($help, ".")] pub const $constant: &Metric = &Metric {
            name: concat!("waterbear_", $name),
            labels: &["plant" $(, stringify!($label))*],
            help: $help,
        };)*
        /// Every metric that Waterbear has.
        pub const ALL: &[&Metric] = &[$($constant),*];
    };
}

metrics! {
    QUALITY "quality_ratio" [] "The weighted mean of the figures of merit, from 0 to 1"
    MERIT "merit_ratio" [merit] "One figure of merit, from 0 to 1"
    LOSS "resilience_loss_seconds_total" [] "Lost quality over time, in seconds of full production"
    INCIDENT_LOSS "incident_loss_seconds_total" [phase] "The part of that which incidents have cost"
    RESTART_LOSS "restart_loss_seconds_total" [] "What restarts would have cost in place of the fixes, with the assumed downtime"
    ADAPTATIONS "adaptations_total" [class] "Incidents that a fix has ended"
    ADAPTATION_TIME "adaptation_seconds_total" [phase] "The time from their detection until the fix ran"
    PLANS "plans_total" [outcome] "Plans that have ended"
    INCIDENTS "incidents" [state] "Incidents that are not resolved"
    AWAITING "plans_awaiting_approval" [] "Plans that wait for a person"
    DEVICE_UP "device_up" [device] "Whether a device answers the manager and has its lease"
    GOAL_VIOLATED "goal_violated" [device, goal] "Whether a goal is violated"
    ENFORCERS "enforcers" [device] "The enforcers that a device runs"
    DELIVERED "events_delivered_total" [device] "Events that have reached a block"
    MISSED "events_missed_total" [device] "Events of an observed device that came too fast for its samples"
    LOST "events_lost_total" [device] "Events that were sent and will never arrive"
    WAITING "events_waiting" [device] "Events on links to other devices"
    PAUSE "switch_pause_seconds" [device] "For how long the last switch held event chains"
    MISSES "task_deadline_misses_total" [device, task] "Runs of a task that ended late"
    RESPONSE "task_worst_response_seconds" [device, task] "The longest time from when a task was due to its end"
    LEADER "node_leader" [node] "Whether a node leads the repository"
    DISK_TROUBLE "node_disk_trouble" [node] "Whether a node cannot use its disk"
    REVISION "node_revision" [node] "The last entry that a node has applied"
    STATE "node_state_bytes" [node] "The size of the repository's keys and values"
}

/// Values of metrics, each by its metric and the values of that metric's labels.
pub type Readings = BTreeMap<(&'static Metric, Vec<String>), f64>;

/// By the name of whoever has published them. Counters that are added to have none.
static PUBLISHED: Mutex<BTreeMap<String, Readings>> = Mutex::new(BTreeMap::new());

static WANTED: AtomicBool = AtomicBool::new(false);

/// Notes that somebody reads the metrics. Gauges are kept only from now on.
pub fn want() {
    WANTED.store(true, Ordering::Relaxed);
}

/// Whether [`want`] has been called, so that gauges are to be kept.
pub fn are_wanted() -> bool {
    WANTED.load(Ordering::Relaxed)
}

static READY: AtomicBool = AtomicBool::new(false);

/// Sets whether this process does its work, for probes.
pub fn set_ready(ready: bool) {
    READY.store(ready, Ordering::Relaxed);
}

/// Whether this process does its work, as [`set_ready`] last said.
pub fn is_ready() -> bool {
    READY.load(Ordering::Relaxed)
}

fn published() -> MutexGuard<'static, BTreeMap<String, Readings>> {
    PUBLISHED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Metric {
    /// Whether the metric is a counter, and not a gauge.
    pub fn is_counter(&self) -> bool {
        self.name.ends_with("_total")
    }

    /// Makes one entry of [`Readings`]. `labels` are the labels' values, and begin with the plant's name.
    pub fn reading(&'static self, labels: &[&str], value: impl Into<f64>) -> ((&'static Metric, Vec<String>), f64) {
        ((self, labels.iter().map(|label| (*label).to_owned()).collect()), value.into())
    }

    /// Adds to a counter. Adding 0 makes the counter known, without which a query misses its first rise.
    pub fn add(&'static self, labels: &[&str], amount: f64) {
        let (key, amount) = self.reading(labels, amount);
        *published().entry(String::new()).or_default().entry(key).or_default() += amount;
    }
}

/// The name under which one source publishes its readings. They are withdrawn when the publisher is dropped.
pub struct Publisher(pub String);

pub use Publisher as Board;

impl Publisher {
    /// Publishes readings in place of this publisher's earlier ones.
    pub fn publish(&self, readings: Readings) {
        published().insert(self.0.clone(), readings);
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        published().remove(&self.0);
    }
}

pub(crate) fn readings(metric: &Metric) -> Vec<(Vec<String>, f64)> {
    let published = published();
    published
        .values()
        .flatten()
        .filter(|reading| reading.0.0 == metric)
        .map(|(key, value)| (key.1.clone(), *value))
        .collect()
}

/// One reading, with its labels in the order in which the metric names them.
fn sample(metric: &Metric, (values, value): (Vec<String>, f64)) -> proto::Metric {
    let pair = |(name, value): (&&str, String)| {
        let mut pair = proto::LabelPair::default();
        pair.set_name((*name).to_owned());
        pair.set_value(value);
        pair
    };
    let (mut sample, mut counter, mut gauge): (proto::Metric, proto::Counter, proto::Gauge) = Default::default();
    sample.set_label(metric.labels.iter().zip(values).map(pair).collect());
    if metric.is_counter() {
        counter.set_value(value);
        sample.set_counter(counter);
    } else {
        gauge.set_value(value);
        sample.set_gauge(gauge);
    }
    sample
}

fn family(metric: &Metric) -> String {
    let mut family = proto::MetricFamily::default();
    family.set_name(metric.name.to_owned());
    family.set_help(metric.help.to_owned());
    family.set_field_type(if metric.is_counter() { proto::MetricType::COUNTER } else { proto::MetricType::GAUGE });
    family.set_metric(readings(metric).into_iter().map(|reading| sample(metric, reading)).collect());
    // The encoder refuses a metric without a reading, which is listed all the same.
    TextEncoder::new().encode_to_string(&[family]).unwrap_or_else(|_| {
        let kind = if metric.is_counter() { "counter" } else { "gauge" };
        format!("# HELP {0} {1}\n# TYPE {0} {kind}\n", metric.name, metric.help)
    })
}

/// Returns all metrics and their values in Prometheus's text format.
pub fn exposition() -> String {
    ALL.iter().copied().map(family).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_escaped_and_readings_go_with_their_board() {
        let (publisher, line) =
            (Publisher("test".to_owned()), r#"waterbear_device_up{plant="a\"b",device="c\\d\ne"} 1"#);
        publisher.publish([DEVICE_UP.reading(&["a\"b", "c\\d\ne"], true)].into());
        assert!(exposition().lines().any(|exposed| exposed == line), "{}", exposition());
        drop(publisher);
        assert!(!exposition().contains(line));
    }
}
