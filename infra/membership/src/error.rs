//! Why a service's work has failed. gRPC's codes stand for these only where a call arrives or leaves.

use tonic::{Code, Status};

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
    /// The caller may not do this.
    #[error("{0}")]
    Denied(String),
    /// Someone else has written the record first, or has taken the office.
    #[error("{0}")]
    Conflict(String),
    /// A member does not answer, and the same work may succeed later.
    #[error("{0}")]
    Unavailable(String),
    /// A call has failed in another way, which is passed on as it is.
    #[error("{}", .0.message())]
    Call(Status),
}

impl From<Status> for Error {
    fn from(status: Status) -> Error {
        let reason = status.message().to_owned();
        match status.code() {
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

impl From<Error> for Status {
    fn from(error: Error) -> Status {
        match error {
            Error::Invalid(reason) => Status::invalid_argument(reason),
            Error::NotFound(reason) => Status::not_found(reason),
            Error::Refused(reason) => Status::failed_precondition(reason),
            Error::Denied(reason) => Status::permission_denied(reason),
            Error::Conflict(reason) => Status::aborted(reason),
            Error::Unavailable(reason) => Status::unavailable(reason),
            Error::Call(status) => status,
        }
    }
}
