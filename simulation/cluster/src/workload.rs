//! What the clients do while faults come and go, and what they are told.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;
use tonic::{Code, Status};
use waterbear_membership::{Peers, Repository, Stored, Transaction};
use waterbear_platform::random_id;
use waterbear_proto::knowledge_client::KnowledgeClient;
use waterbear_proto::propose_request::Change;
use waterbear_proto::*;

use crate::plant::{CONTRACTS, GOAL};

const CALL_LIMIT: Duration = Duration::from_secs(15);
pub(crate) const WRITTEN: &str = "plants/written/";
pub(crate) const COUNTER: &str = "plants/counter";

#[derive(Default)]
pub(crate) struct Notes {
    /// The clients are to stop.
    pub(crate) over: bool,
    /// The revision of each key that was acknowledged.
    pub(crate) writes: BTreeMap<String, u64>,
    /// The values to which the counter was raised.
    pub(crate) counts: BTreeSet<u64>,
    /// The summary of each plan that a proposal was answered with.
    pub(crate) plans: Vec<(u64, String)>,
    /// What a watcher has seen since its watch last began, and the revision of that.
    pub(crate) watched: (u64, Vec<u64>),
    pub(crate) reshapes: usize,
    pub(crate) violation: Option<String>,
}

#[derive(Clone, Default)]
pub(crate) struct Notebook(Arc<Mutex<Notes>>);

impl Notebook {
    pub(crate) fn notes(&self) -> MutexGuard<'_, Notes> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn violate(&self, message: String) {
        self.notes().violation.get_or_insert(message);
    }

    /// Waits for up to `most` milliseconds, and returns whether to go on.
    async fn pause(&self, rng: &mut Rng, most: u64) -> bool {
        sleep(Duration::from_millis(rng.u64(..most))).await;
        !self.notes().over
    }

    async fn count(&self, repository: &Repository) -> Result<(), Status> {
        let least = self.notes().counts.last().copied().unwrap_or(0);
        let counter: Stored<u64> = repository.get(COUNTER).await?;
        if counter.value < least {
            self.violate(format!("an acknowledged write is lost: a read gave {} after {least}", counter.value));
        }
        let next = Stored { value: counter.value + 1, ..counter };
        if repository.transact(Transaction::default().replace(&next)).await? && !self.notes().counts.insert(next.value)
        {
            self.violate(format!("an acknowledged write is lost: the counter was raised to {} twice", next.value));
        }
        Ok(())
    }

    pub(crate) async fn write(self, repository: Repository, mut rng: Rng) {
        while self.pause(&mut rng, 300).await {
            let key = format!("{WRITTEN}{}", random_id());
            if rng.bool() {
                let _ = self.count(&repository).await;
            } else if let Ok(Some(revision)) = repository.commit(Transaction::default().put(&key, &())).await {
                self.notes().writes.insert(key, revision);
            }
        }
    }

    pub(crate) async fn watch(self, repository: Repository) {
        let mut watcher = repository.watch(WRITTEN, 0);
        loop {
            match watcher.next().await {
                Ok(change) if change.keys.is_empty() => self.notes().watched = (change.revision, Vec::new()),
                Ok(change) => self.notes().watched.1.push(change.revision),
                Err(status) if status.code() == Code::OutOfRange => self.notes().watched = (u64::MAX, Vec::new()),
                Err(_) => {}
            }
        }
    }

    /// Adds, promotes and removes nodes at random.
    pub(crate) async fn reshape(self, peers: Peers, mut rng: Rng, nodes: u64) {
        while self.pause(&mut rng, 3000).await {
            let node = if rng.bool() { nodes } else { rng.u64(1..=nodes) };
            let changes = if rng.u8(..3) == 0 {
                &[NodeChange::Remove][..]
            } else {
                &[NodeChange::AddLearner, NodeChange::Promote]
            };
            for change in changes {
                let request = ReshapeRequest { node, change: (*change).into() };
                let done = peers
                    .any(CALL_LIMIT, |link| async move { KnowledgeClient::new(link).reshape(request).await })
                    .await;
                self.notes().reshapes += usize::from(done.is_ok());
                self.pause(&mut rng, 600).await;
            }
        }
    }

    pub(crate) async fn operate(self, operator: Operator, mut rng: Rng, versions: [Project; 2]) {
        while self.pause(&mut rng, 2000).await {
            let (name, text) = CONTRACTS[rng.usize(..CONTRACTS.len())];
            let proposed = match rng.u8(..8) {
                0 | 1 => operator.enforce(text).await,
                2 => operator.propose(Change::Lift(name.to_owned()), false).await,
                3 | 4 => operator.apply(versions[rng.usize(..2)].clone()).await,
                5 => operator.disarm().await,
                _ => operator.violate().await.map(|()| Default::default()),
            };
            self.notes().plans.extend(proposed.ok().filter(|plan| plan.0 != 0));
        }
    }
}

/// An operator's way to the plant.
#[derive(Clone)]
pub(crate) struct Operator(waterbear_membership::ClusterClient);

/// A plan's id, or 0 if nothing would change, and its summary.
type Proposed = Result<(u64, String), Status>;

impl Operator {
    pub(crate) fn new(peers: &Peers) -> Operator {
        Operator(waterbear_membership::ClusterClient::new(peers))
    }

    async fn propose(&self, change: Change, unguarded: bool) -> Proposed {
        let request = ProposeRequest { summary: random_id(), change: Some(change), unguarded, ..Default::default() };
        Ok((self.0.propose(request.clone()).await?.plan, request.summary))
    }

    pub(crate) async fn enforce(&self, text: &str) -> Proposed {
        self.propose(Change::Enforce(ContractFile { path: String::new(), text: text.to_owned() }), false).await
    }

    pub(crate) async fn apply(&self, project: Project) -> Proposed {
        let migration = Some(Migration { drop_state: true, ..Migration::default() });
        self.propose(Change::Apply(NewVersion { project: Some(project), migration }), false).await
    }

    pub(crate) async fn lift(&self, name: &str) -> Proposed {
        self.propose(Change::Lift(name.to_owned()), true).await
    }

    /// Lifts the contract that keeps the goal, so that it can be violated again.
    pub(crate) async fn disarm(&self) -> Proposed {
        self.set(&[false; 2]).await?;
        let contracts = self.status().await?.configuration.unwrap_or_default().contracts;
        match contracts.iter().find(|contract| contract.goal == GOAL) {
            Some(guard) => self.lift(&guard.name).await,
            None => Ok(Default::default()),
        }
    }

    pub(crate) async fn set(&self, values: &[bool]) -> Result<(), Status> {
        for (block, value) in ["Left", "Right"].into_iter().zip(values) {
            self.0.trigger(format!("{block}.REQ"), vec![format!("IN={value}")]).await?;
        }
        Ok(())
    }

    pub(crate) async fn violate(&self) -> Result<(), Status> {
        self.set(&[true; 2]).await
    }

    pub(crate) async fn violate_the_hopeless_goal(&self) -> Result<(), Status> {
        self.0.trigger("Jam.S".to_owned(), Vec::new()).await.map(drop)
    }

    pub(crate) async fn status(&self) -> Result<StatusResponse, Status> {
        self.0.status().await
    }

    /// Waits for a plan's end.
    pub(crate) async fn follow(&self, plan: u64) -> Result<PlanRecord, Status> {
        let mut record = PlanRecord::default();
        while !matches!(record.state(), PlanState::Enacted | PlanState::Refused | PlanState::RolledBack) {
            record = self.0.follow(plan, record.steps.len()).await?;
        }
        Ok(record)
    }
}
