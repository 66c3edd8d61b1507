//! Which of a plant's unfinished work goes first.
//!
//! Every commit outdates all other plans and searches. So violations and operators wait for nothing but a switch that is
//! under way, and work that nobody has asked for waits for them. A prepared fix does not ask at all.

use std::time::Duration;

use crate::identifiers::{IncidentId, PlanId};
use crate::plan::{Change, Stage};

/// Work that has taken no step for this long is a long search, or waits for a device. Others then go on beside it.
const BRIEF: Duration = Duration::from_secs(2);
/// For how long a migration counts as being under way.
const MIGRATION_TIME: Duration = Duration::from_secs(10);

/// For whose sake a plan is made, or a search is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A violated goal, or the loss or return of a device.
    Violation(IncidentId),
    /// An operator's request.
    Operator,
    /// A violation that the model foresees, or that an armed fix has prevented.
    Risk(IncidentId),
    /// The arming of a fix, or the lifting of a contract whose fault has cleared.
    Relief,
}

impl Origin {
    /// Whether the plant or a person is waiting.
    pub fn is_urgent(self) -> bool {
        matches!(self, Origin::Violation(_) | Origin::Operator)
    }
}

/// What a piece of unfinished work is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Activity {
    /// An open incident that looks for strategies.
    Search,
    /// An open incident that waits for its plan, or for the time to try another.
    Wait,
    /// A plan at this stage.
    Plan(PlanId, Change, Stage),
    /// A rollback, which takes several plans in a row.
    Rollback,
}

/// One piece of unfinished work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// For whose sake the work is done.
    pub origin: Origin,
    /// What the work is.
    pub activity: Activity,
    /// The time since the work's last step.
    pub age: Duration,
}

impl Entry {
    /// Until the devices have switched, their state cannot be read for the new configuration.
    fn is_switching(&self) -> bool {
        match self.activity {
            Activity::Plan(_, Change::Contracts, Stage::Committed) => self.age < BRIEF,
            Activity::Plan(_, Change::Version, Stage::Committed | Stage::Switched) => self.age < MIGRATION_TIME,
            _ => false,
        }
    }

    /// Whether work that is not urgent waits for this. `plan` is that work's number if it is a plan.
    fn goes_before(&self, plan: Option<PlanId>) -> bool {
        match &self.activity {
            Activity::Search => self.origin.is_urgent(),
            Activity::Wait | Activity::Plan(_, _, Stage::Committed | Stage::Switched) => false,
            Activity::Plan(id, ..) => self.origin.is_urgent() || plan.is_none_or(|plan| *id < plan),
            Activity::Rollback => true,
        }
    }
}

/// Whether a search or a vote for this origin may begin. `plan` is the number of the plan that is to be voted on.
pub fn admits(agenda: &[Entry], origin: Origin, plan: Option<PlanId>) -> bool {
    !agenda.iter().any(|entry| entry.is_switching() || !origin.is_urgent() && entry.goes_before(plan))
}

/// Whether the configuration is likely to last, so that goals can be assessed and strategies prepared for it.
pub fn is_quiet(agenda: &[Entry]) -> bool {
    !agenda.iter().any(|entry| match entry.activity {
        Activity::Plan(_, _, Stage::Proposed | Stage::Certified) | Activity::Rollback => true,
        _ => entry.is_switching() || entry.age < BRIEF,
    })
}
