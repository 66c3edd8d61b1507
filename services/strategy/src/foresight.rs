//! Prevention and preparation: guards the goals that the model can violate, and has strategies certified for the faults that
//! can be foreseen, and armed where they can be.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;
use waterbear_catalog::Catalog;
use waterbear_enactment::{AdvanceVotes, Proposal, poll};
use waterbear_enforce::goals_of;
use waterbear_engine::goal_word;
use waterbear_membership::{Error, IncidentName, Transaction, step, within};
use waterbear_office::new_incident;
use waterbear_proto::selection_client::SelectionClient;
use waterbear_proto::*;

use crate::record::{read_strategy, write_offer};
use crate::{arming, pool};

const CALL_LIMIT: Duration = Duration::from_secs(60);
/// How long a piece of work waits after too few validators or devices have answered.
const RETRY: Duration = Duration::from_secs(10);
/// With more goals than this, their fixes are armed together, since each plan takes time in proportion to all of them.
const MANY_GOALS: usize = 16;

/// The name under which a situation's strategy is kept.
pub(crate) fn fault_name(situation: &Situation) -> String {
    if situation.goal.is_empty() {
        format!("absent/{}", situation.absent.join(","))
    } else {
        format!("goal/{}", situation.goal)
    }
}

#[derive(Clone, Copy)]
enum Purpose {
    /// One plan arms the fixes of many goals.
    Arming,
    Prevention,
    Preparation,
}

struct Piece {
    purpose: Purpose,
    situation: Situation,
    /// The first attempt is cut short after this time, so that a hard piece comes after all the easy ones.
    limit: Option<Duration>,
    not_before: Instant,
}

impl Piece {
    fn new(purpose: Purpose, situation: Situation) -> Piece {
        let limit = Duration::from_secs(match purpose {
            Purpose::Arming => 120,
            Purpose::Prevention => 2,
            Purpose::Preparation => 5,
        });
        Piece { purpose, situation, limit: Some(limit), not_before: Instant::now() }
    }

    async fn work(&self, catalog: &Catalog) -> Result<(), Error> {
        match self.purpose {
            Purpose::Arming => arm_all(catalog, &self.situation).await,
            Purpose::Prevention => assess(catalog, &self.situation).await,
            Purpose::Preparation => prepare(catalog, &self.situation).await,
        }
    }
}

/// What is left to do for one configuration. A new manager finds in the repository what has been done.
#[derive(Default)]
pub(crate) struct Foresight {
    generation: u64,
    /// Stands for the validators and the outside generators.
    members: String,
    pieces: Vec<Piece>,
}

impl Foresight {
    async fn survey(catalog: &Catalog, current: &Configuration) -> Result<Foresight, Error> {
        let repository = catalog.repository();
        let plant = catalog.plant(&current.project).await?;
        let name = repository.peers.directory.plant.clone();
        let blank = Situation { configuration: Some(current.clone()), plant: name, ..Situation::default() };
        let guardable = plant
            .policy
            .goals
            .iter()
            .filter(|goal| !plant.policy.controllable.is_empty() && !plant.only_observes(&goal.name));
        let mut goals: Vec<Situation> =
            guardable.map(|goal| Situation { goal: goal.name.clone(), ..blank.clone() }).collect();
        let has_many = goals.len() > MANY_GOALS && plant.manifest.adaptation.arms();
        if has_many {
            let armed = current.contracts.iter().filter(|contract| contract.armed);
            let guarded = HashSet::<String>::from_iter(armed.flat_map(|contract| goals_of(&contract.text)));
            goals.retain(|situation| !guarded.contains(&goal_word(&situation.goal)));
        }
        let arming =
            goals.first().filter(|_| has_many && goals.len() > 1).map(|goal| Piece::new(Purpose::Arming, goal.clone()));
        let losses = plant.present_devices().into_iter().filter(|_| plant.is_flexible()).map(|device| {
            let mut absent = plant.arrangement.absent.clone();
            absent.insert(device.to_owned());
            Situation { absent: absent.into_iter().collect(), ..blank.clone() }
        });
        let members = repository.peers.advisers_digest();
        let prepares = plant.manifest.adaptation.prepare != Some(false);
        let violations = goals.iter().filter(|_| prepares || plant.manifest.adaptation.arms()).cloned();
        let mut faults: Vec<Situation> = violations.chain(losses.filter(|_| prepares)).collect();
        let mut outdated = Transaction::default();
        for known in repository.read_all(&repository.keys.preparation("")).await? {
            let name = fault_name(&known.situation.unwrap_or_default());
            if known.generation >= current.generation && known.council == members {
                faults.retain(|fault| fault_name(fault) != name);
            } else if !faults.iter().any(|fault| fault_name(fault) == name) {
                outdated = outdated.remove(&repository.keys.preparation(&name));
            }
        }
        for known in repository.read_all(&repository.keys.assessment("")).await? {
            match known.generation >= current.generation {
                true => goals.retain(|situation| situation.goal != known.goal),
                false => outdated = outdated.remove(&repository.keys.assessment(&known.goal)),
            }
        }
        if !outdated.is_empty() {
            repository.transact(outdated).await?;
        }
        let latest = repository.read(&repository.keys.numbered::<PlanRecord>(current.plan)).await?.value.plan;
        if plant.manifest.adaptation.prevent == Some(false) || latest.is_some_and(|plan| plan.unguarded) {
            goals.clear();
        }
        let assessments = goals.into_iter().map(|goal| Piece::new(Purpose::Prevention, goal));
        let pieces = arming
            .into_iter()
            .chain(assessments)
            .chain(faults.into_iter().map(|fault| Piece::new(Purpose::Preparation, fault)))
            .collect();
        Ok(Foresight { generation: current.generation, members, pieces })
    }

