//! The repository's gRPC services, and which keys each role may read and write.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::mpsc::TrySendError;
use std::time::Duration;

use protobuf::Message as _;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::Stream;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use waterbear_membership::{AuditWriter, Caller, Keys, Peers, View, has_role, is_node, roster_wait};
use waterbear_platform::Jobs;
use waterbear_proto::knowledge_server::Knowledge;
use waterbear_proto::raft_server::Raft;
use waterbear_proto::*;

use crate::ledger::{Backup, Ledger};
use crate::queries::Query;
use crate::store::RECEIPT_KEYS;
use crate::worker::{Context, Job, NodeWorker, Reply, Settings};

/// Requests that may wait for the Raft thread.
const BACKLOG: usize = 4096;
const HAND_OVER_TIME: Duration = Duration::from_secs(1);
const HAND_OVER_POLL: Duration = Duration::from_millis(10);
const CHUNK_BYTES: usize = 1 << 20;
const MAX_KEY_BYTES: usize = 4096;
const MAX_NOTE_BYTES: usize = 4096;
const MAX_ID_BYTES: usize = 32;

/// One node of the replicated repository, with its gRPC services.
#[derive(Clone)]
pub struct KnowledgeService {
    jobs: Jobs<Job>,
    peers: Peers,
    audit_writer: AuditWriter,
}

/// A project's name is its hash, so whoever has the name was meant to have the project.
fn check_read(Caller { member, .. }: &Caller, key: &str, prefix: bool) -> Result<(), Status> {
    let allowed = has_role(member, &[MemberRole::Knowledge])
        || (!prefix && key.starts_with(Keys::PROJECTS))
        || (is_node(member) && (key.starts_with(Keys::PLANTS) || (!prefix && key == Keys::ROSTER)))
        || key.starts_with(Keys::new(&member.plant).plant());
    if allowed { Ok(()) } else { Err(Status::permission_denied(format!("{} may not read {key}", member.name))) }
}

fn check_write(Caller { member, .. }: &Caller, Write { key, value }: &Write) -> Result<(), Status> {
    let reserved = key.starts_with(RECEIPT_KEYS) || (key.starts_with(Keys::AUDIT) && value.is_some());
    if key.len() > MAX_KEY_BYTES {
        Err(Status::invalid_argument(format!("a key may have {MAX_KEY_BYTES} bytes")))
    } else if reserved || (key.starts_with(Keys::CLUSTER) && !has_role(member, &[MemberRole::Knowledge])) {
        Err(Status::permission_denied(format!("{} may not write {key}", member.name)))
    } else {
        Ok(())
    }
}

impl KnowledgeService {
    /// Opens the node's files and starts its thread. The receiver gets the reason if the node stops for good.
    pub fn start(
        settings: Settings,
        peers: &Peers,
        audit_writer: AuditWriter,
    ) -> anyhow::Result<(KnowledgeService, oneshot::Receiver<anyhow::Error>)> {
        let (settings, runtime, (fatal, stopped)) =
            (Arc::new(settings), tokio::runtime::Handle::current(), oneshot::channel());
        let ledger = Ledger::open(&settings)?;
        let worker = |jobs: &Jobs<Job>| {
            NodeWorker::new(Context { settings, peers: peers.clone(), runtime, jobs: jobs.clone() }, ledger, fatal)
        };
        let jobs = Jobs::start(("raft", Default::default()), BACKLOG, worker)?;
        Ok((KnowledgeService { jobs, peers: peers.clone(), audit_writer }, stopped))
    }

    /// Returns what the node knows of itself and of the repository.
    pub async fn describe(&self) -> Result<DescribeNodeResponse, Status> {
        self.ask(Job::Describe).await
    }

    /// Lets another node lead if this one does. Returns once another node leads, or none will soon.
    pub async fn hand_over(&self) {
        let (deadline, _) = (Instant::now() + HAND_OVER_TIME, self.submit(Job::HandOver));
        while Instant::now() < deadline
            && self.describe().await.is_ok_and(|node| node.leader == node.id && node.voters.len() > 1)
        {
            sleep(HAND_OVER_POLL).await;
        }
    }

    /// Stops the node, and returns once its files are closed.
    pub async fn stop(&self) {
        let _ = self.ask(Job::Stop).await;
    }

    fn submit(&self, job: Job) -> Result<(), Status> {
        self.jobs.try_send(job).map_err(|error| match error {
            TrySendError::Full(_) => Status::unavailable("this node is overloaded"),
            TrySendError::Disconnected(_) => Status::unavailable("this node has stopped"),
        })
    }

