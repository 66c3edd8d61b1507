//! The way back to an earlier configuration. No plan changes both the project and the contracts, so it takes up to three.

/// What the present plan of a rollback is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// To lift the contracts that the earlier configuration does not have.
    Lifting,
    /// To bring back the earlier project.
    Migrating,
    /// To put the contracts of the earlier configuration in force.
    Enforcing,
    /// To put the lifted contracts back, because the migration has not gone ahead.
    Restoring,
    /// The plant is in the earlier configuration.
    Completed,
    /// A plan has not gone ahead.
    Failed,
}

/// How the plan of one stage has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The plan is enacted, or there was nothing for it to change.
    Enacted,
    /// The plan is refused or rolled back.
    Refused,
}

impl Stage {
    /// The stage with which a rollback begins.
    pub fn first(changes_project: bool) -> Stage {
        if changes_project { Stage::Lifting } else { Stage::Enforcing }
    }

    /// Whether the rollback has ended.
    pub fn is_final(self) -> bool {
        matches!(self, Stage::Completed | Stage::Failed)
    }
}

/// The stage that follows when the plan of this one has ended.
pub fn decide(stage: Stage, event: Event) -> Stage {
    match (stage, event) {
        (Stage::Lifting, Event::Enacted) => Stage::Migrating,
        (Stage::Migrating, Event::Enacted) => Stage::Enforcing,
        (Stage::Migrating, Event::Refused) => Stage::Restoring,
        (Stage::Enforcing, Event::Enacted) | (Stage::Completed, _) => Stage::Completed,
        (Stage::Lifting | Stage::Enforcing, Event::Refused) | (Stage::Restoring | Stage::Failed, _) => Stage::Failed,
    }
}