    fn is_for(&self, catalog: &Catalog, current: &Configuration) -> bool {
        self.generation == current.generation && self.members == catalog.repository().peers.advisers_digest()
    }

    fn next_piece(&self) -> Option<usize> {
        let due = self.pieces.iter().enumerate().filter(|(_, piece)| piece.not_before <= Instant::now());
        due.min_by_key(|(_, piece)| piece.limit.is_none()).map(|(position, _)| position)
    }

    pub(crate) fn has_work(&self, catalog: &Catalog, current: &Configuration) -> bool {
        !self.is_for(catalog, current) || self.next_piece().is_some()
    }

    /// Does one piece of the work.
    pub(crate) async fn advance(&mut self, catalog: &Catalog, current: &Configuration) -> Result<(), Error> {
        if !self.is_for(catalog, current) {
            *self = Self::survey(catalog, current).await?;
            return Ok(());
        }
        let Some(position) = self.next_piece() else { return Ok(()) };
        let is_alone = self.pieces.len() == 1;
        let piece = &mut self.pieces[position];
        let outcome = match piece.limit {
            Some(limit) if !is_alone => timeout(limit, piece.work(catalog)).await,
            _ => Ok(piece.work(catalog).await),
        };
        match outcome {
            Ok(Ok(())) => drop(self.pieces.remove(position)),
            Ok(Err(error)) => {
                tracing::debug!("preparation waits: {error}");
                piece.not_before = Instant::now() + RETRY;
            }
            Err(_) => piece.limit = None,
        }
        Ok(())
    }
}

/// Opens an incident if the model can violate the goal, unless one is open for that. A search that gives up is recorded.
async fn assess(catalog: &Catalog, situation: &Situation) -> Result<(), Error> {
    let repository = catalog.repository();
    let goal = &situation.goal;
    let current = situation.configuration.clone().unwrap_or_default();
    if current.contracts.iter().any(|contract| contract.goal == *goal) {
        return Ok(());
    }
    let call = |link| async move { SelectionClient::new(link).assess(situation.clone()).await };
    let AssessResponse { threat, unknown, .. } =
        repository.peers.of(MemberRole::Validator).any(CALL_LIMIT, call).await?;
    if !unknown.is_empty() {
        let assessment = Assessment { goal: goal.clone(), generation: current.generation, reason: unknown };
        repository.transact(Transaction::default().set(&repository.keys.assessment(goal), &assessment)).await?;
        return Ok(());
    }
    let latest = repository.named::<Incident>(IncidentName::Risk(goal)).await?;
    let unfinished = repository.load_unfinished::<Incident>().await?;
    let is_known =
        unfinished.iter().any(|open| open.value.subject == *goal && open.value.kind() != IncidentKind::Device);
    if threat.is_empty() || is_known || repository.configuration().await?.value != current {
        return Ok(());
    }
    let message = format!("goal {goal} can be violated");
    tracing::warn!("{message}: {threat}");
    let make = |id| Incident {
        steps: vec![step(StepKind::Foreseen.name(), format!("{message}: {threat}"))],
        ..new_incident(id, IncidentKind::Risk, goal, &message, &current.project)
    };
    repository.append(&latest, false, make).await?;
    Ok(())
}

