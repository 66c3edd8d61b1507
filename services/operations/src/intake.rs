//! Files what devices report about themselves.

use tonic::{Request, Response, Status};
use waterbear_adaptation::StepKind;
use waterbear_catalog::{Catalog, Plants, contracts};
use waterbear_membership::{Alias, Caller, Error, IncidentName, Repository, Stored, Transaction, step};
use waterbear_office::new_incident;
use waterbear_platform::{blocking, now_us};
use waterbear_proto::intake_server::Intake;
use waterbear_proto::*;
use waterbear_verify::goals_relying_on;

const MAX_SUBJECT_BYTES: usize = 2048;
const MAX_MESSAGE_CHARACTERS: usize = 2000;

/// The gRPC service to which the devices of these plants report.
pub struct IntakeService(pub Plants);

async fn latest(repository: &Repository, device: &str, report: &ReportRequest) -> Result<Alias, Error> {
    repository.named::<Incident>(IncidentName::Report(report.kind(), device, &report.subject)).await
}

/// A link that is no longer down, or an observed goal that holds again, resolves its incident, if it has one.
async fn relieve(repository: &Repository, device: &str, report: &ReportRequest) -> Result<(), Error> {
    let Some(id) = latest(repository, device, report).await?.id() else { return Ok(()) };
    let known: Stored<Incident> = repository.read(&repository.keys.numbered::<Incident>(id)).await?;
    let relief: String = report.relief.chars().take(MAX_MESSAGE_CHARACTERS).collect();
    let resolve = |incident: &mut Incident| {
        match incident.state() {
            IncidentState::Reported => {
                incident.set_state(IncidentState::Resolved);
                incident.steps.push(step(StepKind::Resolved.name(), &relief));
            }
            // It is resolved once it has its advice.
            IncidentState::Open => incident.relief.clone_from(&relief),
            IncidentState::Resolved | IncidentState::Unresolved => {}
        }
        Ok(Transaction::default())
    };
    let goes_on = known.revision != 0 && matches!(known.value.state(), IncidentState::Reported | IncidentState::Open);
    if goes_on { repository.edit(id, resolve).await.map(drop) } else { Ok(()) }
}

async fn file(repository: &Repository, device: &str, report: &ReportRequest) -> Result<(), Error> {
    let (ReportRequest { subject, project, count, last_us, .. }, kind) = (report, report.kind());
    let message: String = report.message.chars().take(MAX_MESSAGE_CHARACTERS).collect();
    let latest = latest(repository, device, report).await?;
    if let Some(id) = latest.id() {
        let Stored { value: known, .. }: Stored<Incident> =
            repository.read(&repository.keys.numbered::<Incident>(id)).await?;
        // Only an armed fix's first intervention under a version is an incident. The others are counted there.
        let dealt_with = known.state() == IncidentState::Resolved
            && report.generation >= known.generation
            && kind != IncidentKind::Intervention;
        // A link's incident lasts until the link is back, whatever is applied meanwhile.
        let continues = known.project == *project || kind == IncidentKind::Link && known.id == id;
        if continues && (!dealt_with || known.last_seen_us == *last_us) {
            let count = |incident: &mut Incident| {
                if incident.last_seen_us != *last_us {
                    incident.occurrences = incident.occurrences.saturating_add(*count);
                }
                (incident.last_seen_us, incident.message) = (*last_us, message.clone());
                incident.relief.clear();
                Ok(Transaction::default())
            };
            return repository.edit(id, count).await.map(drop);
        }
    }
    tracing::warn!("{device}: {message}");
    let needs_decision = matches!(kind, IncidentKind::Goal | IncidentKind::Intervention);
    let make = |id| Incident {
        device: device.to_owned(),
        state: if needs_decision { IncidentState::Open } else { IncidentState::Reported }.into(),
        occurrences: *count,
        last_seen_us: *last_us,
        steps: vec![
            Step {
                time_us: report.first_us.min(now_us()),
                ..step(StepKind::Detected.name(), format!("{message} on {device}"))
            },
            step(StepKind::Reported.name(), format!("incident {id}")),
        ],
        ..new_incident(id, kind, subject, &message, project)
    };
    repository.append(&latest, !needs_decision, make).await?;
    Ok(())
}

/// An incident about another version than the current one ends by itself.
async fn check_goal(catalog: &Catalog, device: &str, report: &ReportRequest) -> Result<(), Error> {
    if catalog.repository().relaxed().configuration().await?.value.project != report.project {
        return Ok(());
    }
    let (plant, subject) = (catalog.plant(&report.project).await?, &report.subject);
    let goals = plant.policy.goals.iter().filter(|goal| goal.name == *subject).map(|goal| goal.devices(plant.flat()));
    let bounds =
        plant.policy.bounds.iter().filter(|bound| bound.name == *subject).map(|bound| bound.devices(plant.flat()));
    match goals.chain(bounds).any(|devices| devices.is_empty() || devices.contains(&device)) {
        true => Ok(()),
        false => Err(Error::Denied(format!("{device} watches no goal named {subject}"))),
    }
}

