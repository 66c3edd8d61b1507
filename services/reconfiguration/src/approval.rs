//! A person's word on a plan that awaits approval.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use waterbear_adaptation::plan::{Event, Stage};
use waterbear_adaptation::vote::Refusal;
use waterbear_membership::{Error, Repository, Transaction};
use waterbear_office::traces;
use waterbear_proto::{AuditNote, PlanRecord};

use crate::record::{apply, stage, tidy};

async fn answer(
    repository: &Repository,
    plan: u64,
    event: Event,
    note: Option<AuditNote>,
) -> Result<PlanRecord, Error> {
    let current = repository.configuration().await?.value;
    let was_waiting = AtomicBool::new(false);
    let answer = |record: &mut PlanRecord| {
        was_waiting.store(stage(record) == Stage::AwaitingApproval, Relaxed);
        if !was_waiting.load(Relaxed) {
            return Ok(Transaction::default());
        }
        apply(record, &current, event.clone());
        Ok(note.iter().cloned().fold(tidy(record, &repository.keys), Transaction::noting))
    };
    let record = repository.edit(plan, answer).await?;
    if was_waiting.into_inner() {
        traces::plan_changed(repository, &record);
    }
    Ok(record)
}

/// Lets a plan go ahead if it awaits approval, with a note for the audit trail. Gives its record either way.
pub async fn approve(repository: &Repository, plan: u64, person: &str, note: AuditNote) -> Result<PlanRecord, Error> {
    answer(repository, plan, Event::Approved(person.to_owned()), Some(note)).await
}

/// Refuses a plan if it awaits approval, perhaps with a note for the audit trail. Gives its record either way.
pub async fn dismiss(
    repository: &Repository,
    plan: u64,
    refusal: Refusal,
    note: Option<AuditNote>,
) -> Result<PlanRecord, Error> {
    answer(repository, plan, Event::Dismissed(refusal), note).await
}
