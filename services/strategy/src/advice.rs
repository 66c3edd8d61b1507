//! For a goal that is only observed: the fix that would have been made, and the commands that it would have held.

use std::sync::Arc;
use std::time::Duration;

use waterbear_adaptation::StepKind;
use waterbear_catalog::Catalog;
use waterbear_enforce::Contract;
use waterbear_membership::{Error, Transaction, cause, step, within};
use waterbear_model::Diagnostics;
use waterbear_office::traces;
use waterbear_plant::Plant;
use waterbear_platform::blocking;
use waterbear_proto::advice::Held;
use waterbear_proto::strategy::Change;
use waterbear_proto::{Advice, Incident, IncidentKind, IncidentState, RecordingRequest, RecordingResponse, Search};
use waterbear_recording::{Finding, Head, Judge, Recording};

use crate::facts::Case;
use crate::pool;

const FETCH_LIMIT: Duration = Duration::from_secs(8);
/// The most commands that an incident's record lists.
const MAX_HELD: usize = 20;

pub(crate) async fn is_wanted(catalog: &Catalog, Case { record, current, .. }: &Case) -> Result<bool, Error> {
    let is_open = record.kind() == IncidentKind::Goal && record.state() == IncidentState::Open;
    Ok(is_open
        && record.project == current.project
        && catalog.plant(&current.project).await?.only_observes(&record.subject))
}

/// The fix that an earlier incident of the same goal and version has got, or else a new one.
async fn find_fix(catalog: &Catalog, Case { record, situation, .. }: &Case) -> Result<Advice, Error> {
    let is_alike = |other: &Incident| (&other.subject, &other.project) == (&record.subject, &record.project);
    let mut earlier = catalog
        .repository()
        .load_latest::<Incident>()
        .await?
        .into_iter()
        .filter(is_alike)
        .filter_map(|other| other.advice);
    if let Some(Advice { contract, method, .. }) = earlier.find(|advice| !advice.contract.is_empty()) {
        return Ok(Advice { contract, method, ..Advice::default() });
    }
    let (harvest, _) = pool::ask(catalog, situation, Search::Quick).await?;
    let best = harvest.strategies.into_iter().find_map(|strategy| match strategy.change {
        Some(Change::Contract(contract)) => {
            Some(Advice { contract: contract.text, method: strategy.method, ..Advice::default() })
        }
        _ => None,
    });
    let flaw = harvest.unfit.into_iter().next().map_or_else(|| "no generator has one".to_owned(), |offer| offer.flaw);
    Ok(best.unwrap_or(Advice { flaw, ..Advice::default() }))
}

/// Plays a recording through a contract's enforcer.
fn held_commands(
    plant: &Arc<Plant>,
    contract: &str,
    RecordingResponse { text, epoch_us }: RecordingResponse,
) -> Result<Vec<Held>, Diagnostics> {
    let recording = Recording::open(Head::read("the recording", std::io::Cursor::new(text))?, plant, None)?;
    let mut judge = Judge::new(plant, &recording.preamble, &Contract::parse(contract, "the fix")?, |_| false)?;
    recording.play(&mut |entry| judge.take(entry), &mut drop)?;
    let held = |finding| match finding {
        Finding::Held { time, event, withdraws } => Some(Held {
            time_us: epoch_us + time.microseconds(),
            command: plant.name_of_command(event),
            withdrawn: withdraws,
        }),
        Finding::Verdict { .. } => None,
    };
    Ok(judge.findings().filter_map(held).collect())
}

async fn try_out(catalog: &Catalog, record: &Incident, advice: &mut Advice) -> Result<(), Error> {
    let (mut agent, target) = catalog.repository().peers.agent(&record.device)?;
    let time_us = record.steps.first().map_or(0, |step| step.time_us);
    let recording = match within(FETCH_LIMIT, agent.recording(RecordingRequest { target: Some(target), time_us })).await
    {
        Ok(recording) => recording,
        Err(status) => {
            advice.flaw = cause(&status);
            return Ok(());
        }
    };
    let (plant, contract) = (catalog.plant(&record.project).await?, advice.contract.clone());
    match blocking(move || held_commands(&plant, &contract, recording)).await? {
        Ok(mut held) => {
            advice.held_count = held.len() as u64;
            held.sort_by_key(|held| held.time_us.abs_diff(time_us));
            held.truncate(MAX_HELD);
            held.sort_by_key(|held| held.time_us);
            advice.held = held;
        }
        Err(errors) => advice.flaw = errors.iter().next().map(|error| error.message.clone()).unwrap_or_default(),
    }
    Ok(())
}

/// Gives an incident its advice, and takes it off the agenda.
pub(crate) async fn give(catalog: &Catalog, case: &Case) -> Result<(), Error> {
    let (repository, mut advice) = (catalog.repository(), find_fix(catalog, case).await?);
    let detail = if advice.contract.is_empty() {
        format!("there would be no fix: {}", advice.flaw)
    } else {
        try_out(catalog, &case.record, &mut advice).await?;
        format!("the fix would be {}", advice.method)
    };
    let conclude = |record: &mut Incident| {
        if record.state() == IncidentState::Open {
            record.advice = Some(advice.clone());
            record.set_state(if record.relief.is_empty() { IncidentState::Reported } else { IncidentState::Resolved });
            record.steps.push(step(StepKind::Advised.name(), &detail));
            let relief = std::mem::take(&mut record.relief);
            record.steps.extend((!relief.is_empty()).then(|| step(StepKind::Resolved.name(), relief)));
        }
        Ok(Transaction::default().remove(&repository.keys.on_agenda::<Incident>(record.id)))
    };
    traces::incident_changed(repository, &repository.edit(case.record.id, conclude).await?);
    Ok(())
}
