//! Keeps the metrics of a process's own devices and node. A scrape only reads these, so it never reaches the engine.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use waterbear_controller::AgentService;
use waterbear_knowledge::KnowledgeService;
use waterbear_membership::Directory;
use waterbear_proto::{DescribeNodeResponse, DeviceStatus};
use waterbear_telemetry::metrics::{self, Publisher, Readings};

const INTERVAL: Duration = Duration::from_secs(1);

fn device_readings(plant: &str, status: &DeviceStatus, readings: &mut Readings) {
    let (device, seconds) = (&*status.device, |nanoseconds: u64| nanoseconds as f64 / 1e9);
    let values = [
        (metrics::DELIVERED, status.events_delivered as f64),
        (metrics::MISSED, status.observation.as_ref().map_or(0.0, |observation| observation.events_missed as f64)),
        (metrics::LOST, status.events_lost as f64),
        (metrics::WAITING, status.events_waiting as f64),
        (metrics::ENFORCERS, status.enforcers.len() as f64),
        (metrics::PAUSE, seconds(status.pause_ns)),
    ];
    readings.extend(values.map(|(metric, value)| metric.reading(&[plant, device], value)));
    readings.extend(status.goals.iter().map(|goal| metrics::GOAL_VIOLATED.reading(&[plant, device, goal.0], *goal.1)));
    for task in &status.tasks {
        let values = [(metrics::MISSES, task.misses as f64), (metrics::RESPONSE, seconds(task.worst_response_ns))];
        readings.extend(values.map(|(metric, value)| metric.reading(&[plant, device, &task.source], value)));
    }
}

fn node_readings(labels: &[&str], node: &DescribeNodeResponse, readings: &mut Readings) {
    readings.extend([
        metrics::LEADER.reading(labels, node.leader == node.id),
        metrics::DISK_TROUBLE.reading(labels, !node.trouble.is_empty()),
        metrics::REVISION.reading(labels, node.revision as f64),
        metrics::STATE.reading(labels, node.state_bytes as f64),
    ]);
}

pub(crate) async fn keep_gauges(
    directory: Arc<Directory>,
    agents: AgentService,
    knowledge: Option<KnowledgeService>,
) -> anyhow::Result<()> {
    let publisher = Publisher(format!("member {}", directory.name));
    loop {
        let mut readings = Readings::new();
        for controller in agents.controllers() {
            if let Ok(Ok(status)) = timeout(INTERVAL, controller.status()).await {
                device_readings(&directory.plant, &status, &mut readings);
            }
        }
        if let Some(knowledge) = &knowledge
            && let Ok(Ok(node)) = timeout(INTERVAL, knowledge.describe()).await
        {
            node_readings(&[&directory.plant, &directory.name], &node, &mut readings);
        }
        publisher.publish(readings);
        sleep(INTERVAL).await;
    }
}
