//! Drives Raft: it ticks, writes the log, applies entries and takes snapshots. An error means that the disk has failed.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Context as _;
use prost::Message as _;
use protobuf::Message as _;
use raft::eraftpb::{ConfChange, Entry, EntryType, Message, MessageType};
use raft::{RawNode, SnapshotStatus, StateRole};
use tokio::time::Instant;
use waterbear_membership::{Error, Keys, MAX_STATE_BYTES, NO_LEADER};
use waterbear_platform::{blocking, random_number};
use waterbear_proto::{DescribeNodeResponse, ReshapeRequest, Roster, TransactRequest, TransactResponse, WatchResponse};

use crate::changes::Changes;
use crate::ledger::{Backup, Ledger};
use crate::queries::Queries;
use crate::transport::Transport;
use crate::worker::{Context, Job, LostLog, Reply};

const TICK: Duration = Duration::from_millis(50);
/// A follower stands for election after 10 to 20 ticks without word from the leader.
const ELECTION_TICKS: usize = 10;
const HEARTBEAT_TICKS: usize = 2;
/// A full repository still takes transactions up to this size, so that plants go on adapting and history is pruned.
const SMALL_BYTES: usize = 64 << 10;

pub(crate) struct Node {
    pub(crate) raft: RawNode<Ledger>,
    pub(crate) context: Context,
    pub(crate) queries: Queries,
    pub(crate) changes: Changes,
    /// When each other node was last heard from.
    pub(crate) heard: BTreeMap<u64, Instant>,
    warned_of_lineage: bool,
    /// The change of the nodes that was last asked for, and since when.
    pub(crate) roll_call: Option<(ReshapeRequest, Instant)>,
    transport: Transport,
    /// By the term and index of their entries.
    writes: BTreeMap<(u64, u64), Reply<TransactResponse>>,
    /// The term and the leader that those wait under.
    reign: (u64, u64),
    next_tick: Instant,
    election_ticks: usize,
    /// Those who wait for a snapshot as their backup, each with the revision that it must have reached.
    pub(crate) backups: Vec<(u64, Reply<Backup>)>,
    /// The bytes applied since the last snapshot.
    unsaved_bytes: u64,
    /// The ticket of the snapshot that is being written, and the index of the one that it builds on.
    saving: Option<(u64, u64)>,
}

