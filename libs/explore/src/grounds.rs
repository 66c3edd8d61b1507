//! Verdicts, what they rest on, and what can stand in the way of one.

use std::fmt;

use waterbear_engine::Boundary;

/// The answer of a check or a review.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// What was asked holds.
    Valid,
    /// What was asked does not hold.
    Invalid,
    /// The question could not be settled.
    Unknown,
}

/// Something that a proof takes for granted.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Assumption {
    /// The manifest's `[[assume]]` of this name.
    Stated(String),
    /// The manifest says that only equipment sends events.
    OnlyEquipment,
    /// These inputs have no connection, and keep their initial values.
    Constant(String),
    /// These output pins are open and their links are up, and the equipment takes their values in the order of
    /// sampling.
    Written(String),
    /// The peers of these clients answer each request once, and send nothing unasked.
    Answered(String),
    /// These subscribers get all that the project's publishers send across the network, in order, and nothing else.
    Joined(String),
    /// These blocks cannot be run, and are taken as environment: they may send any of their events, with any values.
    Environment(String),
    /// Timers fire when they are due, and a chain is short beside their durations.
    Timing,
    /// At most so many messages or confirmations are under way in one place when more are sent.
    Backlog(usize),
    /// These devices keep nothing over a restart, and none of them restarts while the others run.
    NoLoneRestart(String),
    /// The numbers from outside that were tried stand for all. This is only said of faults that are foreseen.
    Samples,
    /// The plant is too large to be searched to its end for a stop of production. The part that was searched has none.
    Progress,
    /// The switch finds the plant in a state that it could also be in if the new contracts had been there from its start.
    Switch,
}

impl Assumption {
    /// A word that names the kind of assumption, for programs to read.
    pub fn kind(&self) -> &'static str {
        match self {
            Assumption::Stated(_) => "stated",
            Assumption::OnlyEquipment => Boundary::ONLY_EQUIPMENT,
            Assumption::Constant(_) => "constant",
            Assumption::Written(_) => Boundary::WRITTEN,
            Assumption::Answered(_) => "answered",
            Assumption::Joined(_) => "joined",
            Assumption::Environment(_) => "environment",
            Assumption::Timing => "timing",
            Assumption::Backlog(_) => "backlog",
            Assumption::NoLoneRestart(_) => "no-lone-restart",
            Assumption::Samples => "samples",
            Assumption::Progress => "progress",
            Assumption::Switch => "switch",
        }
    }

    /// The names that the assumption is about. The text is empty if there are none.
    pub fn subject(&self) -> &str {
        match self {
            Assumption::Stated(names) | Assumption::Constant(names) | Assumption::NoLoneRestart(names) => names,
            Assumption::Written(names) | Assumption::Answered(names) | Assumption::Joined(names) => names,
            Assumption::Environment(names) => names,
            _ => "",
        }
    }
}

impl fmt::Display for Assumption {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Assumption::Stated(name) => write!(out, "assumption {name} is kept"),
            Assumption::OnlyEquipment => write!(out, "only equipment sends events"),
            Assumption::Constant(names) => write!(out, "nothing changes {names}, which nothing is connected to"),
            Assumption::Written(names) => write!(out, "the equipment gets each value of {names}, in order"),
            Assumption::Answered(names) => {
                write!(out, "each request of {names} gets one answer, and none comes unasked")
            }
            Assumption::Joined(names) => write!(out, "the messages to {names} are the project's own, and none is lost"),
            Assumption::Environment(names) => write!(out, "the environment stands in for {names}"),
            Assumption::Timing => write!(out, "timers fire on time"),
            Assumption::Backlog(most) => write!(out, "no more than {most} messages or confirmations pile up"),
            Assumption::NoLoneRestart(names) => write!(out, "none of {names} restarts alone"),
            Assumption::Samples => write!(out, "the numbers that were tried stand for all"),
            Assumption::Progress => write!(out, "it does not stop production, which could be checked only in part"),
            Assumption::Switch => {
                write!(out, "the switch finds the plant in a state that the contract would have allowed")
            }
        }
    }
}

/// Why there is no verdict.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// The search has reached its limit of this many states.
    #[error("the search stopped at its limit, after {0} states")]
    States(usize),
    /// The search has reached its limit of this many bytes.
    #[error("the search stopped at its limit of {} MiB", .0 >> 20)]
    Memory(usize),
    /// The search's watch has ended it, for this reason.
    #[error("{0}")]
    Stopped(String),
    /// An event chain does not end within this many events.
    #[error("an event chain does not end within {0} events")]
    EndlessChain(u64),
    /// An event chain overflows the queue.
    #[error("an event chain overflows the queue")]
    Overflow,
    /// The outcome depends on a value from the environment, and those that were tried do not stand for all.
    #[error("the outcome depends on {port}, which the environment can set to any {ty}")]
    Number {
        /// The full name of the port that gets the value.
        port: String,
        /// The name of the port's type.
        ty: String,
    },
    /// The outcome depends on the time that this block reads.
    #[error("the outcome depends on the time that {0} reads")]
    Clock(String),
    /// Messages or confirmations can pile up, and the outcome may depend on how many do.
    #[error("messages or confirmations can pile up, and the outcome may depend on how many do")]
    Backlog,
    /// The check fails once data is abstracted, by a run that the plant may not be able to make.
    #[error("it fails once data is abstracted, by a run that the plant may not be able to make")]
    Abstraction,
    /// This output pin can get an event while it is not enabled, so that its equipment has another value than the pin.
    #[error(
        "{0} can get an event while its QI is FALSE or it has had no INIT, and the equipment then has another value than the pin"
    )]
    Inhibited(String),
    /// Something else that the model does not have.
    #[error("{0}")]
    Unsupported(String),
}

impl Obstacle {
    /// A word that names the kind of obstacle, for programs to read.
    pub fn kind(&self) -> &'static str {
        match self {
            Obstacle::States(_) => "states",
            Obstacle::Memory(_) => "memory",
            Obstacle::Stopped(_) => "stopped",
            Obstacle::EndlessChain(_) => "endless-chain",
            Obstacle::Overflow => "overflow",
            Obstacle::Number { .. } => "number",
            Obstacle::Clock(_) => "clock",
            Obstacle::Backlog => "backlog",
            Obstacle::Abstraction => "abstraction",
            Obstacle::Inhibited(_) => "inhibited",
            Obstacle::Unsupported(_) => "unsupported",
        }
    }

    /// Whether a device would give up on a chain.
    pub fn is_runaway(&self) -> bool {
        matches!(self, Obstacle::EndlessChain(_) | Obstacle::Overflow)
    }
}

impl From<String> for Obstacle {
    fn from(reason: String) -> Obstacle {
        Obstacle::Unsupported(reason)
    }
}

impl From<&str> for Obstacle {
    fn from(reason: &str) -> Obstacle {
        Obstacle::Unsupported(reason.to_owned())
    }
}

impl From<Obstacle> for String {
    fn from(obstacle: Obstacle) -> String {
        obstacle.to_string()
    }
}

/// The first few of some names, if there are any.
pub fn listed(mut names: impl Iterator<Item = String>) -> Option<String> {
    const NAMED: usize = 5;
    let first = Some(names.by_ref().take(NAMED).collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty())?;
    Some(match names.count() {
        0 => first,
        more => format!("{first} and {more} more"),
    })
}
