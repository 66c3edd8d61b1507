//! What a device answers.

use waterbear_model::Diagnostic;
use waterbear_model::xml::escape;

use crate::wire::MAX_LENGTH;

/// The reason codes, with the names that FORTE gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    /// The request lacks an attribute, or has a malformed name or value.
    #[error("BAD_PARAMS")]
    BadParameters,
    /// The device's engine does not answer.
    #[error("NOT_READY")]
    NotReady,
    /// The action is unknown, or the addressee does not take it.
    #[error("UNSUPPORTED_CMD")]
    UnsupportedCommand,
    /// The type is unknown, has errors or cannot be run.
    #[error("UNSUPPORTED_TYPE")]
    UnsupportedType,
    /// The request names a resource, block, port, connection or watch that does not exist.
    #[error("NO_SUCH_OBJECT")]
    NoSuchObject,
    /// The request is malformed, its action does not apply to its object, or the program could not be built.
    #[error("INVALID_OBJECT")]
    InvalidObject,
    /// The ports cannot be connected, or the device is read-only.
    #[error("INVALID_OPERATION")]
    InvalidOperation,
    /// The object is already there, or is in a state that does not allow the request.
    #[error("INVALID_STATE")]
    InvalidState,
    /// A limit of the device or of the protocol is exceeded.
    #[error("OVERFLOW")]
    Overflow,
    /// The request is addressed to a resource that does not exist.
    #[error("INVALID_DST")]
    InvalidDestination,
}

/// Why a request was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {cause}")]
pub struct Refusal {
    /// The reason code, which the client gets.
    pub reason: Reason,
    /// The cause in words. The protocol has no room for it, so it goes to the log.
    pub cause: String,
}

impl Reason {
    pub(crate) fn because(self, cause: impl Into<String>) -> Refusal {
        Refusal { reason: self, cause: cause.into() }
    }

    pub(crate) fn given(self, problem: &Diagnostic) -> Refusal {
        let place = if problem.at.file.is_empty() { String::new() } else { format!("{}: ", problem.at) };
        self.because(format!("{place}{}", problem.message))
    }
}

/// What a device answers to a request that it has carried out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// The request is done, and there is nothing more to tell.
    Done,
    /// The value of a port that was read.
    Value {
        /// The port's name, as the request gave it.
        port: String,
        /// The port's value, as text.
        value: String,
    },
    /// The name and the type of each block or resource.
    Blocks(Vec<(String, String)>),
    /// The source and the destination of each connection.
    Connections(Vec<(String, String)>),
    /// The names of some types.
    Names(Vec<String>),
    /// The state of a block or a resource, such as `RUNNING`.
    Status(String),
    /// The XML of some watches.
    Watches(String),
}

impl Reply {
    fn body(&self) -> String {
        let connection =
            |from: &str, to: &str| format!("<Connection Source=\"{}\" Destination=\"{}\" />", escape(from), escape(to));
        let list = |name: &str, items: String| format!("<{name}>{items}</{name}>");
        let block = |(name, ty): &(String, String)| format!("<FB name=\"{}\" type=\"{}\"/>", escape(name), escape(ty));
        match self {
            Reply::Done => String::new(),
            Reply::Value { port, value } => connection(port, value),
            Reply::Blocks(blocks) => list("FBList", blocks.iter().map(block).collect()),
            Reply::Connections(all) => {
                list("EndpointList", all.iter().map(|(from, to)| connection(from, to)).collect())
            }
            Reply::Names(names) => list("NameList", escape(&names.join(", "))),
            Reply::Status(status) => format!("<FBStatus Status=\"{status}\" />"),
            Reply::Watches(watches) => list("Watches", watches.clone()),
        }
    }

    /// The response to the request of this ID, unless it is too long to send.
    pub(crate) fn response(&self, id: &str) -> Result<String, Refusal> {
        let response = match self {
            Reply::Done => format!("<Response ID=\"{}\" />", escape(id)),
            _ => format!("<Response ID=\"{}\">{}</Response>", escape(id), self.body()),
        };
        match response.len() {
            ..=MAX_LENGTH => Ok(response),
            length => Err(Reason::Overflow.because(format!("a reply holds {MAX_LENGTH} bytes, not {length}"))),
        }
    }
}

impl Refusal {
    pub(crate) fn response(&self, id: &str) -> String {
        format!("<Response ID=\"{}\" Reason=\"{}\" />", escape(id), self.reason)
    }
}
