//! The thread of one node. When its disk fails, it answers nothing that it could not keep, and opens the node anew
//! until that works. The rest of the process, which may be running a plant, goes on.

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use raft::eraftpb::Message;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::Instant;
use waterbear_membership::{Error, Peers};
use waterbear_platform::{Jobs, Worker};
use waterbear_proto::{DescribeNodeResponse, TransactRequest, TransactResponse};

use crate::ledger::{Ledger, Saved};
use crate::medium::Medium;
use crate::node::Node;
use crate::queries::Query;

/// Jobs that are taken in before the log is written, so that they share one sync.
const BATCH: usize = 256;
const REOPEN: Duration = Duration::from_secs(1);

/// When a node takes snapshots, and how much of its log it keeps.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// A snapshot is taken after this many entries.
    pub snapshot_entries: u64,
    /// A snapshot is also taken once the entries have this many bytes, and as many as the state.
    pub snapshot_bytes: u64,
    /// How many entries from before a snapshot stay in the log.
    pub kept_entries: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Tuning { snapshot_entries: 10_000, snapshot_bytes: 8 << 20, kept_entries: 1000 }
    }
}

/// What a node of the repository is started with.
pub struct Settings {
    /// The folder that holds the node's log, snapshots and table.
    pub folder: PathBuf,
    /// The node's id in Raft, as the roster has it.
    pub id: u64,
    /// The ids of the nodes that the repository began with, if this is one of them.
    pub founders: Vec<u64>,
    /// Where the node keeps its log and its table.
    pub medium: Arc<dyn Medium>,
    /// When the node takes snapshots, and how much of its log it keeps.
    pub tuning: Tuning,
}

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) settings: Arc<Settings>,
    pub(crate) peers: Peers,
    pub(crate) runtime: Handle,
    pub(crate) jobs: Jobs<Job>,
}

pub(crate) type Reply<T> = oneshot::Sender<Result<T, Error>>;

pub(crate) enum Job {
    /// With the sender's lineage.
    Step(Box<Message>, u64),
    Transact(TransactRequest, Reply<TransactResponse>),
    Query(Query),
    Describe(Reply<DescribeNodeResponse>),
    /// To which node, and whether it has arrived.
    SnapshotSent(u64, bool),
    /// With its ticket, since it may be from before the node was opened anew.
    SnapshotSaved(u64, anyhow::Result<Box<Saved>>),
    /// Lets another node lead, if this one does.
    HandOver,
    Stop(Reply<()>),
}

/// A failure that opening the node anew cannot mend.
#[derive(Debug)]
pub(crate) struct LostLog;

impl std::fmt::Display for LostLog {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(
            "this node has lost log entries that it had acknowledged\n  \
             help: `revoke` it, and `invite` and `admit` it anew with an empty data folder",
        )
    }
}

impl std::error::Error for LostLog {}

pub(crate) struct NodeWorker {
    context: Context,
    /// Or why there is none, and when to try again.
    node: Result<Node, (String, Instant)>,
    fatal: Option<oneshot::Sender<anyhow::Error>>,
}

/// raft-engine panics when a sync fails.
fn guarded<T>(work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow::anyhow!("its storage has given up")))
}

impl NodeWorker {
    pub(crate) fn new(context: Context, ledger: Ledger, fatal: oneshot::Sender<anyhow::Error>) -> NodeWorker {
        let node = Node::new(ledger, context.clone()).map_err(|error| (format!("{error:#}"), Instant::now()));
        NodeWorker { context, node, fatal: Some(fatal) }
    }

    fn turn_away(&self, job: Job, trouble: &str) {
        let refusal = Error::Unavailable(format!("it cannot use its disk: {trouble}"));
        match job {
            Job::Describe(reply) => {
                let (id, trouble) = (self.context.settings.id, trouble.to_owned());
                drop(reply.send(Ok(DescribeNodeResponse { id, trouble, ..Default::default() })));
            }
            Job::Transact(_, reply) => drop(reply.send(Err(refusal))),
            Job::Query(query) => query.refuse(refusal),
            _ => {}
        }
    }

    fn turn(&mut self, jobs: Vec<Job>) -> anyhow::Result<()> {
        match &mut self.node {
            Ok(node) => return node.turn(jobs),
            Err((trouble, retry)) => {
                let (trouble, due) = (trouble.clone(), *retry <= Instant::now());
                jobs.into_iter().for_each(|job| self.turn_away(job, &trouble));
                if due {
                    self.node = Ok(Node::new(Ledger::open(&self.context.settings)?, self.context.clone())?);
                    tracing::warn!("the repository's node has opened its disk again");
                }
            }
        }
        Ok(())
    }

    fn close(&mut self, trouble: String) {
        let before = std::mem::replace(&mut self.node, Err((trouble, Instant::now() + REOPEN)));
        // Closing a file on a failed disk can panic too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(before)));
    }
}

impl Worker for NodeWorker {
    type Job = Job;

    fn rest(&mut self) -> Duration {
        self.node.as_ref().map_or_else(|(_, retry)| *retry, Node::due).saturating_duration_since(Instant::now())
    }

    fn work(&mut self, jobs: impl Iterator<Item = Job>) -> ControlFlow<()> {
        let mut jobs: Vec<Job> = jobs.take(BATCH).collect();
        if let Some(Job::Stop(reply)) = jobs.extract_if(.., |job| matches!(job, Job::Stop(_))).next() {
            self.close(String::new());
            let _ = reply.send(Ok(()));
            return ControlFlow::Break(());
        }
        let Err(error) = guarded(|| self.turn(jobs)) else { return ControlFlow::Continue(()) };
        let trouble = format!("{error:#}");
        if error.is::<LostLog>() {
            self.fatal.take().map(|fatal| fatal.send(error));
            return ControlFlow::Break(());
        } else if self.node.as_ref().err().is_none_or(|(known, _)| *known != trouble) {
            tracing::error!("the repository's node stands aside until its disk works again: {trouble}");
        }
        self.close(trouble);
        ControlFlow::Continue(())
    }
}