impl Node {
    pub(crate) fn new(ledger: Ledger, context: Context) -> anyhow::Result<Node> {
        let (applied, lineage) = (ledger.store.position.index, ledger.store.position.lineage);
        let config = raft::Config {
            id: context.settings.id,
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
        let mut node = Node {
            raft: RawNode::new(&config, ledger, &slog::Logger::root(slog::Discard, slog::o!()))?,
            transport: Transport::new(context.clone(), lineage),
            context,
            queries: Queries::default(),
            changes: Changes::after(applied),
            heard: BTreeMap::new(),
            warned_of_lineage: false,
            roll_call: None,
            writes: BTreeMap::new(),
            reign: (0, 0),
            next_tick: Instant::now(),
            election_ticks: ELECTION_TICKS,
            backups: Vec::new(),
            unsaved_bytes: 0,
            saving: None,
        };
        node.follow_roster()?;
        node.follow_members();
        while node.raft.has_ready() {
            node.handle_ready()?;
        }
        if node.raft.store().store.position.voters == [config.id] {
            node.raft.campaign()?;
        }
        Ok(node)
    }

    /// When it must next have a turn, even without a job.
    pub(crate) fn due(&self) -> Instant {
        self.next_tick
    }

    pub(crate) fn turn(&mut self, jobs: Vec<Job>) -> anyhow::Result<()> {
        jobs.into_iter().try_for_each(|job| self.accept(job))?;
        if Instant::now() >= self.next_tick {
            self.tick();
        }
        loop {
            while self.raft.has_ready() {
                self.handle_ready()?;
            }
            self.follow_reign();
            self.answer_queries()?;
            if !self.raft.has_ready() {
                self.consider_snapshot();
                return Ok(());
            }
        }
    }

    /// The `raft` crate would draw the election timeout from a source that no seed reaches.
    fn tick(&mut self) {
        if self.raft.raft.election_elapsed == 0 {
            self.election_ticks = ELECTION_TICKS + random_number() as usize % ELECTION_TICKS;
        }
        self.raft.raft.set_randomized_election_timeout(self.election_ticks);
        self.next_tick = Instant::now() + TICK;
        // A node can be elected before it has applied its own removal. The crate would let it lead on, and drop every
        // proposal.
        if self.raft.raft.state == StateRole::Leader && !self.raft.raft.promotable() {
            let term = self.raft.raft.term;
            self.raft.raft.become_follower(term, raft::INVALID_ID);
        }
        self.raft.tick();
    }

    /// A new leader serves once an entry of its own term is committed. Raft drops reads that come before that.
    pub(crate) fn check_leadership(&self) -> Result<(), Error> {
        match self.raft.raft.leader_id {
            _ if self.raft.raft.state == StateRole::Leader && self.raft.raft.commit_to_current_term() => Ok(()),
            0 => Err(Error::Unavailable(NO_LEADER.to_owned())),
            leader => Err(Error::Unavailable(format!("node {leader} leads"))),
        }
    }

    fn accept(&mut self, job: Job) -> anyhow::Result<()> {
        match job {
            Job::Step(message, lineage) => self.step(*message, lineage)?,
            Job::Transact(transaction, reply) => match self.propose(&transaction) {
                Ok(()) => drop(self.writes.insert((self.raft.raft.term, self.raft.raft.raft_log.last_index()), reply)),
                Err(error) => drop(reply.send(Err(error))),
            },
            Job::Query(query) => self.enqueue(query),
            Job::Describe(reply) => drop(reply.send(Ok(self.describe()))),
            Job::SnapshotSent(node, true) => self.raft.report_snapshot(node, SnapshotStatus::Finish),
            Job::SnapshotSent(node, false) => self.raft.report_snapshot(node, SnapshotStatus::Failure),
            Job::SnapshotSaved(ticket, saved) => {
                // A snapshot from the leader may have taken the place of the one that it builds on.
                let ended = self.saving.take_if(|(awaited, _)| *awaited == ticket);
                if ended.is_some_and(|(_, earlier)| earlier == self.raft.store().log.head.snapshot) {
                    let backup = self.raft.mut_store().end_snapshot(*saved?)?;
                    for (_, reply) in self.backups.extract_if(.., |(least, _)| *least <= backup.revision) {
                        let _ = reply.send(Ok(backup.clone()));
                    }
                }
            }
            Job::HandOver => self.hand_over(),
            Job::Stop(_) => {}
        }
        Ok(())
    }

    fn step(&mut self, message: Message, lineage: u64) -> anyhow::Result<()> {
        if self.raft.store().log.head.snapshot == 0 {
            self.transport.lineage = lineage;
        }
        let (current, last) = (message.term >= self.raft.raft.term, self.raft.raft.raft_log.last_index());
        if lineage != self.transport.lineage {
            if !std::mem::replace(&mut self.warned_of_lineage, true) {
                tracing::error!("node {} is ignored, because it was not restored from the same backup", message.from);
            }
            return Ok(());
        } else if current && message.msg_type == MessageType::MsgHeartbeat && message.commit > last {
            return Err(LostLog.into());
        }
        self.heard.insert(message.from, Instant::now());
        if let Err(error) = self.raft.step(message) {
            tracing::debug!("a Raft message was set aside: {error}");
        }
        Ok(())
    }

    fn propose(&mut self, transaction: &TransactRequest) -> Result<(), Error> {
        self.check_leadership()?;
        let data = transaction.encode_to_vec();
        if data.len() > SMALL_BYTES && self.raft.store().store.position.bytes as usize + data.len() > MAX_STATE_BYTES {
            let reason = format!("the repository is at its limit of {} MiB; lower `retention`", MAX_STATE_BYTES >> 20);
            return Err(Error::Full(reason));
        }
        self.raft.propose(Vec::new(), data).map_err(|_| Error::Unavailable("the leader is changing".to_owned()))
    }

    fn describe(&self) -> DescribeNodeResponse {
        let (raft, Ledger { log, store, .. }) = (&self.raft.raft, self.raft.store());
        DescribeNodeResponse {
            id: raft.id,
            leader: raft.leader_id,
            term: raft.term,
            voters: store.position.voters.clone(),
            learners: store.position.learners.clone(),
            revision: store.position.index,
            digest: store.position.digest.iter().map(|byte| format!("{byte:02x}")).collect(),
            log_entries: log.len(),
            state_bytes: store.position.bytes,
            trouble: String::new(),
            audit_number: store.position.audit_number,
            audit_hash: store.position.audit_hash.clone(),
        }
    }

    fn handle_ready(&mut self) -> anyhow::Result<()> {
        let mut ready = self.raft.ready();
        self.transport.send(ready.take_messages());
        if !ready.snapshot().is_empty() {
            self.raft.mut_store().install(&ready.snapshot().data)?;
            self.changes = Changes::after(self.raft.store().store.position.index);
            self.follow_roster()?;
            self.follow_members();
        }
        self.apply(ready.take_committed_entries())?;
        self.queries.confirm(ready.take_read_states());
        if ready.hs().is_some() || !ready.entries().is_empty() {
            let log = &mut self.raft.mut_store().log;
            if let Some(state) = ready.hs() {
                (log.head.term, log.head.vote, log.head.commit) = (state.term, state.vote, state.commit);
            }
            log.append(ready.entries(), ready.must_sync())?;
        }
        self.transport.send(ready.take_persisted_messages());
        let mut light = self.raft.advance(ready);
        if let Some(commit) = light.commit_index() {
            self.raft.mut_store().log.head.commit = commit;
        }
        self.transport.send(light.take_messages());
        self.apply(light.take_committed_entries())?;
        self.raft.advance_apply();
        Ok(())
    }

    fn apply(&mut self, entries: Vec<Entry>) -> anyhow::Result<()> {
        const DAMAGED: &str = "the Raft log holds a damaged entry";
        for entry in entries {
            let store = &mut self.raft.mut_store().store;
            (store.position.index, store.position.term) = (entry.index, entry.term);
            self.unsaved_bytes += entry.data.len() as u64;
            if entry.entry_type == EntryType::EntryConfChange {
                self.apply_change(&ConfChange::parse_from_bytes(&entry.data).context(DAMAGED)?, entry.index)?;
                self.follow_members();
                continue;
            }
            let (response, keys) = store.apply(TransactRequest::decode(&entry.data[..]).context(DAMAGED)?)?;
            if keys.iter().any(|key| key == Keys::ROSTER) {
                self.follow_roster()?;
            }
            self.writes.remove(&(entry.term, entry.index)).map(|reply| reply.send(Ok(response)));
            if !keys.is_empty() {
                self.changes.push(WatchResponse { revision: entry.index, keys });
            }
        }
        Ok(())
    }

    fn follow_roster(&self) -> anyhow::Result<()> {
        let roster = self.raft.store().store.get(Keys::ROSTER)?.and_then(|entry| Roster::decode(&entry.value[..]).ok());
        roster.into_iter().for_each(|roster| self.context.peers.adopt(roster));
        Ok(())
    }

    fn follow_members(&mut self) {
        let position = &self.raft.store().store.position;
        self.transport.connect(&[&position.voters[..], &position.learners].concat());
    }

    /// Turns away whatever waited for a leadership that has ended. Dropping a reply tells its caller to try again.
    fn follow_reign(&mut self) {
        let reign = (self.raft.raft.term, self.raft.raft.leader_id);
        if std::mem::replace(&mut self.reign, reign) != reign {
            tracing::info!("term {}: the leader is node {}", reign.0, reign.1);
            self.writes.retain(|(term, _), _| reign == (*term, self.raft.raft.id));
            self.queries.clear();
            self.changes.end_watches();
        }
    }

    fn consider_snapshot(&mut self) {
        let (ledger, tuning) = (self.raft.mut_store(), self.context.settings.tuning);
        let (index, bytes) = (ledger.store.position.index, ledger.store.position.bytes);
        let due = index - ledger.log.head.snapshot >= tuning.snapshot_entries
            || self.unsaved_bytes >= tuning.snapshot_bytes.max(bytes)
            || ledger.is_snapshot_wanted.get()
            || !self.backups.is_empty();
        if due && self.saving.is_none() {
            let (rest, ticket, jobs) = (ledger.begin_snapshot(), random_number(), self.context.jobs.clone());
            (self.saving, self.unsaved_bytes) = (Some((ticket, ledger.log.head.snapshot)), 0);
            self.context.runtime.spawn(async move {
                let saved = blocking(rest).await.map_err(anyhow::Error::from).flatten();
                jobs.send(Job::SnapshotSaved(ticket, saved.map(Box::new))).await
            });
        }
    }
}
