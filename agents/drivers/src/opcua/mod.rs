//! An OPC UA client, and the device's own server.

mod client;
mod nodes;
mod security;
mod server;
mod subscription;
mod variant;

use opcua::types::{ByteString, Guid, NodeId};
use waterbear_field::opcua::{Address, Identifier, Node};

pub(crate) use self::client::Client;
pub(crate) use self::server::Server;
use crate::channel::{Channel, Status};
use crate::line::Failure;

/// The longest message in either direction.
const MAX_MESSAGE: usize = 1 << 20;
/// Enough for that in the smallest chunks that a peer may choose.
const MAX_CHUNKS: usize = 2 * MAX_MESSAGE / 8192;
/// How many changes of one node a server is to keep until they are sent.
const MAX_CHANGES: usize = 4096;

fn refusal(cause: String) -> Failure {
    Failure::Refused(Status::InvalidId, cause)
}

fn address(channel: &Channel) -> Result<&Address, Failure> {
    let waterbear_field::Address::OpcUa(address) = &channel.address else {
        return Err(refusal("its ID is not for OPC UA".to_owned()));
    };
    Ok(address)
}

/// The identifier that an ID gives for a node, if any.
fn given_id(node: &Node) -> Result<Option<NodeId>, Failure> {
    let Some((namespace, identifier)) = node.id.clone() else { return Ok(None) };
    Ok(Some(match identifier {
        Identifier::Number(number) => NodeId::new(namespace, number),
        Identifier::Text(text) => NodeId::new(namespace, text),
        Identifier::Bytes(text) => NodeId::new(namespace, ByteString::from(text.into_bytes())),
        Identifier::Guid(text) => {
            NodeId::new(namespace, text.parse::<Guid>().map_err(|_| refusal(format!("{text} is no GUID")))?)
        }
    }))
}
