//! Why a service's work has failed. gRPC's codes stand for these only where a call arrives or leaves.

use tonic::{Code, Status};
use waterbear_platform::SearchError;

/// A failure, with its reason in words.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// What was asked for is wrong in itself, and will never work.
    #[error("{0}")]
    Invalid(String),
    /// The record, plant or contract that was named is not there.
    #[error("{0}")]
    NotFound(String),
    /// What was asked for does not fit the present state.
    #[error("{0}")]
    Refused(String),
    /// The port that was named is on another device.
    #[error("{port} is on {device}")]
    Elsewhere {
        /// The port's name.
        port: String,
        /// The device to ask in its place.
        device: String,
    },
    /// The caller may not do this.
    #[error("{0}")]
    Denied(String),
    /// Someone else has written the record first, or has taken the office.
    #[error("{0}")]
    Conflict(String),
    /// A member does not answer, and the same work may succeed later.
    #[error("{0}")]
    Unavailable(String),
    /// The name or address that was asked for is taken.
    #[error("{0}")]
    Taken(String),
    /// A stated limit has been reached.
    #[error("{0}")]
    Full(String),
    /// The work has begun, and has not ended in time.
    #[error("{0}")]
    Late(String),
    /// The changes that a watch asks for are no longer kept.
    #[error("{0}")]
    Forgotten(String),
    /// Something that should work has failed, such as a disk.
    #[error("{0}")]
    Broken(String),
    /// A call has failed in another way, which is passed on as it is.
    #[error("{}", .0.message())]
    Call(Status),
}

impl From<Status> for Error {
    fn from(status: Status) -> Error {
        let reason = status.message().to_owned();
        match status.code() {
            _ if !status.details().is_empty() => Error::Call(status),
            Code::InvalidArgument => Error::Invalid(reason),
            Code::NotFound => Error::NotFound(reason),
            Code::FailedPrecondition => Error::Refused(reason),
            Code::PermissionDenied => Error::Denied(reason),
            Code::Aborted => Error::Conflict(reason),
            Code::Unavailable => Error::Unavailable(reason),
            _ => Error::Call(status),
        }
    }
}

impl From<SearchError> for Error {
    fn from(error: SearchError) -> Error {
        match error {
            SearchError::NoThread(_) => Error::Unavailable(error.to_string()),
            SearchError::Panicked => Error::Broken(error.to_string()),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Status {
        match error {
            Error::Invalid(reason) => Status::invalid_argument(reason),
            Error::NotFound(reason) => Status::not_found(reason),
            Error::Refused(reason) => Status::failed_precondition(reason),
            Error::Elsewhere { ref device, .. } => {
                Status::with_details(Code::FailedPrecondition, error.to_string(), device.clone().into())
            }
            Error::Denied(reason) => Status::permission_denied(reason),
            Error::Conflict(reason) => Status::aborted(reason),
            Error::Unavailable(reason) => Status::unavailable(reason),
            Error::Taken(reason) => Status::already_exists(reason),
            Error::Full(reason) => Status::resource_exhausted(reason),
            Error::Late(reason) => Status::deadline_exceeded(reason),
            Error::Forgotten(reason) => Status::out_of_range(reason),
            Error::Broken(reason) => Status::internal(reason),
            Error::Call(status) => status,
        }
    }
}

impl Error {
    /// The same failure, with some words before its reason.
    pub fn after(self, context: &str) -> Error {
        let status = Status::from(self);
        Status::new(status.code(), format!("{context}: {}", status.message())).into()
    }
}
