//! Between an incident's stored record and the state that is decided on.

use waterbear_adaptation::incident::{self, Cause, Depth, Effect, Escalation, Offer, Stage};
use waterbear_adaptation::{Generation, PlanId, StepKind};
use waterbear_membership::{Error, Repository, Transaction, hash, step};
use waterbear_office::traces;
use waterbear_proto::strategy::Change;
use waterbear_proto::{self as proto, Configuration, IncidentKind, IncidentState, Step};

use crate::facts::Case;

pub(crate) type Incident = incident::Incident<proto::Strategy>;
pub(crate) type Strategy = incident::Strategy<proto::Strategy>;

pub(crate) fn read_offer(offer: &proto::Offer) -> Offer {
    let text = |text: &String| Some(text.clone()).filter(|text| !text.is_empty());
    Offer {
        generator: offer.generator.clone(),
        method: offer.method.clone(),
        predicted_loss_s: offer.predicted_loss_s,
        flaw: text(&offer.flaw),
        digest: text(&offer.digest),
        plan: (offer.plan != 0).then_some(PlanId(offer.plan)),
    }
}

pub(crate) fn write_offer(offer: Offer) -> proto::Offer {
    proto::Offer {
        generator: offer.generator,
        method: offer.method,
        predicted_loss_s: offer.predicted_loss_s,
        flaw: offer.flaw.unwrap_or_default(),
        digest: offer.digest.unwrap_or_default(),
        plan: offer.plan.map_or(0, |plan| plan.0),
    }
}

/// A strategy as it stands in the `current` configuration.
pub(crate) fn read_strategy(strategy: proto::Strategy, current: &Configuration) -> Strategy {
    let bare = proto::Strategy { change: strategy.change.clone(), ..Default::default() };
    let offer = Offer {
        generator: strategy.generator.clone(),
        method: strategy.method.clone(),
        predicted_loss_s: strategy.predicted_loss_s,
        digest: Some(format!("{}-{:.16}", current.generation, hash(&bare))),
        ..Offer::default()
    };
    let in_force = match &strategy.change {
        Some(Change::Contract(new)) => current.contracts.iter().any(|contract| contract.text == new.text),
        _ => false,
    };
    Strategy { offer, robust: strategy.robust, in_force, change: strategy }
}

/// An incident that is only reported needs no decision, and so counts as resolved.
pub(crate) fn read(record: &proto::Incident, current: &Configuration) -> Incident {
    let cause = match record.kind() {
        IncidentKind::Device => Cause::Absence(record.absent.clone()),
        IncidentKind::Risk | IncidentKind::Intervention => Cause::Risk(record.subject.clone()),
        _ => Cause::Violation(record.subject.clone()),
    };
    let plans: Vec<PlanId> = record.plans.iter().copied().map(PlanId).collect();
    let stage = match record.state() {
        IncidentState::Open => Stage::Open(Escalation {
            depth: if record.thorough { Depth::Thorough } else { Depth::Quick },
            untried: record.strategies.iter().map(|strategy| read_strategy(strategy.clone(), current)).collect(),
            excluded: record.excluded.iter().cloned().collect(),
            awaited: plans.last().copied().filter(|_| record.pending),
            last_refusal: record.steps.iter().rfind(|step| step.is(StepKind::Refused)).map(|step| step.detail.clone()),
        }),
        IncidentState::Unresolved => Stage::Unresolved(Generation(record.generation)),
        IncidentState::Resolved | IncidentState::Reported => Stage::Resolved(Generation(record.generation)),
    };
    Incident { cause, stage, offers: record.offers.iter().map(read_offer).collect(), plans }
}

fn write(record: &mut proto::Incident, Incident { stage, offers, plans, .. }: Incident) {
    let (state, generation, escalation) = match stage {
        Stage::Open(escalation) => (IncidentState::Open, record.generation, escalation),
        Stage::Unresolved(generation) => (IncidentState::Unresolved, generation.0, Escalation::default()),
        Stage::Resolved(generation) => (IncidentState::Resolved, generation.0, Escalation::default()),
    };
    record.set_state(state);
    record.generation = generation;
    record.thorough = escalation.depth == Depth::Thorough;
    record.strategies = escalation.untried.into_iter().map(|strategy| strategy.change).collect();
    record.excluded = escalation.excluded.into_iter().collect();
    record.pending = escalation.awaited.is_some();
    record.offers = offers.into_iter().map(write_offer).collect();
    record.plans = plans.into_iter().map(|plan| plan.0).collect();
}

/// Stores the decision on a case. What the agent has counted in the same record meanwhile is kept.
pub(crate) async fn store(
    repository: &Repository,
    case: &Case,
    incident: &Incident,
    effects: &[Effect],
) -> Result<(), Error> {
    let before = &case.record;
    let mut steps = Vec::new();
    for effect in effects {
        match effect {
            // The strategy was taken before its plan was filed.
            Effect::Note(kind @ StepKind::Selected, detail) => {
                steps.push(Step { time_us: case.read_us, ..step(kind.name(), detail) })
            }
            Effect::Note(kind, detail) => steps.push(step(kind.name(), detail)),
            Effect::CopyPlanSteps => steps.extend_from_slice(&case.awaited.steps),
            Effect::Run(_) | Effect::WakeAfter(_) => {}
        }
    }
    let progress = |record: &proto::Incident| (record.steps.len(), record.plans.len(), record.pending);
    let apply = |record: &mut proto::Incident| {
        if progress(record) != progress(before) {
            return Err(Error::Conflict("another manager has taken this step".to_owned()));
        }
        write(record, incident.clone());
        record.steps.extend_from_slice(&steps);
        Ok(match incident.stage {
            Stage::Resolved(_) => {
                Transaction::default().remove(&repository.keys.on_agenda::<proto::Incident>(record.id))
            }
            _ => Transaction::default(),
        })
    };
    let after = repository.edit(before.id, apply).await?;
    if let Some(last) = steps.last() {
        traces::incident_changed(repository, &after);
        if last.is(StepKind::Unresolved) {
            tracing::warn!("incident {} stays open: {}", after.id, last.detail);
        }
    }
    Ok(())
}
