//! A validator checks a plan for itself, against the repository and the devices, and signs its verdict.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tonic::{Request, Response, Status};
use waterbear_cluster::{
    Catalog, Role, SecretKey, blocking, cause, contracts, device_changes, enforcer_lists, migration, within,
};
use waterbear_model::Diagnostics;
use waterbear_proto::validator_server::Validator;
use waterbear_proto::{Configuration, Migration, Plan, SnapshotResponse, ValidateRequest, Verdict, Vote};
use waterbear_reconfigure::{Consent, Plant};
use waterbear_verify::{Cause, Limits, Review, goals_at_stake, review, review_migration};

const SNAPSHOT_LIMIT: Duration = Duration::from_secs(5);
const WRONG_DEVICES: &str = "its list of devices and enforcers does not follow from its configurations";

type Judgement = (Verdict, String);
/// Each with its device's name.
type Snapshots = Vec<(String, SnapshotResponse)>;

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
    async fn judge(&self, plan: &Plan) -> Result<Judgement, Status> {
        let repository = self.catalog.repository();
        let (current, to) = (repository.configuration().await?.value, plan.to.clone().unwrap_or_default());
        if plan.plant != repository.peers.directory.plant || plan.from.as_ref() != Some(&current) {
            return Ok((Verdict::Invalid, "it starts from an outdated configuration".to_owned()));
        }
        let unchanged =
            if plan.migration.is_some() { to.contracts == current.contracts } else { to.project == current.project };
        if !unchanged || (to.generation, to.plan) != (current.generation + 1, plan.id) {
            return Ok((
                Verdict::Invalid,
                "the configuration that it leads to does not follow the current one".to_owned(),
            ));
        }
        let plant = self.catalog.plant(&current.project).await?;
        let checked = match &plan.migration {
            Some(recipe) => self.judge_migration(plan, recipe, plant, [current, to]).await?,
            None => {
                let changed: Vec<&str> = plan.devices.iter().map(|change| &*change.device).collect();
                let snapshots =
                    self.snapshots(&plant, if plant.has_links() { plant.devices() } else { changed }).await?;
                let plan = plan.clone();
                blocking(move || check_contracts(&plant, &plan, [&current, &to], snapshots)).await?
            }
        };
        Ok(checked.unwrap_or_else(|errors| (Verdict::Invalid, errors.to_string())))
    }

    /// Without a device's state there is no verdict to give, and the plan may be tried again later.
    async fn snapshots(&self, plant: &Plant, devices: Vec<&str>) -> Result<Snapshots, Status> {
        let mut snapshots = Vec::new();
        for device in devices.into_iter().filter(|device| !plant.is_forte(device)) {
            let (mut agent, request) = self.catalog.repository().peers.agent(device)?;
            let unreachable = |status| Status::unavailable(format!("{device} does not answer: {}", cause(&status)));
            snapshots
                .push((device.to_owned(), within(SNAPSHOT_LIMIT, agent.snapshot(request)).await.map_err(unreachable)?));
        }
        Ok(snapshots)
    }

    async fn judge_migration(
        &self,
        plan: &Plan,
        recipe: &Migration,
        old: Arc<Plant>,
        [from, to]: [Configuration; 2],
    ) -> Result<Result<Judgement, Diagnostics>, Status> {
        let (plants, measured) = ([old, self.catalog.plant(&to.project).await?], self.catalog.measured().await?);
        let (recipe, devices, start) = (recipe.clone(), self.catalog.repository().peers.devices(), from.clone());
        let consent = Consent { state: recipe.drop_state, events: recipe.allow_event_loss };
        let work_out = move || {
            let migration = migration(plants, &start, &recipe)?;
            let in_force = contracts(&start)?;
            let whole = [migration.old.configure(&in_force, None)?, migration.new.configure(&in_force, None)?];
            let lists = enforcer_lists(&migration.new, &to, &devices)?;
            Ok((goals_at_stake(&migration, &whole[1]).is_empty(), migration, whole, lists))
        };
        let (harmless, migration, [old, new], lists) = match blocking(work_out).await? {
            Ok(worked_out) => worked_out,
            Err(errors) => return Ok(Err(errors)),
        };
        let enrolled = |device: &&str| lists.iter().any(|own| own.device == *device);
        if lists != plan.devices || !migration.new.devices().iter().all(enrolled) {
            return Ok(Ok((Verdict::Invalid, WRONG_DEVICES.to_owned())));
        }
        let schedule = migration.schedule.clone().remeasured(|task| measured.get(task).copied());
        if let Some(reason) = migration.objection(consent).or_else(|| schedule.missed()) {
            return Ok(Ok((Verdict::Invalid, reason)));
        }
        let snapshots =
            self.snapshots(&migration.old, if harmless { Vec::new() } else { migration.old.devices() }).await?;
        let least = schedule.tasks.iter().map(|task| task.laxity).reduce(f64::min);
        let deadlines = least.map(|laxity| format!("; the least laxity is {:.2} µs", laxity / 1e3)).unwrap_or_default();
        blocking(move || {
            let Some(present) = present(&migration.old, &from, &old, snapshots)? else { return Ok(behind()) };
            let (verdict, reason) =
                judgement(review_migration(&migration, [&old, &new], Some(present), Limits::default()));
            Ok((verdict, if verdict == Verdict::Valid { reason + &deadlines } else { reason }))
        })
        .await
    }
}

