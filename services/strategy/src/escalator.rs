//! Carries out the decisions about one incident, in a task of its own.

use std::ops::ControlFlow;
use std::time::Duration;

use waterbear_adaptation::agenda::Origin;
use waterbear_adaptation::incident::{Cause, Depth, Effect, Event, Findings, Job, Outcome, Stage, Work, decide};
use waterbear_adaptation::{IncidentId, PlanId};
use waterbear_catalog::Catalog;
use waterbear_enactment::{AdvanceVotes, Enactor, Proposal};
use waterbear_membership::{Error, Keys};
use waterbear_office::{IDLE, Pace, REST};
use waterbear_proto::{Incident, Plan, Search, Strategy};

use crate::facts::Case;
use crate::record::{read_offer, read_strategy, store};
use crate::{advice, arming, latecomers, pool};

const DEVICE_LIMIT: Duration = Duration::from_secs(10);
/// After a commit, a search leaves the repository to the devices for this long before it asks whether it is still needed.
const COURTESY: Duration = Duration::from_millis(100);

/// Takes an incident on until it is resolved.
pub(crate) async fn follow(enactor: Enactor, id: u64) {
    let keys = &enactor.catalog.repository().keys;
    let record = keys.numbered::<Incident>(id);
    let mut pace = enactor.term.pace(&[record.as_str(), &keys.unfinished(Keys::PLANS), &keys.configuration()]);
    loop {
        match take_step(&enactor, &pace, id).await {
            Ok(ControlFlow::Break(())) => return,
            Ok(ControlFlow::Continue(Duration::ZERO)) => {}
            Ok(ControlFlow::Continue(wait)) => pace.after(Ok(wait)).await,
            Err(error) => pace.after(Err(error)).await,
        }
    }
}

/// Ends an incident that needs no fix any more.
pub(crate) async fn overtake(catalog: &Catalog, mut case: Case, reason: String) -> Result<(), Error> {
    let effects = decide(&mut case.incident, &case.facts, Event::Overtaken(reason));
    store(catalog.repository(), &case, &case.incident, &effects).await
}

/// Gives how long to wait before the next step, unless the incident is resolved.
async fn take_step(enactor: &Enactor, pace: &Pace, id: u64) -> Result<ControlFlow<(), Duration>, Error> {
    let repository = enactor.catalog.repository();
    let mut case = Case::read(&enactor.catalog, id).await?;
    if advice::is_wanted(&enactor.catalog, &case).await? {
        return advice::give(&enactor.catalog, &case).await.map(ControlFlow::Break);
    }
    let mut incident = case.incident.clone();
    let mut effects = decide(&mut incident, &case.facts, Event::Woken);
    let trace = repository.keys.trace(Keys::INCIDENTS, id, &case.record.steps);
    let step = async {
        let mut wait = REST;
        match effects[..] {
            [Effect::WakeAfter(time)] => wait = time,
            [Effect::Run(job)] => {
                let outcome;
                (outcome, wait) = run(enactor, pace, &mut case, job).await?;
                incident = case.incident.clone();
                if let Some(outcome) = outcome {
                    effects = decide(&mut incident, &case.facts, Event::Done(job, outcome));
                }
            }
            _ => {}
        }
        if incident != case.incident {
            store(repository, &case, &incident, &effects).await?;
            wait = Duration::ZERO;
        }
        Ok(if matches!(incident.stage, Stage::Resolved(_)) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(wait)
        })
    };
    trace.follow(step).await
}

/// Gives the job's outcome if it has one, and how long to wait if that changes nothing. After a search, which may have
/// taken long, `case` is read anew.
async fn run(
    enactor: &Enactor,
    pace: &Pace,
    case: &mut Case,
    job: Job,
) -> Result<(Option<Outcome<Strategy>>, Duration), Error> {
    let catalog = &enactor.catalog;
    let outcome = match job.work {
        Work::EnactPrepared => enact_prepared(enactor, case).await?.map(Outcome::Filed),
        Work::Propose => propose(catalog, case).await?,
        Work::Inspect => return Ok((inspect(catalog, case).await.map(Outcome::Inspected), IDLE)),
        Work::Search(depth) => {
            let findings = tokio::select! {
                findings = search(enactor, case, depth) => Some(findings?),
                () = until_unneeded(catalog, pace, case.record.id, job) => None,
            };
            *case = Case::read(catalog, case.record.id).await?;
            findings.map(Outcome::Found)
        }
    };
    Ok((outcome, Duration::ZERO))
}

