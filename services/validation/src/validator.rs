//! A validator checks a plan for itself, against the repository and the devices, and signs its verdict.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tonic::{Request, Response, Status};
use waterbear_catalog::{Catalog, Plants, Snapshots, contracts, device_changes, enforcer_lists, migration, present};
use waterbear_membership::{Error, Role, SecretKey};
use waterbear_model::Diagnostics;
use waterbear_plant::{Plant, excess_loss};
use waterbear_platform::{Watch, blocking, search};
use waterbear_proto::validator_server::Validator;
use waterbear_proto::{Assumption, Configuration, Grounds, Migration, Plan, ValidateRequest, Verdict, Vote};
use waterbear_reconfigure::Consent;
use waterbear_verify::{Cause, Limits, Review, devices_under_review, is_harmless, review_migration, review_proven};

/// How long a review may take. It is less than a vote stays open, so that one which gives up counts as unknown.
const BUDGET: Duration = Duration::from_secs(100);

const WRONG_DEVICES: &str = "its list of devices and enforcers does not follow from its configurations";

const BEHIND: &str = "a device does not run the current configuration yet";

/// A review, and for a generated fix the seconds that it is predicted to lose beyond what doing nothing would.
struct Judgement(Review, f64);

fn invalid(reason: impl ToString) -> Judgement {
    Judgement(Review::invalid(reason.to_string()), 0.0)
}

impl Judgement {
    fn vote(self, key: &SecretKey, validator: &str, plan: &Plan) -> Vote {
        let Judgement(Review { verdict, mut reason, assumptions, obstacle, late, lost, .. }, excess_loss_s) = self;
        let verdict = match verdict {
            waterbear_verify::Verdict::Valid => Verdict::Valid,
            waterbear_verify::Verdict::Invalid => Verdict::Invalid,
            waterbear_verify::Verdict::Unknown => Verdict::Unknown,
        };
        let typed = |assumption: &waterbear_verify::Assumption| Assumption {
            kind: assumption.kind().to_owned(),
            name: assumption.subject().to_owned(),
            text: assumption.to_string(),
        };
        let assumptions: Vec<Assumption> = assumptions.iter().map(typed).collect();
        if !assumptions.is_empty() {
            reason += &format!(
                "; provided that {}",
                Vec::from_iter(assumptions.iter().map(|assumption| &*assumption.text)).join(", and ")
            );
        }
        let obstacle = obstacle.map(|obstacle| obstacle.kind().to_owned()).unwrap_or_default();
        let grounds = Grounds { assumptions, obstacle, impossible: lost, excess_loss_s, late };
        key.ground(key.vote(Role::Validator, validator, plan, verdict, reason), grounds)
    }
}

/// The gRPC service that hosts the validators whose keys it has.
pub struct ValidatorService {
    /// The plants whose plans are judged.
    pub plants: Plants,
    /// The keys with which the validators sign their votes, by the validators' names.
    pub keys: BTreeMap<String, SecretKey>,
}

#[tonic::async_trait]
impl Validator for ValidatorService {
    async fn validate(&self, request: Request<ValidateRequest>) -> Result<Response<Vote>, Status> {
        let ValidateRequest { validator, plan } = request.into_inner();
        let key =
            self.keys.get(&validator).ok_or_else(|| Status::not_found(format!("{validator} does not run here")))?;
        let plan = plan.unwrap_or_default();
        let judgement = Judge { catalog: self.plants.catalog(&plan.plant).await? }.judge(&plan).await?;
        Ok(Response::new(judgement.vote(key, &validator, &plan)))
    }
}

/// Of one plant's plans.
struct Judge {
    catalog: Catalog,
}

