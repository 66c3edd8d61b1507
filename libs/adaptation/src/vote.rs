//! The two votes on a plan, and the reasons for which a plan is refused. Signatures have been checked by then.

/// Who votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A validator. A majority of them must be in favour.
    Validator,
    /// A device. All that the plan changes must be in favour.
    Device,
}

/// What one voter has said about a plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ballot {
    /// The voter is in favour.
    Valid,
    /// The voter is against the plan, for this reason.
    Invalid(String),
    /// A validator cannot tell, or a device cannot take the plan on now, for this reason.
    Unknown(String),
    /// No vote has arrived.
    Missing,
    /// The vote in the voter's name does not have its signature on this plan.
    Forged,
}

/// The kind of reason for which a plan is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// Another plan was committed first.
    Outdated,
    /// The validators have found the plan invalid, or could not tell.
    NotValid,
    /// Too few genuine votes have arrived. The same plan may pass later.
    Unanswered,
    /// A device has voted against the plan.
    Vetoed,
    /// A person has turned the plan down.
    Rejected,
}

/// Why a plan does not go ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The kind, by which programs decide.
    pub kind: RefusalKind,
    /// The reason in words, for people.
    pub reason: String,
}

impl RefusalKind {
    /// A refusal of this kind.
    pub fn because(self, reason: impl Into<String>) -> Refusal {
        Refusal { kind: self, reason: reason.into() }
    }
}

/// The ballots of all who may vote on one plan.
#[derive(Clone, Debug)]
pub struct Count {
    /// Who the voters are.
    pub role: Role,
    /// Each voter's name and ballot.
    pub ballots: Vec<(String, Ballot)>,
}

impl Count {
    fn needed(&self) -> usize {
        match self.role {
            Role::Validator => self.ballots.len() / 2 + 1,
            Role::Device => self.ballots.len(),
        }
    }

    fn in_favour(&self) -> usize {
        self.ballots.iter().filter(|(_, ballot)| *ballot == Ballot::Valid).count()
    }

    /// Whether the voter may yet be in favour. A device that is not ready has nothing against the plan.
    fn is_open(&self, ballot: &Ballot) -> bool {
        matches!((self.role, ballot), (_, Ballot::Missing | Ballot::Forged) | (Role::Device, Ballot::Unknown(_)))
    }

    /// Whether enough voters are in favour.
    pub fn passed(&self) -> bool {
        self.in_favour() >= self.needed()
    }

    /// Whether no vote that is still missing can change the outcome.
    pub fn settled(&self) -> bool {
        let open = self.ballots.iter().filter(|(_, ballot)| self.is_open(ballot)).count();
        self.passed() || self.in_favour() + open < self.needed()
    }

    fn objection(&self, (voter, ballot): &(String, Ballot)) -> Option<String> {
        Some(match (self.role, ballot) {
            (_, Ballot::Valid) => return None,
            (Role::Device, Ballot::Invalid(reason)) => format!("{voter} vetoes it: {reason}"),
            (Role::Device, Ballot::Unknown(reason)) => format!("{voter} is not ready: {reason}"),
            (Role::Validator, Ballot::Invalid(reason)) => reason.clone(),
            (Role::Validator, Ballot::Unknown(reason)) => format!("it could not be verified: {reason}"),
            (_, Ballot::Missing) => format!("{voter} did not answer"),
            (_, Ballot::Forged) => format!("the vote in the name of {voter} has a forged signature"),
        })
    }

    /// The count in words if the plan has passed, and otherwise its refusal.
    pub fn outcome(&self) -> Result<String, Refusal> {
        let (voters, lack, kind) = match self.role {
            Role::Validator => ("validators", "no majority", RefusalKind::NotValid),
            Role::Device => ("devices", "not unanimous", RefusalKind::Vetoed),
        };
        let count = format!("{} of {} {voters} in favour", self.in_favour(), self.ballots.len());
        if self.passed() {
            return Ok(count);
        }
        let (open, cast): (Vec<_>, Vec<_>) = self.ballots.iter().partition(|(_, ballot)| self.is_open(ballot));
        let mut reasons: Vec<String> = cast.into_iter().chain(open).filter_map(|vote| self.objection(vote)).collect();
        reasons.dedup();
        let kind = if self.settled() { kind } else { RefusalKind::Unanswered };
        Err(kind.because(format!("{} ({lack}: {count})", reasons.join("; "))))
    }
}
