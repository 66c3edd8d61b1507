//! The thread that drives Raft: it ticks, writes the log, applies entries and answers requests.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Context;
use prost::Message as _;
use raft::eraftpb::{Entry, Message};
use raft::{RawNode, StateRole};
use tokio::sync::{broadcast, oneshot, watch};
use tonic::Status;
use waterbear_proto::{
    DescribeNodeResponse, RangeRequest, RangeResponse, TransactRequest, TransactResponse, WatchResponse,
};

use crate::log::Log;
use crate::store::Store;
use crate::transport::Transport;

const TICK: Duration = Duration::from_millis(50);
/// A follower stands for election after 10 to 20 ticks without word from the leader.
const ELECTION_TICKS: usize = 10;
const HEARTBEAT_TICKS: usize = 2;
/// Requests that are taken in before the log is written, so that they share one sync.
const BATCH: usize = 256;

type Reply<T> = oneshot::Sender<Result<T, Status>>;

pub(crate) enum Request {
    Step(Box<Message>),
    Transact(TransactRequest, Reply<TransactResponse>),
    Range(RangeRequest, Reply<RangeResponse>),
}

struct Read {
    request: RangeRequest,
    reply: Reply<RangeResponse>,
    /// What must be applied before it is served. Known once a majority has confirmed that this node still leads.
    index: Option<u64>,
}

pub(crate) struct Node {
    raft: RawNode<Log>,
    store: Store,
    applied: u64,
    transport: Transport,
    /// By the term and index of their entries.
    writes: HashMap<(u64, u64), Reply<TransactResponse>>,
    reads: BTreeMap<u64, Read>,
    last_read: u64,
    pub(crate) role: watch::Sender<DescribeNodeResponse>,
    pub(crate) changes: broadcast::Sender<WatchResponse>,
}

