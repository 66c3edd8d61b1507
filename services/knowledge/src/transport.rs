//! Carries Raft messages to the other nodes. Raft itself repeats what is lost here.

use std::collections::HashMap;
use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::Message;
use tokio::sync::mpsc;
use waterbear_cluster::{Peers, within};
use waterbear_proto::DeliverRequest;
use waterbear_proto::raft_client::RaftClient;

/// Messages that may wait for one peer.
const BACKLOG: usize = 256;
const BATCH: usize = 16;
const CALL_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Transport(HashMap<u64, mpsc::Sender<Vec<u8>>>);

impl Transport {
    pub(crate) fn new(peers: &Peers, own: u64) -> Transport {
        let connect = |node: &waterbear_cluster::Node| {
            let (sender, mut receiver) = mpsc::channel(BACKLOG);
            let (mut client, id) = (RaftClient::new(peers.link(&node.address)), node.id);
            tokio::spawn(async move {
                let mut messages = Vec::new();
                while receiver.recv_many(&mut messages, BATCH).await > 0 {
                    if let Err(status) =
                        within(CALL_LIMIT, client.deliver(DeliverRequest { messages: std::mem::take(&mut messages) }))
                            .await
                    {
                        tracing::debug!("node {id} does not answer: {}", status.message());
                    }
                }
            });
            (id, sender)
        };
        Transport(peers.directory.nodes.iter().filter(|node| node.id != own).map(connect).collect())
    }

    pub(crate) fn send(&self, messages: Vec<Message>) {
        for message in messages {
            if let (Some(peer), Ok(bytes)) = (self.0.get(&message.to), message.write_to_bytes()) {
                let _ = peer.try_send(bytes);
            }
        }
    }
}
