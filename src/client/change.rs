//! Asks for a change, and follows its plan to the end.

use std::time::{Duration, Instant};

use waterbear_adaptation::StepKind;
use waterbear_membership::hash;
use waterbear_proto::propose_request::Change;
use waterbear_proto::*;

use super::Client;
use crate::output::Outcome;

/// How often a change is proposed anew when another gets in first.
const ATTEMPTS: usize = 20;
/// How long to wait for devices to switch once a plan is committed.
const SWITCH_PATIENCE: Duration = Duration::from_secs(30);

pub(super) enum Attempt {
    NotProposed,
    Ended(Box<PlanRecord>),
}

fn was_held_for_approval(record: &PlanRecord) -> bool {
    record.steps.iter().any(|step| step.is(StepKind::Waiting))
}

impl Client {
    pub(super) async fn change(
        &self,
        change: Change,
        from: Option<String>,
        unguarded: bool,
    ) -> anyhow::Result<Outcome> {
        let request = ProposeRequest {
            change: Some(change),
            from: from.clone().unwrap_or_default(),
            unguarded,
            ..Default::default()
        };
        self.until_current(from.is_some(), async || self.propose(request.clone()).await).await
    }

    /// Makes an attempt again for as long as another change gets in first, unless it is `pinned` to a configuration.
    pub(super) async fn until_current(
        &self,
        pinned: bool,
        attempt: impl AsyncFn() -> anyhow::Result<Attempt>,
    ) -> anyhow::Result<Outcome> {
        let mut attempts = if pinned { 1 } else { ATTEMPTS };
        loop {
            attempts -= 1;
            match attempt().await? {
                Attempt::Ended(record)
                    if record.refusal() == Refusal::Outdated && attempts > 0 && !was_held_for_approval(&record) =>
                {
                    tell!("another change got in first; proposing this one again");
                }
                Attempt::Ended(record) => return Ok(conclude(&record)),
                Attempt::NotProposed => return Ok(Outcome::Done),
            }
        }
    }

    /// For a change that leads nowhere from `start`, and so makes no plan that could be refused as outdated.
    pub(super) async fn check_is_current(&self, start: &Configuration) -> anyhow::Result<()> {
        let current = self.recall("").await?.configuration.unwrap_or_default();
        let is_current = (&current.project, &current.contracts) == (&start.project, &start.contracts);
        anyhow::ensure!(is_current, "nothing has changed, because it starts from an outdated configuration");
        Ok(())
    }

    /// Proposes a change and follows its plan to the end.
    pub(super) async fn propose(&self, request: ProposeRequest) -> anyhow::Result<Attempt> {
        let proposed = self.0.propose(request).await?;
        proposed.warnings.iter().for_each(|warning| tell!("{warning}"));
        if proposed.plan == 0 {
            say!("already in force; nothing changes");
            return Ok(Attempt::NotProposed);
        }
        Ok(Attempt::Ended(Box::new(self.follow(proposed.plan, PlanRecord::default()).await?)))
    }

    pub(super) async fn decide(&self, plan: u64, approve: bool) -> anyhow::Result<Outcome> {
        let record = self.0.decide(plan, approve, "").await?;
        if !approve {
            say!("plan {plan} is rejected");
            return Ok(Outcome::Done);
        }
        Ok(conclude(&self.follow(plan, record).await?))
    }

    /// Prints each step after those in `record`.
    pub(super) async fn follow(&self, plan: u64, mut record: PlanRecord) -> anyhow::Result<PlanRecord> {
        let mut last_step = Instant::now();
        loop {
            let overdue = record.state() == PlanState::Committed && last_step.elapsed() > SWITCH_PATIENCE;
            if overdue || matches!(record.state(), PlanState::Enacted | PlanState::Refused | PlanState::RolledBack) {
                return Ok(record);
            }
            let known = record.steps.len();
            record = self.0.follow(plan, known).await.map_err(|status| {
                anyhow::anyhow!(
                    "lost track of plan {plan}, which may still go ahead; `history` will show it: {}",
                    status.message()
                )
            })?;
            for step in record
                .steps
                .iter()
                .skip(known)
                .filter(|step| !step.is(StepKind::Refused) && !step.is(StepKind::RolledBack))
            {
                tell!("{:<10} {}", step.name, step.detail);
                last_step = Instant::now();
            }
        }
    }
}

pub(super) fn conclude(record: &PlanRecord) -> Outcome {
    let plan = record.plan.clone().unwrap_or_default();
    let undecided = |vote: &Vote| vote.verdict() == Verdict::Unknown;
    match record.state() {
        PlanState::Enacted => {
            say!(
                "plan {} ({}) is enacted; the configuration is {:.12}",
                plan.id,
                plan.summary,
                hash(&plan.to.unwrap_or_default())
            );
            Outcome::Done
        }
        PlanState::Refused => {
            tell!("error: plan {} ({}) is refused: {}", plan.id, plan.summary, record.reason);
            let limit_reached = record.refusal() == Refusal::NotValid && record.validator_votes.iter().all(undecided);
            if limit_reached { Outcome::Unknown } else { Outcome::Failed }
        }
        PlanState::RolledBack => {
            tell!(
                "error: plan {} ({}) is rolled back, and the old version runs on: {}",
                plan.id,
                plan.summary,
                record.reason
            );
            Outcome::Failed
        }
        _ => {
            tell!("error: plan {} is committed, but a device has not switched yet; it will when it is back", plan.id);
            Outcome::Unknown
        }
    }
}