impl Node {
    pub(crate) fn open(folder: &Path, id: u64, voters: Vec<u64>, transport: Transport) -> anyhow::Result<Node> {
        let alone = voters.len() == 1;
        let mut log = Log::open(&folder.join("log"), id, voters).context("cannot open the Raft log")?;
        let store = Store::open(&folder.join("store"), log.last()).context("cannot open the store")?;
        let applied = store.applied()?;
        // The commit index is not synced on its own, but whatever was applied had been committed.
        log.hard_state.commit = log.hard_state.commit.max(applied);
        let config = raft::Config {
            id,
            applied,
            election_tick: ELECTION_TICKS,
            heartbeat_tick: HEARTBEAT_TICKS,
            check_quorum: true,
            pre_vote: true,
            // Nobody reads from a follower, so the next heartbeat is soon enough.
            skip_bcast_commit: true,
            max_size_per_msg: 1 << 20,
            ..raft::Config::default()
        };
        let mut raft = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))?;
        if alone {
            raft.campaign()?;
        }
        let (role, changes) =
            (watch::Sender::new(DescribeNodeResponse { id, ..Default::default() }), broadcast::Sender::new(1024));
        Ok(Node {
            raft,
            store,
            applied,
            transport,
            writes: HashMap::new(),
            reads: BTreeMap::new(),
            last_read: 0,
            role,
            changes,
        })
    }

    /// Runs until nobody can send a request any more. An error means that the disk has failed.
    pub(crate) fn run(mut self, requests: Receiver<Request>) -> anyhow::Result<()> {
        let mut next_tick = Instant::now() + TICK;
        loop {
            while self.raft.has_ready() {
                self.handle_ready()?;
            }
            self.serve()?;
            match requests.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(first) => std::iter::once(first)
                    .chain(requests.try_iter().take(BATCH))
                    .for_each(|request| self.accept(request)),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            if Instant::now() >= next_tick {
                next_tick = Instant::now() + TICK;
                self.raft.tick();
            }
        }
    }

    /// A new leader serves once an entry of its own term is committed. Raft drops reads that come before that.
    fn leads(&self) -> bool {
        self.raft.raft.state == StateRole::Leader && self.raft.raft.commit_to_current_term()
    }

    fn not_leading(&self) -> Status {
        match self.raft.raft.leader_id {
            0 => Status::unavailable("there is no leader; a majority of the nodes must be running"),
            leader => Status::unavailable(format!("node {leader} leads")),
        }
    }

    fn accept(&mut self, request: Request) {
        match request {
            Request::Step(message) => {
                if let Err(error) = self.raft.step(*message) {
                    tracing::debug!("a Raft message was set aside: {error}");
                }
            }
            Request::Transact(transaction, reply)
                if self.leads() && self.raft.propose(Vec::new(), transaction.encode_to_vec()).is_ok() =>
            {
                self.writes.insert((self.raft.raft.term, self.raft.raft.raft_log.last_index()), reply);
            }
            Request::Range(request, reply) if self.leads() => {
                self.last_read += 1;
                let index = request.relaxed.then_some(self.raft.raft.raft_log.committed);
                self.reads.insert(self.last_read, Read { request, reply, index });
                if index.is_none() {
                    self.raft.read_index(self.last_read.to_be_bytes().to_vec());
                }
            }
            Request::Transact(_, reply) => drop(reply.send(Err(self.not_leading()))),
            Request::Range(_, reply) => drop(reply.send(Err(self.not_leading()))),
        }
    }

    fn handle_ready(&mut self) -> anyhow::Result<()> {
        let mut ready = self.raft.ready();
        self.transport.send(ready.take_messages());
        self.apply(ready.take_committed_entries())?;
        for state in ready.take_read_states() {
            if let Some(read) =
                state.request_ctx.first_chunk().and_then(|id| self.reads.get_mut(&u64::from_be_bytes(*id)))
            {
                read.index = Some(state.index);
            }
        }
        if ready.hs().is_some() || !ready.entries().is_empty() {
            let log = self.raft.mut_store();
            log.hard_state = ready.hs().unwrap_or(&log.hard_state).clone();
            log.append(ready.entries(), ready.must_sync()).context("cannot write the Raft log")?;
        }
        self.transport.send(ready.take_persisted_messages());
        let mut light = self.raft.advance(ready);
        if let Some(commit) = light.commit_index() {
            self.raft.mut_store().hard_state.commit = commit;
        }
        self.transport.send(light.take_messages());
        self.apply(light.take_committed_entries())?;
        self.raft.advance_apply();
        Ok(())
    }

    fn apply(&mut self, entries: Vec<Entry>) -> anyhow::Result<()> {
        for entry in entries {
            let transaction = TransactRequest::decode(&entry.data[..]).context("the Raft log holds a damaged entry")?;
            let applied = self.store.apply(entry.index, &transaction).context("cannot write the store")?;
            self.applied = entry.index;
            if let Some(reply) = self.writes.remove(&(entry.term, entry.index)) {
                let _ = reply.send(Ok(TransactResponse { applied, revision: entry.index }));
            }
            if applied {
                let _ = self.changes.send(WatchResponse {
                    revision: entry.index,
                    keys: transaction.writes.into_iter().map(|write| write.key).collect(),
                });
            }
        }
        Ok(())
    }

    /// Answers the reads that are due, and turns away whatever waited for a leadership that has ended.
    fn serve(&mut self) -> anyhow::Result<()> {
        let applied = self.applied;
        for (_, read) in self.reads.extract_if(.., |_, read| read.index.is_some_and(|index| index <= applied)) {
            let _ = read
                .reply
                .send(Ok(RangeResponse { entries: self.store.range(&read.request).context("cannot read the store")? }));
        }
        let role =
            DescribeNodeResponse { id: self.raft.raft.id, leader: self.raft.raft.leader_id, term: self.raft.raft.term };
        if *self.role.borrow() != role {
            tracing::info!("term {}: the leader is node {}", role.term, role.leader);
            self.role.send_replace(role);
            // Dropping a reply tells its caller to try again.
            self.writes.clear();
            self.reads.clear();
        }
        Ok(())
    }
}