/// The end of the message about a broken assumption. It names the goals whose proofs rely on it, and the plans that were
/// enacted on its strength.
async fn voided_proofs(catalog: &Catalog, assumption: &str) -> Result<String, Error> {
    let (repository, name) = (catalog.repository().relaxed(), assumption.to_owned());
    let current = repository.configuration().await?.value;
    let (plant, in_force) = (catalog.plant(&current.project).await?, current.clone());
    let goals = blocking(move || {
        let configuration = contracts(&in_force).and_then(|parsed| plant.configure(&parsed, None)).ok()?;
        Some(Vec::from_iter(
            goals_relying_on(&plant, &configuration, &name).into_iter().map(|goal| format!("goal {goal}")),
        ))
    });
    let mut proofs = goals.await?.unwrap_or_default();
    for record in repository.load_latest::<PlanRecord>().await? {
        let mut assumed =
            record.validator_votes.iter().flat_map(|vote| &vote.grounds).flat_map(|grounds| &grounds.assumptions);
        let Some(Plan { id, summary, to: Some(to), .. }) = &record.plan else { continue };
        let stands =
            to.project == current.project && to.contracts.iter().all(|contract| current.contracts.contains(contract));
        if record.state() == PlanState::Enacted
            && stands
            && assumed.any(|premise| [&*premise.name, &premise.kind].contains(&assumption))
        {
            proofs.push(format!("plan {id} ({summary})"));
        }
    }
    Ok(match &proofs[..] {
        [] => ", which no proof has relied on".to_owned(),
        [only] => format!(", so the proof of {only} no longer holds"),
        _ => format!(", so the proofs of {} no longer hold", proofs.join(" and ")),
    })
}

#[tonic::async_trait]
impl Intake for IntakeService {
    async fn report(&self, request: Request<ReportRequest>) -> Result<Response<ReportResponse>, Status> {
        let (source, report) = (request.get_ref().source.clone().unwrap_or_default(), &mut request.get_ref().clone());
        Caller::of(&request)?.speaks_for(&source)?;
        let catalog = self.0.catalog(&source.plant).await?;
        if !matches!(
            report.kind(),
            IncidentKind::Goal
                | IncidentKind::Fault
                | IncidentKind::Link
                | IncidentKind::Assumption
                | IncidentKind::Restart
                | IncidentKind::Intervention
        ) {
            return Err(Status::permission_denied(
                "a device reports only its own goals, assumptions, faults, links and restarts",
            ));
        } else if report.subject.len().max(report.project.len()) > MAX_SUBJECT_BYTES {
            return Err(Status::invalid_argument(format!("a subject may have {MAX_SUBJECT_BYTES} bytes")));
        } else if matches!(report.kind(), IncidentKind::Goal | IncidentKind::Intervention) {
            check_goal(&catalog, &source.device, report).await?;
        } else if report.kind() == IncidentKind::Assumption {
            report.message += &voided_proofs(&catalog, &report.subject).await?;
        }
        let can_end = matches!(report.kind(), IncidentKind::Link | IncidentKind::Goal);
        let (repository, relieved) = (catalog.repository().relaxed(), can_end && !report.relief.is_empty());
        if !relieved || report.count > 0 {
            file(&repository, &source.device, report).await?;
        }
        if relieved {
            relieve(catalog.repository(), &source.device, report).await?;
        }
        Ok(Response::new(ReportResponse {}))
    }

    async fn report_timings(&self, request: Request<TimingsRequest>) -> Result<Response<ReportResponse>, Status> {
        let (caller, TimingsRequest { source, timings }) = (Caller::of(&request)?, request.into_inner());
        let source = source.unwrap_or_default();
        caller.speaks_for(&source)?;
        let catalog = self.0.catalog(&source.plant).await?;
        let (repository, mut timings) = (catalog.repository(), timings.unwrap_or_default());
        let plant = catalog.plant(&repository.configuration().await?.value.project).await?;
        let hosted = plant.policy.tasks.iter().filter(|task| plant.flat().device_of(task.timer) == source.device);
        timings.tasks =
            hosted.filter_map(|task| timings.tasks.iter().find(|timing| timing.source == task.name).cloned()).collect();
        repository.transact(Transaction::default().put(&repository.keys.timings(&source.device), &timings)).await?;
        Ok(Response::new(ReportResponse {}))
    }
}
