//! Why a device votes against a plan.

use waterbear_membership::Error;
use waterbear_model::Diagnostics;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Veto {
    #[error("it names no configurations")]
    Empty,
    #[error("it starts from an outdated configuration, not from the one that runs here")]
    Outdated,
    #[error("it changes both the project and the contracts")]
    TwoChanges,
    #[error("its certificate does not hold: {0}")]
    Uncertified(String),
    #[error("the enforcers synthesised here differ from the plan's")]
    OtherEnforcers,
    #[error("it has room for {limit} {what}, and the plan needs {needed}")]
    NoRoom { what: &'static str, limit: usize, needed: usize },
    /// Its contracts or its migration do not compile here.
    #[error("{0}")]
    Unfit(Diagnostics),
    #[error("its drivers cannot start: {0}")]
    NoDrivers(std::io::Error),
    #[error("it has no checkpoint of {block} from {device}")]
    NoCheckpoint { block: String, device: String },
    /// The device could not do the work of preparing.
    #[error("{0}")]
    Failed(#[from] Error),
}

impl From<Veto> for Error {
    fn from(veto: Veto) -> Error {
        match veto {
            // The device's roster may be behind the manager's.
            Veto::Uncertified(_) => Error::Unavailable(veto.to_string()),
            _ => Error::Refused(veto.to_string()),
        }
    }
}
