//! Adds and removes nodes, one at a time, and hands the lead over.

use std::time::Duration;

use raft::eraftpb::{ConfChange, ConfChangeType};
use tokio::time::Instant;
use waterbear_membership::Error;
use waterbear_proto::{NodeChange, Position, ReshapeRequest, ReshapeResponse};

use crate::node::Node;

/// A node that was heard from within this time counts as running.
const RUNNING: Duration = Duration::from_secs(1);
/// How long the nodes are given to answer before a change, and for how long that roll call counts.
const ROLL_CALL: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(2));
/// A learner that lacks no more entries than this has caught up.
const CAUGHT_UP: u64 = 100;

impl Node {
    fn is_running(&self, node: u64) -> bool {
        node == self.raft.raft.id || self.heard.get(&node).is_some_and(|time| time.elapsed() < RUNNING)
    }

    /// A change goes ahead only if a majority of the `voters` afterwards has been heard from since it was asked for. A
    /// node that has just died would otherwise count, and the change could leave the repository without a majority.
    fn call_roll(&mut self, request: ReshapeRequest, voters: &[u64]) -> Result<(), Error> {
        let current = self.roll_call.filter(|(asked, began)| *asked == request && began.elapsed() < ROLL_CALL.1);
        let (_, began) = *self.roll_call.insert(current.unwrap_or((request, Instant::now())));
        let answers =
            |node: &&u64| **node == self.raft.raft.id || self.heard.get(node).is_some_and(|time| *time > began);
        match voters.iter().filter(answers).count() > voters.len() / 2 {
            true => Ok(()),
            false if began.elapsed() < ROLL_CALL.0 => Err(Error::Unavailable("the nodes are being called".to_owned())),
            false => Err(Error::Refused("no majority of the nodes would be running afterwards".to_owned())),
        }
    }

    fn matched(&self, node: u64) -> u64 {
        self.raft.raft.prs().get(node).map_or(0, |progress| progress.matched)
    }

    pub(crate) fn hand_over(&mut self) {
        let others =
            self.raft.store().store.position.voters.iter().copied().filter(|voter| *voter != self.raft.raft.id);
        let best = others.filter(|voter| self.is_running(*voter)).max_by_key(|voter| self.matched(*voter));
        if let Some(successor) = best.filter(|_| self.check_leadership().is_ok()) {
            self.raft.transfer_leader(successor);
        }
    }

    /// Succeeds once the change has been applied. Until then it fails as unavailable, so that the caller asks again.
    pub(crate) fn reshape(&mut self, request: ReshapeRequest) -> Result<ReshapeResponse, Error> {
        let (Position { voters, learners, index, .. }, node) = (self.raft.store().store.position.clone(), request.node);
        let (votes, learns, under_way) = (
            voters.contains(&node),
            learners.contains(&node),
            Error::Unavailable("the change is under way".to_owned()),
        );
        let rest: Vec<u64> = voters.into_iter().filter(|voter| *voter != node).collect();
        let change_type = match request.change() {
            _ if node == 0 => return Err(Error::Invalid("no node has the id 0".to_owned())),
            _ if self.raft.raft.has_pending_conf() => return Err(under_way),
            NodeChange::AddLearner if !votes && !learns => ConfChangeType::AddLearnerNode,
            NodeChange::Promote if !votes => {
                if !self.is_running(node) || self.matched(node) == 0 || self.matched(node) + CAUGHT_UP < index {
                    return Err(Error::Refused("it has not caught up; is it running?".to_owned()));
                }
                self.call_roll(request, &[&rest[..], &[node]].concat())?;
                ConfChangeType::AddNode
            }
            NodeChange::Remove if votes => {
                self.call_roll(request, &rest)?;
                if node == self.raft.raft.id {
                    self.hand_over();
                    return Err(under_way);
                }
                ConfChangeType::RemoveNode
            }
            NodeChange::Remove if learns => ConfChangeType::RemoveNode,
            _ => return Ok(ReshapeResponse {}),
        };
        let _ = self
            .raft
            .propose_conf_change(Vec::new(), ConfChange { change_type, node_id: node, ..ConfChange::default() });
        Err(under_way)
    }

    pub(crate) fn apply_change(&mut self, change: &ConfChange, index: u64) -> anyhow::Result<()> {
        // After a power cut the node must know the change to be committed, or it could count votes of an old set.
        let log = &mut self.raft.mut_store().log;
        log.head.commit = log.head.commit.max(index);
        log.append(&[], true)?;
        let mut members = self.raft.apply_conf_change(change)?;
        members.voters.sort_unstable();
        members.learners.sort_unstable();
        let position = &mut self.raft.mut_store().store.position;
        (position.voters, position.learners) = (members.voters, members.learners);
        tracing::info!("the nodes are {:?}, and the learners {:?}", position.voters, position.learners);
        Ok(())
    }
}
