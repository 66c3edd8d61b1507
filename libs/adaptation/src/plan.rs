//! A plan's way through the validators' vote, a person's approval, the devices' vote, the commit and the switch.

use std::fmt;

use crate::identifiers::{Generation, PlanId};
use crate::step::StepKind;
use crate::vote::{Refusal, RefusalKind};

/// Names one configuration of a plant.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ConfigurationName {
    /// The configuration's number.
    pub generation: Generation,
    /// The configuration's hash, in hexadecimal.
    pub hash: String,
}

/// What a plan changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Only the contracts in force. Each device switches by itself, and cannot fail to.
    Contracts,
    /// The project. The devices migrate together.
    Version,
}

/// Whether the manifest lets plans go ahead unasked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Approval {
    /// Only a fix with a [`Cost`] waits for a person.
    Automatic,
    /// Every plan waits for a person.
    Manual,
}

/// What a generated fix would cost in production. Such a fix is never enacted unasked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cost {
    /// The fix can make these commands or figures of merit impossible.
    Impossible(Vec<String>),
    /// The fix is predicted to lose more than doing nothing.
    ExcessLoss,
}

impl fmt::Display for Cost {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Cost::Impossible(names) => write!(formatter, "it can make {} impossible", names.join(" and ")),
            Cost::ExcessLoss => formatter.write_str("it is predicted to lose more than doing nothing"),
        }
    }
}

/// What a majority of the validators has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// The count and one validator's reason, in words.
    pub evidence: String,
    /// What the plan costs, if any validator in favour says that it does.
    pub cost: Option<Cost>,
    /// What the running version's manifest says about approval.
    pub approval: Approval,
}

/// How far a plan has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The validators have yet to vote.
    Proposed,
    /// A person has yet to approve or reject the plan.
    AwaitingApproval,
    /// The devices have yet to vote.
    Certified,
    /// The plan's configuration is the plant's, and no device is known to have migrated.
    Committed,
    /// Some device has migrated, so the plan can no longer be rolled back.
    Switched,
    /// Every device runs the plan's configuration.
    Enacted,
    /// The plan has changed nothing.
    Refused(Refusal),
    /// The plan's migration has failed for this reason, and every device runs the old version.
    RolledBack(String),
}

impl Stage {
    /// Whether nothing more can happen to the plan.
    pub fn is_final(&self) -> bool {
        matches!(self, Stage::Enacted | Stage::Refused(_) | Stage::RolledBack(_))
    }
}

/// A change of a plant's configuration, as far as deciding about it goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// The plan's number.
    pub id: PlanId,
    /// The only configuration to which the plan applies.
    pub from: ConfigurationName,
    /// What the plan changes.
    pub change: Change,
    /// How far the plan has come.
    pub stage: Stage,
}

/// What the devices of a committed plan have said when they were told to switch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SwitchReport {
    /// The name of each device that runs the plan's configuration, and its pause in nanoseconds.
    pub switched: Vec<(String, u64)>,
    /// How many devices do not run it yet, or have not answered.
    pub remaining: usize,
    /// Why a device has not completed the migration.
    pub failure: Option<String>,
}

/// Something that may move a plan on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Time has passed, or a record has changed.
    Woken,
    /// The outcome of [`Job::AskValidators`], or of a vote that was held in advance.
    ValidatorsVoted(Result<Certificate, Refusal>),
    /// The person of this name approves the plan.
    Approved(String),
    /// The plan is no longer to wait for approval.
    Dismissed(Refusal),
    /// The outcome of [`Job::AskDevices`], with the count in words.
    DevicesVoted(Result<String, Refusal>),
    /// The outcome of [`Job::Switch`].
    DevicesSettled(SwitchReport),
}

/// Work that is done for a plan, and whose outcome comes back as an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    /// Hold the majority vote.
    AskValidators,
    /// Hold the unanimous vote.
    AskDevices,
    /// Tell the devices to read the decision and to act on it.
    Switch,
}

/// What is to be done after a decision. The steps and the change of configuration are stored in one write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Add a step with this detail to the plan's history.
    Note(StepKind, String),
    /// Make the plan's configuration the plant's.
    Commit,
    /// Give the plant the configuration that the plan started from, under a new generation.
    Revert,
    /// Tell the devices that have promised to take the plan that they are free again.
    ReleaseDevices,
    /// Run this job once the rest is stored. Any other job that runs for the plan is no longer needed.
    Run(Job),
}

