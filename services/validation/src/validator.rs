//! A validator checks a plan for itself, against the repository and the devices, and signs its verdict.

use std::collections::BTreeMap;
use std::time::Duration;

use tonic::{Request, Response, Status};
use waterbear_cluster::{Catalog, Role, SecretKey, blocking, cause, contracts, device_changes, within};
use waterbear_model::Diagnostics;
use waterbear_proto::validator_server::Validator;
use waterbear_proto::{Configuration, Plan, SnapshotResponse, ValidateRequest, Verdict, Vote};
use waterbear_reconfigure::Plant;
use waterbear_verify::{Cause, Limits, review};

const SNAPSHOT_LIMIT: Duration = Duration::from_secs(5);

/// Hosts the validators whose keys it has.
pub struct ValidatorService {
    pub catalog: Catalog,
    pub keys: BTreeMap<String, SecretKey>,
}

#[tonic::async_trait]
impl Validator for ValidatorService {
    async fn validate(&self, request: Request<ValidateRequest>) -> Result<Response<Vote>, Status> {
        let ValidateRequest { validator, plan } = request.into_inner();
        let key =
            self.keys.get(&validator).ok_or_else(|| Status::not_found(format!("{validator} does not run here")))?;
        let plan = plan.unwrap_or_default();
        let (verdict, reason) = self.judge(&plan).await?;
        Ok(Response::new(key.vote(Role::Validator, &validator, &plan, verdict, reason)))
    }
}

impl ValidatorService {
    async fn judge(&self, plan: &Plan) -> Result<(Verdict, String), Status> {
        let repository = self.catalog.repository();
        let (current, to) = (repository.configuration().await?.value, plan.to.clone().unwrap_or_default());
        if plan.plant != repository.peers.directory.plant || plan.from.as_ref() != Some(&current) {
            return Ok((Verdict::Invalid, "it starts from an outdated configuration".to_owned()));
        } else if (&to.project, to.generation, to.plan) != (&current.project, current.generation + 1, plan.id) {
            return Ok((
                Verdict::Invalid,
                "the configuration that it leads to does not follow the current one".to_owned(),
            ));
        }
        let plant = self.catalog.plant(&current.project).await?;
        let mut snapshots = Vec::new();
        for change in &plan.devices {
            let (mut agent, request) = repository.peers.agent(&change.device)?;
            // Without the device's state there is no verdict to give, and the plan may be tried again later.
            let unreachable =
                |status| Status::unavailable(format!("{} does not answer: {}", change.device, cause(&status)));
            snapshots.push(within(SNAPSHOT_LIMIT, agent.snapshot(request)).await.map_err(unreachable)?);
        }
        let plan = plan.clone();
        let checked = blocking(move || check(&plant, &plan, [&current, &to], snapshots)).await?;
        Ok(checked.unwrap_or_else(|errors| (Verdict::Invalid, errors.to_string())))
    }
}

fn check(
    plant: &Plant,
    plan: &Plan,
    [from, to]: [&Configuration; 2],
    snapshots: Vec<SnapshotResponse>,
) -> Result<(Verdict, String), Diagnostics> {
    if device_changes(plant, from, to)? != plan.devices {
        return Ok((
            Verdict::Invalid,
            "its list of devices and enforcers does not follow from its contracts".to_owned(),
        ));
    }
    let cause = if plan.goal.is_empty() { Cause::Operator } else { Cause::Goal(&plan.goal) };
    let mut findings = Vec::new();
    for (change, snapshot) in plan.devices.iter().zip(snapshots) {
        let configure = |configuration| plant.configure(&contracts(configuration)?, Some(&change.device));
        let (old, new, running) =
            (configure(from)?, configure(to)?, configure(&snapshot.configuration.unwrap_or_default())?);
        if running.hashes(&change.device) != old.hashes(&change.device) {
            return Ok((Verdict::Unknown, format!("{} does not run the current configuration yet", change.device)));
        }
        let review = review(plant, &change.device, [&old, &new], cause, Some(snapshot.memory), Limits::default());
        match review.verdict {
            waterbear_verify::Verdict::Valid => findings.push(review.reason),
            waterbear_verify::Verdict::Invalid => return Ok((Verdict::Invalid, review.reason)),
            waterbear_verify::Verdict::Unknown => return Ok((Verdict::Unknown, review.reason)),
        }
    }
    findings.dedup();
    Ok((Verdict::Valid, if findings.is_empty() { "no device changes".to_owned() } else { findings.join("; ") }))
}