/// Returns once the incident needs something else than this job.
async fn until_unneeded(catalog: &Catalog, pace: &Pace, id: u64, job: Job) {
    loop {
        pace.wait(REST).await;
        tokio::time::sleep(COURTESY).await;
        if let Ok(mut case) = Case::read(catalog, id).await
            && decide(&mut case.incident, &case.facts, Event::Woken) != [Effect::Run(job)]
        {
            return;
        }
    }
}

async fn enact_prepared(enactor: &Enactor, case: &Case) -> Result<Option<PlanId>, Error> {
    let (Some(plan), Some(request)) = (&case.prepared.plan, &case.request) else { return Ok(None) };
    let certified = case.prepared.certified.clone().unwrap_or_default();
    let votes = AdvanceVotes { certified, votes: case.prepared.certificate.clone() };
    enactor.enact_prepared(&Plan { incident: case.record.id, ..plan.clone() }, &votes, request).await
}

async fn search(enactor: &Enactor, case: &Case, depth: Depth) -> Result<Findings<Strategy>, Error> {
    let id = IncidentId(case.record.id);
    let origin = if matches!(case.incident.cause, Cause::Risk(_)) { Origin::Risk(id) } else { Origin::Violation(id) };
    enactor.await_turn(origin, None).await?;
    let search = if depth == Depth::Thorough { Search::Thorough } else { Search::Quick };
    let (harvest, late) = pool::ask(&enactor.catalog, &case.situation, search).await?;
    latecomers::follow(enactor.catalog.clone(), late, case.situation.clone(), id);
    Ok(Findings {
        strategies: harvest.strategies.into_iter().map(|strategy| read_strategy(strategy, &case.current)).collect(),
        unfit: harvest.unfit.iter().map(read_offer).collect(),
    })
}

async fn propose(catalog: &Catalog, case: &Case) -> Result<Option<Outcome<Strategy>>, Error> {
    let (Some(strategy), Some(request)) = (case.record.strategies.first(), &case.request) else { return Ok(None) };
    let strategy = match case.incident.cause {
        Cause::Risk(_) => arming::mark(catalog, &case.current, strategy.clone()).await?,
        _ => strategy.clone(),
    };
    let proposal = Proposal::following(catalog, &case.situation, strategy).await?;
    Ok(Some(match (Proposal { incident: case.record.id, ..proposal }).record(catalog, request).await {
        Ok(0) => Outcome::Unfit("it changes nothing".to_owned()),
        Ok(plan) => Outcome::Filed(PlanId(plan)),
        Err(Error::Invalid(reason)) => Outcome::Unfit(reason),
        Err(error) => return Err(error),
    }))
}

/// What the enacted plan has brought about, in words, unless that cannot be found out now.
async fn inspect(catalog: &Catalog, case: &Case) -> Option<String> {
    Some(match &case.incident.cause {
        Cause::Absence(absent) if absent.is_empty() => "the plant is back in its normal arrangement".to_owned(),
        Cause::Absence(absent) => {
            let stranded = catalog.plant(&case.current.project).await.ok()?.stranded();
            let rest: String = stranded.iter().map(|name| format!(", and {name} runs on no device")).collect();
            format!("the plant goes on without {}{rest}", absent.join(" and "))
        }
        Cause::Risk(goal) => format!("{goal} is guarded"),
        Cause::Violation(goal) => {
            match catalog.repository().peers.describe(&case.record.device, DEVICE_LIMIT).await.ok()?.goals.get(goal) {
                Some(true) => format!("{goal} is guarded, and will hold once a source withdraws its command"),
                _ => format!("{goal} holds again"),
            }
        }
    })
}
