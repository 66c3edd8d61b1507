//! Requests that the leader answers without writing an entry.

use std::collections::BTreeMap;

use raft::ReadState;
use tokio::time::Instant;
use waterbear_membership::Error;
use waterbear_proto::*;

use crate::changes::Subscription;
use crate::ledger::Backup;
use crate::node::Node;
use crate::worker::Reply;

pub(crate) enum Query {
    Range(RangeRequest, Reply<RangeResponse>),
    /// After this revision.
    Watch(u64, Reply<Subscription>),
    Attend(AttendRequest, Reply<AttendResponse>),
    Reshape(ReshapeRequest, Reply<ReshapeResponse>),
    Export(Reply<Backup>),
}

impl Query {
    pub(crate) fn refuse(self, error: Error) {
        match self {
            Query::Range(_, reply) => drop(reply.send(Err(error))),
            Query::Watch(_, reply) => drop(reply.send(Err(error))),
            Query::Attend(_, reply) => drop(reply.send(Err(error))),
            Query::Reshape(_, reply) => drop(reply.send(Err(error))),
            Query::Export(reply) => drop(reply.send(Err(error))),
        }
    }

    fn is_relaxed(&self) -> bool {
        matches!(self, Query::Range(RangeRequest { relaxed: true, .. }, _) | Query::Attend(..))
    }
}

#[derive(Default)]
pub(crate) struct Queries {
    /// Each with what must be applied before it is answered. That is known once a majority has confirmed that this node
    /// still leads.
    waiting: BTreeMap<u64, (Query, Option<u64>)>,
    last: u64,
    /// For each key that is attended: its revision, and when that one's holder last called.
    attendance: BTreeMap<String, (u64, Instant)>,
}

impl Queries {
    pub(crate) fn confirm(&mut self, states: Vec<ReadState>) {
        for ReadState { index, request_ctx } in states {
            let waiting = request_ctx.first_chunk().and_then(|id| self.waiting.get_mut(&u64::from_be_bytes(*id)));
            waiting.into_iter().for_each(|read| read.1 = Some(index));
        }
    }

    pub(crate) fn clear(&mut self) {
        (self.waiting, self.attendance) = Default::default();
    }
}

impl Node {
    pub(crate) fn enqueue(&mut self, query: Query) {
        if let Err(error) = self.check_leadership() {
            return query.refuse(error);
        }
        let index = query.is_relaxed().then_some(self.raft.raft.raft_log.committed);
        self.queries.last += 1;
        self.queries.waiting.insert(self.queries.last, (query, index));
        if index.is_none() {
            self.raft.read_index(self.queries.last.to_be_bytes().to_vec());
        }
    }

    pub(crate) fn answer_queries(&mut self) -> anyhow::Result<()> {
        let revision = self.raft.store().store.position.index;
        let due = self.queries.waiting.extract_if(.., |_, (_, index)| index.is_some_and(|index| index <= revision));
        for (_, (query, _)) in due.collect::<Vec<_>>() {
            let store = &self.raft.store().store;
            match query {
                Query::Range(request, reply) => {
                    drop(reply.send(Ok(RangeResponse { entries: store.range(&request)?, revision })))
                }
                Query::Watch(after, reply) => drop(reply.send(self.changes.subscribe(after, revision))),
                Query::Attend(request, reply) => drop(reply.send(Ok(self.attend(request)?))),
                Query::Reshape(request, reply) => drop(reply.send(self.reshape(request))),
                Query::Export(reply) => self.backups.push((revision, reply)),
            }
        }
        Ok(())
    }

    fn attend(&mut self, AttendRequest { key, holding }: AttendRequest) -> anyhow::Result<AttendResponse> {
        let (entry, leader) = (self.raft.store().store.get(&key)?, self.context.peers.directory.name.clone());
        let Some(revision) = entry.as_ref().map(|entry| entry.revision) else {
            return Ok(AttendResponse { entry, silent_ms: 0, leader });
        };
        let seen = self.queries.attendance.entry(key).or_insert((revision, Instant::now()));
        if holding == revision || seen.0 != revision {
            *seen = (revision, Instant::now());
        }
        Ok(AttendResponse { entry, silent_ms: seen.1.elapsed().as_millis() as u64, leader })
    }
}
