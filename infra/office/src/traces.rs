//! The trace that a plan's calls belong to, and the spans that sum an adaptation up once it has ended.

use waterbear_adaptation::StepKind;
use waterbear_catalog::phase_edges;
use waterbear_membership::{Keys, Repository, word};
use waterbear_proto::{Incident, IncidentState, PlanRecord, PlanState, Step};
use waterbear_resilience::PHASES;
use waterbear_telemetry::{Span, Trace, is_tracing, metrics};

fn root(name: &str, repository: &Repository, steps: &[Step], failed: bool) -> Span {
    let (times, directory) = (steps.iter().map(|step| step.time_us), &repository.peers.directory);
    Span {
        name: name.to_owned(),
        times: times.clone().min().unwrap_or(0)..times.max().unwrap_or(0),
        attributes: vec![("waterbear.plant", directory.plant.clone()), ("waterbear.member", directory.name.clone())],
        events: steps.iter().map(|step| (step.time_us, step.name.clone(), step.detail.clone())).collect(),
        error: steps.last().filter(|_| failed).map(|step| step.detail.clone()),
    }
}

/// The trace that a plan's calls belong to. A plan for an incident has the incident's, if that can be read.
pub async fn of_plan(repository: &Repository, record: &PlanRecord) -> Trace {
    let (keys, (id, incident)) =
        (&repository.keys, record.plan.as_ref().map_or((0, 0), |plan| (plan.id, plan.incident)));
    if incident != 0
        && is_tracing()
        && let Ok(stored) = repository.load::<Incident>(incident).await
    {
        return keys.trace(Keys::INCIDENTS, incident, &stored.value.steps);
    }
    keys.trace(Keys::PLANS, id, &record.steps)
}

/// Sums an incident up if its record has just got its end. An incident that is taken up again keeps the root of its first end.
pub fn incident_changed(repository: &Repository, incident: &Incident) {
    let is_end = |step: &Step| step.is(StepKind::Resolved) || step.is(StepKind::Unresolved);
    if !is_tracing() || incident.steps.iter().position(is_end).is_none_or(|at| at + 1 < incident.steps.len()) {
        return;
    }
    let mut root = root("adaptation", repository, &incident.steps, incident.state() == IncidentState::Unresolved);
    root.attributes.extend([
        ("waterbear.incident", incident.id.to_string()),
        ("waterbear.incident.kind", word(incident.kind().as_str_name(), "INCIDENT_KIND_")),
        ("waterbear.incident.subject", incident.subject.clone()),
    ]);
    let edges = phase_edges(incident);
    let phase =
        |(name, edges): (&str, &[u64])| Span { name: name.to_owned(), times: edges[0]..edges[1], ..Span::default() };
    let phases = PHASES.into_iter().zip(edges.windows(2)).map(phase).collect();
    repository.keys.trace(Keys::INCIDENTS, incident.id, &incident.steps).conclude(root, phases);
}

/// Counts a plan and sums it up if its record has just got its end.
pub fn plan_changed(repository: &Repository, record: &PlanRecord) {
    let (state @ (PlanState::Enacted | PlanState::Refused | PlanState::RolledBack), Some(plan)) =
        (record.state(), &record.plan)
    else {
        return;
    };
    metrics::PLANS.add(&[&plan.plant, &word(state.as_str_name(), "PLAN_STATE_")], 1.0);
    if plan.incident == 0 && is_tracing() {
        let mut root = root("change", repository, &record.steps, state != PlanState::Enacted);
        root.attributes.extend([("waterbear.plan", plan.id.to_string()), ("waterbear.author", record.author.clone())]);
        repository.keys.trace(Keys::PLANS, plan.id, &record.steps).conclude(root, Vec::new());
    }
}
