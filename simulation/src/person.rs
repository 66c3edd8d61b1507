//! The person in a simulation, who approves plans, or hears the alarms where no manager does.

use std::time::Duration;

use tokio::sync::watch;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use waterbear_membership::{ClusterClient, Keys, Repository};
use waterbear_platform::now_us;
use waterbear_proto::intake_server::{Intake, IntakeServer};
use waterbear_proto::{Incident, IncidentKind, PlanRecord, PlanState, ReportRequest, ReportResponse, TimingsRequest};

const RETRY: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_secs(60);

/// Gives how long it is until the next approval is due.
async fn approve_due(repository: &Repository, api: &ClusterClient, reaction_us: u64) -> Result<Duration, Status> {
    let mut wait = IDLE;
    for record in repository.unfinished::<PlanRecord>(Keys::PLANS).await?.into_iter().map(|stored| stored.value) {
        let Some(plan) = record.plan.as_ref().filter(|_| record.state() == PlanState::AwaitingApproval) else {
            continue;
        };
        let incident: Incident = repository.get(&repository.keys.record(Keys::INCIDENTS, plan.incident)).await?.value;
        let noticed_us = incident.steps.iter().chain(&record.steps).next().map_or(0, |step| step.time_us);
        match (noticed_us + reaction_us).saturating_sub(now_us()) {
            0 => drop(api.decide(plan.id, true, "").await?),
            left => wait = wait.min(Duration::from_micros(left)),
        }
    }
    Ok(wait)
}

/// Approves each plan once its incident is `reaction_us` old.
pub(crate) async fn approve(repository: Repository, api: ClusterClient, reaction_us: u64) {
    let mut watcher = repository.watch(&repository.keys.series(Keys::PLANS), 0);
    loop {
        watcher.changed(approve_due(&repository, &api, reaction_us).await.unwrap_or(RETRY)).await;
    }
}

/// Holds when a goal was last reported as violated.
struct Alarm(watch::Sender<u64>);

#[tonic::async_trait]
impl Intake for Alarm {
    async fn report(&self, request: Request<ReportRequest>) -> Result<Response<ReportResponse>, Status> {
        if request.get_ref().kind() == IncidentKind::Goal {
            self.0.send_replace(request.get_ref().last_us);
        }
        Ok(Response::new(ReportResponse {}))
    }

    async fn report_timings(&self, _: Request<TimingsRequest>) -> Result<Response<ReportResponse>, Status> {
        Ok(Response::new(ReportResponse {}))
    }
}

/// A service that takes the devices' reports in place of a manager, and sends the times of the violations among those.
pub(crate) fn alarms(sender: watch::Sender<u64>) -> Routes {
    Routes::new(IntakeServer::new(Alarm(sender)))
}
