//! Takes an incident one step further, through the layers: what runs may cover it already, or a prepared strategy does,
//! or the generators make new ones. Those are proposed in turn, the best first.

use std::time::Duration;

use tonic::{Code, Status};
use waterbear_cluster::{Alias, Catalog, Keys, Stored, Transaction, step};
use waterbear_platform::now_us;
use waterbear_proto::strategy::Change;
use waterbear_proto::*;

use crate::enactment::{Turn, hasten};
use crate::foresight::fault_name;
use crate::pool::{self, offer};
use crate::proposal::{Proposal, file};

const DEVICE_LIMIT: Duration = Duration::from_secs(10);
/// After a vote that too few took part in, the wait doubles from the first of these to the second.
const RETRY_US: (u64, u64) = (1_000_000, 300_000_000);

struct Escalation<'a> {
    catalog: &'a Catalog,
    turn: &'a Turn,
    current: &'a Stored<Configuration>,
    incident: Incident,
}

/// Returns whether there may be another step to take at once.
pub(crate) async fn advance(catalog: &Catalog, turn: &Turn, id: u64) -> Result<bool, Status> {
    let repository = catalog.repository();
    let (incident, stored) =
        tokio::try_join!(repository.record::<Incident>(Keys::INCIDENTS, id), repository.configuration())?;
    let trace = repository.keys.trace(Keys::INCIDENTS, id, &incident.value.steps);
    trace.follow(take_step(catalog, turn, &incident.value, &stored)).await
}

async fn take_step(
    catalog: &Catalog,
    turn: &Turn,
    before: &Incident,
    stored: &Stored<Configuration>,
) -> Result<bool, Status> {
    let (repository, current) = (catalog.repository(), &stored.value);
    let mut escalation = Escalation { catalog, turn, current: stored, incident: before.clone() };
    match before.plans.last() {
        _ if before.state() == IncidentState::Resolved => {}
        _ if before.state() == IncidentState::Unresolved && before.generation == current.generation => {}
        Some(plan) if before.pending => escalation.conclude(repository.record(Keys::PLANS, *plan).await?.value).await,
        _ if before.strategies.is_empty() => escalation.escalate().await?,
        _ => escalation.propose().await?,
    }
    let after = escalation.incident;
    if after == *before {
        return Ok(false);
    }
    let apply = |own: &mut Incident| {
        if (own.steps.len(), own.plans.len(), own.pending) != (before.steps.len(), before.plans.len(), before.pending) {
            return Err(Status::aborted("another manager has taken this step"));
        }
        // The agent counts occurrences in the same record meanwhile.
        let (occurrences, last_seen_us, message) =
            (own.occurrences, own.last_seen_us, std::mem::take(&mut own.message));
        *own = Incident { occurrences, last_seen_us, message, loss: own.loss, ..after.clone() };
        let finished = (own.state() == IncidentState::Resolved)
            .then(|| repository.keys.unfinished_record(Keys::INCIDENTS, own.id));
        Ok(finished.iter().fold(Transaction::default(), |transaction, key| transaction.delete(key)))
    };
    repository.update(Keys::INCIDENTS, before.id, apply).await?;
    if after.steps.len() > before.steps.len() {
        crate::traces::incident_changed(repository, &after);
    }
    if let Some(step) = after.steps.last().filter(|_| after.state() == IncidentState::Unresolved) {
        tracing::warn!("incident {} stays open: {}", after.id, step.detail);
    }
    Ok(after.state() == IncidentState::Open)
}

fn counted(count: usize) -> String {
    if count == 1 { "1 strategy".to_owned() } else { format!("{count} strategies") }
}

