//! Carries Raft messages to the other nodes, on a stream to each. Raft itself repeats what is lost here.

use std::collections::BTreeMap;
use std::time::Duration;

use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::sync::{mpsc, watch};
use tokio_stream::Stream;
use tokio_stream::wrappers::ReceiverStream;
use waterbear_membership::{Peers, cause};
use waterbear_proto::DeliverRequest;
use waterbear_proto::raft_client::RaftClient;

use crate::worker::{Context, Job};

/// Messages that may wait for one peer.
const BACKLOG: usize = 256;
const RECONNECT: Duration = Duration::from_millis(50);
const SNAPSHOT_LIMIT: Duration = Duration::from_secs(600);

pub(crate) struct Transport {
    context: Context,
    /// For each peer, the way into its present stream.
    lanes: BTreeMap<u64, watch::Receiver<mpsc::Sender<DeliverRequest>>>,
    pub(crate) lineage: u64,
}

async fn deliver(peers: &Peers, id: u64, messages: impl Stream<Item = DeliverRequest> + Send + 'static) -> bool {
    let Some(link) = peers.view().repository().find(|member| member.node == id).map(|member| peers.link(&member.name))
    else {
        return false;
    };
    let result = RaftClient::new(link).deliver(messages).await;
    result.inspect_err(|status| tracing::debug!("node {id} does not answer: {}", cause(status))).is_ok()
}

impl Transport {
    pub(crate) fn new(context: Context, lineage: u64) -> Transport {
        Transport { context, lanes: BTreeMap::new(), lineage }
    }

    fn lane(&mut self, id: u64) -> &watch::Receiver<mpsc::Sender<DeliverRequest>> {
        self.lanes.entry(id).or_insert_with(|| {
            let ((sender, mut receiver), peers) = (mpsc::channel(BACKLOG), self.context.peers.clone());
            let (current, way) = watch::channel(sender);
            self.context.runtime.spawn(async move {
                loop {
                    tokio::select! { _ = deliver(&peers, id, ReceiverStream::new(receiver)) => {}, () = current.closed() => return }
                    let (sender, next) = mpsc::channel(BACKLOG);
                    current.send_replace(sender);
                    receiver = next;
                    tokio::time::sleep(RECONNECT).await;
                }
            });
            way
        })
    }

    /// Keeps streams open to these nodes and no others, so that an election waits for no connection.
    pub(crate) fn connect(&mut self, nodes: &[u64]) {
        let this_node = self.context.settings.id;
        self.lanes.retain(|id, _| nodes.contains(id));
        nodes.iter().filter(|id| **id != this_node).for_each(|id| _ = self.lane(*id));
    }

    /// A snapshot gets a call of its own, so that it holds up no heartbeat and its outcome is known.
    pub(crate) fn send(&mut self, messages: Vec<Message>) {
        for (bytes, message) in messages.iter().filter_map(|message| Some((message.write_to_bytes().ok()?, message))) {
            let (request, to) = (DeliverRequest { message: bytes, lineage: self.lineage }, message.to);
            if message.msg_type != MessageType::MsgSnapshot {
                let _ = self.lane(to).borrow().try_send(request);
                continue;
            }
            let Context { peers, jobs, runtime, .. } = self.context.clone();
            tracing::info!("node {to} is sent a snapshot");
            runtime.spawn(async move {
                let sent = tokio::time::timeout(SNAPSHOT_LIMIT, deliver(&peers, to, tokio_stream::once(request))).await;
                jobs.send(Job::SnapshotSent(to, sent == Ok(true))).await
            });
        }
    }
}
