//! Carries Raft messages to the other nodes, on a stream to each. Raft itself repeats what is lost here.

use std::collections::HashMap;
use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::Message;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use waterbear_cluster::{Link, Peers};
use waterbear_proto::DeliverRequest;
use waterbear_proto::raft_client::RaftClient;

/// Messages that may wait for one peer.
const BACKLOG: usize = 256;
const RECONNECT: Duration = Duration::from_millis(50);

/// For each peer, the way into its present stream.
pub(crate) struct Transport(HashMap<u64, watch::Receiver<mpsc::Sender<DeliverRequest>>>);

fn connect(link: Link, id: u64) -> watch::Receiver<mpsc::Sender<DeliverRequest>> {
    let (sender, mut receiver) = mpsc::channel(BACKLOG);
    let (current, way) = watch::channel(sender);
    tokio::spawn(async move {
        while !current.is_closed() {
            if let Err(status) = RaftClient::new(link.clone()).deliver(ReceiverStream::new(receiver)).await {
                tracing::debug!("node {id} does not answer: {}", status.message());
            }
            let (sender, next) = mpsc::channel(BACKLOG);
            current.send_replace(sender);
            receiver = next;
            tokio::time::sleep(RECONNECT).await;
        }
    });
    way
}

impl Transport {
    pub(crate) fn new(peers: &Peers, own: u64) -> Transport {
        let others = peers.directory.nodes.iter().filter(|node| node.id != own);
        Transport(others.map(|node| (node.id, connect(peers.link(&node.address), node.id))).collect())
    }

    pub(crate) fn send(&self, messages: Vec<Message>) {
        for message in messages {
            if let (Some(peer), Ok(bytes)) = (self.0.get(&message.to), message.write_to_bytes()) {
                let _ = peer.borrow().try_send(DeliverRequest { message: bytes });
            }
        }
    }
}
