//! A validator checks a plan for itself, against the repository and the devices, and signs its verdict.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tonic::{Request, Response, Status};
use waterbear_cluster::{
    Catalog, Plants, Role, SecretKey, Snapshots, contracts, device_changes, enforcer_lists, migration, present,
};
use waterbear_model::Diagnostics;
use waterbear_platform::blocking;
use waterbear_proto::validator_server::Validator;
use waterbear_proto::{Configuration, Migration, Plan, ValidateRequest, Verdict, Vote};
use waterbear_reconfigure::{Consent, Plant};
use waterbear_verify::{Cause, Limits, Review, is_harmless, review, review_migration};

const WRONG_DEVICES: &str = "its list of devices and enforcers does not follow from its configurations";

const BEHIND: &str = "a device does not run the current configuration yet";

type Judgement = (Verdict, String);

/// Hosts the validators whose keys it has.
pub struct ValidatorService {
    pub plants: Plants,
    pub keys: BTreeMap<String, SecretKey>,
}

#[tonic::async_trait]
impl Validator for ValidatorService {
    async fn validate(&self, request: Request<ValidateRequest>) -> Result<Response<Vote>, Status> {
        let ValidateRequest { validator, plan } = request.into_inner();
        let key =
            self.keys.get(&validator).ok_or_else(|| Status::not_found(format!("{validator} does not run here")))?;
        let plan = plan.unwrap_or_default();
        let (verdict, reason) = Judge { catalog: self.plants.catalog(&plan.plant).await? }.judge(&plan).await?;
        Ok(Response::new(key.vote(Role::Validator, &validator, &plan, verdict, reason)))
    }
}

/// Of one plant's plans.
struct Judge {
    catalog: Catalog,
}

impl Judge {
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
        if let Some(reason) = overreach(plan, &current, &to) {
            return Ok((Verdict::Invalid, reason));
        }
        let checked = match &plan.migration {
            Some(recipe) => self.judge_migration(plan, recipe, plant, [current, to]).await?,
            None => {
                let linked = if plant.has_links() { plant.present_devices() } else { Vec::new() };
                let devices: BTreeSet<&str> = plan.devices.iter().map(|change| &*change.device).chain(linked).collect();
                // Without a device's state there is no verdict to give, and the plan may be tried again later.
                let snapshots = self.catalog.snapshots(&plant, devices.into_iter().collect()).await?;
                let plan = plan.clone();
                blocking(move || check_contracts(&plant, &plan, [&current, &to], snapshots)).await?
            }
        };
        Ok(checked.unwrap_or_else(|errors| (Verdict::Invalid, errors.to_string())))
    }

    async fn judge_migration(
        &self,
        plan: &Plan,
        recipe: &Migration,
        old: Arc<Plant>,
        [from, to]: [Configuration; 2],
    ) -> Result<Result<Judgement, Diagnostics>, Status> {
        let (plants, measured) = ([old, self.catalog.plant(&to.project).await?], self.catalog.measured().await?);
        let generated = plan.incident != 0 || plan.prepared || !plants[1].arrangement.absent.is_empty();
        if generated && !(plants[0].differs_only_in_arrangement(&plants[1]) && recipe.transformation.is_empty()) {
            return Ok(Ok((Verdict::Invalid, "it changes more than the plant's arrangement".to_owned())));
        }
        let (recipe, devices, start) = (recipe.clone(), self.catalog.repository().peers.devices(), from.clone());
        let consent = Consent { state: recipe.drop_state, events: recipe.allow_event_loss };
        let work_out = move || {
            let migration = migration(plants, &start, &recipe)?;
            let in_force = contracts(&start)?;
            let whole = [migration.old.configure(&in_force, None)?, migration.new.configure(&in_force, None)?];
            let lists = enforcer_lists(&migration.new, &to, &devices)?;
            Ok((is_harmless(&migration, whole.each_ref()), migration, whole, lists))
        };
        let (harmless, migration, [old, new], lists) = match blocking(work_out).await? {
            Ok(worked_out) => worked_out,
            Err(errors) => return Ok(Err(errors)),
        };
        let enrolled = |device: &&str| lists.iter().any(|own| own.device == *device);
        if lists != plan.devices || !migration.new.present_devices().iter().all(enrolled) {
            return Ok(Ok((Verdict::Invalid, WRONG_DEVICES.to_owned())));
        }
        let schedule = migration.schedule.clone().remeasured(|task| measured.get(task).copied());
        if let Some(reason) = migration.objection(consent).or_else(|| schedule.missed()) {
            return Ok(Ok((Verdict::Invalid, reason)));
        }
        let mut asked = if harmless { Vec::new() } else { migration.old.present_devices() };
        asked.retain(|device| !migration.new.is_absent(device));
        let snapshots = self.catalog.snapshots(&migration.old, asked).await?;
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

/// What a plan does to the contracts that is not for its author to do.
fn overreach(plan: &Plan, from: &Configuration, to: &Configuration) -> Option<String> {
    let of_operator =
        |own: &Configuration| own.contracts.iter().filter(|own| own.goal.is_empty()).cloned().collect::<Vec<_>>();
    let generated = !plan.goal.is_empty() || plan.prepared;
    if generated && of_operator(from) != of_operator(to) {
        Some("it is generated, but changes the contracts of an operator".to_owned())
    } else if plan.unguarded && (generated || !to.contracts.iter().all(|own| from.contracts.contains(own))) {
        Some("only an operator's plan that lifts contracts can leave goals unguarded".to_owned())
    } else {
        None
    }
}

fn behind() -> Judgement {
    (Verdict::Unknown, BEHIND.to_owned())
}

fn judgement(review: Review) -> Judgement {
    let verdict = match review.verdict {
        waterbear_verify::Verdict::Valid => Verdict::Valid,
        waterbear_verify::Verdict::Invalid => Verdict::Invalid,
        waterbear_verify::Verdict::Unknown => Verdict::Unknown,
    };
    (verdict, review.reason)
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
    } else if plan.unguarded {
        return Ok((Verdict::Valid, "the operator accepts that goals can be violated".to_owned()));
    }
    let cause = match &*plan.goal {
        "" => Cause::Operator,
        goal if plan.prepared => Cause::Foreseen(goal),
        goal => Cause::Goal(goal),
    };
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