impl Escalation<'_> {
    fn situation(&self) -> Situation {
        let Incident { subject, absent, excluded, .. } = self.incident.clone();
        let goal = if self.incident.kind() == IncidentKind::Device { String::new() } else { subject };
        let plant = self.catalog.repository().peers.directory.plant.clone();
        Situation { configuration: Some(self.current.value.clone()), goal, absent, excluded, plant }
    }

    fn end(&mut self, state: IncidentState, detail: impl Into<String>) {
        let incident = &mut self.incident;
        incident.steps.push(step(if state == IncidentState::Resolved { "resolved" } else { "unresolved" }, detail));
        incident.set_state(state);
        incident.generation = incident.generation.max(self.current.value.generation);
        (incident.strategies, incident.excluded, incident.thorough) = Default::default();
    }

    /// Makes proposing safe to repeat.
    async fn request(&self) -> Result<Alias, Status> {
        let (repository, Incident { id, plans, .. }) = (self.catalog.repository(), &self.incident);
        repository.alias(Keys::PLANS, &format!("incident-{id}-{}", plans.len())).await
    }

    fn await_plan(&mut self, plan: u64) {
        self.incident.plans.push(plan);
        self.incident.pending = true;
    }

    /// Why nothing is left to do, if that is so.
    async fn cover(&self) -> Result<Option<String>, Status> {
        let (incident, current) = (&self.incident, &self.current.value);
        if incident.kind() == IncidentKind::Device {
            let arranged = self.catalog.plant(&current.project).await?.arrangement.absent.iter().eq(&incident.absent);
            return Ok(arranged.then(|| "the plant is arranged for that already".to_owned()));
        } else if incident.project != current.project {
            return Ok(Some("the plant runs another version of its project now".to_owned()));
        } else if incident.offers.is_empty() || current.plan == 0 {
            return Ok(None);
        }
        let latest: PlanRecord = self.catalog.repository().record(Keys::PLANS, current.plan).await?.value;
        Ok(latest
            .plan
            .filter(|plan| plan.incident == incident.id)
            .map(|plan| format!("plan {} has come in time", plan.id)))
    }

    async fn escalate(&mut self) -> Result<(), Status> {
        let (repository, situation) = (self.catalog.repository(), self.situation());
        let key = repository.keys.prepared(&fault_name(&situation));
        let (request, prepared, cover) =
            tokio::try_join!(self.request(), repository.get::<Prepared>(&key), self.cover())?;
        let Prepared { generation, plan, certificate, certified, mut offers, chosen, council, .. } = prepared.value;
        let fits = generation == self.current.value.generation && council == repository.peers.council();
        let untried = self.incident.offers.is_empty() && self.incident.kind() != IncidentKind::Risk;
        self.incident.set_state(IncidentState::Open);
        if let Some(plan) = request.id() {
            self.await_plan(plan);
        } else if let Some(cover) = cover {
            self.end(IncidentState::Resolved, cover);
        } else if let Some(plan) = plan.filter(|_| untried && fits) {
            let detail = match offers.iter().filter(|own| own.flaw.is_empty()).count() {
                1 => "the strategy that was prepared".to_owned(),
                count => format!("the best of {count} prepared strategies"),
            };
            self.incident.steps.push(step("selected", detail));
            let plan = Plan { incident: self.incident.id, ..plan };
            let (certificate, turn) = (certified.map(|step| (step, certificate)), self.turn.try_lock());
            let prepared = (&plan, certificate.as_ref());
            let id = match turn.is_ok() && hasten(self.catalog, prepared, &request, self.current).await? {
                true => request.next_id(),
                false => file(self.catalog, plan, certificate.as_ref(), &request, "").await?,
            };
            offers.get_mut(chosen as usize).into_iter().for_each(|own| own.plan = id);
            // The others may yet be generated again, and tried.
            self.incident.offers = offers.into_iter().map(|own| Offer { digest: String::new(), ..own }).collect();
            self.await_plan(id);
        } else {
            self.generate(situation).await?;
        }
        Ok(())
    }

    async fn generate(&mut self, situation: Situation) -> Result<(), Status> {
        let search = if self.incident.thorough { Search::Thorough } else { Search::Quick };
        let (pool::Harvest { mut strategies, unfit }, late) = pool::ask(self.catalog, &situation, search).await?;
        crate::latecomers::follow(self.catalog.clone(), late, situation, self.incident.id);
        let (current, incident) = (&self.current.value, &mut self.incident);
        let in_force = |own: &Strategy| matches!(&own.change, Some(Change::Contract(own)) if current.contracts.iter().any(|other| other.text == own.text));
        // A contract that relies on the model may give way to one that does not.
        let standing = strategies.iter().find(|own| in_force(own)).map(|own| own.robust);
        strategies.retain(|own| !in_force(own) && standing.is_none_or(|robust| !robust && own.robust));
        strategies
            .retain(|own| !incident.offers.iter().any(|known| known.digest == offer(own, current.generation).digest));
        let flaws: Vec<String> = unfit.iter().map(|own| own.flaw.clone()).collect();
        incident.offers.extend(strategies.iter().map(|own| offer(own, current.generation)));
        incident.offers.extend(unfit.into_iter().filter(|own| !incident.offers.contains(own)).collect::<Vec<_>>());
        let refusal = incident.steps.iter().rfind(|own| own.name == "refused").filter(|_| incident.thorough);
        let refusal = refusal.map(|own| format!("no strategy was accepted; the last: {}", own.detail));
        if !strategies.is_empty() {
            incident.steps.push(step("generated", counted(strategies.len())));
            incident.strategies = strategies;
        } else if standing.is_some() {
            self.end(IncidentState::Resolved, "a contract that keeps the goal is already in force");
        } else {
            let reasons: Vec<String> = refusal.into_iter().chain(flaws).collect();
            let reason = Some(reasons.join("; ")).filter(|own| !own.is_empty());
            self.end(IncidentState::Unresolved, reason.unwrap_or_else(|| "every strategy has been tried".to_owned()));
        }
        Ok(())
    }

    async fn propose(&mut self) -> Result<(), Status> {
        let (request, strategy) = (self.request().await?, self.incident.strategies[0].clone());
        let digest = offer(&strategy, self.current.value.generation).digest;
        let offered = self.incident.offers.iter().position(|own| own.digest == digest);
        if request.id().is_none() && offered.is_none() {
            // They were made for an earlier configuration.
            self.incident.strategies.clear();
            return Ok(());
        }
        let proposal = Proposal::following(self.catalog, &self.situation(), strategy).await?;
        match (Proposal { incident: self.incident.id, ..proposal }).record(self.catalog, &request).await {
            Ok(plan @ 1..) => {
                offered.into_iter().for_each(|at| self.incident.offers[at].plan = plan);
                self.await_plan(plan);
            }
            Err(status) if status.code() != Code::InvalidArgument => return Err(status),
            unfit => {
                let reason =
                    unfit.map_or_else(|status| status.message().to_owned(), |_| "it changes nothing".to_owned());
                self.incident.steps.push(step("refused", reason));
                self.give_up_strategy();
            }
        }
        Ok(())
    }

    /// After the last one, the generators are asked again, until they have nothing new.
    fn give_up_strategy(&mut self) {
        self.incident.strategies.drain(..self.incident.strategies.len().min(1));
        self.incident.thorough |= self.incident.strategies.is_empty();
    }

    async fn success(&self) -> Option<String> {
        let Incident { subject, device, absent, .. } = &self.incident;
        Some(match self.incident.kind() {
            IncidentKind::Device if absent.is_empty() => "the plant is back in its normal arrangement".to_owned(),
            IncidentKind::Device => {
                let stranded = self.catalog.plant(&self.current.value.project).await.ok()?.stranded();
                let rest: String = stranded.iter().map(|name| format!(", and {name} runs on no device")).collect();
                format!("the plant goes on without {}{rest}", absent.join(" and "))
            }
            IncidentKind::Risk => format!("{subject} is guarded"),
            _ => match self.catalog.repository().peers.describe(device, DEVICE_LIMIT).await.ok()?.goals.get(subject) {
                Some(true) => format!("{subject} is guarded, and will hold once a source withdraws its command"),
                _ => format!("{subject} holds again"),
            },
        })
    }

    /// Leaves the incident as it is while there is nothing to do but wait. The plan may have ended by a clock that is
    /// ahead of this one.
    async fn conclude(&mut self, record: PlanRecord) {
        let (ended, wait) =
            (record.steps.last().map_or(0, |own| own.time_us), RETRY_US.0 << self.incident.plans.len().min(20) >> 1);
        let success = match (record.state(), record.refusal()) {
            (PlanState::Enacted, _) => match self.success().await {
                None => return,
                success => success,
            },
            (PlanState::RolledBack, _) | (_, Refusal::Unanswered)
                if now_us().abs_diff(ended) < wait.min(RETRY_US.1) =>
            {
                return;
            }
            (PlanState::RolledBack | PlanState::Refused, _) => None,
            _ => return,
        };
        self.incident.steps.extend(record.steps.iter().cloned());
        self.incident.pending = false;
        match (success, record.refusal()) {
            (Some(success), _) => {
                self.incident.generation = record.plan.and_then(|plan| plan.to).map_or(0, |to| to.generation);
                self.end(IncidentState::Resolved, success);
            }
            (_, Refusal::Rejected) => self.end(IncidentState::Unresolved, record.reason),
            (_, Refusal::NotValid) => self.give_up_strategy(),
            (_, Refusal::Vetoed) => {
                let vetoes = record.device_votes.into_iter().filter(|vote| vote.verdict() == Verdict::Invalid);
                self.incident.excluded.extend(vetoes.map(|vote| vote.voter));
                self.incident.excluded.sort();
                self.incident.excluded.dedup();
                self.give_up_strategy();
            }
            // The same strategy is proposed again, unless the configuration is another by now.
            (_, Refusal::None | Refusal::Outdated | Refusal::Unanswered) => {}
        }
    }
}