impl Judge {
    async fn judge(&self, plan: &Plan) -> Result<Judgement, Error> {
        let repository = self.catalog.repository();
        let (current, to) = (repository.configuration().await?.value, plan.to.clone().unwrap_or_default());
        if plan.plant != repository.peers.directory.plant || plan.from.as_ref() != Some(&current) {
            return Ok(invalid("it starts from an outdated configuration"));
        }
        let unchanged =
            if plan.migration.is_some() { to.contracts == current.contracts } else { to.project == current.project };
        if !unchanged || (to.generation, to.plan) != (current.generation + 1, plan.id) {
            return Ok(invalid("the configuration that it leads to does not follow the current one"));
        }
        let plant = self.catalog.plant(&current.project).await?;
        if let Some(reason) = overreach(plan, &current, &to) {
            return Ok(invalid(reason));
        }
        let checked = match &plan.migration {
            None if plant.is_observed() => {
                return Ok(invalid("the plant is only observed; to enforce a contract, start it with `up`"));
            }
            Some(recipe) => self.judge_migration(plan, recipe, plant, [current, to]).await?,
            None => {
                let question = Arc::new((plant.clone(), plan.clone(), [current, to]));
                let asked = question.clone();
                let devices = blocking(move || devices_to_ask(&asked.0, &asked.1, &asked.2)).await?;
                // Without a device's state there is no verdict to give, and the plan may be tried again later.
                let snapshots = self.catalog.snapshots(&plant, devices.iter().map(String::as_str).collect()).await?;
                let check = move |watch| {
                    let (plant, plan, configurations) = &*question;
                    check_contracts(plant, plan, configurations.each_ref(), snapshots, &limits(watch))
                };
                search(BUDGET, check).await?
            }
        };
        Ok(checked.unwrap_or_else(invalid))
    }

    async fn judge_migration(
        &self,
        plan: &Plan,
        recipe: &Migration,
        old: Arc<Plant>,
        [from, to]: [Configuration; 2],
    ) -> Result<Result<Judgement, Diagnostics>, Error> {
        let (plants, measured) = ([old, self.catalog.plant(&to.project).await?], self.catalog.measured().await?);
        if plants[0].is_observed() != plants[1].is_observed() {
            return Ok(Ok(invalid(
                "only one of the versions is observed; change between `observe` and `up` with a restart",
            )));
        }
        let generated = plan.incident != 0 || plan.prepared || !plants[1].arrangement.absent.is_empty();
        if generated && !(plants[0].differs_only_in_arrangement(&plants[1]) && recipe.transformation.is_empty()) {
            return Ok(Ok(invalid("it changes more than the plant's arrangement")));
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
        let enrolled = |device: &&str| lists.iter().any(|list| list.device == *device);
        if lists != plan.devices || !migration.new.present_devices().iter().all(enrolled) {
            return Ok(Ok(invalid(WRONG_DEVICES)));
        }
        if migration.new.is_observed() {
            return Ok(Ok(Judgement(Review::valid("it changes only what is observed".to_owned()), 0.0)));
        }
        let still_measured = |task: &str| measured.get(task).copied().filter(|_| !migration.changes_task(task));
        let schedule = migration.schedule.clone().remeasured(still_measured);
        if let Some(reason) = migration.objection(consent).or_else(|| schedule.missed()) {
            return Ok(Ok(invalid(reason)));
        }
        let mut asked = if harmless { Vec::new() } else { migration.old.present_devices() };
        asked.retain(|device| !migration.new.is_absent(device));
        let snapshots = self.catalog.snapshots(&migration.old, asked).await?;
        let least = schedule.tasks.iter().map(|task| task.laxity).reduce(f64::min);
        let deadlines = least.map(|laxity| format!("; the least laxity is {:.2} µs", laxity / 1e3)).unwrap_or_default();
        search(BUDGET, move |watch| {
            let Some(present) = present(&migration.old, &from, &old, snapshots)? else { return Ok(behind()) };
            let mut review = review_migration(&migration, [&old, &new], Some(present), limits(watch));
            review.reason += if review.verdict == waterbear_verify::Verdict::Valid { &deadlines } else { "" };
            Ok(Judgement(review, 0.0))
        })
        .await
        .map_err(Error::from)
    }
}

/// What a plan does to the contracts that is not for its author to do.
fn overreach(plan: &Plan, from: &Configuration, to: &Configuration) -> Option<String> {
    let of_operator = |configuration: &Configuration| {
        configuration.contracts.iter().filter(|contract| contract.goal.is_empty()).cloned().collect::<Vec<_>>()
    };
    let generated = !plan.goal.is_empty() || plan.prepared;
    if generated && of_operator(from) != of_operator(to) {
        Some("it is generated, but changes the contracts of an operator".to_owned())
    } else if plan.unguarded && (generated || !to.contracts.iter().all(|contract| from.contracts.contains(contract))) {
        Some("only an operator's plan that lifts contracts can leave goals unguarded".to_owned())
    } else {
        None
    }
}

fn behind() -> Judgement {
    Judgement(Review::unknown(BEHIND.into()), 0.0)
}

fn limits(watch: Watch) -> Limits {
    Limits { watch: Some(watch), ..Limits::default() }
}

fn cause(plan: &Plan) -> Cause<'_> {
    match &*plan.goal {
        "" => Cause::Operator,
        goal if plan.prepared => Cause::Foreseen(goal),
        goal => Cause::Goal(goal),
    }
}

