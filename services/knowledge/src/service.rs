//! The repository's gRPC services.

use std::path::Path;
use std::sync::mpsc::{SyncSender, TrySendError};

use protobuf::Message as _;
use tokio::sync::{broadcast, mpsc, oneshot, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status, Streaming};
use waterbear_cluster::Peers;
use waterbear_proto::knowledge_server::Knowledge;
use waterbear_proto::raft_server::Raft;
use waterbear_proto::*;

use crate::node::{Node, Request};
use crate::transport::Transport;

/// Requests that may wait for the Raft thread.
const BACKLOG: usize = 4096;
/// Changes that may wait for one watcher.
const WATCH_BACKLOG: usize = 64;

#[derive(Clone)]
pub struct KnowledgeService {
    requests: SyncSender<Request>,
    role: watch::Receiver<DescribeNodeResponse>,
    changes: broadcast::Sender<WatchResponse>,
}

impl KnowledgeService {
    /// Starts node `id`. The receiver gets the reason if the node stops because its disk has failed.
    pub fn start(
        folder: &Path,
        id: u64,
        peers: &Peers,
    ) -> anyhow::Result<(KnowledgeService, oneshot::Receiver<anyhow::Result<()>>)> {
        let voters = peers.directory.nodes.iter().map(|node| node.id).collect();
        let node = Node::open(folder, id, voters, Transport::new(peers, id))?;
        let ((requests, receiver), (done, stopped)) = (std::sync::mpsc::sync_channel(BACKLOG), oneshot::channel());
        let service = KnowledgeService { requests, role: node.role.subscribe(), changes: node.changes.clone() };
        std::thread::Builder::new().name("raft".to_owned()).spawn(move || done.send(node.run(receiver)))?;
        Ok((service, stopped))
    }

    fn submit(&self, request: Request) -> Result<(), Status> {
        self.requests.try_send(request).map_err(|error| match error {
            TrySendError::Full(_) => Status::unavailable("this node is overloaded"),
            TrySendError::Disconnected(_) => Status::unavailable("this node has stopped"),
        })
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<Result<T, Status>>) -> Request,
    ) -> Result<Response<T>, Status> {
        let (reply, answer) = oneshot::channel();
        self.submit(request(reply))?;
        answer.await.map_err(|_| Status::unavailable("the leader has changed"))?.map(Response::new)
    }
}

#[tonic::async_trait]
impl Knowledge for KnowledgeService {
    type WatchStream = ReceiverStream<Result<WatchResponse, Status>>;

    async fn range(&self, request: tonic::Request<RangeRequest>) -> Result<Response<RangeResponse>, Status> {
        self.ask(|reply| Request::Range(request.into_inner(), reply)).await
    }

    async fn transact(&self, request: tonic::Request<TransactRequest>) -> Result<Response<TransactResponse>, Status> {
        self.ask(|reply| Request::Transact(request.into_inner(), reply)).await
    }

    async fn watch(&self, request: tonic::Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let (prefix, mut role, mut changes) =
            (request.into_inner().prefix, self.role.clone(), self.changes.subscribe());
        if Some(role.borrow_and_update()).is_some_and(|own| own.leader != own.id) {
            return Err(Status::unavailable("this node does not lead"));
        }
        let (sender, receiver) = mpsc::channel(WATCH_BACKLOG);
        tokio::spawn(async move {
            let mut next = Some(WatchResponse::default());
            while next.take().is_none_or(|change| sender.try_send(Ok(change)).is_ok()) {
                let mut change = tokio::select! {
                    change = changes.recv() => match change { Ok(change) => change, Err(_) => return },
                    _ = role.changed() => return,
                    () = sender.closed() => return,
                };
                change.keys.retain(|key| key.starts_with(&prefix));
                next = Some(change).filter(|change| !change.keys.is_empty());
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }

    async fn describe_node(
        &self,
        _: tonic::Request<DescribeNodeRequest>,
    ) -> Result<Response<DescribeNodeResponse>, Status> {
        Ok(Response::new(*self.role.borrow()))
    }
}

#[tonic::async_trait]
impl Raft for KnowledgeService {
    async fn deliver(
        &self,
        request: tonic::Request<Streaming<DeliverRequest>>,
    ) -> Result<Response<DeliverResponse>, Status> {
        let mut requests = request.into_inner();
        while let Some(request) = requests.message().await? {
            let message = raft::eraftpb::Message::parse_from_bytes(&request.message)
                .map_err(|error| Status::invalid_argument(error.to_string()))?;
            self.submit(Request::Step(Box::new(message)))?;
        }
        Ok(Response::new(DeliverResponse {}))
    }
}