/// Applies an event to a plan, given the plant's `current` configuration. An event that does not fit the plan's stage
/// changes nothing.
pub fn decide(plan: &mut Plan, current: &ConfigurationName, event: Event) -> Vec<Effect> {
    let mut effects = match (&plan.stage, event) {
        (Stage::Proposed | Stage::AwaitingApproval | Stage::Certified, event) if plan.from != *current => {
            let reason = format!(
                "it starts from configuration {:.12}, which is outdated; the plant is now in {:.12}",
                plan.from.hash, current.hash
            );
            let release = matches!(event, Event::DevicesVoted(_)).then_some(Effect::ReleaseDevices);
            [plan.refuse(RefusalKind::Outdated.because(reason))].into_iter().chain(release).collect()
        }
        (Stage::Proposed, Event::ValidatorsVoted(Ok(certificate))) => plan.certify(certificate),
        (Stage::Proposed, Event::ValidatorsVoted(Err(refusal)))
        | (Stage::AwaitingApproval, Event::Dismissed(refusal)) => {
            vec![plan.refuse(refusal)]
        }
        (Stage::AwaitingApproval, Event::Approved(person)) => {
            vec![plan.enter(Stage::Certified, StepKind::Approved, format!("by {person}"))]
        }
        (Stage::Certified, Event::DevicesVoted(Ok(count))) => {
            vec![plan.enter(Stage::Committed, StepKind::Committed, count), Effect::Commit]
        }
        (Stage::Certified, Event::DevicesVoted(Err(refusal))) => vec![plan.refuse(refusal), Effect::ReleaseDevices],
        (Stage::Committed | Stage::Switched, Event::DevicesSettled(report)) => plan.follow_switch(report),
        _ => Vec::new(),
    };
    effects.extend(plan.next_job().map(Effect::Run));
    effects
}

impl Plan {
    fn next_job(&self) -> Option<Job> {
        match self.stage {
            Stage::Proposed => Some(Job::AskValidators),
            Stage::Certified => Some(Job::AskDevices),
            Stage::Committed | Stage::Switched => Some(Job::Switch),
            Stage::AwaitingApproval | Stage::Enacted | Stage::Refused(_) | Stage::RolledBack(_) => None,
        }
    }

    fn enter(&mut self, stage: Stage, step: StepKind, detail: String) -> Effect {
        self.stage = stage;
        Effect::Note(step, detail)
    }

    fn refuse(&mut self, refusal: Refusal) -> Effect {
        let reason = refusal.reason.clone();
        self.enter(Stage::Refused(refusal), StepKind::Refused, reason)
    }

    fn certify(&mut self, Certificate { evidence, cost, approval }: Certificate) -> Vec<Effect> {
        let mut effects = vec![self.enter(Stage::Certified, StepKind::Certified, evidence)];
        if approval == Approval::Manual || cost.is_some() {
            let id = self.id;
            let because = cost.map(|cost| format!(", because {cost}")).unwrap_or_default();
            let detail = format!("for `waterbear approve {id}` or `waterbear reject {id}`{because}");
            effects.push(self.enter(Stage::AwaitingApproval, StepKind::Waiting, detail));
        }
        effects
    }

    /// A device that is away switches when it is back, so the plan stays as it is for that long.
    fn follow_switch(&mut self, SwitchReport { switched, remaining, failure }: SwitchReport) -> Vec<Effect> {
        if remaining == 0 {
            let pause = |(device, ns): &(String, u64)| format!("{device} paused for {:.1} µs", *ns as f64 / 1e3);
            let pauses: Vec<String> = switched.iter().map(pause).collect();
            vec![self.enter(Stage::Enacted, StepKind::Enacted, pauses.join(", "))]
        } else if self.stage == Stage::Switched {
            Vec::new()
        } else if self.change == Change::Version && !switched.is_empty() {
            let names: Vec<String> = switched.into_iter().map(|(device, _)| device).collect();
            vec![self.enter(Stage::Switched, StepKind::Switched, names.join(", "))]
        } else if let Some(reason) = failure {
            let note = self.enter(Stage::RolledBack(reason.clone()), StepKind::RolledBack, reason);
            vec![note, Effect::Revert, Effect::ReleaseDevices]
        } else {
            Vec::new()
        }
    }
}
