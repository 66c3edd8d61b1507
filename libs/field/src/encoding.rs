//! Messages as bytes, for the protocols that leave that open.

use waterbear_st::{Type, Value};

use crate::terminal::Shape;
use crate::{asn1, text};

/// How a message's values are written as bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// The encoding of IEC 61499-1 Annex E, which an ID names as `fbdk[]`.
    Asn1,
    /// One value as text, which an ID names as `raw[]`.
    Text,
}

/// Why bytes could not be read as a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Undecoded {
    /// The bytes end before the message does.
    #[error("a message ends too soon")]
    Incomplete,
    /// The message does not fit the block's ports, for this reason.
    #[error("{0}")]
    Unfit(String),
}

impl Encoding {
    pub(crate) fn carries(self, shape: &Shape) -> Result<(), String> {
        let mut types = shape.sent.iter().chain(&shape.received);
        let (name, unfit) = match self {
            Encoding::Asn1 => ("fbdk", types.find(|ty| !asn1::carries(ty))),
            Encoding::Text if shape.sent.len().max(shape.received.len()) != 1 => {
                return Err("`raw` carries exactly one value".to_owned());
            }
            Encoding::Text => ("raw", types.find(|ty| !text::carries(ty))),
        };
        unfit.map_or(Ok(()), |ty| Err(format!("`{name}` cannot carry {ty}")))
    }

    /// The bytes of a message with these values.
    pub fn encode(self, values: &[Value]) -> Vec<u8> {
        match self {
            Encoding::Asn1 => asn1::encode(values),
            Encoding::Text => values.iter().flat_map(text::encode).collect(),
        }
    }

    /// The first message in a stream, and how many bytes it takes. Text has no end, so it takes all.
    pub fn decode_first(self, bytes: &[u8], types: &[Type]) -> Result<(Vec<Value>, usize), Undecoded> {
        match self {
            Encoding::Asn1 => asn1::decode(bytes, types),
            Encoding::Text => {
                let values = types.iter().map(|ty| text::decode(bytes, ty)).collect::<Result<_, _>>();
                Ok((values.map_err(Undecoded::Unfit)?, bytes.len()))
            }
        }
    }

    /// Reads bytes that are one whole message. A block without data takes any.
    pub fn decode(self, bytes: &[u8], types: &[Type]) -> Result<Vec<Value>, Undecoded> {
        match self.decode_first(bytes, types) {
            _ if types.is_empty() => Ok(Vec::new()),
            Ok((_, used)) if used < bytes.len() => Err(Undecoded::Unfit("a message has too many values".to_owned())),
            decoded => decoded.map(|(values, _)| values),
        }
    }
}
