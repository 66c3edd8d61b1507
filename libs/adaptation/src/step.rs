//! The steps in the history of an incident or a plan.

/// What has happened in one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    /// A monitor or the manager has noticed the incident.
    Detected,
    /// The incident has been filed.
    Reported,
    /// The model has shown that a goal can be violated.
    Foreseen,
    /// A prepared strategy has been taken.
    Selected,
    /// The generators have made strategies.
    Generated,
    /// The plan has been filed.
    Proposed,
    /// A majority of the validators has voted for the plan.
    Certified,
    /// The plan needs a person's approval.
    Waiting,
    /// A person has approved the plan.
    Approved,
    /// Every device has voted for the plan, and its configuration is the plant's.
    Committed,
    /// Some devices run the plan's version, so that the others must follow.
    Switched,
    /// Every device runs the plan's configuration.
    Enacted,
    /// The plan or the strategy has been turned down.
    Refused,
    /// The plan's migration has failed, and the old version runs on.
    RolledBack,
    /// The fix has been worked out that an observed goal would have got.
    Advised,
    /// The incident is over.
    Resolved,
    /// Nothing mends the incident in this configuration.
    Unresolved,
}

impl StepKind {
    /// The name under which a step of this kind is stored and shown.
    pub fn name(self) -> &'static str {
        match self {
            StepKind::Detected => "detected",
            StepKind::Reported => "reported",
            StepKind::Foreseen => "foreseen",
            StepKind::Selected => "selected",
            StepKind::Generated => "generated",
            StepKind::Proposed => "proposed",
            StepKind::Certified => "certified",
            StepKind::Waiting => "waiting",
            StepKind::Approved => "approved",
            StepKind::Committed => "committed",
            StepKind::Switched => "switched",
            StepKind::Enacted => "enacted",
            StepKind::Refused => "refused",
            StepKind::RolledBack => "rolled back",
            StepKind::Advised => "advised",
            StepKind::Resolved => "resolved",
            StepKind::Unresolved => "unresolved",
        }
    }
}