/// The reason for which a device would veto a plan. Devices build a migration only when it is due.
async fn rehearse(catalog: &Catalog, plan: &Plan, certificate: &[Vote]) -> Result<Option<String>, Error> {
    for DeviceChange { device, .. } in plan.devices.iter().filter(|_| plan.migration.is_none()) {
        let request =
            PrepareRequest { plan: Some(plan.clone()), device: device.clone(), certificate: certificate.to_vec() };
        let (mut agent, _) = catalog.repository().peers.agent(device)?;
        match within(CALL_LIMIT, agent.rehearse(request)).await.map_err(Error::from) {
            Err(Error::Refused(reason)) => return Ok(Some(format!("{device} would veto it: {reason}"))),
            answer => answer?,
        };
    }
    Ok(None)
}

enum Certification {
    Granted(AdvanceVotes),
    /// The validators or a device refuse the plan, for this reason.
    Refused(String),
}

async fn certify(catalog: &Catalog, plan: &Plan) -> Result<Certification, Error> {
    let (votes, outcome) = poll(&catalog.repository().peers, plan).await?;
    let evidence = match outcome {
        Ok(evidence) => evidence,
        Err(refusal) if refusal.kind == RefusalKind::Unanswered => return Err(Error::Unavailable(refusal.reason)),
        Err(refusal) => return Ok(Certification::Refused(refusal.reason)),
    };
    Ok(match rehearse(catalog, plan, &votes).await? {
        Some(veto) => Certification::Refused(veto),
        None => Certification::Granted(AdvanceVotes { certified: step(StepKind::Certified.name(), evidence), votes }),
    })
}

/// Arms all plain fixes in one plan. If that is refused or costs anything, each goal gets a plan of its own afterwards.
async fn arm_all(catalog: &Catalog, situation: &Situation) -> Result<(), Error> {
    let current = situation.configuration.clone().unwrap_or_default();
    let mut contracts = pool::ask_for_all(catalog, situation).await?;
    contracts.retain(|contract| current.contracts.iter().all(|other| other.name != contract.name));
    arming::mark_all(catalog, &current, &mut contracts).await?;
    contracts.retain(|contract| contract.armed);
    let [first, _, ..] = &contracts[..] else { return Ok(()) };
    let (goal, summary) = (first.goal.clone(), format!("enforce {} and {} more", first.name, contracts.len() - 1));
    let contracts = [current.contracts.clone(), contracts].concat();
    let plan = match (Proposal { goal, summary, ..Proposal::exactly(current, contracts) }).plan(catalog).await {
        Ok(Some(plan)) => Plan { prepared: true, ..plan },
        Ok(None) | Err(Error::Invalid(_)) => return Ok(()),
        Err(error) => return Err(error),
    };
    match certify(catalog, &plan).await? {
        Certification::Granted(votes) => arming::arm(catalog, &plan, &votes).await?,
        Certification::Refused(reason) => tracing::debug!("the fixes are armed one by one: {reason}"),
    }
    Ok(())
}

/// Stores the best strategy that the validators certify, or else that there is none, and arms it if that is wanted.
async fn prepare(catalog: &Catalog, situation: &Situation) -> Result<(), Error> {
    let repository = catalog.repository();
    let current = situation.configuration.clone().unwrap_or_default();
    let advisers = repository.peers.advisers_digest();
    let (harvest, _) = pool::ask(catalog, situation, Search::Ahead).await?;
    let offer = |strategy: &Strategy| write_offer(read_strategy(strategy.clone(), &current).offer);
    let mut prepared = Prepared {
        generation: current.generation,
        council: advisers,
        offers: harvest.strategies.iter().map(offer).chain(harvest.unfit).collect(),
        situation: Some(Situation { configuration: None, ..situation.clone() }),
        ..Prepared::default()
    };
    for (position, strategy) in harvest.strategies.into_iter().enumerate() {
        let strategy = arming::mark(catalog, &current, strategy).await?;
        let plan = match Proposal::following(catalog, situation, strategy).await?.plan(catalog).await {
            Ok(Some(plan)) => Plan { prepared: true, ..plan },
            // It is in force already.
            Ok(None) => break,
            Err(Error::Invalid(reason)) => {
                prepared.offers[position].flaw = reason;
                continue;
            }
            Err(error) => return Err(error),
        };
        match certify(catalog, &plan).await? {
            Certification::Granted(votes) => {
                arming::arm(catalog, &plan, &votes).await?;
                let (certificate, certified) = (votes.votes, Some(votes.certified));
                prepared = Prepared { plan: Some(plan), certificate, certified, chosen: position as u32, ..prepared };
                break;
            }
            Certification::Refused(reason) => prepared.offers[position].flaw = reason,
        }
    }
    if catalog.plant(&current.project).await?.manifest.adaptation.prepare == Some(false) {
        return Ok(());
    }
    repository
        .transact(Transaction::default().set(&repository.keys.preparation(&fault_name(situation)), &prepared))
        .await?;
    Ok(())
}
