//! What a device answers.

use waterbear_model::Diagnostic;
use waterbear_model::xml::escape;

use crate::wire::MAX_LENGTH;

/// The reason codes, with the names that FORTE gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Reason {
    #[error("BAD_PARAMS")]
    BadParameters,
    #[error("NOT_READY")]
    NotReady,
    #[error("UNSUPPORTED_CMD")]
    UnsupportedCommand,
    #[error("UNSUPPORTED_TYPE")]
    UnsupportedType,
    #[error("NO_SUCH_OBJECT")]
    NoSuchObject,
    #[error("INVALID_OBJECT")]
    InvalidObject,
    #[error("INVALID_OPERATION")]
    InvalidOperation,
    #[error("INVALID_STATE")]
    InvalidState,
    #[error("OVERFLOW")]
    Overflow,
    #[error("INVALID_DST")]
    InvalidDestination,
}

/// The client gets the reason. The protocol has no room for the cause, which goes to the log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason}: {cause}")]
pub struct Refusal {
    pub reason: Reason,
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Done,
    Value {
        port: String,
        value: String,
    },
    /// Names and types.
    Blocks(Vec<(String, String)>),
    /// Sources and destinations.
    Connections(Vec<(String, String)>),
    Names(Vec<String>),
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
