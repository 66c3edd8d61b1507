//! Between wire types and the types that decisions are made on, where every service needs that.

use waterbear_adaptation::StepKind;
use waterbear_adaptation::vote::RefusalKind;

use crate::{Refusal, Step};

impl Step {
    /// Whether the step is of this kind.
    pub fn is(&self, kind: StepKind) -> bool {
        self.name == kind.name()
    }
}

impl From<RefusalKind> for Refusal {
    fn from(kind: RefusalKind) -> Refusal {
        match kind {
            RefusalKind::Outdated => Refusal::Outdated,
            RefusalKind::NotValid => Refusal::NotValid,
            RefusalKind::Unanswered => Refusal::Unanswered,
            RefusalKind::Vetoed => Refusal::Vetoed,
            RefusalKind::Rejected => Refusal::Rejected,
        }
    }
}

/// A refusal without a kind, or with one that this version does not know, counts as one that may pass later.
impl From<Refusal> for RefusalKind {
    fn from(refusal: Refusal) -> RefusalKind {
        match refusal {
            Refusal::Outdated => RefusalKind::Outdated,
            Refusal::NotValid => RefusalKind::NotValid,
            Refusal::Unanswered | Refusal::None => RefusalKind::Unanswered,
            Refusal::Vetoed => RefusalKind::Vetoed,
            Refusal::Rejected => RefusalKind::Rejected,
        }
    }
}