    async fn ask<T>(&self, job: impl FnOnce(Reply<T>) -> Job) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.submit(job(reply))?;
        Ok(answer.await.map_err(|_| Status::unavailable("the leader has changed"))??)
    }

    async fn query<T>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Result<Response<T>, Status> {
        self.ask(|reply| Job::Query(query(reply))).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Knowledge for KnowledgeService {
    type WatchStream = ReceiverStream<Result<WatchResponse, Status>>;

    type ExportStream = Pin<Box<dyn Stream<Item = Result<Chunk, Status>> + Send>>;

    async fn range(&self, request: Request<RangeRequest>) -> Result<Response<RangeResponse>, Status> {
        check_read(&Caller::of(&request)?, &request.get_ref().key, request.get_ref().prefix)?;
        self.query(|reply| Query::Range(request.into_inner(), reply)).await
    }

    async fn transact(&self, request: Request<TransactRequest>) -> Result<Response<TransactResponse>, Status> {
        let (caller, mut request) = (Caller::of(&request)?, request.into_inner());
        request.notes.iter_mut().for_each(|note| caller.name().clone_into(&mut note.recorder));
        request.writes.iter().try_for_each(|write| check_write(&caller, write))?;
        if request.request_id.len() > MAX_ID_BYTES {
            return Err(Status::invalid_argument(format!("a request's id may have {MAX_ID_BYTES} bytes")));
        } else if request.notes.iter().any(|note| prost::Message::encoded_len(note) > MAX_NOTE_BYTES) {
            return Err(Status::invalid_argument(format!("a note may have {MAX_NOTE_BYTES} bytes")));
        }
        self.ask(|reply| Job::Transact(request, reply)).await.map(Response::new)
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let (caller, WatchRequest { prefix, after }) = (Caller::of(&request)?, request.into_inner());
        check_read(&caller, &prefix, true)?;
        Ok(self.query(|reply| Query::Watch(after, reply)).await?.map(|watch| watch.stream(prefix)))
    }

    async fn attend(&self, request: Request<AttendRequest>) -> Result<Response<AttendResponse>, Status> {
        check_read(&Caller::of(&request)?, &request.get_ref().key, false)?;
        self.query(|reply| Query::Attend(request.into_inner(), reply)).await
    }

    async fn reshape(&self, request: Request<ReshapeRequest>) -> Result<Response<ReshapeResponse>, Status> {
        self.query(|reply| Query::Reshape(request.into_inner(), reply)).await
    }

    async fn export(&self, request: Request<ExportRequest>) -> Result<Response<Self::ExportStream>, Status> {
        let Backup { revision, bytes } = self.query(Query::Export).await?.into_inner();
        self.audit_writer.record(Caller::of(&request)?.name(), "backup", &format!("at revision {revision}"));
        let starts = (0..bytes.len()).step_by(CHUNK_BYTES);
        let chunks = starts.map(move |at| Ok(Chunk { bytes: bytes[at..bytes.len().min(at + CHUNK_BYTES)].to_vec() }));
        Ok(Response::new(Box::pin(tokio_stream::iter(chunks))))
    }

    async fn follow_roster(
        &self,
        request: Request<FollowRosterRequest>,
    ) -> Result<Response<FollowRosterResponse>, Status> {
        let (member, known, mut views) = (Caller::of(&request)?.member, request.into_inner(), self.peers.views());
        let is_news = |view: &Arc<View>| {
            view.roster.version > known.known_version
                && view.excerpt(&member).is_none_or(|excerpt| excerpt.digest != known.known_digest)
        };
        let later = timeout(roster_wait(!known.known_digest.is_empty()), views.wait_for(is_news)).await;
        let roster = later.ok().and_then(Result::ok).map(|view| view.roster_for(&member));
        Ok(Response::new(FollowRosterResponse { roster }))
    }

    async fn describe_node(&self, _: Request<DescribeNodeRequest>) -> Result<Response<DescribeNodeResponse>, Status> {
        self.describe().await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Raft for KnowledgeService {
    async fn deliver(&self, request: Request<Streaming<DeliverRequest>>) -> Result<Response<DeliverResponse>, Status> {
        let (caller, mut requests) = (Caller::of(&request)?, request.into_inner());
        while let Some(request) = requests.message().await? {
            let message = raft::eraftpb::Message::parse_from_bytes(&request.message)
                .map_err(|error| Status::invalid_argument(error.to_string()))?;
            if message.from != caller.member.node {
                return Err(Status::permission_denied(format!("{} is not node {}", caller.name(), message.from)));
            }
            self.submit(Job::Step(Box::new(message), request.lineage))?;
        }
        Ok(Response::new(DeliverResponse {}))
    }
}