/// Whether events pass between devices, or a goal or a contract spans several.
fn are_entwined(plant: &Plant, configurations: [&Configuration; 2]) -> bool {
    let spans = |configuration: &Configuration| {
        let enforcers = contracts(configuration).and_then(|contracts| plant.enforcers(&contracts));
        enforcers.is_ok_and(|(enforcers, _)| enforcers.iter().any(|enforcer| enforcer.devices().count() > 1))
    };
    plant.has_links() || plant.spanning_goals().next().is_some() || configurations.into_iter().any(spans)
}

/// The devices that a change of contracts is made on, and those whose state its review reads.
fn devices_to_ask(plant: &Plant, plan: &Plan, configurations: &[Configuration; 2]) -> BTreeSet<String> {
    let mut devices: BTreeSet<String> = plan.devices.iter().map(|change| change.device.clone()).collect();
    let configure = |configuration| plant.configure(&contracts(configuration)?, None);
    // The review itself reports contracts that do not fit.
    if are_entwined(plant, configurations.each_ref())
        && let [Ok(old), Ok(new)] = configurations.each_ref().map(configure)
    {
        let read = devices_under_review(plant, [&old, &new], cause(plan));
        devices.extend(read.into_iter().filter(|device| !plant.is_absent(device)).map(str::to_owned));
    }
    devices
}

/// Devices are judged one by one, unless they are entwined.
fn check_contracts(
    plant: &Plant,
    plan: &Plan,
    [from, to]: [&Configuration; 2],
    snapshots: Snapshots,
    limits: &Limits,
) -> Result<Judgement, Diagnostics> {
    if device_changes(plant, from, to)? != plan.devices {
        return Ok(invalid(WRONG_DEVICES));
    } else if let Some(change) = plan.devices.iter().find(|change| plant.is_forte(&change.device)) {
        return Ok(invalid(format!("{} runs FORTE, which has no enforcers", change.device)));
    } else if plan.unguarded {
        return Ok(Judgement(Review::valid("the operator accepts that goals can be violated".to_owned()), 0.0));
    }
    let cause = cause(plan);
    let groups: Vec<(Option<String>, Snapshots)> = match are_entwined(plant, [from, to]) {
        true => vec![(None, snapshots)],
        false => snapshots.into_iter().map(|snapshot| (Some(snapshot.0.clone()), vec![snapshot])).collect(),
    };
    let (mut findings, mut all, mut excess) = (Vec::new(), Review::valid(String::new()), 0f64);
    for (device, snapshots) in groups {
        let configure = |configuration| plant.configure(&contracts(configuration)?, device.as_deref());
        let (old, new) = (configure(from)?, configure(to)?);
        let Some(present) = present(plant, from, &old, snapshots)? else { return Ok(behind()) };
        let outcome = review_proven(
            plant,
            device.as_deref(),
            [&old, &new],
            (cause, &plan.proof),
            Some(present.clone()),
            limits.clone(),
        );
        if outcome.verdict != waterbear_verify::Verdict::Valid {
            return Ok(Judgement(outcome, 0.0));
        } else if !plan.goal.is_empty() {
            excess = excess.max(excess_loss(plant, [&old, &new], present));
        }
        findings.push(outcome.reason);
        all.assumptions.extend(
            outcome
                .assumptions
                .into_iter()
                .filter(|assumption| !all.assumptions.contains(assumption))
                .collect::<Vec<_>>(),
        );
        all.lost.extend(outcome.lost);
        all.late |= outcome.late;
    }
    findings.dedup();
    findings.extend((excess > 0.0).then(|| format!("it is predicted to lose {excess:.1} s more than doing nothing")));
    let reason = if findings.is_empty() { "no device changes".to_owned() } else { findings.join("; ") };
    Ok(Judgement(Review { reason, ..all }, excess))
}