fn behind() -> Judgement {
    (Verdict::Unknown, "a device does not run the current configuration yet".to_owned())
}

fn judgement(review: Review) -> Judgement {
    let verdict = match review.verdict {
        waterbear_verify::Verdict::Valid => Verdict::Valid,
        waterbear_verify::Verdict::Invalid => Verdict::Invalid,
        waterbear_verify::Verdict::Unknown => Verdict::Unknown,
    };
    (verdict, review.reason)
}

/// The memory of `whole`, which is `current` for the devices that the snapshots are of. `None` if one is behind.
fn present(
    plant: &Plant,
    current: &Configuration,
    whole: &waterbear_reconfigure::Configuration,
    snapshots: Snapshots,
) -> Result<Option<Vec<u64>>, Diagnostics> {
    let mut parts = Vec::new();
    for (device, snapshot) in &snapshots {
        let record = snapshot.configuration.clone().unwrap_or_default();
        let running = (record.project == current.project).then(|| plant.configure(&contracts(&record)?, Some(device)));
        match running.transpose()?.filter(|running| running.hashes(device) == whole.hashes(device)) {
            Some(running) => parts.push(running),
            None => return Ok(None),
        }
    }
    let parts =
        snapshots.iter().zip(&parts).map(|((device, snapshot), part)| (&**device, part, snapshot.memory.clone()));
    Ok(whole.assemble(parts.collect()))
}

/// Devices are judged one by one, unless events pass between them.
fn check_contracts(
    plant: &Plant,
    plan: &Plan,
    [from, to]: [&Configuration; 2],
    snapshots: Snapshots,
) -> Result<Judgement, Diagnostics> {
    if device_changes(plant, from, to)? != plan.devices {
        return Ok((Verdict::Invalid, WRONG_DEVICES.to_owned()));
    } else if let Some(change) = plan.devices.iter().find(|change| plant.is_forte(&change.device)) {
        return Ok((Verdict::Invalid, format!("{} runs FORTE, which has no enforcers", change.device)));
    }
    let cause = if plan.goal.is_empty() { Cause::Operator } else { Cause::Goal(&plan.goal) };
    let groups: Vec<(Option<String>, Snapshots)> = match plant.has_links() {
        true => vec![(None, snapshots)],
        false => snapshots.into_iter().map(|own| (Some(own.0.clone()), vec![own])).collect(),
    };
    let mut findings = Vec::new();
    for (device, snapshots) in groups {
        let configure = |configuration| plant.configure(&contracts(configuration)?, device.as_deref());
        let (old, new) = (configure(from)?, configure(to)?);
        let Some(present) = present(plant, from, &old, snapshots)? else { return Ok(behind()) };
        match judgement(review(plant, device.as_deref(), [&old, &new], cause, Some(present), Limits::default())) {
            (Verdict::Valid, reason) => findings.push(reason),
            other => return Ok(other),
        }
    }
    findings.dedup();
    Ok((Verdict::Valid, if findings.is_empty() { "no device changes".to_owned() } else { findings.join("; ") }))
}
