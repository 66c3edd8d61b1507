//! Between a plan's stored record and the state that is decided on.

use std::time::Duration;

use waterbear_adaptation::plan::{self, Approval, Certificate, Change, ConfigurationName, Cost, Effect, Event, Stage};
use waterbear_adaptation::vote::RefusalKind;
use waterbear_adaptation::{Generation, PlanId};
use waterbear_membership::{Keys, Transaction, hash, step};
use waterbear_platform::now_us;
use waterbear_proto::{Configuration, Plan, PlanRecord, PlanState, Step, Verdict, Vote};

/// The time since the last of these steps, which a manager with a clock that is ahead may have taken.
pub fn age(steps: &[Step]) -> Duration {
    Duration::from_micros(now_us().abs_diff(steps.last().map_or(0, |step| step.time_us)))
}

/// How far a stored plan has come.
pub fn stage(record: &PlanRecord) -> Stage {
    match record.state() {
        PlanState::Proposed => Stage::Proposed,
        PlanState::AwaitingApproval => Stage::AwaitingApproval,
        PlanState::Certified => Stage::Certified,
        PlanState::Committed if record.switched => Stage::Switched,
        PlanState::Committed => Stage::Committed,
        PlanState::Enacted => Stage::Enacted,
        PlanState::Refused => Stage::Refused(RefusalKind::from(record.refusal()).because(&record.reason)),
        PlanState::RolledBack => Stage::RolledBack(record.reason.clone()),
    }
}

fn set_stage(record: &mut PlanRecord, stage: Stage) {
    let state = match stage {
        Stage::Proposed => PlanState::Proposed,
        Stage::AwaitingApproval => PlanState::AwaitingApproval,
        Stage::Certified => PlanState::Certified,
        Stage::Committed => PlanState::Committed,
        Stage::Switched => {
            record.switched = true;
            PlanState::Committed
        }
        Stage::Enacted => PlanState::Enacted,
        Stage::Refused(refusal) => {
            record.set_refusal(refusal.kind.into());
            record.reason = refusal.reason;
            PlanState::Refused
        }
        Stage::RolledBack(reason) => {
            record.reason = reason;
            PlanState::RolledBack
        }
    };
    record.set_state(state);
}

pub(crate) fn change(plan: &Plan) -> Change {
    if plan.migration.is_some() { Change::Version } else { Change::Contracts }
}

fn name(configuration: &Configuration) -> ConfigurationName {
    ConfigurationName { generation: Generation(configuration.generation), hash: hash(configuration) }
}

/// Lets `decide` change a record, steps and all, and gives its effects.
pub(crate) fn apply(record: &mut PlanRecord, current: &Configuration, event: Event) -> Vec<Effect> {
    let Some(stored) = &record.plan else { return Vec::new() };
    let from = name(stored.from.as_ref().unwrap_or(current));
    let mut state = plan::Plan { id: PlanId(stored.id), from, change: change(stored), stage: stage(record) };
    let effects = plan::decide(&mut state, &name(current), event);
    set_stage(record, state.stage);
    for effect in &effects {
        if let Effect::Note(kind, detail) = effect {
            record.steps.push(step(kind.name(), detail));
        }
    }
    effects
}

/// What the validators' votes come to, which have made a majority. One validator's word is enough for a cost.
pub(crate) fn certificate(plan: &Plan, votes: &[Vote], evidence: String, approval: Approval) -> Certificate {
    let in_favour = votes.iter().filter(|vote| vote.verdict() == Verdict::Valid);
    let cost = in_favour.flat_map(|vote| &vote.grounds).find_map(|grounds| match &grounds.impossible[..] {
        [] => (grounds.excess_loss_s > 0.0).then_some(Cost::ExcessLoss),
        names => Some(Cost::Impossible(names.to_vec())),
    });
    let is_generated = !plan.goal.is_empty();
    Certificate { evidence, cost: cost.filter(|_| is_generated), approval }
}

/// The write that takes a plan off the agenda, if it is finished.
pub(crate) fn tidy(record: &PlanRecord, keys: &Keys) -> Transaction {
    match &record.plan {
        Some(plan) if stage(record).is_final() => Transaction::default().remove(&keys.on_agenda::<PlanRecord>(plan.id)),
        _ => Transaction::default(),
    }
}
